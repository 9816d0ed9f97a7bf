"""How wrong the filter takes its model and its sensors to be. All are one sigma.

Charge is a fraction of the capacity, and a scale is a share of the model's value. An error with a
span stays much the same while that much charge moves; the others last, and are learned.
"""

from dataclasses import dataclass, replace


@dataclass(frozen=True, kw_only=True)
class Tuning:
    offset_c_rate: float = 0.007
    gain: float = 0.006

    capacities: tuple[tuple[float, float, float], ...]
    """Rival guesses at the capacity, as a share of the model's: mean, sigma and odds."""

    resistance: float
    resistance_mean: float = 0.0
    resistance_walk: float
    """Over one capacity of throughput."""

    slow_resistance: float
    hysteresis: float
    activation_k: float
    diffusion_h: tuple[float, float]
    """Mean and sigma of how far the electrodes' surface runs ahead of the count, for each C."""

    load_error: float
    load_span: float = 0.4
    rest_error_v: float
    rest_span: float = 0.2
    shift_error: float = 0.005
    """The rest curve's error along the charge axis."""

    shift_per_c_rate: float
    unfitted_temperature: float
    """The share of the slow overpotential that is in doubt 20 °C beyond the fitted range."""

    noise_v: float = 0.01
    noise_per_swing: float
    past_c_rate: float = 0.4
    """The current before a start under load."""

    side: float
    evidence: float
    """Below 1, it discounts readings when hypotheses are weighed against each other."""


_FITTED = {
    "nmc": Tuning(
        capacities=((1.0, 0.025, 0.98), (0.87, 0.08, 0.015), (0.65, 0.1, 0.005)),
        resistance=0.22,
        resistance_walk=0.2,
        slow_resistance=0.15,
        hysteresis=0.3,
        activation_k=200,
        diffusion_h=(0.0, 0.003),
        load_error=0.15,
        rest_error_v=0.005,
        shift_per_c_rate=0.005,
        unfitted_temperature=0.8,
        noise_per_swing=0.075,
        side=0.3,
        evidence=0.5,
    ),
    "lfp": Tuning(
        capacities=((1.0, 0.035, 0.98), (0.87, 0.08, 0.015), (0.65, 0.1, 0.005)),
        resistance=0.15,
        resistance_walk=0.1,
        slow_resistance=0.15,
        hysteresis=0.15,
        activation_k=500,
        diffusion_h=(0.0, 0.01),
        load_error=0.15,
        rest_error_v=0.003,
        rest_span=0.5,
        shift_per_c_rate=0.03,
        unfitted_temperature=0.3,
        noise_per_swing=0.1,
        side=0.15,
        evidence=0.8,
    ),
}

_ANY_MAKE = replace(
    _FITTED["nmc"],
    capacities=((0.98, 0.04, 0.75), (0.85, 0.07, 0.19), (0.62, 0.1, 0.06)),
    resistance=0.6,
    slow_resistance=0.8,
    hysteresis=0.8,
    activation_k=1200,
    diffusion_h=(0.02, 0.025),
    load_error=0.3,
    rest_error_v=0.007,
    shift_per_c_rate=0.01,
    unfitted_temperature=0.3,
    noise_per_swing=0.15,
    side=0.4,
)
_STAND_IN = {
    "nmc": _ANY_MAKE,
    # LFP wears slowly, and most such cells have more resistance than the power cell that stands in.
    "lfp": replace(
        _ANY_MAKE,
        capacities=((1.0, 0.03, 0.92), (0.87, 0.07, 0.065), (0.62, 0.1, 0.015)),
        resistance=0.8,
        resistance_mean=0.4,
        resistance_walk=0.1,
        hysteresis=0.5,
        diffusion_h=(0.035, 0.03),
        rest_error_v=0.005,
    ),
}


def tuning_for(chemistry: str, *, stand_in: bool) -> Tuning:
    return (_STAND_IN if stand_in else _FITTED)[chemistry]
