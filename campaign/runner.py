"""Runs the cases of a part, in worker processes."""

import importlib
import logging
import multiprocessing
import os
import time
import traceback
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from types import ModuleType

from campaign.verdict import Verdict

_MODULES = {
    "exhaustive": "exhaustive",
    "bits": "bits",
    "reactions": "reactions",
    "outputs": "outputs",
    "random": "random_faults",
    "contactors": "contactors",
    "usage": "usage",
    "search": "search",
    "mutations": "mutations",
}
PARTS = tuple(_MODULES)
_SHOWN_OF_A_KIND = 2


def run_case(case: str, log: Callable[[str], None] | None = None) -> Verdict:
    """`case` is its part, a slash and its name."""
    part, _, name = case.partition("/")
    try:
        verdict: Verdict = _module(part).run(name, log)
    except Exception as error:
        if log is not None:
            log(traceback.format_exc())
        verdict = Verdict()
        verdict.add("crash", "crash", repr(error))
    verdict.name_case(case)
    return verdict


def run_part(part: str, scenarios: int, every: int, workers: int, until: str | None) -> Verdict:
    """Prints the first violations of each kind, and a summary. `until` is a rule or a kind."""
    started_s = time.monotonic()
    names = _module(part).cases(scenarios) if part == "random" else _module(part).cases()
    cases = [f"{part}/{name}" for name in names][::every]
    total, done, failed, cpu_s = Verdict(), 0, 0, 0.0
    kinds: Counter[str] = Counter()
    for verdict, case_s in _run_all(cases, workers):
        done, failed, cpu_s = done + 1, failed + verdict.failed, cpu_s + case_s
        total.merge(verdict)
        for note in verdict.notes:
            print(note, flush=True)
        for violation in verdict.violations:
            kinds[violation.kind] += 1
            if kinds[violation.kind] <= _SHOWN_OF_A_KIND:
                print(f"{violation}\n    {_command(violation.case)}", flush=True)
        if verdict.breaks(until):
            break
    print(
        f"{part}: {done} cases, {failed} failed; {total.simulated_s / 3600:.2f} h simulated, "
        f"{total.skipped_s / 3600:.2f} h of them skipped, "
        f"in {time.monotonic() - started_s:.0f} s, with {cpu_s:.0f} s of CPU",
        flush=True,
    )
    if kinds:
        print("   ", ", ".join(f"{count} {kind}" for kind, count in kinds.most_common()))
    return total


def _run_all(cases: Sequence[str], workers: int) -> Iterator[tuple[Verdict, float]]:
    if workers == 1:
        _mute_logs()
        yield from map(_timed, cases)
    else:
        with multiprocessing.get_context("spawn").Pool(workers, _mute_logs) as pool:
            yield from pool.imap(_timed, cases, chunksize=1 + len(cases) // 500)


def _timed(case: str) -> tuple[Verdict, float]:
    started_s = _cpu_s()
    return run_case(case), _cpu_s() - started_s


def _cpu_s() -> float:
    children = os.times()
    return time.process_time() + children.children_user + children.children_system


def _mute_logs() -> None:
    """The drivers log what they mend, which here is thousands of times."""
    logging.getLogger().addHandler(logging.NullHandler())


def _command(case: str) -> str:
    part, _, name = case.partition("/")
    return "python -m campaign " + (f"--seed {name}" if part == "random" else f"--case {case}")


def _module(part: str) -> ModuleType:
    return importlib.import_module(f"campaign.parts.{_MODULES[part]}")
