"""Arguments that mean the same in every command."""

from pathlib import Path
from typing import Annotated

import typer

RigArgument = Annotated[
    str, typer.Argument(metavar="RIG", help="A rig file, or a simulated rig: demo or demo-hv.")
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON, one object a line.")]
TraceOption = Annotated[
    Path | None, typer.Option("--trace", metavar="FILE", help="Record all bus traffic in FILE.")
]
AdcArgument = Annotated[
    str | None, typer.Argument(metavar="BOARD", help="By default the rig's main current sensor.")
]
