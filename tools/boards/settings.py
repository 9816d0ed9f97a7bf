"""The tables of the rig file that belong to no board, and that every board can see."""

import dataclasses
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    Field,
    NonNegativeFloat,
    PositiveFloat,
    create_model,
    model_validator,
)

from packhal.bms.balancing import BalancingSettings
from packhal.bms.battery import BatteryLimits
from packhal.bms.charging import ChargingSettings
from packhal.bms.insulation import InsulationSettings
from packhal.bms.probes import Probe, Role
from packhal.bms.protection import Limits
from packhal.hal import ConfigError
from packhal.tools.boards.connection import Connection
from packhal.tools.toml import Table, plain_word

Averages = Annotated[int, Field(ge=1, le=4096)]


def overrides_of(settings: type, *, without: str = "") -> Any:
    """A table with an optional key for each field of a dataclass, which does its own checking."""
    keys: dict[str, Any] = {
        field.name: (field.type, Field(None, strict=field.type in (bool, int, float)))
        for field in dataclasses.fields(settings)
        if field.name != without
    }
    return create_model(settings.__name__, __base__=Table, **keys)


def given(table: Table) -> dict[str, Any]:
    """The keys that the file really has."""
    return {name: getattr(table, name) for name in table.model_fields_set}


_VOLTAGE_KEYS = {"battery_max_v", "battery_min_v"}
LimitsTable = create_model(
    "Limits", __base__=(overrides_of(BatteryLimits), overrides_of(Limits, without="chemistry"))
)
BalancingTable = overrides_of(BalancingSettings)
ChargingTable = overrides_of(ChargingSettings)
InsulationTable = overrides_of(InsulationSettings)


def check_name(name: str) -> str:
    """A name becomes a part of JSON keys, columns and topics."""
    if not re.fullmatch("[a-z][a-z0-9_]{0,63}", name):
        raise ValueError(
            f"the name {name!r:.80} must begin with a small letter, and have only small letters, "
            "digits and _, 64 at most"
        )
    return name


Name = Annotated[str, AfterValidator(check_name)]

_CHEMISTRIES = {"lifepo4": "lfp", "lifepo": "lfp", "ncm": "nmc", "linimncoo2": "nmc"}


def _chemistry(typed: object) -> object:
    word = plain_word(typed) if isinstance(typed, str) else ""
    if word in ("lto", "lithiumtitanate"):
        raise ValueError(
            "lithium titanate cannot be protected: it is full at 2.8 V, and the bq769x0's "
            "overvoltage trip goes no lower than 3.15 V"
        )
    if word in ("lihv", "sodium", "sodiumion", "naion"):
        raise ValueError(
            f'there is no preset for {typed}: use chemistry = "nmc", and under [limits] give '
            "custom_window = true with your cells' own overvoltage_v and undervoltage_v"
        )
    return _CHEMISTRIES.get(word, typed)


def _cells(count: int) -> int:
    if count > 15:
        raise ValueError(
            f"{count} cells cannot be monitored: the largest chip, the bq76940, has 15 inputs and "
            "cannot be stacked"
        )
    return count


class PackTable(Table):
    chemistry: Annotated[Literal["nmc", "nca", "lfp"], BeforeValidator(_chemistry)]
    """Chooses the presets. NCA has those of NMC, and "lifepo4" is taken for "lfp"."""

    cells: Annotated[int, Field(ge=3), AfterValidator(_cells)]
    """The number of cells in series, at most 15."""

    capacity_ah: Annotated[float, Field(ge=0.01, le=10_000)]
    """The rated capacity of the whole pack."""

    parallel: Annotated[int, Field(ge=1, le=1000)] = 1
    """The number of cells in parallel. Only a simulation uses it."""

    gauge: Literal["model", "counting"] = "model"
    """Whether the state of charge comes from a cell model, or from counting charge."""

    cell_model: str | None = None
    """The name of a shipped model, or a file from `packhal gauge fit`. By default a shipped model
    of the chemistry stands in, and is trusted less."""

    current_sensor: str | None = None
    """The table of the board that measures the pack's current, such as "tida03050". By default it
    is the cell monitor."""

    keep_discharge: bool = False
    """For a host that the pack powers: start, exit and `packhal safe` leave a closed discharge FET
    closed. A fault still opens it."""

    @property
    def family(self) -> Literal["nmc", "lfp"]:
        """NCA has the limits of NMC."""
        return "lfp" if self.chemistry == "lfp" else "nmc"


