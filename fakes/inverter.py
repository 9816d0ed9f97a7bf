"""An inverter on the far end of a CAN bus, which charges and loads a fake pack as it is told."""

from typing import Literal, NamedTuple

from packhal.fakes.clock import VirtualClock
from packhal.fakes.pack import FakePack

_IDENTIFIERS = {
    "pylontech": {0x351: 8, 0x355: 4, 0x356: 6, 0x359: 7, 0x35C: 2, 0x35E: 8},
    "sma": {0x351: 8, 0x355: 6, 0x356: 6, 0x35A: 8, 0x35E: 8},
}
_TIMEOUT_S = 60.0
_SMA_LEAST_GAP_S = 0.2


class Order(NamedTuple):
    """What frame 0x351 asks for."""

    charge_v: float
    charge_a: float
    discharge_a: float
    discharge_v: float


def _word(data: bytes, at: int, signed: bool = True) -> int:
    return int.from_bytes(data[at : at + 2], "little", signed=signed)


def decode_order(data: bytes) -> Order:
    return Order(
        _word(data, 0, False) / 10, _word(data, 2) / 10, _word(data, 4) / 10, _word(data, 6) / 10
    )


class FakeInverter:
    """It has `supply_a` to charge with and a house that wants `load_a`, and obeys `delay_s` late.

    With `ignores_current` it keeps only to the charge voltage, as DC-coupled solar does. Its
    voltmeter reads `error_v` too high. An SMA also discharges the pack down to the charge voltage.
    It stands by until its first order, and after 60 s without one.
    """

    def __init__(
        self,
        clock: VirtualClock,
        pack: FakePack,
        protocol: Literal["pylontech", "sma"] = "pylontech",
        *,
        supply_a: float = 0.0,
        load_a: float = 0.0,
        delay_s: float = 2.0,
        ignores_current: bool = False,
        error_v: float = 0.0,
    ) -> None:
        self.supply_a, self.load_a = supply_a, load_a
        self.order: Order | None = None
        """The one that it is obeying."""
        self.frames: dict[int, bytes] = {}
        """The last data under each identifier."""
        self.violations: list[str] = []
        self._clock, self._pack, self._protocol = clock, pack, protocol
        self._delay_s, self._ignores_current, self._error_v = delay_s, ignores_current, error_v
        self._heard_s: dict[int, float] = {}
        self._spoke_s = clock.now()
        self._timeout = clock.call_at(clock.now(), lambda: None)
        self._applied: tuple[float, float, float] | None = None
        self._obey(None)

    def send(self, identifier: int, data: bytes) -> None:
        """Take a frame from the battery."""
        now_s = self._clock.now()
        if _IDENTIFIERS[self._protocol].get(identifier) != len(data):
            self.violations.append(f"{identifier:#x} with {len(data)} bytes is not in the protocol")
            return
        gap_s = now_s - self._heard_s.get(identifier, -_TIMEOUT_S)
        if self._protocol == "sma" and gap_s < _SMA_LEAST_GAP_S - 1e-6:
            self.violations.append(f"{identifier:#x} came again after {gap_s:.3f} s")
        self.frames[identifier], self._heard_s[identifier] = data, now_s
        if identifier == 0x351 and self._in_range(order := decode_order(data)):
            self._clock.call_at(now_s + self._delay_s, lambda: self._obey(order))
            self._timeout.cancel()
            self._timeout = self._clock.call_at(now_s + _TIMEOUT_S, lambda: self._obey(None))

    def receive(self) -> list[int]:
        """The identifiers that it has sent since the last call."""
        if self._clock.now() - self._spoke_s < 1:
            return []
        self._spoke_s = self._clock.now()
        return [0x305]

    def close(self) -> None:
        """The battery leaves the bus, which the inverter cannot tell."""

    def _in_range(self, order: Order) -> bool:
        fits = min(order) >= 0
        if self._protocol == "sma":
            fits &= 41 <= order.charge_v <= 63 and 41 <= order.discharge_v <= 63
            fits &= max(order.charge_a, order.discharge_a) <= 1200
        if not fits:
            self.violations.append(f"{order} is out of range, and was dropped")
        return fits

    def _obey(self, order: Order | None) -> None:
        self.order = order
        charge_v, most_in_a, most_out_a, _ = order or Order(0, 0, 0, 0)
        if order and self._ignores_current:
            most_in_a = self.supply_a
        # The range of the pack's current. Within it, the inverter holds the charge voltage.
        high_a = min(max(self.supply_a - self.load_a, -most_out_a), most_in_a)
        low_a = -most_out_a if self._protocol == "sma" else -min(self.load_a, most_out_a)
        if (low_a, high_a, charge_v) == self._applied:
            return
        self._applied = (low_a, high_a, charge_v)
        self._pack.disconnect_charger()
        self._pack.set_load(-low_a)
        if high_a > low_a and charge_v > self._error_v:
            self._pack.connect_charger(high_a - low_a, charge_v - self._error_v)
