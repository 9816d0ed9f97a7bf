"""Joins the probes that have a role in the pack to the cell monitor's own readings."""

from dataclasses import replace

from packhal.bms.plausibility.comparison import Source
from packhal.bms.probes import ProbeReadings, Role
from packhal.drivers.monitor import CurrentSample, PackReadings


def fet_temperature(
    own: PackReadings | None, probes: ProbeReadings
) -> tuple[float | None, str | None]:
    """The hottest of the FETs' sensors, and why one is missing."""
    names = probes.roles.get(Role.FET_TEMPERATURE, ())
    if not names and own is not None and "fet_temperature_c" not in own.reasons:
        return own.fet_temperature_c, None
    all_c = [probes.values[name] for name in names]
    missing = [probes.reasons[name] for name in names if name in probes.reasons]
    if own is not None:
        all_c.append(own.fet_temperature_c)
        missing += filter(None, [own.reasons.get("fet_temperature_c")])
    hottest_c = max((celsius for celsius in all_c if celsius is not None), default=None)
    return hottest_c, f"no FET temperature: {missing[0]}" if missing else None


def with_probes(own: PackReadings, probes: ProbeReadings) -> tuple[PackReadings, list[Source]]:
    """The readings with the probes' current and thermistors, and every source of the current."""
    roles, readings = probes.roles, own
    currents = [Source("the cell monitor", own.current_a)]
    if not roles:
        return own, currents
    leading = roles.get(Role.CURRENT, ())
    currents += [
        Source(name, probes.values[name])
        for name in (*leading, *roles.get(Role.SECOND_CURRENT, ()))
    ]
    if leading:
        currents.insert(0, currents.pop(1))
        current_a = currents[0].value
        reasons = {name: why for name, why in own.reasons.items() if name != "current_a"}
        if current_a is None:
            reasons["current_a"] = probes.reasons[leading[0]]
        sample = None if current_a is None else CurrentSample(own.time_s, current_a)
        readings = replace(own, current_a=current_a, new_current=sample, reasons=reasons)
    if thermistors := roles.get(Role.CELL_TEMPERATURE):
        why = next((probes.reasons[name] for name in thermistors if name in probes.reasons), None)
        readings = replace(
            readings,
            temperatures_c=(*own.temperatures_c, *(probes.values[n] for n in thermistors)),
            reasons=({"temperatures_c": why} if why else {}) | dict(readings.reasons),
        )
    return readings, currents
