"""A recorded call, with its arguments by name, ready to run on other tensors."""

from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from torchrotor.derivatives.tracing.recording import Call, Untraceable, Window


class Operation:
    """An operation in place is replaced by its twin that returns a new tensor."""

    def __init__(self, call: Call) -> None:
        self.overload, self.name = call.operation, call.operation.overloadpacket.__name__
        if call.operation._schema.is_mutable:
            twins = getattr(torch.ops.aten, self.name.removesuffix("_"), None)
            names = [argument.name for argument in call.operation._schema.arguments]
            overloads = [getattr(twins, name) for name in twins.overloads()] if twins else []
            exact = sorted(overloads, key=lambda twin: twin._overloadname != call.operation._overloadname)
            found = [t for t in exact if not t._schema.is_mutable and len(t._schema.arguments) == len(names)]
            if not found:
                raise Untraceable(f"it uses {self.name} in place")
            self.overload, self.name = found[0], self.name.removesuffix("_")
        self.arguments, self.options = call.arguments, dict(call.options)
        self.results, self.inert = call.results, call.inert
        schema = self.overload._schema.arguments
        self._names = [argument.name for argument in schema[: len(call.arguments)]]
        self._given = dict(zip(self._names, call.arguments, strict=True)) | self.options
        self._defaults = {argument.name: argument.default_value for argument in schema}

    def __getitem__(self, name: str) -> Any:
        """An argument, or None if the operation has none of that name."""
        return self._given.get(name, self._defaults.get(name))

    def windows(self) -> list[tuple[str, Window]]:
        """Its tensors in order, each with the name of its argument."""
        return [(name, window) for name, value in self._given.items() for window in _windows(value)]

    def run(
        self,
        tensor_for: Callable[[str, Window], Tensor],
        changes: Mapping[str, Any] | None = None,
        without: Collection[str] = (),
    ) -> Any:
        """`tensor_for` is asked in the order of `windows`. `changes` replaces arguments, and `without` drops some."""

        def filled(name: str, value: Any) -> Any:
            if isinstance(value, Window):
                return tensor_for(name, value)
            return [filled(name, part) for part in value] if isinstance(value, tuple) else value

        given = {name: filled(name, value) for name, value in (self._given | dict(changes or {})).items()}
        arguments = [given.pop(name) for name in self._names]
        return self.overload(*arguments, **{name: value for name, value in given.items() if name not in without})


def _windows(value: Any) -> Iterator[Window]:
    if isinstance(value, Window):
        yield value
    elif isinstance(value, tuple):
        for part in value:
            yield from _windows(part)
