"""The bq769x0's registers in a trace's bytes, by their datasheet names."""

from packhal.hal.trace.steps import Step
from packhal.tools.boards.chips import MOST_NAMES, register_span

_CONTROL = (
    "SYS_STAT CELLBAL1 CELLBAL2 CELLBAL3 SYS_CTRL1 SYS_CTRL2 PROTECT1 PROTECT2 PROTECT3 OV_TRIP "
    "UV_TRIP CC_CFG"
)
_RESULTS = [*(f"VC{n}" for n in range(1, 16)), "BAT", "TS1", "TS2", "TS3", "CC"]
_REGISTERS = dict(
    enumerate(
        [*_CONTROL.split(), *(f"{name}_{half}" for name in _RESULTS for half in ("HI", "LO"))]
    )
) | {0x50: "ADCGAIN1", 0x51: "ADCOFFSET", 0x59: "ADCGAIN2"}
_BITS = {
    "SYS_STAT": "CC_READY - DEVICE_XREADY OVRD_ALERT UV OV SCD OCD",
    "SYS_CTRL1": "- - - ADC_EN TEMP_SEL - SHUT_A SHUT_B",
    "SYS_CTRL2": "DELAY_DIS CC_EN CC_ONESHOT - - - DSG_ON CHG_ON",
}


def name_bq769x0(step: Step, crc: bool) -> str:
    data, stride = step.asked.get("data"), 2 if crc else 1
    if not data:
        return ""
    if "length" in step.asked:
        return f"read {register_span(_REGISTERS, data[0], step.asked['length'] // stride)}"
    written = enumerate(data[1::stride][:MOST_NAMES], start=data[0])
    return "write " + ", ".join(_bq_assignment(*pair) for pair in written)


def _bq_assignment(address: int, value: int) -> str:
    name = register_span(_REGISTERS, address, 1)
    bits = enumerate(_BITS.get(name, "").split())
    flags = "|".join(flag for n, flag in bits if value & 0x80 >> n and flag != "-")
    return f"{name}={value:#04x}" + (f" ({flags})" if flags else "")
