"""`packhal init`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from packhal.hal import ConfigError
from packhal.tools.boards import BUILT_IN_BOARDS
from packhal.tools.commands.options import JsonOption
from packhal.tools.terminal import json_line, printable


class Host(StrEnum):
    PI = "pi"
    FTDI = "ftdi"
    SIMULATED = "simulated"


class Inverter(StrEnum):
    PYLONTECH = "pylontech"
    SMA = "sma"


def init(
    file: Annotated[Path, typer.Argument(help="The file to write.")] = Path("rig.toml"),
    board: Annotated[
        list[str] | None,
        typer.Option(
            metavar=f"[{'|'.join(BUILT_IN_BOARDS)}|PLUGIN]",
            help=f"Repeat for each board.  [default: {BUILT_IN_BOARDS[0]}]",
        ),
    ] = None,
    host: Annotated[
        Host, typer.Option(case_sensitive=False, help="What the boards are wired to.")
    ] = Host.PI,
    chemistry: Annotated[str, typer.Option(metavar="[nmc|nca|lfp]", help="Of the cells.")] = "nmc",
    cells: Annotated[int, typer.Option(help="In series, from 3 to 15.")] = 10,
    capacity_ah: Annotated[float, typer.Option(help="Of the pack.")] = 12.6,
    shunt_ohm: Annotated[float, typer.Option(help="The cell monitor's shunt.")] = 0.0005,
    inverter: Annotated[
        Inverter | None, typer.Option(case_sensitive=False, help="Add an inverter on CAN.")
    ] = None,
    contactors: Annotated[bool, typer.Option("--contactors", help="Add contactors.")] = False,
    heartbeat: Annotated[
        bool, typer.Option("--heartbeat", help="Add a pin for an outside watchdog.")
    ] = False,
    force: Annotated[bool, typer.Option("--force", help="Replace an existing file.")] = False,
    json: JsonOption = False,
) -> None:
    """Write a commented rig file for chosen boards and a host."""
    from packhal.tools.boards.settings import PackTable
    from packhal.tools.files import clear_errors, save_text
    from packhal.tools.inverter.table import inverter_template
    from packhal.tools.rig.loading import BUILT_IN, load_rig
    from packhal.tools.rig.template import rig_text
    from packhal.tools.toml import plain_word, validate

    spellings = {plain_word(name): name for name in BUILT_IN_BOARDS}
    typed = board or BUILT_IN_BOARDS[:1]
    boards = list(dict.fromkeys(spellings.get(plain_word(name), name.lower()) for name in typed))
    options = {"chemistry": chemistry, "cells": cells, "capacity_ah": capacity_ah}
    pack = validate(options, "the pack", PackTable)
    if not 1e-5 <= shunt_ohm <= 1:
        raise ConfigError(f"--shunt-ohm must be from 0.00001 to 1, not {shunt_ohm:g}")
    if str(file) in BUILT_IN:
        raise ConfigError(f"{file} always means the simulated rig; name the file {file}.toml")
    with clear_errors(file):
        exists = file.is_file()
    if exists and not force:
        raise ConfigError(f"{file} exists already; name another file, or give --force")
    parts = ["contactors"] * contactors + ["heartbeat"] * heartbeat
    text = rig_text(host, boards, pack, shunt_ohm, parts)
    save_text(file, text + inverter_template(inverter, host) if inverter else text)
    try:
        load_rig(file)
        to_do = []
    except ConfigError as error:
        to_do = str(error).split("\n")
    if json:
        print(json_line({"file": str(file), "host": host, "boards": boards, "to_do": to_do}))
        return
    name = printable(str(file))
    word = f'"{name}"' if " " in name else name
    print(f"Wrote {name}. Read it through, then check the wiring with: packhal doctor {word}")
    if "tida00449" in boards and not 6 <= cells <= 10:
        chip = "bq76920" if cells < 6 else "bq76940"
        print(
            f"The TIDA-00449 takes only 6 to 10 cells. The file is for a board with a {chip}, "
            "so set its part, shunt_ohm and fet_rating_a."
        )
    if to_do:
        print("You have to fill in:", *(f"  {printable(line)}" for line in to_do), sep="\n")
