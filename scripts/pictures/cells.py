"""The pack's side of the cell monitor. Which inputs are shorted comes from the driver."""

from collections.abc import Iterator

from schemdraw import elements

from packhal.drivers.bq769x0.parts import PARTS, CellMap
from scripts.pictures.sheet import (
    AMBER_FILL,
    GREEN_FILL,
    GREY,
    GREY_FILL,
    INK,
    RED,
    RED_FILL,
    Sheet,
)

_CELLS_X, _BOARD_X, _BOARD_END_X = 2.8, 10.0, 16.6
_TOP_Y, _PITCH = 3.7, 1.15


def sheets() -> Iterator[tuple[str, Sheet]]:
    yield "cells", _pack(10)
    for cells in range(6, 10):
        yield f"cells-{cells}", _pack(cells)
    yield "shorted-inputs", _shorted_inputs()


def _tap_y(vc: int) -> float:
    return _TOP_Y + (10 - vc) * _PITCH


def _pack(cells: int) -> Sheet:
    plus_y, minus_y = _TOP_Y - 1.3, _tap_y(0) + 1.3
    sheet = Sheet(f"{cells} cells on TIDA-00449, and the order of connecting them", 24, 20.3)
    sheet.box((_BOARD_X, 1.4), (_BOARD_END_X, minus_y + 0.7), fill=GREEN_FILL)
    sheet.text((13.3, 1.8), "TIDA-00449", "center", size=13)
    _draw_taps(sheet, CellMap(PARTS["BQ7693003"], cells).inputs)

    sheet.wire((_CELLS_X, _tap_y(0)), (_CELLS_X, minus_y), (5.4, minus_y), width=3.5)
    _draw_lead(sheet, minus_y, 1, width=3.5)
    sheet.wire((_CELLS_X, _TOP_Y), (_CELLS_X, plus_y), (3.4, plus_y), color=RED, width=3.5)
    sheet.part(elements.Fuse(lw=2), (3.4, plus_y), (5.4, plus_y), RED)
    sheet.text((4.4, plus_y - 0.55), "main fuse", "center")
    _draw_lead(sheet, plus_y, cells + 3, RED, 3.5)
    for y, battery, pack in ((plus_y, "J2 Bat+", "J3 Pack+"), (minus_y, "J4 Bat−", "J5 Pack−")):
        sheet.text((_BOARD_X + 0.2, y), battery)
        sheet.text((_BOARD_END_X - 0.2, y), pack, "right")
    sheet.text((16.4, minus_y - 1.1), "shunt\nand FETs", "right", color=GREY)
    _draw_load(sheet, plus_y, minus_y)
    for y, name in ((7.6, "RT1"), (10.2, "RT2")):
        sheet.text((_BOARD_END_X - 0.2, y + 0.4), name, "right")
        sheet.wire((_BOARD_END_X, y + 0.8), (19, y + 0.8), (19, y))
        sheet.part(elements.Thermistor(), (_BOARD_END_X, y), (19, y))
    sheet.text((16.9, 11.7), "103AT thermistors,\ninsulated, and held\nagainst the cells", size=11)

    sheet.text(
        (0.5, minus_y + 1.4),
        "Connect the wires in the order of the yellow numbers, and measure each one first.\n"
        "J1 counts downward: J1-1 is the TOP of the pack. Never join battery − to load −.",
        color=RED,
    )
    links = "Fit the red links first. They follow the datasheet; TI's guide shows only 10 cells."
    sheet.text(
        (0.5, minus_y + 2.5),
        "The fuses, the main switch and the precharge are yours to add.\n" + links * (cells < 10),
    )
    return sheet


