"""All that a package needs to add a board, through the entry point group `packhal.boards`."""

from packhal.tools.boards.board import Board
from packhal.tools.boards.connection import I2CConnection, SPIConnection
from packhal.tools.boards.world import World
from packhal.tools.toml import Table

__all__ = ["Board", "I2CConnection", "SPIConnection", "Table", "World"]
