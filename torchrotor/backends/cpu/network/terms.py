"""The network's kernel as the engine of the network on the terms."""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from torchrotor.ansatz.terms.module import Engine, TermNet, require_fit
from torchrotor.backends.cpu.network import amplitude, evaluate, trajectory
from torchrotor.backends.cpu.network.plan import Network, make_plan
from torchrotor.backends.cpu.simd.blocks import jacobian_rows
from torchrotor.backends.served import Served
from torchrotor.sampling.gradient_rules import trajectories
from torchrotor.sampling.operations import Kernels

_PLANS = WeakIdKeyDictionary()  # by a network's `shells`: the sites that the last directions turned, and their plan


def _derivatives(net: TermNet, y: Tensor, turns: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    return evaluate.run(_flatten(net, turns), y, None if turns is None else turns.square().sum(1), turns=turns)


def _jacobian(net: TermNet, y: Tensor) -> Tensor:
    network = _flatten(net, None)
    rows = jacobian_rows(len(network.plan.slots), len(y), torch.float32)
    evaluate.run(network, y, jacobian=rows)
    return rows.T[: len(y)]


def _trajectories(served: Served, x: Tensor, *moves: Any) -> tuple[Tensor, Tensor]:
    net = served.ansatz
    assert isinstance(net, TermNet)
    require_fit(net, x)  # the kernel checks no bounds
    return trajectory.run(_flatten(net, None), amplitude.tables(net), x, *moves)


@torch.no_grad()
def _flatten(net: TermNet, turns: Tensor | None) -> Network:
    turned, (known, plan) = None if turns is None else turns.T.numpy() != 0, _PLANS.get(net.shells, (None, None))
    if plan is None or (turned is not None and not np.array_equal(turned, known)):
        none = np.empty((0, 2), dtype=np.int64)
        plan = make_plan(net, none, none[:, 0], turned)
        _PLANS[net.shells] = turned, plan
    weights = np.zeros(net.layers * plan.layer_size, dtype=np.float32)
    own = net.entry, net.mix, net.gate, net.gate_bias, net.readout
    weights[plan.slots] = torch.cat([value.flatten() for value in own]).numpy()
    return Network(plan, weights, weights[:0])


_METHODS: tuple[Any, ...] = TermNet.value_and_gradient, TermNet.derivatives, TermNet.second_order, TermNet.jacobian
KERNELS: Kernels = {
    trajectories: _trajectories,
    **{method: partial(method, engine=Engine(_derivatives, _jacobian)) for method in _METHODS},
}
