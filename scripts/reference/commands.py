"""docs/commands.md: every command with its arguments and flags, from the parser."""

import re
from collections.abc import Iterator
from typing import Any

import typer

from packhal.tools.cli import build_app
from scripts.reference.common import table

_HEADING = """\
# Commands

This page lists every command with its arguments and flags. `make docs` writes it from the source,
and `packhal COMMAND --help` prints the same text. `packhal --version` prints the version.

`RIG` is the path of a [rig file](rig-file.md), or one of the simulated rigs `demo` and `demo-hv`. A
command exits with 0 for success, 1 for a failure, 2 for a mistake in the call or in a file, and 130
if Ctrl-C cut it short.
"""


def _commands(name: str, command: Any) -> Iterator[tuple[str, Any]]:
    if not hasattr(command, "commands"):
        yield name, command
    for word, each in getattr(command, "commands", {}).items():
        yield from _commands(f"{name} {word}", each)


def _is_argument(parameter: Any) -> bool:
    return bool(parameter.param_type_name == "argument")


def _placeholder(parameter: Any) -> str:
    return str(parameter.metavar or parameter.name.upper()).strip("[]")


def _row(command: Any, parameter: Any) -> tuple[str, str]:
    # Only the help text shows choices, ranges and defaults alike in every version of typer.
    usage, about = parameter.get_help_record(command.context_class(command))
    sentences = [(parameter.help or "").partition("  [")[0]]
    names, value = ", ".join(sorted(parameter.opts, key=len)), _placeholder(parameter)
    if choices := re.search(r"(?<=[\[<{])[\w-]+(\|[\w-]+)+", usage):
        *others, last = (f"`{choice}`" for choice in choices[0].split("|"))
        sentences.append(f"It takes {', '.join(others)} or {last}.")
        value = "CHOICE"
    if _is_argument(parameter):
        names = _placeholder(parameter)
    elif not parameter.is_flag:
        names += f" {value}"
    notes = re.search(r"(?:^|  )\[([^\[]*)\]$", about)
    for note in notes[1].split("; ") if notes else ():
        for pattern, words in (
            (r"default: (.*)", r"The default is `\1`."),
            (r"(.*)<=x<=(.*)", r"It may be from \1 to \2."),
            (r"x>=(.*)", r"It is at least \1."),
            (r"required", "It is required."),
        ):
            if found := re.fullmatch(pattern, note):
                sentences.append(found.expand(words))
    # A bar would end the table's cell.
    return " or ".join(f"`{part}`" for part in names.split("|")), " ".join(sentences).strip()


def _section(name: str, command: Any) -> str:
    arguments = [each for each in command.params if _is_argument(each)]
    words = [_placeholder(a) if a.required else f"[{_placeholder(a)}]" for a in arguments]
    rows = [_row(command, parameter) for parameter in command.params]
    return f"## {name}\n\n`{' '.join([name, *words, '[FLAGS]'])}`\n\n{command.help}\n\n" + table(
        ["Argument or flag", "Meaning"], rows
    )


def page() -> str:
    commands = dict(_commands("packhal", typer.main.get_command(build_app())))
    overview = [
        (f"[`{name}`](#{name.replace(' ', '-')})", command.help.partition("\n")[0])
        for name, command in commands.items()
    ]
    sections = [_section(name, command) for name, command in commands.items()]
    return "\n".join([_HEADING, table(["Command", "What it does"], overview), *sections])
