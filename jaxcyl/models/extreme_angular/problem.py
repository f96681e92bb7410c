"""Set-up: from checked rows to the arrays of a fit, in NumPy alone."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool, Float, Int

from jaxcyl.data.observations import Observations
from jaxcyl.errors import InputError
from jaxcyl.models.extreme_angular import priors, sites
from jaxcyl.models.extreme_angular.data import Angles, AngularMean, Data, Extremes, NormalPrior
from jaxcyl.models.extreme_angular.layout import Layout
from jaxcyl.models.extreme_angular.terms import FIELDS, MEANS, term_name

MIN_ROWS, MIN_SITES = 10, 3


@dataclass(frozen=True)
class Problem:
    """The usable maxima, each with its station and year."""

    observations: Observations
    layout: Layout
    station: Int[np.ndarray, " rows"]
    year: Int[np.ndarray, " rows"]
    """Positions in `layout.years`."""
    warnings: list[str]

    def data(self, train: Bool[np.ndarray, " rows"] | None = None) -> Data:
        """The arrays for `log_density`. Nothing in them depends on the responses outside `train`."""
        rows, layout = self.observations, self.layout
        values, directions = self._matrix(rows.value, train), self._matrix(rows.direction, train)
        for key, matrix in (("value", values), ("direction", directions)):
            if column := getattr(layout.columns, key):
                _refuse_too_little(matrix, f"{rows.table.source}, column '{column}'", whole=train is None)
        spread = priors.Spread.of(values) if layout.columns.value else priors.Spread(0, 1)
        angles = self._angles(directions, spread) if layout.columns.direction else None
        informed = np.isfinite(directions).any(axis=1) & any(layout.terms.values())
        return Data(
            layout.distances, self._extremes(values, informed, spread) if layout.columns.value else None, angles
        )

    def observed_data(self, train: Bool[np.ndarray, " rows"] | None = None) -> xr.Dataset:
        """Stations by years: the responses in the user's units, and their `row` in the table, or 0."""
        rows, layout = self.observations, self.layout
        responses = {"value": rows.value, "direction": layout.columns.direction_format.from_radians(rows.direction)}
        cells = {
            name: self._matrix(by_row, train) for name, by_row in responses.items() if getattr(layout.columns, name)
        }
        cells["row"] = np.nan_to_num(self._matrix(rows.index + 1, train)).astype(int)
        coordinates = {"site": layout.names.astype(str), "year": layout.years}
        return xr.Dataset({name: (("site", "year"), matrix) for name, matrix in cells.items()}, coordinates)

    def describe(self) -> dict[str, str]:
        layout, rows = self.layout, self.observations
        lines = {"stations": f"{len(layout.names)}, up to {layout.diameter:.4g} {layout.projection.unit} apart"}
        lines["years"] = f"{len(layout.years)}, from {layout.years[0]} to {layout.years[-1]}"
        lines["responses"] = (
            f"{np.isfinite(rows.value).sum():,} values, {np.isfinite(rows.direction).sum():,} directions"
        )
        for name, design in layout.designs.items():
            terms = ("1", *design.terms, *map(term_name, layout.terms.get(name, ())))
            lines[f"{name}_mean" if name in MEANS else name] = " + ".join(terms)
        return lines

    def check_training_rows(self, count: int, key: str) -> None:
        if count < MIN_ROWS:
            raise InputError(f"{key}: a fit would have {count} rows, and needs {MIN_ROWS}. Use more folds.")

    def check_sites(self, new: Observations) -> None:
        sites.place(self.layout, new)

    def grid(self, cells: int) -> pd.DataFrame:
        return sites.grid(self.layout, cells)

    def _matrix(self, by_row: np.ndarray, train: np.ndarray | None) -> Float[np.ndarray, "sites years"]:
        matrix = np.full((len(self.layout.names), len(self.layout.years)), np.nan)
        matrix[self.station, self.year] = by_row if train is None else np.where(train, by_row, np.nan)
        return matrix

    def _extremes(self, values: np.ndarray, informed: Bool[np.ndarray, " sites"], spread: priors.Spread) -> Extremes:
        layout, observed = self.layout, np.isfinite(values)
        design = sites.field_designs(layout.standardised(layout.covariates))
        return Extremes(
            np.where(observed, values, spread.centre),
            observed,
            observed.any(axis=1) | informed,
            design,
            *priors.field_priors(layout, spread, design.shape[2]),
            tuple(map(layout.correlation, FIELDS)),
            layout.log_scale,
        )

    def _angles(self, directions: np.ndarray, spread: priors.Spread) -> Angles:
        layout, observed, means = self.layout, np.isfinite(directions), []
        for name, terms in layout.terms.items():
            design = layout.designs[name].standardised(layout.covariates)
            regression = np.linalg.pinv(design * observed.any(axis=1, keepdims=True))
            units = priors.term_units(terms, spread)
            means.append(AngularMean(design, regression, units, priors.mean_prior(layout, name), terms))
        angles = np.nan_to_num(directions)
        return Angles(
            np.stack([np.cos(angles), np.sin(angles)]),
            observed,
            tuple(means),
            NormalPrior(np.zeros(2), np.full(2, float(layout.settings.priors.direction.anisotropy_sd))),
            priors.correlation_prior(layout),
            layout.correlation("direction"),
        )


def _refuse_too_little(matrix: Float[np.ndarray, "sites years"], source: str, whole: bool) -> None:
    observed = np.isfinite(matrix)
    where, remedy = (
        (source, "Check data.missing, or add data") if whole else (f"Without a fold, {source}", "Use more folds")
    )
    if observed.sum() < MIN_ROWS or observed.any(axis=1).sum() < MIN_SITES:
        raise InputError(
            f"{where} has {observed.sum()} usable cells at {observed.any(axis=1).sum()} sites, and extreme_angular "
            f"needs {MIN_ROWS} at {MIN_SITES}. {remedy}."
        )
    if np.ptp(matrix[observed]) == 0:
        raise InputError(f"{where} is constant. Name a column that varies.")
