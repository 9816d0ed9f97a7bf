"""Gathers samples into blocks of ten seconds or more, at a few microseconds a sample.

A model's error lasts for minutes, so filtering every sample would add cost and no knowledge.
Means also hide the skew between a monitor's voltage and current readings.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from packhal.bms.gauge.model import LAGS_S, FittedCell, coldness

BLOCK_S = 10.0
# Beyond this step, a log's current may be one sample and not the step's mean.
_EVEN_STEP_S = 2.0
_SAMPLED_SHARE = 0.1
_FIRST_SAMPLE_S = 0.25
_MOST_ROWS = 100
# Once the start is this far back, blocks are four times as long.
_SETTLED_S = 300.0
# While neither the current nor the voltage changes by this much, a block may grow longer still.
_STEADY_C_RATE = 0.02
_STEADY_V = 0.012
_LONGEST_S = 180.0
_MOST_CHARGE = 0.012
# While nobody measures, the pack is taken to carry this much either way.
_UNSEEN_C_RATE = 0.3
_FIRST_CELL = 5 + len(LAGS_S)
_CLAMP_C = (-40.0, 80.0)


class Block(NamedTuple):
    """Charge is a fraction of the rated capacity. The means cover the samples with voltages."""

    seconds: float
    counted_s: float
    """For how long `charge` rests on the sensor, and so holds its offset."""

    charge: float
    charge_variance: float
    unseen_variance: float
    """Of the charge that moved while the current was unknown."""

    zero: tuple[float, float] | None
    """The sensor's mean C-rate while the pack was disconnected, and for how many seconds."""

    bled: list[float] | None
    cells_v: list[float] | None
    averaging: float
    """How many standard blocks' worth of samples the means hold: 1 or more."""

    charge_since_mean: float
    temperature_c: float
    has_temperature: bool
    c_rate: float
    rms_c_rate: float
    recent_c_rate: float
    kinetic: float
    lags: list[float]

    unforgotten: list[float]
    """The share of its unknown start that each lag still holds."""

    sides: tuple[float, float]
    """The hysteresis, had it started on the discharge branch (0) and on the charge branch (1)."""


def play(side: float, charge: float, width: float) -> float:
    """Hysteresis follows the net charge, so a brief regeneration hardly moves it."""
    return min(max(side + charge / width, 0.0), 1.0)


