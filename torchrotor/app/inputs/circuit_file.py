"""The circuit files of scqubits. They are matched against patterns, and nothing in them is evaluated."""

import math
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

from torchrotor.app.inputs import reading
from torchrotor.problem.circuit import Branch, Flux, circuit_hamiltonian
from torchrotor.problem.hamiltonian import RotorHamiltonian
from torchrotor.problem.weights import Weights
from torchrotor.support.errors import InputError

Parameters = Mapping[str, float | str]

MAX_BRANCHES = 2000
_PLANCK, _CHARGE = 6.62607015e-34, 1.602176634e-19
_REDUCED_QUANTUM = _PLANCK / (4 * math.pi * _CHARGE)
_PREFIXES = {
    "T": 12,
    "G": 9,
    "M": 6,
    "k": 3,
    "": 0,
    "m": -3,
    "u": -6,
    "µ": -6,
    "μ": -6,
    "n": -9,
    "p": -12,
    "f": -15,
    "a": -18,
}
# The energy in joules is the factor times the value to the power.
_ENERGIES = {"Hz": (_PLANCK, 1), "J": (1.0, 1), "eV": (_CHARGE, 1)}
_UNITS = {
    "EJ": _ENERGIES | {"A": (_REDUCED_QUANTUM, 1), "H": (_REDUCED_QUANTUM**2, -1)},
    "EC": _ENERGIES | {"F": (_CHARGE**2 / 2, -1)},
}
_ROW = re.compile(r"\[([^][]*)\]")
_BETWEEN_ROWS = re.compile(r"""["']?branches["']?\s*:|nodes\s*:\s*\d+|[-\s,.{}\[\]]""", re.IGNORECASE)
_NAME = re.compile(r"[^\W\d]\w*")
_VALUE = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(\w*)")


def read_circuit(
    path: str | Path, *, flux: Flux = None, offset_charge: Weights | None = None, parameters: Parameters | None = None
) -> RotorHamiltonian:
    """The Hamiltonian of a circuit file in the format of scqubits, in GHz. `graph.labels` names the rotors' nodes.

    Args:
        flux: In flux quanta. It is one number for a circuit with one loop, and else a mapping from the branches that
            carry a flux, counted from 0.
        offset_charge: In Cooper pairs: one number, one for each node but the ground in rising order, or a mapping.
        parameters: Other values for the file's named parameters, in GHz or as text with a unit.
    """
    return circuit_hamiltonian(parse_rows(read_rows(Path(path)), parameters or {}), flux, offset_charge)


def read_rows(path: Path) -> list[str]:
    """The text of each branch, after a check of them all."""
    text = re.sub(r"#.*", "", re.sub(r"\r\n?", "\n", reading.read_text(path))).replace("−", "-")
    rest = _BETWEEN_ROWS.sub(
        lambda match: "\n" * match[0].count("\n"), _ROW.sub(lambda match: "\n" * match[0].count("\n"), text)
    )
    if stray := re.search(r".+", rest):
        line = rest.count("\n", 0, stray.start()) + 1
        raise InputError(
            f"{path}, line {line}: this is no branch. Write one as `- [JJ, 0, 1, EJ, EC]` or `- [C, 0, 1, EC]`."
        )
    rows = [" ".join(row.split()) for row in _ROW.findall(text)]
    try:
        parse_rows(rows, {})
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return rows


def parse_rows(rows: Sequence[str], parameters: Parameters) -> list[Branch]:
    """`parameters` go by their names in any letter case, since a config's keys have none."""
    if not 0 < len(rows) <= MAX_BRANCHES:
        raise InputError(f"A circuit needs from 1 to {MAX_BRANCHES:,} branches, such as [JJ, 0, 1, 15, 0.3].")
    named: dict[str, tuple[float, str]] = {}
    branches = []
    for use in (False, True):  # a name may be used above its value
        for index, row in enumerate(rows):
            try:
                nodes, cells = _cells(row, warn=use)
                if not use:
                    _note_names(cells, named)
                    continue
                *junction, charging = (_value(cell, kind, named) for cell, kind in cells)
                if charging <= 0:
                    raise ValueError("its charging energy must be above 0.")
                branches.append(Branch(*nodes, charging, junction))
            except ValueError as error:
                raise InputError(f"branch {index}, [{row[:80]}]: {error}") from None
        named |= {} if use else _overridden(named, parameters)
    return branches


