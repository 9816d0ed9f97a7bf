"""The output that keeps a broker told, from a thread of its own."""

import itertools
import math
import random
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial

from packhal.bms.events import Event, EventKind
from packhal.bms.snapshot import Record
from packhal.tools.mqtt.broker import Broker
from packhal.tools.mqtt.connection import Connection
from packhal.tools.mqtt.messages import OFFLINE, ONLINE, Messages
from packhal.tools.rig.mqtt_table import MqttTable
from packhal.tools.store.rig_info import RigInfo
from packhal.tools.store.schema import DatedEvent

MAX_EVENTS = 1000
_EVENTS_IN_FLIGHT = 20
_FIRST_RECORD_POLL_S = 0.05

Report = Callable[[str, str, EventKind], None]


@dataclass(frozen=True, slots=True)
class Timing:
    answer_s: float = 10.0
    first_retry_s: float = 1.0
    longest_retry_s: float = 30.0

    steady_s: float = 60.0
    """A connection counts as mended after this long, so one that flaps is reported only once."""

    birth_delay_s: float = 3.0
    """A fleet spreads its answers to Home Assistant's start over this long."""

    subscribe_s: float = 2.0
    """Home Assistant has this long to subscribe after discovery, before events go out."""

    birth_wait_s: float = 600.0
    """If no birth comes this long after connecting, Home Assistant was there all along."""

    close_s: float = 2.0


