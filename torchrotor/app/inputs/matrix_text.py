"""An adjacency matrix as CSV or columns of text, and how it is told from an edge list."""

import numpy as np

from torchrotor.app.inputs.cells import NUMBER, Row, is_data, number_in
from torchrotor.app.inputs.headers import is_header
from torchrotor.app.inputs.raw_graph import RawGraph, as_id, from_matrix
from torchrotor.support.errors import InputError


def as_matrix(rows: list[Row], delimiter: str, margin: int) -> RawGraph | None:
    """A square of numbers, perhaps with the sites' names above it, and with a `margin` of 1 also beside it.

    With two or three columns it must be symmetric with a diagonal of 0, which no valid edge list is.
    """
    size = len(rows[-1][1]) - margin
    if not 2 <= size <= len(rows) - margin:
        return None
    body, above = [fields for _, fields in rows[-size:]], [fields for _, fields in rows[:-size]]
    header = above[-1] if above else []
    corner = header[: max(0, len(header) - size)]  # empty or a word, where a matrix without names has a number
    names = header[len(corner) :] if len(header) in (size, size + margin) else []
    if margin and (
        names != [fields[0] for fields in body] or any(map(NUMBER.fullmatch, corner)) or not _are_names(names)
    ):
        return None
    numbered = margin or (size > 3 and names == [str(site) for site in range(size)])
    if any(map(is_data, above[:-1] if numbered else above)):
        return None
    if any(len(fields) != size + margin or not all(map(NUMBER.fullmatch, fields[margin:])) for fields in body):
        return None
    certain = margin or (size > 3 and not is_header(names))
    try:
        matrix = np.array([[number_in(text, "weight", delimiter == ";") for text in row[margin:]] for row in body])
    except ValueError as error:
        if certain:
            raise InputError(f"In the matrix from line {rows[-size][0]} on, {error}") from None
        return None
    if not (certain or ((matrix == matrix.T).all() and not matrix.diagonal().any())):
        return None
    return from_matrix(matrix, list(map(as_id, names)) if len(set(names)) == size else None)


def _are_names(cells: list[str]) -> bool:
    """And not a matrix's first row, which equals its first column too."""
    numbers = [as_id(cell) for cell in cells if NUMBER.fullmatch(cell)]
    rising = all(isinstance(number, int) for number in numbers) and numbers == sorted(numbers)
    return len(set(cells)) == len(cells) and (rising or len(numbers) < len(cells))
