"""The rig file's `[mqtt]` table."""

import ipaddress
import re
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from packhal.tools.toml import Table

_HOST_NAME = re.compile(r"([\w-]{1,63}\.)*[\w-]{1,63}\.?", re.ASCII)
_PREFIX = re.compile(r"[\w-]+(/[\w-]+)*", re.ASCII)


def _host(text: str) -> str:
    try:
        ipaddress.ip_address(text)
    except ValueError:
        if not _HOST_NAME.fullmatch(text):
            # Not quoted: a URL may hold a password.
            raise ValueError(
                "must be only a name or an address; port, tls and username are keys of their own"
            ) from None
    return text


def _prefix(text: str) -> str:
    if not _PREFIX.fullmatch(text):
        raise ValueError(f"{text!r} must be letters, digits, _ and -, with / between levels")
    return text


_Text = Annotated[str, Field(min_length=1, max_length=1024)]
_Prefix = Annotated[str, Field(max_length=100), AfterValidator(_prefix)]


class MqttTable(Table):
    host: Annotated[str, Field(description="the broker's name or address"), AfterValidator(_host)]
    """The broker's name or address."""

    port: Annotated[int, Field(ge=1, le=65535)] | None = None
    """The broker's port. By default it is 1883, or 8883 with TLS."""

    username: _Text | None = None
    """The name to log in with."""

    password_file: _Text | None = None
    """A file that holds only the password; spaces around it do not count. Let only the service's
    user read it."""

    password_env: _Text | None = None
    """The name of an environment variable that holds the password, in place of a file."""

    tls: bool = False
    """Without TLS, the password crosses the network in the clear. With it, the broker's certificate
    and name are always checked."""

    ca_file: _Text | None = None
    """Your own authority's certificate, as PEM. By default the system's authorities are used."""

    cert_file: _Text | None = None
    """A client certificate, as PEM. The file may hold its key too."""

    key_file: _Text | None = None
    """The client certificate's key, as PEM with no passphrase."""

    interval_s: Annotated[float, Field(ge=0.2, le=3600)] = 5.0
    """The time between two states. An event brings the next one forward."""

    topic_prefix: _Prefix = "packhal"
    """The first level or levels of every topic."""

    discovery: bool = True
    """Whether the pack is announced to Home Assistant."""

    discovery_prefix: _Prefix = "homeassistant"
    """Where Home Assistant looks for announcements."""

    @model_validator(mode="before")
    @classmethod
    def _refuse_password(cls, data: object) -> object:
        if isinstance(data, dict) and "password" in data:
            raise ValueError("a rig file holds no password: use password_file or password_env")
        return data

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.password_file and self.password_env:
            raise ValueError("give password_file or password_env, not both")
        if (self.password_file or self.password_env) and not self.username:
            raise ValueError("a password needs a username")
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file")
        if (self.ca_file or self.cert_file) and not self.tls:
            raise ValueError("certificates are only used with tls = true")
        return self
