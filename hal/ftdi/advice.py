"""How to mend a host that cannot reach its adapter, for each operating system."""

import errno
import sys

from packhal.hal.extras import pip_install
from packhal.hal.ftdi.chips import CHIPS

UDEV_RULE = (
    'SUBSYSTEM=="usb", ATTR{idVendor}=="0403", ATTR{idProduct}=="'
    + "|".join(f"{chip.product_id:04x}" for chip in CHIPS)
    + '", GROUP="plugdev", MODE="0664"'
)
ADD_UDEV_RULE = (
    f"put the line {UDEV_RULE} in /etc/udev/rules.d/60-packhal-ftdi.rules, "
    "run sudo udevadm control --reload and replug the adapter"
)
ZADIG = (
    "use Zadig to give the adapter the libusb-win32 driver, on the composite parent of an "
    "FT2232H or FT4232H and not on its interfaces"
)


def install_libusb(platform: str) -> str:
    if platform == "linux":
        return "install libusb: sudo apt install libusb-1.0-0"
    return f"install libusb: {pip_install('libusb-package')}"


def gain_access(platform: str) -> str:
    if platform == "win32":
        return f"close other programs that use the adapter; {ZADIG}"
    if platform == "darwin":
        return "close other programs that use the adapter, and remove FTDI's own VCP driver"
    return f"join the group plugdev, {ADD_UDEV_RULE}"


def explain(error: BaseException) -> str:
    """Why an adapter could not be opened, and what to do."""
    code = usb_errno(error)
    if code == errno.EBUSY:
        return "another program holds this port; stop it first"
    if code in (errno.EACCES, errno.ENOENT) or isinstance(error, NotImplementedError):
        return f"no access ({error}); {gain_access(sys.platform)}"
    return f"{error}; replug the adapter, and check its cable and hub"


def usb_errno(error: BaseException | None) -> int | None:
    """pyftdi keeps the number only in the text, but the original error is still its context."""
    while error is not None:
        if isinstance(error, OSError) and error.errno is not None:
            return error.errno
        error = error.__context__
    return None
