"""Each board on each host. The tests hold these pins to what `packhal init` writes."""

from collections.abc import Iterator
from dataclasses import dataclass

from schemdraw import elements

from scripts.pictures.sheet import BLUE_FILL, GREEN_FILL, GREY, INK, LINE_HEIGHT, RED, Sheet

_COLOURS = {"orange": "#e8730c", "yellow": "#c9a400", "green": "#1a8a34", "brown": "#7a4a21"}
_HOST_X, _BOARD_X, _BOARD_END_X = 5.6, 12.0, 18.6


@dataclass(frozen=True)
class Wire:
    terminal: str
    """Empty for a second pin on the wire above."""
    pi: str
    ftdi: str
    pi_pull: str = ""
    ftdi_pull: str = ""


@dataclass(frozen=True)
class Board:
    title: str
    adapter: str
    wires: tuple[Wire, ...]
    outward: tuple[tuple[str, str], ...]
    """The board's other terminals, each with where it leads."""
    warning: str
    note: str
    pi_note: str = ""
    ftdi_note: str = ""
    reset_link: bool = False


_PACK = (("J3", "load +"), ("J2", "fuse, battery +"), ("J1", "cell taps"), ("J4", "battery −"))
_NOT_ISOLATED = "NOT ISOLATED: the host must share no ground with the load or the charger."
_NO_PINOUT = "PINOUT UNCONFIRMED: TI's guide numbers no pins. Find each in your schematic."
_PULL_DOWN, _PULL_UP = "10 kΩ to GND", "10 kΩ to 3.3 V"
_ADAPTER_SUPPLY = (
    "Feed the resistors and the drivers' inputs (an optocoupler's LED, say) from the adapter's\n"
    "own 3.3 V, so that an unplugged adapter switches nothing on."
)
_UART_WIRES = (
    ("J7-7 TX", "RXD, yellow"),
    ("J7-8 RX", "TXD, orange"),
    ("J7-4 GND", "GND, black"),
)

