"""Times as people write them. The order of day and month is taken from the data or the user, and never guessed."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxcyl.data.columns import Columns
from jaxcyl.data.table import Table
from jaxcyl.errors import InputError

_KEY = "data.time"
_COMPACT_DATES = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_MIDNIGHT = r"[T ]00:00(:00)?(Z|[-+]\d\d(:?\d\d)?)?$"
_YEAR_LAST = r"^(\d{1,2})[./-] ?(\d{1,2})[./-] ?(\d{4})(?:[-,T ] *(?=\d)|$)(.*)"
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_LIMITS = {"year": (1000, 9999), "month": (1, 12), "day": (1, 31), "hour": (0, 24), "minute": (0, 59)}


def column_times(table: Table, column: str, form: str | None = None) -> np.ndarray:
    """Each row's time: whole numbers as int64, or dates as datetime64[s] in UTC."""
    return table.remembered(("times", column, form), lambda: _parse(table, column, form))


def _parse(table: Table, column: str, form: str | None) -> np.ndarray:
    codes, labels = table.numbered(column, _KEY)
    text = pd.Series(labels, dtype=str)
    if form is not None:
        dates = _in_given_form(text, form)
        # Grids and joined times are written by us, as ISO dates.
        if dates.notna().any() or not text.str.match(r"\d{4}-\d\d-\d\d").all():
            table.refuse_any(
                dates.isna().to_numpy()[codes], column, f"does not fit data.time_format, {form}. Correct one"
            )
            return _seconds(dates)[codes]
    text = text.str.replace(r"^(\d+)\.0*$", r"\1", regex=True)
    if not text.str.match(r"\d{4}").all():
        text = _year_first(_with_month_numbers(text), table, column, codes)
    # Local midnights are days, though summer time moves them by an hour in UTC.
    if (days := text.str.replace(_MIDNIGHT, "", regex=True)).str.len().max() <= 10:
        text = days
    compact = _compact_form(text)
    whole = text.str.fullmatch(r"[-+]?\d{1,15}(\.0*)?").to_numpy(dtype=bool)
    if compact is None and 2 * whole.sum() > len(whole):
        table.refuse_any(~whole[codes], column, "is not a whole number, as the other times are. Correct it")
        return text.astype(float).to_numpy().astype(np.int64)[codes]
    dates = _dates(text, compact)
    unread = dates.isna().to_numpy() | (whole & (compact is None))
    complaint = "is not a date such as 2025-01-27 or 2025-01-27T06:00. Write it that way, or set data.time_format"
    table.refuse_any(unread[codes], column, complaint)
    return _seconds(dates)[codes]


def _in_given_form(text: pd.Series, form: str) -> pd.Series:
    try:
        if "%" in form:
            return pd.to_datetime(text, format=form, errors="coerce", utc=True)
    except (ValueError, re.error):
        pass
    raise InputError(f"data.time_format: cannot use '{form}'. Write it with codes, such as \"%d.%m.%Y %H:%M\".")


def _dates(text: pd.Series, compact: str | None = None) -> pd.Series:
    """NaT for what is no date. Hour 24, with which weather services end a day, is the next midnight."""
    dates = pd.to_datetime(text, format=compact or "ISO8601", errors="coerce", utc=True)
    if dates.isna().any():
        hour_24 = r"(?<=^\d{8})24(?=0*$)" if compact else r"(?<=[T ])24(?=(:00)+($|[-+Z]))"
        midnights = text[dates.isna()].str.replace(hour_24, "00", regex=True)
        earlier = pd.to_datetime(midnights, format=compact or "ISO8601", errors="coerce", utc=True)
        dates = dates.fillna(earlier + pd.Timedelta(days=1))
    return dates


def _seconds(dates: pd.Series) -> np.ndarray:
    return dates.dt.tz_localize(None).to_numpy().astype("datetime64[s]")


def _compact_form(text: pd.Series) -> str | None:
    """The format of dates written as digits alone, if nearly all of these are such dates."""
    length = len(text.iloc[0])
    if length in _COMPACT_DATES and text.str.fullmatch(rf"(1[89]|2[01])\d{{{length - 2}}}").all():
        form = _COMPACT_DATES[length]
        return form if _dates(text, form).notna().mean() >= 0.8 else None
    return None


def _with_month_numbers(text: pd.Series) -> pd.Series:
    """27 Jan 2025 and January 27, 2025 as ISO dates."""

    def iso(found: re.Match[str]) -> str:
        month = _MONTHS.index(found["month"].lower()) + 1
        return f"{found['year']}-{month:02}-{found['day']:0>2}{_clock(found['clock'])}"

    day, month = r"(?P<day>\d{1,2})", rf"(?P<month>{'|'.join(_MONTHS)})[a-z]*"
    for first, second in ((day, month), (month, day)):
        pattern = rf"(?i)^{first}[-. ]*{second}[-., ]*(?P<year>\d{{4}})(?:[, ]+|$)(?P<clock>.*)"
        text = text.str.replace(pattern, iso, regex=True)
    return text


