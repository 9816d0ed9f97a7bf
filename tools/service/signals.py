"""Has moved to `packhal.tools.signals`."""

from packhal.tools.signals import stop_on_signals as stop_on_signals
