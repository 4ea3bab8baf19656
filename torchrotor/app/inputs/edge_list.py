"""Edge lists as people and their programs save them: CSV, TSV or columns of text."""

import csv
import math
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchrotor.app.inputs.limits import MAX_EDGES, MAX_ROTORS
from torchrotor.app.inputs.reading import read_text
from torchrotor.problem.graph import check_edges
from torchrotor.support.errors import InputError

_DELIMITERS = (";", "\t", "|", ",", " ")  # of two that fit, the first is right: the second may be a decimal comma
_END = re.compile(r"[ijkuvab]|source|target|src|dst|from|to|(site|node|vertex|rotor)([12ijkab])")
_WEIGHT = re.compile(r"beta|β|w|weight|edgeweight|coupling")
_NO_DATA = re.compile(r"|id|index|edge|edgeid|unnamed0|label|name|notes?|comments?|type")
_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([ed][-+]?\d+)?|[-+]?(nan|inf|infinity)", re.IGNORECASE)
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_COMMENT = re.compile(r"(^|\s|[,;])\"?(#(?![A-Z/0]+[!?]|N/A)|//).*|^\s*%.*")  # but not a spreadsheet's #DIV/0!
_NETWORKX = re.compile(r"\{\s*(?:['\"](?:weight|beta)['\"]\s*:\s*([^,}]+))?\}\s*$")


class _Columns(NamedTuple):
    ends: tuple[int, int]
    weight: int | None
    width: int


def read_edges(path: Path, num_sites: int | None) -> list[list[float]]:
    """[j, k] or [j, k, β] for each edge. Every InputError names the file, and the line if one is at fault."""
    try:
        numbers, edges = _parse(read_text(path).replace("−", "-"))
        pairs = np.array([edge[:2] for edge in edges], dtype=np.int64)
        check_edges(pairs, num_sites or max(int(pairs.max()) + 1, 1), lambda index: f"on line {numbers[index]}")
        if num_sites is None and pairs.min() == 1:
            raise InputError(
                "No edge has the site 0, so the list looks 1-based. Subtract 1 from every site, or, if rotor 0 is "
                "meant to be free, give hamiltonian.num_rotor."
            )
    except InputError as error:
        raise InputError(str(error) if str(path) in str(error) else f"{path}: {error}") from None
    return edges


def _parse(text: str) -> tuple[list[int], list[list[float]]]:
    if text.lstrip().lower().startswith("%%matrixmarket"):
        raise InputError("This is a MatrixMarket file. Give a plain list, with `j k beta` on each line, from site 0.")
    raw = re.split(r"\r\n?|\n", text)
    lines = [(number, line) for number, whole in enumerate(raw, 1) if (line := _content(whole))]
    if len(lines) > MAX_EDGES + 100:
        raise InputError(f"It has more than the limit of {MAX_EDGES:,} edges. Use a smaller graph.")
    delimiter = max(_DELIMITERS, key=lambda mark: sum(_is_data(_fields(line, mark)) for _, line in lines[:100]))
    rows = [(number, _fields(line, delimiter)) for number, line in lines]
    first = next((index for index, (_, fields) in enumerate(rows) if _is_data(fields, slack=1)), None)
    if first is None:
        raise InputError("It holds no edge. Give `j,k` or `j,k,beta` on each line.")

    # The header is the last line above the data, and may be a comment, as NumPy writes it.
    above = next((line for line in raw[: rows[first][0] - 1][::-1] if _content(line) or _header(line, delimiter)), "")
    rows = rows[first:]
    margin = min(next(place for place, field in enumerate(fields) if field) for _, fields in rows)
    columns = _named_columns(_fields(above.lstrip("#%/ "), delimiter)) or _plain_columns(*rows[0], margin)
    weights = [
        fields[columns.weight] for _, fields in rows if columns.weight is not None and columns.weight < len(fields)
    ]
    decimal_comma = delimiter == ";" or any("," in text and not _MAYBE_THOUSANDS.fullmatch(text) for text in weights)
    edges = []
    for number, fields in rows:
        try:
            edges.append(_edge(fields, columns, decimal_comma))
        except ValueError as error:
            raise InputError(f"line {number}: {error}") from None
    return [number for number, _ in rows], edges


def _content(line: str) -> str:
    """The line without its comment, or nothing if it has no field that is not empty."""
    if "#" in line or "/" in line or "%" in line:
        line = _COMMENT.sub("", line)
    if "{" in line:
        line = _NETWORKX.sub(lambda match: match[1] or "", line)
    return line.rstrip() if line.strip(' \t,;|"') else ""


