"""Where each quantity lies in the filter's state vector.

Cells in series are of one make and carry one current, so they share the rest curve, the sensor's
offset and the model's errors. Each has its own charge, capacity and resistance.
"""

# The states of charge at which the rest curve is corrected: closest where it bends.
KNOT_SOCS = (
    *(0.0, 0.01, 0.025, 0.05, 0.08, 0.12, 0.17, 0.23, 0.29, 0.35, 0.41, 0.47),
    *(0.53, 0.59, 0.65, 0.7, 0.75, 0.8, 0.86, 0.92, 0.96, 0.985, 1.0),
)

KNOTS = slice(0, len(KNOT_SOCS))  # Volts above the model's rest curve.
(
    HYSTERESIS,  # It is 1 + this times the model's.
    MEDIUM,  # Likewise for the resistance that builds up within minutes,
    SLOW,  # and for the slower ones.
    NEAR_EMPTY,  # The share by which the resistance has grown when the cell is empty.
    COLD,  # Added to the resistances' activation temperatures, in 1000 K.
    DIFFUSION,  # The surface's charge is ahead of the count by this many hours of the current.
    OFFSET,  # Of the current sensor, as a C-rate.
    SIDE,  # The hysteresis at the start, from -1 (discharged) to 1.
    PAST,  # The C-rate before the start.
    LOAD_ERROR,  # What the model gets wrong for the time being, in sigmas: under load,
    REST_ERROR,  # at any current,
    SHIFT_ERROR,  # and along the charge axis.
    SHARED,  # How many states the cells share.
) = range(KNOTS.stop, KNOTS.stop + 13)

FADE_RANGE = (0.2, 10.0)


class Layout:
    """The states that each cell has to itself follow the shared ones."""

    def __init__(self, cells: int) -> None:
        def block(index: int) -> slice:
            return slice(SHARED + index * cells, SHARED + (index + 1) * cells)

        self.cells = cells
        self.cell_error = block(0)
        """Like `REST_ERROR`, for what sets one cell's voltage apart."""
        self.depth = block(1)
        """The charge below full, over the rated capacity."""
        self.fade = block(2)
        """The rated capacity over the cell's."""
        self.resistance = block(3)
        """The fast resistances are 1 + this times the model's."""
        self.size = self.resistance.stop
        self.errors = slice(LOAD_ERROR, self.cell_error.stop)
        self.saved = [*range(PAST), *range(self.depth.start, self.size)]
