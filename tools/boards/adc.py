"""What `capture` and `bench noise` ask of a board that streams samples."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from packhal.hal import ConfigError
from packhal.tools.boards.board import Board, DriverT, TableT

Rows = NDArray[np.void]

BLOCK_S = 0.1

FLAG_COLUMNS = [
    ("over_range", "u1"),
    ("lost", "<u4"),
    ("lost_is_estimate", "u1"),
    ("simulated", "u1"),
]


class Source(ABC):
    dtype: np.dtype[np.void]
    """Times are the clock's. `lost` counts the samples that are missing just before a row."""

    nominal_sps: float | None
    corrupted = 0

    warning: str | None = None
    """The latest reason why samples were not compensated."""

    @abstractmethod
    def read(self, most: int) -> Rows:
        """About 0.1 s of samples; perhaps none. The call after an error tries again."""


class NoiseSamples(NamedTuple):
    """Of a steady input, in amps or volts."""

    label: str
    shown_in: str
    values: NDArray[np.float64]
    span: float
    rate_sps: float | None = None
    ti_mean: float | None = None
    ti_rms: float | None = None


class AdcBoard(Board[TableT, DriverT]):
    """A board that measures a current fast enough to be streamed."""

    @abstractmethod
    def stream(self, rate_sps: float | None) -> AbstractContextManager[Source]: ...

    @abstractmethod
    def noise(self, rates_sps: Sequence[float], samples: int) -> Iterator[NoiseSamples]:
        """At each of the rates, or at all that it has."""

    def set_rate(self, rate_sps: float) -> None:
        raise ConfigError(f"the {self.name} has no data rate to set: leave out --rate")
