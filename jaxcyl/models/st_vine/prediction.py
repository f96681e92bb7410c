"""From rows to their conditional distributions, and tables of those."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from jaxcyl.data.observations import Observations
from jaxcyl.inference.runtime import require_float64, spread_over_cores
from jaxcyl.models.st_vine.conditional import BLOCK, Conditional, ScoreDistributions
from jaxcyl.models.st_vine.neighbourhoods import Pool
from jaxcyl.models.st_vine.state import State
from jaxcyl.models.st_vine.targets import place

STATUSES = {
    "missing_covariate": "lack the covariate or the altitude, and have no prediction",
    "inaccurate": "have a conditional distribution that the quadrature resolves poorly",
    "no_neighbours": "have no observation within range in space and time, so margin and covariate alone predict them",
    "few_neighbours": "have fewer observations within range than model.neighbours",
    "interpolated_margin": "give the covariate at too few of the fitted times, so its margin is interpolated too",
}
ROWS_PER_CHUNK = 100 * BLOCK
_QUADRATURE_TOLERANCE = 0.05


def conditionals(state: State, rows: Observations, chunk: int = ROWS_PER_CHUNK) -> Iterator[tuple[slice, Conditional]]:
    """The rows' distributions, some at a time so that memory stays flat."""
    require_float64()
    dependence = state.dependence
    pool = Pool.observed(dependence.pair, state.layout.places, state.scores)
    with spread_over_cores() as parallel_map:
        targets, (slope, noise_sd) = place(state, rows), dependence.calibration
        site_margins, shift_sd = targets.margins.narrowed(slope), np.hypot(targets.shift_sd, noise_sd) / slope
        for first in range(0, len(rows), chunk):
            part = slice(first, first + chunk)
            site, step, usable = targets.site[part], targets.step[part], targets.usable[part]
            neighbours = pool.strongest(targets.places, site, step, dependence.neighbours)
            around = dependence.around(
                neighbours, neighbours.gather(state.scores, step), step, targets.covariate_score[part]
            )
            scores = ScoreDistributions.given(dependence, around, shift_sd[site], parallel_map)
            flags = [
                ~usable,
                ~(scores.error <= _QUADRATURE_TOLERANCE),
                ~neighbours.found[:, 0],
                ~neighbours.found[:, -1],
                targets.borrowed[site],
            ]
            margins = site_margins[site].only(usable).on(state.layout.waves(step))
            yield part, Conditional(np.select(flags, list(STATUSES), "ok"), scores, margins)


def summarise(
    conditional: Conditional, quantiles: Sequence[float] = (), thresholds: Sequence[float] = ()
) -> pd.DataFrame:
    levels = {"median": 0.5, "lower": 0.025, "upper": 0.975} | {f"quantile_{level:.10g}": level for level in quantiles}
    columns = {"value_mean": conditional.mean}
    columns |= {f"value_{name}": conditional.quantile(level) for name, level in levels.items()}
    columns |= {f"value_exceeds_{level:.10g}": conditional.exceedance(level) for level in thresholds}
    return pd.DataFrame(columns | {"status": conditional.status})
