"""A sweep's points held against TI's limits, as text, JSON and a plot."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

from packhal.tools.bench.plans import Plan
from packhal.tools.plotting import figure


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


@dataclass(slots=True)
class Sweep:
    """The points so far."""

    plan: Plan
    simulated: bool
    calibrated: bool
    points: list[SweepPoint] = field(default_factory=list)

    @property
    def misses(self) -> int:
        return sum(not point.passed for point in self.points)

    @property
    def over_range(self) -> int:
        return sum(point.measured is None for point in self.points)

    @property
    def bands(self) -> list[Band]:
        bands = []
        for up_to, limit in self.plan.bands:
            errors = [point.error_percent for point in self.points if point.limit_percent == limit]
            worst = max((error for error in errors if error is not None), key=abs, default=None)
            bands.append(Band(up_to if math.isfinite(up_to) else None, limit, worst))
        return bands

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
