"""`packhal events`."""

from collections import deque
from typing import Annotated

import typer

from packhal.tools.commands.options import JsonOption
from packhal.tools.commands.store_options import OptionalRig, RunOption, StoreOption
from packhal.tools.terminal import json_line, printable


def events(
    rig: OptionalRig = None,
    store: StoreOption = None,
    run: RunOption = None,
    tail: Annotated[
        int | None, typer.Option(metavar="N", min=1, max=10**9, help="Only the last N events.")
    ] = None,
    json: JsonOption = False,
) -> None:
    """List what happened and why: warnings, trips, recoveries. Touches no bus."""
    from packhal.tools.store.formatting import describe_stored_event, local_time
    from packhal.tools.store.locating import open_store

    reader = open_store(store, rig)
    info = reader.need_run(run).info
    found = reader.events(last=tail)
    if run is not None:
        found = iter(deque((event for event in reader.events() if event.run == run), maxlen=tail))
    if not json:
        print(printable(f"{info.title}, from {reader.path}"))
    shown_run = None
    for event in found:
        if json:
            more = {"time": local_time(event.unix_s), "simulated": info.simulated}
            print(json_line(event.as_record() | more))
            continue
        if event.run != shown_run:
            shown_run = event.run
            print(printable(f"Run {shown_run}"))
        print(describe_stored_event(event))
