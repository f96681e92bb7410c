"""What a fit holds."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool

from jaxcyl.models.st_vine.dependence import Dependence
from jaxcyl.models.st_vine.layout import Cells, Layout
from jaxcyl.models.st_vine.margins import Margins
from jaxcyl.models.st_vine.new_margins import Interpolation
from jaxcyl.spatial.variogram import Covariance


@dataclass(frozen=True, eq=False)
class State:
    """Prediction reads nothing else, so a loaded fit predicts the same. Held-out cells are NaN."""

    layout: Layout
    values: Cells
    scores: Cells
    covariates: Cells | None
    margins: Margins
    """A held-out station has none, unless `at_new_sites` is `own`."""
    covariate_margins: Margins | None
    dependence: Dependence
    covariances: Mapping[str, Covariance]
    """Of the kriged margins, for each of the `interpolations`."""

    @cached_property
    def interpolations(self) -> dict[str, Interpolation]:
        method = self.layout.settings.margins.at_new_sites
        if self.layout.pooled or method == "own":
            return {}
        return Interpolation.for_each_use(
            method, self.layout.places, self.margins, self.covariate_margins, self.covariances
        )

    @property
    def unconverged_margins(self) -> Bool[np.ndarray, " stations"]:
        return ~self.margins.converged | (self.covariate_margins is not None and ~self.covariate_margins.converged)

    @property
    def converged(self) -> bool:
        return self.dependence.converged and not self.unconverged_margins.any()
