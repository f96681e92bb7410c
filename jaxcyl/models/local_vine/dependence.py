"""The fitted vines, and the vine that they give a new site on a day."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.special import ndtr

from jaxcyl.inference.runtime import serial_kernel
from jaxcyl.models.local_vine.density import Data, Families, Params, edge_parameters, tree_of_edges
from jaxcyl.models.local_vine.edges import MIN_EDGE_DAYS, Geometry, Scaling, edge_days, edge_geometry
from jaxcyl.models.local_vine.godambe import Godambe
from jaxcyl.models.local_vine.margins import Cells
from jaxcyl.models.local_vine.network import Network, first_available

LEVELS = np.linspace(-5, 5, 41)
"""The normal scores of the probabilities at which conditional quantiles are tabulated."""
_STRONGEST_TAU = 0.98


class Neighbourhoods(NamedTuple):
    """For each pair of a site and a day, the nearest stations that have a score."""

    scores: Float[np.ndarray, "cells k"]
    geometry: Geometry

    @classmethod
    def find(
        cls,
        network: Network,
        scores: Cells,
        step: Int[np.ndarray, " cells"],
        ranked: Int[np.ndarray, "cells candidates"],
        separations: Float[np.ndarray, "cells stations"],
        altitude: Float[np.ndarray, " cells"],
    ) -> "Neighbourhoods":
        inside = (step >= 0) & (step < scores.shape[1])
        day = np.where(inside, step, 0)[:, None]
        chosen = first_available(ranked, ~np.isnan(scores[ranked, day]) & inside[:, None], network.settings.neighbours)
        geometry = edge_geometry(network, chosen, np.take_along_axis(separations, chosen, axis=1), altitude)
        return cls(np.where(chosen < 0, np.nan, scores[chosen, day]), geometry)


class ErrorMemory(NamedTuple):
    """How the part of a station's score that its neighbours do not explain goes from day to day."""

    autocorrelation: Float[np.ndarray, " lags"]
    """From lag 0."""
    explained: float
    """The share of the variance that the neighbours explain at a typical station."""


@dataclass(frozen=True, eq=False)
class Dependence:
    params: Params
    families: Families
    scaling: Scaling
    limits: Float[np.ndarray, "2 2 trees"]
    """For atanh τ and for log(ν - 2): the lowest and the highest that a new site's edges may take."""
    converged: bool
    memory: ErrorMemory
    godambe: Godambe | None
    """None in a fold, which needs no standard errors."""
    clic_by_tree: list[dict[str, float]]

    def edges(self, around: Neighbourhoods) -> Float[np.ndarray, "2 edges cells"]:
        """atanh τ and log(ν - 2)."""
        lowest, highest = self.limits[..., tree_of_edges(len(self.params.df)), None].swapaxes(0, 1)
        return np.clip(edge_parameters(self.params, self.scaling.predictors(around.geometry)), lowest, highest)

    def gaussian_root(self, around: Neighbourhoods) -> tuple[Float[np.ndarray, " cells"], Float[np.ndarray, " cells"]]:
        """Mean and variance of the root's score in the Gaussian vine with the same τ.

        There each tree's inputs are linear in the root's score, and the last ones are independent standard normals.
        """
        tree, observed = tree_of_edges(len(self.params.df)), ~np.isnan(around.scores.T)
        dependent = np.array(self.families.names) != "independence"
        correlation = np.sin(np.pi / 2 * np.tanh(self.edges(around)[0])) * dependent[tree, None]
        slope, offset = np.zeros((2, len(observed) + 1, len(around.scores)))
        slope[0], offset[1:] = 1, np.nan_to_num(around.scores.T)
        for root in range(len(observed)):
            rho = correlation[tree == root] * observed[root:]
            for part in (slope, offset):
                part[root + 1 :] = (part[root + 1 :] - rho * part[root]) / np.sqrt(1 - rho**2)
        precision = np.sum(slope**2, axis=0)
        return -np.sum(slope * offset, axis=0) / precision, 1 / precision

    def root_quantiles(self, around: Neighbourhoods) -> Float[np.ndarray, "cells levels"]:
        """The quantiles of the root's score given its neighbours', at the probabilities Φ(LEVELS)."""
        if {*self.families.names} <= {"gaussian", "independence"}:
            mean, variance = self.gaussian_root(around)
            return mean[:, None] + np.outer(np.sqrt(variance), LEVELS)
        return np.asarray(_root_quantiles(self.families, *self.edges(around), around.scores))


def fitted_limits(params: Params, data: Data) -> Float[np.ndarray, "2 2 trees"]:
    """The range over the fitted edges. In the first tree τ may also rise near a station, and fall to 0 far from all."""
    trees = len(params.df)
    values = np.array(edge_parameters(params, data.predictors))
    informative = edge_days(data.scores, data.members).T >= MIN_EDGE_DAYS
    limits = np.zeros((2, 2, trees))
    for tree in range(trees):
        if (fitted := values[:, informative & (tree_of_edges(trees) == tree)[:, None]]).size:
            limits[..., tree] = np.column_stack([fitted.min(axis=1), fitted.max(axis=1)])
    limits[0, :, 0] = min(limits[0, 0, 0], 0), np.inf
    limits[0] = limits[0].clip(-np.arctanh(_STRONGEST_TAU), np.arctanh(_STRONGEST_TAU))
    return limits


@serial_kernel
def _root_quantiles(
    families: Families,
    atanh_tau: Float[Array, "edges cells"],
    log_df: Float[Array, "edges cells"],
    scores: Float[Array, "cells k"],
) -> Float[Array, "cells levels"]:
    root = families.vine(atanh_tau, log_df).root_given(scores, ~jnp.isnan(scores), scores=True)
    return root.quantile(ndtr(LEVELS)[:, None]).T
