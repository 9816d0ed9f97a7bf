"""The wiring pages and their pictures, against what `init` writes and against the makers' pin-outs.

The pictures are read as committed: labels on one level belong to one wire.
"""

import re
from collections import defaultdict
from itertools import combinations
from pathlib import Path
from xml.etree import ElementTree

import pytest

from packhal.drivers.bq769x0.parts import CellMap, find_part
from packhal.tools.rig.loading import load_rig
from support.wired_rigs import ALL_BOARDS, command, init_rig

DOCS = Path(__file__).parents[2] / "docs"
PAGE = (DOCS / "wiring.md").read_text(encoding="utf-8")
HOSTS = ("pi", "ftdi")

# Where GPIO0 to GPIO27 are on the 40-pin header.
HEADER = "27 28 3 5 7 29 31 26 24 21 19 23 32 33 8 10 36 11 12 35 38 40 15 16 18 22 37 13"
PI_PINS = {f"GPIO{n}": {pin} for n, pin in enumerate(HEADER.split())}
PI_PINS["GND"] = {"6", "9", "14", "20", "25", "30", "34", "39"}
COLOURS = {"D0": "orange", "D1": "yellow", "D2": "green", "D3": "brown", "GND": "black"}
COLOURS |= {"TXD": "orange", "RXD": "yellow"}

# Clock, data out, data in, chip select.
PI_BUSES = {
    "/dev/i2c-1": (3, 2),
    "/dev/spidev0.0": (11, 10, 9, 8),
    "/dev/spidev0.1": (11, 10, 9, 7),
    "/dev/spidev1.0": (21, 20, 19, 18),
}
# The signals of each connection. The header pins are those of table 4 of TIDA-00449's guide.
SIGNALS = {
    "tida00449.i2c": ("J6-1 SCL", "J6-2 SDA"),
    "tipd201.spi": ("SCLK", "SDI", "SDO", "CS"),
    "tida03050.spi": ("SCLK", "DIN", "DOUT", "CS"),
    "tida03050.drdy": ("DRDY",),
    "tida03050.lmt01.pulses": (None, None, "LMT01 pulses"),
    "tida01513.spi": ("ADC SCLK", "ADC SDI", "ADC SDO", "ADC CS"),
    "tida01513.switches.pins[0]": ("S1 driver",),
    "tida01513.switches.pins[1]": ("S2 driver",),
    "heartbeat.pin": ("heartbeat",),
}
# Tables 9-2 to 9-4 of the datasheet, SLUSBK2I. Input n is the pair VCn and VC(n-1).
SHORTED = {
    "bq76920": {3: {3, 4}, 4: {4}, 5: set()},
    "bq76930": {6: {3, 4, 8, 9}, 7: {4, 8, 9}, 8: {4, 9}, 9: {9}, 10: set()},
    "bq76940": {
        9: {3, 4, 8, 9, 13, 14},
        10: {4, 8, 9, 13, 14},
        11: {4, 9, 13, 14},
        12: {4, 9, 14},
        13: {9, 14},
        14: {14},
        15: set(),
    },
}


def labels(picture):
    """(y, x, text), from the top down and then from the left."""
    texts = ElementTree.parse(DOCS / "images" / f"{picture}.svg").findall(".//{*}text")
    return sorted(
        (round(float(text.get("y")), 1), float(text.get("x")), "".join(text.itertext()))
        for text in texts
    )


def rows(picture):
    levels = defaultdict(list)
    for y, _, text in labels(picture):
        levels[y].append(text)
    return list(levels.values())


def drawn(board, host):
    """(signal, the host's pin) for each wire. A pin alone on its level joins the wire above."""
    wires = []
    for pin, *rest in rows(f"wiring-{board}-{host}"):
        if re.fullmatch(r"(GPIO\d+|GND), pin \d+|(port \d, )?(D\d|GND|[RT]XD)(, [a-z]+)?", pin):
            wires.append((rest[0] if rest else wires[-1][0], pin))
    return wires


def drawn_signals(board, host):
    """Without the grounds, the header's numbers and the colours."""
    return {
        (signal, re.sub(r", (pin \d+|[a-z]+)$", "", pin))
        for signal, pin in drawn(board, host)
        if not pin.startswith("GND")
    }


def wires_of(connections):
    wires = set()
    for key, connection in connections.items():
        signals, at = SIGNALS.get(key, (key.split(".")[-1],)), str(connection)
        if ftdi := re.fullmatch(r"ftdi://ftdi:(\w+)(?::\w+)?/(\d)(?:#(D\d))?", at):
            chip, port, pin = ftdi.groups()
            prefix = "" if chip == "232h" else f"port {port}, "
            pins = [prefix + each for each in ([pin] if pin else ["D0", "D1", "D2", "D3"])]
            if key.endswith(".i2c"):
                signals += signals[-1:]
        else:
            pins = [f"GPIO{n}" for n in PI_BUSES[at]] if at in PI_BUSES else [at]
        wires |= {(signal, pins[n]) for n, signal in enumerate(signals) if signal}
    return wires


