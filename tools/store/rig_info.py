"""What outputs know of a rig. It is stored with each run."""

import os
from dataclasses import asdict
from typing import Self

from pydantic import BaseModel

from packhal.bms.protection import Limits
from packhal.tools.boards.monitor import monitor_of
from packhal.tools.rig import Rig


class PackLimits(BaseModel, frozen=True, extra="allow", defer_build=True):
    """Those that are shown. `Limits` itself might refuse what another release has stored."""

    chemistry: str
    overvoltage_v: float
    overvoltage_warning_margin_v: float
    undervoltage_v: float
    undervoltage_warning_margin_v: float
    charge_current_a: float
    discharge_current_a: float
    overcurrent_a: float
    short_circuit_a: float
    charge_min_c: float
    charge_max_c: float
    discharge_min_c: float
    discharge_max_c: float
    fet_max_c: float


class InsulationLimits(BaseModel, frozen=True, defer_build=True):
    warning_ohm_per_volt: float
    fault_ohm_per_volt: float


class RigInfo(BaseModel, frozen=True, defer_build=True):
    name: str
    simulated: bool
    boards: tuple[str, ...] = ()

    rig_file: str | None = None
    """Its absolute path; None for a built-in rig."""

    named: bool = False
    """Whether the rig file gives the name. If not, the name is only that of the file."""

    cells: int = 0
    capacity_ah: float | None = None
    limits: PackLimits | None = None
    insulation: InsulationLimits | None = None

    roles: dict[str, str] = {}
    """The name of the first probe with each `Role`."""

    only_watched: bool = False
    """The pack's own firmware protects it."""

    keep_discharge: bool | None = None
    """None in a store that is too old to say."""

    @classmethod
    def of(cls, rig: Rig) -> Self:
        settings, path = rig.loaded.settings, rig.loaded.path
        pack, monitor = settings.pack, monitor_of(rig.parts)
        insulation = settings.insulation_settings() if settings.measures_insulation else None
        return cls(
            name=rig.name,
            simulated=rig.simulated,
            boards=rig.boards,
            rig_file=None if path is None else str(path.absolute()),
            named=settings.name is not None,
            cells=pack.cells if pack else 0,
            capacity_ah=pack.capacity_ah if pack else None,
            limits=PackLimits(**asdict(monitor.limits())) if monitor else None,
            insulation=InsulationLimits(**asdict(insulation)) if insulation else None,
            roles={p.role.value: p.name for p in reversed(rig.probes()) if p.role},
            only_watched=bool(monitor and monitor.own_firmware),
            keep_discharge=bool(pack and pack.keep_discharge),
        )

    def with_limits(self, limits: Limits) -> Self:
        return self.model_copy(update={"limits": PackLimits(**asdict(limits))})

    @property
    def may_power_host(self) -> bool:
        return self.keep_discharge is not False

    @property
    def title(self) -> str:
        return f"{self.name} (SIMULATED)" if self.simulated else self.name

    def other_rig(self, earlier: "RigInfo") -> str | None:
        """What shows that `earlier` was not this rig. A rig may be rewired, edited and moved."""
        if earlier.simulated != self.simulated:
            return f"the {'simulated' if earlier.simulated else 'real'} rig {earlier.name!r}"
        if earlier.name != self.name:
            return f"the rig {earlier.name!r}"
        before, now = earlier.rig_file, self.rig_file
        if self.named or before is None or now is None:
            return None
        # Two packs may each have a rig.toml in a folder of their own.
        if os.path.isfile(before) and not os.path.samefile(before, now):  # noqa: PTH113, PTH121
            return f"the rig in {before}"
        return None
