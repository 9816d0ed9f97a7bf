"""A fake inverter in closed loop with an unbalanced 15-cell pack, through the real frames."""

from dataclasses import dataclass, field, replace
from itertools import accumulate, pairwise
from typing import Literal

from benchmarks.figure import Figure
from packhal.bms.events import EventKind
from packhal.bms.gauge import DEFAULT_MODELS, ModelGauge, load_cell_model
from packhal.bms.pack import Pack
from packhal.bms.protection import Limits
from packhal.bms.snapshot import Record
from packhal.bms.supervisor import Supervisor
from packhal.drivers.bq769x0 import BQ769x0
from packhal.fakes.clock import VirtualClock
from packhal.fakes.inverter import FakeInverter
from packhal.fakes.pack import CellModel, FakePack
from packhal.fakes.pack.cell import generic_cell
from packhal.fakes.tida00449 import FakeTIDA00449
from packhal.tools.inverter.output import InverterOutput
from packhal.tools.inverter.status import Ratings
from packhal.tools.inverter.table import InverterTable, Profile

_CELLS = 15
_PART = "BQ7694003"
_SHUNT_OHM = 0.0005
# The frames' own period. Five cycles to each would only cost time.
_CYCLE_S = 1.0
_START_CYCLES = 10


@dataclass(frozen=True)
class Case:
    chemistry: Literal["lfp", "nmc"]
    capacity_ah: float
    delay_s: float
    hours: float
    ahead: float
    """How much more charge cell 4 begins with. It also has twice the resistance."""

    protocol: Profile = "pylontech"
    ignores_current: bool = False
    error_v: float = 0.0
    soc: float = 0.9

    bleed: float = 1.0
    """The balancing current over the board's own, to keep the run short."""

    steep: bool = False
    """The LFP cells rise four times as steeply at the end."""


@dataclass
class Outcome:
    trips: list[str] = field(default_factory=list)
    times_s: list[float] = field(default_factory=list)
    currents_a: list[float] = field(default_factory=list)
    highest_v: list[float] = field(default_factory=list)
    lowest_v: list[float] = field(default_factory=list)
    limits_v: list[float] = field(default_factory=list)
    socs: list[float] = field(default_factory=list)
    fullest: float = 0.0
    """The most that the emptiest cell ever held."""

    @property
    def rebound_a(self) -> float:
        """The most that the charge current rose again, once it had fallen to half its peak."""
        peak_a = max(self.currents_a)
        after = self.currents_a[self.currents_a.index(peak_a) :]
        taper = [
            max(a, 0.0) for a in after[next(n for n, a in enumerate(after) if a < peak_a / 2) :]
        ]
        return max(a - least for a, least in zip(taper, accumulate(taper, min), strict=True))

    @property
    def reversals(self) -> int:
        """How often the charge voltage that was sent has changed its direction."""
        volts = [v for v in self.limits_v if v][_START_CYCLES:]
        rises = [after > before for before, after in pairwise(volts) if after != before]
        return sum(one != other for one, other in pairwise(rises))


def _steep_cell(capacity_ah: float) -> CellModel:
    cell = generic_cell("lfp", capacity_ah)
    return replace(cell, socs=[1 + (soc - 1) / 4 if soc > 0.9 else soc for soc in cell.socs])


def charge(case: Case) -> Outcome:
    clock, ah = VirtualClock(), case.capacity_ah
    cells = FakePack(
        clock,
        series=_CELLS,
        parallel=1,
        chemistry=_steep_cell(ah) if case.steep else case.chemistry,
        capacity_ah=ah,
        soc=case.soc,
        soc_spread=0.001,
        capacity_spread=0.005,
        balance_ohm=28.7 / case.bleed,
    )
    cells.set_soc(case.soc + case.ahead, cell=4)
    cells.weaken_cell(4, capacity=1, resistance=2)
    cells.size_fets(150)
    board = FakeTIDA00449(clock, cells, _PART)
    limits = Limits.preset(
        case.chemistry,
        capacity_ah=ah,
        charge_current_a=ah / 2,
        discharge_current_a=ah / 2,
        fet_rating_a=150,
    )
    model = load_cell_model(DEFAULT_MODELS[case.chemistry])
    pack = Pack(
        monitor=BQ769x0(board.i2c, _PART, _CELLS, _SHUNT_OHM, clock=clock),
        limits=limits,
        capacity_ah=ah,
        gauge=ModelGauge(model, cells=_CELLS, capacity_ah=ah, stand_in=True),
        bleed_ohm=41 / case.bleed,
    )
    inverter = FakeInverter(
        clock,
        cells,
        case.protocol,
        supply_a=0.4 * ah,
        delay_s=case.delay_s,
        ignores_current=case.ignores_current,
        error_v=case.error_v,
    )
    table = InverterTable(protocol=case.protocol, interface="simulated")
    ratings, found = Ratings(ah, 42.0), Outcome()
    output = InverterOutput(table, lambda: ratings, lambda: inverter, clock, lambda *_: None)
    with Supervisor(clock, pack) as supervisor:
        while clock.now() < 3600 * case.hours:
            record = Record.of(supervisor.cycle())
            found.fullest = max(found.fullest, min(cells.socs))
            output.put(record)
            found.trips += [e.cause for e in record.events if e.kind is EventKind.TRIP]
            found.times_s.append(clock.now())
            found.currents_a.append(cells.current_a)
            found.highest_v.append(max(cells_v := cells.cells_v))
            found.lowest_v.append(min(cells_v))
            found.limits_v.append(inverter.order.charge_v if inverter.order else 0.0)
            clock.sleep(_CYCLE_S - clock.now() % _CYCLE_S + 1e-6)
    found.trips += inverter.violations
    found.socs = cells.socs
    return found


_SOLAR = Case("lfp", 280, 10, 5, 0.015, ignores_current=True, error_v=-0.2, bleed=10)
CASES = {
    "LFP 100 Ah, 1 s": Case("lfp", 100, 1, 4, 0.03, bleed=10),
    "LFP 100 Ah, 10 s, SMA": Case("lfp", 100, 10, 20, 0.015, "sma"),
    "LFP 280 Ah, 10 s, solar": _SOLAR,
    "NMC 100 Ah, 5 s": Case("nmc", 100, 5, 4, 0.06, soc=0.8, bleed=10),
    "steep LFP 100 Ah, 10 s, solar": replace(_SOLAR, capacity_ah=100, hours=3, steep=True),
    "steep LFP 280 Ah, 10 s, SMA": Case("lfp", 280, 10, 1, 0.03, "sma", steep=True),
}


def measure() -> list[Figure]:
    figures = []
    for name, case in CASES.items():
        found = charge(case)
        figures += [
            Figure(f"{name}: trips", len(found.trips), "", at_most=0),
            Figure(f"{name}: highest cell", max(found.highest_v), "V"),
            Figure(f"{name}: reversals of the voltage", found.reversals, ""),
            Figure(f"{name}: largest rise in the taper", found.rebound_a, "A"),
            Figure(f"{name}: emptiest cell at most", 100 * found.fullest, "%"),
            Figure(f"{name}: spread at the end", 100 * (max(found.socs) - min(found.socs)), "%"),
        ]
    return figures
