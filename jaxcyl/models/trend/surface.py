"""All that a fit holds. Prediction and the report read nothing else, so a loaded fit gives the same."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxcyl.models.trend.bandwidths import Family, Matrix
from jaxcyl.models.trend.covariance import Covariance
from jaxcyl.models.trend.data import Data
from jaxcyl.models.trend.layout import Layout
from jaxcyl.models.trend.selection import Selection


@dataclass(frozen=True, eq=False)
class Choice:
    """A bandwidth on the unit cube, and how the search for it went."""

    bandwidth: Matrix
    search: dict[str, Any] = field(default_factory=dict)
    """Plain values in the user's units. Empty if the bandwidth was given."""
    radii: pd.DataFrame | None = None

    @classmethod
    def of(cls, selection: Selection, layout: Layout) -> Self:
        (found, radius, radii, identified), family = selection, Family.of(layout)
        side, unit = layout.projection.scale, float(layout.scale.max())
        at_smallest, at_largest = family.at_limits(found.matrix)
        asked = layout.settings.bandwidth.criterion
        search = {
            "criterion": "cv" if asked == "mcv" and radius is None else asked,
            "radius": None if radius is None else float(radius * side),
            "radius_identified": bool(identified),
            "value": found.value,
            "converged": found.converged,
            "rows_without_estimate": found.unscored,
            "smallest": family.smallest * unit,
            "largest": family.largest * unit,
            "at_smallest": at_smallest,
            "at_largest": at_largest,
            "beats_largest": found.beats_widest,
        }
        if radii is not None:
            scales = {"radius": side, "correlation_reach": side, "narrowest": unit, "widest": unit}
            radii = radii * [scales.get(name, 1) for name in radii]
        return cls(found.matrix, search, radii)


@dataclass(frozen=True, eq=False)
class Surface:
    layout: Layout
    choice: Choice
    rows: pd.DataFrame
    """For each row of the layout, in compass radians. `direction` is NaN outside the training rows, and `used` is
    false for those and for removed outliers."""
    covariance: Covariance
    correlogram: pd.DataFrame

    @cached_property
    def data(self) -> Data:
        return Data.of(self.layout, np.where(self.rows.used, self.rows.direction, np.nan))

    @property
    def bandwidth(self) -> Matrix:
        """H in the covariates' units."""
        return self.layout.scale[:, None] * self.choice.bandwidth
