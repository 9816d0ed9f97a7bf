"""A fitted calibration, with each point's error before and after it."""

import datetime
import statistics
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from packhal.bms.calibration import Method, Point, fit_correction, fit_shunt_ohm
from packhal.drivers.boards.correction import Correction
from packhal.tools.boards.calibration import Calibration, Channel, Entry, LineEntry, ShuntEntry

_MOST_ROWS_SHOWN = 15


class Row(NamedTuple):
    reference: float
    measured: float
    before_percent: float
    after_percent: float


@dataclass(frozen=True, slots=True)
class Outcome:
    channel: Channel
    entry: Entry
    rows: Sequence[Row]

    def as_record(self) -> dict[str, Any]:
        return {
            "channel": self.channel.name,
            "unit": self.channel.unit,
            "full_scale": self.channel.full_scale,
            **self.entry.model_dump(mode="json"),
            "points": [row._asdict() for row in self.rows],
        }

    def describe(self) -> Iterator[str]:
        channel, entry = self.channel, self.entry
        is_shunt = isinstance(entry, ShuntEntry)
        heading = "shunt" if is_shunt else "uncorrected"
        yield f"{'reference':>14}{heading:>14}{'error before':>15}{'error after':>15}"
        worst = sorted(self.rows, key=lambda row: -abs(row.after_percent))[:_MOST_ROWS_SHOWN]
        for row in sorted(worst):
            measured = f"{row.measured * 1e3:.6g} mV" if is_shunt else channel.show(row.measured)
            errors = f"{row.before_percent:>+z13.4f} %{row.after_percent:>+z13.4f} %"
            yield f"{channel.show(row.reference):>14}{measured:>14}{errors}"
        if len(self.rows) > len(worst):
            yield f"(the worst {len(worst)} of {len(self.rows)} points)"
        if isinstance(entry, ShuntEntry):
            yield f"{channel.name}: {entry.shunt_ohm * 1e6:.6g} µΩ"
        else:
            offset = channel.show(entry.offset, 4)
            yield f"{channel.name}, {entry.method}: gain {entry.gain:.6f}, offset {offset}"
        yield (
            f"worst error, of {channel.show(channel.full_scale)}: "
            f"{entry.error_before_percent:.4f} % before, {entry.error_after_percent:.4f} % after"
        )
        if len(self.rows) <= 2:
            yield "The line goes through these points, so they cannot show the error that is left."


def work_out(
    channel: Channel, points: Sequence[Point], method: Method, before: Calibration
) -> Outcome:
    if channel.nominal_ohm is None:
        old = before.correction(channel.name)
        new = fit_correction(points, method, channel.plausible)
    else:
        shunt_ohm = fit_shunt_ohm(points, channel.nominal_ohm, channel.plausible)
        meter_offset_v = statistics.fmean(volts - amps * shunt_ohm for amps, volts in points)
        old_ohm = before.shunt_ohm(channel.name, channel.nominal_ohm)
        old, new = (Correction(1 / ohm, meter_offset_v / ohm) for ohm in (old_ohm, shunt_ohm))
    rows = [
        Row(x, y, channel.percent(old.apply(y) - x), channel.percent(new.apply(y) - x))
        for x, y in points
    ]
    history: dict[str, Any] = {
        "made_with": dict(channel.made_with),
        "date": datetime.date.today(),
        "points": len(points),
        "error_before_percent": round(max(abs(row.before_percent) for row in rows), 4),
        "error_after_percent": round(max(abs(row.after_percent) for row in rows), 4),
    }
    if channel.nominal_ohm is not None:
        return Outcome(channel, ShuntEntry(shunt_ohm=shunt_ohm, **history), rows)
    entry = LineEntry(gain=new.gain, offset=new.offset, method=method.value, **history)
    return Outcome(channel, entry, rows)
