"""Estimates the FETs' temperature from the current, and the current that they can still carry.

The figures suit two pairs of 2 mΩ FETs on a two-layer board, at an assumed 7 K/W.
"""

import math
from collections import deque

from packhal.bms.protection.evidence import Quantity
from packhal.bms.protection.settings import Limits, fets_carry
from packhal.drivers.monitor import Fets

_RISE_AT_RATING_K = 35.0
_DIODE_RISE_AT_RATING_K = 245.0
_TAU_S = 60.0
# The cells warm themselves faster than they warm the air round the board.
_AMBIENT_TAU_S = 900.0
_DIODE_TAU_S = 2.0
# A reading of the current may be from before the FET closed.
_READING_AGE_S = 0.3
# From the current to the open FET.
_REACTION_S = 1.0
_MOST_AHEAD_K = 6.0
_SHORT_K = 10.0
_ADVICE_AHEAD = -math.expm1(-20.0 / _TAU_S)
_ADVICE_MARGIN_C = 12.0


class FetHeat:
    def __init__(self, limits: Limits) -> None:
        self.set_limits(limits)
        self.rise_k = 0.0
        self._time_s: float | None = None
        self._ambient_c: float | None = None
        self._current_a = 0.0
        self._diode_seen_s = -math.inf
        self._on_diode = [0.0, 0.0]
        """The share of the time, while charging and while discharging."""
        self._measured: deque[tuple[float, float]] = deque()
        self._has_sensor = False
        self.temperature_c = 25.0
        """The higher of the estimate and the sensor."""

    def set_limits(self, limits: Limits) -> None:
        self._limits = limits
        self._rating_a = limits.fet_rating_a
        self._has_sensor = False

    def update(
        self,
        now_s: float,
        current_a: float | None,
        fets: Fets | None,
        coldest_c: float | None,
        measured_c: float | None,
    ) -> Quantity:
        """The temperature to protect by. A current that is not known is taken to go on."""
        step_s, self._time_s = 0.0 if self._time_s is None else now_s - self._time_s, now_s
        if current_a is not None:
            self._current_a = current_a
        charge, discharge = fets or (True, True)
        amps = self._current_a if (charge if self._current_a > 0 else discharge) else 0.0
        if charge != discharge:
            self._diode_seen_s = now_s
        on_diode = now_s - self._diode_seen_s < _READING_AGE_S
        load = abs(amps) / self._rating_a
        steady_k = load * (_RISE_AT_RATING_K * load + _DIODE_RISE_AT_RATING_K * on_diode)
        self.rise_k -= (steady_k - self.rise_k) * math.expm1(-step_s / _TAU_S)
        if on_diode or any(self._on_diode):
            self._follow_diodes(step_s, amps, on_diode)
        if coldest_c is not None:
            ambient_c = min(coldest_c, self._ambient_c if self._ambient_c is not None else math.inf)
            share = -math.expm1(-step_s / _AMBIENT_TAU_S)
            self._ambient_c = ambient_c + share * (coldest_c - ambient_c)
        self.temperature_c = self._air_c + self.rise_k
        ahead_k = (steady_k - self.rise_k) * _REACTION_S / _TAU_S
        ahead_c = self.temperature_c + min(max(ahead_k, 0.0), _MOST_AHEAD_K)
        if measured_c is not None and (lasting_c := self._lasting_c(now_s, measured_c)) > ahead_c:
            self.temperature_c = lasting_c
            return lasting_c, "the FETs' temperature"
        return ahead_c, "the FETs' estimated temperature"

    def note_short(self) -> None:
        """No reading shows the current that they broke, so each short gets a fixed allowance."""
        self.rise_k += _SHORT_K

    def diode_overheats(self, current_a: float) -> bool:
        """Whether a body diode could not carry this for good."""
        rise_k = _DIODE_RISE_AT_RATING_K * current_a / self._rating_a
        return self._air_c + rise_k > self._limits.fet_max_c

    def most_a(self, discharging: bool) -> float:
        """The current that would bring them near their limit in 20 s."""
        room_k = self._limits.fet_max_c - _ADVICE_MARGIN_C - self.temperature_c
        steady_k = self.temperature_c - self._air_c + room_k / _ADVICE_AHEAD
        if steady_k <= 0:
            return 0.0
        diode_k = _DIODE_RISE_AT_RATING_K * self._on_diode[discharging]
        root_k = math.sqrt(diode_k**2 + 4 * _RISE_AT_RATING_K * steady_k)
        return self._rating_a * (root_k - diode_k) / (2 * _RISE_AT_RATING_K)

    @property
    def _air_c(self) -> float:
        return 25.0 if self._ambient_c is None else self._ambient_c

    def _follow_diodes(self, step_s: float, amps: float, on_diode: bool) -> None:
        share = -math.expm1(-step_s / _DIODE_TAU_S)
        for discharging, flowing in enumerate((amps > 1, amps < -1)):
            was = self._on_diode[discharging]
            now = was + share * ((flowing and on_diode) - was)
            self._on_diode[discharging] = now if now > 0.001 else 0.0

    def _lasting_c(self, now_s: float, measured_c: float) -> float:
        """The sensor's lowest over the delay, so that one wild reading trips nothing."""
        limits = self._limits
        if not self._has_sensor and not fets_carry(limits):
            # With a sensor to guard them, limits beyond the rating may mean larger FETs.
            self._rating_a = max(limits.charge_current_a, limits.discharge_current_a)
        self._has_sensor = True
        self._measured.append((now_s, measured_c))
        while now_s - self._measured[0][0] > limits.temperature_delay_s:
            self._measured.popleft()
        return min(celsius for _, celsius in self._measured)
