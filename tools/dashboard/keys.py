"""The keys that act on a simulated rig, and the line that lists all keys."""

from collections.abc import Callable

from packhal.tools.dashboard.model import Model
from packhal.tools.dashboard.text import BAD, FAINT, NOTE, PLAIN, Line, words
from packhal.tools.rig.demo import SimulatedFaults
from packhal.tools.store.schema import Request

FAULT_KEYS = {"s": "short", "h": "hot cell", "b": "bus fault", "l": "leak"}


class DemoKeys:
    """Each action returns what to tell the person, if anything."""

    def __init__(self, simulated_faults: SimulatedFaults, ask: Callable[[Request], None]) -> None:
        self._simulated_faults = simulated_faults
        self._ask = ask

    def toggle(self, name: str) -> str:
        if name not in self._simulated_faults.active:
            demo = "demo-hv" if name == "leak" else "demo"
            return f"This rig cannot have a {name}. Try: packhal run {demo}"
        self._simulated_faults.toggle(name)
        return ""

    def clear(self, model: Model) -> str:
        if not model.record or not model.record.latched:
            return "No fault is latched."
        self._ask(Request("clear"))
        return f"Clearing {words(', '.join(model.record.latched))}; it still has to recover."

    def hints(self) -> Line:
        line: Line = []
        for key, name in FAULT_KEYS.items():
            on = self._simulated_faults.active.get(name)
            if on:
                line += [(f"{key} {name.upper()}", f"{BAD} reverse"), ("  ", PLAIN)]
            else:
                line += [(f"{key} {name}  ", FAINT)] if on is None else hint(key, name)
        return line + hint("c", "clear")


def hint(key: str, action: str) -> Line:
    return [(key, f"{NOTE} bold"), (f" {action}  ", PLAIN)]
