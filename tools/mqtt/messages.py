"""A pack's id on the broker, and the messages that it publishes."""

import hashlib
import math
import re
from typing import NamedTuple

from packhal import __version__
from packhal.bms.snapshot import Record
from packhal.tools.mqtt.home_assistant import Entity, entities
from packhal.tools.rig.mqtt_table import MqttTable
from packhal.tools.store.formatting import local_time
from packhal.tools.store.rig_info import RigInfo
from packhal.tools.store.schema import DatedEvent
from packhal.tools.terminal import json_line

VERSION = 1
ONLINE, OFFLINE = "online", "offline"

_SHORTEST_EXPIRY_S = 30
_SIMULATED = "simulated-"
_UNSAFE = re.compile(r"[^A-Za-z0-9_-]+")


def pack_id(name: str, simulated: bool) -> str:
    """`name` in the letters that topics and Home Assistant allow. Different names give different
    ids, and a simulation never has the id of a real pack."""
    if _UNSAFE.search(name) or name.startswith(_SIMULATED):
        digest = hashlib.sha256(name.encode(errors="backslashreplace")).hexdigest()[:8]
        readable = _UNSAFE.sub("-", name).strip("-").replace(_SIMULATED[:-1], "sim")
        name = f"{readable or 'pack'}-{digest}"
    return _SIMULATED * simulated + name


class Message(NamedTuple):
    topic: str
    payload: str
    retain: bool = False


class Messages:
    def __init__(self, info: RigInfo, table: MqttTable) -> None:
        self._info = info
        self._table = table
        self.pack_id = pack_id(info.name, info.simulated)
        self._base = f"{table.topic_prefix}/{self.pack_id}"
        self.birth_topic = f"{table.discovery_prefix}/status" if table.discovery else None
        self._label = {"version": VERSION, "name": info.name, "simulated": info.simulated}
        self._device = {
            "identifiers": [f"packhal:{self.pack_id}"],
            "name": info.name + " (simulated)" * info.simulated,
            "model": "simulated " * info.simulated + ", ".join(info.boards),
            "sw_version": f"packhal {__version__}",
        }

    def availability(self, payload: str) -> Message:
        return Message(f"{self._base}/availability", payload, retain=True)

    def state(self, record: Record, unix_s: float) -> Message:
        """Not retained, so that nobody who subscribes later takes it for fresh."""
        pack_v, current_a = record.pack_v, record.current_a
        power_w = None if pack_v is None or current_a is None else round(pack_v * current_a, 1)
        state = self._label | record.as_json() | {"power_w": power_w, "unix_s": round(unix_s, 3)}
        del state["events"]
        return Message(f"{self._base}/state", json_line(state))

    def event(self, event: DatedEvent, sequence: int) -> Message:
        return Message(f"{self._base}/event", self._event_json(event, sequence=sequence))

    def last_trip(self, event: DatedEvent) -> Message:
        payload = self._event_json(event, time=local_time(event.unix_s))
        return Message(f"{self._base}/last_trip", payload, retain=True)

    def discovery(self, record: Record, announced: set[str]) -> list[Message]:
        """For the entities that are not yet in `announced`, to which it adds them."""
        if not self._table.discovery:
            return []
        new = [entity for entity in entities(self._info, record) if entity.key not in announced]
        announced.update(entity.key for entity in new)
        return [self._config(entity) for entity in new]

    def _event_json(self, event: DatedEvent, **more: object) -> str:
        told = {k: v for k, v in event.as_record().items() if k not in ("id", "run", "cycle")}
        return json_line(self._label | told | more)

    def _config(self, entity: Entity) -> Message:
        config: dict[str, object] = {
            "name": entity.name,
            "unique_id": f"packhal:{self.pack_id}:{entity.key}",
            "device": self._device,
            "state_topic": f"{self._base}/{entity.topic}",
            "value_template": "{{ " + entity.expression + " }}",
        }
        if entity.topic == "last_trip":
            # It matters most when the pack has gone offline, so it never becomes unavailable.
            config["json_attributes_topic"] = config["state_topic"]
        else:
            config["availability_topic"] = f"{self._base}/availability"
        if entity.topic == "state":
            config["expire_after"] = max(_SHORTEST_EXPIRY_S, math.ceil(3 * self._table.interval_s))
        node = f"{self._table.discovery_prefix}/{entity.platform}/packhal-{self.pack_id}"
        return Message(f"{node}/{entity.key}/config", json_line(config | entity.options), True)
