"""The insulation monitor on the fake TIDA-01513."""

import math
from dataclasses import dataclass, replace

import numpy as np

from packhal.bms.insulation import InsulationMonitor, InsulationSettings, Status
from packhal.drivers.ads7950 import ADS7950, Range
from packhal.drivers.boards.tida01513 import TIDA01513, BridgeCircuit
from packhal.drivers.sensors import AnalogBlock
from packhal.drivers.switches import InsulationSwitches, Wiring
from packhal.fakes.clock import VirtualClock
from packhal.fakes.tida01513 import FakeTIDA01513
from support.bridge_traces import NOISE_LSB, OUTPUT_LSB_V, random_pack

# The limits within which a seeded fake draws its errors. The ADC's gain error is the same on all
# three channels.
FAKE_CIRCUIT = BridgeCircuit(
    battery_tolerance=0.001, amplifier_offset_v=1e-3, amplifier_gain=1e5, adc_linearity_v=0.3e-3
)
QUICK_CIRCUIT = replace(FAKE_CIRCUIT, adc_offset_v=0.0, adc_linearity_v=0.0)


class QuickInput:
    """The fake's analog signals with an ADC's noise, many times faster than through its ADS7950."""

    def __init__(self, fake, clock, seed):
        self._fake, self._clock = fake, clock
        self._rng = np.random.default_rng(seed)

    def read_volts(self, channels, scans=1):
        self._clock.sleep(100e-6)
        volts = np.array(self._fake.analog_v())[list(channels)]
        self._clock.sleep(100e-6)
        volts = volts + self._rng.normal(0, NOISE_LSB * OUTPUT_LSB_V, (scans, len(channels)))
        return AnalogBlock(volts.clip(0, 5), (volts <= 0) | (volts >= 5))


@dataclass
class Rig:
    clock: VirtualClock
    fake: FakeTIDA01513
    board: TIDA01513
    monitor: InsulationMonitor


def make_rig(*, quick=True, settings=None, circuit=None, averages=8, **fake_settings):
    clock = VirtualClock()
    fake = FakeTIDA01513(clock, **fake_settings)
    seed = fake_settings.get("seed") or 0
    adc = QuickInput(fake, clock, seed) if quick else ADS7950(fake.spi, ranges=Range.DOUBLE)
    decoded = fake_settings.get("wiring") == "select-enable"
    wiring = Wiring.SELECT_ENABLE if decoded else Wiring.DIRECT
    switches = InsulationSwitches(fake.outputs, clock, wiring=wiring)
    board = TIDA01513(
        adc, switches, battery_ratio=200.0, circuit=circuit or BridgeCircuit(), averages=averages
    )
    return Rig(
        clock, fake, board, InsulationMonitor(board, clock, settings or InsulationSettings())
    )


def holds(estimate, truth):
    return estimate.low <= truth <= (math.inf if estimate.high is None else estimate.high)


def measure_random_pack(seed, **rig_settings):
    """A random pack on a board with random errors; every other battery swings by 30 V."""
    pack = random_pack(seed)

    def battery_v(time_s):
        return pack.battery_v + 20 * math.sin(2.6 * time_s) + 10 * math.sin(12 * time_s)

    rig = make_rig(
        battery_v=battery_v if seed % 2 else pack.battery_v,
        r_pos_ohm=pack.r_pos_ohm,
        r_neg_ohm=pack.r_neg_ohm,
        c_pos_f=pack.c_pos_f,
        c_neg_f=pack.c_neg_f,
        seed=seed,
        **rig_settings,
    )
    return pack, rig.monitor.measure()


def alarm_after_fault(at_s, sides, fault_ohm=30e3, *, alarms=(Status.FAULT,), **rig_settings):
    """(seconds from the fault to one of `alarms`, seconds from the fault to the last `ok`)."""
    rig = make_rig(**rig_settings)

    def break_down():
        for side in sides:
            setattr(rig.fake, f"r_{side}_ohm", fault_ohm)

    rig.clock.call_at(at_s, break_down)
    last_ok_s = 0.0
    while rig.clock.now() < at_s + 30:
        status = rig.monitor.measure().status
        if status in alarms:
            return rig.clock.now() - at_s, last_ok_s - at_s
        if status == Status.OK:
            last_ok_s = rig.clock.now()
    return math.inf, last_ok_s - at_s


def pulsed(ohm, length_s, period_s, first_s):
    """10 MΩ, but for a fault of `ohm` that lasts `length_s` in every `period_s`."""
    return lambda t: ohm if t > first_s and (t - first_s) % period_s < length_s else 10e6


def driving_v(time_s):
    return 400 + 20 * math.sin(2.6 * time_s) + 10 * math.sin(12 * time_s)


def first_fault(rig, until_s):
    """The first result that is a fault, if one comes in time."""
    while rig.clock.now() < until_s:
        if (result := rig.monitor.measure()).status == Status.FAULT:
            return result
    return None
