"""Imports point only towards the lower layers, as docs/architecture.md says."""

import ast

import pytest

from tests.support import ROOT, run_python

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


def test_only_training_needs_lightning():
    modules = (f"torchrotor.app.commands.{name}" for name in ("solve", "measure", "dmc", "evolve"))
    done = run_python("-c", f"import sys, torchrotor.drivers.evolution.run, {', '.join(modules)}; print(*sys.modules)")
    assert {"torch", "lightning"} & set(done.stdout.split()) == {"torch"}


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_a_layer_imports_only_those_below_it(layer):
    watched = {*MAY_IMPORT, "app", "lightning"} - {layer}
    assert set(imported_by(layer)) & watched <= MAY_IMPORT[layer]
