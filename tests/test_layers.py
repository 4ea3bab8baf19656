"""Imports point only towards the lower layers, as docs/architecture.md says."""

import ast

import pytest

import torchrotor
from tests.support import ROOT

MAY_IMPORT = {
    "simd": set(),
    "parallel": set(),
    "problem": set(),
    "ansatz": {"simd", "problem"},
    "sampling": {"parallel", "problem", "ansatz"},
    "optim": {"simd", "parallel"},
    "exact": {"parallel", "simd", "problem"},
    "drivers": {"exact", "parallel", "simd", "problem", "ansatz", "sampling", "optim", "lightning"},
}


def imported_by(layer):
    for path in (ROOT / "torchrotor" / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                yield from ((prefix + name.name).removeprefix("torchrotor.").split(".")[0] for name in node.names)


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_a_layer_imports_only_those_below_it(layer):
    watched = {*MAY_IMPORT, "app", "lightning"} - {layer}
    assert set(imported_by(layer)) & watched <= MAY_IMPORT[layer]


def test_every_public_name_loads():
    assert all(getattr(torchrotor, name).__name__.endswith(name) for name in torchrotor.__all__)
