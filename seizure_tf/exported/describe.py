"""What `inspect` shows of a .tflite file."""

from contextlib import suppress
from typing import Any

import numpy as np

from seizure_tf.exported.entries import is_unchanged, read_tflite
from seizure_tf.exported.first_run import input_signatures, try_model
from seizure_tf.exported.interpreter import choose_runtime
from seizure_tf.exported.metadata import find_metadata
from seizure_tf.exported.model import warn_changed
from seizure_tf.files import PathLike

_TRIAL_LENGTH = 1024  # of a free axis


def describe_tflite(path: PathLike) -> dict[str, Any]:
    """`file`, `size_bytes` and the metadata; for a streaming or foreign file, `inputs` and `outputs`."""
    content = read_tflite(path)
    metadata = find_metadata(content, path)
    about_file = {"file": str(path), "size_bytes": len(content)}
    if metadata and is_unchanged(content, path) and not metadata.streaming:
        return metadata.to_dict() | about_file
    signatures = [[*map(abs, sizes[:1]), *sizes[1:]] for sizes in input_signatures(content, path)]
    shapes = [[_TRIAL_LENGTH if size < 0 else size for size in sizes] for sizes in signatures]
    trial = try_model(path, 1, choose_runtime(), shapes)
    inputs = [tensor | {"shape": shape} for tensor, shape in zip(trial.inputs, signatures, strict=True)]
    tensors = {"inputs": inputs, "outputs": trial.outputs}
    if metadata is None:
        return about_file | tensors
    if not is_unchanged(content, path):
        warn_changed(path)
    return metadata.to_dict() | about_file | (tensors if metadata.streaming else {})


def description_rows(description: dict[str, Any]) -> list[tuple[str, str]]:
    """`(label, text)` lines for the result of `describe_tflite`. Some texts are empty."""
    rows = [("File", description["file"]), ("Size", format_size(description["size_bytes"]))]
    tensors = [
        (side[:-1].capitalize(), f"{tensor['name']}: {tensor['dtype']} {tensor['shape']}")
        for side in ("inputs", "outputs")
        for tensor in description.get(side, ())
    ]
    if "format_version" not in description:
        return [*rows, ("Made by", "another tool: it has no seizure-tf metadata"), *tensors]
    n_times, sfreq = description["n_times"], description["sfreq"]
    window = f"{n_times / sfreq:.3g} s at {sfreq:g} Hz, in µV"
    multiply_adds = recorded_multiply_adds(description["export"])
    notes = description["trained_on"].get("notes")
    return [
        *rows,
        ("Model", f"{description['model']}, {description['precision']}"),
        *(tensors or [("Input", f"float32 [1, {n_times}, {description['n_chans']}]: {window}")]),
        ("Classes", ", ".join(description["classes"])),
        ("Trained on", training_summary(description["trained_on"])),
        ("Window", window if tensors else ""),
        *result_rows(description).items(),
        ("Multiply-adds", "" if multiply_adds is None else format_count(multiply_adds)),
        ("Channels", ", ".join(description["channels"] or ())),
        ("Conditioning", _settings(description["conditioning"])),
        ("Threshold", "" if description["threshold"] is None else f"{description['threshold']:.3g}"),
        ("Alarm", _settings(description["alarm"])),
        ("Event rule", _settings(description["event_rule"])),
        ("Run", description["run"]),
        *(("Note", str(note)) for note in (notes if isinstance(notes, list) else ())),
        ("Format version", str(description["format_version"])),
    ]


def recorded_events(metadata: dict[str, Any]) -> dict[str, Any] | None:
    """A detector's `n_found`, `n_seizures`, `false_alarms_per_day` and `hours`, and what they are `of`.

    A count that the file lacks is None. A file without test results still has its operating curve.
    """
    stored, curve = metadata["export"].get("events"), metadata["operating_curve"]
    if not (curve or metadata["hop_s"]):  # it was not trained for events
        return None
    found: dict[str, Any] = {"of": "the background that set the threshold"}
    if isinstance(stored, dict):
        found = stored
    elif curve:
        with suppress(KeyError, TypeError, ValueError):
            rate = np.interp(metadata["threshold"], curve["thresholds"], curve["false_alarms_per_day"])
            found |= {"false_alarms_per_day": float(rate), "hours": curve["hours"]}
    keys = ("n_found", "n_seizures", "false_alarms_per_day", "hours")
    numbers = {key: found[key] if isinstance(found.get(key), int | float) else None for key in keys}
    return numbers | {"of": str(found.get("of", "test patients"))}


def result_rows(metadata: dict[str, Any]) -> dict[str, str]:
    """What the file records of how well it works: by event for a detector, and otherwise by window."""
    if (events := recorded_events(metadata)) is None:
        accuracy = recorded_accuracy(metadata["metrics"])
        return {"Accuracy": "not recorded" if accuracy is None else f"{accuracy:.2%} of test windows"}
    n_found, n_seizures, rate, hours, of = events.values()
    rows = dict.fromkeys(("Seizures found", "False alarms a day"), "not recorded")
    if n_seizures and n_found is not None:
        rows["Seizures found"] = f"{n_found} of {n_seizures} ({n_found / n_seizures:.0%}), of {of}"
    if hours and rate is not None:
        rows["False alarms a day"] = f"{rate:.1f}, in {hours:.3g} h of {of}"
    return rows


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


def _settings(settings: dict[str, Any] | None) -> str:
    return ", ".join(f"{key}={value}" for key, value in (settings or {}).items() if value is not None)
