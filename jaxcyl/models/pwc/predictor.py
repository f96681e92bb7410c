"""Prediction at any number of sites, block by block through the same compiled kernels."""

from collections.abc import Iterator

import jax
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, Int

from jaxcyl.arrays import Key
from jaxcyl.data.observations import Observations
from jaxcyl.errors import InputError
from jaxcyl.inference.runtime import require_float64
from jaxcyl.models.contract import Predictive
from jaxcyl.models.pwc import prediction
from jaxcyl.models.pwc.layout import Layout, Placed
from jaxcyl.models.pwc.prediction import Conditional, Predictors
from jaxcyl.spatial.fem import basis_at

_BLOCK = 64
_SUMMARIES = (
    *("value_mean", "value_median", "value_lower", "value_upper"),
    *("direction_mean", "direction_lower", "direction_upper", "kendall_tau"),
)


class Predictor:
    """A posterior on the device, ready to predict. Sites that cannot be predicted get NaN."""

    def __init__(self, posterior: xr.Dataset, layout: Layout) -> None:
        require_float64()
        self._layout = layout
        self._predictors = jax.device_put(Predictors.of(posterior, layout))
        self._draws = posterior.sizes["chain"] * posterior.sizes["draw"]

    def summaries(self, sites: Observations) -> pd.DataFrame:
        placed, angles = self._layout.place(sites), self._layout.columns.direction_format
        table = np.full((len(sites), len(_SUMMARIES)), np.nan)
        for block, given in self._blocks(placed):
            margins = jax.device_get(prediction.predictive_margins(given))
            values = np.exp(np.quantile(margins.log_values, [0.5, 0.025, 0.975], axis=1, method="hazen"))
            arc = margins.direction_mean + np.quantile(margins.angle_offsets, [0.025, 0.975], axis=1, method="hazen")
            directions = angles.from_radians(margins.direction_mean), *angles.arc_from_radians(*arc)
            table[block] = np.column_stack([margins.value_mean, *values, *directions, margins.kendall_tau])
        frame = pd.DataFrame(table, columns=_SUMMARIES)
        return (frame if "value" in self._layout.margins else frame.filter(like="direction")).assign(
            status=placed.status
        )

    def sample(self, key: Key, sites: Observations, draws: int | None) -> Predictive:
        if draws is not None and not 1 <= draws <= self._draws:
            raise InputError(
                f"{draws} predictive draws were asked for, but the fit holds {self._draws}. "
                f"Ask for 1 to {self._draws}, or fit with more sampler.draws."
            )
        chosen = np.linspace(0, self._draws - 1, draws or self._draws).round().astype(int)
        responses = np.full((2, len(chosen), len(sites)), np.nan)
        for number, (block, given) in enumerate(self._blocks(self._layout.place(sites))):
            responses[:, :, block] = np.array(prediction.draw_responses(jax.random.fold_in(key, number), given))[
                :, chosen
            ]
        return Predictive(responses[0], responses[1] if "value" in self._layout.margins else None)

    def log_likelihood(self, rows: Observations) -> Float[np.ndarray, "draws_and_mean rows"]:
        """The wrapped density of the rows' responses at each draw, and last at the posterior mean."""
        table = np.full((self._draws + 1, len(rows)), np.nan)
        values = rows.value if "value" in self._layout.margins else np.full(len(rows), np.nan)
        for block, given in self._blocks(self._layout.place(rows)):
            table[:, block] = prediction.log_likelihood(given, rows.direction[block], values[block])
        return table

    def _blocks(self, placed: Placed) -> Iterator[tuple[Int[np.ndarray, " block"], Conditional]]:
        """Blocks of one size: the last repeats its sites to fill up."""
        usable = np.flatnonzero(placed.usable)
        basis = basis_at(self._layout.domain.mesh, placed.points[usable])
        for start in range(0, len(usable), _BLOCK):
            within = np.resize(np.arange(start, min(start + _BLOCK, len(usable))), _BLOCK)
            terms = {name: matrix[usable[within]] for name, matrix in placed.terms.items()}
            yield usable[within], prediction.condition(self._predictors, terms, basis.subset(within))
