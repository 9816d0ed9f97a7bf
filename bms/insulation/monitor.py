"""The insulation monitor: one blocking measurement after another, beside everything else."""

import contextlib
import threading

from packhal.bms.insulation.acquisition import Acquisition
from packhal.bms.insulation.result import InsulationResult, Status
from packhal.bms.insulation.settings import InsulationSettings, Method
from packhal.bms.insulation.solver import solve_abandoned, solve_polling
from packhal.bms.insulation.trace import Trace
from packhal.drivers.insulation_bridge import InsulationBridge
from packhal.drivers.switches import Side
from packhal.hal import Clock, ConfigError, PackhalError

_USUAL_SETTINGS = InsulationSettings()
_TIME_CONSTANTS_A_PHASE = 8.0
_CHECK_SAMPLES = 30


class _StoppedError(Exception):
    pass


class InsulationMonitor:
    """Measures with `board`, which nothing else may use while `measure` runs."""

    def __init__(
        self, board: InsulationBridge, clock: Clock, settings: InsulationSettings = _USUAL_SETTINGS
    ) -> None:
        if settings.switch_time_s > board.switches.dead_time_s:
            raise ConfigError(
                f"the switches take {settings.switch_time_s:g} s (switch_time_s), so their "
                f"dead_time_s of {board.switches.dead_time_s:g} s is too short"
            )
        self._board = board
        self._clock = clock
        self._settings = settings
        self._phase_s = settings.max_phase_s
        self._changed = False
        self._sides = (Side.POSITIVE, Side.NEGATIVE)
        self._stop = threading.Event()
        self._last_trace: Trace | None = None

    @property
    def settings(self) -> InsulationSettings:
        """The limits and times that it was given."""
        return self._settings

    @property
    def stopped(self) -> bool:
        """Whether `stop` has been called."""
        return self._stop.is_set()

    @property
    def last_trace(self) -> Trace | None:
        """The samples behind the latest result; None if an error or `stop` cut them short."""
        return self._last_trace

    def stop(self) -> None:
        """Make `measure` open the switches and return, now and for good. Any thread may call it."""
        self._stop.set()

    def measure(self) -> InsulationResult:
        """Close one switch, the other and briefly the first again, and solve. Both end up open.

        Blocks for two phases and about 0.3 s; a phase is 8 of the last time constant, within the
        settings' limits. It returns at once if the circuit changes, and the next call then begins
        with a measurement of 0.3 s. An error of the hardware gives `unknown`, no sooner than
        `min_phase_s` so that a loop does not spin. After `stop` it gives `unknown` at once.
        """
        start_s = self._clock.now()
        try:
            result = self._quick_alarm() or self._measure(self._phase_s)
        except _StoppedError:
            result = InsulationResult(status=Status.UNKNOWN, reason="the monitor was stopped")
        except PackhalError as error:
            result = InsulationResult(status=Status.UNKNOWN, reason=str(error))
            with contextlib.suppress(_StoppedError):
                self._acquisition().wait_until(start_s + self._settings.min_phase_s)
        self._phase_s = self._next_phase_s(result)
        self._changed = result.changed
        return result

    def _quick_alarm(self) -> InsulationResult | None:
        """After a change, look for a fault before it is gone. A fault makes the circuit quick, so
        brief phases show it, though they are too brief to clear a healthy pack."""
        if not self._changed:
            return None
        # A brief fault shows best while the other side's switch is closed. This also keeps one
        # that comes at a fixed rate from meeting the same switch every time.
        self._sides = self._sides[::-1]
        result = self._measure(phase_s=0.0)
        return result if result.status in (Status.WARNING, Status.FAULT) else None

    def _measure(self, phase_s: float) -> InsulationResult:
        settings, circuit = self._settings, self._board.circuit
        first, second = self._sides
        self._last_trace = None
        acquisition = self._acquisition()
        self._board.switches.open_both()
        acquisition.record_phase(first, phase_s)
        if not acquisition.changed:
            acquisition.record_phase(second, phase_s, settled_s=settings.min_phase_s)
        # Two settled phases fit some circuit even if a fault arose between them, and that circuit
        # can look healthy. A second look at the first side gives it away.
        if not acquisition.changed:
            check_s = min(_CHECK_SAMPLES * settings.sample_period_s, phase_s / 2)
            acquisition.record_phase(first, check_s)
        self._last_trace = trace = acquisition.trace()
        if acquisition.changed:
            return solve_abandoned(trace, circuit, settings)
        return solve_polling(trace, circuit, settings, self._poll)

    def _acquisition(self) -> Acquisition:
        return Acquisition(self._board, self._clock, self._settings, self._poll)

    def _next_phase_s(self, result: InsulationResult) -> float:
        settings = self._settings
        if result.changed:
            return self._phase_s
        if result.status == Status.UNKNOWN or settings.method == Method.EQUATION_8:
            return settings.max_phase_s
        wanted_s = _TIME_CONSTANTS_A_PHASE * (result.time_constant_s or 0.0)
        return min(max(wanted_s, settings.min_phase_s), settings.max_phase_s)

    def _poll(self) -> None:
        if self._stop.is_set():
            raise _StoppedError
