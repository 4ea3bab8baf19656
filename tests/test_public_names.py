"""The public names, their arguments and the config keys are a promise. data/public_api.txt records them.

`python -m tests.test_public_names` adds new ones to the record. No line may ever leave it.
"""

import ast
import inspect

import torchrotor
from tests.support import ROOT
from torchrotor.app import schema

RECORD = ROOT / "tests/data/public_api.txt"


def arguments_of(name, function):
    """An argument that can be given by position is recorded with that position."""
    yield name
    for place, argument in enumerate(inspect.signature(function).parameters.values()):
        if argument.kind is argument.POSITIONAL_OR_KEYWORD and argument.name != "self":
            yield f"{name} {argument.name} {place}"
        elif argument.kind is argument.KEYWORD_ONLY:
            yield f"{name} {argument.name}"


def promises():
    for section in schema.Config.model_fields:
        yield from (f"config {section}.{key}" for key in schema.keys_of(section))
    objects = {name: getattr(torchrotor, name) for name in torchrotor.__all__}
    objects |= {f"lattice.{name}": getattr(torchrotor.lattice, name) for name in torchrotor.lattice.__all__}
    objects |= {f"disorder.{name}": getattr(torchrotor.disorder, name) for name in ("Uniform", "Normal", "Choice")}
    for name, value in objects.items():
        takes_arguments = inspect.isfunction(value) or (
            inspect.isclass(value) and not issubclass(value, Exception | dict)
        )
        yield from arguments_of(name, value) if takes_arguments else [name]


def test_nothing_that_was_promised_has_gone_and_nothing_new_is_unrecorded():
    assert set(RECORD.read_text().splitlines()) == set(promises())


def test_type_checkers_see_the_names_that_load_lazily():
    tree = ast.parse((ROOT / "torchrotor/__init__.py").read_text(encoding="utf-8"))
    (block,) = (node for node in tree.body if isinstance(node, ast.If))
    assert sorted(name.name for statement in block.body for name in statement.names) == torchrotor.__all__
    assert all(getattr(torchrotor, name).__name__.endswith(name) for name in torchrotor.__all__)


if __name__ == "__main__":
    known = RECORD.read_text().splitlines() if RECORD.exists() else []
    RECORD.write_text("".join(f"{line}\n" for line in sorted({*known, *promises()})))
