"""What `train --from` a detector says of its result, in the terminal and in the run's report."""

from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

from seizure_tf.phrases import counted
from seizure_tf.reports.page import heading, notice, page, paragraph, table
from seizure_tf.reports.tables import Table
from seizure_tf.scoring.rates import hours_text, proportion_text, rate_text

Adaptation = Mapping[str, Any]


def adaptation_sentence(adaptation: Adaptation) -> str:
    return (
        f"Adapted {adaptation['from']} to {counted(adaptation['n_seizures'], 'seizure')} and "
        f"{hours_text(adaptation['background_s'] / 3600)} of background with "
        f"{counted(adaptation['n_rejected'], 'rejected alarm')}."
    )


def before_and_after(adaptation: Adaptation) -> Table:
    both = [adaptation["held_out"][when] for when in ("before", "after")]
    n_seizures, hours, rows = both[0]["n_seizures"], both[0]["hours"], []
    if n_seizures:
        rows.append([f"Seizures found, of {n_seizures}", *(str(one["n_found"]) for one in both)])
        rows.append(
            ["  sensitivity (95% interval)", *(proportion_text(f["n_found"], n_seizures) for f in both)]
        )
    if hours:
        rows.append([f"False alarms in {hours_text(hours)}", *(str(one["n_false"]) for one in both)])
        rows.append(["  a day (95% interval)", *(rate_text(one["n_false"], hours / 24) for one in both)])
    if (unreviewed := adaptation.get("unreviewed")) and unreviewed["hours"]:
        title = f"Events in {hours_text(unreviewed['hours'])} that nobody reviewed"
        rows.append([title, str(unreviewed["before"]), str(unreviewed["after"])])
    found = adaptation["simulated_seizures"]
    rows.append(["Simulated seizure windows found", f"{found['before']:.0%}", f"{found['after']:.0%}"])
    return ["On data that it did not fit", "Before", "After"], rows


def caveats(adaptation: Adaptation) -> list[str]:
    before, lines = adaptation["held_out"]["before"], []
    if not before["n_seizures"]:
        lines.append("Too little to tell whether it finds more seizures: that takes two or more.")
    if not before["hours"] or (adaptation["n_rejected"] == 1 and not before["n_false"]):
        lines.append("Too little to tell whether it gives fewer false alarms: that takes two or more.")
    if before["n_seizures"] or before["hours"]:
        lines.append("Each part was tested on a fit without it. The run holds the fit to all.")
    if adaptation["n_rejected"] and before["hours"]:
        lines.append("Time that was chosen for its alarms has more of them than a whole day has.")
    unreviewed = adaptation.get("unreviewed") or {"before": 0, "after": 0, "logits_lowered_by": 0}
    if lowered := unreviewed["logits_lowered_by"]:
        lines.append(f"Its logits were lowered by {lowered:g}, so that unreviewed time gains no events.")
    if unreviewed["after"] > unreviewed["before"]:
        lines.append(
            "It may give more false alarms. Review the new events in unreviewed time, and adapt again."
        )
    if n_seen := adaptation["n_seen_before"]:
        lines.append(f"{adaptation['from']} was already trained on {counted(n_seen, 'recording')} of these.")
    return lines


def adaptation_report(record: Mapping[str, Any]) -> str:
    adaptation = record["adaptation"]
    exports = [
        (PurePath(e["file"]).name, f"{e['parity']['agreement']:.2%}", f"{e['size_bytes'] / 1000:,.1f} KB")
        for e in record["exports"]
    ]
    return page(
        f"Run {record['name']}",
        paragraph(adaptation_sentence(adaptation)),
        table(*before_and_after(adaptation)),
        *map(notice, caveats(adaptation)),
        *([heading("Exports"), table(("File", "Agreement with Keras", "Size"), exports)] if exports else []),
    )
