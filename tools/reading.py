"""One set of measurements from every board of a rig, for `packhal read`."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from packhal.bms.insulation import InsulationResult
from packhal.bms.probes import Role
from packhal.tools.boards.registry import monitor_names
from packhal.tools.boards.results import Measurement, Reading
from packhal.tools.insulation import describe_result, measure_insulation
from packhal.tools.rig import Rig
from packhal.tools.rig.supervision import by_rank
from packhal.tools.units import unit_of


@dataclass(slots=True, kw_only=True)
class RigReading(Reading):
    """What could be read, and the errors of the devices that could not."""

    simulated: bool
    calibrated_channels: tuple[str, ...]
    insulation: InsulationResult | None = None

    leading: dict[str, float | None] = field(default_factory=dict)
    """The fields of the record that a sensor gives, in place of a cell monitor."""

    @property
    def sensors(self) -> dict[str, float | None]:
        return {name: value for name, value, _ in self.measurements}

    def as_record(self) -> dict[str, Any]:
        record: dict[str, Any] = {
            "simulated": self.simulated,
            "sensors": self.sensors,
            "reasons": self.reasons,
            "calibrated_channels": self.calibrated_channels,
        }
        if (pack := self.pack) is not None:
            record |= {
                "cells_v": pack.cells_v or (),
                "pack_v": pack.pack_v,
                "current_a": pack.current_a,
                "temperatures_c": pack.temperatures_c,
                "fet_temperature_c": pack.fet_temperature_c,
                "charge_fet": pack.fets.charge,
                "discharge_fet": pack.fets.discharge,
                "balancing": pack.balancing,
                "alarms": sorted(pack.alarms),
            }
        if self.contacts:
            record["contacts"] = {name.split()[0]: on for name, on in self.contacts.items()}
        if self.insulation is not None:
            record["insulation"] = self.insulation.as_record()
        return record | self.leading

    def describe(self) -> Iterator[str]:
        """Lines for a person, without the `failures`, which are told as an error."""
        if self.simulated:
            yield "SIMULATED: no hardware was read"
        rows: dict[str, str] = {}
        if (pack := self.pack) is not None:
            rows |= {f"cell {n}": _amount(v, "v") for n, v in enumerate(pack.cells_v or (), 1)}
            rows["pack"] = _amount(pack.pack_v, "v")
            rows["current"] = _amount(self.leading.get("current_a", pack.current_a), "a")
            for n, temperature_c in enumerate(pack.temperatures_c, start=1):
                rows[f"thermistor {n}"] = _amount(temperature_c, "c")
            for fet, closed in pack.fets._asdict().items():
                rows[f"{fet} FET"] = "closed" if closed else "open"
            rows["balancing"] = ", ".join(map(str, pack.balancing)) or "none"
            rows["alarms"] = ", ".join(sorted(pack.alarms)) or "none"
        for name, value in self.sensors.items():
            label = name.rpartition("_")[0].replace("_", " ")
            rows[label if unit_of(name).symbol and label not in rows else name] = _amount(
                value, name
            )
        rows |= {name: "closed" if on else "open" for name, on in self.contacts.items()}
        if rows and self.calibrated_channels:
            rows["calibrated"] = ", ".join(self.calibrated_channels)
        width = max(map(len, rows), default=0)
        yield from (f"{label:<{width}}  {text}" for label, text in rows.items())
        yield from (
            f"{name}: {why}" for name, why in self.reasons.items() if why not in self.failures
        )
        if self.insulation is not None:
            yield from ("", *describe_result(self.insulation).split("\n"))


def read_once(rig: Rig, *, insulation: bool = False) -> RigReading:
    """Only `insulation` closes a switch."""
    whole = RigReading(simulated=rig.simulated, calibrated_channels=rig.calibration.channels)
    by_board = {}
    for name, board in rig.parts.items():
        before = len(whole.measurements)
        with whole.device(name):
            board.take_reading(whole)
        by_board[name] = whole.measurements[before:]
    whole.leading = _leading(rig, by_board)
    if insulation:
        with whole.device("insulation"):
            whole.insulation, _ = measure_insulation(rig)
    return whole


def _leading(rig: Rig, by_board: Mapping[str, list[Measurement]]) -> dict[str, float | None]:
    settings, leading = rig.loaded.settings, {}

    def with_role(role: Role, boards: Iterable[str]) -> list[float | None]:
        found = (each for board in boards for each in by_board[board])
        return [value for name, value, usual in found if settings.role_of(name, usual) is role]

    ranked, pack = [board.name for board in by_rank(rig.parts)], settings.pack
    if pack is None:
        leading["pack_v"] = next(iter(with_role(Role.VOLTAGE, ranked)), None)
        leading["current_a"] = next(iter(with_role(Role.CURRENT, ranked)), None)
    elif pack.current_sensor is not None and pack.current_sensor not in monitor_names():
        currents_a = with_role(Role.CURRENT, [pack.current_sensor])
        leading["current_a"] = next(iter(currents_a), None)
    if fets_c := [each for each in with_role(Role.FET_TEMPERATURE, ranked) if each is not None]:
        leading["fet_temperature_c"] = max(fets_c)
    return leading


def _amount(value: float | None, name: str) -> str:
    if value is None:
        return f"{'-':>8}"
    unit = unit_of(name)
    return f"{value:8.{1 if unit.measures == 'temperature' else 3}f} {unit.symbol}".rstrip()
