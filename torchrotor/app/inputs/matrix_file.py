"""A file that holds a kinetic matrix: NumPy's format, or rows of numbers as text."""

import io
from pathlib import Path

import numpy as np

from torchrotor.app.inputs import reading
from torchrotor.app.inputs.cells import DELIMITERS, NUMBER, content, fields_of, lines_of, number_in
from torchrotor.support.errors import InputError


def read_matrix(path: Path) -> list[list[float]]:
    raw = reading.read_bytes(path)
    try:
        if raw.startswith(b"\x93NUMPY"):
            matrix = np.load(io.BytesIO(raw), allow_pickle=False)
            if matrix.ndim != 2 or matrix.dtype.kind not in "iuf":
                raise ValueError(f"it holds {matrix.dtype} values of the shape {matrix.shape}, and no real matrix.")
            return list(matrix.astype(float).tolist())
        return _from_text(reading.decode(raw, path).replace("−", "-"))
    except (ValueError, EOFError, MemoryError) as error:
        raise InputError(str(error) if isinstance(error, InputError) else f"{path}: {error}") from None


def _from_text(text: str) -> list[list[float]]:
    """Lines above the square may hold a title or names, but no row of numbers."""
    lines = [line for whole in lines_of(text) if (line := content(whole))]
    for delimiter in DELIMITERS:
        rows = [fields_of(line, delimiter) for line in lines]
        numeric = [bool(row) and all(map(NUMBER.fullmatch, row)) for row in rows]
        body = rows[numeric.index(True) :] if any(numeric) else []
        if body and all(len(row) == len(body) for row in body):
            return [[number_in(cell, "weight", delimiter == ";") for cell in row] for row in body]
    raise ValueError("it holds no square of numbers. Give one row on each line, with no names beside it.")
