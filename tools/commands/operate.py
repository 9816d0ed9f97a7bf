"""`packhal off`, `on`, `reload` and `gauge set`: requests to the running service."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from packhal.hal import ConfigError
from packhal.tools.commands.options import JsonOption
from packhal.tools.commands.store_options import OptionalRig, StoreOption
from packhal.tools.terminal import json_line, printable

if TYPE_CHECKING:
    from packhal.tools.rig.loading import LoadedRig
    from packhal.tools.store.reader import StoreReader
    from packhal.tools.store.schema import Answer

_Words = Annotated[
    list[str] | None,
    typer.Argument(
        metavar="RIG charge|discharge",
        help="The rig file whose store is meant, and one direction; by default both.",
    ),
]


def off(
    words: _Words = None,
    store: StoreOption = None,
    force: Annotated[
        bool, typer.Option("--force", help="Even if the pack powers this host.")
    ] = False,
    json: JsonOption = False,
) -> None:
    """Hold the pack off until `packhal on`, also across restarts. Logging goes on."""
    reader, direction = _switch_target(words, store)
    if not force and direction != "charge" and reader.need_run().info.may_power_host:
        raise ConfigError(
            "this may cut the host's own power (keep_discharge), and again at every start until "
            "`packhal on`: give --force, or use `packhal off charge`"
        )
    _switch(reader, "off", direction, json)


def on(words: _Words = None, store: StoreOption = None, json: JsonOption = False) -> None:
    """Undo `packhal off`. Protection then decides, so this clears no fault."""
    reader, direction = _switch_target(words, store)
    _switch(reader, "on", direction, json)


def reload(rig: OptionalRig = None, store: StoreOption = None, json: JsonOption = False) -> None:
    """Make the running service take its rig file's new limits and policy, with the load on."""
    from packhal.tools.store.locating import open_store
    from packhal.tools.store.requests import ask
    from packhal.tools.store.schema import Request

    reader = open_store(store, rig)
    answer, _ = ask(reader, Request("reload"))
    _report(reader, json, answer.note, running=True, changed=answer.changed)


def set_charge(
    percent: Annotated[str, typer.Argument(metavar="PERCENT", help="From 0 to 100.")],
    rig: OptionalRig = None,
    store: StoreOption = None,
    json: JsonOption = False,
) -> None:
    """Tell the running service's gauge the pack's state of charge."""
    from packhal.tools.store.locating import is_rig, open_store
    from packhal.tools.store.requests import ask
    from packhal.tools.store.schema import Request

    if rig is not None and is_rig(percent):
        percent, rig = rig, percent
    try:
        number = float(percent.strip().removesuffix("%").replace(",", "."))
    except ValueError:
        number = -1
    if not 0 <= number <= 100:
        raise ConfigError(f"give the charge in percent, from 0 to 100, not {percent!r:.60}")
    reader = open_store(store, rig)
    ask(reader, Request("gauge", str(number)))
    _report(reader, json, f"the gauge is set to {number:g} %", running=True, soc=number / 100)


def switch_off_if_running(loaded: "LoadedRig", json: bool) -> bool:
    """For `packhal safe`, which cannot reach a rig that a service holds. False if none does."""
    from packhal.tools.store.locating import running_store
    from packhal.tools.store.reader import StoreReader
    from packhal.tools.store.requests import NotRunningError, ask
    from packhal.tools.store.schema import Request

    if (store := running_store(loaded)) is None:
        return False
    reader = StoreReader(store)
    info = reader.need_run().info
    try:
        answer, _ = ask(reader, Request("off", "charge" if info.may_power_host else None))
    except NotRunningError:
        return False
    more = "; the service goes on" + ", and still closes the insulation switches" * bool(
        info.insulation
    )
    _report_switch(reader, answer._replace(note=answer.note + more), True, json)
    return True


def _switch_target(words: list[str] | None, store: Path | None) -> tuple["StoreReader", str | None]:
    from packhal.tools.store.locating import open_store, split_rig

    rig, direction = split_rig(words or [])
    if direction not in (None, "charge", "discharge"):
        raise ConfigError(f"give charge, discharge or neither, not {direction!r:.60}")
    return open_store(store, rig), direction


def _switch(reader: "StoreReader", action: str, direction: str | None, json: bool) -> None:
    from packhal.tools.store.requests import ask, switch_saved
    from packhal.tools.store.schema import Request

    _report_switch(reader, *ask(reader, Request(action, direction), switch_saved), json)


def _report_switch(reader: "StoreReader", answer: "Answer", running: bool, json: bool) -> None:
    saved, record = reader.saved(), reader.last_record() if running else None
    held = saved.off if saved else []
    words = f"{' and '.join(held)} switched off until `packhal on`" if held else "switched on"
    if not running:
        words += "; no service is running, so this holds from the next run"
    elif record and record.faults and len(held) < 2:
        words += f", as far as protection allows: {', '.join(record.faults)} is active"
    if answer.note:
        words += f"; {answer.note}"
    states = {
        name: getattr(record, name, None) for name in ("charge_fet", "discharge_fet", "contactors")
    }
    _report(reader, json, words, running=running, off=held, **states)


def _report(reader: "StoreReader", json: bool, words: str, **fields: object) -> None:
    info = reader.need_run().info
    if json:
        print(
            json_line({"name": info.name, "simulated": info.simulated, **fields, "message": words})
        )
    else:
        print(printable(f"{'SIMULATED: ' * info.simulated}{info.name}: {words}"))
