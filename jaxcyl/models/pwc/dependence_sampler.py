"""Stage two: the default sampler of the copula's coefficients, given the margins' residuals."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from scipy.optimize import minimize

from jaxcyl.arrays import Key
from jaxcyl.inference.chains import Sampler, Trace
from jaxcyl.inference.diagnostics import Draws
from jaxcyl.inference.exploration import Positions, Sample, importance_sample, retuned
from jaxcyl.inference.metropolis import Point, metropolis_move
from jaxcyl.inference.mixture import Mixture
from jaxcyl.inference.noise import GAMMA_NORMALS, normals
from jaxcyl.inference.proposal import Proposal
from jaxcyl.models.pwc.curves import Curves
from jaxcyl.models.pwc.data import Dependence

# A move costs so little that several make one nearly independent draw.
_MOVES = 2
_STEP = 1e-4


class Target(NamedTuple):
    """The family is in the curves, so one compiled sweep serves all."""

    dependence: Dependence
    curves: Curves

    @classmethod
    def of(cls, dependence: Dependence, curves: Curves) -> "Target":
        return cls(dependence.without_link(), curves)

    def pointwise(self, positions: Positions) -> Float[np.ndarray, "n sites"]:
        return self.curves.at(positions @ self.dependence.design.T, np)

    def heights(self, positions: Positions) -> Float[np.ndarray, " n"]:
        """The log-posterior with ξ² integrated out."""
        return self.pointwise(positions).sum(axis=1) + self.dependence.log_prior(positions.T, np)

    def mode_and_information(self) -> tuple[Float[np.ndarray, " columns"], Float[np.ndarray, "columns columns"]]:
        """Under a unit normal prior: the real one has a spike at zero slopes that would hide the bulk."""
        design = self.dependence.design

        def depth_and_scores(coefficients: np.ndarray) -> tuple[float, np.ndarray]:
            below, here, above = self.curves.at(design @ coefficients + np.array([[-_STEP], [0], [_STEP]]), np)
            return coefficients @ coefficients / 2 - here.sum(), design * (above - below)[:, None] / (2 * _STEP)

        def objective(coefficients: np.ndarray) -> tuple[float, np.ndarray]:
            depth, scores = depth_and_scores(coefficients)
            return depth, coefficients - scores.sum(axis=0)

        # Rounding keeps the optimiser's noise out of the chains: like data give like draws.
        mode = minimize(objective, np.zeros(design.shape[1]), jac=True, method="L-BFGS-B").x.round(3)
        scores = depth_and_scores(mode)[1]
        return mode, scores.T @ scores + np.eye(len(mode))

    def explore(self, rng: np.random.Generator, effective_size: float) -> Sample:
        """An importance sample, refined from the normal approximation at the mode."""
        mode, information = self.mode_and_information()
        centre = np.clip(mode, *self.dependence.bounds.T)
        first = Mixture.of(np.ones(1), centre[None], 1.5 * np.linalg.inv(information)[None])
        return importance_sample(rng, self.heights, first, effective_size)


def dependence_sampler(
    name: str, rng: np.random.Generator, target: Target, chains: int, monitor: Callable[[Trace], Draws]
) -> Sampler:
    proposal = target.explore(rng, 150 * target.dependence.design.shape[1]).proposal(target.dependence.bounds)
    starts = [Point(start, np.asarray(-np.inf), None) for start in proposal.dispersed_starts(rng, chains)]
    retune = partial(retuned, rng, target.heights, proposal)
    return Sampler(name, _sweep, target, starts, proposal, retune, monitor, serial=True)


def _sweep(key: Key, point: Point, proposal: Proposal, target: Target) -> tuple[Point, dict[str, Array]]:
    dependence, curves = target

    def evaluate(position: Array) -> Point:
        return Point(position, jnp.sum(curves.at(dependence.design @ position)) + dependence.log_prior(position), None)

    def move(point: Point, chance: tuple[Key, Array]) -> tuple[Point, Array]:
        return metropolis_move(*chance, point, evaluate, proposal)

    keys = jax.random.split(key, _MOVES + 1)
    move_noise, xi_noise = normals(keys[0], (_MOVES, *proposal.noise_shape), (GAMMA_NORMALS,))
    point, accepted = lax.scan(move, point, (keys[1:], move_noise))
    record = {"position": point.position, "lp": point.log_density, "acceptance_rate": jnp.mean(accepted, dtype=float)}
    if len(point.position) > 1:
        record["log_xi2"] = dependence.prior.xi2.draw_given(xi_noise, point.position[1:])
    return point, record
