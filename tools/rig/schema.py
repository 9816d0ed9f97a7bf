"""The rig file as a whole."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Annotated, Any, ClassVar, Literal, Self, cast

from pydantic import Field, create_model, model_validator

from packhal.bms.battery import check_overlap
from packhal.bms.protection import Limits
from packhal.bms.protection.settings import cell_window
from packhal.hal import ConfigError
from packhal.tools.boards import BUILT_IN_BOARDS
from packhal.tools.boards.board import AnyBoard, OpenRig
from packhal.tools.boards.connection import SIMULATED, Connection, Kind
from packhal.tools.boards.monitor import MonitorBoard, monitor_of
from packhal.tools.boards.registry import built_in_boards, find_board, monitor_names, plugin_names
from packhal.tools.boards.settings import RigSettings, check_name, under_key
from packhal.tools.inverter.table import InverterTable
from packhal.tools.rig.contactors import ContactorsPart, ContactorsTable
from packhal.tools.rig.heartbeat import HeartbeatPart, HeartbeatTable
from packhal.tools.rig.mqtt_table import MqttTable
from packhal.tools.toml import nearest

VERSION = 1
PARTS: Mapping[str, type[AnyBoard]] = {"contactors": ContactorsPart, "heartbeat": HeartbeatPart}
"""What a rig may have besides its boards."""


class RigFile(RigSettings):
    """A table that is no board's gets a field here. `for_data` adds one for each board."""

    board_types: ClassVar[Mapping[str, type[AnyBoard]]] = {}

    version: Literal[1]
    """The version of the file's format."""

    name: Annotated[str, Field(min_length=1, max_length=64)] | None = None
    """Names the store and the MQTT topics. By default it is the file's name, but `[mqtt]` needs it
    to be given."""

    calibration: str | None = None
    """The calibration file. By default it is NAME.calibration.toml beside NAME.toml."""

    contactors: ContactorsTable | None = None
    heartbeat: HeartbeatTable | None = None
    mqtt: MqttTable | None = None
    inverter: InverterTable | None = None

    @classmethod
    def for_data(cls, data: Mapping[str, object]) -> "type[RigFile]":
        """With the built-in boards, and whichever others `data` names."""
        types = built_in_boards()
        for name, table in data.items():
            known = name in types or name in cls.model_fields
            if not known and isinstance(table, dict) and (board := _board_of(name, table)):
                types[name] = board
        return _with_boards(tuple(types.items()))

    @classmethod
    def model_validate(cls, obj: Any, **options: Any) -> Self:
        if cls is RigFile:
            return cast(Self, cls.for_data(obj).model_validate(obj, **options))
        return super().model_validate(obj, **options)

    @property
    def boards(self) -> tuple[str, ...]:
        return tuple(name for name in self.board_types if getattr(self, name) is not None)

    def parts(self, rig: OpenRig | None = None) -> dict[str, AnyBoard]:
        """Its boards, contactors and heartbeat, by name. Only with `rig` can they be opened."""
        return {
            name: part(name, table, self, rig)
            for name, part in {**self.board_types, **PARTS}.items()
            if (table := getattr(self, name)) is not None
        }

    @property
    def monitor(self) -> MonitorBoard[Any, Any] | None:
        return monitor_of(self.parts())

    @property
    def measures_insulation(self) -> bool:
        return any(self.board_types[name].measures_insulation for name in self.boards)

    @property
    def simulated(self) -> bool:
        return any(self._simulated_by_key().values())

    def pack_limits(self) -> Limits:
        """On the nominal shunt."""
        assert self.monitor is not None
        return self.monitor.limits()

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.boards:
            raise ValueError(f"it names no board: add one of [{'], ['.join(BUILT_IN_BOARDS)}]")
        self._check_connections()
        self._check_pack()
        for board in self.parts().values():
            board.validate()
        if self.inverter is not None:
            self.inverter.check_rig(self.pack if self.monitor else None, self.simulated)
        if self.mqtt is not None and self.name is None:
            # The file's own name will not do: a whole fleet may call it rig.toml.
            raise ValueError(
                'name: missing: [mqtt] needs a name that no other pack has, such as name = "shed", '
                "under the version line"
            )
        with under_key("limits"):
            self.battery_limits()
        with under_key("insulation"):
            self.insulation_settings()
        return self

    def _simulated_by_key(self) -> dict[str, bool]:
        simulated = {key: at.kind is Kind.SIMULATED for key, at in self.connections.items()}
        for name, board in self.parts().items():
            if board.serial_line is not None:
                simulated[f"{name}.port"] = board.serial_line.port == SIMULATED
        return simulated

    def _check_connections(self) -> None:
        by_kind = {is_simulated: key for key, is_simulated in self._simulated_by_key().items()}
        if len(by_kind) > 1:
            raise ValueError(
                f"{by_kind[True]} is simulated but {by_kind[False]} is not: "
                "a rig is wholly simulated or wholly real"
            )
        users: dict[str, tuple[str, Connection]] = {}
        for key, at in self.connections.items():
            user, first = users.setdefault(str(at), (key, at))
            if at.kind is not Kind.SIMULATED and user != key and not (at.is_i2c and first.is_i2c):
                raise ValueError(f"{key}: {at} is already taken by {user}")

    def _check_pack(self) -> None:
        monitors = [name for name, each in self.parts().items() if isinstance(each, MonitorBoard)]
        if len(monitors) > 1:
            raise ValueError(f"give [{monitors[0]}] or [{monitors[1]}], not both")
        if not monitors:
            if unused := self.model_fields_set & {"pack", "balancing", "charging"}:
                example = monitor_names()[0]
                raise ValueError(f"[{min(unused)}] needs a cell monitor, such as [{example}]")
            return
        if self.pack is None:
            raise ValueError("pack: missing: add [pack] with chemistry, cells and capacity_ah")
        sensor = self.pack.current_sensor
        if sensor not in (None, *self.boards, *monitor_names()):
            raise ValueError(f"pack.current_sensor: the rig has no [{sensor:.60}]")
        with under_key("limits"):
            window, cells = cell_window(self.pack_limits()), self.pack.cells
            check_overlap(
                self.battery_limits(), cells * window.discharge_v, cells * window.charge_v
            )
        with under_key("balancing"):
            self.balancing_settings()
        with under_key("charging"):
            self.charging_settings()


