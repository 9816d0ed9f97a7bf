"""Programs written against the release keep working, and the check that says so can fail."""

import dataclasses
import enum
import json
import re
import runpy
from pathlib import Path
from types import SimpleNamespace
from typing import Annotated, Literal

import pytest
import typer
from pydantic import create_model

import packhal.hal
from packhal.fakes.clock import VirtualClock

check = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[1] / "scripts" / "surface.py")))
RELEASED = json.loads(check.RELEASED.read_text(encoding="utf-8"))


def breaks(describe, old, new):
    return check.breaks(dict(describe("it", old)), dict(describe("it", new)))


def test_the_released_surface_holds():
    found = check.breaks(RELEASED, check.surface())
    assert not found, "\n".join(found)


def test_a_loss_in_the_real_package_is_found(monkeypatch):
    monkeypatch.setattr(packhal.hal, "__all__", set(packhal.hal.__all__) - {"NackError"})
    monkeypatch.setattr(VirtualClock, "sleep", lambda self: None)
    released = {name: what for name, what in RELEASED.items() if name.startswith("packhal.")}
    found = "\n".join(check.breaks(released, dict(check._python(documented=False))))
    assert "packhal.hal.NackError: is gone" in found
    assert re.search(r"VirtualClock.sleep: was \(seconds.*is now \(\)", found)


@pytest.mark.parametrize(
    ("old", "new", "works"),
    [
        (lambda a, b=1: 0, lambda a, b=2, c=3, *, d=4: 0, True),
        (lambda a, *, b: 0, lambda a=0, b=1: 0, True),
        (lambda a, /: 0, lambda renamed: 0, True),
        (lambda a, b: 0, lambda b, a: 0, False),
        (lambda a: 0, lambda renamed: 0, False),
        (lambda a: 0, lambda a, /: 0, False),
        (lambda a: 0, lambda *, a: 0, False),
        (lambda a=1: 0, lambda a: 0, False),
        (lambda a=1, /: 0, lambda a, /: 0, False),
        (lambda a: 0, lambda a, b: 0, False),
        (lambda a: 0, lambda a, *, b: 0, False),
        (lambda a, b=1: 0, lambda a, c=1, b=1: 0, False),
        (lambda *, a=1: 0, lambda: 0, False),
        (lambda **rest: 0, lambda: 0, False),
        (lambda *rest: 0, lambda a=1, *rest: 0, False),
        (lambda: 0, 5, False),
    ],
)
def test_signatures(old, new, works):
    assert (breaks(check.describe, old, new) == []) == works


def test_fields_enum_values_and_bases():
    def ours(cls):
        cls.__module__ = "packhal.hal"
        return cls

    def record(*fields):
        return ours(dataclasses.make_dataclass("Record", fields))

    def mode(**values):
        return ours(enum.Enum("Mode", values))

    def error(base):
        return ours(type("Error", (base,), {}))

    assert not breaks(check.describe, record("a"), record("a", ("b", int, 0)))
    assert "it.b: is gone" in breaks(check.describe, record("a", "b"), record("a"))
    assert not breaks(check.describe, mode(A=1), mode(A=1, B=2))
    assert breaks(check.describe, mode(A=1), mode(A=2)) == ["it.A: was = 1, is now = 2"]
    assert breaks(check.describe, error(OSError), error(Exception)) == ["it is a OSError: is gone"]


def test_commands_and_flags():
    def command(function):
        app = typer.Typer(add_completion=False)
        app.command()(function)
        return typer.main.get_command(app)

    def released(rig: str, fast: bool = False): ...
    def extended(
        rig: Annotated[str, typer.Argument()] = "demo", fast: bool = False, port: int = 0
    ): ...
    def demanding(rig: str, fast: Annotated[int, typer.Option()], port: int): ...

    assert not breaks(check.describe_command, command(released), command(extended))
    assert breaks(check.describe_command, command(released), command(demanding)) == [
        "it --fast: was switch, is now required value",
        "it --no-fast: is gone",
        "it ARGUMENT2: is new, so it cannot be required",
    ]


def test_rig_keys():
    def rig(**keys):
        return create_model("Rig", pack=(create_model("Pack", **keys) | None, None))

    old = rig(kind=(Literal["nmc", "lfp"], ...), cells=(int, 3))
    wider = rig(kind=(Literal["nmc", "lfp", "lto"], "nmc"), cells=(int, 3), more=(int, 0))
    assert not breaks(check.describe_key, old, wider)
    assert breaks(check.describe_key, old, rig(kind=(Literal["nmc"], ...), more=(int, ...))) == [
        "it pack kind lfp: is gone",
        "it pack cells: is gone",
        "it pack more: is new, so it cannot be required",
    ]


def test_json_fields():
    old = {"soc": 0.5, "level": None, "events": [{"kind": "trip"}]}
    assert not breaks(check.describe_json, old, old | {"soc": 1, "level": 0.2, "more": 1})
    assert breaks(check.describe_json, old, {"soc": "half", "events": [{}]}) == [
        "it.soc: was number, is now text",
        "it.level: is gone",
        "it.events[].kind: is gone",
    ]
