"""The steps of the fit that need whole neighbourhoods: the upper vine, and the calibration."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxcyl.copulas import select_vine
from jaxcyl.inference.runtime import ParallelMap, serial_kernel
from jaxcyl.models.st_vine.dependence import Calibration, Dependence
from jaxcyl.models.st_vine.layout import Layout
from jaxcyl.models.st_vine.score_distributions import ScoreDistributions
from jaxcyl.models.st_vine.vine import FirstTree, Neighbourhoods, UpperVine

_LEAST_SLOPE = 0.25


class Centres(NamedTuple):
    """Observations with their neighbourhoods at other stations."""

    scores: Float[np.ndarray, " rows"]
    around: Neighbourhoods
    used: Bool[np.ndarray, " rows"]
    """The others lack a neighbour, or only fill the compiled shape."""


def with_upper_vine(dependence: Dependence, centres: Centres, layout: Layout, parallel_map: ParallelMap) -> Dependence:
    """Condition the members on their centre, then select each tree's copulas in turn."""
    settings = layout.settings
    if not layout.trees:
        return dependence
    fitted = select_vine(
        _given_centre(centres.around, centres.scores, dependence.families),
        centres.used,
        families=settings.families,
        criterion=settings.criterion,
        rotations=settings.rotations,
        trees=layout.trees,
        scores=True,
        parallel_map=parallel_map,
    )
    upper = UpperVine._make(np.asarray(getattr(fitted.vine.pairs, name)) for name in UpperVine._fields)
    return replace(dependence, upper=upper, converged=fitted.converged)


def calibrate(dependence: Dependence, centres: Centres, parallel_map: ParallelMap) -> Calibration:
    """Regress the centres' scores on their predicted means, and add the variance that the predictions lack.

    Each copula of a vine is fitted alone and the upper ones ignore the geometry, so nothing else makes the
    conditional distributions as wide as their errors. They are never sharpened.
    """
    around, observed = jax.tree.map(lambda field: field[..., centres.used], (centres.around, centres.scores))
    nodes, weights, _ = ScoreDistributions.given(dependence, around, parallel_map).quadrature()
    mean = np.sum(weights * nodes, axis=0)
    variance = np.mean(np.sum(weights * (nodes - mean) ** 2, axis=0))
    slope = np.clip(mean @ observed / (mean @ mean), _LEAST_SLOPE, 1) if np.ptp(mean) > 1e-6 else 1.0
    lacking = np.mean((observed - slope * mean) ** 2) - slope**2 * variance
    return Calibration(float(slope), float(np.sqrt(max(lacking, 0))))


@partial(serial_kernel, static_argnums=2)
def _given_centre(
    around: Neighbourhoods, centre: Float[Array, " rows"], families: tuple[str, ...]
) -> Float[Array, "rows members"]:
    return FirstTree(around, families)(centre)[1]