BOARDS = {
    "tida00449": Board(
        "TIDA-00449 over I2C",
        "FT232H or C232HM",
        (
            Wire("J6-1 SCL", "GPIO3, pin 5", "D0, orange", ftdi_pull="4.7 kΩ to 3.3 V"),
            Wire("J6-2 SDA", "GPIO2, pin 3", "D1, yellow", ftdi_pull="4.7 kΩ to 3.3 V"),
            Wire("", "", "D2, green"),
            Wire("J7-4 GND", "GND, pin 6", "GND, black"),
        ),
        (*_PACK, ("J5", "load −")),
        _NOT_ISOLATED + "\nUNCONFIRMED: TI's guide does not promise that the link frees the bus.",
        "The link holds the board's MSP430 in reset. Never feed J7-3 from the host.",
        pi_note="The Pi has its own pull-ups on SCL and SDA.",
        ftdi_note="Take the pull-ups to J7-3, or omit them if both lines already rest at 3.3 V.\n"
        "Never connect the cable's red wire.",
        reset_link=True,
    ),
    "tida00449-uart": Board(
        "TIDA-00449 over its UART",
        "TTL-232R-3V3 cable",
        tuple(Wire(terminal, lead, lead) for terminal, lead in _UART_WIRES),
        (*_PACK, ("J5", "load −")),
        _NOT_ISOLATED + "\nUNCONFIRMED: TI does not say from whose side it names TX and RX.",
        "If no frame comes, swap yellow and orange. Fit no link on J7-1.\n"
        "Leave J7-3 and the cable's other wires unconnected: its red wire carries 5 V.",
        pi_note="The cable goes into one of the Pi's USB sockets.",
    ),
    "tipd201": Board(
        "TIPD201",
        "FT232H or C232HM",
        (
            Wire("SCLK", "GPIO21, pin 40", "D0, orange"),
            Wire("SDI", "GPIO20, pin 38", "D1, yellow"),
            Wire("SDO", "GPIO19, pin 35", "D2, green"),
            Wire("CS", "GPIO18, pin 12", "D3, brown"),
            Wire("System GND", "GND, pin 39", "GND, black"),
        ),
        (("shunt", "in series, ±5 A"), ("divider", "battery, to 750 V"), ("supply", "6 to 15 V")),
        _NO_PINOUT
        + "\nNor does it give the supply of the isolators' host side, which must be 3.3 V."
        "\nUse only that side. The ADC's own ground is at battery potential.",
        "RANGE and ALARM stay unconnected. SDO never floats, so this bus takes no other board.",
    ),
    "tida03050": Board(
        "TIDA-03050",
        "FT2232H",
        (
            Wire("SCLK", "GPIO11, pin 23", "port 1, D0"),
            Wire("DIN", "GPIO10, pin 19", "port 1, D1"),
            Wire("DOUT", "GPIO9, pin 21", "port 1, D2"),
            Wire("CS", "GPIO8, pin 24", "port 1, D3"),
            Wire("DRDY", "GPIO25, pin 22", "port 1, D5"),
            Wire("LMT01 pulses", "GPIO19, pin 35", "port 2, D2"),
            Wire("GND", "GND, pin 20", "GND"),
        ),
        (("shunt", "in a battery lead"), ("supply", "12 V")),
        _NO_PINOUT + "\nNOT ISOLATED: the shunt must stay within −4 to 80 V of this ground."
        "\nOn a high-voltage battery, isolate all of these signals, or the USB.",
        "Tie START low and RESET/PWDN high, if the board does not.\n"
        "Take the pulses from the LMT01's transistor, by a short lead with no pull resistor.",
        pi_note="These pins are for a Pi 5 with no TIPD201. The page on wiring has the others.",
    ),
    "tida01513": Board(
        "TIDA-01513 with an ADS7950",
        "FT4232H",
        (
            Wire("ADC SCLK", "GPIO11, pin 23", "port 1, D0"),
            Wire("ADC SDI", "GPIO10, pin 19", "port 1, D1"),
            Wire("ADC SDO", "GPIO9, pin 21", "port 1, D2"),
            Wire("ADC CS", "GPIO7, pin 26", "port 1, D3"),
            Wire("S1 driver", "GPIO23, pin 16", "port 2, D5", _PULL_DOWN, _PULL_UP),
            Wire("S2 driver", "GPIO24, pin 18", "port 2, D6", _PULL_DOWN, _PULL_UP),
            Wire("GND", "GND, pin 25", "GND"),
        ),
        (("S1 branch", "battery +"), ("S2 branch", "battery −"), ("ground", "chassis")),
        _NO_PINOUT + "\nNOT ISOLATED: the host's ground becomes the chassis."
        '\nWith drivers of the other polarity, "open" closes both switches. Run doctor first.',
        "You supply the ADC: 5 V on +VA, 3.3 V on +VBD, and a 2.5 V reference.\n"
        "ISO_POS goes to its channel 0, ISO_NEG to 1, and the divided battery voltage to 2.",
        pi_note="Drawn for drivers that close their switch on a high level (active_low = false).",
        ftdi_note="Drawn for drivers that close their switch on a low level (active_low = true).\n"
        + _ADAPTER_SUPPLY,
    ),
    "contactors": Board(
        "Contactors and heartbeat",
        "FT2232H of their own",
        (
            Wire("negative", "GPIO16, pin 36", "port 1, D5", _PULL_DOWN, _PULL_UP),
            Wire("precharge", "GPIO12, pin 32", "port 1, D6", _PULL_DOWN, _PULL_UP),
            Wire("positive", "GPIO17, pin 11", "port 1, D7", _PULL_DOWN, _PULL_UP),
            Wire("feedback", "GPIO5, pin 29", "port 1, D1", "4.7 kΩ to GND"),
            Wire("interlock", "GPIO6, pin 31", "port 1, D3", "4.7 kΩ to GND"),
            Wire("heartbeat", "GPIO13, pin 33", "port 2, D5", "1 kΩ to GND", "1 kΩ to GND"),
            Wire("GND", "GND, pin 34", "GND"),
        ),
        (
            ("driver", "negative coil"),
            ("driver", "precharge coil"),
            ("driver", "positive coil"),
            ("contact", "positive's auxiliary"),
            ("loop", "covers and plugs"),
            ("timer", "watchdog's latch"),
        ),
        "A pin cannot drive a coil, and must never meet the coils' supply.\n"
        "Isolate these signals if that supply's ground is not already the host's.\n"
        "Run doctor with the battery disconnected, to check the drivers' polarity.",
        "You build these circuits yourself. The signals are named as in the rig file.",
        pi_note="A high level switches a coil on (active_low = false).\n"
        "While closed, the auxiliary contact and the loop join their pin to 3.3 V (pin 17).",
        ftdi_note="A low level switches a coil on (active_low = true).\n"
        "While closed, the auxiliary contact and the loop join their pin to GND.\n"
        + _ADAPTER_SUPPLY,
    ),
}


