"""What outlives a restart."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from packhal.bms.supervisor import Supervisor
from packhal.hal import ConfigError, SystemClock
from packhal.tools.store.schema import DamagedStoreError

# These wait for their load to go, unless a person allows a retry.
_RETRIED_ON_REQUEST = ("short_circuit", "overcurrent")


@dataclass(frozen=True, slots=True)
class SavedState:
    data: Mapping[str, Any]
    """From `Supervisor.save`, whose format it is, with `stopped` and `simulated_socs`."""

    @property
    def latched(self) -> dict[str, str]:
        """The latched faults, each with its reason."""
        return {name: f["reason"] for name, f in self.data["faults"].items() if f["latched"]}

    @property
    def clearable(self) -> list[str]:
        return [
            name
            for name, fault in self.data["faults"].items()
            if fault["latched"]
            or (name in _RETRIED_ON_REQUEST and fault["active"] and fault["trips"])
        ]

    @property
    def off(self) -> list[str]:
        """The directions that a person has switched off."""
        return list(self.data.get("off", ()))

    def check(self, store: Path) -> None:
        """`DamagedStoreError` if its faults cannot be restored; `ConfigError` if it is too new."""
        blank = Supervisor(SystemClock())
        version = self.data.get("version")
        if isinstance(version, int) and version > blank.save()["version"]:
            raise ConfigError(f"{store} holds a state of version {version}: upgrade packhal")
        try:
            blank.restore(self.data)
        except ConfigError as error:
            raise DamagedStoreError(store, error) from error

    def unlatched(self, names: Sequence[str]) -> "SavedState":
        """The faults stay active, so that each still has to recover."""
        faults = self.data["faults"]
        released = {name: faults[name] | {"latched": False, "trips": 0} for name in names}
        return SavedState({**self.data, "faults": faults | released})

    def with_faults_of(self, earlier: "SavedState") -> "SavedState":
        """The worse of each fault, and all that is off, for a store that answered late."""
        faults = dict(earlier.data["faults"])
        for name, now in self.data["faults"].items():
            before = faults.get(name, now)
            worse = {key: max(before[key], now[key]) for key in ("active", "latched", "trips")}
            faults[name] = now | worse | {"reason": now["reason"] or before["reason"]}
        off, limits = sorted({*self.off, *earlier.off}), earlier.data.get("limits")
        return SavedState({**self.data, "faults": faults, "off": off, "limits": limits})
