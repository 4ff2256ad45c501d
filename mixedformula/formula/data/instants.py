"""Labels that are instants or durations. One instant is one value, in any zone, unit or type."""

import datetime
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mixedformula.errors import DataError

_INSTANTS = (datetime.date, np.datetime64)
_DURATIONS = (datetime.timedelta, np.timedelta64)


def as_times(labels: Sequence[Any]) -> list[Any] | None:
    """Labels as Timestamps or Timedeltas that can be compared, or None if none is a time.

    Text beside times is read as ISO 8601, in their zone unless it gives one. A label that is no
    time of the same kind becomes None.
    """
    example = next((label for label in labels if isinstance(label, _INSTANTS + _DURATIONS)), None)
    if example is None:
        return None
    if isinstance(example, _DURATIONS):
        return [_duration(label) for label in labels]
    first = pd.Timestamp(example)
    return [_instant(label, first) for label in labels]


def _duration(label: Any) -> pd.Timedelta | None:
    has_unit = isinstance(label, str) and re.search(r"\d\s*[a-zA-Z:]", label)
    try:
        return pd.Timedelta(label) if has_unit or isinstance(label, _DURATIONS) else None
    except ValueError:
        return None


def _instant(label: Any, first: pd.Timestamp) -> pd.Timestamp | None:
    if isinstance(label, _INSTANTS):
        instant = pd.Timestamp(label)
    elif isinstance(label, str) and re.match(r"\d{4}-\d\d-\d\d", label):
        try:
            instant = pd.Timestamp(label)
        except ValueError:
            return None
        if instant.tz is None and first.tz is not None:
            instant = instant.tz_localize(first.tz, ambiguous="NaT", nonexistent="NaT")
        if instant is pd.NaT:
            return None
    else:
        return None
    if (instant.tz is None) != (first.tz is None):
        zoned, plain = (first, instant) if instant.tz is None else (instant, first)
        raise DataError(
            f"Times with a time zone, such as {zoned}, cannot be matched with times that have "
            f"none, such as {plain}. Give both a zone, as with .dt.tz_localize({str(zoned.tz)!r}), "
            "or remove it from both, with .dt.tz_localize(None)."
        )
    # In the hour that repeats when clocks go back, only UTC is sure to hash as equal times do.
    return instant if instant.tz is None else instant.tz_convert("UTC")
