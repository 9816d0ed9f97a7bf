"""Single pins."""

from packhal.hal.ftdi import mpsse
from packhal.hal.ftdi.chips import D_BANK, pin_name
from packhal.hal.ftdi.engine import INPUT, Engine, Role

_OUTPUT = Role("an output", shared=False)


class FtdiInputPin:
    """An `InputPin`."""

    def __init__(self, engine: Engine, pin: int) -> None:
        self._engine = engine
        self._pin = pin
        self._operation = f"reading {pin_name(pin)}"

    def attach(self) -> None:
        with self._engine.locked(self._operation):
            self._engine.claim({self._pin: INPUT})

    def read(self) -> bool:
        engine, in_d_bank = self._engine, bool(self._pin & D_BANK)
        with engine.locked(self._operation, beside_stream=in_d_bank):
            if engine.streaming or engine.leasing:
                with engine.using_link(self._operation) as link:
                    levels = link.read_d_pins()
            elif in_d_bank:
                levels = engine.transact(self._operation, mpsse.READ_D_PINS, 1)[0]
            else:
                levels = engine.transact(self._operation, mpsse.READ_C_PINS, 1)[0] << 8
        return bool(levels & self._pin)


class FtdiOutputPin:
    """An `OutputPin`."""

    def __init__(self, engine: Engine, pin: int) -> None:
        self._engine = engine
        self._pin = pin
        self._operation = f"writing {pin_name(pin)}"

    def attach(self, level: bool) -> None:
        with self._engine.locked(self._operation):
            self._engine.claim({self._pin: _OUTPUT})
            self.write(level)

    def write(self, level: bool) -> None:
        with self._engine.locked(self._operation):
            self._engine.drive(self._operation, self._pin, self._pin if level else 0)
