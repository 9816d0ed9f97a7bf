"""Runs a driver that was written for smbus2 or spidev, unchanged, on fake chips."""

from packhal.fakes.pi.host import FakePi
from packhal.fakes.pi.libraries import provide_libraries

__all__ = ["FakePi", "provide_libraries"]
