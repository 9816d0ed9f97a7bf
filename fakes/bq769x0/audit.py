"""Notes what a host does that a real chip would accept, and suffer or cause harm by."""

from itertools import pairwise

from packhal.fakes.bq769x0 import registers as reg
from packhal.fakes.bq769x0.parts import GROUP_SIZE, Part
from packhal.fakes.violations import note
from packhal.hal import Clock


class Audit:
    def __init__(self, clock: Clock, part: Part, memory: bytearray) -> None:
        self.violations: list[str] = []
        self._clock = clock
        self._part = part
        self._memory = memory
        self.reset()

    def reset(self) -> None:
        self._unwritten = set(reg.TRIPS)
        self._unread: set[int] = set()
        self._seen_faults = 0

    def note_read(self, first: int, count: int) -> None:
        if first == reg.SYS_STAT:
            self._seen_faults = self._memory[reg.SYS_STAT]
        if self._unread:
            self._unread.difference_update(range(first, first + count))

    def note_new_faults(self, bits: int) -> None:
        self._seen_faults &= ~bits

    def note_write(self, register: int, value: int) -> None:
        """Call before the value is stored."""
        if value & reg.MUST_STAY_ZERO.get(register, 0):
            self._record(
                "reserved-bits",
                f"a reserved bit was set by writing {value:#04x} to {register:#04x}",
            )
        if register == reg.SYS_STAT:
            self._check_clearing(value & self._memory[reg.SYS_STAT] & reg.ANY_FAULT)
        elif register <= reg.CELLBAL3:
            self._check_balancing(register - reg.CELLBAL1, value)
        elif register == reg.SYS_CTRL2:
            self._check_control(value)
        elif register in reg.TRIPS:
            if register in self._unwritten or value != self._memory[register]:
                self._unread.add(register)
            self._unwritten.discard(register)
        elif register == reg.CC_CFG and value != reg.CC_CFG_REQUIRED:
            self._record("cc-cfg", f"CC_CFG was set to {value:#04x}, not 0x19")

    def _check_clearing(self, cleared: int) -> None:
        if unseen := cleared & ~self._seen_faults:
            names = ", ".join(name for name, bit in reg.FAULTS.items() if unseen & bit)
            self._record("read-before-clear", f"{names} was cleared without having been read")

    def _check_balancing(self, group: int, value: int) -> None:
        inputs = self._part.inputs
        chosen = [group * GROUP_SIZE + bit + 1 for bit in range(GROUP_SIZE) if value >> bit & 1]
        for vc in chosen:
            if vc not in inputs:
                self._record(
                    "balance-unused-input", f"CB{vc} was set, but that input is shorted or absent"
                )
        cells = [inputs.index(vc) + 1 for vc in chosen if vc in inputs]
        for lower, upper in pairwise(cells):
            if upper == lower + 1:
                self._record(
                    "balance-neighbours",
                    f"neighbouring cells {lower} and {upper} were balanced together",
                )

    def _check_control(self, value: int) -> None:
        if value & reg.DELAY_DIS:
            self._record("delay-dis", "DELAY_DIS was set, which is for production test only")
        if not value & ~self._memory[reg.SYS_CTRL2] & (reg.CHG_ON | reg.DSG_ON):
            return
        if unproven := self._unwritten | self._unread:
            registers = ", ".join(f"{register:#04x}" for register in sorted(unproven))
            rule = "trips-written" if self._unwritten else "trips-read-back"
            self._record(
                rule, f"a FET was closed before trips {registers} were written and read back"
            )
        if not self._memory[reg.SYS_CTRL1] & reg.ADC_EN:
            self._record(
                "adc-on", "a FET was closed with ADC_EN clear, so with no OV or UV protection"
            )

    def _record(self, rule: str, what: str) -> None:
        note(self.violations, f"bq769x0 at {self._clock.now():.3f} s: {what}", rule)
