"""Years, and the maxima of years in daily or hourly records."""

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxcyl.data.observations import Observations
from jaxcyl.data.panel import stations_of
from jaxcyl.data.times import read_times
from jaxcyl.errors import InputError
from jaxcyl.models.extreme_angular.settings import Maxima

_DAY = 86_400


def years_of(rows: Observations, maxima: Maxima | None) -> Int[np.ndarray, " rows"]:
    """Whole numbers as they are, and for a date the year in which its block starts."""
    times = read_times(rows)
    if times.dtype.kind != "M":
        return times
    start_month = maxima.start_month if maxima else 1
    return (times.astype("datetime64[M]").astype(np.int64) - (start_month - 1)) // 12 + 1970


def block_maxima(rows: Observations, maxima: Maxima) -> Observations:
    """The row of each station's largest value in each year that is complete enough.

    Of equal values, the earliest that has a direction is taken.
    """
    if rows.columns.value is None:
        raise InputError("model.maxima takes the largest value of each year. Name data.value, or remove model.maxima.")
    if (times := read_times(rows)).dtype.kind != "M":
        raise InputError(
            f"model.maxima needs dates, but column '{rows.columns.time}' holds whole numbers. "
            "Give dates such as 2025-01-27, or remove model.maxima if the rows are maxima already."
        )
    records = pd.DataFrame({"station": stations_of(rows)[0], "year": years_of(rows, maxima)})
    records = records.assign(second=times.astype(np.int64), value=rows.value, blind=np.isnan(rows.direction))
    repeated = records.duplicated(["station", "second"]).to_numpy()
    rows.refuse_any(repeated, str(rows.columns.time), "repeats an earlier row's site and time. Keep one row for each")
    complete = _coverage(records, maxima.start_month) >= maxima.completeness - 1e-9
    ranked = records.sort_values(["value", "blind", "second"], ascending=[False, True, True])
    lesser = ranked.duplicated(["station", "year"]).sort_index().to_numpy()
    valid = ~np.isnan(rows.value)
    rows = rows.drop(~valid, "missing_value").drop(~complete[valid], "incomplete_year")
    return rows.drop(lesser[valid & complete], "not_the_maximum")


def _coverage(records: pd.DataFrame, start_month: int) -> np.ndarray:
    """For each row, the share of its station's year that has values.

    A day counts in full if it has as many values as its station's days usually have rows in that month.
    So reports may come at uneven hours, and a station may change from daily to hourly records.
    """
    day = (records.second // _DAY).rename("day")
    days = records.value.groupby([records.station, records.year, day]).agg(["size", "count"]).reset_index()
    month = days.day.to_numpy().astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)
    usual = days["size"].groupby([days.station, month]).transform("median")
    filled = (days["count"] / usual).clip(upper=1).groupby([days.station, days.year]).sum()
    first_month = ((records.year.to_numpy() - 1970) * 12 + start_month - 1).astype("datetime64[M]")
    next_first = first_month + np.timedelta64(12, "M")
    length = (next_first.astype("datetime64[D]") - first_month.astype("datetime64[D]")).astype(np.int64)
    return filled.reindex(pd.MultiIndex.from_frame(records[["station", "year"]])).to_numpy() / length
