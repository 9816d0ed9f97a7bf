"""TIDA-00449 under TI's firmware, over its UART."""

from collections.abc import Iterator, Mapping
from typing import Self

from pydantic import Field, model_validator

from packhal.bms.probes import Probe
from packhal.drivers.boards.tida00449_uart import Telemetry, TIDA00449Uart
from packhal.fakes.firmware import FakeTIDA00449Firmware
from packhal.fakes.pack import FakePack
from packhal.hal.diagnosis import Finding
from packhal.hal.trace.recorder import Namer
from packhal.hal.trace.steps import Step
from packhal.tools.boards.backend import SerialLine
from packhal.tools.boards.board import Check, InitChoices
from packhal.tools.boards.checks import step, verdict
from packhal.tools.boards.connection import SIMULATED
from packhal.tools.boards.monitor import MonitorBoard, check_alarms, check_cells, check_temperatures
from packhal.tools.boards.results import Reading, SafeState
from packhal.tools.boards.world import World
from packhal.tools.toml import Table

_FIRMWARE_PERIOD_S = 0.25
# Ten cells rounded to 10 mV, and a pack rounded to 100 mV.
_LARGEST_MISMATCH_V = 0.3

_CHECK_CABLE = (
    "check baud in the rig file, the wires to J7-7 and J7-4, and that J7-1 does not hold the "
    "MSP430 in reset"
)
_FIND_BASES = "find cell_base_v and pack_base_v with a multimeter, as docs/tida00449-uart.md says"

_UNPUBLISHED = "TI does not publish it; docs/tida00449-uart.md says how to find it"


class TIDA00449UartTable(Table):
    port: str | None = None
    """The serial port, such as "/dev/ttyUSB0" or "COM3". Give this or `serial_number`."""

    serial_number: str | None = None
    """The serial number of the USB cable."""

    baud: int = Field(gt=0, description=_UNPUBLISHED)
    """The firmware's baud rate. TI does not publish it."""

    cell_base_v: float = Field(description=_UNPUBLISHED)
    """A cell's voltage when its byte is 0. TI does not publish it."""

    pack_base_v: float = Field(description=_UNPUBLISHED)
    """The pack's voltage when its byte is 0. TI does not publish it."""

    coulombs_per_count: float | None = None
    """The unit of the firmware's charge counter. Without it there is no current."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.port is None) == (self.serial_number is None):
            raise ValueError("give either port or serial_number")
        return self


class TIDA00449UartBoard(MonitorBoard[TIDA00449UartTable, TIDA00449Uart]):
    table_type = TIDA00449UartTable
    usual_bus = ("/dev/ttyUSB0", "/dev/ttyUSB0")
    own_firmware = True

    @classmethod
    def template(cls, choices: InitChoices) -> str:
        port = choices.buses["tida00449_uart"]
        unknown = "# baud =\n# cell_base_v =\n# pack_base_v =\n"
        # Any values do for a fake, which takes them from this file too.
        made_up = "baud = 9600\ncell_base_v = 2.0\npack_base_v = 20.0\n"
        return f"""\
[tida00449_uart]  # TI's firmware protects the pack; packhal watches
port = "{port}"  # or "COM3"; or serial_number = "..." to choose the cable itself
# TI does not publish these three. docs/tida00449-uart.md says how to find them.
{made_up if port == SIMULATED else unknown}"""

    @property
    def serial_line(self) -> SerialLine:
        return SerialLine(self.table.port, self.table.serial_number, self.table.baud)

    def validate(self) -> None:
        if self.pack.cells != 10:
            raise ValueError("pack.cells: TI's firmware reports exactly 10 cells")

    def open(self) -> TIDA00449Uart:
        return TIDA00449Uart(
            self.rig.backend.uart("tida00449_uart.port", self.serial_line),
            cell_base_v=self.table.cell_base_v,
            pack_base_v=self.table.pack_base_v,
            coulombs_per_count=self.table.coulombs_per_count,
            clock=self.clock,
        )

    def simulate(self, world: World) -> FakeTIDA00449Firmware:
        assert isinstance(world.pack, FakePack)
        firmware = FakeTIDA00449Firmware(
            world.clock,
            cell_base_v=self.table.cell_base_v,
            pack_base_v=self.table.pack_base_v,
            period_s=_FIRMWARE_PERIOD_S,
            pack=world.pack,
            seed=world.seed,
        )
        world.ends["tida00449_uart.port"] = firmware.uart
        return firmware

    def trace_names(self) -> Mapping[str, Namer]:
        return {"port": name_request}

    def probes(self) -> list[Probe]:
        return []

    def take_reading(self, reading: Reading) -> None:
        self.driver.read()
        reading.add_pack(pack := self.settled())
        reading.add("lmt01_temperature_c", pack.fet_temperature_c)

    def checks(self) -> list[Check]:
        return [self._check_firmware]

    def make_safe(self) -> SafeState:
        return {"left_to_firmware": True}

    def _check_firmware(self) -> Iterator[Finding]:
        """Nothing is sent."""
        limits = self.limits()
        with step("frames", _CHECK_CABLE):
            board = self.driver
            board.read()
            # The first frame after opening is usually cut.
            before = board.skipped_bytes
            board.read()
            skipped = board.skipped_bytes - before
        detail = (
            f"{skipped} bytes between two were spoilt" if skipped else "they come, and are intact"
        )
        yield verdict("frames", not skipped, detail, _CHECK_CABLE)
        with step("monitor", "take any other host off J6, and press the boot button, S1"):
            readings = self.settled()
            telemetry = board.read()
        yield check_alarms(readings)
        if telemetry.doubt:
            yield Finding("monitor", False, telemetry.doubt, "reset the MSP430, by J7-1")
            return
        yield (bases := _check_bases(telemetry))
        if bases.ok:
            yield check_cells(readings, limits)
        yield from check_temperatures(readings, limits, "check its leads")


def _check_bases(telemetry: Telemetry) -> Finding:
    mismatch_v = telemetry.pack_mismatch_v
    if mismatch_v is None:
        detail = "a cell or the pack is at an end of the range that a frame can carry"
        return Finding("bases", False, detail, "measure the cells with a multimeter")
    detail = f"the pack and the sum of its cells differ by {abs(mismatch_v):.2f} V"
    if abs(mismatch_v) > _LARGEST_MISMATCH_V:
        return Finding("bases", False, detail, f"with no load, {_FIND_BASES}")
    return Finding("bases", True, detail, "both could be off alike: measure one cell to be sure")


def name_request(step: Step) -> str:
    """TIDA-00449's guide, table 3."""
    data = step.asked.get("data", b"")
    if len(data) < 12:
        return ""
    asked = {
        "auto mode" if data[1] & 1 else "manual mode": data[10],
        "apply settings": data[11] & 4,
        "clear counter": data[11] & 2,
        "clear faults": data[11] & 1,
    }
    return ", ".join(name for name, wanted in asked.items() if wanted)


BOARD = TIDA00449UartBoard