class Gatherer:
    def __init__(self, model: FittedCell) -> None:
        self._model = model
        self._temperature_c = 25.0
        self._reading_c: float | None = None
        self._kinetic_gain = 1 / model.kinetic_c_rate
        self._step_s = 0.0
        self._decays = [1.0] * len(LAGS_S)
        self._last_c_rate = 0.0
        self._closed_c_rate = 0.0
        self._recent_c_rate = 0.0
        self._c_rate_variance = 0.0
        self._roughness = 0.0
        self._bled: list[float] | None = None
        self._weights: list[float] = []
        self._rows: list[tuple[float, ...]] = []
        self._charge_variance = 0.0
        self.seconds = 0.0
        self._uncounted_s = 0.0
        self._zero_s = self._zero_sum = 0.0
        self._unseen_told = 0.0
        self.unseen = 0.0
        """How much charge may have moved in the present outage of the current sensor."""
        self.charge = 0.0
        self.forget()

    def forget(self) -> None:
        """What the cells went through before now is unknown."""
        self._lags = [0.0] * len(LAGS_S)
        self.sides = (0.0, 1.0)
        self._age_s = 0.0
        self._due_s = BLOCK_S

    def add(
        self,
        step_s: float,
        c_rate: float,
        cells_v: Sequence[float] | None,
        temperature_c: float | None,
    ) -> None:
        if step_s != self._step_s:
            self._step_s = step_s
            self._decays = [math.exp(-step_s / lag_s) for lag_s in LAGS_S]
        if step_s > _EVEN_STEP_S:
            jump = 0.5 * (c_rate - self._last_c_rate) ** 2
            self._roughness += 0.2 * (jump - self._roughness)
            spread = max(jump, self._roughness) + self._c_rate_variance
            self._charge_variance += _SAMPLED_SHARE * spread * ((step_s - _EVEN_STEP_S) / 3600) ** 2
        if temperature_c is not None and temperature_c != self._reading_c:
            self._set_temperature(temperature_c)
        self._last_c_rate = c_rate
        self.seconds += step_s
        self.charge += c_rate * step_s / 3600
        # Written out, because this runs for every sample.
        (a, b, c, d), (keep_a, keep_b, keep_c, keep_d) = self._lags, self._decays
        a = c_rate + (a - c_rate) * keep_a
        b = c_rate + (b - c_rate) * keep_b
        c = c_rate + (c - c_rate) * keep_c
        d = c_rate + (d - c_rate) * keep_d
        self._lags = [a, b, c, d]
        if cells_v is None:
            return
        if len(self._rows) >= _MOST_ROWS:
            self._rows, self._weights = [tuple(self._means())], [sum(self._weights)]
        kinetic = math.asinh(c_rate * self._kinetic_gain)
        self._weights.append(BLOCK_S if step_s > BLOCK_S else step_s or 1e-3)
        self._rows.append(
            (c_rate, c_rate * c_rate, kinetic, self.charge, self.seconds, a, b, c, d, *cells_v)
        )

    def is_due(self, *, urgent: bool = False) -> bool:
        if self.seconds < self._due_s:
            return self.seconds >= BLOCK_S and (urgent or abs(self.charge) > _MOST_CHARGE)
        if self._age_s < _SETTLED_S or not self._rows or self.seconds >= _LONGEST_S:
            return True
        first, last = self._rows[0], self._rows[-1]
        return (
            abs(self.charge) > _MOST_CHARGE
            or abs(last[0] - self._closed_c_rate) > _STEADY_C_RATE
            or abs(min(last[_FIRST_CELL:]) - min(first[_FIRST_CELL:])) > _STEADY_V
        )

    def miss(self, step_s: float, share: float = 1.0) -> None:
        """The current was unknown for this `share` of a step that is also given to `add`."""
        self.unseen += _UNSEEN_C_RATE * share * step_s / 3600
        self._uncounted_s += share * step_s

    def zero(self, step_s: float, c_rate: float) -> None:
        """The sensor read `c_rate` during a step that is given to `add` as one without current."""
        self._uncounted_s += step_s
        self._zero_s += step_s or _FIRST_SAMPLE_S
        self._zero_sum += (step_s or _FIRST_SAMPLE_S) * c_rate

    def bleed(self, charges: Sequence[float]) -> None:
        earlier = self._bled or [0.0] * len(charges)
        self._bled = [a + b for a, b in zip(earlier, charges, strict=True)]

    def close(self) -> Block:
        seen = bool(self._rows)
        means = self._means() if seen else [0.0] * _FIRST_CELL
        c_rate, square, kinetic, charge, seconds, *rest = means
        self._c_rate_variance = max(square - c_rate * c_rate, 0.0)
        self._recent_c_rate = max(math.sqrt(square), 0.8 * self._recent_c_rate)
        (low, high), width = self.sides, self._model.hysteresis_width
        block = Block(
            seconds=self.seconds,
            counted_s=self.seconds - self._uncounted_s,
            charge=self.charge,
            charge_variance=self._charge_variance,
            # Through one outage the unknown current may keep its sign, so the sigmas add.
            unseen_variance=self.unseen**2 - self._unseen_told**2,
            zero=(self._zero_sum / self._zero_s, self._zero_s) if self._zero_s else None,
            bled=self._bled,
            cells_v=rest[len(LAGS_S) :] if seen else None,
            averaging=max(sum(self._weights) / BLOCK_S, 1.0),
            charge_since_mean=self.charge - charge,
            temperature_c=self._temperature_c,
            has_temperature=self._reading_c is not None,
            c_rate=c_rate,
            rms_c_rate=math.sqrt(square),
            recent_c_rate=self._recent_c_rate,
            kinetic=kinetic * self._model.kinetic_c_rate,
            lags=rest[: len(LAGS_S)],
            unforgotten=[math.exp(-(self._age_s + seconds) / lag_s) for lag_s in LAGS_S],
            sides=(play(low, charge, width), play(high, charge, width)),
        )
        self.sides = (play(low, self.charge, width), play(high, self.charge, width))
        self._age_s += self.seconds
        self._due_s = BLOCK_S if self._age_s < _SETTLED_S else 4 * BLOCK_S
        self._closed_c_rate = c_rate
        self.unseen = self._unseen_told = self.unseen if block.unseen_variance else 0.0
        self._uncounted_s = self._zero_s = self._zero_sum = 0.0
        self.seconds = self.charge = self._charge_variance = 0.0
        self._bled, self._rows, self._weights = None, [], []
        return block

    def _set_temperature(self, temperature_c: float) -> None:
        if not -100 < temperature_c < 200:
            return
        self._reading_c = temperature_c
        self._temperature_c = min(max(temperature_c, _CLAMP_C[0]), _CLAMP_C[1])
        factor = math.exp(self._model.branches[1].activation_k * coldness(self._temperature_c))
        self._kinetic_gain = factor / self._model.kinetic_c_rate

    def _means(self) -> list[float]:
        means: list[float] = (np.dot(self._weights, self._rows) / sum(self._weights)).tolist()
        return means
