"""The keys that act on a running rig. Each gives a notice to show, or a further prompt."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

from packhal.tools.dashboard.model import Model
from packhal.tools.dashboard.text import BAD, NOTE, PLAIN, Line, words
from packhal.tools.rig.demo import SimulatedFaults
from packhal.tools.store.schema import Request

FAULT_KEYS = {"s": "short", "h": "hot cell", "b": "bus fault", "l": "leak"}


class Prompt(NamedTuple):
    """It takes the next key. One that is none of its `choices` only closes it."""

    text: str
    choices: Mapping[str, Callable[[], "Prompt | str | None"]] = {}


def confirm(question: str, action: Callable[[], str | None]) -> Prompt:
    return Prompt(f"{question}  y yes  n no", {"y": action, "Y": action})


def hint(key: str, action: str) -> Line:
    return [(key, f"{NOTE} bold"), (f" {action}  ", PLAIN)]


class Controls:
    """`faults` is None for a real rig."""

    def __init__(self, ask: Callable[[Request], None], faults: SimulatedFaults | None) -> None:
        self._ask = ask
        self.faults = faults

    def menu(self, model: Model) -> Prompt:
        def off(direction: str | None) -> Prompt | str:
            send = partial(self._send, "off", direction)
            if direction != "charge" and model.info.may_power_host:
                return confirm("This cuts the host's own power, also after a restart. Go on?", send)
            return send()

        return Prompt(
            "1 off  2 charge off  3 discharge off  4 on  r reload  g set the gauge  Esc back",
            {
                "1": partial(off, None),
                "2": partial(off, "charge"),
                "3": partial(off, "discharge"),
                "4": partial(self._send, "on"),
                "r": partial(self._send, "reload"),
                "g": partial(self._type_charge, ""),
            },
        )

    def toggle(self, name: str) -> str:
        if self.faults is None:
            return ""
        if name not in self.faults.active:
            demo = "demo-hv" if name == "leak" else "demo"
            return f"This rig cannot have a {name}. Try: packhal run {demo}"
        self.faults.toggle(name)
        return ""

    def clear(self, model: Model) -> str:
        if not model.record or not model.record.faults:
            return "No fault is latched."
        self._ask(Request("clear"))
        if not model.record.latched:
            return "No fault is latched; a short or an overcurrent is tried once more."
        return f"Clearing {words(', '.join(model.record.latched))}; it still has to recover."

    def hints(self) -> Line:
        line: Line = []
        if self.faults is not None:
            for key, name in FAULT_KEYS.items():
                if self.faults.active.get(name):
                    line += [(f"{key} {name.upper()}", f"{BAD} reverse"), ("  ", PLAIN)]
                elif name in self.faults.active:
                    line += hint(key, name)
            line += hint("c", "clear")
        return line + hint("o", "menu")

    def _send(self, action: str, argument: str | None = None) -> str:
        self._ask(Request(action, argument))
        return "Asked; the events tell the outcome."

    def _type_charge(self, typed: str) -> Prompt:
        choices: dict[str, Callable[[], Prompt | str]] = {
            key: partial(self._type_charge, typed + key if int(typed + key) <= 100 else typed)
            for key in "0123456789"
        }
        choices["backspace"] = partial(self._type_charge, typed[:-1])
        if typed:
            choices["enter"] = partial(self._send, "gauge", typed)
        return Prompt(f"The pack holds {typed}_ %  Enter sets the gauge  Esc back", choices)
