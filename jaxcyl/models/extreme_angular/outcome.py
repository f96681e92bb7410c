"""What a simulation study records of a fit. It needs the draws alone, and none of a report's predictions."""

import numpy as np
import pandas as pd
import xarray as xr

from jaxcyl.inference.estimates import summarise
from jaxcyl.models.batch import Outcome
from jaxcyl.models.contract import Simulated
from jaxcyl.models.extreme_angular.layout import Layout
from jaxcyl.models.extreme_angular.posterior import flat, only_parameters
from jaxcyl.models.extreme_angular.terms import FIELDS

METRICS = (*(f"station_{name}_rmse" for name in FIELDS), "station_coverage")

# Tamagny and Ribatet plot the first. The second is what one realisation of a field can fix (Zhang 2004).
_QUOTIENTS = {
    "sill_over_1_plus_range": lambda sill, length: sill / (1 + length),
    "log_sill_over_range": lambda sill, length: np.log(sill / length),
}


def outcome(layout: Layout, posterior: xr.Dataset, simulated: Simulated) -> Outcome:
    draws, truth = only_parameters(posterior), dict(simulated.truth)
    for field in (name for name in FIELDS if f"{name}_sill" in draws):
        sill, length = f"{field}_sill", f"{field}_range"
        for name, quotient in _QUOTIENTS.items():
            draws[f"{field}_{name}"] = quotient(draws[sill], draws[length])
            truth[f"{field}_{name}"] = float(quotient(truth[sill], truth[length]))
    metrics = _at_stations(layout, posterior, simulated.table) if layout.columns.value else {}
    return Outcome(metrics=metrics, parameters=summarise(draws, {}), truth=truth)


def _at_stations(layout: Layout, posterior: xr.Dataset, table: pd.DataFrame) -> dict[str, float]:
    """The errors of the GEV parameters' posterior medians, and the share that their 95% intervals cover."""
    stations, found, covered = table.iloc[layout.first_rows - 1], {}, []
    for name in FIELDS:
        true, draws = stations[f"true_{name}"].to_numpy(), flat(posterior, layout.prefix(name))
        fitted = np.isfinite(draws[0])
        draws = np.exp(draws) if name == "scale" and layout.log_scale else draws
        lower, median, upper = np.quantile(draws[:, fitted], [0.025, 0.5, 0.975], axis=0)
        found[f"station_{name}_rmse"] = float(np.sqrt(np.mean((median - true[fitted]) ** 2)))
        covered.append((lower <= true[fitted]) & (true[fitted] <= upper))
    return found | {"station_coverage": float(np.mean(covered))}
