"""A loop outside Lightning that saves itself, so that it can go on after any interruption."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tqdm import tqdm

from torchrotor.drivers import checkpoint
from torchrotor.drivers.state import VariationalState
from torchrotor.support import defaults
from torchrotor.support.checks import require_folder_to_resume
from torchrotor.support.errors import InputError
from torchrotor.support.interrupts import Interrupts, interruption
from torchrotor.support.progress import progress_bar


class ResumableLoop:
    """Keeps the state and the loop's own values in the file `out/name`. With `out` None, it keeps nothing.

    With `resume`, the state is restored, and `saved` holds the rest. `settings` are what must not change on the way.
    """

    def __init__(
        self, state: VariationalState, task: str, out: str | Path | None, name: str, resume: bool, settings: dict
    ) -> None:
        self.state, self.task, self.settings = state, task, settings
        self.path = None if out is None else Path(out, name)
        self.saved: dict[str, Any] = {}
        self._interrupts, self._steps = Interrupts(), 0
        if resume:
            self.saved = checkpoint.read_checkpoint(require_folder_to_resume(self.path))
            checkpoint.load_weights(state, self.saved)
            for key, value in settings.items():
                if (before := self.saved["settings"].get(key)) != value:
                    raise InputError(f"{task}.{key} was {before}, and cannot change in a resumed run.")
        elif self.path is not None:
            if self.path.exists():
                raise InputError(f"{out} holds a run already. Pass resume=True, or choose another folder.")
            self.path.parent.mkdir(parents=True, exist_ok=True)

    @contextmanager
    def running(
        self, values: Callable[[], dict[str, Any]], progress: bool, unit: str, total: float, **options: Any
    ) -> Iterator[tqdm]:
        """The block of the loop, which is saved at its end. `values` gives what to save beside the state."""
        self._values, self._last_save = values, time.monotonic()
        with self._interrupts, progress_bar(self.task, unit, total, shown=progress, **options) as bar:
            yield bar
            self.save()

    def after_step(self, where: str) -> None:
        """Save if it is time to, and stop here if a signal has come."""
        number = self._interrupts.received
        if number or not self._steps or time.monotonic() - self._last_save > defaults.SECONDS_BETWEEN_SAVES:
            self.save()
        self._steps += 1
        if number:
            raise interruption(number, where, f" It can be resumed from {self.path.parent}." if self.path else "")

    def save(self) -> None:
        if self.path is not None:
            content = {"state_dict": self.state.state_dict(), "settings": self.settings, **self._values()}
            checkpoint.mark_format(content)
            checkpoint.write_checkpoint(content, self.path)
        self._last_save = time.monotonic()