def _cells(row: str, warn: bool) -> tuple[tuple[int, int], list[tuple[str, str]]]:
    """The two nodes, and each value's text with its kind."""
    kind, *cells = (cell.strip(" \"'“”‘’") for cell in row.rstrip(" ,").split(","))
    if kind.upper() in ("L", "ML"):
        raise ValueError(
            "an inductor makes its phase unbounded, so it is no rotor. Write it as the array of junctions of which a "
            "large inductance is built: N junctions with EJ = N·EL each."
        )
    if not (match := re.fullmatch(r"C|JJ([1-9]\d?)?", kind.upper())):
        raise ValueError(f"its type must be C, JJ, or JJ2, JJ3 and so on for a junction with harmonics, not {kind}.")
    kinds = ["EJ"] * (0 if kind.upper() == "C" else int(match[1] or 1)) + ["EC"]
    nodes, values, extras = cells[:2], cells[2 : 2 + len(kinds)], cells[2 + len(kinds) :]
    if len(values) < len(kinds) or not all("=" in cell for cell in extras):
        raise ValueError(f"after its type it needs two nodes, and then {', '.join(kinds)}. Write 0.5 and not 0,5.")
    if not all(node.isdecimal() and len(node) < 10 for node in nodes) or int(nodes[0]) == int(nodes[1]):
        raise ValueError("its nodes must be two different whole numbers, with 0 for the ground.")
    if extras and warn:
        warnings.warn(f"In [{row[:80]}], what follows EC is passed over. A second harmonic needs JJ2.", stacklevel=2)
    return (int(nodes[0]), int(nodes[1])), list(zip(values, kinds, strict=True))


def _note_names(cells: list[tuple[str, str]], named: dict[str, tuple[float, str]]) -> None:
    for cell, kind in cells:
        name, given, text = (part.strip() for part in cell.partition("="))
        if given and not _NAME.fullmatch(name):
            raise ValueError(f"{name!r} is no name for a parameter.")
        if given and named.setdefault(name, (_in_gigahertz(text, kind), kind))[0] != _in_gigahertz(text, kind):
            raise ValueError(f"{name} was given another value above. Give it once, and then write its name alone.")


def _overridden(named: Mapping[str, tuple[float, str]], parameters: Parameters) -> dict[str, tuple[float, str]]:
    found = {}
    for key, value in parameters.items():
        names = [name for name in named if name.lower() == key.lower()]
        if len(names) != 1:
            known = ", ".join(named) or "none"
            raise InputError(
                f"The circuit has {len(names) or 'no'} parameters called {key}, in any letter case. It has: {known}."
            )
        try:
            found[names[0]] = _in_gigahertz(str(value), kind := named[names[0]][1]), kind
        except ValueError as error:
            raise InputError(f"The parameter {key}: {error}") from None
    return found


def _value(cell: str, kind: str, named: Mapping[str, tuple[float, str]]) -> float:
    name = cell.partition("=")[0].strip()
    if not _NAME.fullmatch(name):
        return _in_gigahertz(cell, kind)
    if name not in named:
        raise ValueError(f"{name} has no value. Give it one where it first occurs, as in {name}=10.")
    return named[name][0]


def _in_gigahertz(text: str, kind: str) -> float:
    if not (match := _VALUE.fullmatch(text.strip())) or not math.isfinite(value := float(match[1])):
        raise ValueError(f"{text[:40]!r} is no finite number, with or without a unit. Formulas are not evaluated.")
    if match[2].lower() in ("", "ghz"):
        return value
    for unit, (factor, power) in _UNITS[kind].items():
        if match[2].endswith(unit) and (exponent := _PREFIXES.get(match[2].removesuffix(unit))) is not None:
            if value <= 0 and power < 0:
                raise ValueError(f"a value in {unit} must be above 0.")
            return float(factor * (value * 10.0**exponent) ** power / _PLANCK / 1e9)
    raise ValueError(f"{match[2]} is no unit of {kind}. Use {', '.join(_UNITS[kind])}, with a prefix as in MHz or fF.")
