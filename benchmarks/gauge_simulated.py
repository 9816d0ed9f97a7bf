"""Ten days of shallow cycling after one full charge, simulated with PyBaMM's published cells.

    python -m benchmarks.gauge_simulated FOLDER

Writes the logs that `benchmarks.gauge_accuracy` reads, and needs the `benchmarks` extra.
"""

import os
import random
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np


class Run(NamedTuple):
    parameters: str
    kind: str
    rests: bool
    """Without rests, the sensor's offset shows only in the voltage."""

    @property
    def name(self) -> str:
        return f"{self.parameters}_{'rests' if self.rests else 'busy'}"


RUNS = tuple(
    Run(parameters, kind, rests)
    for parameters, kind in (
        ("Chen2020", "NMC"),
        ("Mohtat2020", "NMC"),
        ("Ai2020", "cobalt"),
        ("Marquis2019", "cobalt"),
        ("Prada2013", "LFP"),
    )
    for rests in (True, False)
)
_DAYS = 10
_ROW_S = 60


def _usage(run: Run) -> Iterator[tuple[float, int]]:
    """C-rates and their lengths in rows, which keep the cell between about 30 and 85 %."""
    rng, soc, rows = random.Random(run.name), 1.0, 0
    while rows * _ROW_S < _DAYS * 86400:
        for sign, until in ((-1, rng.uniform(0.3, 0.5)), (1, rng.uniform(0.65, 0.85))):
            while (until - soc) * sign > 0:
                c_rate = sign * rng.uniform(0.03, 0.4 if run.rests else 0.2)
                length = rng.randint(5, 25) if run.rests else rng.randint(15, 50)
                soc, rows = soc + c_rate * length * _ROW_S / 3600, rows + length
                yield c_rate, length
            if run.rests:
                rows += (length := rng.randint(30, 480))
                yield 0.0, length


def simulate(run: Run, path: Path) -> None:
    """The log is scaled to a cell rated at 1 Ah."""
    os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"
    import pybamm

    values = pybamm.ParameterValues(run.parameters)
    rated_ah = values["Nominal cell capacity [A.h]"]
    full_v = 3.6 if run.kind == "LFP" else 4.2
    values["Upper voltage cut-off [V]"] = full_v + 0.1
    charge = pybamm.Experiment(
        [
            f"Charge at C/3 until {full_v} V",
            f"Hold at {full_v} V until C/50",
            "Rest for 30 minutes",
        ],
        period=f"{_ROW_S} seconds",
    )
    first = pybamm.Simulation(pybamm.lithium_ion.SPMe(), parameter_values=values, experiment=charge)
    charged = first.solve(initial_soc=0.5)
    names = ("Time [s]", "Voltage [V]", "Discharge capacity [A.h]")
    parts = [np.column_stack([charged[name].entries for name in names])]
    full_ah = parts[0][-1, 2]

    values["Current function [A]"] = "[input]"
    model = pybamm.lithium_ion.SPMe().set_initial_conditions_from(charged, inplace=False)
    cycling, start_s = pybamm.Simulation(model, parameter_values=values), parts[0][-1, 0]
    for c_rate, rows in _usage(run):
        times_s = _ROW_S * np.arange(rows + 1.0)
        inputs = {"Current function [A]": -c_rate * rated_ah}
        step = cycling.step(times_s[-1], t_interp=times_s, inputs=inputs, save=False)
        seen_s = step["Time [s]"].entries
        part = [np.interp(times_s, seen_s - seen_s[0], step[name].entries) for name in names[1:]]
        parts.append(np.column_stack([start_s + times_s, *part])[1:])
        start_s += times_s[-1]

    table = np.vstack(parts)
    time_s, volts, drawn_ah = table[np.diff(table[:, 0], prepend=-1) > 1e-3].T
    soc = 1 - (drawn_ah - full_ah) / rated_ah
    c_rates = 3600 * np.diff(soc) / np.diff(time_s)
    columns = (time_s, volts, [c_rates[0], *c_rates], np.full_like(soc, 25), soc)
    header = "time_s,voltage_v,current_a,temperature_c,soc_ref"
    np.savetxt(path, np.column_stack(columns), "%.5f", ",", header=header, comments="")


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for run in RUNS:
        if not (path := folder / f"{run.name}.csv").exists():
            simulate(run, path)
            print(path, flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
