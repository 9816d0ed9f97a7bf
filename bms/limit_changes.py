"""Which limits are in force, and how they differ from those of the run before."""

from collections.abc import Mapping, Sequence

from packhal.bms.battery import BatteryLimits
from packhal.bms.pack import Pack
from packhal.bms.probes import Probe

_LEVEL_UNITS = ("_v", "_a", "_c")


def levels(pack: Pack | None, battery: BatteryLimits, probes: Sequence[Probe]) -> dict[str, float]:
    """Every voltage, current and temperature that is a limit, by its key."""
    found = {f"{p.name}.{side}": getattr(p, side) for p in probes for side in ("low", "high")}
    for limits in filter(None, (battery, pack and pack.limits)):
        keys = (key for key in limits.__dataclass_fields__ if key.endswith(_LEVEL_UNITS))
        found |= {key: getattr(limits, key) for key in keys}
    return {key: level for key, level in found.items() if level is not None}


def changes(saved: object, now: Mapping[str, float]) -> str:
    """Empty if each of the `saved` levels still holds."""
    return ", ".join(
        f"{key} is {now[key]:g} and was {was:g}" if key in now else f"{key} ({was:g}) is GONE"
        for key, was in (saved.items() if isinstance(saved, dict) else ())
        if isinstance(was, int | float) and now.get(key) != was
    )
