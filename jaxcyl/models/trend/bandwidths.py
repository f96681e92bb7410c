"""Bandwidth matrices on the unit cube, and their parametrisation for the search."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from jaxtyping import Float

from jaxcyl.errors import InputError
from jaxcyl.models.trend.kernels import find_kernel
from jaxcyl.models.trend.layout import Layout
from jaxcyl.models.trend.settings import Shape
from jaxcyl.spatial.neighbours import spacings

Matrix = Float[np.ndarray, "d d"]
Position = Float[np.ndarray, " parameters"]

_LARGEST = 3.0
_NEAR_LIMIT = 1.05
_LARGEST_GRID = 100_000


def given_bandwidth(layout: Layout) -> Matrix:
    """The user's matrix, on the unit cube."""
    matrix, size = np.asarray(layout.settings.bandwidth.matrix), len(layout.terms)
    if matrix.shape not in ((), (size,), (size, size)):
        raise InputError(
            f"model.bandwidth.matrix: the covariates are {', '.join(layout.terms)}, so give one number, "
            f"{size} for the diagonal, or a {size} by {size} matrix."
        )
    return (matrix if matrix.ndim == 2 else matrix * np.eye(size)) / layout.scale[:, None]


@dataclass(frozen=True)
class Family:
    """Symmetric matrices of one shape with eigenvalues, or widths, between two limits.

    A position holds the free entries of a symmetric matrix. Its eigenvalues pass through a sine into the range of
    the log-widths, so every position is positive definite and a limit is an ordinary stationary point.
    """

    shape: Shape
    dimension: int
    smallest: float
    largest: float

    @classmethod
    def of(cls, layout: Layout) -> Self:
        asked, dimension, unit = layout.settings.bandwidth, len(layout.terms), layout.scale.max()
        # The default limits are those of a triweight kernel, made equally wide in standard deviations.
        stretch = 1 / (3 * find_kernel(layout.settings.kernel).second_moment(dimension) ** 0.5)
        largest = asked.largest / unit if asked.largest else _LARGEST * stretch
        smallest = asked.smallest / unit if asked.smallest else np.median(spacings(layout.sites.points)) * stretch
        if smallest * _NEAR_LIMIT**2 >= largest:
            raise InputError(
                f"model.bandwidth: the search would run from {smallest * unit:.4g} to {largest * unit:.4g}. "
                "Lower `smallest` or raise `largest`."
            )
        return cls(asked.shape or "full", dimension, float(smallest), largest)

    def inverse(self, position: Position) -> tuple[Matrix, Callable[[Matrix], Position]]:
        """H⁻¹, and the map from a gradient in it to one in the position (Daleckii and Krein's formula)."""
        values, axes = np.linalg.eigh(np.tensordot(position, self._basis, 1))
        inverses = np.exp(-self._middle - self._half * np.sin(values / self._half))
        slopes, gaps = -inverses * np.cos(values / self._half), values[:, None] - values
        distinct = abs(gaps) > 1e-7
        quotients = np.where(distinct, (inverses[:, None] - inverses) / np.where(distinct, gaps, 1), slopes)

        def pull_back(gradient: Matrix) -> Position:
            return np.tensordot(self._basis, axes @ (quotients * (axes.T @ gradient @ axes)) @ axes.T, 2)

        return axes * inverses @ axes.T, pull_back

    def matrix(self, position: Position) -> Matrix:
        matrix = np.linalg.inv(self.inverse(position)[0])
        return (matrix + matrix.T) / 2

    def isotropic(self, count: int) -> list[Position]:
        """Multiples of the identity, evenly spaced in the logarithm of the width from limit to limit."""
        identity = np.trace(self._basis, axis1=1, axis2=2) / np.sum(self._basis**2, axis=(1, 2))
        # Just inside the limits, where the gradient is not yet zero.
        return [identity * self._half * np.arcsin(share) for share in np.linspace(-0.99, 0.99, count)]

    def grid(self, count: int) -> Float[np.ndarray, "matrices d"]:
        """The diagonals of all matrices with the widths of `isotropic`. The last entry varies fastest."""
        if self.shape == "full" and self.dimension > 1:
            raise InputError("sampler.method: a grid holds no full matrices. Set model.bandwidth.shape: diagonal.")
        free = len(self._basis)
        if count**free > _LARGEST_GRID:
            raise InputError(
                f"sampler.widths: {count} widths for each of {free} covariates make {count**free:,} matrices, and the "
                f"limit is {_LARGEST_GRID:,}. Take fewer, or use sampler.method: lbfgs."
            )
        widths = np.array([self.matrix(position)[0, 0] for position in self.isotropic(count)])
        return widths[np.indices([count] * free).reshape(free, -1).T] * np.ones(self.dimension)

    def at_limits(self, matrix: Matrix) -> tuple[bool, bool]:
        """Whether any width is at the lower limit, and at the upper one."""
        widths = np.linalg.eigvalsh(matrix)
        return bool(widths[0] < self.smallest * _NEAR_LIMIT), bool(widths[-1] > self.largest / _NEAR_LIMIT)

    @property
    def _middle(self) -> float:
        return np.log(self.largest * self.smallest) / 2

    @property
    def _half(self) -> float:
        return np.log(self.largest / self.smallest) / 2

    @cached_property
    def _basis(self) -> Float[np.ndarray, "parameters d d"]:
        eye = np.eye(self.dimension)
        if self.shape == "scalar":
            return eye[None]
        first, second = (np.triu_indices if self.shape == "full" else np.diag_indices)(self.dimension)
        entries = eye[first, :, None] * eye[second, None]
        return np.maximum(entries, entries.transpose(0, 2, 1))
