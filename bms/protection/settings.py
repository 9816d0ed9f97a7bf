"""The limits that a pack is held to, and what each chemistry allows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Literal, NamedTuple, Self

from packhal.drivers.monitor import TripRange, Trips
from packhal.hal import ConfigError

Chemistry = Literal["nmc", "lfp"]

_VOLTAGE_PRESETS: dict[str, dict[str, Any]] = {
    "nmc": {"overvoltage_v": 4.25, "undervoltage_v": 2.75, "overvoltage_hysteresis_v": 0.15},
    "lfp": {"overvoltage_v": 3.65, "undervoltage_v": 2.5, "overvoltage_hysteresis_v": 0.2},
}
_TEMPERATURE_BOUNDS = {
    "charge_min_c": (0.0, 25.0),
    "charge_max_c": (25.0, 60.0),
    "discharge_min_c": (-30.0, 25.0),
    "discharge_max_c": (25.0, 80.0),
}
_BOUNDS = {
    "nmc": {"overvoltage_v": (3.9, 4.3), "undervoltage_v": (2.5, 3.1), **_TEMPERATURE_BOUNDS},
    "lfp": {"overvoltage_v": (3.45, 3.8), "undervoltage_v": (2.0, 3.0), **_TEMPERATURE_BOUNDS},
}
_CUSTOM_BOUNDS = _TEMPERATURE_BOUNDS | {
    "overvoltage_v": (2.5, 4.5),
    "undervoltage_v": (1.5, 3.1),
    "charge_min_c": (-30.0, 25.0),
}
_HOTTEST_FET_C = 150.0

# TI's 12.6 Ah pack, whose continuous trips lie 10 % above its 9 A and 50 A. Presets scale from it.
_REFERENCE_AH = 12.6
_REFERENCE_CHARGE_A = 10.0
_REFERENCE_DISCHARGE_A = 55.0
_REFERENCE_FET_A = 50.0
_REFERENCE_OVERCURRENT_A = 200.0
_REFERENCE_SHORT_A = 310.0
_REFERENCE_RANGES = (TripRange((16, 100), (44, 200)), TripRange((34, 200), (88, 400)))
# Large cells are made for energy and not for power.
_LARGE_CHARGE_C = 0.5
_LARGE_DISCHARGE_C = 1.0
# A calibrated shunt moves the monitor's range by a few percent.
_INSIDE_RANGE = 1.1
_MOST_FET_OVERLOAD = 1.25
_HIGHEST_PLAUSIBLE_C = 40.0

# An LFP cell rests between these over most of its charge, so no recovery may wait for them.
_LFP_PLATEAU_V = (3.15, 3.38)
_BELOW_OVERVOLTAGE_V = 0.05
_ABOVE_UNDERVOLTAGE_V = 0.25


class Damage(NamedTuple):
    """Beyond these a cell may be ruined, however well it reads afterwards."""

    low_v: float
    high_v: float
    hot_c: float


_DAMAGE = {"nmc": Damage(2.0, 4.4, 75.0), "lfp": Damage(1.8, 4.0, 75.0)}
_TRICKLE_BELOW_V = {"nmc": 2.6, "lfp": 2.2}


@dataclass(frozen=True, slots=True, kw_only=True)
class Limits:
    """Trip levels, delays and hysteresis. Start from `preset`. Currents are positive.

    Limits that contradict each other or the chemistry are a `ConfigError`.
    """

    chemistry: Chemistry

    overvoltage_v: float
    """Charging stops when a cell is above this. The chip enforces it too."""

    overvoltage_delay_s: float = 2.0
    """How long a cell may be above `overvoltage_v`."""

    overvoltage_hysteresis_v: float
    """Charging resumes this far below `overvoltage_v`."""

    overvoltage_warning_margin_v: float = 0.03
    """The warning comes this far below `overvoltage_v`."""

    undervoltage_v: float
    """Discharging stops when a cell is below this. The chip enforces it too."""

    undervoltage_delay_s: float = 4.0
    """How long a cell may be below `undervoltage_v`."""

    undervoltage_hysteresis_v: float = 0.3
    """Discharging resumes this far above `undervoltage_v`."""

    undervoltage_warning_margin_v: float = 0.15
    """The warning comes this far above `undervoltage_v`."""

    charge_current_a: float
    """The largest continuous charge current."""

    charge_current_delay_s: float = 2.0
    """How long the current may be above `charge_current_a`."""

    discharge_current_a: float
    """The largest continuous discharge current. It must be below `overcurrent_a`."""

    discharge_current_delay_s: float = 10.0
    """How long the current may be above `discharge_current_a`."""

    overcurrent_a: float = _REFERENCE_OVERCURRENT_A
    """The chip's overcurrent trip. It must be below `short_circuit_a`."""

    overcurrent_delay_s: float = 0.04
    """How long the chip lets an overcurrent flow."""

    short_circuit_a: float = _REFERENCE_SHORT_A
    """The chip's short-circuit trip."""

    short_circuit_delay_s: float = 200e-6
    """How long the chip lets a short circuit flow."""

    charge_min_c: float = 0.0
    """The coldest that a cell may be charged. It must not be below `discharge_min_c`."""

    charge_max_c: float = 45.0
    """The hottest that a cell may be charged. It must not be above `discharge_max_c`."""

    discharge_min_c: float = -20.0
    """The coldest that a cell may be discharged."""

    discharge_max_c: float = 60.0
    """The hottest that a cell may be discharged."""

    fet_max_c: float = 90.0
    """Both FETs open when they are hotter than this. It may be at most 150 °C."""

    temperature_delay_s: float = 2.0
    """How long a cell may be beyond a temperature limit."""

    temperature_hysteresis_c: float = 5.0
    """A cell's temperature fault ends this far inside its limit."""

    temperature_warning_margin_c: float = 3.0
    """The warning comes this far inside a cell's temperature limit."""

    fet_hysteresis_c: float = 30.0
    """The FETs close again this far below `fet_max_c`."""

    open_fet_current_a: float = 0.5
    """More than this through an open FET means that it has failed. Keep it above the current
    sensor's offset and noise."""

    retries: int = 3
    """How often a short, an overload, or a fault of the chip or a sensor may recover before it
    latches, from 0 to 10."""

    retry_delay_s: float = 10.0
    """How long the cause of such a fault must be gone before a retry."""

    fet_rating_a: float = _REFERENCE_FET_A
    """The steady current that warms the FETs by 35 K, for the estimate of their temperature."""

    custom_window: bool = False
    """Allow voltages and a coldest charge that are unusual for the chemistry."""

    test_wires: bool = True
    """Test the sense wires by bleeding the cells. Turn it off only for a ladder of resistors on a
    bench, which fails the test."""

    @classmethod
    def preset(
        cls,
        chemistry: str,
        *,
        capacity_ah: float = _REFERENCE_AH,
        trip_ranges: Sequence[TripRange] = _REFERENCE_RANGES,
        **changes: Any,
    ) -> Self:
        """The limits for "nmc" (also NCA) or "lfp" cells, with `changes`.

        The currents follow the capacity, as far as the FETs carry them and the monitor can trip at
        them. `trip_ranges` are by default those of a TIDA-00449 with its own shunt.
        """
        if chemistry not in _VOLTAGE_PRESETS:
            raise ConfigError(f'chemistry must be "nmc" or "lfp", not {chemistry!r}')
        currents = _preset_currents(capacity_ah, trip_ranges, changes)
        preset: dict[str, Any] = {"chemistry": chemistry, **_VOLTAGE_PRESETS[chemistry], **currents}
        return cls(**preset | changes)

    def __post_init__(self) -> None:
        self._check_each()
        self._check_together()

    @property
    def trips(self) -> Trips:
        """The part that the monitor chip enforces by itself."""
        return Trips(**{field.name: getattr(self, field.name) for field in fields(Trips)})

    def concerns(self, capacity_ah: float) -> list[str]:
        """What is allowed here but unwise for a pack of this size, for a person to read."""
        found = []
        most_a = max(self.charge_current_a, self.discharge_current_a)
        if not fets_carry(self):
            found.append(
                f"FETs rated for {self.fet_rating_a:g} A overheat at the {most_a:g} A that the "
                "limits allow: if the board has larger ones, set fet_rating_a"
            )
        preset_a = Limits.preset(self.chemistry, capacity_ah=capacity_ah).overcurrent_a
        if self.overcurrent_a > max(_HIGHEST_PLAUSIBLE_C * capacity_ah, 2 * preset_a):
            found.append(
                f"the overcurrent trip of {self.overcurrent_a:g} A is more than a "
                f"{capacity_ah:g} Ah pack may give into a short: lower overcurrent_a and "
                "short_circuit_a, with a larger shunt if the monitor needs one"
            )
        if not self.test_wires:
            found.append(
                "test_wires is off, so an open sense wire can let a cell be overcharged: "
                "turn it on before you connect real cells"
            )
        return found

    def _check_each(self) -> None:
        if self.chemistry not in _BOUNDS:
            raise ConfigError(f'chemistry must be "nmc" or "lfp", not {self.chemistry!r}')
        bounds = _CUSTOM_BOUNDS if self.custom_window else _BOUNDS[self.chemistry]
        for name, (lowest, highest) in bounds.items():
            if not lowest <= getattr(self, name) <= highest:
                low, high = _CUSTOM_BOUNDS[name]
                advice = ", or set custom_window = true if your cells' datasheet allows it"
                raise ConfigError(
                    f"{name} = {getattr(self, name):g} does not suit {self.chemistry} cells: "
                    f"it must be from {lowest:g} to {highest:g}"
                    + advice
                    * (low <= getattr(self, name) <= high)
                )
        others = (*bounds, "chemistry", "retries", "custom_window", "test_wires")
        for field in fields(self):
            value = getattr(self, field.name)
            if field.name not in others and not 0 < value < math.inf:
                raise ConfigError(f"{field.name} must be above 0, not {value:g}")
        if not 0 <= self.retries <= 10:
            raise ConfigError(f"retries must be from 0 to 10, not {self.retries}")
        if self.fet_max_c > _HOTTEST_FET_C:
            raise ConfigError(f"fet_max_c must be at most {_HOTTEST_FET_C:g}")

    def _check_together(self) -> None:
        hysteresis_c, window = self.temperature_hysteresis_c, cell_window(self)
        must_rise = {
            ("undervoltage_v + its hysteresis", "overvoltage_v - its hysteresis"): (
                window.undervoltage_reset_v,
                window.overvoltage_reset_v,
            ),
            ("undervoltage_v + its warning margin", "overvoltage_v - its warning margin"): (
                self.undervoltage_v + self.undervoltage_warning_margin_v,
                self.overvoltage_v - self.overvoltage_warning_margin_v,
            ),
            ("charge_min_c + the hysteresis", "charge_max_c - the hysteresis"): (
                self.charge_min_c + hysteresis_c,
                self.charge_max_c - hysteresis_c,
            ),
            ("discharge_current_a", "overcurrent_a"): (
                self.discharge_current_a,
                self.overcurrent_a,
            ),
            ("overcurrent_a", "short_circuit_a"): (self.overcurrent_a, self.short_circuit_a),
            ("fet_hysteresis_c", "fet_max_c"): (self.fet_hysteresis_c, self.fet_max_c),
        }
        for (lower, upper), (low, high) in must_rise.items():
            if not low < high:
                raise ConfigError(f"{lower} ({low:g}) must be below {upper} ({high:g})")
        if self.charge_min_c < self.discharge_min_c or self.charge_max_c > self.discharge_max_c:
            raise ConfigError(
                f"charge_min_c to charge_max_c ({self.charge_min_c:g} to {self.charge_max_c:g}) "
                "must lie within discharge_min_c to discharge_max_c "
                f"({self.discharge_min_c:g} to {self.discharge_max_c:g})"
            )


