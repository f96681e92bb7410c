"""Set-up: from checked rows to the arrays of a fit, in NumPy and SciPy alone."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxcyl.data.observations import Observations
from jaxcyl.data.sources import tables_in
from jaxcyl.data.table import Table
from jaxcyl.distributions.angles import mean_resultant, wrap
from jaxcyl.errors import InputError
from jaxcyl.models.pwc import node_covariates
from jaxcyl.models.pwc.data import Data, Geometry, Margin
from jaxcyl.models.pwc.integrated import CORNER_PAIRS
from jaxcyl.models.pwc.layout import Layout, covariate_keys
from jaxcyl.models.pwc.meshing import domain_of
from jaxcyl.models.pwc.node_covariates import NodeCovariates, terms_at_nodes
from jaxcyl.models.pwc.priors import MarginPrior
from jaxcyl.models.pwc.settings import FIELD_FORMULAS, Candidate, Settings
from jaxcyl.models.pwc.stage_two import dependence_of
from jaxcyl.models.pwc.usable_rows import MIN_ROWS, for_responses, too_few, usable_rows
from jaxcyl.spatial.fem import basis_at
from jaxcyl.spatial.spde import build_spde


@dataclass(frozen=True)
class Problem:
    """The usable rows with their mesh, factorisation plans and design matrices."""

    observations: Observations
    layout: Layout
    geometry: Geometry
    warnings: list[str]

    def data(self, train: Bool[np.ndarray, " sites"] | None = None) -> Data:
        """The arrays for `log_density`. Nothing in them depends on the responses outside `train`."""
        train = np.ones(len(self.observations), dtype=bool) if train is None else np.asarray(train, dtype=bool)
        margins = {name: self._margin(name, train) for name in self.layout.margins}
        return Data(self.geometry, margins["direction"], margins.get("value"), dependence_of(self.layout))

    def describe(self) -> dict[str, str]:
        layout, settings = self.layout, self.layout.settings
        mesh, projection = layout.domain.mesh, layout.domain.projection
        lines = {name: " + ".join(("1", *design.terms)) for name, design in layout.designs.items()}
        lines["copula"] = settings.copula + (f", rotated by {settings.rotation}" if settings.rotation else "")
        if settings.choice is not None or "value" not in layout.margins:
            del lines["dependence"], lines["copula"]
        if settings.choice is not None:
            lines["choice"] = f"{len(settings.candidates):,} candidates, ranked by {settings.choice.by}"
        if "value" not in layout.margins:
            del lines["value_mean"]
        return lines | {"mesh": f"{len(mesh.nodes):,} nodes, edge {mesh.edge * projection.scale:.3g} {projection.unit}"}

    def check_training_rows(self, count: int, key: str) -> None:
        if count < MIN_ROWS:
            raise InputError(f"{key}: a fit would have {count} rows, and pwc needs {MIN_ROWS}. Use more folds.")

    def check_training(self, train: Bool[np.ndarray, " sites"], key: str) -> None:
        """Where rows may lack a response, their number does not tell whether they can be fitted."""
        self.check_training_rows(int(train.sum()), key)
        if lack := too_few(self.observations.select(train), self.layout.settings):
            raise InputError(
                f"{key}: a fit would have {lack}, and pwc needs {MIN_ROWS}. Spread such rows over the folds."
            )

    def check_sites(self, sites: Observations) -> None:
        for layout in self._rivals:
            layout.check_sites(sites)

    def grid(self, cells: int) -> pd.DataFrame:
        grid = pd.concat([layout.grid(cells) for layout in self._rivals], axis=1)
        return grid.loc[:, ~grid.columns.duplicated()]

    @property
    def _rivals(self) -> list[Layout]:
        """Between them they need every covariate that the winner of a choice may need at new sites."""
        if (choice := self.layout.settings.choice) is None:
            return [self.layout]
        formulas = choice.listed or (self.layout.settings.dependence,)
        return [self.layout.of_candidate(Candidate(formula, "gaussian", 0, formula)) for formula in formulas]

    def _margin(self, name: str, train: Bool[np.ndarray, " sites"]) -> Margin:
        layout, prior = self.layout, getattr(self.layout.settings.priors, name)
        response = self.observations.direction if name == "direction" else np.log(self.observations.value)
        observed, given = train & ~np.isnan(response), prior.intercept_mean
        if name == "direction":
            to_radians = layout.columns.direction_format.to_radians
            centre = np.angle(mean_resultant(response[observed])) if given is None else to_radians(np.asarray(given))
            centred = wrap(response - centre)
        else:
            centre = response[observed].mean() if given is None else given
            centred = response - centre
        full_prior = MarginPrior.of(prior, *(layout.terms_of(formula)[:, 1:] for formula in FIELD_FORMULAS))
        design = layout.terms_of(f"{name}_mean")
        return Margin(np.where(observed, centred, 0), observed, np.asarray(centre, float), design, full_prior)


def prepare(
    observations: Observations, settings: Settings | None = None, *, tables: Mapping[str, Table] | None = None
) -> Problem:
    """Check the rows, drop and count those that cannot be used, and lay the mesh.

    Tables that the settings name must be DataFrames, unless the workflow has read them into `tables`.
    """
    settings = for_responses(settings or Settings(), observations)
    tables = tables_in(settings, "model") if tables is None else tables
    table = tables.get(node_covariates.KEY)
    at_nodes = None if table is None else NodeCovariates.read(table, observations, settings)
    # The rows are those that every candidate can use, so that their criteria are sums over the same rows.
    of_choice = {"choice": " + ".join(settings.choice.listed)} if settings.choice and settings.choice.listed else {}
    formulas = settings.formulas | of_choice
    # A covariate of the fields alone may be known at the nodes only.
    elsewhere = covariate_keys({name: text for name, text in formulas.items() if name not in FIELD_FORMULAS})
    known = at_nodes.covariates if at_nodes else ()
    borrowed = [name for name in known if not (observations.table.has(name) or name in elsewhere)]
    keys = {name: key for name, key in covariate_keys(formulas).items() if name not in borrowed}
    observations = usable_rows(observations, settings, keys)
    domain = domain_of(observations, settings.mesh, tables)
    points, covariates = domain.projection.to_unit(observations.coordinates), observations.covariates(keys)
    if at_nodes is not None:
        at_nodes.check_near(domain.projection, points)
        covariates = covariates.assign(**at_nodes.at(domain.projection, points)[borrowed])
    layout = Layout(settings, observations.columns, domain, observations.index + 1, points, covariates)
    for candidate in {candidate.dependence: candidate for candidate in settings.candidates}.values():
        layout.of_candidate(candidate)  # A formula that cannot be fitted is refused now.
    spde, basis, terms = build_spde(domain.mesh), basis_at(domain.mesh, points), terms_at_nodes(layout, at_nodes)
    overlap = spde.plan.locate(basis.corners[:, CORNER_PAIRS[0]], basis.corners[:, CORNER_PAIRS[1]])
    geometry = Geometry(spde, basis, overlap, terms["range"], terms["variance"])
    warnings = _warnings(layout) + (at_nodes.warnings if at_nodes else [])
    return Problem(observations, layout, geometry, warnings)


def _warnings(layout: Layout) -> list[str]:
    settings, projection = layout.settings, layout.domain.projection
    warnings = layout.columns.unused_by(
        "pwc", ("altitude", "covariate"), "Name the column in a formula to make it a covariate."
    )
    if settings.choice is not None:
        candidates = settings.candidates
        if settings.dependence != "1" and all(settings.dependence != each.dependence for each in candidates):
            warnings.append("model.dependence is no candidate of model.choice, and only decides which rows are used.")
        own = settings.copula, settings.rotation
        if own != ("gaussian", 0) and all(own != (each.copula, each.rotation) for each in candidates):
            warnings.append("model.copula has no effect, since model.choice lists other copulas.")
    elif settings.copula == "independence" and layout.designs["dependence"].terms:
        warnings.append("model.dependence has no effect with the independence copula, except on which rows are used.")
    return warnings + projection.warnings
