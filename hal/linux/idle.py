"""The old place of `LinuxIdlePin`."""

from packhal.hal.linux.pins import LinuxIdlePin as LinuxIdlePin
