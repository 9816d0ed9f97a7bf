"""Writes a commented rig file that matches the wiring tables in the docs."""

import math
import re
from collections.abc import Mapping, Sequence

from packhal.bms.protection import Limits
from packhal.drivers.bq769x0.trips import trip_ranges
from packhal.drivers.monitor import TripRange
from packhal.hal import ConfigError
from packhal.tools.boards import BUILT_IN_BOARDS
from packhal.tools.boards.board import AnyBoard, InitChoices
from packhal.tools.boards.connection import SIMULATED, Connection
from packhal.tools.boards.monitor import MonitorBoard
from packhal.tools.boards.registry import BrokenPlugin, find_board, plugin_names
from packhal.tools.boards.settings import PackTable
from packhal.tools.rig.schema import PARTS, VERSION
from packhal.tools.toml import nearest

_CHARGING = """\
# [charging]
# stop_at = 0.8  # a state of charge; cells last longer if they are not kept full
"""
_BATTERY_LIMITS = """\
# [limits]  # for the whole battery: take them from its datasheet
# battery_max_v = 420
# battery_min_v = 300
# charge_current_a = 100  # continuous; trips after 2 s
# discharge_current_a = 300  # continuous; trips after 10 s, and at once at three times as much
"""
_USUAL_BUSES = {"i2c": "/dev/i2c-1", "spi": "/dev/spidev0.0"}
_USUAL_ADAPTER = "ftdi://ftdi:232h/1"


def rig_text(
    host: str,
    names: Sequence[str],
    pack: PackTable,
    shunt_ohm: float = 0.0005,
    parts: Sequence[str] = (),
) -> str:
    """`parts` are keys of `PARTS`. `ConfigError` for a board that is unknown, or for two that
    exclude each other."""
    boards = _find_boards(names) | {name: PARTS[name] for name in parts}
    monitors = [name for name, board in boards.items() if issubclass(board, MonitorBoard)]
    if len(monitors) > 1:
        raise ConfigError(f"choose one cell monitor, {' or '.join(monitors)}, not both")
    choices = InitChoices(host, pack.cells, shunt_ohm, _wiring(host, boards))
    sections = [
        "# A packhal rig. docs/wiring.md shows the wires, and docs/rig-keys.md every key.\n"
        f"# Check it with: packhal doctor FILE\nversion = {VERSION}\n"
    ]
    if serials := re.findall(r"SERIAL\d+", " ".join(choices.buses.values())):
        listed = " and ".join(serials)
        sections.append(f"# Replace {listed} by the numbers that `packhal doctor` lists.\n")
    if monitors:
        sections += [_pack(pack), _limits(pack, shunt_ohm), _CHARGING]
    else:
        sections.append(_BATTERY_LIMITS)
    for name, board in boards.items():
        sections.append(board.template(choices) or _required_keys(name, board, choices))
    return "\n".join(sections)


def _find_boards(names: Sequence[str]) -> dict[str, type[AnyBoard]]:
    boards = {}
    for name in [*(each for each in BUILT_IN_BOARDS if each in names), *names]:
        if (board := find_board(name)) is None:
            advice = nearest(name, [*BUILT_IN_BOARDS, *plugin_names()])
            raise ConfigError(f"--board: there is no board {name!r:.60}; {advice}")
        if issubclass(board, BrokenPlugin):
            raise ConfigError(board.problem)
        boards[name] = board
    return boards


def _wiring(host: str, boards: Mapping[str, type[AnyBoard]]) -> dict[str, str]:
    """Where each board goes. Adapters of the same kind are told apart by their serial numbers."""
    if host == SIMULATED:
        return dict.fromkeys(boards, SIMULATED)
    buses = {}
    for name, board in boards.items():
        on_pi, on_ftdi = board.usual_bus or ("", _USUAL_ADAPTER)
        buses[name] = on_ftdi if host == "ftdi" else on_pi
    if "contactors" in buses:
        buses.pop("heartbeat", None)  # It takes the other port of their adapter.
    usual = list(buses.values())
    alike = [name for name, at in buses.items() if at.startswith("ftdi:") and usual.count(at) > 1]
    for number, name in enumerate(alike, start=1):
        buses[name] = f"{buses[name].removesuffix('/1')}:SERIAL{number}/1"
    return buses


def _required_keys(name: str, board: type[AnyBoard], choices: InitChoices) -> str:
    """For a board with no template of its own, such as a plug-in."""
    lines = [f"[{name}]"]
    for key, about in board.table_type.model_fields.items():
        if about.annotation is Connection and key in _USUAL_BUSES:
            lines.append(f'{key} = "{choices.buses[name] or _USUAL_BUSES[key]}"')
        elif about.is_required():
            lines.append(f"# {key} =")
    return "\n".join(lines) + "\n"


def _pack(pack: PackTable) -> str:
    return f"""\
[pack]
chemistry = "{pack.chemistry}"  # nmc, nca or lfp
cells = {pack.cells}  # in series
capacity_ah = {pack.capacity_ah:g}  # of the whole pack
# keep_discharge = true  # if the pack powers this host: exit leaves the discharge FET closed
# cell_model = "my-cell.json"  # from `packhal gauge fit`; without it, a like cell stands in
"""


def _limits(pack: PackTable, shunt_ohm: float) -> str:
    # Calibration may find the shunt 10 % smaller, which raises the chip's lowest trips.
    ranges = [
        TripRange(*((1.15 * lowest_a, highest_a) for lowest_a, highest_a in each))
        for each in trip_ranges(shunt_ohm)
    ]
    limits = Limits.preset(pack.family, capacity_ah=pack.capacity_ah, trip_ranges=ranges)
    return f"""\
[limits]  # CHECK THESE against your cells' datasheet
overvoltage_v = {limits.overvoltage_v:g}
undervoltage_v = {limits.undervoltage_v:g}
charge_current_a = {limits.charge_current_a:.3g}  # continuous; trips after 2 s
discharge_current_a = {limits.discharge_current_a:.3g}  # continuous; trips after 10 s
overcurrent_a = {_rounded_down(limits.overcurrent_a):g}  # after 40 ms, by the chip itself
short_circuit_a = {_rounded_down(limits.short_circuit_a):g}  # after 0.2 ms, by the chip itself
charge_min_c = {limits.charge_min_c:g}
charge_max_c = {limits.charge_max_c:g}
discharge_min_c = {limits.discharge_min_c:g}
discharge_max_c = {limits.discharge_max_c:g}
# fet_rating_a = {limits.fet_rating_a:g}  # what warms the FETs by 35 K
"""


def _rounded_down(current_a: float) -> float:
    step_a = 10.0 ** (math.floor(math.log10(current_a)) - 2)
    return math.floor(current_a / step_a + 1e-9) * step_a
