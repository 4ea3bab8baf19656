"""Which columns of an edge list hold the two sites and β."""

import re
from typing import NamedTuple

from torchrotor.app.inputs.cells import NUMBER, content, fields_of
from torchrotor.support.errors import InputError

_END = re.compile(r"[ijkuvab]|source|target|src|dst|from|to|(site|node|vertex|rotor)([12ijkab])")
_DIRECTION = dict.fromkeys(("source", "src", "from"), "0") | dict.fromkeys(("target", "dst", "to"), "z")
_WEIGHT = re.compile(r"beta|β|w|weight|edgeweight|coupling")
_PHASE = re.compile(r"phase|phi|φ")
_NO_DATA = re.compile(r"|id|index|edge|edgeid|unnamed0|label|name|notes?|comments?|type")


class Columns(NamedTuple):
    ends: tuple[int, int]
    weight: int | None
    width: int
    phase: int | None = None


def header_in(above: list[str], delimiter: str) -> Columns | None:
    """The header is the last line above the data, and may be a comment, as NumPy writes it."""
    for line in reversed(above):
        fields = fields_of(line.lstrip("#%/ "), delimiter)
        if content(line) or is_header(fields):
            return named_columns(fields)
    return None


def _names(fields: list[str]) -> list[str]:
    """Without case, spaces, punctuation or a unit in brackets."""
    return [re.sub(r"[(\[].*|[\W_]", "", field.lower()) for field in fields]


def is_header(fields: list[str]) -> bool:
    return sum(bool(_END.fullmatch(name)) for name in _names(fields)) >= 2 and not any(
        map(NUMBER.fullmatch, fields[1:])
    )


def named_columns(header: list[str]) -> Columns | None:
    """None if the line names no column that is known, and so is a title."""
    names = _names(header)
    ends, weights = ([place for place, name in enumerate(names) if kind.fullmatch(name)] for kind in (_END, _WEIGHT))
    phases = [place for place, name in enumerate(names) if _PHASE.fullmatch(name)]
    others = [
        place for place, name in enumerate(names) if place not in weights + phases and not _NO_DATA.fullmatch(name)
    ]
    if len(ends) < 2 and not (len(weights) == 1 and len(others) == 2):
        return None
    ends = ends if len(ends) == 2 else others
    if len(ends) != 2 or len(weights) > 1 or (not weights and others != ends):
        raise InputError(
            f"The header `{' '.join(header)}` leaves open which columns are the two sites and β. Name them j, k and "
            "beta. A Josephson coupling J is 2β."
        )
    if len(phases) > 1 or any(re.search("deg|°|π|pi|turn", header[place].lower()) for place in phases):
        raise InputError(f"The header `{' '.join(header)}` must have one column of phases, in radians.")
    if phases and all(_END.fullmatch(names[end]) for end in ends):  # the names give the direction, in any order
        ends.sort(key=lambda end: _DIRECTION.get(names[end], names[end][-1]))
    return Columns((ends[0], ends[1]), next(iter(weights), None), len(names), next(iter(phases), None))


def plain_columns(number: int, fields: list[str], margin: int) -> Columns:
    if len(fields) - margin not in (2, 3):
        raise InputError(
            f"line {number} has {len(fields) - margin} fields, and an edge has j, k and perhaps beta. Name the "
            "columns in a header, or start the line with # if it is no edge. Between commas, write 0.5 and not 0,5. "
            "An adjacency matrix must be a whole square of numbers, with the same names above it as beside it."
        )
    return Columns((margin, margin + 1), margin + 2 if len(fields) - margin == 3 else None, len(fields))
