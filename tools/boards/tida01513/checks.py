"""The `doctor` checks of the TIDA-01513, with both switches open."""

from collections.abc import Callable, Iterator

from packhal.drivers.ads7950 import ADS7950
from packhal.drivers.boards.tida01513 import BridgeCircuit
from packhal.drivers.switches import Wiring
from packhal.hal.diagnosis import Finding
from packhal.tools.boards.backend import Backend
from packhal.tools.boards.checks import step, verdict
from packhal.tools.boards.settings import given
from packhal.tools.boards.tida01513.table import SwitchesTable, TIDA01513Table

_SCANS = 64
_NOISE_V = 1e-3


def check_idle_levels(backend: Backend, table: SwitchesTable) -> Finding:
    rest, other = ("high", "low") if table.active_low else ("low", "high")
    names = ("S1", "S2") if table.wiring is Wiring.DIRECT else (None, "enable")
    wrong = [
        f"{name} ({at})"
        for n, (name, at) in enumerate(zip(names, table.pins, strict=True))
        if name and backend.idle_pin(f"tida01513.switches.pins[{n}]", at).read() != table.active_low
    ]
    if not wrong:
        return Finding("switch lines", True, f"at rest ({rest}), both driven and left alone")
    return Finding(
        "switch lines",
        False,
        f"left alone, {' and '.join(wrong)} read {other}, which by the rig file closes a switch",
        f"disconnect the high voltage. If a {other} level really opens a switch, set active_low = "
        f"{str(not table.active_low).lower()} before any other command. If not, fit a "
        f"pull-{'up' if table.active_low else 'down'} of 10 kΩ or less, and run `packhal safe`",
    )


def check_bridge(
    open_adc: Callable[[], ADS7950], table: TIDA01513Table, least_v: float
) -> Iterator[Finding]:
    """Through an ADC of its own, since the rig's board would drive the switch lines."""
    with step("answers", "check the ADC's supply, ground and SPI wires against docs/wiring.md"):
        circuit = BridgeCircuit(**given(table.circuit))
        adc = open_adc()
        adc.check_link()
        block = adc.read_volts(table.channels, _SCANS)
    yield Finding("answers", True, f"every channel of the {table.part} carries its tag")
    pos_v, neg_v, divided_v = block.volts.mean(axis=0).tolist()
    yield _check_output("ISO_POS", "S1", pos_v, table.channels[0], circuit)
    yield _check_output("ISO_NEG", "S2", neg_v, table.channels[1], circuit)
    over_range = bool(block.clipped[:, 2].any()) and divided_v > circuit.reference_v
    yield _check_battery(divided_v, over_range, table, least_v)


def _check_output(
    signal: str, switch: str, output_v: float, channel: int, circuit: BridgeCircuit
) -> Finding:
    return verdict(
        signal,
        abs(output_v - circuit.reference_v) <= circuit.rest_error_v + _NOISE_V,
        f"{output_v:.3f} V; with {switch} open it rests at {circuit.reference_v:g} V",
        f"disconnect the high voltage. If it then rests, {switch} is stuck closed. If not, check "
        f"the amplifier's supply, its reference and the wire to channel {channel}",
    )


def _check_battery(
    divided_v: float, over_range: bool, table: TIDA01513Table, least_v: float
) -> Finding:
    battery_v = (divided_v - table.battery_zero_v) * table.battery_ratio
    if over_range:
        mend = f"check the divider, and the wire to channel {table.channels[2]}"
        return Finding("battery", False, "its channel is at the top of the ADC's range", mend)
    detail = f"{battery_v:.1f} V"
    if battery_v < -least_v:
        mend = "check its polarity, and battery_ratio and battery_zero_v in the rig file"
        return Finding("battery", False, detail, mend)
    if battery_v < least_v:
        advice = f"right if none is connected yet; measuring insulation takes {least_v:g} V"
        return Finding("battery", True, detail, advice)
    return Finding("battery", True, detail, "compare that with a multimeter: battery_ratio sets it")
