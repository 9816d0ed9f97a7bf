"""SCPI-1999 message syntax, the common commands and the error queue."""

import re
from collections import deque
from collections.abc import Callable, Iterator

from packhal.fakes.violations import note

Handler = Callable[..., str | None]
"""Takes the parameters as text, after the header's numeric suffix if it has one."""

_ERRORS = {
    -104: "Data type error",
    -108: "Parameter not allowed",
    -109: "Missing parameter",
    -113: "Undefined header",
    -114: "Header suffix out of range",
    -221: "Settings conflict",
    -222: "Data out of range",
    -224: "Illegal parameter value",
    -350: "Queue overflow",
}
_QUEUE_LENGTH = 20
_REMEMBERED_COMMANDS = 10_000
_NODE = re.compile(r"(\[)?:?([A-Z]+)([a-z]*)(#)?\]?")
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)(E[+-]?[0-9]+)?", re.IGNORECASE)


class ScpiError(Exception):
    def __init__(self, code: int) -> None:
        self.code = code


def number(text: str, low: float, high: float) -> float:
    if is_word(text, "MINimum") or is_word(text, "MAXimum"):
        return low if is_word(text, "MINimum") else high
    if not _NUMBER.fullmatch(text):
        raise ScpiError(-104)
    if not low <= float(text) <= high:
        raise ScpiError(-222)
    return float(text)


def boolean(text: str) -> bool:
    if text.upper() not in ("0", "1", "OFF", "ON"):
        raise ScpiError(-224)
    return text.upper() in ("1", "ON")


def is_word(text: str, mnemonic: str) -> bool:
    """Only the short form, which is the capitals, and the whole word count."""
    return text.upper() in (mnemonic.upper(), mnemonic.rstrip("abcdefghijklmnopqrstuvwxyz"))


def _compile(header: str) -> re.Pattern[str]:
    """From a manual's notation, with # for a channel's number."""
    if header.startswith("*"):
        return re.compile(re.escape(header), re.IGNORECASE)
    nodes = (
        f"(?::{short}(?:{rest})?{'([0-9]{1,9})?' * bool(suffix)}){'?' * bool(optional)}"
        for optional, short, rest, suffix in _NODE.findall(header)
    )
    return re.compile("".join(nodes) + r"\?" * header.endswith("?"), re.IGNORECASE)


class ScpiInstrument:
    def __init__(self, identity: str) -> None:
        self.identity = identity
        """The answer to `*IDN?`."""
        self.received: deque[str] = deque(maxlen=_REMEMBERED_COMMANDS)
        """The latest commands, as they were sent."""
        self._violations: list[str] = []
        self._errors: deque[int] = deque()
        self._commands: list[tuple[re.Pattern[str], Handler, range]] = []
        self._on("*IDN?", lambda: self.identity)
        self._on("*CLS", self._errors.clear)
        self._on("*RST", self._reset)
        self._on("*OPC?", lambda: "1")
        self._on(":SYSTem:ERRor[:NEXT]?", self._next_error)
        self._reset()

    @property
    def violations(self) -> list[str]:
        """Every command that it refused, and anything else that is harmful."""
        return list(self._violations)

    def handle(self, message: str) -> str | None:
        """Obey one line. Returns the answers to its queries, if any."""
        answers = []
        for command, header, parameters in _split(message):
            self.received.append(command)
            try:
                answers.append(self._obey(header, parameters))
            except ScpiError as error:
                self._refuse(command, error.code)
                if error.code > -200:
                    break  # After a command error the rest of the line is dropped.
        return ";".join(answer for answer in answers if answer is not None) or None

    def _reset(self) -> None:
        raise NotImplementedError

    def _on(self, header: str, handler: Handler, needed: int = 0, optional: int = 0) -> None:
        self._commands.append((_compile(header), handler, range(needed, needed + optional + 1)))

    def _obey(self, header: str, parameters: list[str]) -> str | None:
        for pattern, handler, counts in self._commands:
            if match := pattern.fullmatch(header):
                if len(parameters) not in counts:
                    raise ScpiError(-109 if len(parameters) < counts.start else -108)
                return handler(*(int(suffix or 1) for suffix in match.groups()), *parameters)
        raise ScpiError(-113)

    def _refuse(self, command: str, code: int) -> None:
        note(self._violations, f"{command:.80}: {_ERRORS[code]}", "scpi-error")
        if len(self._errors) < _QUEUE_LENGTH:
            self._errors.append(code)
        else:
            self._errors[-1] = -350

    def _next_error(self) -> str:
        code = self._errors.popleft() if self._errors else 0
        return f'{code:+d},"{_ERRORS.get(code, "No error")}"'


def _split(message: str) -> Iterator[tuple[str, str, list[str]]]:
    """Each command, its header from the root, and its parameters."""
    path = ""
    for command in filter(None, map(str.strip, message.split(";"))):
        header, *rest = command.split(None, 1)
        if not header.startswith("*"):
            # Without a leading colon, a header goes on from the branch of the one before.
            header = header if header.startswith(":") else f"{path}:{header}"
            path = header.rpartition(":")[0]
        yield command, header, [text.strip() for text in rest[0].split(",")] if rest else []
