"""Reads users' TOML files into pydantic models, with errors that name the key and the cure."""

import difflib
import math
import re
import tomllib
import types
import typing
from collections.abc import Iterator, Mapping, Sequence
from enum import StrEnum
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator
from pydantic_core import ErrorDetails

from packhal.hal import ConfigError
from packhal.tools.duration import seconds
from packhal.tools.text import read_text

MAX_BYTES = 64 * 1024
# tomllib takes quadratic time over a long dotted key, and recurses into brackets.
MAX_NESTING = 100
_MOST_ERRORS = 8

_Model = TypeVar("_Model", bound="Table")

_SYNTAX_HINTS = (
    (re.compile("[\u00a0\u2000-\u200b\u202f\ufeff]"), "retype its spaces: one is no plain space"),
    (re.compile("^\\s*```"), "remove the ``` lines that were pasted with it"),
    (re.compile("[“”‘’„]"), 'write straight quotes (") in place of the curly ones'),
    (re.compile(r"=\s*-?\d+,\d"), "write numbers with a decimal point, not a comma"),
    (re.compile(r'=\s*"[^"]*\\'), "write a path with / or inside 'single quotes'"),
    (re.compile(r"=\s*(True|False|TRUE|FALSE)\b"), "write true and false in lower case"),
    (re.compile(r"_s\s*=\s*[\d.]+\s*[dhms]"), 'put a time with a unit in quotes, as in "5m"'),
    (re.compile(r"=\s*-?[\d.]+\s*[^\W\de]"), "leave the unit out: it is in the key's name"),
    (re.compile(r"=\s*[A-Za-z/]"), "put text in quotes"),
)

_RULES = {
    "int_type": "a whole number",
    "float_type": "a number",
    "finite_number": "a finite number",
    "bool_type": "true or false",
    "string_type": "text in quotes",
    "list_type": "a list in [brackets]",
    "date_type": "a date such as 2024-12-31",
    "greater_than": "above {gt:g}",
    "greater_than_equal": "{ge:g} or more",
    "less_than": "below {lt:g}",
    "less_than_equal": "{le:g} or less",
}


class Table(BaseModel):
    """A table of a rig file, as a pydantic model. It takes no unknown key, and no text in place of
    a number."""

    model_config = ConfigDict(
        extra="forbid", strict=True, frozen=True, allow_inf_nan=False, defer_build=True
    )

    @model_validator(mode="before")
    @classmethod
    def _accept_spellings(cls, data: object) -> object:
        """A choice may have any case, and a space or - in place of _. A time may be "5m"."""
        if not isinstance(data, dict):
            return data
        meant = dict(data)
        for key, typed in data.items():
            if not (isinstance(typed, str) and key in cls.model_fields):
                continue
            if key.endswith("_s") and not math.isnan(time_s := seconds(typed)):
                meant[key] = time_s
            else:
                choices = _choices(cls.model_fields[key].annotation)
                meant[key] = next((c for c in choices if plain_word(c) == plain_word(typed)), typed)
        return meant


def plain_word(typed: str) -> str:
    return re.sub("[ _-]", "", typed.lower())


def _choices(hint: object) -> Iterator[str]:
    if isinstance(hint, str):
        yield hint
    elif isinstance(hint, type) and issubclass(hint, StrEnum):
        yield from (member.value for member in hint)
    for each in typing.get_args(hint):
        yield from _choices(each)


def read_toml(path: Path, model: type[_Model], version: int) -> _Model:
    """The file as a `model`. It must say `version = ...`, and not a later one than this."""
    return parse_toml(read_text(path, max_bytes=MAX_BYTES), str(path), model, version)


def parse_toml(text: str, source: str, model: type[_Model], version: int) -> _Model:
    data = _parse(text, source)
    found = data.get("version")
    if found is None:
        raise ConfigError(f"{source}: its first line must be: version = {version}")
    if type(found) is int and found > version:
        raise ConfigError(f"{source} has version {found}, from a later packhal; upgrade packhal")
    return validate(data, source, model)


