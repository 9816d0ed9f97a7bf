"""Runs the gauge over a log, in constant memory, and scores it where the log knows the truth."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TextIO

from packhal.bms.gauge import ChargeState, GaugeInput, ModelGauge
from packhal.tools.gauge.score import Score, ShownScore

LogRow = tuple[float, tuple[float, ...], float, float | None, float | None]

_HEADER = "time_s,soc,soc_sigma,soc_shown,remaining_ah,remaining_wh\n"
# Numbers only, so nothing needs quoting, and this is several times quicker than a CSV writer.
_ROW = "%r,%.5f,%.5f,%.5f,%.6g,%.6g\n"
_UNKNOWN_ROW = "%r,,,,,\n"
_MOST_PLOT_POINTS = 4000


class Point(NamedTuple):
    time_s: float
    soc: float
    soc_sigma: float
    shown: float | None
    soc_ref: float | None


@dataclass
class Replay:
    """What a replay leaves behind. `points` is an even thinning of the rows, for a plot."""

    shown: ShownScore
    rows: int = 0
    last: ChargeState = field(default_factory=ChargeState)
    last_soc: tuple[float, float] | None = None
    score: Score = field(default_factory=Score)
    shown_against_ref: Score = field(default_factory=Score)
    points: list[Point] = field(default_factory=list)

    def as_record(self) -> dict[str, Any]:
        soc, sigma = self.last_soc or (None, None)
        record = {
            "rows": self.rows,
            "soc": soc,
            "soc_sigma": sigma,
            "counted_ah": self.last.counted_ah,
            "capacity_ah": min(filter(None, self.last.cells_capacity_ah or ()), default=None),
            "resistance_ohm": max(filter(None, self.last.cells_resistance_ohm or ()), default=None),
            "soc_shown": self.last.soc,
            "remaining_ah": self.last.remaining_ah,
            "weak_cells": self.last.weak_cells,
        }
        if self.score.rows:
            record["rms_error"] = self.score.rms
            record["max_error"] = self.score.worst
            record["within_2_sigma"] = self.score.coverage
        if self.shown.at_cut_off.rows:
            record["shown_at_cut_off"] = self.shown.at_cut_off.worst
            record["remaining_rms_error_ah"] = self.shown.remaining_ah.rms
        for score in (self.shown_against_ref, self.shown.soc):
            if score.rows:
                record["shown_rms_error"] = score.rms
        return record

    def describe(self) -> str:
        record = self.as_record()
        capacity_ah, ohm = record["capacity_ah"], record["resistance_ohm"]
        ending = "unknown: no row had a working cell's voltage"
        if self.last_soc:
            ending = f"{self.last_soc[0]:.1%} ± {2 * self.last_soc[1]:.1%} (2 sigma)"
        lines = [
            f"rows        {self.rows}",
            f"last charge {ending}",
            *self._last_shown(),
            f"counted     {self.last.counted_ah:+.3f} Ah",
            "capacity    " + ("unknown" if capacity_ah is None else f"{capacity_ah:.3f} Ah"),
            "resistance  " + ("unknown" if ohm is None else f"{1000 * ohm:.1f} mOhm at 25 °C"),
        ]
        if self.score.rows:
            lines.append(
                f"error       {100 * self.score.rms:.2f} points RMS, {100 * self.score.worst:.2f} "
                f"at most; soc_ref within 2 sigma in {self.score.coverage:.1%} of rows"
            )
        if self.last.weak_cells:
            lines.append(f"weak cells  {', '.join(map(str, self.last.weak_cells))}")
        return "\n".join([*lines, *self._shown_errors()])

    def _last_shown(self) -> list[str]:
        if self.last.soc is None:
            return []
        return [f"last shown  {self.last.soc:.1%}, with {self.last.remaining_ah:.3f} Ah left"]

    def _shown_errors(self) -> list[str]:
        shown, lines = self.shown, []
        score, truth = shown.soc, "the charge that was then delivered"
        if not score.rows:
            score, truth = self.shown_against_ref, "soc_ref"
        if score.rows:
            lines.append(f"shown       off by {100 * score.rms:.2f} points RMS from {truth}")
        if count := shown.at_cut_off.rows:
            lines += [
                f"remaining   off by {shown.remaining_ah.rms:.3f} Ah RMS",
                f"cut-offs    {count}, with at most {shown.at_cut_off.worst:.1%} shown",
            ]
        return lines


def replay(
    gauge: ModelGauge, rows: Iterable[LogRow], shown: ShownScore, out: TextIO | None
) -> Replay:
    """Writes a row of CSV for each row in. `soc_ref` goes past the gauge unseen."""
    if out is not None:
        out.write(_HEADER)
    result, stride = Replay(shown), 1
    for index, (time_s, cells_v, current_a, temperature_c, soc_ref) in enumerate(rows):
        state = gauge.update(GaugeInput(time_s, cells_v, current_a, temperature_c))
        rated = gauge.rated_soc()
        result.rows, result.last, result.last_soc = index + 1, state, rated
        if rated is None or state.soc is None:
            if out is not None:
                out.write(_UNKNOWN_ROW % time_s)
            continue
        if out is not None:
            out.write(_ROW % (time_s, *rated, state.soc, state.remaining_ah, state.remaining_wh))
        shown.add(state, min(cells_v))
        if soc_ref is not None:
            result.score.add(rated[0] - soc_ref, rated[1])
        if index % stride == 0:
            if soc_ref is not None:
                result.shown_against_ref.add(state.soc - soc_ref)
            result.points.append(Point(time_s, *rated, state.soc, soc_ref))
            if len(result.points) > _MOST_PLOT_POINTS:
                del result.points[1::2]
                stride *= 2
    shown.finish()
    return result
