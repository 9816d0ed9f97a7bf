"""Plots that go to a file: no display is needed, and nothing global is changed."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from packhal.hal import ConfigError
from packhal.hal.extras import needs_extra
from packhal.tools.files import atomic_write_bytes, refuse_unrelated
from packhal.tools.terminal import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FORMATS = ("png", "svg", "pdf")
_WIDTH_IN = 10.0
_ROW_HEIGHT_IN = 2.4
_DPI = 110


def literal(text: str) -> str:
    """A user's text as a title or label, so that `$` starts no formula.

    Matplotlib leaves a label that starts with `_` out of a legend, hence the space.
    """
    return (" " if text.startswith("_") else "") + printable(text).replace("$", r"\$")


def check_plot(path: str | os.PathLike[str]) -> str:
    """The plot's format. Call it before long work, so that a plot that cannot be made fails first.

    `ConfigError` for a bad name, `UnavailableError` without matplotlib.
    """
    kind = Path(path).suffix.removeprefix(".").lower()
    if kind not in _FORMATS:
        endings = ", ".join(f".{known}" for known in _FORMATS)
        raise ConfigError(f"cannot plot to {path}: its name must end in one of {endings}")
    if not Path(path).parent.is_dir():
        raise ConfigError(f"cannot write {path}: its folder does not exist")
    with needs_extra("lab"):
        import matplotlib.figure  # noqa: F401
    return kind


def refuse_unrelated_picture(path: str | os.PathLike[str]) -> None:
    """`ConfigError` if `path` holds anything but an earlier plot."""
    refuse_unrelated(path, rb"Matplotlib v", "plot")


@contextmanager
def figure(
    path: str | os.PathLike[str],
    *,
    rows: int = 1,
    columns: int = 1,
    title: str = "",
    share_x: bool = True,
) -> Iterator[list["Axes"]]:
    """`rows` of `columns` plots, listed row by row, saved to `path` when the block ends well.

    `title` is taken literally. Raises what `check_plot` and `atomic_write_bytes` raise.
    """
    kind = check_plot(path)
    from matplotlib.figure import Figure

    drawing = Figure(figsize=(_WIDTH_IN, 1.5 + _ROW_HEIGHT_IN * rows), layout="constrained")
    axes = list(drawing.subplots(rows, columns, sharex=share_x, squeeze=False).flat)
    for plot in axes:
        plot.grid(alpha=0.3)
    drawing.suptitle(literal(title))
    yield axes
    with atomic_write_bytes(path) as stream:
        drawing.savefig(stream, format=kind, dpi=_DPI)
