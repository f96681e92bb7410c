"""One distribution for each row, by quadrature in compiled blocks."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.special import ndtr, softmax

from jaxcyl.copulas import ScoreDistribution
from jaxcyl.inference.runtime import ParallelMap, serial_kernel
from jaxcyl.models.st_vine.dependence import Calibration, Dependence
from jaxcyl.models.st_vine.first_tree import Edges, TauCopulas
from jaxcyl.models.st_vine.vine import FirstTree, Neighbourhoods, UpperVine, log_copula

ByRow = Float[np.ndarray, " rows"]

BLOCK = 96
"""Rows per compiled call. One shape serves every fold, table and step of a simulation."""
LADDER = np.arange(-44, 45) / 8
"""The normal scores of the probabilities at which a distribution is cut into the components of a mixture."""
STRETCH = 1.5
"""A mixture in u is held as the distribution of STRETCH · asinh(u / STRETCH), which reaches 300 sd."""
_HERMITE_NODES, _HERMITE_WEIGHTS = np.polynomial.hermite_e.hermegauss(11)


@dataclass(frozen=True, eq=False, repr=False)
class ScoreDistributions:
    blocks: list[ScoreDistribution]
    rows: int

    @classmethod
    def given(
        cls, dependence: Dependence, around: Neighbourhoods, parallel_map: ParallelMap, calibrated: bool = False
    ) -> Self:
        """The centre's normal score given its members."""

        def solve(rows: np.ndarray) -> ScoreDistribution:
            centre = _condition(
                jax.tree.map(lambda field: field[:, rows], around), dependence.upper, dependence.families
            )
            wanted = calibrated and dependence.calibration != Calibration()
            return _calibrated(centre, np.array(dependence.calibration)) if wanted else centre

        return cls(parallel_map(solve, _blocks(count := around.scores.shape[1])), count)

    def or_mixtures(
        self, chosen: Bool[np.ndarray, " rows"], means: np.ndarray, sds: np.ndarray, parallel_map: ParallelMap
    ) -> Self:
        """In the chosen rows, normal mixtures instead, with a component for each step of the LADDER."""

        def solve(piece: tuple[ScoreDistribution, np.ndarray]) -> ScoreDistribution:
            block, rows = piece
            return _or_mixture(block, chosen[rows], means[:, rows], sds[:, rows]) if chosen[rows].any() else block

        return type(self)(parallel_map(solve, self._pieces), self.rows)

    @property
    def error(self) -> ByRow:
        """The quadrature's estimate of its relative error."""
        return self._joined([block.error for block in self.blocks])

    def ladder(self) -> Float[np.ndarray, "steps rows"]:
        return self._joined([_ladder(block) for block in self.blocks])

    def quadrature(self) -> Float[np.ndarray, "3 nodes rows"]:
        """Nodes, weights, and the cdf at the nodes."""
        return self._joined([_quadrature(block) for block in self.blocks])

    def at(self, method: str, argument: Float[np.ndarray, "... rows"]) -> Float[np.ndarray, "... rows"]:
        """`cdf`, `log_prob` or `quantile`."""
        pieces, lines = self._pieces, argument.reshape(-1, self.rows)
        results = [self._joined([getattr(block, method)(line[rows]) for block, rows in pieces]) for line in lines]
        return np.reshape(results, argument.shape)

    @property
    def _pieces(self) -> list[tuple[ScoreDistribution, np.ndarray]]:
        return list(zip(self.blocks, _blocks(self.rows), strict=True))

    def _joined(self, parts: list[Array]) -> np.ndarray:
        return np.concatenate(parts, axis=-1)[..., : self.rows]


def compile_ahead(members: int, edges: int, families: tuple[str, ...], calibrated: bool) -> None:
    """Run the kernels once on independence, so that they can compile beside the fit."""
    codes, zeros = np.zeros((members, BLOCK), np.int32), np.zeros((members, BLOCK))
    copulas, independent = TauCopulas(codes, codes, zeros, zeros + 1), np.zeros(edges, np.int32)
    upper = UpperVine(independent, independent, np.zeros(edges), np.ones(edges)) if edges else None
    centre = _condition(Neighbourhoods(Edges(copulas, copulas, zeros), zeros, zeros == 0), upper, families)
    _quadrature(_calibrated(centre, np.ones(2)) if calibrated else centre)


def _blocks(rows: int) -> list[np.ndarray]:
    return [np.minimum(np.arange(first, first + BLOCK), rows - 1) for first in range(0, rows, BLOCK)]


@partial(serial_kernel, static_argnums=2)
def _condition(around: Neighbourhoods, upper: UpperVine | None, families: tuple[str, ...]) -> ScoreDistribution:
    first = FirstTree(around, families)
    return ScoreDistribution.from_log_density(lambda z: log_copula(first, upper, z) - z**2 / 2, (BLOCK,))


@serial_kernel
def _calibrated(centre: ScoreDistribution, calibration: Float[Array, " 2"]) -> ScoreDistribution:
    """The distribution of slope · centre + N(0, noise_sd²).

    The Gauss-Hermite nodes lie where the noise would be, given the sum, if the centre were Gaussian. So the rule is
    exact for one, and stays smooth whichever of the two parts is the narrower.
    """
    slope, noise = calibration[0], jnp.maximum(calibration[1] ** 2, 1e-12)
    mean = slope * jnp.sum(centre.weights * centre.nodes, axis=0)
    variance = jnp.sum(centre.weights * (slope * centre.nodes - mean) ** 2, axis=0)
    kept, nodes = variance / (variance + noise), _HERMITE_NODES[:, None, None]
    log_weights = np.log(_HERMITE_WEIGHTS)[:, None, None] + nodes**2 / 2

    def log_density(total: Array) -> Array:
        shift = (1 - kept) * (total - mean) + jnp.sqrt(kept * noise) * nodes
        return jax.nn.logsumexp(log_weights + centre.log_prob((total - shift) / slope) - shift**2 / (2 * noise), axis=0)

    return _derived(centre, log_density)


@serial_kernel
def _or_mixture(
    block: ScoreDistribution, chosen: Array, means: Float[Array, "steps rows"], sds: Float[Array, "steps rows"]
) -> ScoreDistribution:
    log_weights = np.log(softmax(-(LADDER**2) / 2))[:, None] - jnp.log(sds)

    def log_density(stretched: Array) -> Array:
        u = STRETCH * jnp.sinh(stretched / STRETCH)
        terms = log_weights[:, None] - ((u - means[:, None]) / sds[:, None]) ** 2 / 2
        return jax.nn.logsumexp(terms, axis=0) + jnp.log1p((u / STRETCH) ** 2) / 2

    return jax.tree.map(partial(jnp.where, chosen), _derived(block, log_density), block)


def _derived(source: ScoreDistribution, log_density: Callable[[Array], Array]) -> ScoreDistribution:
    """A distribution that inherits the error of the one it is made from."""
    derived = ScoreDistribution.from_log_density(log_density, (BLOCK,))
    return eqx.tree_at(lambda distribution: distribution.error, derived, derived.error + source.error)


@serial_kernel
def _ladder(block: ScoreDistribution) -> Float[Array, "steps rows"]:
    return block.quantile(ndtr(LADDER)[:, None])


@serial_kernel
def _quadrature(block: ScoreDistribution) -> Float[Array, "3 nodes rows"]:
    return jnp.stack([block.nodes, block.weights, block.cdf(block.nodes)])
