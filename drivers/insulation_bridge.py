"""What the insulation monitor needs of a switched resistor bridge, whatever its board."""

from dataclasses import dataclass, fields
from typing import Protocol

from packhal.drivers.switches import InsulationSwitches
from packhal.hal import ConfigError

# Beyond any real part, and far from where the arithmetic overflows.
_LARGEST_VALUE = 1e15
LARGEST_TOLERANCE = 0.1


@dataclass(frozen=True, slots=True, kw_only=True)
class BridgeCircuit:
    """The bridge's parts, and the limits of their errors.

    Resistors and reference default to those of TI's addendum. It gives no error limits, so these
    default to ordinary precision parts and an ADS7950: put in your own.
    """

    series_pos_ohm: float = 1.18e6
    """The resistance in series with S1, on the positive side."""

    series_neg_ohm: float = 1.18e6
    """The resistance in series with S2, on the negative side."""

    feedback_pos_ohm: float = 5e3
    """The feedback resistor of the ISO_POS amplifier."""

    feedback_neg_ohm: float = 5e3
    """The feedback resistor of the ISO_NEG amplifier."""

    reference_v: float = 2.5
    """The amplifiers' reference."""

    output_min_v: float = 0.05
    """An amplifier output at or below this counts as saturated."""

    output_max_v: float = 4.9
    """An amplifier output at or above this counts as saturated."""

    resistor_tolerance: float = 0.001
    """The tolerance of each of the four resistors, as a fraction of at most 0.1."""

    battery_tolerance: float = 0.005
    """The tolerance of the battery channel's gain against the other two, at most 0.1."""

    amplifier_offset_v: float = 0.005
    """The amplifiers' largest offset."""

    amplifier_bias_a: float = 10e-9
    """The amplifiers' largest bias current."""

    amplifier_gain: float = 50e3
    """The least open-loop gain."""

    adc_offset_v: float = 0.005
    """The ADC's offset, and the difference between its reference and the bridge's."""

    adc_linearity_v: float = 0.0018
    """What remains of the ADC's error once offset and gain are taken out."""

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            least = 1 if field.name.endswith(("_ohm", "_gain")) else 0
            if not least <= value <= _LARGEST_VALUE:
                raise ConfigError(
                    f"the bridge's {field.name} must be from {least} to {_LARGEST_VALUE:g}, "
                    f"not {value}"
                )
            if field.name.endswith("_tolerance") and value > LARGEST_TOLERANCE:
                raise ConfigError(
                    f"the bridge's {field.name} is a fraction of at most {LARGEST_TOLERANCE} "
                    f"(1 % is 0.01), not {value}"
                )
        if not self.output_min_v < self.reference_v < self.output_max_v:
            raise ConfigError(
                f"the bridge's reference_v ({self.reference_v:g}) must lie between its "
                f"output_min_v ({self.output_min_v:g}) and output_max_v ({self.output_max_v:g})"
            )

    @property
    def rest_error_v(self) -> float:
        """How far from the reference an output may read while its switch is open."""
        feedback_ohm = max(self.feedback_pos_ohm, self.feedback_neg_ohm)
        return (
            self.amplifier_offset_v  # The addendum's equation 9,
            + self.amplifier_bias_a * feedback_ohm  # 13
            + self.reference_v / self.amplifier_gain  # and 17.
            + self.adc_offset_v
            + self.adc_linearity_v
        )


@dataclass(frozen=True, slots=True)
class BridgeSample:
    """The three signals at one moment. One is None if the ADC or its amplifier is at a limit."""

    iso_pos_v: float | None
    iso_neg_v: float | None
    battery_v: float | None


class InsulationBridge(Protocol):
    """Two switches, each of which joins a terminal to an inverting amplifier on the chassis."""

    @property
    def switches(self) -> InsulationSwitches:
        """S1 and S2."""

    @property
    def circuit(self) -> BridgeCircuit:
        """Its parts."""

    @property
    def battery_offset_gain(self) -> float:
        """The error in a sample's `battery_v` for each volt of the ADC's offset."""

    def sample(self) -> BridgeSample:
        """The signals now. It moves no switch, and raises `PackhalError` if it cannot read."""
