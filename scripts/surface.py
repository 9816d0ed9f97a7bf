"""Holds the public surface against the release. Additions pass; a loss or a change does not.

    python scripts/surface.py           lists what would break a program written for the release
    python scripts/surface.py --freeze  makes the installed packhal the release to hold to

The surface is a flat table of what a user can write, with a few words on each entry.
"""

import ast
import contextlib
import dataclasses
import enum
import functools
import importlib
import inspect
import io
import itertools
import json
import re
import sys
import tempfile
import typing
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import typer
from pydantic import BaseModel

RELEASED = Path(__file__).parents[1] / "tests" / "data" / "released-surface.json"
LAYERS = ("hal", "drivers", "bms", "fakes", "tools")
HANDED_OUT = ("BasePack", "CurrentStream", "FakePortPins", "Rig", "Timer")
"""Users get these from another call, so their constructors are not public."""

_PROTOCOLS = ("__call__", "__enter__", "__exit__", "__getitem__", "__iter__", "__len__", "__next__")
_JSON_TYPES = {bool: "boolean", int: "number", float: "number", str: "text", list: "list"}

Entries = Iterator[tuple[str, str]]


def _public_modules() -> Iterator[str]:
    yield "packhal"
    for layer in LAYERS:
        folder = Path(importlib.import_module(f"packhal.{layer}").__path__[0])
        for path in sorted(folder.rglob("*.py")):
            if re.search("^__all__", path.read_text(encoding="utf-8"), re.MULTILINE):
                parts = path.relative_to(folder).with_suffix("").parts
                yield ".".join(("packhal", layer, *parts)).removesuffix(".__init__")


def _signature(function: Any, bound: bool = False) -> str:
    """Without annotations, and with `...` for every default."""
    parameters = [
        p.replace(annotation=p.empty, default=p.empty if p.default is p.empty else ...)
        for p in inspect.signature(function).parameters.values()
    ]
    return str(inspect.Signature(parameters[bound:])).replace("Ellipsis", "...")


@functools.cache
def _classes(module: str) -> dict[str, ast.ClassDef]:
    body = ast.parse(inspect.getsource(sys.modules[module])).body
    return {node.name: node for node in body if isinstance(node, ast.ClassDef)}


def _attributes(cls: type, documented: bool) -> Iterator[str]:
    """Those that only the source shows: annotated without a value, or set on `self`."""
    yield from inspect.get_annotations(cls)
    source = _classes(cls.__module__).get(cls.__name__)
    for node in ast.walk(source) if source else ():
        body = node.body if isinstance(node, ast.FunctionDef) else []
        for statement, after in itertools.zip_longest(body, body[1:]):
            has_text = isinstance(after, ast.Expr) and isinstance(after.value, ast.Constant)
            for part in ast.walk(statement) if has_text or not documented else ():
                match part:
                    case ast.Attribute(value=ast.Name(id="self"), ctx=ast.Store(), attr=name):
                        yield name


def _members(cls: type, documented: bool) -> dict[str, str]:
    members: dict[str, str] = {}
    for base in reversed(cls.__mro__):
        if not base.__module__.startswith("packhal."):
            continue
        members |= dict.fromkeys(_attributes(base, documented), "attribute")
        for name, member in vars(base).items():
            if isinstance(member, staticmethod | classmethod) or inspect.isfunction(member):
                members[name] = _signature(getattr(base, name), inspect.isfunction(member))
            else:
                members[name] = "attribute"
    if dataclasses.is_dataclass(cls):
        members |= {field.name: "field" for field in dataclasses.fields(cls)}
    if issubclass(cls, enum.Enum):
        members |= {name: f"= {item.value!r}" for name, item in cls.__members__.items()}
    return {n: what for n, what in members.items() if not n.startswith("_") or n in _PROTOCOLS}


