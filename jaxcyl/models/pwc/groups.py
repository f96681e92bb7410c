"""A fit's draws, gathered into the groups of ArviZ's layout."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float

from jaxcyl.data.observations import Observations
from jaxcyl.inference.chains import Samples
from jaxcyl.inference.criteria import information_criteria
from jaxcyl.models.pwc.data import Data
from jaxcyl.models.pwc.layout import Layout
from jaxcyl.models.pwc.posterior import SAMPLE, name_dependence, name_margin, unit_of
from jaxcyl.models.pwc.residuals import Residuals

Pointwise = Float[np.ndarray, "draws_and_mean rows"]

_STATISTICS = ("lp", "acceptance_rate", "diverging", "step_size", "n_steps")


class Groups(NamedTuple):
    """Those that depend on the copula."""

    posterior: xr.Dataset
    sample_stats: xr.Dataset
    log_likelihood: xr.Dataset


class Margins(NamedTuple):
    """What all copulas share."""

    posterior: xr.Dataset
    sample_stats: xr.Dataset
    pointwise: Pointwise
    """The log-likelihood without a copula."""
    train: Bool[np.ndarray, " sites"]

    def with_copula(self, layout: Layout, samples: Samples | None, log_copula: Pointwise) -> Groups:
        """`log_copula` is its factor at every site.

        That takes stage two's residuals. Stage one draws the two fields independently, so at a draw's own
        residuals a true copula would score worse than independence.
        """
        posterior, stats = self.posterior, self.sample_stats
        if samples is not None:
            posterior = posterior.assign(name_dependence(samples.trace, layout).data_vars)
            stats = with_stage(stats, "dependence", samples)
        pointwise = self.pointwise + log_copula[:, self.train]
        return Groups(posterior, stats, log_likelihood_group(posterior, layout.rows[self.train], pointwise))


def margins_posterior(layout: Layout, data: Data, stages: Mapping[str, Samples]) -> xr.Dataset:
    named: dict[Hashable, object] = {}
    for name, margin in data.margins.items():
        trace = stages[name].trace
        named |= name_margin(name, trace, margin.centre, layout).data_vars
        named[f"{name}_field"] = (*SAMPLE, "node"), unit_of(name, layout) * trace["field"]
    return xr.Dataset(named, coords=dict(zip(SAMPLE, map(np.arange, trace["field"].shape), strict=False)))


def sample_stats_group(posterior: xr.Dataset, stages: Mapping[str, Samples], method: str, limit: int) -> xr.Dataset:
    attributes = {"converged": 1, "method": method, "winding_limit": limit}
    stats = xr.Dataset(coords={name: posterior[name] for name in SAMPLE}, attrs=attributes)
    for name, samples in stages.items():
        stats = with_stage(stats, name, samples)
    return stats


def with_stage(stats: xr.Dataset, name: str, samples: Samples) -> xr.Dataset:
    """The joint sampler's statistics keep the plain names that ArviZ looks for."""
    prefix = "" if name == "joint" else f"{name}_"
    recorded = {prefix + key: (SAMPLE, samples.trace[key]) for key in _STATISTICS if key in samples.trace}
    sweeps = {f"{name}_sweeps": samples.sweeps} if samples.sweeps else {}
    return stats.assign(recorded).assign_attrs(converged=int(stats.attrs["converged"] and samples.converged), **sweeps)


def log_likelihood_group(posterior: xr.Dataset, rows: np.ndarray, pointwise: Pointwise) -> xr.Dataset:
    """Density (2) of each fitted row, with DIC and WAIC."""
    return xr.Dataset(
        {"observations": ((*SAMPLE, "row"), pointwise[:-1].reshape(posterior.sizes["chain"], -1, len(rows)))},
        coords={"row": rows, **{name: posterior[name] for name in SAMPLE}},
        attrs=information_criteria(pointwise[:-1], pointwise[-1]),
    )


def row_groups(
    layout: Layout, rows: Observations, data: Data, left_out: Residuals, direction: Samples
) -> tuple[xr.Dataset, xr.Dataset]:
    """The fitted rows' responses, and their residuals. What a row's missing response would give is NaN."""
    has_direction = np.where(data.direction.observed, 1, np.nan)
    observed = {"direction": layout.columns.direction_format.from_radians(rows.direction)}
    residuals = {
        "direction_residual": has_direction * np.sign(unit_of("direction", layout)) * left_out.direction_quantiles()
    }
    if data.value is not None:
        observed["value"] = rows.value
        residuals["value_residual"] = np.where(data.value.observed, left_out.value, np.nan)
        residuals["attenuation"] = np.where(data.paired, left_out.attenuation, np.nan)
    residuals["winding_probability"] = has_direction * np.mean(direction.trace["windings"] != 0, axis=(0, 1))

    def group(table: dict[str, np.ndarray]) -> xr.Dataset:
        columns = {name: ("row", column[data.fitted]) for name, column in table.items()}
        return xr.Dataset(columns, coords={"row": layout.rows[data.fitted]})

    return group(observed), group(residuals)
