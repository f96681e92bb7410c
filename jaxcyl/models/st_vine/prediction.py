"""From rows to their conditional distributions, and tables of those."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from jaxcyl.data.observations import Observations
from jaxcyl.inference.runtime import require_float64, spread_over_cores
from jaxcyl.models.st_vine.conditional import Conditional
from jaxcyl.models.st_vine.level_error import with_error
from jaxcyl.models.st_vine.neighbourhoods import Pool
from jaxcyl.models.st_vine.score_distributions import BLOCK, ScoreDistributions
from jaxcyl.models.st_vine.state import State
from jaxcyl.models.st_vine.targets import place

STATUSES = {
    "missing_covariate": "lack the covariate or the altitude, and have no prediction",
    "inaccurate": "have a conditional distribution that the quadrature resolves poorly",
    "extrapolated_margin": "have an altitude or covariate far beyond the stations', so their margin is only a bound",
    "no_neighbours": "have no correlated observation within model.lags and model.max_distance",
    "few_neighbours": "have too few correlated observations within model.lags and model.max_distance to fill the vine",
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
        targets = place(state, rows)
        for first in range(0, len(rows), chunk):
            part = slice(first, first + chunk)
            site, step, usable = targets.site[part], targets.step[part], targets.usable[part]
            neighbours = pool.strongest(targets.places, site, step, dependence.neighbours)
            around = dependence.around(
                neighbours, neighbours.gather(state.scores, step), step, targets.covariate_score[part]
            )
            scores = ScoreDistributions.given(dependence, around, parallel_map, calibrated=True)
            dated = targets.margins[site].only(usable).on(state.layout.waves(step))
            scores, margins = with_error(scores, dated, targets.error.at(site), parallel_map)
            flags = [
                ~usable,
                ~(scores.error <= _QUADRATURE_TOLERANCE),
                targets.extrapolated[site],
                ~neighbours.found[:, 0],
                ~neighbours.found[:, -1],
                targets.borrowed[site],
            ]
            yield part, Conditional(np.select(flags, list(STATUSES), "ok"), scores, margins, state.margins.has_density)


def summarise(
    conditional: Conditional, quantiles: Sequence[float] = (), thresholds: Sequence[float] = ()
) -> pd.DataFrame:
    levels = {"median": 0.5, "lower": 0.025, "upper": 0.975} | {f"quantile_{level:.10g}": level for level in quantiles}
    columns = {"value_mean": conditional.mean}
    columns |= {f"value_{name}": conditional.quantile(level) for name, level in levels.items()}
    columns |= {f"value_exceeds_{level:.10g}": conditional.exceedance(level) for level in thresholds}
    return pd.DataFrame(columns | {"status": conditional.status})