def _clock(clock: str) -> str:
    """What follows the date in an ISO time, for '', '6:30' or '6:30 PM'."""
    if half_day := re.fullmatch(r"(?i)(0?\d|1[0-2])((?::\d\d)*) ?([ap])m", clock):
        clock = f"{int(half_day[1]) % 12 + 12 * (half_day[3] in 'pP')}{half_day[2]}"
    return clock and ("T0" if re.match(r"\d(:|$)", clock) else "T") + clock


def _year_first(text: pd.Series, table: Table, column: str, codes: np.ndarray) -> pd.Series:
    """27.01.2025 and 1/27/2025 as ISO dates, if only one order of day and month fits the whole column."""
    parts = text.str.extract(_YEAR_LAST).dropna()
    if parts.empty:
        return text
    first, second, year, clock = parts[0].str.zfill(2), parts[1].str.zfill(2), parts[2], parts[3].map(_clock)
    day_first, month_first = year + "-" + second + "-" + first + clock, year + "-" + first + "-" + second + clock
    shows_day_first, shows_month_first = (first > "12") & (second <= "12"), (second > "12") & (first <= "12")
    if not (shows_day_first.any() or shows_month_first.any()):
        differs = (first != second).reindex(text.index, fill_value=False).to_numpy()
        example = text[differs.argmax()]
        mark, clock_form = example.lstrip("0123456789")[:1], ("", " %H:%M", " %H:%M:%S")[min(example.count(":"), 2)]
        forms = [f'"%{one}{mark}%{other}{mark}%Y{clock_form}"' for one, other in ("dm", "md")]
        complaint = f"fits both day first and month first. Set data.time_format: {' or '.join(forms)}, or use ISO dates"
        table.refuse_any(differs[codes], column, complaint)
    by_day = shows_day_first.sum() >= shows_month_first.sum()
    contrary = (shows_month_first if by_day else shows_day_first).reindex(text.index, fill_value=False).to_numpy()
    complaint = f"has the {'month' if by_day else 'day'} first, unlike other rows. Write all dates in one order"
    table.refuse_any(contrary[codes], column, complaint)
    return (day_first if by_day else month_first).reindex(text.index).fillna(text)


def with_joined_time(table: Table, columns: Columns) -> Table:
    """Add the column that `data.time_parts` makes. A table of new sites may give the time whole instead."""
    if columns.time_parts is None or not any(map(table.has, columns.time_part_names)):
        return table
    column, named = str(columns.time), columns.time_parts.named
    if column in table.frame:
        return table
    if "date" in named:
        times = column_times(table, named["date"], columns.time_format)
        table.refuse_any(np.full(len(times), times.dtype.kind != "M"), named["date"], "is not a date. Correct it")
    else:
        months = (12 * (_part(table, named, "year") - 1970) + _part(table, named, "month") - 1).astype("datetime64[M]")
        times = months.astype("datetime64[D]")
        if "day" in named:
            times = times + (_part(table, named, "day") - 1).astype("timedelta64[D]")
            table.refuse_any(times.astype("datetime64[M]") != months, named["day"], "is not in its month. Correct it")
    seconds = _time_of_day(table, named) if "hour" in named else 0
    codes, distinct = pd.factorize(
        (times.astype("datetime64[s]") + np.asarray(seconds, "timedelta64[s]")).astype(np.int64)
    )
    text = np.datetime_as_string(distinct.astype("datetime64[s]"), unit="s" if (distinct % 86_400).any() else "D")
    frame = table.frame.assign(**{column: pd.Series(text.astype(object)[codes], dtype=object)})
    return replace(table, frame=frame)


def _part(table: Table, named: dict[str, str], part: str) -> np.ndarray:
    numbers, (low, high) = table.parsed(named[part], f"data.time_parts.{part}"), _LIMITS[part]
    valid = (numbers >= low) & (numbers <= high) & (numbers == np.round(numbers))
    table.refuse_any(~valid, named[part], f"is no {part} from {low} to {high}. Correct it, or data.time_parts")
    return numbers.astype(np.int64)


def _time_of_day(table: Table, named: dict[str, str]) -> np.ndarray:
    """In seconds. The hour's column may hold clock times such as 06:30."""
    codes, text = table.distinct(named["hour"], "data.time_parts.hour")
    if "minute" in named or not text.str.contains(":").any():
        return 3600 * _part(table, named, "hour") + (60 * _part(table, named, "minute") if "minute" in named else 0)
    clocks = _dates("1970-01-01" + text.map(_clock).astype(str))
    unread = (clocks.isna() | (text == "")).to_numpy()
    table.refuse_any(unread[codes], named["hour"], "is not a time of day such as 06:30. Correct it")
    return _seconds(clocks).astype(np.int64)[codes]