class CellWindow(NamedTuple):
    """The cell voltages that follow from the limits."""

    charge_v: float
    """What a charger should hold the highest cell at."""

    discharge_v: float
    """What a load should keep the lowest cell above."""

    overvoltage_reset_v: float
    undervoltage_reset_v: float

    trickle_below_v: float
    damage: Damage


def cell_window(limits: Limits) -> CellWindow:
    over_v, under_v = limits.overvoltage_v, limits.undervoltage_v
    over_reset_v = over_v - limits.overvoltage_hysteresis_v
    under_reset_v = under_v + limits.undervoltage_hysteresis_v
    discharge_v = under_v + _ABOVE_UNDERVOLTAGE_V
    foot_v, top_v = _LFP_PLATEAU_V
    if limits.chemistry == "lfp" and under_v < foot_v < top_v < over_v:
        over_reset_v = max(over_reset_v, top_v)
        under_reset_v = min(under_reset_v, foot_v)
        discharge_v = min(discharge_v, (under_v + 2 * foot_v) / 3)
    usual = _DAMAGE[limits.chemistry]
    return CellWindow(
        charge_v=over_v - _BELOW_OVERVOLTAGE_V,
        discharge_v=discharge_v,
        overvoltage_reset_v=over_reset_v,
        undervoltage_reset_v=under_reset_v,
        trickle_below_v=min(_TRICKLE_BELOW_V[limits.chemistry], under_v - 0.1),
        damage=Damage(
            low_v=min(usual.low_v, under_v - 0.4),
            high_v=over_v + 0.15 if limits.custom_window else usual.high_v,
            hot_c=max(usual.hot_c, limits.discharge_max_c + 10),
        ),
    )


