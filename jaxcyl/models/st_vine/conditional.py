"""The distribution of the value at new sites, given their covariate and neighbours: equations (6) and (7) of Gräler."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxcyl.copulas import ScoreDistribution
from jaxcyl.errors import InputError
from jaxcyl.inference.runtime import ParallelMap, require_float64, serial_kernel
from jaxcyl.models.st_vine.dependence import Dependence
from jaxcyl.models.st_vine.first_tree import Edges, TauCopulas
from jaxcyl.models.st_vine.margins import DatedMargins
from jaxcyl.models.st_vine.vine import FirstTree, Neighbourhoods, UpperVine, log_copula

ByRow = Float[np.ndarray, " rows"]

BLOCK = 96
"""Rows per compiled call. One shape serves every fold, table and step of a simulation."""
_HERMITE_NODES, _HERMITE_WEIGHTS = np.polynomial.hermite_e.hermegauss(11)


@dataclass(frozen=True, eq=False, repr=False)
class ScoreDistributions:
    """The distribution of each row's normal score, in blocks."""

    blocks: list[ScoreDistribution]
    rows: int

    @classmethod
    def given(cls, dependence: Dependence, around: Neighbourhoods, shift_sd: ByRow, parallel_map: ParallelMap) -> Self:
        """The centre's score given its members, plus an independent normal shift."""

        def solve(rows: np.ndarray) -> ScoreDistribution:
            block = jax.tree.map(lambda field: field[:, rows], around)
            centre = _condition(block, dependence.upper, dependence.families)
            return _shifted(centre, shift_sd[rows]) if shift_sd[rows].any() else centre

        return cls(parallel_map(solve, _blocks(len(shift_sd))), len(shift_sd))

    @property
    def error(self) -> ByRow:
        """The quadrature's estimate of its relative error."""
        return self._joined([block.error for block in self.blocks])

    def quadrature(self) -> Float[np.ndarray, "3 nodes rows"]:
        """Nodes, weights, and the cdf at the nodes."""
        return self._joined([_quadrature(block) for block in self.blocks])

    def at(self, method: str, argument: Float[np.ndarray, "... rows"]) -> Float[np.ndarray, "... rows"]:
        """`cdf`, `log_prob` or `quantile`."""
        pieces = list(zip(self.blocks, _blocks(self.rows), strict=True))
        lines = argument.reshape(-1, self.rows)
        results = [self._joined([getattr(block, method)(line[rows]) for block, rows in pieces]) for line in lines]
        return np.reshape(results, argument.shape)

    def _joined(self, parts: list[Array]) -> np.ndarray:
        return np.concatenate(parts, axis=-1)[..., : self.rows]


@dataclass(frozen=True, eq=False, repr=False)
class Conditional:
    """The predictive distribution of each row. Arguments broadcast against the rows, which are the last axis.

    A row without a prediction gives NaN; `status` says why.
    """

    status: np.ndarray
    _scores: ScoreDistributions
    _margins: DatedMargins

    @property
    def mean(self) -> ByRow:
        values, weights, _ = self._quadrature
        return np.sum(weights * values, axis=0)

    def quantile(self, probability: ArrayLike) -> np.ndarray:
        probability = self._by_row(probability)
        if np.any((probability <= 0) | (probability >= 1)):
            raise InputError("A quantile needs a probability between 0 and 1, such as 0.95.")
        return self._margins.quantile(self._evaluate("quantile", probability))

    def cdf(self, value: ArrayLike) -> np.ndarray:
        return self._evaluate("cdf", self._margins.score_and_log_prob(self._by_row(value))[0])

    def exceedance(self, value: ArrayLike) -> np.ndarray:
        """The probability of a larger value."""
        return 1 - self.cdf(value)

    def log_prob(self, value: ArrayLike) -> np.ndarray:
        """The log-density, per unit of value."""
        if self._margins.margins.name == "empirical":
            raise InputError("Empirical margins have no density. Use cdf, or another model.margins.family.")
        score, log_margin = self._margins.score_and_log_prob(self._by_row(value))
        return self._evaluate("log_prob", score) + (score**2 + np.log(2 * np.pi)) / 2 + log_margin

    def crps(self, observed: ArrayLike) -> ByRow:
        """E|Y - y| - E|Y - Y'| / 2, for one observation of each row."""
        values, weights, below = self._quadrature
        return np.sum(weights * (abs(values - np.asarray(observed)) - values * (2 * below - 1)), axis=0)

    @cached_property
    def _quadrature(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        require_float64()
        nodes, weights, below = self._scores.quadrature()
        return self._margins.quantile(nodes), weights, below

    def _by_row(self, argument: ArrayLike) -> np.ndarray:
        return np.asarray(argument, dtype=float) + np.zeros(len(self.status))

    def _evaluate(self, method: str, argument: np.ndarray) -> np.ndarray:
        require_float64()
        return np.where(np.isnan(argument), np.nan, self._scores.at(method, argument))


def compile_ahead(members: int, edges: int, families: tuple[str, ...]) -> None:
    """Run the kernels once on independence, so that they can compile beside the fit."""
    codes, zeros = np.zeros((members, BLOCK), np.int32), np.zeros((members, BLOCK))
    copulas, independent = TauCopulas(codes, codes, zeros, zeros + 1), np.zeros(edges, np.int32)
    upper = UpperVine(independent, independent, np.zeros(edges), np.ones(edges)) if edges else None
    centre = _condition(Neighbourhoods(Edges(copulas, copulas, zeros), zeros, zeros == 0), upper, families)
    _quadrature(_shifted(centre, np.ones(BLOCK)))


def _blocks(rows: int) -> list[np.ndarray]:
    return [np.minimum(np.arange(first, first + BLOCK), rows - 1) for first in range(0, rows, BLOCK)]


@partial(serial_kernel, static_argnums=2)
def _condition(around: Neighbourhoods, upper: UpperVine | None, families: tuple[str, ...]) -> ScoreDistribution:
    first = FirstTree(around, families)
    return ScoreDistribution.from_log_density(lambda z: log_copula(first, upper, z) - z**2 / 2, (BLOCK,))


@serial_kernel
def _shifted(centre: ScoreDistribution, shift_sd: Float[Array, " rows"]) -> ScoreDistribution:
    """The convolution with N(0, shift_sd²).

    The Gauss-Hermite nodes lie where a Gaussian centre would be, given the sum. So the rule is exact for one,
    and stays smooth whichever of the two parts is the narrower.
    """
    mean = jnp.sum(centre.weights * centre.nodes, axis=0)
    variance = jnp.sum(centre.weights * (centre.nodes - mean) ** 2, axis=0)
    noise = jnp.maximum(shift_sd**2, 1e-12)
    kept, nodes = variance / (variance + noise), _HERMITE_NODES[:, None, None]
    log_weights = np.log(_HERMITE_WEIGHTS)[:, None, None] + nodes**2 / 2

    def log_density(total: Array) -> Array:
        shift = (1 - kept) * (total - mean) + jnp.sqrt(kept * noise) * nodes
        return jax.nn.logsumexp(log_weights + centre.log_prob(total - shift) - shift**2 / (2 * noise), axis=0)

    total = ScoreDistribution.from_log_density(log_density, (BLOCK,))
    return eqx.tree_at(lambda distribution: distribution.error, total, total.error + centre.error)


@serial_kernel
def _quadrature(block: ScoreDistribution) -> Float[Array, "3 nodes rows"]:
    return jnp.stack([block.nodes, block.weights, block.cdf(block.nodes)])
