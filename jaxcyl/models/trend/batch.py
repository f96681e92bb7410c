"""A study's replicates on a square grid of sites, simulated and searched many at a time."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxcyl.arrays import AnyArray, Key
from jaxcyl.data.observations import Observations
from jaxcyl.inference.runtime import require_float64, serial_kernel
from jaxcyl.models.batch import Outcome
from jaxcyl.models.trend import lattice
from jaxcyl.models.trend.bandwidths import Family
from jaxcyl.models.trend.data import LeaveOut
from jaxcyl.models.trend.problem import prepare
from jaxcyl.models.trend.search import NO_NEIGHBOURS, best_of_grid
from jaxcyl.models.trend.settings import Sampler, Settings
from jaxcyl.models.trend.simulation import SIMULATED_COLUMNS, Recipe, Simulation, draw, numbers_drawn, placeholder
from jaxcyl.models.trend.smoother import WORST_LOSS

# `mask` concerns predictions alone. Any other key that leaves its default sends a cell to the ordinary fit.
_SERVED = {"degree", "bandwidth", "truth", "mask"}


class Search(eqx.Module):
    """A grid search, in which only the degree and the shapes need a compilation of their own."""

    widths: Float[AnyArray, " widths"]
    candidates: Int[AnyArray, "matrices 2"]
    """Each diagonal's places in `widths`."""
    leave_out: LeaveOut
    oracle: Bool[AnyArray, ""]
    degree: int = eqx.field(static=True)


class Fitted(NamedTuple):
    diagonal: Float[Array, "replicates 2"]
    criterion: Float[Array, " replicates"]
    case: Float[Array, " replicates"]


@serial_kernel
def simulate_many(
    keys: Key, points: Float[Array, "sites 2"], recipe: Recipe
) -> tuple[lattice.Vectors, lattice.Vectors]:
    """The observed directions and the true ones."""
    trend, errors = jax.vmap(draw, (0, None, None), (None, 0))(keys, points, recipe)
    side = math.isqrt(len(points))

    def vectors(angles: Float[Array, "#replicates sites"]) -> lattice.Vectors:
        by_x = angles.reshape(-1, side, side).T
        return jnp.broadcast_to(jnp.stack([jnp.cos(by_x), jnp.sin(by_x)]), (2, side, side, len(keys)))

    return vectors(trend + errors), vectors(trend[None])


@serial_kernel
def fit_many(observed: lattice.Vectors, truth: lattice.Vectors, search: Search) -> Fitted:
    goals = jnp.where(search.oracle, truth, observed)
    values = lattice.criteria(search.widths, observed, goals, search.leave_out, search.degree)[*search.candidates.T]
    best = best_of_grid(values)
    diagonal = search.widths[search.candidates[best]]
    return Fitted(
        diagonal, values[best, jnp.arange(len(best))], lattice.mean_losses(diagonal, observed, truth, search.degree)
    )


@dataclass(frozen=True, eq=False)
class Batch:
    points: Float[np.ndarray, "sites 2"]
    recipe: Recipe
    search: Search

    def memory(self, replicates: int) -> int:
        sites, widths = len(self.points), len(self.search.widths)
        side = math.isqrt(sites)
        shared = (40 + 4 * side) * widths**2 + 6 * sites * widths
        each = 4 * widths**2 + 4 * widths * side + 8 * sites + (40 + 4 * side) * sites
        return 8 * (numbers_drawn(sites, replicates) + shared + each * replicates)

    def fitted(self, keys: Key) -> Fitted:
        require_float64()
        return jax.device_get(fit_many(*simulate_many(keys, self.points, self.recipe), self.search))

    def run(self, data_keys: Key) -> list[Outcome]:
        fitted = self.fitted(data_keys)
        return [self._outcome(*pair) for pair in zip(fitted.criterion.tolist(), fitted.case.tolist(), strict=True)]

    def _outcome(self, criterion: float, case: float) -> Outcome:
        if criterion < WORST_LOSS * len(self.points):
            return Outcome(metrics={"case": case})
        return Outcome("failed", NO_NEIGHBOURS)


def plan(simulation: Simulation, model: Settings, sampler: Sampler) -> Batch | None:
    """The batch that gives the results of `fit`, if there is one."""
    asked = model.bandwidth
    if (
        sampler.widths is None
        or simulation.design != "grid"
        or not _SERVED.issuperset(model.model_dump(exclude_defaults=True))
        or model.truth not in (None, "trend")
        or asked.matrix is not None
        or isinstance(asked.radius, str)
    ):
        return None
    points, search = _on_sites(simulation.sites, model, sampler.widths)
    return Batch(points, Recipe.of(simulation), search)


@lru_cache(maxsize=256)
def _on_sites(sites: int, model: Settings, count: int) -> tuple[Float[np.ndarray, "sites 2"], Search]:
    """Many cells differ only in their errors. The sites span the unit square, so lengths need no scaling."""
    table = placeholder(Simulation(sites=sites)).table
    layout = prepare(Observations.from_frame(table, **SIMULATED_COLUMNS), model).layout
    grid, oracle = Family.of(layout).grid(count), model.bandwidth.criterion == "oracle"
    widths = np.unique(grid)
    leave_out = LeaveOut.nothing() if oracle else LeaveOut.within(model.bandwidth.radius)
    return layout.coordinates, Search(widths, np.searchsorted(widths, grid), leave_out, np.bool_(oracle), model.degree)
