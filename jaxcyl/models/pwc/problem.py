"""Set-up: from checked rows to the arrays of a fit, in NumPy and SciPy alone."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxcyl.data.observations import Observations
from jaxcyl.distributions.angles import mean_resultant, wrap
from jaxcyl.errors import InputError
from jaxcyl.models.pwc.data import Data, Dependence, Geometry, Margin
from jaxcyl.models.pwc.integrated import CORNER_PAIRS
from jaxcyl.models.pwc.layout import Layout, covariate_keys
from jaxcyl.models.pwc.priors import CoefficientPrior, MarginPrior, calibrate_zeta_rate
from jaxcyl.models.pwc.settings import Settings
from jaxcyl.spatial.domain import Domain
from jaxcyl.spatial.fem import basis_at
from jaxcyl.spatial.neighbours import interpolate
from jaxcyl.spatial.spde import build_spde

MIN_ROWS = 10


@dataclass(frozen=True)
class Problem:
    """The usable rows with their mesh, factorisation plans and design matrices."""

    observations: Observations
    layout: Layout
    geometry: Geometry
    warnings: list[str]

    def data(self, train: Bool[np.ndarray, " sites"] | None = None) -> Data:
        """The arrays for `log_density`. Nothing in them depends on the responses outside `train`."""
        layout, priors = self.layout, self.layout.settings.priors
        observed = np.ones(len(self.observations), dtype=bool) if train is None else np.asarray(train, dtype=bool)
        angle, log_value = self.observations.direction, np.log(self.observations.value)
        angle_centre, value_centre = np.angle(mean_resultant(angle[observed])), log_value[observed].mean()
        if priors.direction.intercept_mean is not None:
            angle_centre = layout.columns.direction_format.to_radians(np.asarray(priors.direction.intercept_mean))
        if priors.value.intercept_mean is not None:
            value_centre = priors.value.intercept_mean
        dependence = Dependence(
            link=layout.link,
            design=layout.designs["dependence"].standardised(layout.covariates),
            prior=CoefficientPrior.of(priors.dependence, priors.dependence.intercept_mean),
            slope_limit=np.asarray(priors.dependence.slope_limit, float),
        )
        direction = self._margin("direction", wrap(angle - angle_centre), angle_centre, observed)
        value = self._margin("value", log_value - value_centre, value_centre, observed)
        return Data(self.geometry, direction, value, dependence)

    def describe(self) -> dict[str, str]:
        settings, mesh, projection = self.layout.settings, self.layout.domain.mesh, self.layout.domain.projection
        return {
            **{name: " + ".join(("1", *design.terms)) for name, design in self.layout.designs.items()},
            "copula": settings.copula + (f", rotated by {settings.rotation}" if settings.rotation else ""),
            "mesh": f"{len(mesh.nodes):,} nodes, edge {mesh.edge * projection.scale:.3g} {projection.unit}",
        }

    def check_training_rows(self, count: int, key: str) -> None:
        if count < MIN_ROWS:
            raise InputError(f"{key}: a fit would have {count} rows, and pwc needs {MIN_ROWS}. Use more folds.")

    def check_sites(self, sites: Observations) -> None:
        self.layout.check_sites(sites)

    def grid(self, cells: int) -> pd.DataFrame:
        return self.layout.grid(cells)

    def _margin(
        self,
        name: str,
        response: Float[np.ndarray, " sites"],
        centre: float | np.ndarray,
        observed: Bool[np.ndarray, " sites"],
    ) -> Margin:
        layout, prior = self.layout, getattr(self.layout.settings.priors, name)
        rate = calibrate_zeta_rate(layout.designs["range"].standardised(layout.covariates)[:, 1:], prior.range_effect)
        design = layout.designs[f"{name}_mean"].standardised(layout.covariates)
        centred = np.where(observed, response, 0)
        return Margin(centred, observed, np.asarray(centre, float), design, MarginPrior.of(prior, rate))


def prepare(observations: Observations, settings: Settings | None = None) -> Problem:
    """Check the rows, drop and count those that cannot be used, and lay the mesh."""
    settings = settings or Settings()
    observations, covariates = _usable_rows(observations, settings)
    domain = Domain.around(observations.coordinates, observations.columns.geographic, settings.mesh)
    points = domain.projection.to_unit(observations.coordinates)
    layout = Layout(settings, observations.columns, domain, observations.index + 1, points, covariates)
    range_terms = interpolate(points, layout.designs["range"].standardised(covariates)[:, 1:], domain.mesh.nodes)
    spde, basis = build_spde(domain.mesh), basis_at(domain.mesh, points)
    overlap = spde.plan.locate(basis.corners[:, CORNER_PAIRS[0]], basis.corners[:, CORNER_PAIRS[1]])
    return Problem(observations, layout, Geometry(spde, basis, overlap, range_terms), _warnings(layout))


def _usable_rows(rows: Observations, settings: Settings) -> tuple[Observations, pd.DataFrame]:
    columns = rows.columns
    if columns.direction is None or columns.value is None:
        raise InputError("pwc needs both data.direction and data.value. Name their columns.")
    if columns.site is not None:
        repeated = pd.Index(rows.table.labels(columns.site, "data.site")[rows.index]).duplicated()
        rows.refuse_any(repeated, columns.site, "appears twice, but pwc takes one row per site. Keep one time")
    rows.refuse_any(
        rows.value < 0,
        columns.value,
        "is negative, but pwc takes its logarithm. List it under data.missing if it stands for a missing value",
    )
    keys = covariate_keys(settings.formulas)
    for name in {columns.direction, columns.value} & set(keys):
        raise InputError(f"{keys[name]}: '{name}' is a response, so it cannot be a covariate. Remove it.")
    rows = rows.drop(rows.value == 0, "calm")
    rows = rows.drop(np.isnan(rows.value), "missing_value")
    rows = rows.drop(np.isnan(rows.direction), "missing_direction")
    rows = rows.drop(rows.covariates(keys).isna().any(axis=1).to_numpy(), "missing_covariate")
    rows.require(MIN_ROWS, "pwc")
    for name, response in ((columns.direction, rows.direction), (columns.value, rows.value)):
        if np.ptp(response) == 0:
            raise InputError(f"{rows.table.source}, column '{name}' is constant. Name a column that varies.")
    return rows, rows.covariates(keys)


def _warnings(layout: Layout) -> list[str]:
    settings, projection = layout.settings, layout.domain.projection
    unused = [key for key in ("altitude", "covariate") if getattr(layout.columns, key)]
    warnings = [f"pwc does not use data.{key}. Name the column in a formula to make it a covariate." for key in unused]
    if settings.copula == "independence" and layout.designs["dependence"].terms:
        warnings.append("model.dependence has no effect with the independence copula, except on which rows are used.")
    return warnings + projection.warnings
