"""The space on which one rotor moves."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrotor.support.checks import require_count, sphere_dimension
from torchrotor.support.errors import InputError


def dot(a: Tensor, b: Tensor) -> Tensor:
    """a·b over the last axis, which is kept. torch sums over so short an axis several times slower than this."""
    first, *rest = (a * b).split(1, dim=-1)
    return sum(rest, start=first)


def angles(x: Tensor) -> Tensor:
    """θ of points on the circle."""
    return torch.atan2(x[..., 1], x[..., 0])


def by_angle(x: Tensor, gradient: Tensor) -> Tensor:
    """∂/∂θ on the circle, from a gradient in the plane."""
    return x[..., 0] * gradient[..., 1] - x[..., 1] * gradient[..., 0]


@dataclass(frozen=True)
class Sphere:
    """The unit sphere S^dim. A point is a unit vector with dim + 1 components, in a tensor's last axis."""

    dim: int = 1

    def __post_init__(self) -> None:
        require_count("The sphere's dimension", self.dim)

    def __str__(self) -> str:
        return f"S{self.dim}"

    @classmethod
    def of(cls, name: "Sphere | str") -> "Sphere":
        """The sphere with a name such as "S2"."""
        if isinstance(name, Sphere):
            return name
        if (dim := sphere_dimension(name)) is None:
            raise InputError(f'The manifold must be a sphere from "S1", the circle, to "S99", not {name!r}.')
        return cls(dim)

    @classmethod
    def holding(cls, x: Tensor) -> "Sphere":
        """The sphere on which the points x lie."""
        return cls(x.shape[-1] - 1)

    def random(self, *shape: int, generator: torch.Generator | None = None) -> Tensor:
        """Uniformly distributed points, (*shape, dim + 1), in float64 on the CPU."""
        return self.normalize(torch.randn(*shape, self.dim + 1, generator=generator, dtype=torch.float64))

    def normalize(self, x: Tensor) -> Tensor:
        """The points of the sphere nearest to x."""
        return x * dot(x, x).rsqrt()

    def project(self, x: Tensor, vector: Tensor) -> Tensor:
        """The part of `vector` that is tangent to the sphere at x."""
        return vector - dot(vector, x) * x

    def tangent_basis(self, x: Tensor) -> Tensor:
        """Orthonormal tangent vectors at x, (dim, *x.shape).

        Beyond the circle, they are the images of the axes 1 … dim under the reflection that takes axis 0 to ±x.
        """
        if self.dim == 1:
            return torch.stack([-x[..., 1], x[..., 0]], dim=-1)[None]
        axes = torch.eye(self.dim + 1, dtype=x.dtype, device=x.device)
        normal = self.normalize(x + axes[0].copysign(x[..., :1]))
        return torch.stack([axes[a] - 2 * normal[..., a, None] * normal for a in range(1, self.dim + 1)])

    def move(
        self, x: Tensor, cos: Tensor, sin: Tensor, generator: torch.Generator | None = None, noise: Tensor | None = None
    ) -> Tensor:
        """Go along a great circle through x, by the angle with this cosine and sine (shape x.shape[:-1]).

        On the circle a positive angle is anticlockwise. Elsewhere the direction is random, or that of `noise`.
        """
        if self.dim == 1:
            direction = self.tangent_basis(x)[0]
        else:
            if noise is None:
                noise = torch.randn(x.shape, generator=generator, dtype=x.dtype, device=x.device)
            direction = self.normalize(self.project(x, noise))
        return self.normalize(cos[..., None] * x + sin[..., None] * direction)

    def laplace_beltrami(self, tangent_trace: Tensor, radial_slope: Tensor) -> Tensor:
        """Δf on the sphere, from any extension of f to the space around it.

        Δf = Σ_a t_aᵀ (∇²f) t_a - dim · x·∇f, over an orthonormal tangent basis t_a. The arguments are the sum
        and x·∇f.
        """
        return tangent_trace - self.dim * radial_slope
