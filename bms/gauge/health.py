"""Each cell's capacity and resistance, reported only once the filter has evidence for them."""

from statistics import median

from packhal.bms.gauge.model import Floats

# A capacity is reported once this much of the rating has been drawn, and it is this well known.
_SWEPT = 0.3
_CAPACITY_KNOWN = 0.045
_RESISTANCE_KNOWN = 0.15
# The filter's resistance also soaks up the model's error at each charge; the report averages it.
_RESISTANCE_SHARE = 0.02
_WEAK_BELOW = 0.9


class Health:
    def __init__(self, cells: int, rated_ah: float) -> None:
        self._rated_ah = rated_ah
        self._depths = (10.0, -10.0)
        self.capacities_ah: list[float | None] = [None] * cells
        self.resistances_ohm: list[float | None] = [None] * cells

    def learn_capacities(self, drawn: float, fades: Floats, variances: Floats) -> None:
        """`drawn` is the net charge drawn so far, over the rated capacity."""
        self._depths = low, high = min(self._depths[0], drawn), max(self._depths[1], drawn)
        cells = zip(fades.tolist(), variances.tolist(), strict=True)
        for cell, (fade, variance) in enumerate(cells):
            known = high - low > _SWEPT and variance < (_CAPACITY_KNOWN * fade) ** 2
            if known or self.capacities_ah[cell] is not None:
                self.capacities_ah[cell] = self._rated_ah / fade

    def learn_resistances(self, model_ohm: float, excesses: Floats, variances: Floats) -> None:
        cells = zip(excesses.tolist(), variances.tolist(), strict=True)
        for cell, (excess, variance) in enumerate(cells):
            if variance < (_RESISTANCE_KNOWN * max(1 + excess, 1)) ** 2:
                ohm = model_ohm * (1 + excess)
                earlier_ohm = self.resistances_ohm[cell] or ohm
                self.resistances_ohm[cell] = earlier_ohm + _RESISTANCE_SHARE * (ohm - earlier_ohm)

    def weak_cells(self) -> tuple[int, ...]:
        known = {cell: ah for cell, ah in enumerate(self.capacities_ah, 1) if ah is not None}
        if len(known) < 2 or min(known.values()) > _WEAK_BELOW * max(known.values()):
            return ()
        return tuple(
            cell
            for cell, ah in known.items()
            if ah < _WEAK_BELOW * median(other for c, other in known.items() if c != cell)
        )