@pytest.mark.parametrize("host", HOSTS)
@pytest.mark.parametrize(
    "boards", [c for n in range(1, 5) for c in combinations(ALL_BOARDS, n)], ids="+".join
)
def test_the_pictures_show_what_init_writes(tmp_path, host, boards):
    written = dict(load_rig(init_rig(tmp_path, host, boards)).settings.connections)
    for board in boards:
        pictured = drawn_signals(board, host)
        if (host, board) == ("pi", "tida03050") and "tipd201" in boards:
            pulses, spare = (written.pop(f"{board}.lmt01.{key}") for key in ("pulses", "spare"))
            assert re.search(f'beside TIPD201 . {pulses}, .* = "{pulses}".* = "{spare}"', PAGE)
            pictured.remove(("LMT01 pulses", "GPIO19"))
        ours = {key: at for key, at in written.items() if key.startswith(f"{board}.")}
        assert pictured == wires_of(ours)
        for chip in re.findall(r"ftdi:(\d+h)", " ".join(map(str, ours.values()))):
            assert rows(f"wiring-{board}-{host}")[1][0].startswith(f"FT{chip.upper()}")


@pytest.mark.parametrize("host", HOSTS)
def test_the_contactors_and_the_polarities_are_those_that_init_writes(tmp_path, host):
    rig = tmp_path / "rig.toml"
    assert command(tmp_path, "init", rig, "--host", host, "--contactors", "--heartbeat")[0] == 0
    settings = load_rig(rig).settings
    ours = {key: at for key, at in settings.connections.items() if "tida00449" not in key}
    assert drawn_signals("contactors", host) == wires_of(ours)
    heartbeat = dict(drawn("contactors", host))["heartbeat"]
    assert any(text.endswith(f": {heartbeat}") for *_, text in labels("heartbeat"))

    switches = load_rig(init_rig(tmp_path, host, ["tida01513"])).settings.tida01513.switches
    for board, table, lines in (("contactors", settings.contactors, 3), ("tida01513", switches, 2)):
        words = " ".join(text for *_, text in labels(f"wiring-{board}-{host}"))
        assert f"active_low = {str(table.active_low).lower()}" in words
        assert words.count("10 kΩ to 3.3 V" if table.active_low else "10 kΩ to GND") == lines


@pytest.mark.parametrize("host", HOSTS)
def test_the_uart_is_crossed_on_the_pins_of_the_guide(tmp_path, host):
    assert drawn_signals("tida00449-uart", host) == {("J7-7 TX", "RXD"), ("J7-8 RX", "TXD")}
    settings = load_rig(init_rig(tmp_path, host, ["tida00449_uart"])).settings
    assert f"`{settings.tida00449_uart.port}`" in PAGE


@pytest.mark.parametrize("host", HOSTS)
@pytest.mark.parametrize("board", [*ALL_BOARDS, "tida00449-uart", "contactors"])
def test_a_table_has_the_wires_of_its_picture(board, host):
    (section,) = (text for text in PAGE.split("\n## ") if f"wiring-{board}-{host}.svg" in text)
    _, _, *lines = re.search(r"(?m)(^\|.*\n)+", section)[0].splitlines()
    table = [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]
    column = 1 + HOSTS.index(host)
    wires = drawn(board, host)
    assert [(row[0], row[column]) for row in table if row[column]] == wires
    assert wires[-1][0] in ("GND", "System GND", "J7-4 GND")
    assert wires[-1][1].startswith("GND")


def test_header_numbers_and_colours_go_with_their_pins():
    numbered = re.findall(r"(GPIO\d+|GND), pin (\d+)", PAGE)
    coloured = re.findall(r"\| (D\d|GND|[RT]XD), ([a-z]+) (?=\|)", PAGE)
    assert len(numbered) > 25
    assert len(coloured) > 10
    assert [(name, pin) for name, pin in numbered if pin not in PI_PINS[name]] == []
    assert [(name, colour) for name, colour in coloured if colour != COLOURS[name]] == []


def test_the_shorted_inputs_are_those_of_the_datasheet_and_of_the_driver():
    pictured = defaultdict(dict)
    for head, *inputs in rows("shorted-inputs"):
        if row := re.fullmatch(r"(bq\d+), (\d+) cells", head):
            chip, cells = row[1], int(row[2])
            pictured[chip][cells] = {n for n, text in enumerate(inputs, 1) if text == "short"}
            used = CellMap(find_part(f"{chip}03"), cells).inputs
            assert [inputs[n - 1] for n in used] == [str(n + 1) for n in range(cells)]
    assert pictured == SHORTED


@pytest.mark.parametrize(("cells", "shorted"), SHORTED["bq76930"].items())
def test_the_links_on_tida00449_are_those_inputs(cells, shorted):
    picture = "cells" if cells == 10 else f"cells-{cells}"
    terminals = {text: row for row in rows(picture) for text in row if text.startswith("J1-")}
    # Table 4 of the guide: J1-1 is the top of cell 10, and J1-11 is battery −.
    assert list(terminals) == [f"J1-{n} (VC{11 - n})" for n in range(1, 12)]
    assert {10 - n for n, row in enumerate(terminals.values()) if "link" in row} == shorted
    steps = [int(text) for *_, text in labels(picture) if text.isdigit()]
    assert steps == list(range(cells + 3, 0, -1)), "from the bottom upward"
    if shorted:
        links = ", ".join(f"J1-{11 - n} to J1-{12 - n}" for n in sorted(shorted, reverse=True))
        assert f"| {cells} | {links} |" in (DOCS / "cells.md").read_text(encoding="utf-8")
