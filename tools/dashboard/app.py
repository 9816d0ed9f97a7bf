"""The Textual application and its keys."""

import signal
import sys
import time
from collections.abc import Callable
from typing import ClassVar, Protocol

from rich.segment import Segment
from rich.style import Style
from textual.app import App, ComposeResult
from textual.binding import Binding, BindingType
from textual.geometry import Region
from textual.strip import Strip
from textual.widget import Widget

from packhal.hal import PackhalError
from packhal.tools.dashboard.model import Model
from packhal.tools.dashboard.pages import Position, draw
from packhal.tools.dashboard.text import BAD, FAINT, NOTE, PLAIN, WARN, Line, spread, words
from packhal.tools.rig.demo import SimulatedFaults
from packhal.tools.store.schema import Request
from packhal.tools.terminal import takes_output

REDRAW_S = 0.5
_NOTICE_S = 3.0
_QUESTION, _QUESTION_S = "Stop protecting the pack?  y stops  n goes on", 10.0
_FAR = 10_000
FAULT_KEYS = {"s": "short", "h": "hot cell", "b": "bus fault", "l": "leak"}


class DemoKeys:
    """The keys that act on a simulated rig. Each returns what to tell the person, if anything."""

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
                line += [(f"{key} {name}  ", FAINT)] if on is None else _hint(key, name)
        return line + _hint("c", "clear")


def _hint(key: str, action: str) -> Line:
    return [(key, f"{NOTE} bold"), (f" {action}  ", PLAIN)]


class Source(Protocol):
    """Where the model comes from. Nothing here may block."""

    quit_label: str

    @property
    def finished(self) -> bool: ...

    def model(self) -> Model: ...

    def quit(self) -> None: ...


class Dashboard(App[None]):
    ENABLE_COMMAND_PALETTE = False
    CSS = "Screen { overflow: hidden; background: ansi_default; color: ansi_default; }"
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("ctrl+c", "quit", priority=True),
        Binding("q,ctrl+q", "ask_to_quit", priority=True),
        Binding("y,Y", "confirm", priority=True),
        Binding("n,N", "dismiss_notice", priority=True),
        Binding("e", "turn_to('events')"),
        Binding("d", "turn_to('details')"),
        Binding("escape", "turn_to('overview')"),
        Binding("c", "clear"),
        *(Binding(key, f"toggle_fault({name!r})") for key, name in FAULT_KEYS.items()),
        *(
            Binding(key, f"move({lines})", priority=True)
            for key, lines in {
                "up": -1,
                "down": 1,
                "pageup": -10,
                "pagedown": 10,
                "home": -_FAR,
                "end": _FAR,
            }.items()
        ),
    ]

    def __init__(
        self, source: Source, demo: DemoKeys | None = None, *, ask_first: bool = False
    ) -> None:
        """With `ask_first`, `q` quits only after a `y`."""
        super().__init__(ansi_color=True)
        self._source = source
        self._demo = demo
        self._ask_first = ask_first
        self._position = Position()
        self._notice = ("", 0.0)
        self.canvas = Canvas()
        self._failure: Exception | None = None

    def show(self) -> None:
        """Has the terminal until it ends, and restores it. `PackhalError` if it crashed."""
        self.run(mouse=False)
        if self.return_code:
            cause = "" if self._failure is None else f": {self._failure!r}"
            raise PackhalError(f"the dashboard has failed{cause}") from self._failure

    def compose(self) -> ComposeResult:
        yield self.canvas

    def on_mount(self) -> None:
        if sys.platform != "win32" and not self.is_headless:
            # Textual has set these to stop the whole process, and protection with it.
            for number in (signal.SIGTSTP, signal.SIGTTOU, signal.SIGTTIN):
                signal.signal(number, signal.SIG_IGN)
            signal.signal(signal.SIGCONT, signal.SIG_DFL)
        self.set_interval(REDRAW_S, self.redraw)

    def on_resize(self) -> None:
        self.call_after_refresh(self.redraw)

    def redraw(self) -> None:
        if self._source.finished:
            self.exit()
            return
        try:
            model = self._source.model()
            # Textual would block on a terminal that takes nothing, and be deaf to `q`.
            if self.is_headless or takes_output():
                width, height = self.size
                self.canvas.show(draw(model, self._position, self._footer(width), width, height))
        except Exception as error:
            self._failure = error
            self.exit(return_code=1)

    async def action_quit(self) -> None:
        self._source.quit()
        self.exit()

    async def action_ask_to_quit(self) -> None:
        if self._ask_first:
            self._say(_QUESTION, _QUESTION_S)
        else:
            await self.action_quit()

    async def action_confirm(self) -> None:
        if self._shown_notice() == _QUESTION:
            await self.action_quit()

    def action_turn_to(self, page: str) -> None:
        self._notice = ("", 0.0)
        self._position = Position("overview" if page == self._position.page else page)
        self.redraw()

    def action_dismiss_notice(self) -> None:
        self._say("")

    def action_move(self, lines: int) -> None:
        self._position.offset = max(0, self._position.offset + lines)
        self.redraw()

    def action_toggle_fault(self, name: str) -> None:
        if self._demo is not None:
            self._say(self._demo.toggle(name))

    def action_clear(self) -> None:
        advice = "To clear a latched fault, use: packhal clear"
        self._say(advice if self._demo is None else self._demo.clear(self._source.model()))

    def _say(self, notice: str, for_s: float = _NOTICE_S) -> None:
        self._notice = (notice, time.monotonic() + for_s)
        self.redraw()

    def _shown_notice(self) -> str:
        notice, until_s = self._notice
        return notice if time.monotonic() < until_s else ""

    def _footer(self, width: int) -> Line:
        if notice := self._shown_notice():
            return [(notice, WARN)]
        pages: Line = []
        for page in ("events", "details"):
            pages += _hint(page[0], "back" if page == self._position.page else page)
        quitting = _hint("q", self._source.quit_label)
        quitting[-1] = (quitting[-1][0].rstrip(), quitting[-1][1])
        return spread(self._demo.hints() if self._demo else [], pages + quitting, width)


class Canvas(Widget):
    """The one widget. It repaints only the lines that changed, to spare the CPU and the link."""

    ALLOW_SELECT = False
    DEFAULT_CSS = "Canvas { width: 1fr; height: 1fr; }"

    def __init__(self) -> None:
        super().__init__()
        self.lines: list[Line] = []

    def show(self, lines: list[Line]) -> None:
        before, self.lines = self.lines, lines
        for y, line in enumerate(lines):
            if y >= len(before) or line != before[y]:
                self.refresh(Region(0, y, self.size.width, 1))

    def render_line(self, y: int) -> Strip:
        line = self.lines[y] if y < len(self.lines) else []
        segments = [Segment(text, Style.parse(style)) for text, style in line]
        return Strip(segments).adjust_cell_length(self.size.width, Style.null())
