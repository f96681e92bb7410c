"""Settings that cannot apply to the data, and data that deserve a warning."""

import numpy as np
from jaxtyping import Float

from jaxcyl.data.columns import Columns
from jaxcyl.errors import InputError
from jaxcyl.models.st_vine.layout import Layout, is_pooled
from jaxcyl.models.st_vine.margins import MARGIN_FAMILIES
from jaxcyl.models.st_vine.settings import Settings

_TWIN_SHARE = 0.01
"""Stations are twins when closer than this share of the usual distance to the next one."""
_MOST_TIED = 0.2


def check_settings(settings: Settings, columns: Columns) -> None:
    if columns.value is None:
        raise InputError("st_vine needs data.value. Name its column.")
    for key in ("covariate", "altitude"):
        if getattr(columns, key) == columns.value:
            raise InputError(f"data.{key}: '{columns.value}' is the response. Name another column.")
    margins = settings.margins
    needs = [
        ("lags", bool(settings.lags), "time"),
        ("covariate_period", settings.covariate_period is not None, "time"),
        ("covariate_period", settings.covariate_period is not None, "covariate"),
        ("margins.covariate_family", margins.covariate_family is not None, "covariate"),
        ("margins.pooled: false", margins.pooled is False, "time"),
        ("margins.harmonics", bool(margins.harmonics), "time"),
        ("altitude_scale", bool(settings.altitude_scale), "altitude"),
    ]
    for key, given, column in needs:
        if given and getattr(columns, column) is None:
            raise InputError(f"model.{key} needs data.{column}. Name that column, or remove the setting.")
    if settings.trees is not None and settings.trees > (most := settings.neighbours - (columns.covariate is None)):
        raise InputError(f"model.trees: the upper vine has {most} trees. Give at most that, or remove the setting.")
    if is_pooled(settings, columns) and margins.at_new_sites != "kriging":
        raise InputError(
            "model.margins.at_new_sites does not apply to a pooled margin, which holds everywhere. Remove it."
        )


def data_warnings(layout: Layout, values: Float[np.ndarray, "steps stations"]) -> list[str]:
    margins, seen = layout.settings.margins, values[~np.isnan(values)]
    warnings = layout.columns.unused_by("st_vine", ("direction",))
    if margins.at_new_sites == "own":
        warnings.append(
            "model.margins.at_new_sites is own: a held-out station keeps the margin fitted to its own values. "
            "The scores then judge the copula alone, and no new site would get them."
        )
    if MARGIN_FAMILIES[margins.family].positive and (zeros := int(np.sum(seen == 0))):
        warnings.append(
            f"{zeros:,} values are 0, which a {margins.family} margin does not allow. They count as half the smallest "
            "positive value of their margin."
        )
    levels, counts = np.unique(seen, return_counts=True)
    if counts.max() > _MOST_TIED * len(seen):
        warnings.append(
            f"{counts.max() / len(seen):.0%} of the values equal {levels[counts.argmax()]:g}. The model is for "
            "continuous values: intervals will be poor, and a parametric margin can put the means far off. "
            "model.margins.family: empirical copes best."
        )
    return warnings + _twin_warnings(layout)


def _twin_warnings(layout: Layout) -> list[str]:
    if len(layout.places) < 2 or not layout.max_distance:
        return []
    apart, nearest = layout.places.nearest(layout.places, 2, unit=layout.max_distance)
    twins = np.flatnonzero(apart[:, 1] <= _TWIN_SHARE * np.median(apart[:, 1]))
    if not len(twins):
        return []
    first, second = layout.names[nearest[twins[0]]]
    return [
        f"{len(twins)} stations lie within {apart[twins, 1].max():.2g} {layout.unit} of another, such as {first} and "
        f"{second}. Unless such twins share a fold, as those at one place do, they flatter validation."
    ]