def _fields(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        fields: Iterable[str] = line.split()
    else:
        fields = (
            next(csv.reader([line[:10_000]], delimiter=delimiter, skipinitialspace=True))
            if '"' in line
            else line.split(delimiter)
        )
    trimmed = [field.strip(" \t\"'") for field in fields]
    while trimmed and not trimmed[-1]:
        trimmed.pop()
    return trimmed


def _is_data(fields: list[str], slack: int = 0) -> bool:
    """With slack, a row with one mistyped field counts too, so that it is reported and not skipped as a title."""
    filled = [field for field in fields if field]
    numbers = sum(bool(_NUMBER.fullmatch(field)) for field in filled)
    if slack and numbers and len(filled) <= numbers + slack:
        return True
    return numbers >= 2 and len(filled) <= 2 * numbers and (bool(_NUMBER.fullmatch(filled[0])) or numbers >= 3)


def _names(fields: list[str]) -> list[str]:
    """Without case, spaces, punctuation or a unit in brackets."""
    return [re.sub(r"[(\[].*|[\W_]", "", field.lower()) for field in fields]


def _header(line: str, delimiter: str) -> bool:
    return sum(bool(_END.fullmatch(name)) for name in _names(_fields(line.lstrip("#%/ "), delimiter))) >= 2


def _named_columns(header: list[str]) -> _Columns | None:
    """None if the line names no column that is known, and so is a title."""
    names = _names(header)
    ends, weights = ([place for place, name in enumerate(names) if kind.fullmatch(name)] for kind in (_END, _WEIGHT))
    others = [place for place, name in enumerate(names) if place not in weights and not _NO_DATA.fullmatch(name)]
    if len(ends) < 2 and not (len(weights) == 1 and len(others) == 2):
        return None
    ends = ends if len(ends) == 2 else others
    if len(ends) != 2 or len(weights) > 1 or (not weights and others != ends):
        raise InputError(
            f"The header `{' '.join(header)}` leaves open which columns are the two sites and β. Name them j, k and "
            "beta. A Josephson coupling J is 2β."
        )
    return _Columns((ends[0], ends[1]), weights[0] if weights else None, len(names))


def _plain_columns(number: int, fields: list[str], margin: int) -> _Columns:
    if len(fields) - margin not in (2, 3):
        raise InputError(
            f"line {number} has {len(fields) - margin} fields, and an edge has j, k and perhaps beta. Name the "
            "columns in a header, or start the line with # if it is no edge. Between commas, write 0.5 and not 0,5."
        )
    return _Columns((margin, margin + 1), margin + 2 if len(fields) - margin == 3 else None, len(fields))


def _edge(fields: list[str], columns: _Columns, decimal_comma: bool) -> list[float]:
    if len(fields) > columns.width:
        raise ValueError(
            f"it has {len(fields)} fields where {columns.width} are expected. Give every edge the same columns, and "
            "between commas write 0.5 and not 0,5."
        )
    fields = fields + [""] * (columns.width - len(fields))
    edge: list[float] = []
    for text in (fields[place] for place in columns.ends):
        site = int(text) if text.isdecimal() and len(text) < 19 else _number(text, "site", decimal_comma=False)
        if site != int(site) or abs(site) >= MAX_ROTORS:
            raise ValueError(f"the site {text} is no whole number below {MAX_ROTORS:,}. The columns are j, k and beta.")
        edge.append(int(site))
    return edge if columns.weight is None else [*edge, _number(fields[columns.weight], "weight", decimal_comma)]


def _number(text: str, what: str, decimal_comma: bool) -> float:
    if not text:
        raise ValueError(f"a {what} is missing. Fill it in, or start the line with # if it is no edge.")
    if not _NUMBER.fullmatch(text):
        raise ValueError(
            f"the {what} `{text[:40]}` is no number. Correct it, or start the line with # if it is no edge."
        )
    if not decimal_comma and _MAYBE_THOUSANDS.fullmatch(text):
        raise ValueError(f"the comma in {text} may mark decimals or thousands. Write it with a decimal point, or none.")
    value = float(text.lower().replace(",", ".").replace("d", "e"))
    if not math.isfinite(value):
        raise ValueError(f"the {what} is {text}. Give a finite number.")
    return value
