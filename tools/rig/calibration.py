"""A rig's calibration file, and which of its entries hold for the rig.

Entries for hardware and for simulations are kept apart in it.
"""

import datetime
import json
import logging
import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, Literal

from pydantic import Field, create_model

from packhal.drivers.boards.correction import Correction
from packhal.hal import ConfigError
from packhal.tools.boards.calibration import (
    Calibration,
    Channel,
    Entry,
    EntryHistory,
    LineEntry,
    ShuntEntry,
)
from packhal.tools.boards.registry import built_in_boards
from packhal.tools.files import save_text
from packhal.tools.rig.loading import LoadedRig
from packhal.tools.rig.schema import RigFile
from packhal.tools.terminal import printable
from packhal.tools.toml import Table, read_toml

VERSION = 1

_log = logging.getLogger(__name__)

_HEADER = f"""\
version = {VERSION}

# Written by `packhal calibrate`, which keeps no other comment.
# A table is [hardware or simulated . board . channel], and holds for the settings in made_with.
# true = measured * gain - offset, in amps or volts. Errors are the worst, in % of full scale.
"""


Entries = dict[str, dict[str, Entry]]
"""By "hardware" or "simulated", then by the channel's name."""


def _optional_tables(name: str, tables: Mapping[str, Any]) -> Any:
    keys: dict[str, Any] = {key: (table | None, Field(None)) for key, table in tables.items()}
    return create_model(name, __base__=Table, **keys)


@cache
def _file_model() -> Any:
    boards = {
        name: _optional_tables(
            name, {n: ShuntEntry if n == "shunt" else LineEntry for n in board.channel_names}
        )
        for name, board in built_in_boards().items()
        if board.channel_names
    }
    kind = (_optional_tables("Boards", boards) | None, None)
    return create_model(
        "File", __base__=Table, version=(Literal[1], ...), hardware=kind, simulated=kind
    )


def section(simulated: bool) -> str:
    return "simulated" if simulated else "hardware"


def read_entries(path: Path) -> Entries:
    """Empty if there is no such file; `ConfigError` for one that is damaged or from the future."""
    if not os.path.lexists(path):
        return {"hardware": {}, "simulated": {}}
    file = read_toml(path, _file_model(), VERSION)
    return {"hardware": dict(_flat(file.hardware)), "simulated": dict(_flat(file.simulated))}


def save_entries(path: Path, entries: Entries) -> None:
    lines = [_HEADER]
    for kind, channels in entries.items():
        for name, entry in sorted(channels.items()):
            keys = entry.model_dump(exclude_none=True)
            results_first = sorted(keys, key=lambda key: key in EntryHistory.model_fields)
            lines += [f"[{kind}.{name}]", *(f"{k} = {as_toml(keys[k])}" for k in results_first), ""]
    save_text(path, "\n".join(lines))


def as_toml(value: object) -> str:
    if isinstance(value, dict):
        pairs = ", ".join(f"{_key(key)} = {as_toml(item)}" for key, item in value.items())
        return f"{{ {pairs} }}" if pairs else "{}"
    if isinstance(value, datetime.date):
        return value.isoformat()
    # TOML spells these like JSON, but for DEL and the halves of an escaped character.
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _key(key: str) -> str:
    return key if key.isascii() and key.isidentifier() else as_toml(key)


def _flat(boards: Any) -> Iterator[tuple[str, Entry]]:
    for board, channels in boards or ():
        yield from ((f"{board}.{name}", entry) for name, entry in channels or () if entry)


def channels_of(settings: RigFile) -> dict[str, Channel]:
    found = [channel for board in settings.parts().values() for channel in board.channels()]
    # Another seed is another board.
    seed = {"seed": settings.simulation.seed} if settings.simulated else {}
    return {each.name: replace(each, made_with={**each.made_with, **seed}) for each in found}


def calibration_path(loaded: LoadedRig) -> Path:
    """For a built-in rig, that is in the current folder."""
    if loaded.settings.calibration is not None:
        return loaded.resolve(loaded.settings.calibration)
    rig = loaded.path or Path(loaded.name)
    return rig.with_name(f"{rig.stem}.calibration.toml")


def missing_calibration(loaded: LoadedRig) -> tuple[str, str] | None:
    """What is amiss and what to do, if a rig that can be calibrated has no file for that.

    A rig that was copied without its file looks like one that was never calibrated, so both get it.
    """
    path, channels = calibration_path(loaded), channels_of(loaded.settings)
    if not channels or loaded.path is None or os.path.lexists(path):
        return None
    effect = "the readings and the current trips" if loaded.settings.pack else "the readings"
    return (
        f"there is no calibration file {path}, so {effect} rest on nominal values",
        "if the rig was calibrated elsewhere, copy that file here. If not, run "
        "`packhal calibrate`, or accept the nominal values by making that file with the one line "
        f"version = {VERSION}",
    )


def load_calibration(loaded: LoadedRig) -> Calibration:
    """`ConfigError` if the file cannot be read, or has an entry for this rig that cannot hold."""
    path, settings = calibration_path(loaded), loaded.settings
    if settings.calibration is not None and not os.path.lexists(path):
        raise ConfigError(
            f"the rig's calibration file {path} does not exist: "
            "make it with `packhal calibrate`, or take `calibration` out of the rig file"
        )
    entries = read_entries(path)
    own = entries[section(settings.simulated)]
    calibration, objections = sort_entries(settings, own)
    if objections:
        raise ConfigError(
            "\n".join(
                f"{path}: {name}: {why}. Calibrate it again, or drop it with "
                f"`packhal calibrate {loaded.path or loaded.name} {name} --forget`"
                for name, why in objections.items()
            )
        )
    foreign = entries[section(not settings.simulated)].keys() & calibration.possible.keys()
    if unused := ", ".join(sorted(foreign - own.keys())):
        origin = "on hardware" if settings.simulated else "on a simulation"
        _log.warning("%s: not applied, as it was made %s: %s", printable(str(path)), origin, unused)
    return calibration


def sort_entries(
    settings: RigFile, entries: Mapping[str, Entry]
) -> tuple[Calibration, dict[str, str]]:
    """Those that hold, and why the others do not. Boards that the rig lacks are left out."""
    sound, objections, channels = {}, {}, channels_of(settings)
    for name, channel in channels.items():
        if name in entries:
            try:
                _check(entries[name], channel)
                sound[name] = entries[name]
            except ConfigError as error:
                objections[name] = str(error)
    return Calibration(sound, channels), objections


def _check(entry: Entry, channel: Channel) -> None:
    for key, now in channel.made_with.items():
        if key not in entry.made_with:
            raise ConfigError(f"its made_with lacks {key}")
        if entry.made_with[key] != now:
            raise ConfigError(
                f"it was made with {key} = {as_toml(entry.made_with[key])}, "
                f"and the rig now has {as_toml(now)}"
            )
    if isinstance(entry, LineEntry):
        channel.plausible.check(Correction(entry.gain, entry.offset))
    else:
        assert channel.nominal_ohm is not None
        channel.plausible.check_shunt(entry.shunt_ohm, channel.nominal_ohm)
