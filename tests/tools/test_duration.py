import pytest
import typer
from hypothesis import given
from hypothesis import strategies as st

from packhal.tools.commands.duration import parse_duration


@pytest.mark.parametrize(
    ("typed", "seconds"),
    [
        ("90", 90),
        ("1e3", 1000),
        ("5m", 300),
        ("1.5H", 5400),
        ("1h 30min", 5400),
        ("2 days", 172800),
    ],
)
def test_a_time_may_have_units(typed, seconds):
    assert parse_duration(typed) == seconds


@pytest.mark.parametrize("typed", ["", "0", "0m", "-5m", "nan", "5x", "1h30", "1,5h", "m"])
def test_anything_else_is_refused_with_examples(typed):
    with pytest.raises(typer.BadParameter, match="such as 90s"):
        parse_duration(typed)


@given(st.integers(0, 99), st.integers(0, 99), st.integers(1, 99))
def test_parts_add_up(hours, minutes, seconds):
    assert parse_duration(f"{hours}h{minutes}m{seconds}s") == 3600 * hours + 60 * minutes + seconds
