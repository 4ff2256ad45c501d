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
    """Return labels as Timestamps or Timedeltas that can be compared, or None if none is a time.

    Text beside times is read as ISO 8601, in their zone unless it gives one. A label that is no
    time of the same kind becomes None.
    """
    example = next((label for label in labels if isinstance(label, _INSTANTS + _DURATIONS)), None)
    if example is None:
        return None
    if isinstance(example, _DURATIONS):
        return [_duration(label) for label in labels]
    reference = pd.Timestamp(example)
    return [_instant(label, reference) for label in labels]


def _duration(label: Any) -> pd.Timedelta | None:
    """Return a label as a Timedelta, or None unless it is a duration or text with a unit."""
    has_unit = isinstance(label, str) and re.search(r"\d\s*[a-zA-Z:]", label)
    try:
        return pd.Timedelta(label) if has_unit or isinstance(label, _DURATIONS) else None
    except ValueError:
        return None


def _instant(label: Any, reference: pd.Timestamp) -> pd.Timestamp | None:
    """Return a label as a Timestamp that can be compared with `reference`, or None if it is none.

    Raises DataError if only one of the two has a time zone.
    """
    if isinstance(label, _INSTANTS):
        instant = pd.Timestamp(label)
    elif isinstance(label, str) and re.match(r"\d{4}-\d\d-\d\d", label):
        try:
            instant = pd.Timestamp(label)
        except ValueError:
            return None
        if instant.tz is None and reference.tz is not None:
            instant = instant.tz_localize(reference.tz, ambiguous="NaT", nonexistent="NaT")
        if instant is pd.NaT:
            return None
    else:
        return None
    if (instant.tz is None) != (reference.tz is None):
        zoned, plain = (reference, instant) if instant.tz is None else (instant, reference)
        raise DataError(
            f"Times with a time zone, such as {zoned}, cannot be matched with times that have "
            f"none, such as {plain}. Give both a zone, as with .dt.tz_localize({str(zoned.tz)!r}), "
            "or remove it from both, with .dt.tz_localize(None)."
        )
    # In the hour that repeats when clocks go back, only UTC is sure to hash as equal times do.
    return instant if instant.tz is None else instant.tz_convert("UTC")
