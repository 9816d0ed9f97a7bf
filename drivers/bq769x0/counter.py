"""Follows the coulomb counter's 250 ms schedule from outside.

The chip overwrites an unread sample without a flag, so only the time can show a missed one.
"""

import math

from packhal.drivers.bq769x0.conversions import CC_SATURATION, CC_VOLTS_PER_CODE
from packhal.drivers.monitor import CurrentSample

_PERIOD_S = 0.25
_CLOCK_TOLERANCE = 0.035
_SHORTEST_PERIOD_S = _PERIOD_S * (1 - _CLOCK_TOLERANCE)
_LONGEST_PERIOD_S = _PERIOD_S * (1 + _CLOCK_TOLERANCE)
_FRESH_S = 2 * _LONGEST_PERIOD_S


class CoulombCounter:
    def __init__(self, shunt_ohm: float, now_s: float) -> None:
        self._amps_per_code = CC_VOLTS_PER_CODE / shunt_ohm
        self._flag_clear_s = now_s
        self._ended_s: float | None = None
        self._taken_s = -math.inf
        self._newest: CurrentSample | None = None
        self._reason = "no conversion yet"
        self.beyond_a: float | None = None
        """The end of the range that the newest conversion was clipped at, if it was."""

    def note_flag_clear(self, time_s: float) -> None:
        self._flag_clear_s = time_s

    def take(self, code: int, read_s: float, acknowledged_s: float) -> CurrentSample | None:
        """Account for a conversion that was read and then acknowledged; None if it is clipped."""
        earliest_s = max(self._flag_clear_s, read_s - _LONGEST_PERIOD_S)
        missed = 0
        ended_s = read_s
        if self._ended_s is not None:
            if acknowledged_s - self._flag_clear_s > _SHORTEST_PERIOD_S:
                missed = max(0, math.floor((read_s - self._ended_s) / _PERIOD_S) - 1)
            # Kept on the nominal grid while the polls allow it, so that charge is counted against
            # the host's clock and not the chip's, which can be 3.5 % off.
            ended_s = min(max(self._ended_s + (missed + 1) * _PERIOD_S, earliest_s), read_s)
        self._ended_s, self._taken_s, self._flag_clear_s = ended_s, read_s, read_s
        if abs(code) >= CC_SATURATION:
            self._newest = None
            self.beyond_a = math.copysign(CC_SATURATION * self._amps_per_code, code)
            self._reason = f"over range: beyond ±{abs(self.beyond_a):.0f} A"
        else:
            self.beyond_a = None
            self._newest = CurrentSample(ended_s, code * self._amps_per_code, missed)
            self._reason = "the coulomb counter has stopped"
        return self._newest

    def current(self, now_s: float) -> tuple[float | None, str]:
        """The newest current, or None and the reason."""
        if self._newest is None or now_s - self._taken_s > _FRESH_S:
            return None, self._reason
        return self._newest.current_a, ""
