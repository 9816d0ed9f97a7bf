"""The samples of one measurement."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from packhal.hal import ConfigError

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]

MAX_SAMPLES = 200_000


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Trace:
    """Arrays of one length, up to 200 000. A voltage is NaN where it was saturated or clipped.

    Each switch must be closed for some of the time, in any order and any number of times.
    """

    time_s: Floats

    s1: Flags
    """True while S1 was told to close."""

    s2: Flags
    iso_pos_v: Floats
    iso_neg_v: Floats
    battery_v: Floats

    window_s: Floats | None = None
    """The width of the interval, centred on `time_s`, somewhere in which each sample was taken."""

    edges_s: Floats | None = None
    """A row for each change of the switches: the earliest and the latest time at which the lines
    can have moved. By default, the times of the samples on either side."""

    switch_time_s: float = 0.0
    """The longest that a switch takes to follow its line, where no sample falls in that time."""

    battery_offset_gain: float | None = None
    """The error in `battery_v` for each volt of the ADC's offset; None if that is not known."""

    def __post_init__(self) -> None:
        count = len(self.time_s)
        columns = (self.s1, self.s2, self.iso_pos_v, self.iso_neg_v, self.battery_v, self.window_s)
        if any(column is not None and np.shape(column) != (count,) for column in columns):
            raise ConfigError("the columns of a trace must all have the same length")
        if not 0 < count <= MAX_SAMPLES:
            raise ConfigError(f"a trace has 1 to {MAX_SAMPLES} samples, not {count}")
        if not np.isfinite(self.time_s).all() or (self.time_s[1:] <= self.time_s[:-1]).any():
            raise ConfigError("the times of a trace must rise from each sample to the next")
        for name in ("s1", "s2"):
            object.__setattr__(self, name, np.asarray(getattr(self, name), bool))
        if self.edges_s is not None and np.shape(self.edges_s) != (len(changes(self)), 2):
            raise ConfigError("edges_s needs one pair of times for each change of the switches")


def from_rows(rows: list[tuple[float, ...]]) -> Trace:
    """Each row has the fields of `Trace` in their order, with or without the window."""
    time_s, s1, s2, iso_pos_v, iso_neg_v, battery_v, *window_s = np.array(rows).T
    return Trace(
        time_s=time_s,
        s1=s1 > 0,
        s2=s2 > 0,
        iso_pos_v=iso_pos_v,
        iso_neg_v=iso_neg_v,
        battery_v=battery_v,
        window_s=window_s[0] if window_s else None,
    )


def changes(trace: Trace) -> NDArray[np.intp]:
    """The index of the first sample after each change of the switches."""
    return np.flatnonzero(np.diff(trace.s1) | np.diff(trace.s2)) + 1


def phases(closed: Flags) -> list[slice]:
    """The runs of samples during which a switch was closed."""
    bounds = np.flatnonzero(np.diff(closed, prepend=False, append=False)).tolist()
    return [slice(start, stop) for start, stop in zip(bounds[::2], bounds[1::2], strict=True)]


def integral(values: Floats, time_s: Floats) -> Floats:
    """From the first sample to each, by the trapezoidal rule."""
    return np.concatenate([[0.0], np.cumsum((values[1:] + values[:-1]) / 2 * np.diff(time_s))])
