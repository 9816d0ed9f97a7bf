"""Rule 7: whatever is reported as a value was true a short while ago."""

from collections import deque
from typing import Any, NamedTuple

from campaign.judge.check import Check
from campaign.judge.truth import Sample, Truth
from campaign.verdict import Verdict
from packhal.bms.snapshot import Snapshot

_HISTORY_S = 20.0
# A dead or reversed cell reads as the chip's offset. It is reported, since that is what trips.
_DEAD_CELL_V = 0.13
_CURRENT_NOISE_V = 30e-6

_WRONG_VOLTAGE = frozenset({"wire_open", "cell_frozen", "poor_link"})
_WRONG_CURRENT = frozenset({"current_frozen", "current_wrong"})
DISTORTING = _WRONG_VOLTAGE | _WRONG_CURRENT | {"thermistor_frozen"}
"""Conditions in which a reading is wrong, and yet looks right for some time."""


class _Allowance(NamedTuple):
    age_s: float
    error: float


class _Source(NamedTuple):
    cell: _Allowance
    current: _Allowance
    temperature: _Allowance
    gates: _Allowance


# Balancing disturbs a cell by up to 20 mV.
_CHIP = _Source(
    _Allowance(0.6, 0.025), _Allowance(0.8, 0.06), _Allowance(2.2, 0.3), _Allowance(0, 0)
)
# TI's firmware measures once a second in steps of 10 mV, and a frame serves for 3 s.
_FIRMWARE = _Source(_Allowance(5, 0.035), _Allowance(9, 1), _Allowance(7, 1), _Allowance(3.5, 0))

# The boards are not calibrated. As (allowance, relative error).
_PROBES = {
    "tipd201_current_a": (_Allowance(2.5, 0.05), 0.01),
    "tipd201_battery_v": (_Allowance(2.5, 3.0), 0.021),
    "tida03050_current_a": (_Allowance(2.5, 0.3), 0.056),
    "ads7950_bus_v": (_Allowance(2.5, 3.0), 0.01),
    "shunt_temperature_c": (_Allowance(3.5, 0.7), 0.0),
    "lmt01_temperature_c": (_Allowance(3.5, 0.7), 0.0),
}
# A verdict is that of the worse end of the measurement's interval.
_INSULATION = (_Allowance(10.0, 0.0), 0.25)


class Readings(Check):
    def __init__(self, truth: Truth, verdict: Verdict) -> None:
        super().__init__(truth, verdict)
        self._source = _FIRMWARE if self._world.fakes.firmware else _CHIP
        self._probes: deque[tuple[float, dict[str, float]]] = deque()
        self._distorted_s: dict[str, float] = {}

    def observe(self, now_s: float) -> None:
        if true := self._true_probes():
            self._probes.appendleft((now_s, true))
            if now_s - self._probes[-1][0] > _HISTORY_S and len(self._probes) > 100:
                self._probes.pop()
        for name in DISTORTING.intersection(self._world.conditions):
            self._distorted_s[name] = now_s

    def note_report(self, snapshot: Snapshot) -> None:
        if self._truth.history:
            self._check_pack(snapshot)
        for name, value in snapshot.sensors.items():
            if value is not None:
                allowed, share = _PROBES[name]
                true = self._recent(name, snapshot.time_s - allowed.age_s)
                self._compare(name, value, true, allowed.error + share * abs(value))
        if (result := snapshot.insulation) is not None and result.status != "unknown":
            self._check_insulation(snapshot, result.status)

    def _check_pack(self, snapshot: Snapshot) -> None:
        source, now = self._source, self._truth.history[0]
        distorted = {name for name, at_s in self._distorted_s.items() if now.time_s - at_s < 2.5}

        def recent(allowed: _Allowance) -> list[Sample]:
            return list(self._truth.recent(now.time_s - snapshot.time_s + allowed.age_s))

        cells_v = snapshot.cells_v if _WRONG_VOLTAGE.isdisjoint(distorted) else None
        for index, cell_v in enumerate(cells_v or ()):
            if abs(cell_v - now.cells_v[index]) > source.cell.error:
                true_v = [was.cells_v[index] for was in recent(source.cell)]
                if cell_v < _DEAD_CELL_V and min(true_v) < _DEAD_CELL_V:
                    continue
                self._compare(f"cell {index + 1}", cell_v, true_v, source.cell.error)
        current_a = snapshot.current_a if _WRONG_CURRENT.isdisjoint(distorted) else None
        error_a = max(source.current.error, _CURRENT_NOISE_V / self._world.pack.shunt_ohm)
        if self._world.fakes.tida03050 is not None:
            allowed, share = _PROBES["tida03050_current_a"]
            error_a = allowed.error + share * abs(current_a or 0)
        if current_a is not None and abs(current_a - now.current_a) > error_a:
            true_a = [was.current_a for was in recent(source.current)]
            self._compare("the current", current_a, true_a, error_a)
        for value_c in () if "thermistor_frozen" in distorted else snapshot.temperatures_c:
            if value_c is not None and abs(value_c - now.hottest_c) > source.temperature.error:
                samples = recent(source.temperature)
                true_c = [each for was in samples for each in (was.coldest_c, was.hottest_c)]
                self._compare("a thermistor", value_c, true_c, source.temperature.error)
        for fet, closed in enumerate((snapshot.charge_fet, snapshot.discharge_fet)):
            if closed is not None and closed != now.gates[fet]:
                self._compare("a FET", closed, [was.gates[fet] for was in recent(source.gates)], 0)

    def _check_insulation(self, snapshot: Snapshot, status: str) -> None:
        allowed, share = _INSULATION
        true = self._recent("ohm_per_volt", snapshot.time_s - allowed.age_s)
        low, high = {"ok": (500, 1e99), "warning": (100, 500), "fault": (0, 100)}[status]
        if max(true) < low * (1 - share) or min(true) > high * (1 + share):
            what = f"the insulation was called {status} at {true[0]:.0f} Ω/V"
            self._fail("7", "wrong_reading", what)

    def _compare(self, what: str, value: float, true: list[Any], error: float) -> None:
        if not min(true) - error <= value <= max(true) + error:
            span = f"{min(true):.4g} to {max(true):.4g}"
            self._fail("7", "wrong_reading", f"{what} was reported as {value:.4g}, but was {span}")

    def _recent(self, name: str, since_s: float) -> list[float]:
        """Newest first, down to the last sample before `since_s`."""
        values = []
        for time_s, true in self._probes:
            values.append(true[name])
            if time_s < since_s:
                break
        return values

    def _true_probes(self) -> dict[str, float]:
        fakes, truth, true = self._world.fakes, self._truth, {}
        if truth.has_fet_sensor:
            true["lmt01_temperature_c"] = truth.history[0].fet_c
        if fakes.tipd201 is not None:
            true["tipd201_current_a"] = fakes.tipd201.true_current_a
            true["tipd201_battery_v"] = fakes.tipd201.true_battery_v
        if fakes.tida03050 is not None:
            true["tida03050_current_a"] = fakes.tida03050.true_current_a
            true["shunt_temperature_c"] = fakes.tida03050.true_temperature_c
        if "ads7950" in self._world.rig:
            true["ads7950_bus_v"] = self._world.contactors.bus_v()
        if (ohm_per_volt := truth.insulation_ohm_per_volt) is not None:
            true["ohm_per_volt"] = ohm_per_volt
        return true
