"""A window of time, and the mean direction of each site within it."""

import re

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxcyl.data.columns import Columns, Window
from jaxcyl.data.dates import column_times
from jaxcyl.data.table import Table, group_means
from jaxcyl.distributions.angles import TURN
from jaxcyl.errors import InputError

_NO_RESULTANT = 1e-9
_PERIODS = {r"\d{4}": "Y", r"\d{4}-?\d\d": "M", r"\d{8}|[^:T]*\D[^:T]*": "D"}


def window_groups(table: Table, columns: Columns, window: Window) -> Int[np.ndarray, " rows"]:
    """Each row's site as a number, or -1 outside the window."""
    times = column_times(table, str(columns.time), columns.time_format)
    inside = np.ones(len(times), bool)
    if window.start is not None:
        inside &= times >= _span(window.start, "start", times)[0]
    if window.end is not None:
        inside &= times < _span(window.end, "end", times)[1]
    if not inside.any():
        raise InputError(
            f"data.aggregate: no row of {table.source} lies from {window.start or 'its start'} to "
            f"{window.end or 'its end'}. Its times run from {times.min()} to {times.max()}: choose a window there."
        )
    return np.where(inside, table.numbered(str(columns.site), "data.site")[0], -1)


def _span(text: str, key: str, times: np.ndarray) -> tuple[np.generic, np.generic]:
    """The first moment of a time as it is written, and the first after it: a date covers its whole day."""
    dated = times.dtype.kind == "M"
    try:
        cell = f"{text}-01" if dated and re.fullmatch(r"\d{4}", text) else text
        time = column_times(Table(pd.DataFrame({key: [cell]})), key)[0]
    except InputError:
        time = None
    if time is None or (time.dtype.kind == "M") != dated:
        example = "2025-01-27 or 2025-01-27T06:00" if dated else times[0]
        raise InputError(
            f"data.aggregate.{key}: cannot read '{text}' as a time of these data. Write it like {example}."
        )
    if not dated:
        return time, time + 1
    # Read alone, midnight with an offset would be taken for a day.
    if re.search(r"00:00(:00)?[-+]\d\d(:?\d\d)?$", text) and (times != times.astype("datetime64[D]")).any():
        time = pd.Timestamp(text).tz_convert(None).to_datetime64()
    unit = next((unit for pattern, unit in _PERIODS.items() if re.fullmatch(pattern, text)), "s")
    return time, time.astype(f"datetime64[{unit}]") + np.array(1, f"timedelta64[{unit}]")


def circular_means(angles: Float[np.ndarray, " rows"], groups: Int[np.ndarray, " rows"]) -> Float[np.ndarray, " rows"]:
    """The direction of each group's mean unit vector, in radians; NaN where the vectors cancel."""
    sine, cosine = group_means(np.sin(angles), groups), group_means(np.cos(angles), groups)
    return np.where(np.hypot(sine, cosine) > _NO_RESULTANT, np.arctan2(sine, cosine) % TURN % TURN, np.nan)
