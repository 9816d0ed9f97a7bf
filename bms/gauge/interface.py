"""What the supervisor gives a gauge and gets back, whichever way it estimates."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, Protocol


@dataclass(frozen=True, slots=True)
class GaugeInput:
    """The pack at one moment."""

    time_s: float

    cells_v: tuple[float, ...] | None
    """None when the voltages are missing or doubtful."""

    current_a: float | None
    """The pack's mean current since the previous input; None when it is not known."""

    temperature_c: float | None = None

    bleed_a: tuple[float, ...] | None = None
    """The mean current that balancing took from each cell since the previous input."""

    disconnected: bool = False
    """The pack has been switched off both ways since the previous input, so whatever
    `current_a` reads is the sensor's offset."""

    cut_off: Literal["empty", "full"] | None = None
    """Protection is holding the pack off because a cell reached that end of its voltage range."""

    empty_v: float | None = None
    """The cell voltage at which a discharge is cut off; None if it is not known."""

    full_v: float | None = None
    """The cell voltage that a charger is meant to hold; None if it is not known."""


@dataclass(frozen=True, slots=True)
class ChargeState:
    """A gauge's estimate. Whatever it has no evidence for is None."""

    soc: float | None = None
    """The pack's state of charge, 0 to 1, smoothed for people to read."""

    soc_sigma: float | None = None
    """One standard deviation of `soc`, including what the smoothing holds back."""

    cells_soc: tuple[float, ...] | None = None
    """Each cell's estimate, 0 to 1 of its own capacity."""

    remaining_ah: float | None = None
    """Until the emptiest cell is empty, at a gentle current; so too `remaining_wh`."""

    remaining_wh: float | None = None
    time_to_empty_s: float | None = None
    time_to_full_s: float | None = None
    """At the last minute's mean current, as is `time_to_empty_s`; a charger's taper adds to it."""

    counted_ah: float = 0.0
    """Net charge into the pack since this gauge was made."""

    throughput_ah: float = 0.0
    """Charge in plus charge out, over the pack's recorded life."""

    cycles: float = 0.0
    """Equivalent full cycles of the rated capacity."""

    cells_capacity_ah: tuple[float | None, ...] | None = None
    cells_resistance_ohm: tuple[float | None, ...] | None = None
    """In a 10 s pulse, referred to 25 °C and half charge."""

    weak_cells: tuple[int, ...] = ()
    """Cells, counted from 1, whose capacity has been found to be well below the others'."""

    saved_state_was_stale: bool = False
    """The voltages contradicted the charge that was restored, and it was dropped."""

    energy_in_wh: float = 0.0
    energy_out_wh: float = 0.0
    """Over the pack's recorded life, as is `energy_in_wh`. Neither ever falls."""

    full: bool = False
    """A charge has run to its end, and next to nothing has been drawn since."""


class Gauge(Protocol):
    """A state-of-charge estimator. It may also have `set_soc(soc)`, as packhal's own do."""

    def update(self, sample: GaugeInput) -> ChargeState:
        """Take the next moment in. Steps may be uneven."""

    def save(self) -> dict[str, Any]:
        """All that should outlive a restart, as versioned JSON data."""

    def restore(self, state: Mapping[str, Any]) -> None:
        """Go on from `save`, before the first `update`. The wall clock cannot be trusted to say
        how long ago that was, so the first voltages decide whether the state is stale.

        `ConfigError` if it is damaged or belongs to another pack.
        """
