"""The docs' examples run, their links lead somewhere, and their lists are complete."""

import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from pydantic import BaseModel

from packhal import open_rig
from packhal.fakes.tida00449 import FakeTIDA00449
from packhal.tools.rig.loading import load_rig
from packhal.tools.rig.schema import RigFile
from packhal.tools.toml import table_at
from support.lab import quick_plots  # noqa: F401
from support.linux.programs import open_pi
from support.rigs import SIMULATED_PACK, write_rig

ROOT = Path(__file__).parents[1]
PAGES = {
    path.name: (path, path.read_text(encoding="utf-8"))
    for path in (
        ROOT / "README.md",
        ROOT / "CONTRIBUTING.md",
        *sorted((ROOT / "docs").glob("*.md")),
    )
}
BLOCK = re.compile(r"(?:<!-- (?P<mark>[^>]*) -->\n)?```(?P<kind>\w*)\n(?P<code>.*?)```", re.DOTALL)
LINK = re.compile(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)")


def blocks(page, kind, mark=None):
    found = BLOCK.finditer(PAGES[page][1])
    return [block["code"] for block in found if (block["kind"], block["mark"]) == (kind, mark)]


def pages_with(kind, mark=None):
    return [page for page in PAGES if blocks(page, kind, mark)]


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_every_marked_example_is_of_a_kind_that_is_run():
    marks = {(b["kind"], b["mark"]) for _, text in PAGES.values() for b in BLOCK.finditer(text)}
    assert {mark for kind, mark in marks if kind == "python"} == {None, "runs on: linux"}


@pytest.mark.slow
@pytest.mark.parametrize("page", pages_with("python"))
def test_python_examples(page):
    code = "\n".join(blocks(page, "python"))
    Path("test_example.py").write_text(code, encoding="utf-8")
    if "\ndef test_" in code:
        subprocess.run([sys.executable, "-m", "pytest", "-q", "test_example.py"], check=True)
    else:
        runpy.run_path("test_example.py")


@pytest.mark.slow
@pytest.mark.parametrize("page", pages_with("python", "runs on: linux"))
def test_python_examples_for_a_pi(page):
    with open_pi() as pi:
        pi.wire_i2c(FakeTIDA00449(pi.clock).chip)
        result = pi.run(code="\n".join(blocks(page, "python", "runs on: linux")))
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("page", pages_with("toml"))
def test_rig_examples(page, tmp_path):
    for text in blocks(page, "toml"):
        whole = text if re.search("^version", text, re.MULTILINE) else SIMULATED_PACK + text
        assert load_rig(write_rig(tmp_path, whole)).settings.boards


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    words = (shlex.split(re.split(r" [|>] ", line)[0], comments=True) for line in lines)
    return [line[1:] for line in words if line[:1] == ["packhal"]]


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if commands(page)])
@pytest.mark.usefixtures("quick_plots")
def test_commands(page, packhal):
    """Those on a demo run. For the others, which need a user's files or boards, the flags exist."""
    for args in commands(page):
        if not {"demo", "demo-hv"} & set(args):
            args = [*args, "--help"]
        elif args[0] == "run":
            args = [*args, "--speed", "max", *(() if "--for" in args else ("--for", 3))]
        elif args[:2] == ["bench", "sweep"]:
            args = [*args, "--count", 5]
        outcome = packhal(*args)
        assert outcome.status == 0, (args, outcome.err)


@pytest.mark.parametrize("page", PAGES)
def test_links(page):
    path, text = PAGES[page]
    for file, anchor in LINK.findall(BLOCK.sub("", text)):
        target = path.parent / file if file else path
        assert target.exists(), file
        if anchor:
            headings = re.findall("^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_readme_lists_every_page():
    assert [page for page in PAGES if f"{page})" not in PAGES["README.md"][1]] == ["README.md"]


def test_the_generated_pages_are_current(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    from scripts.reference import PAGES as GENERATED

    outdated = [name for name, page in GENERATED.items() if page() != PAGES[name][1]]
    assert outdated == [], "run `make docs`"


def test_every_key_of_the_rig_file_is_listed():
    def keys(model: type[BaseModel]):
        for name in model.model_fields:
            yield name
            yield from keys(table_at(model, [name]))

    listed = re.findall(r"^(?:\| `(\w+)`|## \[(.*)\])", PAGES["rig-keys.md"][1], re.MULTILINE)
    names = {word for key, table in listed for word in (key, *table.split("."))}
    assert set(keys(RigFile.for_data({}))) - names == set()


@pytest.mark.parametrize("name", ["demo", "demo-hv"])
def test_every_fault_of_a_rig_is_listed(name):
    with open_rig(name) as rig, rig.supervisor() as supervisor:
        faults = set(supervisor._protection._faults) - {f"{p.device}_sensor" for p in rig.probes()}
    assert len(faults) > 10
    assert [fault for fault in faults if f"| `{fault}`: " not in PAGES["faults.md"][1]] == []


@pytest.mark.parametrize("page", ["commands.md", "rig-keys.md"])
def test_every_flag_and_key_has_a_meaning(page):
    assert [row for row in PAGES[page][1].splitlines() if row.endswith("|  |")] == []
