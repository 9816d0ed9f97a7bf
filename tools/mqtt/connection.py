"""One connection to the broker, driven by the thread that made it."""

import contextlib
import select
import socket
import ssl
import time
from collections import deque
from collections.abc import Callable

from packhal.hal import UnavailableError
from packhal.hal.extras import needs_extra
from packhal.tools.mqtt.broker import Broker
from packhal.tools.mqtt.messages import Message

with needs_extra("mqtt"):
    from paho.mqtt.client import Client, MQTTMessage
    from paho.mqtt.enums import CallbackAPIVersion
    from paho.mqtt.reasoncodes import ReasonCode

# The broker publishes the last will after one and a half of these without a sign of life.
_KEEPALIVE_S = 20
_POLL_S = 0.1
_MOST_HEARD = 10


class Connection:
    """Whatever ends it is an `UnavailableError`. Every message waits for its acknowledgement, so
    a broker that stalls is noticed, and the caller can keep anything from piling up."""

    def __init__(self, broker: Broker, client_id: str, will: Message, timeout_s: float) -> None:
        self._broker = broker
        self._timeout_s = timeout_s
        self._answer: ReasonCode | None = None
        self._waiting: dict[int, tuple[float, Callable[[], object] | None]] = {}
        self.heard: deque[bytes] = deque(maxlen=_MOST_HEARD)
        """What was published on the topic that it listens to, but not what was retained."""
        self._client = client = Client(CallbackAPIVersion.VERSION2, client_id)
        client.connect_timeout = timeout_s
        client.will_set(will.topic, will.payload, qos=1, retain=will.retain)
        if broker.username is not None:
            client.username_pw_set(broker.username, broker.password)  # type: ignore[arg-type]
        if broker.tls is not None:
            client.tls_set_context(broker.tls)
        client.on_connect = lambda _client, _data, _flags, answer, _: self._on_answer(answer)
        client.on_publish = lambda _client, _data, message_id, *_: self._on_delivery(message_id)
        client.on_message = lambda _client, _data, message: self._on_message(message)

    @property
    def unacknowledged(self) -> int:
        return len(self._waiting)

    def open(self) -> None:
        try:
            self._client.connect(self._broker.host, self._broker.port, _KEEPALIVE_S)
        except OSError as error:
            raise UnavailableError(_explain(error)) from error
        deadline_s = time.monotonic() + self._timeout_s
        while self._answer is None:
            if time.monotonic() > deadline_s:
                raise UnavailableError("it took the connection but does not answer")
            self.exchange()

    def listen(self, topic: str) -> None:
        self._client.subscribe(topic)

    def publish(self, message: Message, delivered: Callable[[], object] | None = None) -> None:
        sent = self._client.publish(message.topic, message.payload, qos=1, retain=message.retain)
        self._waiting[sent.mid] = (time.monotonic(), delivered)

    def exchange(self) -> None:
        """Move what can be moved, waiting a tenth of a second at most."""
        # paho's own loop would open a listening socket for a moment, to wake itself with.
        client = self._client
        if (link := client.socket()) is None:
            raise UnavailableError(self._why_closed())
        decrypted = isinstance(link, ssl.SSLSocket) and link.pending()
        writers = [link] if client.want_write() else []
        readable, writable, _ = select.select([link], writers, [], 0 if decrypted else _POLL_S)
        if (
            ((readable or decrypted) and client.loop_read())
            or (writable and client.loop_write())
            or client.loop_misc()
        ):
            raise UnavailableError(self._why_closed())
        oldest = next(iter(self._waiting.values()), None)
        if oldest is not None and time.monotonic() - oldest[0] > self._timeout_s:
            raise UnavailableError("it has stopped answering")

    def leave(self) -> None:
        """Tell the broker not to publish the last will."""
        self._client.disconnect()

    def close(self) -> None:
        if (link := self._client.socket()) is not None:
            with contextlib.suppress(OSError):
                link.close()

    def _why_closed(self) -> str:
        if self._answer is None:
            return "it hung up before answering; check port, tls and the client certificate"
        if self._answer.is_failure:
            return f"it refuses the login ({self._answer}); check username and the password"
        return "the connection broke; if that keeps happening, two packs may have the same name"

    def _on_answer(self, answer: ReasonCode) -> None:
        self._answer = answer

    def _on_delivery(self, message_id: int) -> None:
        _, delivered = self._waiting.pop(message_id, (0.0, None))
        if delivered is not None:
            delivered()

    def _on_message(self, message: MQTTMessage) -> None:
        if not message.retain:
            self.heard.append(bytes(message.payload))


def _explain(error: OSError) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return (
            f"its certificate is not trusted ({error.verify_message}); "
            "check ca_file, host and this computer's date"
        )
    if isinstance(error, ssl.SSLError):
        return f"TLS failed ({error.reason}); check port and the client certificate"
    if isinstance(error, socket.gaierror):
        return f"its name cannot be looked up ({error.strerror}); check host"
    return f"it cannot be reached ({error.strerror or 'timed out'}); check host, port and tls"
