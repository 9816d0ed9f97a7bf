"""The contactors' circuit, and the watchdog that cuts their coils' supply."""

from collections.abc import Iterator

from schemdraw import elements

from scripts.pictures.sheet import AMBER_FILL, BLUE_FILL, GREEN_FILL, GREY_FILL, RED, Sheet


def sheets() -> Iterator[tuple[str, Sheet]]:
    yield "contactors", _contactors()
    yield "heartbeat", _heartbeat()


def _contactors() -> Sheet:
    sheet = Sheet("Contactors, precharge and sensors", 24, 17.4)
    top, bottom = 4.2, 8.6
    sheet.part(elements.Battery(lw=2), (2.6, top), (2.6, bottom))
    sheet.text((1.9, 6.4), "battery", "right")
    sheet.text((2.9, 5.5), "+")
    sheet.part(elements.Fuse(lw=2), (2.6, top), (5.4, top), RED)
    sheet.text((4, top - 0.6), "fuse", "center")
    for y, color, name in ((top, RED, "3. positive"), (bottom, "black", "1. negative")):
        sheet.wire((5.4, y), (11.5, y), color=color, width=3.5)
        sheet.part(elements.Switch(lw=2), (11.5, y), (13.5, y), color)
        sheet.wire((13.5, y), (22.2, y), color=color, width=3.5)
        sheet.text((12.5, y + 0.55), name, "center")
    sheet.wire((2.6, bottom), (3, bottom), width=3.5)
    sheet.box((3, bottom - 0.6), (5.4, bottom + 0.6), "current\nsensor", fill=GREEN_FILL)
    sheet.wire((9.4, top), (9.4, 2.6), color=RED)
    sheet.part(elements.Switch(), (9.4, 2.6), (12.5, 2.6), RED)
    sheet.part(elements.ResistorIEC(), (12.5, 2.6), (15.6, 2.6), RED)
    sheet.wire((15.6, 2.6), (15.6, top), color=RED)
    sheet.dot((9.4, top), (15.6, top))
    sheet.text((11, 1.8), "2. precharge", "center")
    sheet.text((14.1, 1.8), "resistor", "center")
    for x, text, fill in (
        (7.2, "voltage\nsensor", GREEN_FILL),
        (18, "bus voltage\nsensor\n(optional)", GREEN_FILL),
        (22.2, "load and\ncharger", GREY_FILL),
    ):
        sheet.box((x - 1.4, 5.5), (x + 1.4, 7.3), text, fill=fill)
        sheet.wire((x, top), (x, 5.5), color=RED)
        sheet.wire((x, 7.3), (x, bottom))
        sheet.dot((x, top), (x, bottom))
    sheet.text(
        (0.5, 9.9),
        "They close in the order 1, 2, 3, and then the precharge contactor opens again.\n"
        "Use isolated voltage sensors: a shared ground would bridge the negative contactor.",
    )

    sheet.text((0.5, 11.6), "Each of the three coils", size=14)
    sheet.box((0.5, 12.4), (5, 13.8), "coils' supply +,\nfrom the watchdog", fill=AMBER_FILL)
    sheet.part(elements.Inductor2(), (5, 13.1), (13, 13.1))
    sheet.text((9, 12.4), "coil", "center")
    sheet.wire((6, 13.1), (6, 14.6))
    sheet.wire((12, 13.1), (12, 14.6))
    sheet.dot((6, 13.1), (12, 13.1))
    sheet.part(elements.Diode(), (9, 14.6), (6, 14.6))
    sheet.part(elements.Zener(), (9, 14.6), (12, 14.6))
    sheet.text((7.5, 15.3), "diode", "center")
    sheet.text((10.5, 15.3), "Zener", "center")
    sheet.box((13, 12.4), (17, 13.8), "low-side\ndriver", fill=GREY_FILL)
    sheet.wire((15, 13.8), (15, 14.8))
    sheet.text((15, 15.2), "coils' supply −", "center")
    sheet.box((19, 12.4), (23.5, 13.8), "the host's pin, with\nits pull resistor", fill=BLUE_FILL)
    sheet.arrow((19, 13.1), (17, 13.1))
    sheet.text(
        (0.5, 16.4),
        "A diode alone slows the release, which welds contacts. "
        "The driver must stand the supply plus the Zener's voltage.",
        size=11,
    )
    return sheet


def _heartbeat() -> Sheet:
    sheet = Sheet("The watchdog outside the host", 24, 13.7)
    sheet.box(
        (0.5, 1.8), (5.3, 4), "heartbeat\nPi: GPIO13, pin 33\nFTDI: port 2, D5", fill=BLUE_FILL
    )
    sheet.arrow((5.3, 2.9), (8, 2.9))
    sheet.dot((6.5, 2.9))
    sheet.part(elements.ResistorIEC(), (6.5, 2.9), (6.5, 5.3))
    sheet.text((6.95, 4.4), "1 kΩ")
    sheet.text((6.5, 5.6), "GND", "center")
    sheet.box(
        (8, 1.8),
        (13, 4),
        "timer of 2 to 4 s,\nrestarted by edges,\nnever by a level",
        fill=AMBER_FILL,
    )
    sheet.arrow((13, 2.9), (15.6, 2.9))
    sheet.text((14.3, 2.5), "clears", "center")
    sheet.box((15.6, 1.8), (18.6, 4), "latch", fill=AMBER_FILL)
    sheet.box((20.8, 1.8), (23.5, 4), "push\nbutton", fill=GREY_FILL)
    sheet.arrow((20.8, 2.9), (18.6, 2.9))
    sheet.text((19.7, 2.5), "sets", "center")
    sheet.arrow((17.1, 4), (17.1, 5), (12.5, 5), (12.5, 6))
    sheet.text((17.4, 4.7), "holds it on while set")
    sheet.box((10, 6), (15, 11), fill=AMBER_FILL)
    sheet.text((12.5, 6.5), "relay, normally open", "center")
    for y, start, end, color in (
        (7.9, "coils' supply +", "all three coils", RED),
        (10, "the rest of the\ninterlock loop", "the host's\ninterlock pin", "black"),
    ):
        sheet.box((0.5, y - 0.7), (5.3, y + 0.7), start, fill=GREY_FILL)
        sheet.part(elements.Switch(lw=2), (5.3, y), (19.7, y), color)
        sheet.box((19.7, y - 0.7), (23.5, y + 0.7), end, fill=GREY_FILL)
    sheet.text(
        (0.5, 12),
        "Power the yellow parts from the coils' supply, ahead of the relay, not from the host.\n"
        "The second contact shows packhal a trip, so that it precharges before closing again.\n"
        "On FTDI with no contactors, the heartbeat is on D5 of an FT232H.",
    )
    return sheet
