"""`packhal calibrate`: lists, makes and forgets the entries of a rig's calibration file."""

import sys
from collections.abc import Iterator, Mapping
from pathlib import Path

from packhal.bms.calibration import NEARLY_ZERO, Method, Point
from packhal.hal import ConfigError, PackhalError
from packhal.tools.boards.calibration import Channel, Entry, ShuntEntry
from packhal.tools.calibration.channels import find_channel
from packhal.tools.calibration.fit import work_out
from packhal.tools.calibration.points import Guide, read_points
from packhal.tools.calibration.prompts import NoAnswer, confirm
from packhal.tools.files import check_writable
from packhal.tools.rig.calibration import (
    calibration_path,
    channels_of,
    read_entries,
    save_entries,
    section,
    sort_entries,
)
from packhal.tools.rig.loading import LoadedRig
from packhal.tools.rig.opening import connect
from packhal.tools.tables import TableOptions
from packhal.tools.terminal import json_line, printable


def calibrate(
    loaded: LoadedRig,
    name: str,
    *,
    table: Path | None = None,
    options: TableOptions | None = None,
    method: Method | None = None,
    count: int | None = None,
    yes: bool = False,
    dry_run: bool = False,
    json: bool = False,
    trace: Path | None = None,
) -> None:
    channel, path = find_channel(loaded.settings, name), calibration_path(loaded)
    simulated = loaded.settings.simulated
    if method is not None and channel.nominal_ohm is not None:
        raise ConfigError(f"{channel.name} is volts over amps, and takes no --method")
    # Whatever would keep the result from being saved comes before anyone's work.
    old = _own_entries(loaded)
    if not dry_run:
        check_writable(path)
    asking = table is None and (not simulated or (sys.stdin.isatty() and not yes))
    try:
        if table is not None:
            points = read_points(table, channel, simulated, options)
        else:
            with connect(loaded, trace=trace, calibrated=False) as rig:
                points = Guide(rig, channel, asking=asking).collect(count)
        method = method or _usual_method(channel, points, its_own=table is None and count is None)
        before, _ = sort_entries(loaded.settings, old)
        outcome = work_out(channel, points, method, before)
        whole = next((c for c in before.possible.values() if channel.name in c.covers), None)
        notes = list(_notes(channel, whole, old, from_table=table is not None))
        if not json:
            heading = ["SIMULATED: this will never be applied to hardware"] * simulated
            print("\n".join([*heading, *outcome.describe(), *notes]), flush=True)
        saving = not dry_run and (not asking or yes or confirm("Save it?"))
    except (NoAnswer, KeyboardInterrupt):
        raise PackhalError(f"stopped before the end; {path} is unchanged") from None
    if saving:
        superseded = {whole.name: None} if whole and channel.nominal_ohm is not None else {}
        _change(loaded, {**superseded, channel.name: outcome.entry})
    facts = {"simulated": simulated, "file": str(path), "saved": saving, "warnings": notes}
    saved = (
        f"saved in {path}; every command on this rig now applies it. Keep the two files together"
    )
    ending = saved if saving else "not saved"
    print(json_line(outcome.as_record() | facts) if json else printable(ending))


def forget(loaded: LoadedRig, name: str, json: bool) -> None:
    name, path = find_channel(loaded.settings, name).name, calibration_path(loaded)
    simulated = loaded.settings.simulated
    if name not in _own_entries(loaded):
        raise ConfigError(f"{path} has no [{section(simulated)}.{name}]")
    _change(loaded, {name: None})
    record = {"simulated": simulated, "file": str(path), "forgotten": name}
    text = f"{'SIMULATED: ' * simulated}{name} is taken out of {path}"
    print(json_line(record) if json else printable(text))


def list_channels(loaded: LoadedRig, json: bool) -> None:
    settings, path = loaded.settings, calibration_path(loaded)
    entries = _own_entries(loaded)
    _, objections = sort_entries(settings, entries)
    channels = {name: entries.get(name) for name in channels_of(settings)}
    if json:
        facts = {"simulated": settings.simulated, "file": str(path)}
        found = {name: entry and entry.model_dump(mode="json") for name, entry in channels.items()}
        print(json_line(facts | {"channels": found, "refused": objections}))
        return
    print(printable(f"{'SIMULATED: ' * settings.simulated}{path}"))
    for name, entry in channels.items():
        state = f"REFUSED: {objections[name]}" if name in objections else _summary(entry)
        print(printable(f"  {name:<21}{state}"))
    print("Name a channel to calibrate it." if channels else "It has no channel to calibrate.")


def _summary(entry: Entry | None) -> str:
    if entry is None:
        return "not calibrated"
    date = f", {entry.date}" if entry.date else ""
    if isinstance(entry, ShuntEntry):
        return f"shunt_ohm {entry.shunt_ohm:.7g}{date}"
    return f"gain {entry.gain:.7g}, offset {entry.offset:.7g}{date}"


def _usual_method(channel: Channel, points: list[Point], *, its_own: bool) -> Method:
    """`its_own` points are those that the channel asks for."""
    if not its_own:
        return Method.LEAST_SQUARES if len(points) > 2 else Method.TWO_POINT
    # A supply may not have been able to give the zero that was asked for.
    sizes = [abs(point.reference) for point in points]
    return channel.method if min(sizes) <= NEARLY_ZERO * max(sizes) else Method.TWO_POINT


def _notes(
    channel: Channel, whole: Channel | None, old: Mapping[str, Entry], *, from_table: bool
) -> Iterator[str]:
    """`whole` is the channel that covers this one."""
    if whole is not None and whole.name in old:
        if channel.nominal_ohm is not None:
            yield f"Saving drops {whole.name}, which has the shunt's earlier value in its gain."
        else:
            yield f"Currents will not change while there is a {whole.name}, which covers this."
    corrected = any(name in old for name in (channel.name, *channel.covers))
    if from_table and corrected and channel.nominal_ohm is None:
        yield (
            "The table's readings count as uncorrected. Those of `packhal read` are not, "
            "since this channel has a calibration."
        )


def _own_entries(loaded: LoadedRig) -> dict[str, Entry]:
    return read_entries(calibration_path(loaded))[section(loaded.settings.simulated)]


def _change(loaded: LoadedRig, changes: Mapping[str, Entry | None]) -> None:
    """Reads the file afresh, as it may have changed while the points were taken."""
    path, kind = calibration_path(loaded), section(loaded.settings.simulated)
    entries = read_entries(path)
    changed = {**entries[kind], **changes}
    entries[kind] = {name: entry for name, entry in changed.items() if entry is not None}
    save_entries(path, entries)
