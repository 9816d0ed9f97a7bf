"""The procedures that make a rig's calibration file."""