class SimulationTable(Table):
    script: Literal["none", "demo"] = "none"
    """With "demo", the demos' events are played."""

    seed: Annotated[int, Field(ge=0)] = 0
    """Draws the noise and each part's errors."""

    soc: Annotated[float, Field(ge=0, le=1)] = 0.6
    """The state of charge at the start."""

    ambient_c: Annotated[float, Field(ge=-40, le=100)] = 25.0
    """The temperature of the air."""

    current_a: Annotated[float, Field(ge=-10_000, le=10_000)] = 0.0
    """A charger if it is positive, and a load if it is negative."""

    battery_v: Annotated[float, Field(ge=0, le=2000)] = 400.0
    """The battery of the high-voltage boards. Unless it is given, a TIPD201 beside a cell monitor
    reads the pack."""

    r_pos_ohm: PositiveFloat = 10e6
    """The insulation between the positive terminal and the chassis."""

    r_neg_ohm: PositiveFloat = 10e6
    """The insulation between the negative terminal and the chassis."""

    capacitance_f: Annotated[NonNegativeFloat, Field(le=1e-3)] = 200e-9
    """Both Y capacitors together."""


class SensorTable(Table):
    """What a reading is used for, and its limits. A key that is left out changes nothing."""

    role: Annotated[Role | None, BeforeValidator(lambda v: None if v == "none" else v)] = Field(
        default=None, strict=False
    )
    """What the reading is used for. With "none" it is only shown and stored."""

    low: float | None = None
    """A reading below this is a fault. It is in the reading's own unit."""

    high: float | None = None
    """A reading above this is a fault."""

    @model_validator(mode="after")
    def _check_limits(self) -> Self:
        if self.low is not None and self.high is not None and self.low >= self.high:
            raise ValueError(f"low = {self.low:g} must be below high = {self.high:g}")
        return self

    def apply(self, probe: Probe) -> Probe:
        keys = self.model_fields_set & SensorTable.model_fields.keys()
        return replace(probe, **{key: getattr(self, key) for key in keys})


def suffix_of(role: Role) -> str:
    """How the name of a reading with this role ends."""
    return {"current": "a", "voltage": "v", "temperature": "c"}[role.rpartition("_")[2]]


class RigSettings(Table):
    gpio_chip: str | None = None
    """The label of the GPIO chip, on a host other than a Pi. By default it is the Pi's header."""

    pack: PackTable | None = None
    limits: LimitsTable = LimitsTable()  # type: ignore[valid-type]
    balancing: BalancingTable = BalancingTable()  # type: ignore[valid-type]
    charging: ChargingTable = ChargingTable()  # type: ignore[valid-type]
    insulation: InsulationTable = InsulationTable()  # type: ignore[valid-type]
    sensors: dict[str, SensorTable] = Field({})
    simulation: SimulationTable = SimulationTable()

    @property
    def connections(self) -> dict[str, Connection]:
        """Every bus and pin, by its key."""
        return dict(_connections(self, ""))

    def key_of(self, at: Connection) -> str:
        """By identity, since all simulated connections are equal."""
        return next(key for key, each in self.connections.items() if each is at)

    def role_of(self, sensor: str, usual: Role | None = None) -> Role | None:
        """The role that `[sensors]` gives a reading, or else its `usual` one."""
        table = self.sensors.get(sensor)
        return table.role if table and "role" in table.model_fields_set else usual

    def cell_limit_keys(self) -> dict[str, Any]:
        """What `[limits]` gives for a cell monitor."""
        return {key: v for key, v in given(self.limits).items() if key not in _VOLTAGE_KEYS}

    def battery_limits(self) -> BatteryLimits:
        keys = given(self.limits)
        if self.pack is not None:
            return BatteryLimits(**{key: keys[key] for key in keys.keys() & _VOLTAGE_KEYS})
        known = [field.name for field in dataclasses.fields(BatteryLimits)]
        if strangers := keys.keys() - known:
            raise ConfigError(
                f"{min(strangers)} needs a cell monitor; without one there are {', '.join(known)}"
            )
        return BatteryLimits(**keys)

    def charging_settings(self) -> ChargingSettings:
        return ChargingSettings(**given(self.charging))

    def balancing_settings(self) -> BalancingSettings:
        assert self.pack is not None
        return BalancingSettings.preset(self.pack.family, **given(self.balancing))

    def insulation_settings(self) -> InsulationSettings:
        return InsulationSettings(**given(self.insulation))


@contextmanager
def under_key(key: str) -> Iterator[None]:
    """For a validator: tells a setting's own complaint as one about `key`."""
    try:
        yield
    except ConfigError as error:
        raise ValueError(f"{key}: {error}") from error


def _connections(value: object, key: str) -> Iterator[tuple[str, Connection]]:
    if isinstance(value, Connection):
        yield key, value
    elif isinstance(value, BaseModel):
        for name, item in value:
            yield from _connections(item, f"{key}.{name}".lstrip("."))
    elif isinstance(value, list):
        for index, item in enumerate(value):
            yield from _connections(item, f"{key}[{index}]")
