"""`packhal bench sweep`, from its options to its report."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from packhal.drivers.boards.correction import Correction
from packhal.hal import ConfigError, PackhalError
from packhal.tools.bench.instruments import open_instruments
from packhal.tools.bench.outputs import Outputs, choose_outputs
from packhal.tools.bench.plans import Plan, choose_channel, make_plan
from packhal.tools.bench.sweep import Person, Stimulus, Sweep, measure_point
from packhal.tools.calibration.channels import SimulatedInput, check_board
from packhal.tools.calibration.prompts import NoAnswer, confirm, tell
from packhal.tools.capture.recorder import adc_of
from packhal.tools.files import write_csv
from packhal.tools.progress import progress
from packhal.tools.rig import Rig
from packhal.tools.rig.loading import LoadedRig
from packhal.tools.rig.opening import connect
from packhal.tools.signals import stop_on_signals
from packhal.tools.terminal import json_line, printable

_POINTS = 101
_POINTS_BY_HAND = 11
_TOUCHABLE_V = 42.0  # Where the B2912A asks for its interlock.


@dataclass(frozen=True, slots=True, kw_only=True)
class Request:
    source: str | None = None
    meter: str | None = None
    by_hand: bool = False
    low: float | None = None
    high: float | None = None
    count: int | None = None
    samples: int | None = None
    rate_sps: float | None = None
    out: Path | None = None
    force: bool = False
    yes: bool = False
    json: bool = False
    trace: Path | None = None


def run_sweep(loaded: LoadedRig, name: str, request: Request) -> None:
    """Reports whatever was measured, and then raises unless every planned point passed."""
    instruments = _uses_instruments(loaded, request)
    by_hand = request.by_hand or not (instruments or loaded.settings.simulated)
    channel = choose_channel(loaded.settings, name, instruments=instruments)
    outputs = choose_outputs(request.out, f"sweep-{channel.name}", force=request.force)
    with connect(loaded, trace=request.trace) as rig:
        plan = make_plan(
            channel,
            rig.calibration,
            count=request.count or (_POINTS_BY_HAND if by_hand else _POINTS),
            instruments=instruments,
            low=request.low,
            high=request.high,
            rate_sps=request.rate_sps,
        )
        if plan.rate_sps is not None:
            adc_of(rig, channel.board).set_rate(plan.rate_sps)
        check_board(rig, channel)
        sweep = Sweep(plan, rig.simulated, rig.calibration.correction(channel.name) != Correction())
        try:
            with suppress(NoAnswer, KeyboardInterrupt):
                _take_points(rig, sweep, outputs, request, by_hand)
        except PackhalError:
            # This error may be that the source is still on: no other may take its place.
            with suppress(PackhalError, OSError):
                _report(sweep, outputs, request.json)
            raise
    _report(sweep, outputs, request.json)
    if not sweep.complete:
        raise PackhalError(f"stopped after {len(sweep.points)} of {len(plan.targets)} points")
    if sweep.misses:
        advice = "" if sweep.calibrated else "; they are for a calibrated board: packhal calibrate"
        raise PackhalError(f"{sweep.misses} points are outside TI's limits{advice}")


def _uses_instruments(loaded: LoadedRig, request: Request) -> bool:
    if request.source is None and request.meter is None:
        return False
    if request.source is None or request.meter is None or request.by_hand:
        raise ConfigError("give both --source and --meter, or neither and set each point by hand")
    if loaded.settings.simulated:
        raise ConfigError("a simulated rig sets its own input: leave out --source and --meter")
    return True


def _take_points(rig: Rig, sweep: Sweep, outputs: Outputs, request: Request, by_hand: bool) -> None:
    plan = sweep.plan
    signals: list[str] = []
    with (
        _stimulus(rig, plan, request, by_hand, signals) as stimulus,
        write_csv(outputs.table, sweep.header, keep_partial=True) as table,
        progress(plan.channel.name, len(plan.targets), wanted=not by_hand) as advance,
    ):
        for target in plan.targets:
            if signals:
                return
            table.write(sweep.add(measure_point(rig, plan, stimulus, target, request.samples)))
            advance(1)


@contextmanager
def _stimulus(
    rig: Rig, plan: Plan, request: Request, by_hand: bool, signals: list[str]
) -> Iterator[Stimulus]:
    """Unless a person is being asked, a signal to stop is only noted in `signals`."""
    fake = SimulatedInput(rig.simulation, plan.channel) if rig.simulation else None
    if by_hand:
        tell(f"{'SIMULATED: ' * rig.simulated}{plan.channel.advice} Ctrl-C keeps what is taken.")
        try:
            yield Person(plan, fake)
        finally:
            tell("Switch the supply off.")
    elif fake is not None:
        with stop_on_signals(signals.append):
            yield fake
    else:
        assert request.source is not None
        assert request.meter is not None
        assert plan.drive is not None
        if not request.yes:
            _confirm_high_voltage(plan)
        # Signals only ask, so that a second Ctrl-C cannot cut the switching off short.
        with (
            stop_on_signals(signals.append),
            open_instruments(request.source, request.meter, plan.drive, plan.span, rig.clock) as at,
        ):
            yield at


def _confirm_high_voltage(plan: Plan) -> None:
    channel, highest = plan.channel, plan.span[1]
    if channel.unit == "V" and highest > _TOUCHABLE_V:
        tell(f"DANGER: the source will apply up to {highest:g} V. (--yes skips this question.)")
        if not confirm("Is the battery disconnected, and everyone clear of the board?"):
            raise NoAnswer("not confirmed")


def _report(sweep: Sweep, outputs: Outputs, json: bool) -> None:
    if not sweep.points:
        return
    files = {"file": str(outputs.table), "plot": str(outputs.plot)}
    lines = [*sweep.describe(), f"points in {outputs.table}, plot in {outputs.plot}"]
    print(json_line(sweep.as_record() | files) if json else "\n".join(map(printable, lines)))
    sweep.plot(outputs.plot)
