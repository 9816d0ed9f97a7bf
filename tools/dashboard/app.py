"""The Textual application."""

import signal
import sys
import time
from typing import ClassVar, Protocol

from rich.segment import Segment
from rich.style import Style
from textual import events
from textual.app import App, ComposeResult
from textual.binding import Binding, BindingType
from textual.geometry import Region
from textual.strip import Strip
from textual.widget import Widget

from packhal.hal import PackhalError
from packhal.tools.dashboard.keys import FAULT_KEYS, Controls, Prompt, confirm, hint
from packhal.tools.dashboard.model import Model
from packhal.tools.dashboard.pages import Position, draw
from packhal.tools.dashboard.text import WARN, Line, spread
from packhal.tools.terminal import takes_output

REDRAW_S = 0.5
_NOTICE_S = 3.0
_PROMPT_S = 15.0
_FAR = 10_000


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
        Binding("o", "menu", priority=True),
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

    def __init__(self, source: Source, controls: Controls | None = None) -> None:
        super().__init__(ansi_color=True)
        self._source = source
        self._controls = controls
        self._position = Position()
        self._prompt, self._prompt_until_s = Prompt(""), 0.0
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

    async def on_event(self, event: events.Event) -> None:
        choices = self._shown_prompt().choices
        if (
            choices
            and isinstance(event, events.Key)
            and not event.is_forwarded
            and event.key != "ctrl+c"
        ):
            self._say(choices[event.key]() if event.key in choices else None)
        else:
            await super().on_event(event)

    async def action_quit(self) -> None:
        self._quit()

    def action_ask_to_quit(self) -> None:
        if self._controls is not None and self._controls.faults is None:
            self._say(confirm("Stop protecting the pack?", self._quit))
        else:
            self._quit()

    def action_menu(self) -> None:
        advice = "Watching changes nothing. Use: packhal off, on, reload or gauge set"
        self._say(self._controls.menu(self._source.model()) if self._controls else advice)

    def action_turn_to(self, page: str) -> None:
        self._position = Position("overview" if page == self._position.page else page)
        self.redraw()

    def action_move(self, lines: int) -> None:
        self._position.offset = max(0, self._position.offset + lines)
        self.redraw()

    def action_toggle_fault(self, name: str) -> None:
        if self._controls is not None:
            self._say(self._controls.toggle(name))

    def action_clear(self) -> None:
        if self._controls is None or self._controls.faults is None:
            self._say("To clear a latched fault, use: packhal clear")
        else:
            self._say(self._controls.clear(self._source.model()))

    def _quit(self) -> None:
        self._source.quit()
        self.exit()

    def _say(self, said: Prompt | str | None) -> None:
        self._prompt = said if isinstance(said, Prompt) else Prompt(said or "")
        self._prompt_until_s = time.monotonic() + (_PROMPT_S if self._prompt.choices else _NOTICE_S)
        self.redraw()

    def _shown_prompt(self) -> Prompt:
        return self._prompt if time.monotonic() < self._prompt_until_s else Prompt("")

    def _footer(self, width: int) -> Line:
        if text := self._shown_prompt().text:
            return [(text, WARN)]
        pages: Line = []
        for page in ("events", "details"):
            pages += hint(page[0], "back" if page == self._position.page else page)
        quitting = hint("q", self._source.quit_label)
        quitting[-1] = (quitting[-1][0].rstrip(), quitting[-1][1])
        return spread(self._controls.hints() if self._controls else [], pages + quitting, width)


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
