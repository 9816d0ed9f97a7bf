"""What every command does when its surroundings are odd."""

import os
import sys
from pathlib import Path

import pytest

from support.service import started

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX files")


def ended(*args, **options):
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONUNBUFFERED"}
    with started(*args, env=environment | options.pop("env", {}), **options) as process:
        out, err = process.communicate(timeout=60)
    return process.returncode, out, err


@pytest.mark.slow
@posix
def test_a_pipe_that_closes_before_a_short_output_is_no_cause_for_words():
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer) as pipe:
        assert ended("--version", stdout=pipe) == (1, None, "")


@pytest.mark.slow
@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
@pytest.mark.parametrize("option", ["--version", "--help"])
def test_a_full_disk_behind_stdout_gets_one_line(option):
    with Path("/dev/full").open("w") as full:
        assert ended(option, stdout=full) == (1, None, "packhal: No space left on device\n")


@posix
def test_a_current_folder_that_was_removed_is_named(packhal, tmp_path, monkeypatch):
    (gone := tmp_path / "gone").mkdir()
    monkeypatch.chdir(gone)
    gone.rmdir()
    outcome = packhal("events", "--store", "x.db")
    assert (outcome.status, outcome.err) == (1, "packhal: the current folder no longer exists\n")


@pytest.mark.slow
def test_symbols_are_spelt_out_under_a_narrow_code_page():
    args = ("run", "demo", "--for", 4, "--speed", "max")
    status, out, _ = ended(*args, env={"PYTHONIOENCODING": "ascii"})
    assert (status, "200 us" in out, "degC" in out, "\\" in out) == (0, True, True, False)


@pytest.mark.parametrize("command", ["doctor", "clear", "capture", "calibrate", "bench noise"])
def test_help_has_a_short_form_and_single_brackets(packhal, command):
    outcome = packhal(*command.split(), "-h")
    assert (outcome.status, "[[" in outcome.out) == (0, False)


@pytest.mark.parametrize(
    "args",
    [
        ("capture", "demo-hv", "--samples", 8),
        ("bench", "noise", "demo-hv", "--samples", 8, "--rate", 60),
        ("bench", "sweep", "demo-hv", "tipd201.current", "--samples", 8, "--count", 2),
        ("gauge", "replay", "log.csv", "--cell", "a123-26650"),
    ],
    ids=lambda args: " ".join(args[:2]),
)
def test_the_file_written_has_one_option_and_one_key(packhal, folder, quick_plots, args):
    Path("log.csv").write_text("time_s,voltage_v,current_a\n0,3.3,0\n1,3.3,0\n")
    (record,) = packhal(*args, "-o", "out.csv", "--json").records
    assert (record["file"], Path("out.csv").is_file()) == ("out.csv", True)


def test_the_commands_that_look_into_a_store_share_their_names(packhal, folder):
    packhal("run", "demo", "--for", 2, "--speed", "max", "--store", "x.db")
    first = {
        command: packhal(command, "--store", "x.db", "--json").records[0]
        for command in ("watch", "clear", "events")
    }
    assert first["watch"]["name"] == first["clear"]["name"] == "demo"
    dates = packhal("export", "--store", "x.db").out.split(",")[1:3]
    assert dates == ["time", "unix_s"]
    assert first["events"].keys() >= set(dates)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        ("events --tail 0", "'--tail': give "),
        ("events --run x", "give a whole number"),
        ("run demo --store-mb 1,5", "decimal point"),
        ("export --format q", "'--format': 'q' is not one of"),
        ("bench noise demo-hv --samples x", "give a whole number"),
        ("run demo --for 5x", "such as 90s, 5m or 1h"),
    ],
)
def test_a_wrong_value_is_explained_in_plain_words(packhal, call, words):
    outcome = packhal(*call.split())
    assert (outcome.status, words in outcome.err) == (2, True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cause", "mend"),
    [
        ("libopenblas.so.0: cannot open shared object file", "sudo apt install libopenblas0"),
        ("No module named 'numpy._core'", "--force-reinstall"),
    ],
)
def test_a_numpy_that_does_not_work_gets_one_line(tmp_path, cause, mend):
    lecture = f"IMPORTANT: PLEASE READ THIS\n\nOriginal error was: {cause}\n"
    (tmp_path / "numpy.py").write_text(f"raise ImportError({lecture!r})")
    status, _, err = ended("doctor", "demo", env={"PYTHONPATH": str(tmp_path)})
    assert (status, err.count("\n"), cause in err, mend in err) == (1, 1, True, True)
