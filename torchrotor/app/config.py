"""From a file and command-line overrides to a checked Config, and back."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml
from pydantic import ValidationError

from torchrotor.app import reading
from torchrotor.app.messages import explain
from torchrotor.app.schema import Config, ansatz_kind
from torchrotor.errors import InputError


def load_config(path: Path, overrides: Mapping[str, str] | None = None) -> Config:
    """Read a config. `overrides` maps dotted keys to values in YAML, and wins over the file."""
    tree = reading.parse(reading.read_text(path), str(path))
    tree = {} if tree is None else tree
    if not isinstance(tree, dict):
        raise InputError(f"{path} must hold sections, such as `hamiltonian: {{lattice: {{kind: chain, size: 4}}}}`.")
    values = {key: reading.parse(text, f"--{key}") for key, text in (overrides or {}).items()}
    return _validated(tree, values, str(path), "command line")


def changed(config: Config, values: Mapping[str, Any], source: str) -> Config:
    """The config with other values at these dotted keys. `source` names them in messages."""
    return _validated(config.model_dump(mode="json"), values, source, source)


def _validated(tree: dict[str, Any], values: Mapping[str, Any], file: str, source: str) -> Config:
    ansatz = tree.get("ansatz")
    if isinstance(ansatz, dict) and "ansatz.kind" in values:
        same = str(values["ansatz.kind"]).lower() == ansatz_kind(ansatz)
        tree["ansatz"] = ansatz if same else {}  # the file's other keys describe the old kind
    for key, value in values.items():
        tree = _with(tree, key.split("."), value, key)
    try:
        return Config.model_validate(tree)
    except ValidationError as error:
        raise InputError(explain(error, file, values, source)) from None


def dump_config(config: Config) -> str:
    """YAML that reads back as an equal config."""
    return yaml.safe_dump(config.model_dump(mode="json"), sort_keys=False, default_flow_style=None, width=100)


def _with(tree: Any, path: list[str], value: Any, key: str) -> Any:
    """A copy of the tree with the value at that path. YAML's aliases may share a branch, so none is changed."""
    if not path:
        return value
    step, *rest = path
    if isinstance(tree, list) and step.isdigit() and int(step) < len(tree):
        return [_with(item, rest, value, key) if i == int(step) else item for i, item in enumerate(tree)]
    if tree is not None and not isinstance(tree, dict):
        raise InputError(f"--{key}: there is no `{step}` to set inside {tree!r}. Set the whole value.")
    tree = tree or {}
    return tree | {step: _with(tree.get(step), rest, value, key)}
