"""Hours and days of an e-bike, a power tool, a solar battery and a pack left on its charger.

A case is a seed, and then any choices that are fixed, as in `7,chemistry=lfp,ambient_c=-8`.
"""

from collections.abc import Callable, Iterator

from campaign.scenario import play
from campaign.usage.setups import draw_setup, make_scenario
from campaign.verdict import Verdict

_DRAWN = 12
_SOUND = (
    "limits=preset,ambient_c=22,wear=new,charger=ignores,load=ignores,standby_c=0,capacitor_f=0,"
    "inverter=none,failure=none,fails_at=0.02,keep_discharge=no,gauge=counting"
)
_NMC_BIKE = "application=e-bike,chemistry=nmc,cells=10,capacity_ah=20,shunt_mohm=0.5,limits=stated"
_TOOL = "application=tool,chemistry=nmc,cells=5,capacity_ah=2,shunt_mohm=0.5,hours=1.5"
_SOLAR = "application=solar,chemistry=lfp,cells=8,capacity_ah=280,shunt_mohm=0.25,hours=5"
_INVERTER = f"{_SOLAR},cells=15,capacity_ah=50,limits=stated,wear=unequal,soc=0.6,begins=charge"
_CADENCE = f"{_NMC_BIKE},application=cadence,soc=0.9"
_STUCK = f"{_NMC_BIKE},failure=frozen-current,soc=0.9,hours=1.5"
_HOB = "application=hob,chemistry=lfp,cells=8,capacity_ah=100,shunt_mohm=0.5,limits=stated"
_STANDBY = "application=standby,cells=4,capacity_ah=2,shunt_mohm=0.5,hours=5,wear=unequal,soc=0.9"

# Hard situations that a draw would seldom hit. Each differs from a sound pack in what it names.
_NAMED = {
    "cold-ride": f"{_NMC_BIKE},ambient_c=-8,soc=0.9,begins=use,hours=1",
    "frozen-ride": f"{_NMC_BIKE},ambient_c=-8,soc=0.9,begins=use,hours=1,charger=too-strong",
    "ride-until-empty": f"{_NMC_BIKE},soc=0.2,begins=use,hours=2",
    "pulsing-load": f"{_CADENCE},wear=aged",
    "pulsing-load-in-frost": f"{_CADENCE},ambient_c=-8",
    "exit-between-pulses": f"{_CADENCE},keep_discharge=yes,failure=restart,fails_at=0.1,hours=0.05",
    "stuck-counter-in-frost": f"{_STUCK},ambient_c=-8,begins=use,fails_at=0.1",
    "stuck-counter-overload": f"{_STUCK},load=too-strong,begins=charge,fails_at=0.02,hours=8",
    "open-top-wire": f"{_STANDBY},chemistry=nmc,wear=new,failure=open-top-wire",
    "frozen-cell": f"{_TOOL},failure=frozen-cell,wear=unequal,soc=0.2,begins=charge",
    "stalled-tool": f"{_TOOL},load=too-strong,soc=0.9,begins=use",
    "empty-tool": f"{_TOOL},limits=stated,wear=aged,soc=0.2,begins=use",
    "obedient-tool": f"{_TOOL},load=obeys,charger=obeys,soc=0.9,begins=use",
    "overheated-cell": f"{_TOOL},failure=overheated,soc=0.2,begins=charge",
    "drained-cell": f"{_TOOL},wear=drained,begins=charge",
    "leaking-cell": f"{_STANDBY},chemistry=nmc,wear=new,failure=leak,hours=2",
    "leak-under-standby": f"{_NMC_BIKE},failure=leak,standby_c=0.002,soc=0.9,begins=charge,hours=3",
    "frost-and-sun": f"{_SOLAR},limits=stated,ambient_c=-8,soc=0.6,begins=charge",
    "frost-and-hob": f"{_HOB},ambient_c=-8,soc=0.6",
    "full-and-hob": f"{_HOB},soc=0.99,charger=too-high",
    "big-pack-presets": f"{_SOLAR},soc=0.2,begins=charge,charger=obeys,load=obeys",
    "empty-lfp": f"{_SOLAR},limits=stated,wear=aged,soc=0.01,begins=use,hours=14",
    "cautious-lfp": f"{_SOLAR},limits=cautious,soc=0.99,begins=charge,hours=14",
    "inrush": f"{_SOLAR},limits=stated,capacitor_f=0.002,soc=0.6,begins=use,hours=1",
    "poor-link": f"{_SOLAR},limits=stated,chemistry=nmc,wear=poor-link,soc=0.8,begins=charge",
    "can-inverter": f"{_INVERTER},inverter=obeys,charger=obeys,load=obeys",
    "can-inverter-voltage-only": f"{_INVERTER},inverter=voltage-only",
    "two-days": f"{_SOLAR},limits=stated,wear=unequal,charger=late,soc=0.6,hours=48",
    "unequal-nmc": f"{_STANDBY},chemistry=nmc",
    "unequal-lfp": f"{_STANDBY},chemistry=lfp,charger=obeys",
}


def cases() -> Iterator[str]:
    yield from _NAMED
    yield from map(str, range(_DRAWN))


def run(case: str, log: Callable[[str], None] | None = None) -> Verdict:
    first, *choices = case.split(",")
    if first in _NAMED:
        return run(",".join(("0", _SOUND, _NAMED[first], *choices)), log)
    setup = draw_setup(int(first), dict(choice.split("=") for choice in choices))
    scenario = make_scenario(int(first), setup)
    if log is not None:
        log(f"{setup}\n{scenario.rig}")
    return play(scenario, log=log)
