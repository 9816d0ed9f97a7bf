"""Records of simulated runs, for the outputs that show or publish them."""

from packhal.bms.events import EventKind
from packhal.tools.boards.settings import PackTable
from packhal.tools.rig.demo import SimulatedFaults
from packhal.tools.rig.loading import load_rig
from packhal.tools.rig.opening import connect
from packhal.tools.rig.template import rig_text
from packhal.tools.service import Service
from packhal.tools.store.schema import DatedEvent
from support.rigs import write_rig

ALL_BOARDS = ("tida00449", "tipd201", "tida03050", "tida01513")


def simulated_rig(folder, boards=("tida00449",), *, cells=10, top="", limits="", tables=""):
    text = rig_text("simulated", boards, PackTable(chemistry="nmc", cells=cells, capacity_ah=12.6))
    text = text.replace("version = 1\n", f"version = 1\n{top}\n")
    text = text.replace("overvoltage_v =", f"{limits}\novervoltage_v =")
    return write_rig(folder, f"{text}\n{tables}\n")


class _Kept(list):
    put = list.append

    def close(self, events):
        pass


def record_run(rig, duration_s, prepare=lambda simulation: None, store=None):
    """The info and the records of `duration_s` of `rig`."""
    records = _Kept()
    with connect(load_rig(rig), armed=True) as opened:
        prepare(opened.simulation)
        service = Service(opened, store=store, duration_s=duration_s, unpaced=True)
        service.run([records])
    return service.info, list(records)


def unplug_at_3_s(simulation):
    """Until 7 s, so that a longer run can still end in the safe state."""
    simulated_faults = SimulatedFaults(simulation)
    for time_s in (3, 7):
        simulation.clock.call_at(time_s, lambda: simulated_faults.toggle("bus fault"))


def event(message, kind="trip", cause="overvoltage", time_s=1.0, unix_s=0.0):
    return DatedEvent(time_s, EventKind(kind), cause, message, unix_s=unix_s)
