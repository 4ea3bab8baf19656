"""Graph formats that SciPy, NumPy and NetworkX read. Each is sized first, as those readers have no limits."""

import io
import math
import re
from collections import Counter
from numbers import Real
from pathlib import Path
from typing import Any
from xml.parsers import expat

import numpy as np

from torchrotor.app.inputs.limits import MAX_DEPTH
from torchrotor.app.inputs.raw_graph import RawGraph, as_id, from_matrix, require_within_limits
from torchrotor.support.errors import InputError

_WEIGHTS = ("beta", "weight")
_NO_WEIGHTS = {"id", "key", "label", "name", "edge id"}


def read_npy(path: Path) -> RawGraph:
    try:
        matrix = np.load(path, mmap_mode="r", allow_pickle=False)  # mapped, so a false header allocates nothing
    except (ValueError, EOFError, OSError, OverflowError) as error:
        raise InputError(f"It is no whole NumPy array of numbers: {error}") from None
    return from_matrix(matrix)


def read_matrix_market(text: str) -> RawGraph:
    from scipy.io import mminfo, mmread

    banner, *lines = (line.strip() for line in text.strip().splitlines() if line.strip())
    lines = [line for line in lines if not line.startswith("%")]
    content = "\n".join(["%%MatrixMarket" + banner[14:].lower(), *lines, ""]).encode()
    try:
        rows, columns, entries, layout, field, _ = mminfo(io.BytesIO(content))
        require_within_limits(max(rows, columns), entries if layout == "coordinate" else 0)
        if entries > len(content):  # before room is made for them
            raise ValueError(f"it announces {entries:,} entries, and is too short for them")
        # SciPy reads a number as far as it can, so that 0,5 and 1.5 in a matrix of integers would pass as 0 and 1.
        number = r"[-+]?\d+" if field == "integer" else r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"
        entry = re.compile(
            rf"(\d+\s+\d+)(\s+{number}){{{int(field != 'pattern')}}}" if layout == "coordinate" else number
        )
        for line in lines[1:] if field != "complex" else ():
            if not entry.fullmatch(line):
                raise ValueError(f"`{line[:60]}` is no entry of a matrix of the type {field}")
        return from_matrix(mmread(io.BytesIO(content)))
    except InputError:
        raise
    except (ValueError, OverflowError, RuntimeError) as error:
        raise InputError(f"It is no valid MatrixMarket file: {str(error).rstrip('.')}.") from None


def read_graphml(text: str, weight_key: str | None) -> RawGraph:
    import networkx

    text = re.sub(r"^\s*(<\?xml.*?\?>)?", "", text, count=1, flags=re.DOTALL)  # it is decoded already
    try:
        _check_xml(text)
        graph = networkx.parse_graphml(text, force_multigraph=True)
    except InputError:
        raise
    except (expat.ExpatError, networkx.NetworkXError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"It is no valid GraphML file: {error}") from None
    return _from_networkx(graph, weight_key, graph.graph.get("edge_default", {}))


def read_gml(text: str, weight_key: str | None) -> RawGraph:
    import networkx

    bare = re.sub(r'"[^"]*"|#.*', "", text)
    brackets = np.frombuffer(re.sub(r"[^][]", "", bare).encode(), np.uint8)
    _require_shallow(np.where(brackets == ord("["), 1, -1).cumsum().max(initial=0))
    require_within_limits(*(len(re.findall(rf"\b{kind}\s*\[", bare)) for kind in ("node", "edge")))
    for number in re.findall(r"(?<![\w.])\d+[eE][-+]?\d+", bare)[:1]:  # NetworkX would read 1e-3 as 1, and a key `e`
        raise InputError(f"GML needs a decimal point in {number}. Write it as in 1.0e-3.")
    try:
        graph = networkx.parse_gml(text.splitlines(), label=None)
    except (networkx.NetworkXError, ValueError, KeyError, TypeError, AttributeError, IndexError) as error:
        raise InputError(f"It is no valid GML file: {str(error).splitlines()[0]}") from None
    labels = {node: str(label) for node, label in graph.nodes(data="label") if label is not None}
    if len(set(labels.values())) == len(graph):
        graph = networkx.relabel_nodes(graph, labels)
    return _from_networkx(graph, weight_key, {})


def _require_shallow(depth: int) -> None:
    if depth > MAX_DEPTH:
        raise InputError(f"The nesting is deeper than the limit of {MAX_DEPTH} levels. Simplify the file.")


def _check_xml(text: str) -> None:
    """One pass that builds nothing. Entities could expand without bound or name other files, and GraphML needs none."""
    parser, counts = expat.ParserCreate(), Counter[str]()

    def start(tag: str, _: object) -> None:
        counts.update(["depth", tag.rpartition(":")[2]])
        _require_shallow(counts["depth"])
        require_within_limits(counts["node"], counts["edge"])

    def refuse(*_: object) -> None:
        raise InputError(
            "It declares XML entities, which are not read. Write their values out, and remove the DOCTYPE."
        )

    parser.StartElementHandler, parser.EndElementHandler = start, lambda _: counts.subtract(["depth"])
    parser.EntityDeclHandler = parser.SkippedEntityHandler = refuse
    parser.Parse(text, True)
    if counts["graph"] > 1:
        raise InputError(f"It holds {counts['graph']} graphs, side by side or nested. Save the one that you mean.")


def _from_networkx(graph: Any, weight_key: str | None, defaults: dict[str, Any]) -> RawGraph:
    listed = [(as_id(str(one)), as_id(str(other)), defaults | data) for one, other, data in graph.edges(data=True)]
    if any(name.lower() == "phase" and value for *_, data in listed for name, value in data.items()):
        raise InputError(
            "Its edges have phases, but may not keep their direction. Give them as CSV: j, k, beta, phase."
        )
    key = _weight_key({name: value for *_, data in listed for name, value in data.items()}, weight_key)

    def place(index: int) -> str:
        return "from {!r} to {!r}".format(*listed[index])

    edges: list[list[Any]] = [[one, other] for one, other, _ in listed]
    for index, (*_, data) in enumerate(listed if key else ()):
        try:
            edges[index].append(weight := float(data[key]))
        except (KeyError, TypeError, ValueError):
            weight = math.nan
        if not math.isfinite(weight):
            raise InputError(f"The edge {place(index)} has no finite number as its `{key}`. Give it one.")
    nodes = [as_id(str(node)) for node in graph]
    return RawGraph(edges, place, sorted(nodes) if all(isinstance(node, int) for node in nodes) else nodes)


def _weight_key(attributes: dict[str, Any], given: str | None) -> str | None:
    """The edges' attribute that holds β, or None if none does."""
    if given is not None:
        if given not in attributes and given.lower() != "none":
            known = ", ".join(attributes) or "none"
            raise InputError(
                f"No edge has the attribute `{given}` that hamiltonian.weight_key names. They have: {known}."
            )
        return given if given in attributes else None
    named = [name for name in attributes if name.lower() in _WEIGHTS]
    numeric = [
        name for name, value in attributes.items() if isinstance(value, Real) and name.lower() not in _NO_WEIGHTS
    ]
    if len(named) > 1 or (numeric and not named):
        raise InputError(
            f"The edges have the attributes {', '.join(named or numeric)}, which leaves open what β is. Name it in "
            "hamiltonian.weight_key, or set that to `none`. A Josephson coupling J is 2β."
        )
    return next(iter(named), None)
