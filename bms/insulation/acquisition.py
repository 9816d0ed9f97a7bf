"""Runs the switches and takes the samples of one measurement."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from packhal.bms.insulation import disturbance, plausibility
from packhal.bms.insulation.branch import white_noise
from packhal.bms.insulation.settings import InsulationSettings, Method
from packhal.bms.insulation.solver import allowed_misfit_v
from packhal.bms.insulation.trace import Floats, Trace, from_rows
from packhal.drivers.insulation_bridge import InsulationBridge
from packhal.drivers.switches import Side
from packhal.hal import BusError, Clock, DataError

_REST_SAMPLES = 6
_LEAST_CLOSED_SAMPLES = 12
_MOST_FAILURES_IN_A_ROW = 3
_CHECK_EVERY = 6
_LONGEST_SLEEP_S = 0.01
_SWITCH_TIME_MARGIN = 1.25
_WATCHED_SAMPLES = 48
_LONGEST_GAP_PERIODS = 4
_LONGEST_FALL_S = 0.3


class Acquisition:
    """Raises `DataError` as soon as the signals show that going on is useless or unsafe."""

    def __init__(
        self,
        board: InsulationBridge,
        clock: Clock,
        settings: InsulationSettings,
        poll: Callable[[], None],
    ) -> None:
        self._board = board
        self._clock = clock
        self._settings = settings
        self._poll = poll
        self._rows: list[tuple[float, ...]] = []
        self._edges_s: list[tuple[float, float]] = []
        self._due_s = clock.now()
        self.changed = False
        """Whether a phase was broken off because the circuit changed."""

    def record_phase(self, side: Side, duration_s: float, *, settled_s: float = math.inf) -> None:
        """See both amplifiers at rest, so that no switch is stuck closed; then close one.

        The phase has at least 12 samples. It ends early if the circuit changes, or if it has
        settled after `settled_s`.
        """
        switches = self._board.switches
        self._record(None, switches.dead_time_s)
        closing_s = self._clock.now()
        with switches.closed(side):
            self._add_edge(closing_s)
            self._record(side, duration_s, settled_s)
            opening_s = self._clock.now()
        self._add_edge(opening_s)

    def trace(self) -> Trace:
        """Everything recorded, which ends with a switch still closed."""
        return replace(
            from_rows(self._rows),
            edges_s=np.array(self._edges_s[:-1]),
            switch_time_s=self._settings.switch_time_s,
            battery_offset_gain=self._board.battery_offset_gain,
        )

    def wait_until(self, time_s: float) -> None:
        """Sleep in steps short enough to notice a stop and to keep the lease."""
        while True:
            self._poll()
            self._board.switches.hold()
            left_s = time_s - self._clock.now()
            self._clock.sleep(min(left_s, _LONGEST_SLEEP_S))
            if left_s <= _LONGEST_SLEEP_S:
                return

    def _add_edge(self, earliest_s: float) -> None:
        self._edges_s.append((earliest_s, self._clock.now()))
        self._due_s = self._clock.now() + _SWITCH_TIME_MARGIN * self._settings.switch_time_s

    def _record(self, side: Side | None, duration_s: float, settled_s: float = math.inf) -> None:
        first = len(self._rows)
        start_s = self._clock.now()
        count, least = 0, _REST_SAMPLES if side is None else _LEAST_CLOSED_SAMPLES
        while count < least or self._clock.now() < start_s + duration_s:
            self._sample(side)
            count += 1
            if count % _CHECK_EVERY:
                continue
            self._check(side, max(first, len(self._rows) - 2 * _CHECK_EVERY))
            if side is None or self._settings.method != Method.FIT:
                continue
            watched = max(first, len(self._rows) - _WATCHED_SAMPLES)
            if disturbance.has_changed(*self._signals(side, watched)):
                self.changed = True
                self._follow_fall(side)
                break
            if self._rows[-1][0] - start_s >= settled_s:
                if disturbance.has_settled(*self._signals(side, first)):
                    break
                settled_s *= 2
        self.wait_until(self._due_s)

    def _follow_fall(self, side: Side) -> None:
        """Go on while the other terminal falls towards the chassis: how far tells the fault."""
        end_s = self._clock.now() + _LONGEST_FALL_S
        sign = 1 if side == Side.POSITIVE else -1
        while self._clock.now() < end_s:
            _, terminal_v, battery_v, allowed_v = self._signals(side, len(self._rows) - 3)
            other_v = battery_v - sign * terminal_v
            if not other_v[0] - other_v[-1] > allowed_v / 2:
                return
            self._sample(side)
            self._check(side, len(self._rows) - 2 * _CHECK_EVERY)

    def _signals(self, side: Side, first: int) -> tuple[Floats, Floats, Floats, float]:
        """Time, the closed switch's terminal, the battery and the misfit that is allowed.

        They begin at row `first`, or after the host last stalled.
        """
        trace, circuit = from_rows(self._rows[first:]), self._board.circuit
        if side == Side.POSITIVE:
            output_v, gain = trace.iso_pos_v, circuit.series_pos_ohm / circuit.feedback_pos_ohm
        else:
            output_v, gain = trace.iso_neg_v, circuit.series_neg_ohm / circuit.feedback_neg_ohm
        terminal_v = circuit.reference_v + (circuit.reference_v - output_v) * gain
        steps_s = np.diff(trace.time_s)
        stalls = np.flatnonzero(steps_s > _LONGEST_GAP_PERIODS * steps_s.min())
        kept = slice(stalls[-1] + 1 if stalls.size else 0, None)
        allowed_v = allowed_misfit_v(float(trace.battery_v[-1]), circuit, self._settings)
        return trace.time_s[kept], terminal_v[kept], trace.battery_v[kept], allowed_v

    def _sample(self, side: Side | None) -> None:
        for tries_left in reversed(range(_MOST_FAILURES_IN_A_ROW)):
            self.wait_until(self._due_s)
            before_s = self._clock.now()
            self._due_s = before_s + self._settings.sample_period_s
            try:
                sample = self._board.sample()
                break
            except (BusError, DataError):
                if not tries_left:
                    raise
        window_s = self._clock.now() - before_s
        volts = (sample.iso_pos_v, sample.iso_neg_v, sample.battery_v)
        self._rows.append(
            (
                before_s + window_s / 2,
                side == Side.POSITIVE,
                side == Side.NEGATIVE,
                *(math.nan if each is None else each for each in volts),
                window_s,
            )
        )

    def _check(self, side: Side | None, first: int) -> None:
        recent, circuit = from_rows(self._rows[first:]), self._board.circuit
        reason = plausibility.bad_signals(recent, circuit, self._settings)
        for switch, its_side, output_v in (
            ("S1", Side.POSITIVE, recent.iso_pos_v),
            ("S2", Side.NEGATIVE, recent.iso_neg_v),
        ):
            if not reason and side != its_side:
                resting_v = output_v[1:] - circuit.reference_v
                reason = plausibility.stuck_closed(
                    switch, resting_v, white_noise(resting_v), circuit
                )
        if reason:
            raise DataError(reason)
