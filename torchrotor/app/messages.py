"""A config's first mistake, as one message that names the key and the remedy."""

import re
import reprlib
from collections.abc import Collection
from difflib import get_close_matches
from typing import Any

from pydantic import BaseModel, ValidationError

from torchrotor.app import schema
from torchrotor.app.fields import Section

# What people call these keys in formulas and in other tools.
_SYNONYMS = {
    "h": "vertex_weight",
    "beta": "edge_weight",
    "learning_rate": "lr",
    "steps": "max_steps",
    "pbc": "periodic",
}


def explain(
    failure: ValidationError, file: str, overrides: Collection[str], source: str, root: type[BaseModel] = schema.Config
) -> str:
    # A misspelt key also shows as a missing one, and the misspelling says more.
    error = min(failure.errors(include_url=False), key=lambda error: error["type"] != "extra_forbidden")
    path = [step for step in error["loc"] if not str(step).startswith("<")]
    key = "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in path).lstrip(".")
    dotted = ".".join(map(str, path)) + "."
    flagged = any(dotted.startswith(f"{flag}.") or f"{flag}." == dotted for flag in overrides) or (
        error["type"] == "extra_forbidden" and any(flag.startswith(dotted) for flag in overrides)
    )
    return f"{source if flagged else file}: {key}: {_problem(error, root)}"


def _problem(error: Any, root: type[BaseModel]) -> str:
    kind, given = error["type"], error["input"]
    if kind in ("extra_forbidden", "invalid_key"):
        return _unknown_key(error["loc"], root)
    if kind == "missing":
        example = ", such as `hamiltonian: {lattice: {kind: chain, size: 4}}`" if len(error["loc"]) == 1 else ""
        return f"this key is required. Add it{example}."
    if kind == "too_long":
        return f"has more entries than the {error['ctx']['max_length']:,} that are allowed."
    if kind == "value_error":
        return f"{error['ctx']['error']}."
    if kind == "union_tag_invalid":
        choices = re.sub("[<>]", "", error["ctx"]["expected_tags"])
        return f"`kind` must be one of {choices}, not {given['kind']!r}."
    if kind == "model_type":
        keys = list(_section_at(error["loc"], root).model_fields)
        return f"must be a section of `key: value` pairs ({', '.join(keys)}), not {reprlib.repr(given)}."
    wanted = re.sub(r"^\w+ should", "must", error["msg"].split(", unable")[0].split(", got")[0].split(" after")[0])
    comma = isinstance(given, str) and re.fullmatch(r"[-+]?\d+,\d+", given)
    return f"{wanted}, not {reprlib.repr(given)}." + (
        " Write numbers with a decimal point and no commas." if comma else ""
    )


def _unknown_key(location: tuple[int | str, ...], root: type[BaseModel]) -> str:
    name, known = str(location[-1]), list(_section_at(location[:-1], root).model_fields)
    near = get_close_matches(_SYNONYMS.get(name, name), known, n=1)
    if near:
        return f"unknown key. Did you mean `{near[0]}`?"
    for section in root.model_fields:
        if name in _section_at((section,), root).model_fields and location[0] != section:
            return f"unknown key here. Move it into the section `{section}`."
    comma = " If it is the end of a number, write that with a decimal point." if name.isdigit() else ""
    return f"unknown key. The keys here are {', '.join(known)}.{comma}"


def _section_at(location: tuple[int | str, ...], section: type[BaseModel]) -> type[BaseModel]:
    """The model that validates the mapping at this location of an error."""
    for step in location:
        if str(step).startswith("<"):
            tagged = (model for model in Section.__subclasses__() if f"<{model.__name__.lower()}>" == step)
            section = next(tagged, section)
        elif isinstance(step, str):
            section = next(schema.models_in(section.model_fields[step].annotation), section)
    return section
