"""Runs the switches and takes the samples of one measurement."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from packhal.bms.insulation import plausibility
from packhal.bms.insulation.branch import white_noise
from packhal.bms.insulation.settings import InsulationSettings
from packhal.bms.insulation.trace import Trace, from_rows
from packhal.drivers.insulation_bridge import InsulationBridge
from packhal.drivers.switches import Side
from packhal.hal import BusError, Clock, DataError

_REST_SAMPLES = 6
_MOST_FAILURES_IN_A_ROW = 3
_CHECK_EVERY = 6
_LONGEST_SLEEP_S = 0.01
_SWITCH_TIME_MARGIN = 1.25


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

    def record_phase(self, side: Side, duration_s: float) -> None:
        """See both amplifiers at rest, so that no switch is stuck closed; then close one."""
        switches = self._board.switches
        self._record(None, switches.dead_time_s)
        closing_s = self._clock.now()
        with switches.closed(side):
            self._add_edge(closing_s)
            self._record(side, duration_s)
            opening_s = self._clock.now()
        self._add_edge(opening_s)

    def trace(self) -> Trace:
        """Everything recorded, which ends with a switch still closed."""
        return replace(
            from_rows(self._rows),
            edges_s=np.array(self._edges_s[:-1]),
            switch_time_s=self._settings.switch_time_s,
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

    def _record(self, side: Side | None, duration_s: float) -> None:
        first = len(self._rows)
        end_s = self._clock.now() + duration_s
        count = 0
        while count < _REST_SAMPLES or self._clock.now() < end_s:
            self._sample(side)
            count += 1
            if count % _CHECK_EVERY == 0:
                self._check(side, max(first, len(self._rows) - 2 * _CHECK_EVERY))
        self.wait_until(self._due_s)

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
