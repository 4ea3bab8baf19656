"""Writing files: so that a crash never leaves a part of one, and so that a log never costs the run."""

import csv
import io
import os
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from torchrotor.support.errors import InputError

_PAUSES = (0.02, 0.1, 0.4)  # seconds


@contextmanager
def atomic_write(path: Path) -> Iterator[IO[bytes]]:
    """A binary stream whose content replaces `path` once the block has ended without an error."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        _replace(partial, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        with suppress(OSError):
            partial.unlink()


def _replace(partial: Path, path: Path) -> None:
    """Windows refuses while any program has either file open, as a virus scanner has for a moment."""
    for pause in _PAUSES:
        with suppress(PermissionError):
            partial.replace(path)
            return
        time.sleep(pause)
    partial.replace(path)


class Dispensable:
    """A `with` block that writes something which a run can do without. An OSError in it gives a warning, once."""

    def __init__(self, what: Path | str, consequence: str = "The run goes on without it.") -> None:
        self.what, self.consequence, self.has_failed = what, consequence, False

    def __enter__(self) -> None:
        pass

    def __exit__(self, _: object, error: BaseException | None, __: object) -> bool:
        if isinstance(error, OSError) and not self.has_failed:
            self.has_failed = True
            warnings.warn(f"{self.what} cannot be written: {error.strerror or error}. {self.consequence}", stacklevel=2)
        return isinstance(error, OSError)


def write_table(path: Path, rows: Sequence[Mapping[str, Any]], columns: Sequence[str] = ()) -> None:
    """Replace a CSV file. If `columns` are given, what a row holds beyond them is left out."""
    text = io.StringIO()
    writer = csv.DictWriter(text, columns or list({key: None for row in rows for key in row}), extrasaction="ignore")
    writer.writeheader()
    writer.writerows(rows)
    with atomic_write(path) as stream:
        stream.write(text.getvalue().encode())


def claim_folder(first: Path, *others: str) -> None:
    """Make the folder of a new run's file, unless it holds that file or one of the `others` already."""
    if first.exists() or any(first.with_name(name).exists() for name in others):
        raise InputError(f"{first.parent} holds a run already. Pass resume=True, or choose another folder.")
    first.parent.mkdir(parents=True, exist_ok=True)
