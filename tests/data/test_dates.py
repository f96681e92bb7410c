from datetime import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from jaxcyl import InputError, Observations
from jaxcyl.data.times import read_times

PARTS = {"year": "Y", "month": "M", "day": "D"}


def times(cells, **data):
    frame = pd.DataFrame(cells if isinstance(cells, dict) else {"t": cells}).assign(x=0, y=0)
    return read_times(
        Observations.from_frame(frame, x="x", y="y", **({} if "time_parts" in data else {"time": "t"}), **data)
    )


@settings(max_examples=60)
@given(
    st.lists(st.datetimes(datetime(1900, 1, 1), datetime(2100, 1, 1)), max_size=4),
    st.sampled_from(
        ["%Y-%m-%d", "%Y%m%d", "%Y%m%d%H", "%d.%m.%Y", "%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M %p", "%d-%b-%Y", "%B %d, %Y"]
    ),
)
def test_dates_read_as_they_were_written(dates, form):
    cells = [date.strftime(form) for date in (*dates, datetime(2025, 1, 27, 6))]
    assert_array_equal(times(cells), np.array([datetime.strptime(cell, form) for cell in cells], "datetime64[s]"))


@pytest.mark.parametrize(
    ("cells", "data", "expected"),
    [
        (["01.02.2025"], {"time_format": "%d.%m.%Y"}, "2025-02-01"),
        (["01.02.25"], {"time_format": "%m.%d.%y"}, "2025-01-02"),
        (["2025-02-01"], {"time_format": "%m.%d.%y"}, "2025-02-01"),
        (["1.1.2025"], {}, "2025-01-01"),
        (["2025013124"], {}, "2025-02-01"),
        ({"Y": [2024], "M": ["02"], "D": [29.0]}, {"time_parts": PARTS}, "2024-02-29"),
        ({"D": [20250131], "H": [24]}, {"time_parts": {"date": "D", "hour": "H"}}, "2025-02-01"),
        ({"D": ["27.01.2025"], "time": ["6:30"]}, {"time_parts": {"date": "D", "hour": "time"}}, "2025-01-27T06:30"),
    ],
)
def test_given_formats_and_separate_columns(cells, data, expected):
    assert times(cells, **data)[0] == np.datetime64(expected)


@pytest.mark.parametrize(
    ("cells", "data", "message"),
    [
        (["01.01.2025", "01.02.2025"], {}, 'row 2: .* fits both .* data.time_format: "%d.%m.%Y" or "%m.%d.%Y"'),
        (["27/01/2025", "01/28/2025"], {}, "row 2: .* has the month first, unlike other rows"),
        (["27.01.25"], {}, "is not a date .* data.time_format"),
        (["27.01.2025"], {"time_format": "%m.%d.%Y"}, "does not fit data.time_format"),
        (["27.01.2025"], {"time_format": "dd.mm.yyyy"}, "data.time_format: cannot use"),
        ({"Y": [2025], "M": [2], "D": [29]}, {"time_parts": PARTS}, "column 'D', row 1: '29' is not in its month"),
        ({"Y": [2025], "M": [13], "D": [1]}, {"time_parts": PARTS}, "column 'M', row 1: '13' is no month"),
        ({"Y": [25], "M": [1], "D": [1]}, {"time_parts": PARTS}, "column 'Y', row 1: '25' is no year"),
    ],
)
def test_doubtful_dates_are_refused(cells, data, message):
    with pytest.raises(InputError, match=message):
        times(cells, **data)
