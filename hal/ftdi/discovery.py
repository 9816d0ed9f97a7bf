"""Finds adapters on USB. Nothing here resets a port or moves a pin."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Any

from packhal.hal.clock import Clock
from packhal.hal.errors import ConfigError, UnavailableError
from packhal.hal.ftdi import advice
from packhal.hal.ftdi.chips import CHIPS, VENDOR_ID, Chip
from packhal.hal.ftdi.url import Url, check_port

LIBRARY_ERRORS = (OSError, ValueError, NotImplementedError)
"""What pyftdi and pyusb raise."""

_REGISTRY_POLL_S = 0.001


@dataclass(frozen=True, slots=True)
class AdapterInfo:
    """An adapter that is plugged in."""

    chip: str
    """FT232H, FT2232H or FT4232H."""

    serial: str | None
    description: str | None

    urls: tuple[str, ...]
    """One for each port that has MPSSE. Without a serial number they last only until a replug."""

    problem: str | None
    """Why it cannot be opened and what to do, or None."""


@dataclass(eq=False, slots=True)
class Adapter:
    """A USB device. Its ports share one, as Windows lets a device be opened only once."""

    device: Any
    chip: Chip
    serial: str | None = None
    description: str | None = None
    problem: str | None = None
    open_ports: set[int] = field(default_factory=set)
    detached_ports: set[int] = field(default_factory=set)
    """Those that this program took from the system's serial driver."""

    @property
    def location(self) -> tuple[int, int]:
        return self.device.bus or 0, self.device.address or 0

    @property
    def socket(self) -> object:
        """Where it is plugged in, which outlasts a replug. libusb-0.1 tells only the address."""
        return self.device.bus, self.device.port_numbers or self.device.address

    def url(self, port: int) -> Url:
        return Url(port, self.chip, self.serial, self.location)


registry_lock = threading.RLock()
in_use: list[Adapter] = []


@contextmanager
def holding_registry(clock: Clock) -> Iterator[None]:
    """Waits on `clock`: a virtual one runs the lock's holder only while the others sleep on it."""
    while not registry_lock.acquire(blocking=False):
        clock.sleep(_REGISTRY_POLL_S)
    try:
        yield
    finally:
        registry_lock.release()


def list_adapters() -> list[AdapterInfo]:
    """Every FT232H, FT2232H and FT4232H on USB. `UnavailableError` without libusb."""
    return [
        AdapterInfo(
            chip=adapter.chip.name,
            serial=adapter.serial,
            description=adapter.description,
            urls=tuple(str(adapter.url(n + 1)) for n in range(adapter.chip.mpsse_ports)),
            problem=adapter.problem,
        )
        for adapter in _scan()
    ]


def usb_backend() -> Any:
    from pyftdi.usbtools import UsbTools

    with suppress(ValueError):
        return UsbTools.find_backend()
    with suppress(ImportError, ValueError):
        import libusb_package

        # pyusb remembers the library loaded here, so pyftdi finds it too.
        libusb_package.get_libusb1_backend()
        return UsbTools.find_backend()
    raise UnavailableError(f"FTDI adapters need libusb; {advice.install_libusb(sys.platform)}")


def find(url: Url, known: Adapter | None = None) -> Adapter:
    """The one adapter that `url` names; with `known`, that same one after a replug.

    Another adapter is never taken in its place, since it would be wired to other things.
    """
    adapters = _scan()
    wanted = url if known is None else replace(known.url(url.port), location=None)
    matches = [adapter for adapter in adapters if _matches(wanted, adapter)]
    if known is not None and known.serial is None:
        matches = [each for each in matches if not each.serial and each.socket == known.socket]
    if not matches:
        raise UnavailableError(f"{url}: {_why_missing(wanted, adapters)}")
    if len(matches) > 1:
        kind = ConfigError if known is None else UnavailableError
        raise kind(f"{url}: {_why_ambiguous(url, matches)}")
    (adapter,) = matches
    if adapter.problem:
        raise UnavailableError(f"{url}: {adapter.problem}")
    check_port(url, adapter.chip)
    return adapter


def _scan() -> list[Adapter]:
    import usb.core

    backend = usb_backend()
    chips = {(chip.product_id, chip.release): chip for chip in CHIPS}
    with registry_lock:
        try:
            devices = list(usb.core.find(find_all=True, backend=backend, idVendor=VENDOR_ID))
        except LIBRARY_ERRORS as error:
            raise UnavailableError(f"cannot list USB devices: {error}") from error
        return [
            _identify(device, chip)
            for device in devices
            if (chip := chips.get((device.idProduct, device.bcdDevice)))
        ]


def _identify(device: Any, chip: Chip) -> Adapter:
    import usb.util

    adapter = Adapter(device, chip)
    for other in in_use:
        if other.device.backend is device.backend and other.location == adapter.location:
            return other
    try:
        # `get_string` would hide why this first request fails behind "no langid".
        usb.util.get_langids(device)
        with suppress(ValueError):  # A blank or damaged EEPROM has no readable strings.
            adapter.serial = usb.util.get_string(device, device.iSerialNumber) or None
            adapter.description = usb.util.get_string(device, device.iProduct)
    except LIBRARY_ERRORS as error:
        adapter.problem = advice.explain(error)
    finally:
        usb.util.dispose_resources(device)
    return adapter


def _matches(url: Url, adapter: Adapter) -> bool:
    return (
        url.chip in (None, adapter.chip)
        and url.serial in (None, adapter.serial)
        and url.location in (None, adapter.location)
    )


def _why_missing(url: Url, adapters: list[Adapter]) -> str:
    for adapter in adapters:
        if adapter.problem and url.chip in (None, adapter.chip):
            return f"an {adapter.chip.name} is there but cannot be read: {adapter.problem}"
    found = ", ".join(str(adapter.url(1)) for adapter in adapters) or "none"
    return f"the adapter is not plugged in (found: {found}); check its cable, and its address"


def _why_ambiguous(url: Url, matches: list[Adapter]) -> str:
    if len({adapter.serial for adapter in matches}) == len(matches):
        choices = ", ".join(str(adapter.url(url.port)) for adapter in matches)
        return f"{len(matches)} adapters match; name one of {choices}"
    choices = ", ".join(str(replace(adapter.url(url.port), serial=None)) for adapter in matches)
    return (
        f"{len(matches)} adapters match and no serial number tells them apart. If there is "
        f"really only one, Windows shows each of its interfaces as a device: {advice.ZADIG}. "
        f"Otherwise give each a serial number with pyftdi's ftconf, or name one of {choices}"
    )
