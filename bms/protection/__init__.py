"""Protection: one table of faults, and the state machine that runs it."""

from packhal.bms.protection.settings import Limits

__all__ = ["Limits"]
