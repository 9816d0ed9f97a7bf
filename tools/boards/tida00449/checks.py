"""The `doctor` checks of the bq769x0."""

import struct
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

from packhal.drivers.bq769x0 import BQ769x0, conversions, registers
from packhal.drivers.bq769x0.link import Link
from packhal.drivers.bq769x0.parts import INPUTS_PER_GROUP, PARTS, CellMap, Part
from packhal.drivers.monitor import Alarm, PackReadings
from packhal.hal import BusError, DataError, I2CDevice, NackError
from packhal.hal.diagnosis import Finding
from packhal.tools.boards.checks import DeadEndError, step, verdict
from packhal.tools.boards.monitor import MonitorBoard, check_alarms, check_cells, check_temperatures

_BUS_READS = 20
# Below this the chip itself takes an input for a shorted one (UV_MINQUAL).
_LIVE_INPUT_V = 0.5
# Far less than a cell, and more than a load step between two conversions.
_PACK_MISMATCH_V = 1.5
# Some 30 counts of the coulomb counter.
_IDLE_SHUNT_V = 250e-6

_CHECK_BUS = (
    "check the pull-ups on SDA and SCL, the ground wire and the length of the leads, and hold the "
    "board's MSP430 in reset (J7-1 to ground): it is a second master"
)
_WAKE = (
    "the chip sleeps after power-up and in ship mode: press the boot button, S1. If that does not "
    "help, check SCL (J6-1), SDA (J6-2), ground (J7-4) and that the cells are connected"
)


def check_monitor(board: MonitorBoard[Any, BQ769x0], part: Part) -> Iterator[Finding]:
    @cache
    def open_at(address: int) -> I2CDevice:
        return board.rig.backend.i2c(f"tida00449.i2c@{address:#04x}", board.table.i2c, address)

    limits = board.limits()
    # Pull-ups on the chip's own regulator leave the lines low while it sleeps.
    with step("answers", f"press the boot button, S1. If that does not help, {_CHECK_BUS}"):
        monitor = board.driver
        _start(monitor, part, open_at)
    yield Finding("answers", True, f"at {part.address:#04x}, {_crc(part.crc)}, as a {part.name}")
    with step("bus", _CHECK_BUS):
        bus = _check_bus(monitor)
        readings = board.settled()
        inputs_v = _inputs_v(monitor, part)
    yield bus
    yield check_alarms(readings)
    if Alarm.NOT_READY in readings.alarms:
        return
    yield (count := _check_cell_count(inputs_v, part, board.pack.cells, readings))
    if count.ok:
        yield check_cells(readings, limits)
    unfitted = "check its leads; if none is fitted there, list the TS pins in use in thermistors"
    yield from check_temperatures(readings, limits, unfitted)
    yield _check_current(readings, board.table.shunt_ohm)


def _start(monitor: BQ769x0, part: Part, open_at: Callable[[int], I2CDevice]) -> None:
    """The driver writes nothing before it has seen that the CRC is as the part number says."""
    try:
        monitor.start()
    except (NackError, DataError) as error:
        found = _identify(open_at)
        if found is None and isinstance(error, NackError):
            detail = "nothing answers at 0x08 or 0x18"
            raise DeadEndError(Finding("answers", False, detail, _WAKE)) from error
        if found is None or (found.address, found.crc) == (part.address, part.crc):
            raise
        raise DeadEndError(_wrong_part(part, found)) from error


def _identify(open_at: Callable[[int], I2CDevice]) -> Part | None:
    """A part that answers as the chip does, found by reading alone."""
    for variant in {(each.address, each.crc): each for each in PARTS.values()}.values():
        chip = open_at(variant.address)
        try:
            Link(chip, variant).confirm_variant()
        except (BusError, DataError):
            continue
        return variant
    return None


def _wrong_part(part: Part, found: Part) -> Finding:
    names = [
        f'"{each.name}"'
        for each in PARTS.values()
        if (each.groups, each.address, each.crc) == (part.groups, found.address, found.crc)
    ]
    return Finding(
        "answers",
        False,
        f"a chip answers at {found.address:#04x} {_crc(found.crc)}, but a {part.name} does so at "
        f"{part.address:#04x} {_crc(part.crc)}",
        "set part under [tida00449] to the number on the chip"
        + f", probably {' or '.join(names)}" * bool(names),
    )


def _crc(has_crc: bool) -> str:
    return "with a CRC" if has_crc else "without a CRC"


def _check_bus(monitor: BQ769x0) -> Finding:
    before = monitor.bus_errors
    for _ in range(_BUS_READS):
        monitor.measure()
    errors = monitor.bus_errors - before
    detail = f"{errors or 'no'} failed transfers in {_BUS_READS} readings"
    return verdict("bus", not errors, detail, _CHECK_BUS)


def _inputs_v(monitor: BQ769x0, part: Part) -> list[float]:
    """All of the chip's inputs, those that the rig takes to be shorted too."""
    count = part.groups * INPUTS_PER_GROUP
    codes = struct.unpack(f">{count}H", monitor.read_registers(registers.VC1_HI, 2 * count))
    return [monitor.calibration.cell_v(code & conversions.CODE_MASK) for code in codes]


def _check_cell_count(
    inputs_v: list[float], part: Part, cells: int, readings: PackReadings
) -> Finding:
    live = tuple(n for n, input_v in enumerate(inputs_v, 1) if input_v > _LIVE_INPUT_V)
    expected = CellMap(part, cells).inputs
    if live != expected:
        fits = len(live) >= 3 * part.groups and live == CellMap(part, len(live)).inputs
        mend = f"check the sense wires: {cells} cells go on inputs {_listed(expected)}"
        if fits:
            mend = f"if the pack has {len(live)} cells, set cells = {len(live)}; if not, {mend}"
        detail = f"the rig has {cells} cells, but {len(live)} inputs have one: {_listed(live)}"
        return Finding("cell count", False, detail, mend)
    if readings.cells_v is None or readings.pack_v is None:
        return Finding("cell count", True, f"{cells}")
    sum_v = sum(readings.cells_v)
    return verdict(
        "cell count",
        abs(readings.pack_v - sum_v) < _PACK_MISMATCH_V,
        f"{cells}, which add up to {sum_v:.2f} V; the pack reads {readings.pack_v:.2f} V",
        "the chip has cells that the rig does not know of: check part and cells in the rig file",
    )


def _listed(inputs: tuple[int, ...]) -> str:
    return ", ".join(map(str, inputs)) or "none"


def _check_current(readings: PackReadings, shunt_ohm: float) -> Finding:
    current_a, fets = readings.current_a, readings.fets
    if current_a is None:
        return Finding("current", False, readings.reasons["current_a"], _CHECK_BUS)
    if any(fets):
        states = (f"{name} FET {'closed' if on else 'open'}" for name, on in fets._asdict().items())
        return Finding("current", True, f"{current_a:.2f} A, {', '.join(states)}")
    return verdict(
        "current",
        abs(current_a) * shunt_ohm < _IDLE_SHUNT_V,
        f"{current_a:.2f} A with both FETs open",
        "disconnect the load and the charger: a FET has failed short, or something bypasses them",
    )
