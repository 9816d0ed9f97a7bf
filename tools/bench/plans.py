"""The range of each channel's sweep, and the accuracy that TI reports for it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from packhal.hal import ConfigError
from packhal.tools.boards.calibration import Calibration, Channel
from packhal.tools.calibration.channels import find_channel
from packhal.tools.rig.calibration import channels_of
from packhal.tools.rig.schema import RigFile


@dataclass(frozen=True, slots=True)
class Plan:
    channel: Channel
    targets: Sequence[float]

    bands: Sequence[tuple[float, float]]
    """Up to which size of input each limit holds, in % of full scale."""

    addresses: tuple[str, str] | None
    """Of the source and the meter, if instruments set the points."""

    samples: int | None
    rate_sps: float | None

    @property
    def span(self) -> tuple[float, float]:
        return self.targets[0], self.targets[-1]

    def limit_percent(self, value: float) -> float:
        return next(percent for up_to, percent in self.bands if abs(value) <= up_to)


def choose_channel(settings: RigFile, name: str, *, instruments: bool) -> Channel:
    """A board's name stands for the first of its channels that can be swept in this way."""
    known = [each for each in channels_of(settings).values() if each.accuracy]
    usable = [c for c in known if not instruments or (c.accuracy and c.accuracy.drive)]
    of_board = (each.name for each in usable if each.board == name.lower())
    channel = find_channel(settings, next(of_board, name))
    if channel.accuracy is None:
        others = f": sweep {', '.join(each.name for each in known)}" if known else ""
        raise ConfigError(f"TI gives no accuracy for {channel.name}{others}")
    if instruments and channel.accuracy.drive is None:
        instead = " or ".join(each.name for each in usable if each.board == channel.board)
        raise ConfigError(f"a source meter cannot drive this shunt: sweep {instead}, as TI does")
    return channel


def make_plan(
    channel: Channel,
    calibration: Calibration,
    *,
    count: int,
    addresses: tuple[str, str] | None = None,
    low: float | None = None,
    high: float | None = None,
    samples: int | None = None,
    rate_sps: float | None = None,
) -> Plan:
    """`ConfigError` for ends beyond what the board, or the instruments, can take."""
    accuracy = channel.accuracy
    assert accuracy is not None
    least, most = accuracy.span(calibration)
    drive = accuracy.drive if addresses else None
    if drive is not None:
        least, most = max(least, -drive.most), min(most, drive.most)
        high = accuracy.driven_to if high is None else high
    low, high = least if low is None else low, most if high is None else high
    if not least <= low < high <= most:
        limited_by = "the board and the instruments" if drive else "the board"
        raise ConfigError(
            f"--from must be below --to, and both within {least:g} to {most:g} {channel.unit}, "
            f"the range of {limited_by}; not {low:g} to {high:g}"
        )
    rate_sps = rate_sps or accuracy.rate_sps
    targets = np.linspace(low, high, count).round(12).clip(low, high).tolist()
    return Plan(channel, targets, accuracy.bands(rate_sps), addresses, samples, rate_sps)
