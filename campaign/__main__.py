"""`python -m campaign`: exits 1 on any violation, and prints the command that repeats it."""

import argparse
import os
import sys

from campaign.runner import PARTS, run_case, run_part
from campaign.verdict import Verdict


def main(arguments: list[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    if case := options.case or (options.seed is not None and f"random/{options.seed}"):
        return _repeat(case)
    total = Verdict()
    for part in options.parts:
        total.merge(
            run_part(part, options.scenarios, options.every, options.workers, options.until)
        )
        if total.breaks(options.until):
            break
    _print_worst(total)
    print(f"\n{len(total.violations)} violations. Everything was simulated.")
    return int(total.failed)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m campaign", description=__doc__)
    add = parser.add_argument
    add("--parts", nargs="+", choices=PARTS, default=PARTS, help="default: all")
    add("--scenarios", type=_count, default=1500, help="random scenarios; default: 1500")
    add("--every", type=_count, default=1, metavar="N", help="only every Nth case of each part")
    add("--workers", type=_count, default=os.cpu_count() or 1, help="default: one a CPU")
    add("--until", metavar="RULE", help="stop at the first violation of this rule or kind")
    add("--seed", type=int, help="repeat one random scenario, and print its log")
    add("--case", help="the same for a case of any part, as a violation names it")
    return parser


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number above 0, not {text!r}")
    return int(text)


def _repeat(case: str) -> int:
    if case.partition("/")[0] not in PARTS:
        _parser().error(f"a case begins with one of {', '.join(PARTS)} and a slash, not {case!r}")
    lines: list[str] = []
    verdict = run_case(case, lines.append)
    print(*lines, *verdict.notes, sep="\n")
    for violation in verdict.violations:
        print(violation)
    print(f"{len(verdict.violations)} violations. Everything was simulated.")
    return int(verdict.failed)


def _print_worst(total: Verdict) -> None:
    if total.reactions_s:
        print("\nThe worst time from each fault until its current stopped or it was reported:")
    for hazard, seconds in sorted(total.reactions_s.items()):
        print(f"  {hazard:<38} {seconds:9.4f} s")
    if total.scores:
        print("\nThe worst score of each kind, where more than 1 is a violation:")
    for kind, score in sorted(total.scores.items()):
        print(f"  {kind:<20} {score:9.2f}")


if __name__ == "__main__":
    sys.exit(main())
