import pytest

from support.mosquitto import Mosquitto
from support.runs import record_run


@pytest.fixture
def broker(tmp_path):
    """Not yet started."""
    mosquitto = Mosquitto(tmp_path)
    yield mosquitto
    mosquitto.kill()


@pytest.fixture
def demo():
    """The demo's facts, and one of its records from a discharge."""
    info, records = record_run("demo", 5)
    return info, records[-1]
