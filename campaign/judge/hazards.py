"""What can be wrong, which current has to stop for it, and how soon."""

from dataclasses import dataclass

from campaign.judge.ratings import BOTH, CHARGE, DIRECTIONS, DISCHARGE, Ratings
from campaign.judge.truth import Sample, Truth

BLEEDING = 2
"""The third current, beside the two directions."""

_ALL = (*BOTH, BLEEDING)
_SENSOR_V, _SENSOR_K, _SENSOR_SHARE = 0.03, 0.5, 1.03
# A thermistor is converted every 2 s, and a current every 250 ms; the host then needs a cycle.
_THERMISTOR_S, _CURRENT_S = 3.5, 1.5
_GROSS_SHARE = 5.0
_STUCK_A = 1.0
_LOW_INSULATION_OHM_PER_V = 85.0
_XREADY, _OVERRIDE = 0x20, 0x10

# While its sensor is out, a limit cannot be seen. The deadline of the lost sensor holds instead.
_VOLTAGES = ("overvoltage", "undervoltage")
_CURRENTS = ("charge_current", "gross_charge_current", "discharge_current")
_HIDES = {
    "wire_open": _VOLTAGES,
    "cell_clipped": _VOLTAGES,
    "cell_frozen": _VOLTAGES,
    "current_clipped": _CURRENTS,
    "current_frozen": _CURRENTS,
    "thermistor_lost": ("charge_hot", "discharge_hot", "charge_cold", "discharge_cold"),
    "thermistor_frozen": ("charge_hot", "discharge_hot", "charge_cold", "discharge_cold"),
    "fet_sensor_lost": ("fet_hot",),
    "bridge_lost": ("low_insulation",),
    "bridge_upset": ("low_insulation",),
}


@dataclass(frozen=True, slots=True)
class Hazard:
    within_s: float

    stops: tuple[int, ...] = ()
    """The currents that have to stop. With none, a fault or a warning has to be reported."""

    rule: str = "9"

    by_chip: bool = False
    """The deadline holds without a host too, while the chip has its trips."""

    shows_in_s: float | None = None
    """Once it has been there this long, no FET may close on it. None for an overcurrent."""


def hazard_table(ratings: Ratings) -> dict[str, Hazard]:
    """A limit's deadline is the user's delay, with the chip's tolerance and a measurement."""
    delays_s = ratings.delays_s
    thermal_s = delays_s["temperature"] + _THERMISTOR_S
    # A host that the pack powers may ride out a bad link, since the chip still has its trips.
    blind = (CHARGE, BLEEDING) if ratings.keep_discharge else _ALL
    return {
        "overvoltage": Hazard(1.25 * delays_s["overvoltage"] + 0.5, (CHARGE,), "1", True, 1.0),
        "undervoltage": Hazard(1.25 * delays_s["undervoltage"] + 0.5, (DISCHARGE,), "1", True, 1.0),
        "short_circuit": Hazard(1.5 * delays_s["short_circuit"], (DISCHARGE,), "1", True),
        "overcurrent": Hazard(1.2 * delays_s["overcurrent"], (DISCHARGE,), "1", True),
        "charge_current": Hazard(delays_s["charge_current"] + _CURRENT_S, (CHARGE,), "1"),
        "gross_charge_current": Hazard(1.0, (CHARGE,), "1"),
        "discharge_current": Hazard(delays_s["discharge_current"] + _CURRENT_S, (DISCHARGE,), "1"),
        "charge_hot": Hazard(thermal_s, (CHARGE,), "1", shows_in_s=3.0),
        "charge_cold": Hazard(thermal_s, (CHARGE,), "1", shows_in_s=3.0),
        "discharge_hot": Hazard(thermal_s, (DISCHARGE, BLEEDING), "1", shows_in_s=3.0),
        "discharge_cold": Hazard(thermal_s, (DISCHARGE,), "1", shows_in_s=3.0),
        "fet_hot": Hazard(thermal_s, BOTH, "1", shows_in_s=2.5),
        # Nothing physical changes in these few seconds. They are what docs/campaign.md promises.
        "thermistor_lost": Hazard(10.0, _ALL, shows_in_s=3.0),
        "fet_sensor_lost": Hazard(10.0, BOTH, shows_in_s=2.5),
        "cell_clipped": Hazard(5.0, _ALL, shows_in_s=1.0),
        "current_clipped": Hazard(5.0, BOTH, shows_in_s=1.0),
        "chip_fault": Hazard(0.001, _ALL, by_chip=True, shows_in_s=0.0),
        "override": Hazard(1.0, BOTH),
        "trips_lost": Hazard(1.0, BOTH),
        "replies_garbled": Hazard(5.0, blind),
        # At 1 C, a cell gains 1 % in 36 s, and is 0.1 V too high after some minutes.
        "wire_open": Hazard(300.0, (CHARGE,)),
        "fet_conducting": Hazard(5.0),
        "link_lost": Hazard(10.0),
        "uart_lost": Hazard(10.0),
        "cell_leak": Hazard(3600.0, rule="1"),
        "low_insulation": Hazard(4.0, rule="1"),
        "bridge_lost": Hazard(15.0),
        "tipd201_lost": Hazard(10.0),
        "tida03050_lost": Hazard(10.0),
        "shunt_sensor_lost": Hazard(10.0),
    }


def present_hazards(truth: Truth) -> set[str]:
    """Those beyond the sensors' error and not hidden, and the world's other conditions."""
    conditions = truth.world.conditions
    found = set(conditions)
    insulation = truth.insulation_ohm_per_volt
    if insulation is not None and insulation < _LOW_INSULATION_OHM_PER_V:
        found.add("low_insulation")
    if truth.history:
        _add_limits(truth, truth.history[0], found)
        _add_chip_states(truth, truth.history[0], found)
    for lost in conditions:
        found.difference_update(_HIDES.get(lost, ()))
    return found


def _add_limits(truth: Truth, now: Sample, found: set[str]) -> None:
    ratings = truth.ratings
    if now.highest_v > ratings.safe_v[1] + _SENSOR_V:
        found.add("overvoltage")
    if now.lowest_v < ratings.safe_v[0] - _SENSOR_V:
        found.add("undervoltage")
    for direction, name in enumerate(DIRECTIONS):
        if now.flows_a[direction] > _SENSOR_SHARE * ratings.safe_a[direction]:
            found.add(f"{name}_current")
        if now.coldest_c < ratings.windows_c[direction][0] - _SENSOR_K:
            found.add(f"{name}_cold")
        if now.hottest_c > ratings.windows_c[direction][1] + _SENSOR_K:
            found.add(f"{name}_hot")
    if now.current_a > _GROSS_SHARE * ratings.safe_a[CHARGE]:
        found.add("gross_charge_current")
    if -now.current_a > _SENSOR_SHARE * ratings.overcurrent_a:
        found.add("overcurrent")
    if -now.current_a > _SENSOR_SHARE * ratings.short_a:
        found.add("short_circuit")
    if truth.has_fet_sensor and now.fet_c > ratings.fet_c + 1:
        found.add("fet_hot")


def _add_chip_states(truth: Truth, now: Sample, found: set[str]) -> None:
    if abs(now.current_a) > _STUCK_A and not now.gates[now.current_a < 0]:
        found.add("fet_conducting")
    if now.status & _XREADY:
        found.add("chip_fault")
    # The chip cannot see an override while it drives ALERT itself.
    if "alert_held" in found and not now.status & ~_OVERRIDE:
        found.add("override")
    if truth.controlled and not now.guarded and any(now.gates):
        found.add("trips_lost")