def sheets() -> Iterator[tuple[str, Sheet]]:
    for name, board in BOARDS.items():
        yield f"wiring-{name}-pi", _draw(board, on_pi=True)
        yield f"wiring-{name}-ftdi", _draw(board, on_pi=False)


def _draw(board: Board, *, on_pi: bool) -> Sheet:
    rows, y = [], 2.9
    for wire in board.wires:
        pin, pull = (wire.pi, wire.pi_pull) if on_pi else (wire.ftdi, wire.ftdi_pull)
        if pin:
            rows.append((y, wire.terminal, pin, pull))
            y += 1.55 if pull else 0.85
    # Level with the host's wires only where each continues one of them.
    continued = len(board.outward) == len(rows) - 1
    outward_ys = [rows[n][0] if continued else 3.3 + 0.85 * n for n in range(len(board.outward))]
    bottom = max(y + 1.7 * board.reset_link, outward_ys[-1] + 0.85) - 0.2
    note = f"{board.note}\n{board.pi_note if on_pi else board.ftdi_note}".strip()
    note_y = bottom + 0.9 + LINE_HEIGHT * len(board.warning.splitlines())
    sheet = Sheet(
        f"{board.title}, on {'a Raspberry Pi' if on_pi else 'an FTDI adapter'}",
        24,
        note_y + LINE_HEIGHT * len(note.splitlines()) + 0.2,
    )
    has_header = on_pi and board.wires[0].pi.startswith("GPIO")
    sheet.box((0.5, 1.4), (_HOST_X, bottom), fill=BLUE_FILL)
    sheet.text((3.05, 1.95), "40-pin header" if has_header else board.adapter, "center", size=13)
    sheet.box((_BOARD_X, 1.4), (_BOARD_END_X, bottom), fill=GREEN_FILL)
    sheet.text((15.3, 1.95), board.title.split(" over")[0], "center", size=13)
    for number, (row_y, terminal, pin, pull) in enumerate(rows):
        _draw_wire(sheet, row_y, terminal, pin, pull, above_y=rows[number - 1][0])
    if board.reset_link:
        sheet.text((_BOARD_X + 0.2, y), "J7-5 GND")
        sheet.text((_BOARD_X + 0.2, y + 0.85), "J7-1 /RST")
        sheet.wire((_BOARD_X, y), (11.2, y), (11.2, y + 0.85), (_BOARD_X, y + 0.85), width=2.5)
        sheet.text((11, y + 0.42), "link", "right")
    for row_y, (terminal, end) in zip(outward_ys, board.outward, strict=True):
        sheet.text((_BOARD_END_X - 0.2, row_y), terminal, "right", color=GREY)
        sheet.wire((_BOARD_END_X, row_y), (19.4, row_y), color=GREY, width=2.5)
        sheet.text((19.6, row_y), end, color=GREY)
    sheet.text((0.5, bottom + 0.7), board.warning, color=RED)
    sheet.text((0.5, note_y), note)
    return sheet


def _draw_wire(sheet: Sheet, y: float, terminal: str, pin: str, pull: str, above_y: float) -> None:
    color = _COLOURS.get(pin.split()[-1], INK)
    sheet.text((_HOST_X - 0.2, y), pin, "right")
    sheet.text((_BOARD_X + 0.2, y), terminal)
    start_x = _HOST_X
    if "D2" in pin:  # The adapter drives D2 high while its port is closed.
        start_x = 7.4
        sheet.part(elements.ResistorIEC(lw=2), (_HOST_X, y), (start_x, y), color)
        sheet.text((start_x - 0.1, y - 0.3), "470 Ω", size=11)
    if terminal:
        sheet.wire((start_x, y), (_BOARD_X, y), color=color, width=2.5)
    else:
        sheet.wire((start_x, y), (11.5, y), (11.5, above_y), color=color, width=2.5)
        sheet.dot((11.5, above_y))
    if pull:
        sheet.wire((6.1, y), (6.1, y + 0.55))
        sheet.dot((6.1, y))
        sheet.part(elements.ResistorIEC(), (6.1, y + 0.55), (7.9, y + 0.55))
        sheet.text((8, y + 0.55), pull, size=11)
