"""Looks for the pulse of a precharge in every sample of the current, as a cycle's mean hides it."""

from collections import deque
from collections.abc import Sequence

NOISE_A = 0.05
_QUIET_SAMPLES = 25
_NOISE_MARGIN = 1.25
# A pulse is sure to show if it starts this far above the noise, and samples come this often.
_CLEAR_OF_NOISE = 10
_SAMPLE_EVERY_S = 0.05
# A capacitor's current falls by the same share from each sample to the next.
_STEADY_SHARE = 0.7
_BROKEN_SHARE = 0.1


class ChargePulse:
    def __init__(self) -> None:
        self._quiet_a: deque[float] = deque(maxlen=_QUIET_SAMPLES)
        self.begin()

    def note_quiet(self, samples_a: Sequence[float]) -> None:
        """From before the precharge contactor closes, for the sensor's offset and noise."""
        self._quiet_a.extend(samples_a)

    def begin(self) -> None:
        quiet_a = self._quiet_a or [0.0]
        self._zero_a = sum(quiet_a) / len(quiet_a)
        self._noise_a = max(NOISE_A, _NOISE_MARGIN * (max(quiet_a) - min(quiet_a)))
        self._recent_a: deque[float] = deque(maxlen=5)
        self._count = 0
        self.peak_a = 0.0
        self.broke_off = False
        """Whether a steady current stopped at once, as when the resistor or a fuse burns out."""

    def note(self, samples_a: Sequence[float]) -> None:
        for sample_a in samples_a:
            self._count += 1
            self._recent_a.append(now_a := abs(sample_a - self._zero_a))
            self.peak_a = max(self.peak_a, now_a)
            if len(self._recent_a) == self._recent_a.maxlen:
                # The fourth may straddle the break.
                *steady_a, _, _ = self._recent_a
                floor_a = max(_STEADY_SHARE * max(steady_a), _CLEAR_OF_NOISE * self._noise_a)
                self.broke_off |= min(steady_a) > floor_a and now_a < _BROKEN_SHARE * floor_a

    @property
    def seen(self) -> bool:
        """Any current at all shows that the way through the resistor is whole."""
        return self.peak_a > self._noise_a

    def would_show(self, inrush_a: float, lasted_s: float) -> bool:
        often = self._count * _SAMPLE_EVERY_S >= lasted_s
        return often and inrush_a > _CLEAR_OF_NOISE * self._noise_a
