"""A caller's arrays, lists or pandas objects, checked and brought into the product's form."""

from datetime import datetime, timedelta
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from packwatch.common.arrays import Floats
from packwatch.common.errors import InputError
from packwatch.records.readings import MAX_CELLS

_SECOND = np.timedelta64(1, "s")


def seconds(values: ArrayLike) -> tuple[Floats, float | None]:
    """Times in seconds. Dates count from the first, whose Unix time comes too. With no zone they are UTC."""
    start_unix_s, times = None, _as_times(values)
    if times is not None and times.dtype.kind == "M" and times.size:
        start_unix_s = float((times.flat[0] - np.datetime64(0, "s")) / _SECOND)
        times = times - times.flat[0]
    time = _column("time_s", values if times is None or not times.size else times / _SECOND, None, 1)
    if (bad := np.flatnonzero(~(np.diff(time, prepend=time[0]) >= 0) | ~np.isfinite(time))).size:
        raise InputError(f"time_s[{bad[0]}] is {time[bad[0]]}. Times must be finite and never decrease.")
    return time, start_unix_s


def measurements(
    samples: int, current_a: ArrayLike, voltage_v: ArrayLike, temperature_c: ArrayLike | None
) -> tuple[Floats, Floats, Floats | None]:
    """With the shapes (samples,), (samples, cells) and (samples, sensors)."""
    amps, volts = _column("current_a", current_a, samples, 1), _column("voltage_v", voltage_v, samples, 2)
    degrees = None if temperature_c is None else _column("temperature_c", temperature_c, samples, 2)
    if not 1 <= (cells := volts.size // samples) <= MAX_CELLS:
        raise InputError(f"voltage_v has {cells} cells. Give from 1 to {MAX_CELLS}, one a column.")
    if degrees is not None and degrees.ndim == 1:
        degrees = degrees[:, None]
    return amps, volts.reshape(samples, cells), degrees


def _as_times(values: Any) -> Any:
    """As datetime64 or timedelta64, or None if the values are neither dates nor durations."""
    if getattr(getattr(values, "dtype", None), "tz", None):
        return values.to_numpy("datetime64[ns]")
    try:
        array = np.asarray(values)
        if array.dtype.kind == "O" and array.ndim == 1 and isinstance(array[0], timedelta):
            return array.astype("timedelta64[us]")
        if array.dtype.kind == "O" and array.ndim == 1 and isinstance(array[0], datetime):
            in_utc = [each.replace(tzinfo=None) - (each.utcoffset() or timedelta()) for each in array]
            return np.array(in_utc, "datetime64[us]")
    except (AttributeError, IndexError, TypeError, ValueError):
        return None
    return array if array.dtype.kind in "mM" else None


def _column(name: str, values: Any, samples: int | None, most_axes: int) -> Floats:
    dtypes = np.ravel(getattr(values, "dtypes", getattr(values, "dtype", ())))
    if any(getattr(dtype, "kind", "") in ("m", "M") for dtype in dtypes):
        raise InputError(f"{name} holds dates or durations. Give it numbers only.")
    try:
        if hasattr(values, "iloc"):  # pandas, whose own missing value is no float
            values = values.astype(np.float64)
        elif np.ma.isMaskedArray(values):
            values = np.ma.filled(values.astype(np.float64), np.nan)
        array = np.asarray(values, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of numbers: {error}.") from None
    if not 1 <= array.ndim <= most_axes or not len(array) or len(array) != (samples or len(array)):
        wanted = f"({samples or 'samples'},{' cells' * (name == 'voltage_v')})"
        raise InputError(f"{name} has the shape {array.shape}. It should be {wanted}.")
    return array
