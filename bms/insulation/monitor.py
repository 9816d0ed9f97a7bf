"""The insulation monitor: one blocking measurement after another, beside everything else."""

import contextlib
import threading

from packhal.bms.insulation.acquisition import Acquisition
from packhal.bms.insulation.result import InsulationResult, Status
from packhal.bms.insulation.settings import InsulationSettings, Method
from packhal.bms.insulation.solver import solve_polling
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
        """Close S1, S2 and briefly S1 again, and solve. Both are open however this ends.

        Blocks for two phases and about 0.3 s; a phase is 8 of the last time constant, within the
        settings' limits. An error of the hardware gives `unknown`, no sooner than `min_phase_s`
        so that a loop does not spin. After `stop` it gives `unknown` at once.
        """
        acquisition = Acquisition(self._board, self._clock, self._settings, self._poll)
        start_s = self._clock.now()
        self._last_trace = None
        try:
            result = self._measure(acquisition)
        except _StoppedError:
            result = InsulationResult(status=Status.UNKNOWN, reason="the monitor was stopped")
        except PackhalError as error:
            result = InsulationResult(status=Status.UNKNOWN, reason=str(error))
            with contextlib.suppress(_StoppedError):
                acquisition.wait_until(start_s + self._settings.min_phase_s)
        self._phase_s = self._next_phase_s(result)
        return result

    def _measure(self, acquisition: Acquisition) -> InsulationResult:
        settings = self._settings
        self._board.switches.open_both()
        acquisition.record_phase(Side.POSITIVE, self._phase_s)
        acquisition.record_phase(Side.NEGATIVE, self._phase_s)
        # Two settled phases fit some circuit even if a fault arose between them, and that circuit
        # can look healthy. A second look at the first side gives it away.
        check_s = min(_CHECK_SAMPLES * settings.sample_period_s, self._phase_s / 2)
        acquisition.record_phase(Side.POSITIVE, check_s)
        self._last_trace = acquisition.trace()
        return solve_polling(self._last_trace, self._board.circuit, settings, self._poll)

    def _next_phase_s(self, result: InsulationResult) -> float:
        settings = self._settings
        if result.status == Status.UNKNOWN or settings.method == Method.EQUATION_8:
            return settings.max_phase_s
        wanted_s = _TIME_CONSTANTS_A_PHASE * (result.time_constant_s or 0.0)
        return min(max(wanted_s, settings.min_phase_s), settings.max_phase_s)

    def _poll(self) -> None:
        if self._stop.is_set():
            raise _StoppedError
