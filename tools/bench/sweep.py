"""Steps a channel's input through a plan, and holds each reading against TI's limit."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from packhal.hal import OutOfRangeError
from packhal.tools.bench.plans import Plan
from packhal.tools.calibration.channels import SimulatedInput, read_uncorrected
from packhal.tools.calibration.prompts import ask_amount, tell
from packhal.tools.plotting import figure
from packhal.tools.rig import Rig


class Stimulus(Protocol):
    def set(self, value: float) -> float:
        """Bring the input to about `value`, and return what it really is."""


class Person:
    """A `Stimulus` with a supply and a multimeter."""

    def __init__(self, plan: Plan, fake: SimulatedInput | None) -> None:
        self._plan = plan
        self._fake = fake
        self._asked = 0

    def set(self, value: float) -> float:
        channel = self._plan.channel
        self._asked += 1
        tell(
            f"Point {self._asked} of {len(self._plan.targets)}: set about {channel.show(value, 4)}"
        )
        shown = self._fake.set(value) if self._fake else None
        reading = ask_amount("The meter reads", channel.shown_unit[0], default=shown)
        assert reading is not None
        return reading


class SweepPoint(NamedTuple):
    """What the board gave is None where it is over range."""

    reference: float
    uncorrected: float | None
    measured: float | None
    error_percent: float | None
    limit_percent: float

    @property
    def passed(self) -> bool:
        return self.error_percent is not None and abs(self.error_percent) <= self.limit_percent


class Band(NamedTuple):
    up_to: float | None
    limit_percent: float
    worst_percent: float | None


def measure_point(
    rig: Rig, plan: Plan, stimulus: Stimulus, target: float, samples: int | None = None
) -> SweepPoint:
    channel = plan.channel
    reference = stimulus.set(target)
    limit_percent = plan.limit_percent(reference)
    try:
        uncorrected = read_uncorrected(rig, channel, samples)
    except OutOfRangeError:
        return SweepPoint(reference, None, None, None, limit_percent)
    measured = rig.calibration.correction(channel.name).apply(uncorrected)
    error_percent = channel.percent(measured - reference)  # TIPD201, equation 33.
    return SweepPoint(reference, uncorrected, measured, error_percent, limit_percent)


@dataclass(slots=True)
class Sweep:
    """The points so far."""

    plan: Plan
    simulated: bool
    calibrated: bool
    points: list[SweepPoint] = field(default_factory=list)

    @property
    def header(self) -> list[str]:
        unit = self.plan.channel.unit.lower()
        values = [f"{name}_{unit}" for name in ("reference", "uncorrected", "measured")]
        return [*values, "error_percent", "limit_percent", "passed", "simulated"]

    def add(self, point: SweepPoint) -> list[object]:
        """Returns its row."""
        self.points.append(point)
        return [*point, int(point.passed), int(self.simulated)]

    @property
    def misses(self) -> int:
        return sum(not point.passed for point in self.points)

    @property
    def over_range(self) -> int:
        return sum(point.measured is None for point in self.points)

    @property
    def bands(self) -> list[Band]:
        return [self._band(*band) for band in self.plan.bands]

    @property
    def complete(self) -> bool:
        return len(self.points) == len(self.plan.targets)

    def as_record(self) -> dict[str, Any]:
        channel = self.plan.channel
        return {
            "simulated": self.simulated,
            "channel": channel.name,
            "unit": channel.unit,
            "full_scale": channel.full_scale,
            "rate_sps": self.plan.rate_sps,
            "calibrated": self.calibrated,
            "planned": len(self.plan.targets),
            "points": len(self.points),
            "misses": self.misses,
            "over_range": self.over_range,
            "bands": [band._asdict() for band in self.bands],
            "complete": self.complete,
            "passed": self.complete and not self.misses,
        }

    def describe(self) -> Iterator[str]:
        channel = self.plan.channel
        yield self.title
        for band in self.bands:
            where = "the rest" if len(self.bands) > 1 else "all points"
            if band.up_to is not None:
                where = f"within ±{channel.show(band.up_to)}"
            worst = band.worst_percent
            result = "no reading" if worst is None else f"worst {worst:+.4f} %"
            yield f"  {where:<18}{result:<18}TI's limit ±{band.limit_percent:g} %"
        if self.over_range:
            yield f"  {self.over_range} over range, which count as misses"
        verdict = "MISSED" if self.misses else "PASSED" if self.complete else "INCOMPLETE"
        planned = "" if self.complete else f", out of {len(self.plan.targets)} planned"
        yield f"{verdict}: {self.misses} outside the limits in {len(self.points)} points{planned}"

    @property
    def title(self) -> str:
        channel, rate_sps = self.plan.channel, self.plan.rate_sps
        return (
            f"{'SIMULATED: ' * self.simulated}{channel.name}, "
            f"{'calibrated' if self.calibrated else 'not calibrated'}, "
            f"{f'{rate_sps:g} SPS, ' if rate_sps else ''}"
            f"error in % of {channel.show(channel.full_scale)}"
        )

    def plot(self, path: Path) -> None:
        unit, scale = self.plan.channel.shown_unit
        references = [point.reference for point in self.points]
        edges = [sign * up_to for up_to, _ in self.plan.bands[:-1] for sign in (-1, 1)]
        low, high = min(*references, *self.plan.span), max(*references, *self.plan.span)
        steps = sorted([low, high, *(edge for edge in edges if low < edge < high)])
        limits = [self.plan.limit_percent((a + b) / 2) for a, b in pairwise(steps)]
        with figure(path, title=self.title) as (axes,):
            shown = [step * scale for step in steps]
            lower = [-limit for limit in limits]
            axes.stairs(
                limits, shown, baseline=lower, fill=True, alpha=0.15, color="C2", label="TI's limit"
            )
            for label, style, points in (
                ("within", "C0.", [p for p in self.points if p.passed]),
                ("missed", "C3.", [p for p in self.points if p.error_percent and not p.passed]),
                ("over range", "kx", [p for p in self.points if p.measured is None]),
            ):
                if points:
                    errors = [point.error_percent or 0.0 for point in points]
                    axes.plot([p.reference * scale for p in points], errors, style, label=label)
            axes.use_sticky_edges = False
            axes.set(xlabel=f"reference ({unit})", ylabel="error (% of full scale)")
            axes.legend(loc="upper left", bbox_to_anchor=(1, 1))

    def _band(self, up_to: float, limit_percent: float) -> Band:
        errors = [
            point.error_percent
            for point in self.points
            if point.limit_percent == limit_percent and point.error_percent is not None
        ]
        worst_percent = max(errors, key=abs, default=None)
        return Band(up_to if math.isfinite(up_to) else None, limit_percent, worst_percent)
