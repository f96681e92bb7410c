"""Which rows a fit can use, and which settings its responses allow."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxcyl.data.observations import Observations
from jaxcyl.errors import InputError
from jaxcyl.models.pwc.settings import Settings

MIN_ROWS = 10
_NEED_A_VALUE = ("value_mean", "copula", "rotation", "dependence", "choice")


def for_responses(settings: Settings, rows: Observations) -> Settings:
    """Without a value there is no copula."""
    if rows.columns.direction is None:
        raise InputError(
            "pwc needs data.direction, and data.value too unless the directions stand alone. Name the column."
        )
    if rows.columns.value is not None:
        return settings
    for name in _NEED_A_VALUE:
        if getattr(settings, name) not in (Settings.model_fields[name].default, "independence"):
            raise InputError(f"model.{name} needs data.value. Name that column, or remove the setting.")
    return settings.model_copy(update={"copula": "independence"})


def usable_rows(rows: Observations, settings: Settings, covariate_keys: Mapping[str, str]) -> Observations:
    """Drop and count the others."""
    columns = rows.columns
    if columns.site is not None:
        repeated = pd.Index(rows.table.labels(columns.site, "data.site")[rows.index]).duplicated()
        rows.refuse_any(repeated, columns.site, "appears twice, but pwc takes one row per site. Keep one time")
    rows.refuse_responses_as_covariates(covariate_keys)
    if columns.value is not None:
        complaint = (
            "is negative, but pwc takes its logarithm. List it under data.missing if it stands for a missing value"
        )
        rows.refuse_any(rows.value < 0, columns.value, complaint)
        rows = rows.drop(rows.value == 0, "calm")
    if columns.value is not None and settings.partial_rows == "keep":
        rows = rows.drop(np.isnan(rows.value) & np.isnan(rows.direction), "missing_responses")
    else:
        rows = rows if columns.value is None else rows.drop(np.isnan(rows.value), "missing_value")
        rows = rows.drop(np.isnan(rows.direction), "missing_direction")
    rows = rows.drop(rows.covariates(covariate_keys).isna().any(axis=1).to_numpy(), "missing_covariate")
    rows.require(MIN_ROWS, "pwc")
    if lack := too_few(rows, settings):
        raise InputError(f"{rows.table.source} has {lack}, and pwc needs {MIN_ROWS}. Add such sites.")
    for name, response in ((columns.direction, rows.direction), (columns.value, rows.value)):
        if name is not None and np.nanmin(response) == np.nanmax(response):
            raise InputError(f"{rows.table.source}, column '{name}' is constant. Name a column that varies.")
    return rows


def too_few(rows: Observations, settings: Settings) -> str | None:
    """In words, the first kind of row that a fit has too few of."""
    kinds = {"a direction": rows.direction}
    if rows.columns.value is not None:
        kinds["a value"] = rows.value
    if any(candidate.copula != "independence" for candidate in settings.candidates):
        kinds["both responses for the copula"] = rows.direction + rows.value
    counts = {kind: np.sum(~np.isnan(cells)) for kind, cells in kinds.items()}
    return next((f"{count} rows with {kind}" for kind, count in counts.items() if count < MIN_ROWS), None)
