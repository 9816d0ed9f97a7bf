"""The layers of the package, and the states of one fault."""

from collections.abc import Iterator

from scripts.pictures.sheet import AMBER_FILL, BLUE_FILL, GREEN_FILL, GREY_FILL, RED_FILL, Sheet

_LAYERS = {
    "tools": "The packhal command and rig files; the service, store,\n"
    "dashboard, MQTT and the inverter's CAN link",
    "bms": "The supervisor: protection, balancing, the gauge,\n"
    "insulation, contactors and the heartbeat",
    "drivers": "Chips: bq769x0, ADS7950, ADS1259, LMT01\n"
    "Boards: TIDA-00449, TIPD201, TIDA-03050, TIDA-01513",
    "hal": "The interfaces that drivers are written against:\n"
    "I2C, SPI, UART, pins, pulses and the clock",
}
_BACKENDS = (
    ("packhal.hal.linux", "real boards\non a Raspberry Pi"),
    ("packhal.hal.ftdi", "real boards\non a USB adapter"),
    ("packhal.hal.trace", "the replay of\na recorded run"),
    ("packhal.fakes", "simulated chips,\nboards and cells"),
)


def sheets() -> Iterator[tuple[str, Sheet]]:
    yield "architecture", _architecture()
    yield "protection-states", _protection_states()


def _architecture() -> Sheet:
    sheet = Sheet("How packhal is built", 22, 16.2)
    for number, (name, contents) in enumerate(_LAYERS.items()):
        y = 1.5 + 2.3 * number
        sheet.box((0.5, y), (5.5, y + 1.5), f"packhal.{name}", fill=BLUE_FILL)
        sheet.box((5.5, y), (21.5, y + 1.5), contents, fill="white")
        if number:
            sheet.arrow((11, y - 0.8), (11, y))
    for number, (name, reaches) in enumerate(_BACKENDS):
        x = 0.5 + 5.4 * number
        sheet.arrow((x + 2.4, 9.9), (x + 2.4, 10.9))
        sheet.box((x, 10.9), (x + 4.8, 11.9), name, fill=GREEN_FILL)
        sheet.arrow((x + 2.4, 11.9), (x + 2.4, 12.7))
        sheet.box((x, 12.7), (x + 4.8, 14.2), reaches, fill=GREY_FILL)
    sheet.text(
        (0.5, 15),
        "An arrow is a call. Your own program can begin at any of the blue layers.\n"
        "The green backends offer the same interfaces, so the code above them is the same on each.",
    )
    return sheet


def _protection_states() -> Sheet:
    sheet = Sheet("The states of one fault", 24, 15.6)
    sheet.box((0.5, 1.8), (6.5, 4), "NORMAL\nThis fault\nforbids nothing.", fill=GREEN_FILL)
    sheet.box(
        (17.5, 1.8), (23.5, 4), "WARNING\nIt is reported,\nand nothing opens.", fill=AMBER_FILL
    )
    sheet.arrow((6.5, 2.4), (17.5, 2.4))
    sheet.text((12, 2), "the reading stays beyond the warning level", "center")
    sheet.arrow((17.5, 3.4), (6.5, 3.4))
    sheet.text((12, 3.8), "it stays back inside that level", "center")

    tripped = "TRIPPED\nIt stops charge, discharge or both, and waits for its cause to end."
    sheet.box((0.5, 7.6), (23.5, 9.2), tripped, fill=RED_FILL)
    sheet.arrow((1.3, 7.6), (1.3, 4))
    sheet.text((1.6, 5.3), "the cause has gone\nfor the whole of\nthe recovery time")
    sheet.arrow((6, 4), (6, 7.6))
    sheet.arrow((18, 4), (18, 7.6))
    sheet.text(
        (12, 5.3),
        "from either state: the reading is beyond the limit\n"
        "for its delay, or (for some) once far beyond it,\nor the monitor chip trips by itself",
        "center",
    )

    latched = "LATCHED\nIt stays tripped, even if the cause has gone."
    sheet.box((6, 12), (18, 13.6), latched, fill=RED_FILL)
    sheet.arrow((9, 9.2), (9, 12))
    sheet.text((8.7, 10.3), "at once, if this trip\nhas no retry left", "right")
    sheet.arrow((15, 12), (15, 9.2))
    sheet.text((15.3, 10.6), "you run packhal clear")
    sheet.text(
        (0.5, 14.4),
        "Every fault has a state of its own, and current may flow only where none forbids it.\n"
        "Some faults never latch, and wait longer after each repeat. Some only report.",
    )
    return sheet
