"""`packhal clear`."""

from typing import Annotated

import typer

from packhal.hal import PackhalError
from packhal.tools.commands.options import JsonOption
from packhal.tools.commands.store_options import StoreOption
from packhal.tools.terminal import json_line, printable


def clear(
    words: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="RIG FAULT",
            help="The rig file whose store is meant, and the fault; by default every latched one.",
        ),
    ] = None,
    store: StoreOption = None,
    json: JsonOption = False,
) -> None:
    """Release a latched fault. It still has to recover before a FET closes.

    A short or an overcurrent that waits for its load to go is allowed one retry.

    A running service is asked to; with none, the saved state is changed for the next run. Either
    takes the right to write the store.
    """
    from packhal.tools.store.locating import open_store, split_rig
    from packhal.tools.store.requests import ask, clear_saved
    from packhal.tools.store.schema import Request

    rig, fault = split_rig(words or [])
    reader = open_store(store, rig)
    answer, running = ask(reader, Request("clear", fault), clear_saved)
    info, saved = reader.need_run().info, reader.saved()
    cleared, latched = answer.changed, list(saved.latched if saved else ())
    if json:
        outcome = {"running": running, "cleared": cleared, "latched": latched}
        print(json_line({"name": info.name, "simulated": info.simulated} | outcome))
    left = f"still latched: {', '.join(latched)}" if latched else "no fault is latched"
    if fault is not None and not cleared:
        raise PackhalError(f"{fault} is not latched; {left}")
    names = ", ".join(cleared)
    if not cleared:
        done = "nothing to clear"
        if running and (record := reader.last_record()) and record.faults:
            left += f"; waiting to recover: {', '.join(record.faults)} (see `packhal events`)"
    elif running:
        done = f"the service has released {names}, which ends once its cause is gone"
    else:
        done = f"no service is running, so {names} is released for the next run to recover"
    if not json:
        print(printable(f"{'SIMULATED: ' * info.simulated}{info.name}: {done}; {left}"))