def _draw_taps(sheet: Sheet, inputs: tuple[int, ...]) -> None:
    taps = (0, *inputs)
    for vc in range(11):
        y = _tap_y(vc)
        sheet.text((_BOARD_X + 0.2, y), f"J1-{11 - vc} (VC{vc})")
        if vc not in taps:
            below_y = _tap_y(vc - 1)
            sheet.wire((_BOARD_X, y), (9.3, y), (9.3, below_y), color=RED, width=3)
            sheet.dot((9.3, below_y))
            sheet.text((9.1, y), "link", "right", color=RED)
            continue
        cell = taps.index(vc)
        sheet.part(elements.Fuse(), (_CELLS_X, y), (5.4, y))
        sheet.dot((_CELLS_X, y))
        _draw_lead(sheet, y, cell + 2)
        if cell:
            below_y = _tap_y(taps[cell - 1])
            sheet.part(elements.BatteryCell(), (_CELLS_X, y), (_CELLS_X, below_y))
            sheet.text((2.1, (y + below_y) / 2), f"cell {cell}", "right")
            sheet.text((3.15, (y + below_y) / 2 - 0.3), "+", size=11)
    sheet.text((4.2, _tap_y(0) + 0.55), "tap fuses", "center", size=11)


def _draw_lead(sheet: Sheet, y: float, number: int, color: str = INK, width: float = 1.5) -> None:
    """The wire from a fuse to the board, with its place in the order of connecting."""
    sheet.box((6.5, y - 0.3), (7.4, y + 0.3), str(number), fill=AMBER_FILL)
    for start_x, end_x in ((5.4, 6.5), (7.4, _BOARD_X)):
        sheet.wire((start_x, y), (end_x, y), color=color, width=width)


def _draw_load(sheet: Sheet, plus_y: float, minus_y: float) -> None:
    sheet.wire((_BOARD_END_X, plus_y), (18.4, plus_y), color=RED, width=3.5)
    sheet.part(elements.Switch(lw=2), (18.4, plus_y), (20.4, plus_y), RED)
    sheet.text((19.4, plus_y - 0.75), "main switch", "center")
    sheet.wire((20.4, plus_y), (22.3, plus_y), (22.3, 7.6), color=RED, width=3.5)
    y = plus_y + 1.5
    sheet.wire((17.3, plus_y), (17.3, y), color=RED)
    sheet.part(elements.Button(), (17.3, y), (19.6, y), RED)
    sheet.part(elements.ResistorIEC(), (19.6, y), (22.3, y), RED)
    sheet.dot((17.3, plus_y), (22.3, y))
    sheet.text((19.6, y + 0.6), "precharge button\nand resistor", "center", size=11)
    sheet.box((21.1, 7.6), (23.5, 10.6), "load\nand\ncharger", fill=GREY_FILL)
    sheet.wire((22.3, 10.6), (22.3, minus_y), (_BOARD_END_X, minus_y), width=3.5)


def _shorted_inputs() -> Sheet:
    sheet = Sheet("Which cell goes on which input of a bq769x0", 24, 15.8)
    left, width, y = 4.8, 1.25, 2.7
    sheet.text((0.5, 1.7), "input", color=GREY)
    for n in range(1, 16):
        lower = f"VC{n - 1}B" if n in (6, 11) else f"VC{n - 1}"
        sheet.text((left + (n - 0.5) * width, 1.7), f"VC{n}\n{lower}", "center", size=11)
    for part in (PARTS["BQ7692003"], PARTS["BQ7693003"], PARTS["BQ7694003"]):
        for cells in range(3 * part.groups, 5 * part.groups + 1):
            inputs = CellMap(part, cells).inputs
            sheet.text((0.5, y + 0.35), f"{part.name[:7].lower()}, {cells} cells")
            for n in range(1, 5 * part.groups + 1):
                corners = (left + (n - 1) * width, y), (left + n * width, y + 0.7)
                if n in inputs:
                    sheet.box(*corners, str(inputs.index(n) + 1), fill=GREEN_FILL)
                else:
                    sheet.box(*corners, "short", fill=RED_FILL)
            y += 0.7
        y += 0.35
    sheet.text(
        (0.5, y + 0.3),
        'An input is the pair of pins at the head of its column. "short" means: join those two.\n'
        "A number is the cell on that input, counted from the pack's negative end.",
    )
    return sheet