def describe(name: str, thing: Any, documented: bool = False) -> Entries:
    """A public name and its members. Of instance attributes, only `documented` ones are public."""
    if not inspect.isclass(thing):
        yield name, _signature(thing) if inspect.isfunction(thing) else "attribute"
        return
    built = inspect.isfunction(thing.__init__) or hasattr(thing, "_fields")
    closed = thing.__name__ in HANDED_OUT or issubclass(thing, enum.Enum)
    closed = closed or getattr(thing, "_is_protocol", False)
    yield name, _signature(thing) if built and not closed else "class"
    for base in thing.__mro__[1:]:
        if issubclass(base, Exception) or base in (int, str, tuple):
            yield f"{name} is a {base.__name__}", "base"
    for member, what in _members(thing, documented).items():
        yield f"{name}.{member}", what


def _python(documented: bool) -> Entries:
    for module in map(importlib.import_module, _public_modules()):
        for name in getattr(module, "__all__", ()):
            yield from describe(f"{module.__name__}.{name}", getattr(module, name), documented)
    plugin = importlib.import_module("packhal.fakes.pytest_plugin")
    for name, thing in vars(plugin).items():
        if hasattr(thing, "__wrapped__"):
            yield f"fixture {name}", "fixture"


def describe_command(name: str, command: Any) -> Entries:
    yield name, "command"
    context = command.context_class(command, **command.context_settings)
    position = 0
    for parameter in command.get_params(context):
        spellings = [*parameter.opts, *parameter.secondary_opts]
        if parameter.param_type_name == "argument":
            position += 1
            spellings = [f"ARGUMENT{position}"]
        what = "switch" if getattr(parameter, "is_flag", False) else "value"
        what += "s" * (parameter.multiple or parameter.nargs != 1)
        # Only the help text shows the choices in the same way in every version of typer.
        usage = (parameter.get_help_record(context) or [""])[0]
        choices = re.search(r"[\[<{]([\w.-]+(?:\|[\w.-]+)+)[\]>}]", usage)
        for spelling in spellings:
            yield f"{name} {spelling}", "required " * parameter.required + what
            for choice in choices[1].split("|") if choices else ():
                yield f"{name} {spelling} {choice}", "choice"
    if hasattr(command, "list_commands"):
        for word in command.list_commands(context):
            yield from describe_command(f"{name} {word}", command.get_command(context, word))


def describe_key(name: str, annotation: Any) -> Entries:
    """What a rig key of this type holds: further keys, or a choice of words."""
    if typing.get_origin(annotation) is typing.Literal:
        yield from ((f"{name} {choice}", "choice") for choice in typing.get_args(annotation))
    elif inspect.isclass(annotation) and issubclass(annotation, enum.Enum):
        yield from ((f"{name} {choice.value}", "choice") for choice in annotation)
    elif inspect.isclass(annotation) and issubclass(annotation, BaseModel):
        for key, field in annotation.model_fields.items():
            path = f"{name} {field.alias or key}"
            yield path, "required " * field.is_required() + "key"
            yield from describe_key(path, field.annotation)
    else:
        for part in typing.get_args(annotation):
            yield from describe_key(name, part)


def _rig_keys() -> Entries:
    from packhal.tools.rig.schema import RigFile

    yield "rig", "file"
    model = RigFile.for_data({})
    yield from describe_key("rig", model)
    # It takes the name of any board.
    yield from ((f"rig pack current_sensor {name}", "choice") for name in model.board_types)


def describe_json(name: str, value: Any) -> Entries:
    yield name, "null" if value is None else _JSON_TYPES.get(type(value), "object")
    if isinstance(value, list):
        for item in value:
            yield from describe_json(f"{name}[]", item) if item is not None else ()
    # The keys of `reasons` come and go with the pack's state.
    elif isinstance(value, dict) and not name.endswith(".reasons"):
        for key, item in value.items():
            yield from describe_json(f"{name}.{key}", item)


