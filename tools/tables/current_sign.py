"""Finding out from a cell's voltage whether its current has the wrong sign."""

from dataclasses import dataclass

# A cell's voltage follows a step in its current at once, and in the same direction.
_STEP_OF_PEAK = 0.2
_STEP_V = 0.005
_STEP_WITHIN_S = 120.0
_STEPS_TO_STOP_EARLY = 30

# Under a steady load, a cold cell that warms itself recovers by some tenths of a volt.
_STEADY_WITHIN = 0.1
_DRIFT_V = 0.4
_DRIFT_AFTER_S = 300.0
_DOUBTFUL_DRIFT_V = 0.02


@dataclass(slots=True)
class SignCheck:
    """Gathers evidence against "positive current charges" from the rows of a log."""

    _agreeing: int = 0
    _opposing: int = 0
    _peak_a: float = 0.0
    _signed: bool = False
    _time_s: float = float("-inf")
    _voltage_v: float = 0.0
    _current_a: float = 0.0
    _steady: tuple[float, float, float] = (0.0, 0.0, 0.0)
    _drift_v: float = 0.0
    """How far the voltage has followed steady currents."""

    def add(self, time_s: float, voltage_v: float, current_a: float) -> str | None:
        """Take in a row. Returns the evidence once it is strong enough not to read on."""
        size_a = abs(current_a)
        if current_a < 0:
            self._signed = True
        if size_a > self._peak_a:
            self._peak_a = size_a
        step_a, step_v = current_a - self._current_a, voltage_v - self._voltage_v
        recent = time_s - self._time_s <= _STEP_WITHIN_S
        self._time_s, self._voltage_v, self._current_a = time_s, voltage_v, current_a

        since_s, from_v, steady_a = self._steady
        if abs(current_a - steady_a) >= _STEADY_WITHIN * size_a:
            self._steady = (time_s, voltage_v, current_a)
        elif size_a > self._peak_a / 2:
            sign = 1.0 if current_a > 0 else -1.0
            self._drift_v += sign * step_v
            if sign * (from_v - voltage_v) > _DRIFT_V and time_s - since_s > _DRIFT_AFTER_S:
                verb = "charging" if current_a > 0 else "discharging"
                return f"the voltage goes from {from_v:g} V to {voltage_v:g} V while {verb}"

        if abs(step_a) > _STEP_OF_PEAK * self._peak_a and abs(step_v) >= _STEP_V and recent:
            if step_a * step_v > 0:
                self._agreeing += 1
            else:
                self._opposing += 1
                return self._evidence(at_least=_STEPS_TO_STOP_EARLY, ratio=4)
        return None

    def verdict(self) -> str | None:
        """The evidence at the end of the log, if it is enough to refuse it."""
        # A log that has lost its signs still has its charging steps right.
        return self._evidence(at_least=2, ratio=4 if self._signed else 0.5)

    def doubt(self) -> str | None:
        """The evidence at the end of the log, if it is worth a warning."""
        if self._drift_v < -_DOUBTFUL_DRIFT_V and not self._agreeing:
            course = "rises while discharging" if self._signed else "falls while charging"
            return f"the voltage {course}, by {-self._drift_v:.2f} V"
        return self._evidence(at_least=1, ratio=0.5)

    def _evidence(self, *, at_least: int, ratio: float) -> str | None:
        if self._opposing < max(at_least, ratio * self._agreeing):
            return None
        steps = self._opposing + self._agreeing
        return f"the voltage moves against the current in {self._opposing} of {steps} steps"
