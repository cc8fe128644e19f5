"""What `inspect` shows of a .tflite file."""

from typing import Any

from seizure_tf.exported.entries import is_unchanged, read_tflite
from seizure_tf.exported.first_run import try_model
from seizure_tf.exported.interpreter import choose_runtime
from seizure_tf.exported.metadata import find_metadata
from seizure_tf.exported.model import warn_changed
from seizure_tf.files import PathLike


def describe_tflite(path: PathLike) -> dict[str, Any]:
    """`file`, `size_bytes` and the metadata; for a file of another tool, `inputs` and `outputs` instead."""
    content = read_tflite(path)
    metadata = find_metadata(content, path)
    about_file = {"file": str(path), "size_bytes": len(content)}
    if metadata is None:
        trial = try_model(path, 1, choose_runtime())
        return about_file | {"inputs": trial.inputs, "outputs": trial.outputs}
    if not is_unchanged(content, path):
        try_model(path, 1, choose_runtime())
        warn_changed(path)
    return metadata.to_dict() | about_file


def description_rows(description: dict[str, Any]) -> list[tuple[str, str]]:
    """`(label, text)` lines for the result of `describe_tflite`."""
    rows = [("File", description["file"]), ("Size", format_size(description["size_bytes"]))]
    if "format_version" not in description:
        rows.append(("Made by", "another tool: it has no seizure-tf metadata"))
        for side in ("inputs", "outputs"):
            label = side[:-1].capitalize()
            rows += [(label, f"{t['name']}: {t['dtype']} {t['shape']}") for t in description[side]]
        return rows
    n_times, sfreq = description["n_times"], description["sfreq"]
    window = f"{n_times / sfreq:.3g} s at {sfreq:g} Hz, in µV"
    multiply_adds = recorded_multiply_adds(description["export"])
    optional = {
        "Multiply-adds": "" if multiply_adds is None else format_count(multiply_adds),
        "Channels": ", ".join(description["channels"] or ()),
        "Conditioning": _settings(description["conditioning"]),
        "Threshold": "" if description["threshold"] is None else f"{description['threshold']:.3g}",
        "Alarm": _settings(description["alarm"]),
        "Event rule": _settings(description["event_rule"]),
        "Run": description["run"],
    }
    return [
        *rows,
        ("Model", f"{description['model']}, {description['precision']}"),
        ("Input", f"float32 [1, {n_times}, {description['n_chans']}]: {window}"),
        ("Classes", ", ".join(description["classes"])),
        ("Trained on", training_summary(description["trained_on"])),
        ("Accuracy", accuracy_summary(recorded_accuracy(description["metrics"]))),
        *((label, text) for label, text in optional.items() if text),
        *(("Note", str(note)) for note in _notes(description["trained_on"])),
        ("Format version", str(description["format_version"])),
    ]


def recorded_accuracy(metrics: Any) -> float | None:
    """The file's own accuracy on held-out test windows, if it records one."""
    for key in ("test", "window", "accuracy"):
        metrics = metrics.get(key) if isinstance(metrics, dict) else None
    return metrics if isinstance(metrics, int | float) else None


def recorded_multiply_adds(export: dict[str, Any]) -> int | None:
    count = export.get("multiply_adds")
    return count if type(count) is int else None


def format_count(count: int) -> str:
    return f"{count:,}" if count < 10_000 else f"{count / 1e6:.{2 if count < 1e7 else 1}f} M"


def accuracy_summary(accuracy: float | None) -> str:
    return "not recorded" if accuracy is None else f"{accuracy:.2%} of test windows"


def training_summary(trained_on: dict[str, Any]) -> str:
    """The data, task and split in one line. It always says so if the data was simulated."""
    data, split = str(trained_on.get("data") or "unknown data"), trained_on.get("split")
    if trained_on.get("simulated"):
        data = "simulated EEG only" if data == "simulated" else f"{data} (simulated EEG only)"
    if isinstance(split, dict):
        split = split.get("kind")
    split_name = {"paper": "the paper's split (a recording may fall on both sides)"}.get(str(split))
    parts = [data, trained_on.get("task"), split_name or (split and f"{split} split")]
    return ", ".join(str(part) for part in parts if part)


def format_size(n_bytes: int) -> str:
    return f"{n_bytes / 1e3:.1f} KB" if n_bytes < 1e6 else f"{n_bytes / 1e6:.1f} MB"


def _notes(trained_on: dict[str, Any]) -> list[Any]:
    notes = trained_on.get("notes")
    return notes if isinstance(notes, list) else []


def _settings(settings: dict[str, Any] | None) -> str:
    return ", ".join(f"{key}={value}" for key, value in (settings or {}).items() if value is not None)
