"""Judges a run by the fakes' physical truth, the cells' and FETs' ratings and the user's limits.

Nothing here imports the battery manager's limits or knows the name of one of its faults. What it
reports is only ever compared with the truth.
"""

from campaign.judge.judge import Judge

__all__ = ["Judge"]
