"""Faults of the bridge itself. Each check gives the reason why a trace is useless, or None."""

import math

import numpy as np

from packhal.bms.insulation.branch import Branch
from packhal.bms.insulation.settings import InsulationSettings
from packhal.bms.insulation.trace import Floats, Trace, changes
from packhal.drivers.insulation_bridge import BridgeCircuit

_LEAST_SAMPLES = 10
_MOST_CHANGES = 1000
_PERIOD_S = (1e-7, 60.0)
_HIGHEST_BATTERY_V = 1e5
_SIGMAS = 6.0
_STUCK_SAMPLES = 3
# What may leak through an open switch: 0.1 µA, with TI's feedback resistor.
_LEAKAGE_V = 0.5e-3


def bad_signals(trace: Trace, circuit: BridgeCircuit, settings: InsulationSettings) -> str | None:
    for signal, output_v in (("ISO_POS", trace.iso_pos_v), ("ISO_NEG", trace.iso_neg_v)):
        if not ((output_v > circuit.output_min_v) & (output_v < circuit.output_max_v)).all():
            return (
                f"the {signal} amplifier is saturated or the ADC clips: check the amplifier's "
                "supply, the ADC's range, and that the resistors suit the battery voltage"
            )
    if not (np.abs(trace.battery_v) < _HIGHEST_BATTERY_V).all():
        return (
            "the battery channel is at an end of its range: the battery voltage is too low to "
            "measure with, or too high for the divider"
        )
    if (lowest_v := trace.battery_v.min()) < settings.min_battery_v:
        return (
            f"the battery voltage is too low to measure with: {lowest_v:.1f} V, "
            f"and the least is {settings.min_battery_v:g} V"
        )
    return None


def bad_sequence(trace: Trace) -> str | None:
    if (trace.s1 & trace.s2).any():
        return "S1 and S2 were closed together"
    for switch, closed in (("S1", trace.s1), ("S2", trace.s2)):
        if (count := int(closed.sum())) < _LEAST_SAMPLES:
            return f"{switch} was closed for {count} samples, and the least is {_LEAST_SAMPLES}"
    if len(changes(trace)) > min(_MOST_CHANGES, len(trace.time_s) / _LEAST_SAMPLES * 2):
        return "the switches change too often to measure anything"
    shortest_s, longest_s = _PERIOD_S
    with np.errstate(over="ignore"):
        steps_s = np.diff(trace.time_s)
    if not shortest_s <= np.median(steps_s) <= steps_s.max() <= longest_s:
        return f"the samples are not {shortest_s:g} to {longest_s:g} s apart: check the time's unit"
    return None


def stuck_closed(
    switch: str, resting_v: Floats, noise_v: float, circuit: BridgeCircuit
) -> str | None:
    """`resting_v` is an output less the reference, while its switch should have been open."""
    for count in (_STUCK_SAMPLES, len(resting_v)):
        if len(resting_v) >= count >= _STUCK_SAMPLES:
            worst_v = np.abs(moving_sum(resting_v, count)).max() / count
            if worst_v > circuit.rest_error_v + _SIGMAS * noise_v / math.sqrt(count):
                return (
                    f"{switch} is stuck closed, or its amplifier is faulty: the output is "
                    f"{worst_v * 1e3:.0f} mV from the reference while the switch should be open"
                )
    return None


def stuck_open(branch: Branch, circuit: BridgeCircuit) -> str | None:
    """A closed switch whose amplifier stays at rest.

    A dead short is not like that, since the reference drives a current into it. A terminal that
    happens to sit at the reference voltage is, so this is a suspicion only.
    """
    moved_v = branch.output_v[branch.closed] - circuit.reference_v - branch.offset_v
    for count in (_LEAST_SAMPLES, len(moved_v)):
        sigma_v = math.hypot(branch.offset_sigma_v, branch.noise_v / math.sqrt(count))
        if np.abs(moving_sum(moved_v, count)).max() / count > _LEAKAGE_V + _SIGMAS * sigma_v:
            return None
    return f"{branch.switch} seems stuck open: {branch.signal} does not move when it closes"


def moving_sum(values: Floats, count: int) -> Floats:
    totals = np.concatenate([[0.0], np.cumsum(values)])
    return np.asarray(totals[count:] - totals[:-count])
