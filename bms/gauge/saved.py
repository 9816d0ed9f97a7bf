"""Reads a gauge's saved state, which may be damaged, too new or another pack's."""

from collections.abc import Mapping
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from packhal.hal import ConfigError

STATE_VERSION = 2

Fraction = Annotated[float, Field(ge=0, le=1)]
Amount = Annotated[float, Field(ge=0, le=1e12)]

_PROBLEMS = {
    "missing": "is missing",
    "extra_forbidden": "does not belong in it",
    "too_short": "has too few entries",
    "too_long": "has too many entries",
}


class Record(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class SavedState(Record):
    """What every gauge saves."""

    version: int = STATE_VERSION
    kind: str
    cells: int
    capacity_ah: Annotated[float, Field(gt=0)]
    throughput_ah: Amount
    energy_in_wh: Amount = 0.0
    energy_out_wh: Amount = 0.0
    shown_soc: Fraction | None = None


_State = TypeVar("_State", bound=SavedState)


def first_problem(error: ValidationError) -> str:
    """In plain words: the validator's own are meant for programmers."""
    problem = error.errors()[0]
    place, kind = ".".join(map(str, problem["loc"])), problem["type"]
    if kind == "value_error":
        return str(problem["ctx"]["error"])
    if kind.startswith(("greater_than", "less_than")):
        return f"{place} is too {'low' if kind.startswith('greater') else 'high'}"
    return f"{place:.80} {_PROBLEMS.get(kind, 'has a value that cannot be used')}"


def read_state(shape: type[_State], state: Mapping[str, Any], *, kind: str, cells: int) -> _State:
    if not isinstance(state, Mapping) or not isinstance(state.get("version"), int):
        raise ConfigError("the saved gauge state is damaged: it has no version")
    if state["version"] > STATE_VERSION:
        raise ConfigError(
            f"the saved gauge state has version {state['version']}, and this packhal reads "
            f"up to {STATE_VERSION}: upgrade packhal"
        )
    for key, ours in (("kind", kind), ("cells", cells)):
        if state.get(key) != ours:
            raise ConfigError(
                f"the saved gauge state belongs to another pack or gauge: "
                f"its {key} is {state.get(key)!r}, not {ours!r}"
            )
    try:
        return shape.model_validate(dict(state))
    except ValidationError as error:
        raise ConfigError(f"the saved gauge state is damaged: {first_problem(error)}") from error
