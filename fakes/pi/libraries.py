"""Puts the stand-ins in place of smbus2's system calls, of spidev, of smbus and of `time`."""

import functools
import importlib
import importlib.util
import os
import sys
from contextlib import ExitStack
from importlib.machinery import ModuleSpec
from types import ModuleType, SimpleNamespace
from typing import Any
from unittest.mock import patch

from packhal.fakes.pi import i2c_dev, spidev, virtual_time
from packhal.hal import ConfigError


def _module(name: str, **contents: Any) -> ModuleType:
    module = importlib.util.module_from_spec(ModuleSpec(name, None))
    vars(module).update(contents)
    return module


def _import_smbus2() -> Any:
    """It needs fcntl, which Windows lacks. Other libraries must not find ours."""
    if "fcntl" in sys.modules or importlib.util.find_spec("fcntl"):
        return importlib.import_module("smbus2.smbus2")
    sys.modules["fcntl"] = _module("fcntl", ioctl=i2c_dev.ioctl)
    try:
        return importlib.import_module("smbus2.smbus2")
    finally:
        del sys.modules["fcntl"]


@functools.cache
def _stand_ins() -> dict[str, ModuleType]:
    base = _import_smbus2().SMBus

    class SMBus(base):  # type: ignore[misc, valid-type]
        """The older library's, which smbus2 follows in all but this default."""

        def read_i2c_block_data(self, address: int, register: int, length: int = 32) -> Any:
            return super().read_i2c_block_data(address, register, length)

    return {
        "smbus": _module("smbus", SMBus=SMBus),
        "spidev": _module("spidev", SpiDev=spidev.SpiDev, __version__=spidev.__version__),
    }


def provide_libraries() -> None:
    """Make smbus2, smbus and spidev importable where they are not, as on a laptop. Call it in
    conftest.py if that file imports your driver, or if the driver hides a failed import."""
    for name, module in _stand_ins().items():
        if sys.modules.get(name) is None and not importlib.util.find_spec(name):
            sys.modules[name] = module


def _too_early(self: object, *args: object, **kwargs: object) -> None:
    raise ConfigError(
        f"{type(self).__name__} was derived from the real library before fake_pi: import it inside "
        "the test"
    )


def _replace_item(stack: ExitStack, table: dict[str, Any], name: str, new: object) -> None:
    """`patch.dict` would also undo what the test adds, such as the modules that it imports."""
    if name in table:
        stack.callback(table.__setitem__, name, table[name])
    else:
        stack.callback(table.pop, name, None)
    table[name] = new


def replace_libraries(stack: ExitStack) -> None:
    """Until `stack` closes. That includes the names that modules have already imported."""
    smbus2 = _import_smbus2()
    system = SimpleNamespace(**vars(os) | {"open": i2c_dev.open_node})
    stack.enter_context(patch.multiple(smbus2, ioctl=i2c_dev.ioctl, os=system))

    by_id: dict[int, object] = {
        id(real): virtual_time.STAND_INS[name] for name, real in virtual_time.REAL.items()
    }
    real_classes: dict[type, type] = {}
    for (name, module), class_name in zip(_stand_ins().items(), ("SMBus", "SpiDev"), strict=True):
        real = sys.modules.get(name)
        real_class, our_class = getattr(real, class_name, None), getattr(module, class_name)
        # Some projects make `smbus` another name for smbus2.
        if isinstance(real_class, type) and real_class not in (our_class, smbus2.SMBus):
            by_id |= {id(real): module, id(real_class): our_class}
            real_classes[real_class] = our_class
            subclasses: list[type] = real_class.__subclasses__()
            for derived in subclasses:
                stack.enter_context(patch.object(derived, "__init__", _too_early))
        _replace_item(stack, sys.modules, name, module)

    for loaded in list(sys.modules.values()):
        # A lazy module is of another type, and looking into it would load it.
        names = vars(loaded) if type(loaded) is ModuleType else {}
        for name, value in list(names.items()):
            if id(value) in by_id:
                _replace_item(stack, names, name, by_id[id(value)])
            elif type(value) in real_classes:
                # A bus made at import would reach real chips. Ours is closed until it is opened.
                _replace_item(stack, names, name, real_classes[type(value)]())
