"""The page for whatever the overview has to cut short or leave out."""

from packhal.bms.snapshot import Record
from packhal.tools.dashboard.model import Model
from packhal.tools.dashboard.status import why_warned
from packhal.tools.dashboard.text import BAD, FAINT, PLAIN, WARN, Line, heading, wrapped

_LABEL = 22
_LIMITS = {
    "Cell voltage": "{undervoltage_v:g} to {overvoltage_v:g} V",
    "Charging": "{charge_current_a:.3g} A, {charge_min_c:g} to {charge_max_c:g} °C",
    "Discharging": "{discharge_current_a:.3g} A, {discharge_min_c:g} to {discharge_max_c:g} °C",
    "Overcurrent, short": "{overcurrent_a:g} A, {short_circuit_a:g} A",
    "FET temperature": "{fet_max_c:g} °C",
}
_COUNTS = {
    "remaining_wh": ("Energy left", "{:.0f} Wh"),
    "counted_ah": ("Net charge", "{:+z.3f} Ah"),
    "throughput_ah": ("Throughput", "{:.1f} Ah"),
    "energy_in_wh": ("Energy in", "{:.0f} Wh"),
    "energy_out_wh": ("Energy out", "{:.0f} Wh"),
    "cycles": ("Cycles", "{:.2f}"),
    "level": ("TI's five steps", "{:.0%}"),
    "failed_cycles": ("Failed cycles", "{}"),
    "missed_samples": ("Missed samples", "{}"),
}


def details_page(model: Model, record: Record, width: int) -> list[Line]:
    info = model.info
    rig = {"Boards": ", ".join(info.boards), "Rig file": info.rig_file or "built in"}
    sections = {"Rig": rig}
    if info.limits is not None:
        sections["Limits"] = {
            name: form.format(**dict(info.limits)) for name, form in _LIMITS.items()
        }
        sections["Counts"] = {
            name: "—" if (value := getattr(record, key)) is None else form.format(value)
            for key, (name, form) in _COUNTS.items()
        }
        sections["Learned"] = _learned(record) or {"Nothing yet": ""}
    lines = _reasons(model, record, width)
    for title, rows in sections.items():
        lines += [[], heading(title, width)]
        for name, text in rows.items():
            first, *rest = wrapped(text, PLAIN, width, _LABEL) or [[("", PLAIN)]]
            lines += [[(name.ljust(_LABEL), FAINT), (first[0][0].lstrip(), PLAIN)], *rest]
    return lines


def _reasons(model: Model, record: Record, width: int) -> list[Line]:
    reasons = {name: why_warned(model, name) for name in record.warnings} | {**record.reasons}
    lines = [heading("Faults, warnings and missing values", width)]
    for name in sorted(reasons, key=lambda name: name not in record.faults):
        lines.append([(name, BAD if name in record.faults else WARN)])
        lines += wrapped(reasons[name], PLAIN, width, 4)
    return lines if reasons else [*lines, [("none", FAINT)]]


def _learned(record: Record) -> dict[str, str]:
    found: dict[int, list[str]] = {}
    for values, form, scale in (
        (record.cells_capacity_ah, "{:.2f} Ah", 1),
        (record.cells_resistance_ohm, "{:.1f} mΩ", 1e3),
    ):
        for cell, value in enumerate(values, 1):
            if value is not None:
                found.setdefault(cell, []).append(form.format(scale * value))
    return {f"Cell {cell}": ", ".join(values) for cell, values in sorted(found.items())}
