"""One side of the bridge: its switch, its amplifier and what the amplifier's output says."""

import math
from dataclasses import dataclass

import numpy as np

from packhal.bms.insulation.trace import Flags, Floats, Trace
from packhal.drivers.insulation_bridge import BridgeCircuit

# A converter that shows no noise at all still rounds its codes.
_LEAST_NOISE_V = 50e-6
_OUTLIER_SIGMAS = 4.0


@dataclass(frozen=True, slots=True)
class Branch:
    switch: str
    signal: str
    closed: Flags
    output_v: Floats
    series_ohm: float
    gain: float
    """Volts at the terminal for each volt at the output."""

    resting_v: Floats
    """The output less the reference, in the samples for which the switch was open."""

    noise_v: float

    @property
    def offset_v(self) -> float:
        return float(self.resting_v.mean())

    @property
    def offset_sigma_v(self) -> float:
        return self.noise_v / math.sqrt(len(self.resting_v))


def branches(trace: Trace, circuit: BridgeCircuit) -> tuple[Branch, Branch]:
    """The positive side and the negative one. Each switch must have been both open and closed."""

    def branch(switch: str, signal: str, closed: Flags, series: float, feedback: float) -> Branch:
        output_v = getattr(trace, f"{signal.lower()}_v")
        # An output may still be on its way back in the first sample after its switch opens.
        resting = ~closed & ~np.concatenate([[False], closed[:-1]])
        resting_v = output_v[resting] - circuit.reference_v
        noise_v = max(_LEAST_NOISE_V, white_noise(resting_v))
        gain = series / feedback
        return Branch(switch, signal, closed, output_v, series, gain, resting_v, noise_v)

    return (
        branch("S1", "ISO_POS", trace.s1, circuit.series_pos_ohm, circuit.feedback_pos_ohm),
        branch("S2", "ISO_NEG", trace.s2, circuit.series_neg_ohm, circuit.feedback_neg_ohm),
    )


def white_noise(signal: Floats) -> float:
    """The RMS noise on a signal that is smooth but for a few steps."""
    # A third difference removes the signal, and has 20 times the variance of white noise.
    squares = np.diff(signal, 3) ** 2 / 20
    while squares.size:
        kept = squares[squares <= _OUTLIER_SIGMAS**2 * squares.mean()]
        if kept.size == squares.size:
            return math.sqrt(squares.mean())
        squares = kept
    return 0.0
