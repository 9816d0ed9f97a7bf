"""Arguments of the commands that look into a store."""

from pathlib import Path
from typing import Annotated

import typer

from packhal.tools.commands.duration import parse_duration

OptionalRig = Annotated[
    str | None, typer.Argument(metavar="RIG", help="The rig file whose store is meant.")
]
StoreOption = Annotated[
    Path | None,
    typer.Option(
        "--store",
        metavar="FILE",
        help="By default that of the running service, or the only one in the state folder.",
    ),
]
RunOption = Annotated[
    int | None, typer.Option("--run", metavar="N", help="Only this run; `events` numbers them.")
]
EventOption = Annotated[
    int | None,
    typer.Option("--event", metavar="N", help="Only the 10 s before and after this event."),
]
LastOption = Annotated[
    float | None,
    typer.Option("--last", metavar="TIME", parser=parse_duration, help="Only the end: 90, 5m, 1h."),
]
