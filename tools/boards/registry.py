"""Finds a kind of board by its name: among the built-in ones, or in an installed plug-in."""

from collections.abc import Sequence
from importlib import import_module
from importlib.metadata import EntryPoint, entry_points
from typing import ClassVar

from pydantic import ConfigDict

from packhal.bms.probes import Probe
from packhal.hal import ConfigError
from packhal.tools.boards import BUILT_IN_BOARDS
from packhal.tools.boards.board import AnyBoard, Board
from packhal.tools.boards.monitor import MonitorBoard
from packhal.tools.boards.world import World
from packhal.tools.toml import Table

GROUP = "packhal.boards"


class BrokenTable(Table):
    model_config = ConfigDict(extra="ignore")


class BrokenPlugin(Board[BrokenTable, None]):
    """Stands in for a plug-in that cannot be loaded, so that `safe` still reaches the rest."""

    table_type = BrokenTable
    problem: ClassVar[str]

    def open(self) -> None:
        raise ConfigError(self.problem)

    def probes(self) -> Sequence[Probe]:
        raise ConfigError(self.problem)

    def simulate(self, world: World) -> None:
        pass


def built_in_boards() -> dict[str, type[AnyBoard]]:
    return {name: import_module(f"{__package__}.{name}").BOARD for name in BUILT_IN_BOARDS}


def monitor_names() -> list[str]:
    return [name for name, board in built_in_boards().items() if issubclass(board, MonitorBoard)]


def plugin_names() -> list[str]:
    """Imports none of them."""
    return sorted(entry_points(group=GROUP).names)


def find_board(name: str) -> type[AnyBoard] | None:
    """Imports no other plug-in. One that is broken gives a `BrokenPlugin`."""
    return built_in_boards().get(name) or load_plugin(name)


def load_plugin(name: str) -> type[AnyBoard] | None:
    points = entry_points(group=GROUP, name=name)
    if not points:
        return None
    try:
        return _load(name, list(points))
    # It is another's code, which may do anything as it is imported.
    except (Exception, SystemExit) as error:
        packages = " and ".join(sorted(p.dist.name if p.dist else p.value for p in points))
        cause = error if isinstance(error, ConfigError) else f"{type(error).__name__}: {error}"
        problem = f"the plug-in board {name}, from {packages}, cannot be loaded: {cause}"
        return type(name, (BrokenPlugin,), {"problem": problem})


def _load(name: str, points: Sequence[EntryPoint]) -> type[AnyBoard]:
    if name in BUILT_IN_BOARDS:
        raise ConfigError("packhal has a board of that name")
    if len(points) > 1:
        raise ConfigError("two packages give that name; uninstall one")
    board = points[0].load()
    if not (isinstance(board, type) and issubclass(board, Board)):
        raise ConfigError(f"{points[0].value} is no subclass of packhal.tools.plugin.Board")
    if missing := sorted(board.__abstractmethods__):
        raise ConfigError(f"{points[0].value} does not define {' and '.join(missing)}")
    table = getattr(board, "table_type", None)
    if not (isinstance(table, type) and issubclass(table, Table)):
        raise ConfigError("its table_type is no subclass of packhal.tools.plugin.Table")
    table.model_rebuild()
    return board
