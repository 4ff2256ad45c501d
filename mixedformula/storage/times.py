"""The names of frequencies and time zones, which differ between versions of pandas."""

import datetime
import re

from pandas import offsets

# Names that start with "dateutil/" are excluded: pandas would open the rest as a file's path.
_ZONE = re.compile(r"(?!dateutil)[\w+:/-]+")
_FREQUENCY = re.compile(r"(\d*)([A-Za-z]+)(?:-([A-Z]{3}))?")
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_WEEKDAYS = ("MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN")
# Where there are two names, pandas 2.1 writes and reads the first, and pandas 3 the second.
_UNITS = {
    ("M",): offsets.MonthEnd,
    ("B",): offsets.BusinessDay,
    ("D",): offsets.Day,
    ("H", "h"): offsets.Hour,
    ("T", "min"): offsets.Minute,
    ("S", "s"): offsets.Second,
    ("L", "ms"): offsets.Milli,
    ("U", "us"): offsets.Micro,
    ("N", "ns"): offsets.Nano,
}


def period_frequency(name: str) -> offsets.BaseOffset:
    """Return the offset for a frequency such as "2A-DEC", whichever version of pandas wrote it."""
    if parts := _FREQUENCY.fullmatch(name):
        multiple = int(parts[1] or 1)
        unit, end = parts[2], parts[3]
        if unit in ("A", "Y") and end in _MONTHS:
            return offsets.YearEnd(multiple, month=_MONTHS.index(end) + 1)
        if unit == "Q" and end in _MONTHS:
            return offsets.QuarterEnd(multiple, startingMonth=_MONTHS.index(end) + 1)
        if unit == "W" and end in _WEEKDAYS:
            return offsets.Week(multiple, weekday=_WEEKDAYS.index(end))
        for names, offset in _UNITS.items():
            if unit in names and end is None:
                return offset(multiple)
    raise ValueError(f"{name!r} is not a frequency of periods")


def zone_name(zone: datetime.tzinfo) -> str:
    """Return the name to save for a time zone: a place, a constant offset, or failing those UTC."""
    offset = zone.utcoffset(None)
    name = str(zone if offset is None else datetime.timezone(offset))
    return name if _ZONE.fullmatch(name) else "UTC"


def checked_zone(name: str) -> str:
    """Return a time zone's name from a file; raise ValueError if `zone_name` cannot write it."""
    if not _ZONE.fullmatch(name):
        raise ValueError(f"{name!r} is not a time zone")
    return name
