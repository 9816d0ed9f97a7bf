"""Contactors: when they close, how the load is precharged, and what opens them."""

from packhal.bms.contactors.settings import ContactorSettings

__all__ = ["ContactorSettings"]
