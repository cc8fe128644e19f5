"""EDF and BDF files put together by hand, so that any field can be made wrong."""

import numpy as np

SIGNAL_FIELDS = {
    "label": 16, "transducer": 80, "unit": 8, "physical_min": 8, "physical_max": 8,
    "digital_min": 8, "digital_max": 8, "filters": 80, "per_record": 8, "signal_reserved": 32,
}  # fmt: skip
FIXED_FIELDS = {
    "version": 8, "patient": 80, "recording": 80, "date": 8, "time": 8, "header_bytes": 8,
    "reserved": 44, "n_records": 8, "record_s": 8, "n_signals": 4,
}  # fmt: skip
_ANNOTATION_BYTES = 240


def noise(n, seed=0, size=200):
    return np.random.default_rng(seed).integers(-size, size + 1, n)


def _field(value, width):
    return (value if isinstance(value, bytes) else str(value).encode("latin-1")).ljust(width)


def edf_bytes(signals, records, *, bdf=False, onsets=None, annotations=(), **fields):
    """`signals` are `(label, digital samples)`; unless the ranges are changed, a digital step is 0.5 µV.

    `onsets`, one for each record, make it EDF+. `annotations` are `(onset, duration, text as bytes)`.
    Any other keyword replaces a header field; a list gives each signal its own value.
    """
    width, kind = (3, "BDF") if bdf else (2, "EDF")
    labels = [label for label, _ in signals]
    parts = [
        np.asarray(samples, "<i4").view("u1").reshape(-1, 4)[:, :width].reshape(records, -1)
        for _, samples in signals
    ]
    if onsets is not None:
        tals = [f"+{onset}\x14\x14\0".encode() for onset in onsets]
        for onset, duration, text in annotations:
            tals[0] += f"+{onset}\x15{duration}\x14".encode() + text + b"\x14\0"
        labels.append(f"{kind} Annotations")
        parts.append(np.array([list(tal.ljust(_ANNOTATION_BYTES, b"\0")) for tal in tals], "u1"))
    n = len(labels)
    values = {
        "version": b"\xffBIOSEMI" if bdf else "0", "patient": "X X X X", "date": "02.03.21",
        "time": "23.59.58", "header_bytes": 256 * (n + 1), "reserved": "" if onsets is None else f"{kind}+C",
        "n_records": records, "record_s": 1, "n_signals": n, "label": labels, "unit": "uV",
        "physical_min": -1024,
        "physical_max": 1023.5, "digital_min": -2048, "digital_max": 2047,
        "per_record": [part.shape[1] // width for part in parts],
    } | fields  # fmt: skip
    header = b"".join(_field(values.get(name, ""), size) for name, size in FIXED_FIELDS.items())
    for name, size in SIGNAL_FIELDS.items():
        value = values.get(name, "")
        header += b"".join(_field(each, size) for each in (value if isinstance(value, list) else [value] * n))
    return header + np.hstack(parts).tobytes()
