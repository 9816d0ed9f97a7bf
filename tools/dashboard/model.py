"""All that the dashboard knows, in bounded memory."""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field

from packhal.bms.probes import Role
from packhal.bms.snapshot import Record
from packhal.tools.store.rig_info import RigInfo
from packhal.tools.store.schema import DatedEvent

HISTORY_S = 600
MAX_EVENTS = 200


@dataclass
class Model:
    info: RigInfo
    record: Record | None = None

    state: str = "live"
    """Or "stale", or "stopped"."""

    age_s: float | None = None
    events: deque[DatedEvent] = field(default_factory=lambda: deque(maxlen=MAX_EVENTS))
    history: deque[Record] = field(default_factory=lambda: deque(maxlen=HISTORY_S))

    def remember(self, records: Iterable[Record]) -> None:
        """Keep one a second for the plots. Time that goes back means a new run."""
        history = self.history
        for record in records:
            time_s = record.time_s
            if history and time_s < history[-1].time_s:
                history.clear()
            if not history or time_s // 1 > history[-1].time_s // 1:
                history.append(record)
            while history[0].time_s <= time_s - HISTORY_S:
                history.popleft()

    def measures(self, role: Role) -> bool:
        """Whether the rig has the battery's voltage or current. An early store names no roles."""
        key = "current_a" if role is Role.CURRENT else "pack_v"
        has_value = getattr(self.record, key, None) is not None
        return bool(self.info.cells) or role in self.info.roles or has_value
