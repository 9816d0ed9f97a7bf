"""Broken sense wires."""

import math

_DRIFT_V = 1.0
_DRIFT_TAU_S = 60.0


class OpenWires:
    """Wire n joins the top of cell n to the monitor; wire 0 is the bottom of the pack.

    Past a break, the filter capacitors hold the input where it was, so at first nothing shows.
    Leakage then moves it: one neighbour reads high and the other low by as much. Balancing either
    neighbour empties its capacitor at once. Balancing both, which the chip allows across its
    groups, hides the break: their resistors divide the two cells evenly.
    """

    def __init__(self, series: int) -> None:
        self.errors_v: dict[int, float] = {}
        """How far above its cell tab each floating input is."""
        self._series = series

    def cuts_off(self, cell: int) -> bool:
        return cell in self.errors_v or cell - 1 in self.errors_v

    def step(self, seconds: float, cells_v: list[float], balancing: tuple[int, ...]) -> None:
        share = -math.expm1(-seconds / _DRIFT_TAU_S)
        for wire, error_v in self.errors_v.items():
            if wire in balancing and wire + 1 in balancing:
                self.errors_v[wire] = (cells_v[wire] - cells_v[wire - 1]) / 2
            elif wire in balancing:
                self.errors_v[wire] = -cells_v[wire - 1]
            elif wire + 1 in balancing:
                self.errors_v[wire] = cells_v[wire]
            else:
                # Nothing lies above the top wire to pull it up.
                settled_v = -_DRIFT_V if wire == self._series else _DRIFT_V
                self.errors_v[wire] = error_v + (settled_v - error_v) * share

    def distort(self, cells_v: list[float]) -> list[float]:
        error_v = self.errors_v.get
        return [
            volts + error_v(below + 1, 0.0) - error_v(below, 0.0)
            for below, volts in enumerate(cells_v)
        ]