def validate(data: Mapping[str, object], source: str, model: type[_Model]) -> _Model:
    """A model whose keys depend on the data gives the one to use with `for_data`."""
    try:
        model = getattr(model, "for_data", lambda _: model)(data)
        return model.model_validate(data)
    except ConfigError as error:
        raise ConfigError(f"{source}: {error}") from None
    except ValidationError as error:
        # A misspelt key comes first, as it is also the cause of a missing one.
        problems = sorted(error.errors(), key=lambda e: e["type"] != "extra_forbidden")
        lines = dict.fromkeys(f"{source}: {_explain(problem, model)}" for problem in problems)
        raise ConfigError("\n".join(list(lines)[:_MOST_ERRORS])) from None


def nearest(word: str, choices: Sequence[str]) -> str:
    """The end of a message: the nearest valid spelling, or else all of them."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(word[:100].lower(), by_lower_case, n=1)
    if close:
        return f"did you mean {by_lower_case[close[0]]}?"
    return f"choose from {', '.join(choices)}"


def _parse(text: str, source: str) -> dict[str, Any]:
    lines = text.split("\n")
    too_deep = ConfigError(f"{source} is nested more than {MAX_NESTING} deep")
    code = (line for line in lines if not line.lstrip().startswith("#"))
    if any(line.partition("=")[0].count(".") > MAX_NESTING for line in code):
        raise too_deep
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = lines[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
        hint = next((f"; {hint}" for mark, hint in _SYNTAX_HINTS if mark.search(line)), "")
        raise ConfigError(f"{source} is not valid TOML: {error}{hint}") from None


def _explain(problem: ErrorDetails, model: type[BaseModel]) -> str:
    path = [part for part in problem["loc"] if isinstance(part, str) and part != "[key]"]
    key, given = ".".join(path), problem["input"]
    match problem["type"]:
        case "extra_forbidden":
            cause = f"unknown key; {_nearest_key(model, path)}"
            if isinstance(given, dict) and len(path) == 1 and hasattr(model, "for_data"):
                cause += " (if it is a plug-in's board, install the plug-in beside packhal)"
        case "missing":
            field = table_at(model, path[:-1]).model_fields.get(path[-1])
            cause = "missing" + (f": {field.description}" if field and field.description else "")
        case "literal_error" | "enum":
            choices = re.findall(r"'([^']*)'", problem["ctx"]["expected"])
            advice = (
                nearest(str(given), choices) if choices else f"write {problem['ctx']['expected']}"
            )
            cause = f"{given!r:.60} is not valid; {advice}"
        case "value_error":
            cause = str(problem["ctx"]["error"])
        case "model_type" | "dict_type":
            cause = f"must be a table: write [{key}] on a line of its own"
        case "too_short" | "too_long" | "string_too_short" | "string_too_long" as kind:
            bound = problem["ctx"].get("min_length") or problem["ctx"]["max_length"]
            things = "characters" if isinstance(given, str) else "entries"
            side = "least" if kind.endswith("short") else "most"
            cause = f"has {len(given)} {things}, and must have at {side} {bound}"
        case kind if kind in _RULES:
            rule = _RULES[kind].format(**problem.get("ctx", {}))
            cause = f"must be {rule}, not {_as_typed(given)}"
            if isinstance(given, str) and kind in ("int_type", "float_type", "bool_type"):
                cause += "; write it without quotes or a unit"
        case _:
            cause = f"cannot be {_as_typed(given)}"
    return f"{key}: {cause}" if key else cause


def _as_typed(value: object) -> str:
    if isinstance(value, dict | list):
        return "a table" if isinstance(value, dict) else "a list"
    return f'"{value:.60}"' if isinstance(value, str) else f"{str(value).lower():.60}"


def _nearest_key(model: type[BaseModel], path: Sequence[str]) -> str:
    for name in model.model_fields:
        table = table_at(model, [name])
        if table is not Table and path[-1] in table.model_fields and len(path) <= 2:
            return f"did you mean to put it under [{name}]?"
    return nearest(path[-1], list(table_at(model, path[:-1]).model_fields))


def table_at(model: type[BaseModel], path: Sequence[str]) -> type[BaseModel]:
    """The model of the table at `path`, or the empty `Table`."""
    for name in path:
        field = model.model_fields.get(name)
        if field is not None:
            hint = field.annotation
            options = typing.get_args(hint) or (hint,)
            classes = (o for o in options if isinstance(o, type) and o is not types.NoneType)
            model = next((o for o in classes if issubclass(o, BaseModel)), Table)
    return model