def fets_carry(limits: Limits) -> bool:
    """Whether the FETs that `fet_rating_a` describes can carry the continuous limits."""
    most_a = max(limits.charge_current_a, limits.discharge_current_a)
    return most_a <= _MOST_FET_OVERLOAD * limits.fet_rating_a


def _preset_currents(
    capacity_ah: float, ranges: Sequence[TripRange], given: dict[str, Any]
) -> dict[str, float]:
    """Each fits around those that are `given`, so that changing one never spoils another."""
    scale = min(1.0, capacity_ah / _REFERENCE_AH)
    fet_scale = given.get("fet_rating_a", _REFERENCE_FET_A) / _REFERENCE_FET_A
    discharge_a = min(
        max(_REFERENCE_DISCHARGE_A * scale, _LARGE_DISCHARGE_C * capacity_ah),
        _REFERENCE_DISCHARGE_A * fet_scale,
    )
    over_a = discharge_a * _REFERENCE_OVERCURRENT_A / _REFERENCE_DISCHARGE_A
    if (chosen_a := given.get("discharge_current_a")) is not None:
        ceiling_a = _REFERENCE_OVERCURRENT_A if chosen_a < _REFERENCE_OVERCURRENT_A else math.inf
        over_a = max(over_a, min(2 * chosen_a, ceiling_a))
    short_ratio = _REFERENCE_SHORT_A / _REFERENCE_OVERCURRENT_A
    if over_a >= given.get("short_circuit_a", math.inf):
        over_a = given["short_circuit_a"] / short_ratio
    over_a = given.get("overcurrent_a", over_a)
    short_a = given.get("short_circuit_a", short_ratio * over_a)
    over_a, short_a = _within_reach(
        {"overcurrent_a": over_a, "short_circuit_a": short_a}, ranges, given
    )
    if discharge_a >= over_a:
        discharge_a = over_a / 2
    charge_a = max(_REFERENCE_CHARGE_A * scale, _LARGE_CHARGE_C * capacity_ah)
    return {
        "charge_current_a": min(charge_a, discharge_a),
        "discharge_current_a": discharge_a,
        "overcurrent_a": over_a,
        "short_circuit_a": short_a,
    }


def _within_reach(
    wanted: dict[str, float], ranges: Sequence[TripRange], given: dict[str, Any]
) -> list[float]:
    """The nearest two trips that the monitor can take. One that was `given` stays as it is."""
    choices = []
    for reach in ranges:
        levels_a, misfit = [], 0.0
        for name, wanted_a in wanted.items():
            lowest_a, highest_a = getattr(reach, name)
            if name in given:
                levels_a.append(wanted_a)
                misfit += 0.0 if lowest_a <= wanted_a <= highest_a else math.inf
            else:
                levels_a.append(min(max(wanted_a, _INSIDE_RANGE * lowest_a), highest_a))
                misfit += abs(levels_a[-1] - wanted_a) / levels_a[-1]
        choices.append((misfit, [float(f"{level_a:.12g}") for level_a in levels_a]))
    return min(choices)[1]
