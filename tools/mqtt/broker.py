"""Where the broker is, and the secrets that open it."""

import os
import ssl
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import NoReturn

from packhal.hal import ConfigError
from packhal.tools.rig.mqtt_table import MqttTable
from packhal.tools.text import read_text

_PORT, _TLS_PORT = 1883, 8883
# The longest that MQTT can carry.
_MAX_PASSWORD_BYTES = 65535

Resolve = Callable[[str], Path]


@dataclass(frozen=True, slots=True)
class Broker:
    host: str
    port: int
    username: str | None = None
    password: bytes | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = None

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def load_broker(table: MqttTable, resolve: Resolve) -> Broker:
    """Read the password and the certificates, or raise `ConfigError`. Uses no network."""
    return Broker(
        table.host,
        table.port or (_TLS_PORT if table.tls else _PORT),
        table.username,
        _password(table, resolve),
        _tls(table, resolve) if table.tls else None,
    )


def _password(table: MqttTable, resolve: Resolve) -> bytes | None:
    if table.password_env is not None:
        # The name is not quoted, in case the password itself was typed there.
        where = "mqtt.password_env: the environment variable that it names"
        text = os.environ.get(table.password_env, "")
    elif table.password_file is not None:
        path = resolve(table.password_file)
        where = f"mqtt.password_file: {path}"
        try:
            text = read_text(path, max_bytes=2**20).strip()
        except ConfigError as error:
            raise ConfigError(f"mqtt.password_file: {error}") from None
    else:
        return None
    password = text.encode(errors="surrogateescape")
    if not password:
        raise ConfigError(f"{where} holds no password")
    if b"\n" in password or len(password) > _MAX_PASSWORD_BYTES:
        raise ConfigError(f"{where} must hold the password alone, on one line")
    return password


def _tls(table: MqttTable, resolve: Resolve) -> ssl.SSLContext:
    ca, cert, key = (
        resolve(name) if name else None for name in (table.ca_file, table.cert_file, table.key_file)
    )
    with _reading("ca_file", "certificates in PEM form", ca):
        context = ssl.create_default_context(cafile=ca)
    if cert is not None:
        with _reading("cert_file and key_file", "a certificate and its key in PEM form", cert, key):
            context.load_cert_chain(cert, key, password=_refuse_passphrase)
    return context


def _refuse_passphrase() -> NoReturn:
    """OpenSSL would ask for it on the terminal, and wait."""
    raise ConfigError("mqtt.key_file: the key has a passphrase; remove it with `openssl pkey`")


@contextmanager
def _reading(keys: str, content: str, *paths: Path | None) -> Iterator[None]:
    where = f"mqtt.{keys}: {' and '.join(str(path) for path in paths if path)}"
    try:
        yield
    except ConfigError:
        raise
    except ssl.SSLError as error:
        raise ConfigError(f"{where} must hold {content}") from error
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise ConfigError(f"{where} cannot be read: {cause}") from error