def _board_of(name: str, table: Mapping[str, object]) -> type[AnyBoard] | None:
    """A table is named after its kind of board, or else gives the kind as `board`."""
    kind = table.get("board", name)
    board = find_board(kind) if isinstance(kind, str) else None
    if board is None:
        if "board" not in table:
            return None
        advice = nearest(str(kind), [*BUILT_IN_BOARDS, *plugin_names()])
        raise ConfigError(f"{name:.60}.board: there is no board {kind!r:.60}; {advice}")
    if board.channel_names or issubclass(board, MonitorBoard):
        raise ConfigError(f"{name:.60}.board: a rig has one {kind}, and its table is [{kind}]")
    try:
        check_name(name)
    except ValueError as error:
        raise ConfigError(str(error)) from None
    if hasattr(RigFile, name) or name.startswith("model_"):
        raise ConfigError(f"a board cannot be called {name}; give its table another name")
    return board


@lru_cache(maxsize=16)
def _with_boards(types: tuple[tuple[str, type[AnyBoard]], ...]) -> type[RigFile]:
    keys: dict[str, Any] = {}
    for name, board in types:
        table = board.table_type
        if name not in BUILT_IN_BOARDS:
            table = create_model(table.__name__, __base__=table, board=(str, name))
        keys[name] = (table | None, None)
    model = create_model("RigFile", __base__=RigFile, **keys)
    model.board_types = dict(types)
    return model
