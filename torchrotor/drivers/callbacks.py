"""What `train` adds to a stock Trainer: a bar over all steps, limits, and the run folder's checkpoint."""

import math
import time
from pathlib import Path
from typing import Any

import lightning.pytorch as pl
from lightning.pytorch.plugins import TorchCheckpointIO
from lightning.pytorch.utilities.exceptions import SIGTERMException
from tqdm.auto import tqdm

from torchrotor.drivers.checkpoint import write_checkpoint


class ProgressBar(pl.Callback):
    """One bar for the whole run, where Lightning's starts anew in every epoch."""

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        total = trainer.max_steps if trainer.max_steps >= 0 else None
        self.bar = tqdm(desc="train", total=total, initial=trainer.global_step, unit="step", dynamic_ncols=True)
        if not getattr(self.bar, "fp", None) or not self.bar.fp.isatty():
            self.bar.mininterval = 5.0  # a job's log file keeps every redraw

    def on_train_batch_end(self, trainer: pl.Trainer, *_: Any) -> None:
        self.bar.set_postfix_str(", ".join(f"{k} {v}" for k, v in trainer.progress_bar_metrics.items()), refresh=False)
        self.bar.update()

    def on_train_end(self, *_: Any) -> None:
        self.bar.close()

    def on_exception(self, *_: Any) -> None:
        if hasattr(self, "bar"):
            self.bar.close()


class TimeLimit(pl.Callback):
    """Stops after so many seconds of this `fit`. Lightning's Timer would count the time before a resume too."""

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds
        self.deadline = math.inf

    def on_train_start(self, *_: Any) -> None:
        self.deadline = time.monotonic() + self.seconds

    def on_train_batch_end(self, trainer: pl.Trainer, *_: Any) -> None:
        trainer.should_stop |= time.monotonic() >= self.deadline


class AtomicCheckpointIO(TorchCheckpointIO):
    """Lightning's own writer stages the file on another file system, and passes over a PermissionError."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        write_checkpoint(checkpoint, Path(path))


class RunCheckpoint(pl.callbacks.Checkpoint):
    """Keeps one checkpoint, which is renewed every so many steps, when training ends, and on SIGTERM."""

    def __init__(self, path: Path, every: int) -> None:
        self.path, self.every = path, every

    def on_train_batch_end(self, trainer: pl.Trainer, *_: Any) -> None:
        if trainer.global_step % self.every == 0:
            self._save(trainer)

    def on_train_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._save(trainer)

    def on_exception(self, trainer: pl.Trainer, pl_module: pl.LightningModule, exception: BaseException) -> None:
        if isinstance(exception, SIGTERMException):  # the one that Lightning raises between steps, not inside one
            self._save(trainer)

    def _save(self, trainer: pl.Trainer) -> None:
        trainer.save_checkpoint(self.path, weights_only=False)  # with the optimiser's state
