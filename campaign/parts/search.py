"""Climbs towards the worst use for each kind of harm: changes two choices, and keeps the worse."""

from collections.abc import Callable, Iterator
from random import Random

from campaign.parts import usage
from campaign.usage.setups import options
from campaign.verdict import Verdict

_STEPS = 6
_HOURS = "1"
# Each climb starts where its score is above zero, or could be.
_STARTS = {
    "fet_temperature": "application=e-bike,capacity_ah=20,ambient_c=38,begins=use,soc=0.9",
    "overcharge": "application=tool,soc=0.6,wear=unequal,begins=charge,failure=frozen-cell",
    "overdischarge": "application=tool,wear=aged,soc=0.6,begins=use,failure=frozen-cell",
    "cold_charge": "application=e-bike,ambient_c=-8,charger=too-strong,load=ignores,begins=use",
    "hot_discharge": "application=tool,ambient_c=38,load=ignores,begins=use,soc=0.9",
    "discharge_overload": "application=tool,load=too-strong,begins=use,soc=0.9",
    "charge_overload": "application=e-bike,charger=too-strong,begins=charge,soc=0.2",
    "chatter": "application=tool,load=ignores,begins=use,soc=0.2,wear=aged",
    "needless_bleeding": "application=tool,wear=poor-link,begins=charge,soc=0.9",
}


def cases() -> Iterator[str]:
    """Another number after the slash gives another climb."""
    return (f"{kind}/0" for kind in _STARTS)


def run(case: str, log: Callable[[str], None] | None = None) -> Verdict:
    kind = case.partition("/")[0]
    draw, total = Random(case), Verdict()
    best = dict(choice.split("=") for choice in _STARTS[kind].split(",")) | {"hours": _HOURS}
    choices = options(best["application"])
    keys = [key for key in choices if key not in ("application", "hours")]
    first, fixed, worst = str(draw.randrange(1000, 2000)), best, -1.0
    for _ in range(_STEPS):
        name = ",".join((first, *map("=".join, fixed.items())))
        verdict = usage.run(name)
        verdict.name_case(f"usage/{name}")
        verdict.violations = [each for each in verdict.violations if not total.breaks(each.kind)]
        total.merge(verdict)
        score = verdict.scores.get(kind, 0.0)
        if log is not None:
            log(f"{score:6.2f}  usage/{name}")
        if score >= worst:
            best, worst = fixed, score
        if worst > 1:
            break
        fixed = best | {key: str(draw.choice(choices[key])) for key in draw.sample(keys, 2)}
    return total
