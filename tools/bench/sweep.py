"""`packhal bench sweep`: steps a channel's input through a plan, and reads the board at each."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from packhal.drivers.boards.correction import Correction
from packhal.hal import OutOfRangeError, PackhalError
from packhal.tools.bench.instruments import open_instruments
from packhal.tools.bench.plans import Plan
from packhal.tools.bench.sweep_report import Sweep, SweepPoint
from packhal.tools.calibration.channels import SimulatedInput, check_board
from packhal.tools.calibration.prompts import NoAnswer, ask_amount, confirm, tell
from packhal.tools.capture.recorder import adc_of
from packhal.tools.files import write_csv
from packhal.tools.progress import progress
from packhal.tools.rig import Rig
from packhal.tools.signals import stop_on_signals
from packhal.tools.terminal import json_line, printable

_TOUCHABLE_V = 42.0  # Where the B2912A asks for its interlock.

Stimulus = Callable[[float], float]
"""Brings the input to about a value, and returns what it really is."""


def run_sweep(
    rig: Rig, plan: Plan, table: Path, plot: Path, *, by_hand: bool, yes: bool, json: bool
) -> None:
    """Reports whatever was measured, and then raises unless every planned point passed."""
    channel = plan.channel
    if plan.rate_sps is not None:
        adc_of(rig, channel.board).set_rate(plan.rate_sps)
    check_board(rig, channel)
    sweep = Sweep(plan, rig.simulated, rig.calibration.correction(channel.name) != Correction())
    try:
        with suppress(NoAnswer, KeyboardInterrupt):
            if plan.addresses and not yes:
                _confirm_high_voltage(plan)
            _take_points(rig, sweep, table, by_hand)
    except PackhalError:
        # This error may be that the source is still on: no other may take its place.
        with suppress(PackhalError, OSError):
            _report(sweep, table, plot, json)
        raise
    _report(sweep, table, plot, json)
    if not sweep.complete:
        raise PackhalError(f"stopped after {len(sweep.points)} of {len(plan.targets)} points")
    if sweep.misses:
        advice = "" if sweep.calibrated else "; they are for a calibrated board: packhal calibrate"
        raise PackhalError(f"{sweep.misses} points are outside TI's limits{advice}")


def measure_point(rig: Rig, plan: Plan, reference: float) -> SweepPoint:
    channel, limit_percent = plan.channel, plan.limit_percent(reference)
    try:
        uncorrected = rig.parts[channel.board].read_uncorrected(channel, plan.samples)
    except OutOfRangeError:
        return SweepPoint(reference, None, None, None, limit_percent)
    measured = rig.calibration.correction(channel.name).apply(uncorrected)
    error_percent = channel.percent(measured - reference)  # TIPD201, equation 33.
    return SweepPoint(reference, uncorrected, measured, error_percent, limit_percent)


def _take_points(rig: Rig, sweep: Sweep, path: Path, by_hand: bool) -> None:
    plan, channel, signals = sweep.plan, sweep.plan.channel, list[str]()
    values = [f"{name}_{channel.unit.lower()}" for name in ("reference", "uncorrected", "measured")]
    header = [*values, "error_percent", "limit_percent", "passed", "simulated"]
    with (
        _stimulus(rig, plan, by_hand, signals) as set_input,
        write_csv(path, header, keep_partial=True) as table,
        progress(channel.name, len(plan.targets), wanted=not by_hand) as advance,
    ):
        for number, target in enumerate(plan.targets, start=1):
            if signals:
                return
            if by_hand:
                tell(f"Point {number} of {len(plan.targets)}: set about {channel.show(target, 4)}")
            point = measure_point(rig, plan, set_input(target))
            sweep.points.append(point)
            table.write([*point, int(point.passed), int(rig.simulated)])
            advance(1)


@contextmanager
def _stimulus(rig: Rig, plan: Plan, by_hand: bool, signals: list[str]) -> Iterator[Stimulus]:
    """Unless a person is being asked, a signal to stop is only noted in `signals`."""
    channel = plan.channel
    fake = SimulatedInput(rig.simulation, channel) if rig.simulation else None
    if by_hand:
        tell(f"{'SIMULATED: ' * rig.simulated}{channel.advice} Ctrl-C keeps what is taken.")
        unit = channel.shown_unit[0]
        try:
            yield lambda value: ask_amount(
                "The meter reads", unit, fake.set(value) if fake else None
            )
        finally:
            tell("Switch the supply off.")
    elif fake is not None:
        with stop_on_signals(signals.append):
            yield fake.set
    else:
        drive = channel.accuracy.drive if channel.accuracy else None
        assert drive is not None
        assert plan.addresses is not None
        # Signals only ask, so that a second Ctrl-C cannot cut the switching off short.
        with (
            stop_on_signals(signals.append),
            open_instruments(plan.addresses, drive, plan.span, rig.clock) as set_input,
        ):
            yield set_input


def _confirm_high_voltage(plan: Plan) -> None:
    channel, highest = plan.channel, plan.span[1]
    if channel.unit == "V" and highest > _TOUCHABLE_V:
        tell(f"DANGER: the source will apply up to {highest:g} V. (--yes skips this question.)")
        if not confirm("Is the battery disconnected, and everyone clear of the board?"):
            raise NoAnswer("not confirmed")


def _report(sweep: Sweep, table: Path, plot: Path, json: bool) -> None:
    if not sweep.points:
        return
    files = {"file": str(table), "plot": str(plot)}
    lines = [*sweep.describe(), f"points in {table}, plot in {plot}"]
    print(json_line(sweep.as_record() | files) if json else "\n".join(map(printable, lines)))
    sweep.plot(plot)