def _json_fields() -> Entries:
    """From real output, so that a field which is declared but not printed counts as lost."""
    from packhal.tools.cli import main

    with tempfile.TemporaryDirectory() as folder:
        for rig, seconds in (("demo", "30"), ("demo-hv", "6")):
            store = ["--store", str(Path(folder, f"{rig}.db"))]
            run = ["run", rig, "--for", seconds, "--speed", "max", *store]
            for args in (run, ["events", *store], ["read", rig], ["doctor", rig]):
                out = io.TextIOWrapper(io.BytesIO(), encoding="utf-8")
                with contextlib.redirect_stdout(out):
                    main([*args, "--json"])
                out.seek(0)
                for line in out:
                    yield from describe_json(f"json {args[0]}", json.loads(line))


def surface(documented: bool = False) -> dict[str, str]:
    from packhal.tools.cli import build_app

    commands = describe_command("command packhal", typer.main.get_command(build_app()))
    found: dict[str, str] = {}
    for name, what in (*_python(documented), *commands, *_rig_keys(), *_json_fields()):
        if what != "null" or name not in found:
            found[name] = what
    return found


def _calls(signature: str) -> tuple[list[str], set[str], set[str]]:
    """The names that may be given by position, those by keyword, and those that must be given."""
    function = ast.parse(f"def f{signature}: ...").body[0]
    assert isinstance(function, ast.FunctionDef)
    args = function.args
    # The name of a positional-only parameter is not part of a call.
    positions = [f"#{n}" for n in range(len(args.posonlyargs))] + [arg.arg for arg in args.args]
    keywords = {arg.arg for arg in (*args.args, *args.kwonlyargs)}
    needed = set(positions[: len(positions) - len(args.defaults)])
    needed |= {a.arg for a, d in zip(args.kwonlyargs, args.kw_defaults, strict=True) if d is None}
    keywords |= {stars for stars, rest in (("*", args.vararg), ("**", args.kwarg)) if rest}
    return positions, keywords, needed


def _takes_every_call(old: str, new: str) -> bool:
    old_positions, old_keywords, old_needed = _calls(old)
    positions, keywords, needed = _calls(new)
    pairs = list(zip(old_positions, positions, strict=False))
    return (
        len(pairs) == len(old_positions)
        and all(was == now or was.startswith("#") for was, now in pairs)
        and ("*" not in old_keywords or len(pairs) == len(positions))
        and old_keywords <= keywords
        and needed <= old_needed | {now for was, now in pairs if was in old_needed}
    )


def _still_works(old: str, new: str) -> bool:
    if old.startswith("(") and new.startswith("("):
        return _takes_every_call(old, new)
    optional = old.removeprefix("required ")
    return (
        new in (old, optional, f"{old}s", f"{optional}s")
        or old == "null"
        or (old, new) == ("attribute", "field")
        or (old == "class" and new.startswith("("))
    )


def breaks(released: dict[str, str], current: dict[str, str]) -> list[str]:
    found = []
    for name, old in released.items():
        if name not in current:
            found.append(f"{name}: is gone")
        elif not _still_works(old, current[name]):
            found.append(f"{name}: was {old}, is now {current[name]}")
    for name, new in current.items():
        is_new = name not in released and name.rpartition(" ")[0] in released
        if is_new and new.startswith("required "):
            found.append(f"{name}: is new, so it cannot be required")
    return found


def main() -> int:
    if sys.argv[1:] == ["--freeze"]:
        text = json.dumps(surface(documented=True), indent=0, sort_keys=True, ensure_ascii=False)
        RELEASED.write_text(text + "\n", encoding="utf-8", newline="\n")
        return 0
    released = json.loads(RELEASED.read_text(encoding="utf-8"))
    found = breaks(released, surface())
    print("\n".join(found) or f"all {len(released)} released entries hold")
    return 1 if found else 0


if __name__ == "__main__":
    sys.exit(main())
