import re
import subprocess
import sys

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from packhal.tools.mqtt.broker import load_broker
from packhal.tools.mqtt.messages import pack_id
from packhal.tools.rig.loading import load_rig
from support.mosquitto import make_certificate
from support.runs import simulated_rig

SECRET = "correct-horse"
HOST = 'host = "127.0.0.1"\n'
LOGIN = HOST + 'username = "pack"\n'


def _rig(folder, table, top='name = "shed"'):
    return simulated_rig(folder, top=top, tables=f"[mqtt]\n{table}")


def _broker(folder, table):
    loaded = load_rig(_rig(folder, table))
    return load_broker(loaded.settings.mqtt, loaded.resolve)


@pytest.mark.parametrize(
    ("table", "complaint"),
    [
        ("", "mqtt.host: missing"),
        (f'host = "mqtt://pack:{SECRET}@127.0.0.1"', "only a name or an address"),
        ('host = "127.0.0.1:1883"', "only a name or an address"),
        (HOST + "port = 70000", "mqtt.port"),
        (HOST + 'topic_prefix = "packs/#"', "must be letters"),
        (HOST + 'discovery_prefix = "+"', "must be letters"),
        (HOST + 'ca_file = "ca.crt"', "tls = true"),
        (HOST + 'tls = true\nkey_file = "a.key"', "needs cert_file"),
        (HOST + 'tls = true\nca_file = "absent.crt"', "absent.crt cannot be read"),
        (HOST + 'tls = true\nca_file = "rig.toml"', "in PEM form"),
        (HOST + 'tls = true\ncert_file = "rig.toml"', "a certificate and its key"),
        (HOST + 'password_env = "A"', "needs a username"),
        (LOGIN + f'password = "{SECRET}"', "use password_file or password_env"),
        (LOGIN + f'pasword = "{SECRET}"', "unknown key"),
        (LOGIN + f'password_env = "{SECRET}"', "holds no password"),
        (LOGIN + 'password_env = "A"\npassword_file = "b"', "not both"),
        (LOGIN + 'password_file = "absent"', "no such file"),
        (LOGIN + 'password_file = "two-lines"', "on one line"),
    ],
)
def test_a_wrong_table_is_refused_without_showing_a_password(packhal, tmp_path, table, complaint):
    (tmp_path / "two-lines").write_text(f"pack\n{SECRET}\n")
    outcome = packhal("run", _rig(tmp_path, table), "--for", 1, "--speed", "max")
    assert (outcome.status, outcome.out) == (2, "")
    assert complaint in outcome.err
    assert SECRET not in outcome.err


def test_the_file_name_is_not_enough_to_tell_packs_apart(packhal, tmp_path):
    outcome = packhal("run", _rig(tmp_path, HOST, top=""))
    assert outcome.status == 2
    assert "needs a name that no other pack has" in outcome.err


def test_a_missing_library_names_its_extra(packhal, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "paho.mqtt.client", None)
    for module in ("connection", "publisher"):
        monkeypatch.delitem(sys.modules, f"packhal.tools.mqtt.{module}", raising=False)
    outcome = packhal("run", _rig(tmp_path, HOST), "--for", 1, "--speed", "max")
    assert outcome.status == 1
    assert 'pip install ".[mqtt]"' in outcome.err


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_password_file_may_come_from_notepad(tmp_path, encoding):
    (tmp_path / "secret").write_bytes(f"{SECRET} é \r\n".encode(encoding))
    broker = _broker(tmp_path, LOGIN + 'password_file = "secret"')
    assert broker.password == f"{SECRET} é".encode()
    assert SECRET not in f"{broker} {broker!r}"


def test_the_port_follows_tls(tmp_path):
    assert _broker(tmp_path, HOST).port == 1883
    assert _broker(tmp_path, HOST + "tls = true").port == 8883


@pytest.mark.slow
def test_a_key_with_a_passphrase_is_refused_and_not_asked_for(packhal, tmp_path):
    make_certificate(tmp_path, "pack")
    lock = "openssl pkey -in pack.key -out locked.key -aes128 -passout pass:sesame"
    subprocess.run(lock.split(), cwd=tmp_path, check=True)
    table = HOST + 'tls = true\ncert_file = "pack.crt"\nkey_file = "locked.key"'
    outcome = packhal("run", _rig(tmp_path, table), "--for", 1, "--speed", "max")
    assert outcome.status == 2
    assert "has a passphrase" in outcome.err


_PACKS = st.tuples(st.text(min_size=1, max_size=64), st.booleans())


@given(_PACKS, _PACKS)
@example(("shed/1", False), ("shed+1", False))
@example(("shed 1", False), ("shed-1", False))
@example(("simulated-shed", False), ("shed", True))
@example(("電池", False), ("電源", False))
def test_ids_are_safe_in_a_topic_and_differ_as_the_packs_do(one, other):
    assert re.fullmatch("[A-Za-z0-9_-]+", pack_id(*one))
    assert pack_id(*one).startswith("simulated-") == one[1]
    assert (pack_id(*one) == pack_id(*other)) == (one == other)