class Publisher:
    """Keeps only the newest state, and the newest `MAX_EVENTS` events until the broker has them.

    A broker hands an event only to those who are subscribed at that moment. So events that Home
    Assistant may have missed also wait for its birth, and are then sent again.
    """

    def __init__(
        self,
        info: RigInfo,
        table: MqttTable,
        broker: Broker,
        report: Report,
        earlier_trip: Callable[[], DatedEvent | None] = lambda: None,
        timing: Timing = Timing(),
    ) -> None:
        self._messages = Messages(info, table)
        self._interval_s = table.interval_s
        self._broker = broker
        self._report = report
        self._timing = timing
        self._newest: tuple[Record, float] | None = None
        self._earlier_trip = earlier_trip
        self._trip: DatedEvent | None = None
        self._retained_trip: DatedEvent | None = None
        self._events: deque[tuple[int, DatedEvent]] = deque(maxlen=MAX_EVENTS)
        self._sequence = itertools.count(1)
        self._last_taken = 0
        # Each of these holds events by their sequence numbers.
        self._in_flight: dict[int, DatedEvent] = {}
        self._to_repeat: dict[int, DatedEvent] = {}
        self._unheard: dict[int, DatedEvent] = {}
        self._unheard_until_s = self._events_due_s = -math.inf
        self._published: tuple[Record, float] | None = None
        self._announced: set[str] = set()
        self._state_due_s = 0.0
        self._rediscover_s = math.inf
        self._retry_s = timing.first_retry_s
        self._last_told = ""
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="mqtt", daemon=True)
        self._thread.start()

    def put(self, record: Record) -> None:
        unix_s = time.time()
        self._newest = (record, unix_s)
        self._queue(record.events, unix_s)

    def close(self, events: Sequence[Event]) -> None:
        self._queue(events, time.time())
        self._closing.set()
        self._thread.join(self._timing.close_s)

    def _queue(self, events: Sequence[Event], unix_s: float) -> None:
        for event in events:
            dated = DatedEvent.of(event, round(unix_s, 3))
            self._events.append((next(self._sequence), dated))
            if event.kind is EventKind.TRIP:
                self._trip = dated

    def _run(self) -> None:
        # A run that fails to start must not take the place of one that has the rig.
        while self._newest is None:
            if self._closing.wait(_FIRST_RECORD_POLL_S) and self._newest is None:
                return
        will = self._messages.availability(OFFLINE)
        client_id = f"packhal-{self._messages.pack_id}"
        while True:
            last_try = self._closing.is_set()
            try:
                with closing(
                    Connection(self._broker, client_id, will, self._timing.answer_s)
                ) as connection:
                    connection.open()
                    self._serve(connection)
                    return
            # paho raises all sorts for an answer that is not MQTT, and this thread has to live on.
            except Exception as error:
                self._tell(f"no connection to the broker {self._broker}: {error}")
            if last_try:
                return
            self._closing.wait(self._retry_s * random.uniform(0.5, 1))
            self._retry_s = min(2 * self._retry_s, self._timing.longest_retry_s)

    def _serve(self, connection: Connection) -> None:
        steady_s = time.monotonic() + (self._timing.steady_s if self._last_told else 0)
        self._greet(connection)
        while not self._closing.is_set():
            self._send(connection)
            connection.exchange()
            if time.monotonic() >= steady_s:
                steady_s, self._retry_s = math.inf, self._timing.first_retry_s
                self._tell(f"publishing to {self._broker}", EventKind.INFO)
        self._say_goodbye(connection)

    def _greet(self, connection: Connection) -> None:
        """A broker that restarted may have forgotten everything, and lost Home Assistant too."""
        if self._messages.birth_topic is not None:
            connection.listen(self._messages.birth_topic)
            wait_until_s = time.monotonic() + self._timing.birth_wait_s
            self._unheard_until_s = max(self._unheard_until_s, wait_until_s)
        connection.publish(self._messages.availability(ONLINE))
        self._to_repeat, self._in_flight = self._to_repeat | self._in_flight, {}
        self._retained_trip, self._rediscover_s = None, 0.0

    def _say_goodbye(self, connection: Connection) -> None:
        while (
            self._events
            or self._to_repeat
            or connection.unacknowledged
            or self._newest is not self._published
        ):
            self._send(connection, at_once=True)
            connection.exchange()
        connection.publish(self._messages.availability(OFFLINE))
        while connection.unacknowledged:
            connection.exchange()
        connection.leave()

    def _send(self, connection: Connection, at_once: bool = False) -> None:
        """Discovery goes first. Events bring the state forward, which waits for an idle line."""
        now_s, newest = time.monotonic(), self._newest
        assert newest is not None
        self._follow_home_assistant(connection, now_s)
        if now_s >= self._rediscover_s or (at_once and self._rediscover_s < math.inf):
            self._announced.clear()
            self._discover(connection, newest[0])
            self._events_due_s = now_s + self._timing.subscribe_s * bool(self._announced)
            self._rediscover_s, self._state_due_s = math.inf, 0.0
        if (trip := self._trip or self._earlier_trip()) and trip is not self._retained_trip:
            connection.publish(self._messages.last_trip(trip))
            self._retained_trip, self._state_due_s = trip, 0.0
        while (self._events or self._to_repeat) and len(self._in_flight) < _EVENTS_IN_FLIGHT:
            if now_s < self._events_due_s and not at_once:
                break
            self._publish_next_event(connection, now_s)
            self._state_due_s = 0.0
        due = at_once or now_s >= self._state_due_s
        if due and newest is not self._published and not connection.unacknowledged:
            self._discover(connection, newest[0])
            connection.publish(self._messages.state(*newest))
            # Home Assistant misses a state that comes before it has subscribed.
            subscribed_s = self._events_due_s if self._events_due_s > now_s else math.inf
            self._published, self._state_due_s = newest, min(now_s + self._interval_s, subscribed_s)

    def _follow_home_assistant(self, connection: Connection, now_s: float) -> None:
        if now_s > self._unheard_until_s:
            self._unheard.clear()
        while connection.heard:
            status = connection.heard.popleft()
            if status == ONLINE.encode():
                delay_s = random.uniform(0, self._timing.birth_delay_s)
                self._rediscover_s = min(self._rediscover_s, now_s + delay_s)
                self._events_due_s, self._unheard_until_s = math.inf, -math.inf
                self._to_repeat, self._unheard = self._to_repeat | self._unheard, {}
            elif status == OFFLINE.encode() and self._unheard_until_s < math.inf:
                # It was connected until now, and so has heard them.
                self._unheard, self._unheard_until_s = {}, math.inf

    def _discover(self, connection: Connection, record: Record) -> None:
        for message in self._messages.discovery(record, self._announced):
            connection.publish(message)

    def _publish_next_event(self, connection: Connection, now_s: float) -> None:
        if self._to_repeat:
            event = self._to_repeat.pop(sequence := min(self._to_repeat))
        else:
            sequence, event = self._events.popleft()
            if sequence > self._last_taken + 1:
                self._tell(
                    "events were dropped while the broker was away; `packhal events` has them"
                )
            self._last_taken = sequence
        if now_s <= self._unheard_until_s:
            self._unheard[sequence] = event
            if len(self._unheard) > MAX_EVENTS:
                del self._unheard[min(self._unheard)]
        self._in_flight[sequence] = event
        delivered = partial(self._in_flight.pop, sequence, None)
        connection.publish(self._messages.event(event, sequence), delivered)

    def _tell(self, message: str, kind: EventKind = EventKind.WARNING) -> None:
        if message != self._last_told:
            self._last_told = message
            self._report("mqtt", message, kind)
