"""Limits and timing of the insulation measurement."""

import math
from dataclasses import dataclass, fields
from enum import StrEnum

from packhal.hal import ConfigError

_LEAST_SAMPLES_A_PHASE = 20
_MOST_SAMPLES_A_PHASE = 50_000


class Method(StrEnum):
    """How resistances are found from a trace."""

    FIT = "fit"
    """Fit the whole transient. Right with Y capacitors, and while the battery voltage moves."""

    EQUATION_8 = "equation-8"
    """TI's formula on the last 100 ms of each phase. Right only once the circuit has settled."""


@dataclass(frozen=True, slots=True, kw_only=True)
class InsulationSettings:
    """Raises `ConfigError` for a value that makes no sense. The times are the monitor's only."""

    warning_ohm_per_volt: float = 500.0
    """Insulation below this gives a warning."""

    fault_ohm_per_volt: float = 100.0
    """Insulation below this is a fault. It must not exceed `warning_ohm_per_volt`."""

    min_battery_v: float = 40.0
    """Below this the result is `unknown`, and the monitor closes no switch."""

    method: Method = Method.FIT
    """Whether to fit the transient, or to wait until it settles and use TI's equation 8."""

    max_misfit: float = 0.002
    """How far, beyond noise and as a fraction of the battery voltage, the signals may stray from
    the fitted circuit, at most 0.05. Raise it if a steady pack reads as changing."""

    min_phase_s: float = 0.5
    """The shortest time for which each switch closes."""

    max_phase_s: float = 2.0
    """The longest time for which each switch closes. It must not be below `min_phase_s`."""

    sample_period_s: float = 0.005
    """The time between two samples. Each phase must hold from 20 to 50 000 of them."""

    switch_time_s: float = 0.002
    """The longest that a switch takes to follow its line, at most the switches' dead time."""

    def __post_init__(self) -> None:
        if self.method not in tuple(Method):
            raise ConfigError(f"the method is {' or '.join(Method)}, not {self.method!r}")
        for name in (field.name for field in fields(self) if field.name != "method"):
            if not 0 < (value := getattr(self, name)) < math.inf:
                raise ConfigError(f"the insulation setting {name} must be above 0, not {value}")
        for lower, upper in (
            ("fault_ohm_per_volt", "warning_ohm_per_volt"),
            ("min_phase_s", "max_phase_s"),
            ("switch_time_s", "min_phase_s"),
        ):
            if getattr(self, lower) > getattr(self, upper):
                raise ConfigError(
                    f"the insulation setting {lower} ({getattr(self, lower):g}) "
                    f"must not exceed {upper} ({getattr(self, upper):g})"
                )
        if self.max_misfit > 0.05:
            raise ConfigError(f"max_misfit is a fraction of at most 0.05, not {self.max_misfit}")
        shortest_s = self.max_phase_s / _MOST_SAMPLES_A_PHASE
        longest_s = self.min_phase_s / _LEAST_SAMPLES_A_PHASE
        if not shortest_s <= self.sample_period_s <= longest_s:
            raise ConfigError(
                f"with these phases, sample_period_s must be {shortest_s:g} to {longest_s:g} s, "
                f"not {self.sample_period_s:g}"
            )
