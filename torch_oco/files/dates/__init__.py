"""Dates and periods in the ways that people write them, as numbers that sort."""

from torch_oco.files.dates._column import DateError, Dates, in_one_direction, read_dates
from torch_oco.files.dates._digits import bare, evident_dates, full_dates, possible_dates
from torch_oco.files.dates._spelling import DAY, is_date, ordinal, time_of_day

__all__ = [
    "DAY",
    "DateError",
    "Dates",
    "bare",
    "evident_dates",
    "full_dates",
    "in_one_direction",
    "is_date",
    "ordinal",
    "possible_dates",
    "read_dates",
    "time_of_day",
]
