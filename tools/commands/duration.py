"""Options that take a length of time."""

from typing import Annotated

import typer

from packhal.tools.duration import seconds


def parse_duration(typed: str | float) -> float:
    """The `parser` of a `typer.Option`."""
    if not (found := seconds(str(typed))) > 0:
        raise typer.BadParameter(f"give a time above 0, such as 90s, 5m or 1h, not {typed!r:.60}")
    return found


ForOption = Annotated[
    float | None,
    typer.Option(
        "--for", metavar="TIME", parser=parse_duration, help="Stop after this long: 90, 5m, 1h."
    ),
]
