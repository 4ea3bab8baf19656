"""The metrics of a run as one CSV file."""

import csv
import itertools
import math
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import Logger

from torchrotor.support.files import write_table


class MetricsCSV(Logger):
    """Appends a row for each logged step. Lightning's CSVLogger would delete the rows from before a resume.

    Rows after `last_step`, which a run wrote between its last checkpoint and its death, are dropped.
    """

    def __init__(self, path: Path, last_step: int = 0) -> None:
        super().__init__()
        self.path = path
        self.columns: list[str] = []
        if path.exists():
            self._rewrite(last_step)

    @property
    def name(self) -> str:
        return ""

    @property
    def version(self) -> str:
        return ""

    def log_hyperparams(self, *_: Any, **__: Any) -> None:
        """They are in config.yaml and in TensorBoard."""

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        row = {"step": step, **metrics}
        if not row.keys() <= set(self.columns):
            self._rewrite(math.inf, extra_columns=row)
        with self.path.open("a", newline="", encoding="utf-8") as stream:
            csv.DictWriter(stream, self.columns).writerow(row)

    def _rows(self) -> list[dict[str, str]]:
        """The file's whole rows. One that another program has rewritten is set aside, so that nothing is lost."""
        text = self.path.read_text(encoding="utf-8-sig", errors="replace") if self.path.exists() else ""
        reader = csv.DictReader(text.replace("\0", "").splitlines())
        rows = list(reader)
        if rows and None in rows[-1].values():  # a killed run may leave half a line
            rows.pop()
        header = list(reader.fieldnames or ["step"])
        if header[0] != "step" or "\0" in text or not all(row["step"].isdigit() for row in rows):
            names = (self.path.with_stem(f"{self.path.stem}-{number}") for number in itertools.count(1))
            aside = self.path.rename(next(name for name in names if not name.exists()))
            warnings.warn(f"{self.path} is not as the run wrote it, so it is now {aside.name}.", stacklevel=2)
            return []
        return rows

    def _rewrite(self, last_step: float, extra_columns: Iterable[str] = ()) -> None:
        rows = [row for row in self._rows() if int(row["step"]) <= last_step]
        self.columns = list(dict.fromkeys(["step", *filter(None, rows[0] if rows else ()), *extra_columns]))
        write_table(self.path, self.columns, rows)
