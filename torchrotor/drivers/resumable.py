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
from torchrotor.support.files import claim_folder
from torchrotor.support.interrupts import Interrupts, interruption
from torchrotor.support.progress import progress_bar


class ResumableLoop:
    """Keeps the state and the loop's own values in the file `out/name`. With `out` None, it keeps nothing.

    With `resume`, the state is restored, and `saved` holds the rest. `settings` are what must not change on the way.
    If the state's chains are spread over ranks, all of them make every call, and rank 0 has the file.
    """

    def __init__(
        self, state: VariationalState, task: str, out: str | Path | None, name: str, resume: bool, settings: dict
    ) -> None:
        self.state, self.task, self.settings = state, task, settings
        self.path = None if out is None else Path(out, name)
        self._interrupts, self._steps, self.ranks = Interrupts(), 0, state.chains.ranks
        self.saved: dict[str, Any] = self.ranks.from_root(self._read if resume else self._claim)
        if resume:
            checkpoint.load_weights(state, self.saved)

    @contextmanager
    def running(
        self, values: Callable[[], dict[str, Any]], progress: bool, unit: str, total: float, **options: Any
    ) -> Iterator[tqdm]:
        """The block of the loop, which is saved at its end. `values` gives what to save beside the state."""
        self._values, self._last_save = values, time.monotonic()
        with (
            self._interrupts,
            progress_bar(self.task, unit, total, shown=progress and not self.ranks.rank, **options) as bar,
        ):
            yield bar
            self.save()

    def after_step(self, where: str, done: bool = False) -> bool:
        """Save if it is time to, and stop here if a signal has come. Returns whether any rank is `done`."""
        due = not self._steps or time.monotonic() - self._last_save > defaults.SECONDS_BETWEEN_SAVES
        number, any_due, any_done = self.ranks.largest(self._interrupts.received, due, done)
        if number or any_due:
            self.save()
        self._steps += 1
        if number:
            raise interruption(number, where, f" It can be resumed from {self.path.parent}." if self.path else "")
        return bool(any_done)

    def save(self) -> None:
        if self.path is not None:
            content = {"state_dict": self.state.state_dict(), "settings": self.settings, **self._values()}
            checkpoint.mark_format(content)
            if self.ranks.rank == 0:
                checkpoint.write_checkpoint(content, self.path)
        self._last_save = time.monotonic()

    def _read(self) -> dict[str, Any]:
        saved = checkpoint.read_checkpoint(require_folder_to_resume(self.path))
        for key, value in self.settings.items():
            if (before := saved.get("settings", {}).get(key)) != value:
                raise InputError(f"{self.task}.{key} was {before}, and cannot change in a resumed run.")
        return saved

    def _claim(self) -> dict[str, Any]:
        if self.path is not None:
            claim_folder(self.path)
        return {}
