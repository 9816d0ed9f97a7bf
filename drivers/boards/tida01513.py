"""TIDA-01513: a switched bridge between a high-voltage battery and its chassis."""

import math

from packhal.drivers.boards.correction import Correction
from packhal.drivers.insulation_bridge import BridgeCircuit, BridgeSample
from packhal.drivers.sensors import AnalogInput
from packhal.drivers.switches import InsulationSwitches
from packhal.hal import ConfigError, OutOfRangeError

__all__ = ["TIDA01513", "BridgeCircuit", "BridgeSample"]

_NO_CORRECTION = Correction()
_TI_CIRCUIT = BridgeCircuit()


class TIDA01513:
    """The board, read through any `AnalogInput` that spans the amplifiers' outputs.

    `channels` are those of ISO_POS, ISO_NEG and the battery. The battery voltage is
    `(volts − battery_zero_v) × battery_ratio`, then `correction`; TI does not give that ratio.
    A sample is the mean of `averages` interleaved scans. No method here moves a switch.
    """

    def __init__(
        self,
        adc: AnalogInput,
        switches: InsulationSwitches,
        *,
        battery_ratio: float,
        battery_zero_v: float = 0.0,
        channels: tuple[int, int, int] = (0, 1, 2),
        circuit: BridgeCircuit = _TI_CIRCUIT,
        correction: Correction = _NO_CORRECTION,
        averages: int = 8,
    ) -> None:
        if battery_ratio == 0 or not math.isfinite(battery_ratio + battery_zero_v):
            raise ConfigError(
                "TIDA-01513: battery_ratio (battery volts for each volt at the ADC) and "
                "battery_zero_v must be finite, and the ratio not 0"
            )
        if not len(channels) == len(set(channels)) == 3:
            raise ConfigError(f"TIDA-01513 needs three different ADC channels, not {channels}")
        if averages < 1:
            raise ConfigError(f"TIDA-01513: averages must be 1 or more, not {averages}")
        self._adc = adc
        self._switches = switches
        self._battery_ratio = battery_ratio
        self._battery_zero_v = battery_zero_v
        self._channels = channels
        self._circuit = circuit
        self._correction = correction
        self._averages = averages

    @property
    def switches(self) -> InsulationSwitches:
        """S1 and S2."""
        return self._switches

    @property
    def circuit(self) -> BridgeCircuit:
        """The values that the board was given."""
        return self._circuit

    @property
    def battery_offset_gain(self) -> float:
        """Battery volts for each volt of the ADC's offset; 0 once calibration has taken it out."""
        return 0.0 if self._correction.offset else self._battery_ratio

    def sample(self) -> BridgeSample:
        """All three signals from one read of the ADC, whose errors it passes on."""
        block = self._adc.read_volts(self._channels, self._averages)
        pos_v, neg_v, divided_v = block.volts.mean(axis=0).tolist()
        circuit = self._circuit
        saturated = (block.volts <= circuit.output_min_v) | (block.volts >= circuit.output_max_v)
        bad_pos, bad_neg, _ = (block.clipped | saturated).T
        battery_v = self._correction.apply(self._undivided(divided_v))
        return BridgeSample(
            None if bad_pos.any() else pos_v,
            None if bad_neg.any() else neg_v,
            None if block.clipped[:, 2].any() else battery_v,
        )

    def read_battery_v(self) -> float:
        """Raises `OutOfRangeError` if the channel clips, as it may with no battery."""
        return self._correction.apply(self.read_uncorrected("voltage"))

    def read_uncorrected(self, quantity: str, averages: int | None = None) -> float:
        """The battery "voltage" without its correction, which is what calibration needs."""
        if quantity != "voltage":
            raise ConfigError(f"TIDA-01513 is calibrated for 'voltage' only, not {quantity!r}")
        scans = self._averages if averages is None else averages
        block = self._adc.read_volts(self._channels[2:], scans)
        if block.clipped.any():
            raise OutOfRangeError(
                "TIDA-01513: the battery channel is at an end of the ADC's range: "
                "check that the battery is connected, and the divider"
            )
        return self._undivided(float(block.volts.mean()))

    def _undivided(self, divided_v: float) -> float:
        return (divided_v - self._battery_zero_v) * self._battery_ratio
