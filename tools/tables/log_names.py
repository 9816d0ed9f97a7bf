"""What battery testers, chargers and loggers call the columns of a cell log."""

from packhal.tools.tables.columns import Column, name_pairs, names

_CELL = "cell, battery, batt, bat"
_TEMPERATURE = "temperature, temp, t"

UNIX_TIME = names("unix time, unix, unix timestamp, epoch, epoch time")

TIME = Column(
    "time_s",
    "s",
    # Beside one of these, a plain "Time" is that of the step.
    preferred=(
        names("test time, prog time, total time, elapsed time"),
        names(
            "cumulative time, accumulated time, program time, program duration, run time, "
            "test duration, test*"
        ),
    ),
    aliases=("t", "elapsed", "seconds"),
    fallbacks=(
        ("unix time",),
        ("timestamp",),
        ("date time",),
        names("time elapsed, passed time, duration, zeit, laufzeit, temps, tiempo, 时间, 总时间"),
        names("secs, sec, millis, ms, minutes, hours, uptime"),
        UNIX_TIME,
        names("relative time, rel time, record time"),
        names("absolute time, real time, dpt time, date and time, system time, datum zeit"),
        names("date time iso string, date, datum"),
        names("step time, step duration, work time, t-step, step*"),
    ),
    # Three thousand years, which leaves room for Unix time.
    limits=(-1e11, 1e11),
)

VOLTAGE = Column(
    "voltage_v",
    "V",
    aliases=names("V, v, U, volts, cell voltage, terminal voltage, ecell"),
    fallbacks=(
        ("ewe",),
        names("volt, vol, potential, vf, e*, ewe-ece, spannung, tension, 电压"),
        names("mvolts, millivolts, mV"),
        name_pairs(f"{_CELL}, measured, actual", "voltage, volts, volt, v, u"),
        (
            *names("pack*, vtot, vout, bus voltage"),
            *name_pairs("pack, total, output", "voltage, v"),
        ),
        # A column for each cell of a pack.
        (
            *names("cell #, c#*, v#, u#, voltage #, volt #"),
            *name_pairs("cell #", "voltage, volt, v, u"),
            *names("cell voltage #, cell volt #, cell v#"),
        ),
    ),
    limits=(-1.0, 6.0),
)

CURRENT = Column(
    "current_a",
    "A",
    aliases=names("I, i, amps, cell current"),
    fallbacks=(
        names("cur, curr, amp, ampere, amperes, amperage, im, strom, courant, corriente, 电流"),
        name_pairs(f"{_CELL}, pack, measured, actual", "current, amps, i"),
        names("iout, output current, iinst"),
        names("mamps, milliamps, mA"),
        names("iavg, avg current, average current"),
    ),
    limits=(-1e4, 1e4),
)

TEMPERATURE = Column(
    "temperature_c",
    "degC",
    preferred=(name_pairs(f"{_CELL}, surface, cell surface", _TEMPERATURE),),
    aliases=("T", "temp"),
    fallbacks=(
        (
            *names("t#, tc#, ntc#, thermocouple #, log temp #, aux ch tu# t, aux #*, cell #*"),
            *(f"{name} {probe}" for name in ("temp", "temperature") for probe in ("#", "a#", "t#")),
            *(f"{name} #" for name in name_pairs(f"{_CELL}, aux, surface", _TEMPERATURE)),
            *name_pairs("cell #, sensor #, probe #", _TEMPERATURE),
            *names("surface temperature t#, auxiliary channel tu# t"),
        ),
        (
            *name_pairs("aux, measured, ext, external, probe, ntc, pack", _TEMPERATURE),
            *names("temperatur, température, temperatura, 温度, thermocouple, avg t"),
        ),
        # The air comes last.
        (
            "ambient*",
            *name_pairs("ambient, amb, chamber, environment, env, ev, room", _TEMPERATURE),
        ),
    ),
    required=False,
    limits=(-80.0, 200.0),
)

SOC = Column("soc_ref", "fraction", aliases=("reference soc",), required=False, limits=(-0.5, 1.5))

# Many testers log only the size of the current, and its direction here.
MODE = Column(
    "mode",
    "text",
    fallbacks=(
        *((name,) for name in ("md", "state", "status")),
        names("step type, step name, step mode, step state, work mode, command, instruction name"),
        names("operation, phase, direction, type, step, zustand, 状态"),
    ),
    required=False,
)

COLUMNS = (TIME, VOLTAGE, CURRENT, TEMPERATURE, SOC, MODE)
