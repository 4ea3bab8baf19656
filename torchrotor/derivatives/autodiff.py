"""Derivatives of any module's log ψ, by autograd.

All functions are right under `no_grad` and `inference_mode`, where plain autograd returns zeros or raises.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn
from torch.func import functional_call, grad, vmap

from torchrotor.problem.manifold import Sphere


def value_and_gradient(module: nn.Module, x: Tensor) -> tuple[Tensor, Tensor]:
    """log ψ, and ∇_i log ψ shaped like x."""
    with _autograd_on():
        leaf = x.detach().clone().requires_grad_()
        log_psi = module(leaf)
        (slope,) = _pull_back(log_psi.sum(), [leaf])
    return log_psi.detach(), Sphere.holding(x).project(x, slope)


def gradient_and_laplacian(module: nn.Module, x: Tensor, h: Tensor) -> tuple[Tensor, Tensor]:
    """∇_i log ψ, shaped like x, and Σ_i h_i Δ_i log ψ, (batch,).

    Samples are independent, so one backward pass of the summed batch differentiates all of them. The
    Laplacian takes a further pass for each tangent direction, and never holds a whole Hessian.
    """
    sphere = Sphere.holding(x)
    with _autograd_on():
        leaf = x.detach().clone().requires_grad_()
        (slope,) = _pull_back(module(leaf).sum(), [leaf], create_graph=True)
        x = leaf.detach()
        trace = x.new_zeros(x.shape[:2])
        for tangent in sphere.tangent_basis(x):
            along = (slope * tangent).sum((0, 2))
            for site in range(x.shape[1]):
                (row,) = _pull_back(along[site], [leaf])
                trace[:, site] += (row[:, site] * tangent[:, site]).sum(-1)
    slope = slope.detach()
    return sphere.project(x, slope), sphere.laplace_beltrami(trace, (slope * x).sum(-1)) @ h.to(x.dtype)


def jacobian(module: nn.Module, x: Tensor) -> Tensor:
    """∂ log ψ / ∂θ for each sample and each trainable parameter, (batch, parameters)."""
    trainable = {name: value for name, value in module.named_parameters() if value.requires_grad}
    if not trainable:
        return x.new_zeros(len(x), 0)

    def log_psi(values: dict[str, Tensor], sample: Tensor) -> Tensor:
        return functional_call(module, values, (sample[None],)).sum()

    with _autograd_on():
        x = x.detach().clone()
        try:
            detached = {name: value.detach() for name, value in trainable.items()}
            blocks = list(vmap(grad(log_psi), in_dims=(None, 0))(detached, x).values())
        except torch.OutOfMemoryError:
            raise
        except RuntimeError as error:
            warnings.warn(
                "torch.vmap cannot run this ansatz, so its Jacobian is taken one sample at a time, which is "
                f"slow. The cause: {str(error).splitlines()[0]}",
                stacklevel=2,
            )
            rows = [_pull_back(module(sample[None]).sum(), list(trainable.values())) for sample in x]
            blocks = [torch.stack(block) for block in zip(*rows, strict=True)]
    return torch.cat([block.detach().reshape(len(x), -1) for block in blocks], dim=1)


def saved_bytes(module: nn.Module, x: Tensor) -> int:
    """The size of what autograd keeps from a forward pass at x."""
    sizes = []

    def note(tensor: Tensor) -> Tensor:
        sizes.append(tensor.numel() * tensor.element_size())
        return tensor.detach()

    with _autograd_on(), torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        module(x.detach().clone().requires_grad_())
    return sum(sizes)


@contextmanager
def _autograd_on() -> Iterator[None]:
    with torch.inference_mode(False), torch.enable_grad():
        yield


def _pull_back(scalar: Tensor, inputs: list[Tensor], *, create_graph: bool = False) -> tuple[Tensor, ...]:
    """The gradient of `scalar`, with zeros where it does not depend on an input, as for a linear ansatz."""
    if not scalar.requires_grad:
        return tuple(torch.zeros_like(value) for value in inputs)
    return torch.autograd.grad(scalar, inputs, retain_graph=True, create_graph=create_graph, materialize_grads=True)
