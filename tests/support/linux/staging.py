"""The files of a Raspberry Pi that is set up as the manual says."""

import shutil

LABELS = {3: "pinctrl-bcm2835", 4: "pinctrl-bcm2711", 5: "pinctrl-rp1"}
NODES = ("i2c-1", "spidev0.0", "spidev0.1", "spidev1.0")
CONFIG = "dtparam=i2c_arm=on\ndtparam=spi=on\ndtparam=strict_gpiod\ndtoverlay=spi1-1cs\n"


def put(root, path, text=""):
    file = root / path.lstrip("/")
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text(text, encoding="utf-8")


def persistence_path(model):
    module = "pinctrl_rp1" if model == 5 else "pinctrl_bcm2835"
    return f"sys/module/{module}/parameters/persist_gpio_outputs"


def stage(root, *, model=5, bufsiz=65536, persist=False, chips=None):
    """`chips` gives labels by chip number. A chip's node holds its label."""
    shutil.rmtree(root, ignore_errors=True)
    for node in NODES:
        put(root, f"dev/{node}")
    for number, label in ({0: LABELS[model]} if chips is None else chips).items():
        put(root, f"dev/gpiochip{number}", label)
    put(root, "proc/device-tree/model", f"Raspberry Pi {model} Model B Rev 1.0\0")
    put(root, "boot/firmware/config.txt", CONFIG)
    put(root, "boot/firmware/cmdline.txt", f"rootwait spidev.bufsiz={bufsiz}\n")
    adapter = "Synopsys DesignWare I2C adapter" if model == 5 else "bcm2835 (i2c@7e804000)"
    put(root, "sys/class/i2c-dev/i2c-1/name", f"{adapter}\n")
    put(root, "sys/class/spidev/spidev0.0/dev")
    put(root, "sys/module/spidev/parameters/bufsiz", f"{bufsiz}\n")
    put(root, persistence_path(model), "Y\n" if persist else "N\n")
