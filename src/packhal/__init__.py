"""Drivers and a battery manager for TI's TIDA-00449, TIPD201, TIDA-03050 and TIDA-01513.

A first reading, from simulated boards:

    from packhal import open_rig
    with open_rig("demo-hv") as rig:
        print(rig.tipd201.read_battery_v())

"demo" is a simulated 10-cell pack. For your own boards, give the path of a rig file, which
`packhal init` writes. `rig.supervisor()` measures, protects and balances a pack.

Where to look next, each with its own help():

    packhal.hal      buses, pins, the clock and the errors; the Linux and FTDI backends
    packhal.drivers  the chips and boards, which also work without a rig file
    packhal.bms      protection, balancing, the gauge and insulation monitoring
    packhal.fakes    simulated chips and packs, and pytest fixtures for your own code
    packhal.tools    rig files and readers of tables; `packhal --help` lists the commands

Quantities are floats in SI units, with the unit in the name. Positive current charges, cells count
from 1, and a missing reading is None. Every error is a `packhal.hal.PackhalError`.

packhal is no certified safety device. Read docs/safety.md before you connect a cell.
"""

from typing import TYPE_CHECKING

__all__ = ["__version__", "open_rig"]

__version__ = "1.1.0"
"""The version of packhal."""

if TYPE_CHECKING:
    from packhal.tools.rig import open_rig
else:
    # Importing any layer runs this file, so the tools are loaded only when they are asked for.
    def __getattr__(name: str) -> object:
        if name != "open_rig":
            raise AttributeError(f"module 'packhal' has no attribute {name!r}")
        from packhal.tools.rig import open_rig

        return open_rig

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__} - {"TYPE_CHECKING", "__dir__", "__getattr__"})
