"""Smoothing kernels in any dimension, with the constants of their asymptotics."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcyl.errors import InputError, suggest

KernelName = Literal["triweight", "spherical_triweight", "epanechnikov", "gaussian"]

# The Gaussian kernel ends here, at 1.5e-8 of its peak, so that it too can skip distant tiles.
_GAUSSIAN_REACH = 6.0


@dataclass(frozen=True)
class Kernel:
    """(1 - |u|²)^power, or its product over the axes; without a power, exp(-|u|² / 2)."""

    power: int | None
    product: bool = False

    def weight(self, axes: Sequence[Float[Array, "*pairs"]]) -> Float[Array, "*pairs"]:
        """K(u) / K(0). The axes of u come as a list, which keeps the pairs along the vectorised dimension."""
        squares = [axis**2 for axis in axes]
        if self.power is None:
            return jnp.maximum(jnp.exp(-sum(squares) / 2) - math.exp(-(_GAUSSIAN_REACH**2) / 2), 0)
        factors = [jnp.maximum(1 - square, 0) for square in (squares if self.product else [sum(squares)])]
        return math.prod(factors[1:], start=factors[0]) ** self.power

    def slopes(self, axes: list[Float[Array, "*pairs"]]) -> list[Float[Array, "*pairs"]]:
        """The derivatives of `weight` in each axis."""
        return jax.grad(lambda axes: self.weight(axes).sum())(axes)

    def peak(self, dimension: int) -> float:
        """K(0), for K to be a density."""
        if self.power is None:
            return (2 * math.pi) ** (-dimension / 2)
        if self.product:
            return Kernel(self.power).peak(1) ** dimension
        return math.gamma(dimension / 2 + self.power + 1) / (math.pi ** (dimension / 2) * math.gamma(self.power + 1))

    def second_moment(self, dimension: int) -> float:
        """μ₂ = ∫ u₁² K(u) du."""
        return 1.0 if self.power is None else 1 / ((1 if self.product else dimension) + 2 * self.power + 2)

    def roughness(self, dimension: int) -> float:
        """ν₀ = ∫ K(u)² du."""
        if self.power is None:
            return (4 * math.pi) ** (-dimension / 2)
        return self.peak(dimension) ** 2 / Kernel(2 * self.power, self.product).peak(dimension)


_KERNELS = {
    "triweight": Kernel(3, product=True),
    "spherical_triweight": Kernel(3),
    "epanechnikov": Kernel(1),
    "gaussian": Kernel(None),
}


def find_kernel(name: str) -> Kernel:
    if name not in _KERNELS:
        raise InputError(f"kernel: {name!r} is not known. {suggest(name, _KERNELS)}")
    return _KERNELS[name]
