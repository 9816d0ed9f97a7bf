"""One measured figure, how it is printed, and how CPU time is taken."""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass


@dataclass(frozen=True)
class Figure:
    name: str
    value: float
    unit: str
    at_least: float | None = None
    at_most: float | None = None

    @property
    def met(self) -> bool:
        return (self.at_least is None or self.value >= self.at_least) and (
            self.at_most is None or self.value <= self.at_most
        )


def _row(figure: Figure) -> str:
    targets = [
        f"{sign} {bound:g}"
        for sign, bound in ((">=", figure.at_least), ("<=", figure.at_most))
        if bound is not None
    ]
    verdict = f"target {' and '.join(targets)}: {'met' if figure.met else 'MISSED'}"
    return f"  {figure.name:<68}{figure.value:>10.4g} {figure.unit:<12}{verdict if targets else ''}"


def report(figures: Iterable[Figure]) -> bool:
    """Prints each as it comes. True if all met their targets."""
    met = True
    for figure in figures:
        print(_row(figure), flush=True)
        met &= figure.met
    return met


def cpu_seconds(job: Callable[[], object], repeats: int = 5) -> float:
    """The median CPU time of `job`."""
    times_s = []
    for _ in range(repeats):
        start_s = time.process_time()
        job()
        times_s.append(time.process_time() - start_s)
    return sorted(times_s)[repeats // 2]
