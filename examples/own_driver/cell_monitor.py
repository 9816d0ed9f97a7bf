"""A small bq76920 driver for a Raspberry Pi. It uses only smbus2, and knows nothing of packhal."""

import time

from smbus2 import SMBus

ADDRESS = 0x08
SYS_CTRL1, VC1_HI, ADCGAIN1, ADCGAIN2 = 0x04, 0x0C, 0x50, 0x59
ADC_EN = 0x10


def read_cells_v(bus_number: int = 1) -> list[float]:
    """The voltages of five cells, on a part without a CRC."""
    with SMBus(bus_number) as bus:
        bus.write_byte_data(ADDRESS, SYS_CTRL1, ADC_EN)
        time.sleep(1)  # for the first conversions
        high, offset = bus.read_i2c_block_data(ADDRESS, ADCGAIN1, 2)
        low = bus.read_byte_data(ADDRESS, ADCGAIN2)
        data = bytes(bus.read_i2c_block_data(ADDRESS, VC1_HI, 10))
    gain_v = (365 + ((high & 0x0C) << 1 | low >> 5)) / 1e6
    offset_v = int.from_bytes([offset], signed=True) / 1e3
    return [int.from_bytes(data[at : at + 2]) * gain_v + offset_v for at in range(0, 10, 2)]
