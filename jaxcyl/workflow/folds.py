"""Which rows are held out together."""

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from jaxcyl.data.observations import Observations
from jaxcyl.errors import InputError
from jaxcyl.spatial.neighbours import group_by_place
from jaxcyl.spatial.projection import Projection

_KEY = "validate.folds"


def assign_folds(rows: Observations, folds: int | str, seed: int) -> tuple[np.ndarray, list[str]]:
    """Each row's fold label, and warnings. Rows of one site, and sites at one place, share a fold."""
    groups, warnings = _groups(rows), list[str]()
    count = groups.max() + 1
    if isinstance(folds, int):
        if folds > count:
            raise InputError(f"{_KEY}: {folds} folds need as many sites, but there are {count}. Use fewer, or `sites`.")
        return (np.random.default_rng(seed).permutation(count) % folds + 1)[groups], warnings
    if folds == "sites":
        return groups + 1, warnings

    given = rows.table.text(folds, _KEY).to_numpy(dtype=object)[rows.index]
    rows.refuse_any(rows.table.is_missing(folds, _KEY)[rows.index], folds, "names no fold. Give every row one")
    labels = pd.Series(given).groupby(groups).transform("first").to_numpy()
    if moved := int(np.sum(labels != given)):
        warnings.append(f"{moved} rows share a site or a place with an earlier row, and were moved to its fold.")
    if len(set(labels)) < 2:
        raise InputError(f"{_KEY}: the column '{folds}' gives one fold. Name a column with several, or give a number.")
    numbers = pd.to_numeric(pd.Series(labels), errors="coerce")
    whole = (numbers % 1 == 0).all() and numbers.nunique() == len(set(labels))
    return numbers.to_numpy(dtype=int) if whole else labels, warnings


def _groups(rows: Observations) -> np.ndarray:
    places = group_by_place(Projection.around(rows.coordinates, rows.columns.geographic).to_unit(rows.coordinates))
    if rows.columns.site is not None:
        sites = pd.factorize(rows.table.labels(rows.columns.site, "data.site")[rows.index])[0]
        links = sp.coo_array((np.ones(len(rows)), (places, len(rows) + sites)), shape=(2 * len(rows),) * 2)
        places = connected_components(links, directed=False)[1][places]
    return pd.factorize(places)[0]
