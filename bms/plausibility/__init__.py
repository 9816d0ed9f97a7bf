"""Finds sensors that give a reading which looks right and is not."""
