"""Tells an inverter over CAN what the pack can take and give."""
