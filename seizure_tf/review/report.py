"""The page that `detect --report` writes: the viewer, with its data and excerpts of the signal inside.

One second of one channel is `3 + rate` characters of six bits each: the size of a step, the first sample in
steps (two characters), and each sample's difference from the one before. So a page's size is known
beforehand, and `sources.js` can unpack any second alone. Rounding errs by about a sixtieth of that second's
steepest change.
"""

import base64
import hashlib
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from html import escape
from itertools import chain, zip_longest
from pathlib import Path, PurePosixPath

import numpy as np
from numpy.typing import NDArray

from seizure_tf.conditioning.conditioner import Conditioner, Conditioning
from seizure_tf.detection.detector import Detector
from seizure_tf.detection.outputs import check_output, inputs_of
from seizure_tf.detection.parts import Part
from seizure_tf.detection.result import Detection
from seizure_tf.errors import InputError
from seizure_tf.files import PathLike, to_json, write_text
from seizure_tf.intervals import Interval
from seizure_tf.phrases import clock
from seizure_tf.recordings.collection import case_in
from seizure_tf.recordings.labels.reviews import review_name, review_stem
from seizure_tf.recordings.labels.wording import SeizureLabels
from seizure_tf.recordings.recording import Samples
from seizure_tf.recordings.timeline import FileHeader, relative_names, timelines_of
from seizure_tf.review.page import Data, file_data, settings_data, timeline_data, viewer_page, viewer_script
from seizure_tf.review.results import CONTEXT_S, MOST_NEAR_MISSES, results_of
from seizure_tf.review.signal import NO_SIGNAL, Display, codes_as_text, trends_of

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; base-uri 'none'; form-action 'none'"
_RECORDING_BYTES = 13_500_000
_PAGE_BYTES = 10 * _RECORDING_BYTES
_MOST_CHANNELS = 32
_RATES_HZ = (200, 128, 100)
_HIGHPASS_HZ = 0.5
_NEAR_MISSES_A_PAGE = 40
# Of a long event, this much inside each edge comes before anyone's middle.
_INSIDE_S = 20

Seconds = NDArray[np.bool_]


def write_detection_report(detections: Detection | Sequence[Detection], path: PathLike) -> None:
    """Write one self-contained HTML page on which to review what `detect` found.

    The page holds the EEG around each event, the files' names and their time of day. It holds no name, ID
    or date from a header.

    Parameters
    ----------
    detections : Detection or sequence of Detection
        What `detect` returned, for one recording or several.
    path : path
        The page to write. It replaces only another report.

    Returns
    -------
    None
        The page is the result.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import numpy as np
    >>> from seizure_tf import detect
    >>> eeg = np.random.default_rng(0).normal(0, 3, (30 * 128, 2)).cumsum(axis=0)  # µV
    >>> found = detect(eeg, sfreq=128, channels=["C3", "P3"])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_detection_report(found, pathlib.Path(folder, "night.html"))
    """
    detections = [detections] if isinstance(detections, Detection) else detections
    if not detections:
        raise InputError(f"There is nothing to put in {path}. Give at least one detection.")
    recordings = [found.signal.recording for found in detections]
    check_output(path, "html", [file for recording in recordings for file in inputs_of(recording.path)])
    root, names = relative_names([one.path or Path(f"recording-{n}") for n, one in enumerate(recordings, 1)])
    headers = [FileHeader.of(recording, name) for recording, name in zip(recordings, names, strict=True)]
    sections = [report_section(Part.whole(found), n_recordings=len(detections)) for found in detections]
    root = root if any(recording.path for recording in recordings) else "Recording"
    write_report(path, headers, sections, root, detections[0].detector)


def report_section(part: Part, seizure_labels: SeizureLabels = (), n_recordings: int = 1) -> Data:
    """One recording's data, as plain JSON. The `n_recordings` of a page share its room for signal."""
    recording = part.detection.signal.recording
    section = file_data(recording, seizure_labels) | results_of(part)
    section["near"] = section["near"][: min(MOST_NEAR_MISSES, max(2, _NEAR_MISSES_A_PAGE // n_recordings))]
    display = Display.of(recording)
    trends = trends_of(display)
    if len(display.eeg) > _MOST_CHANNELS:
        entries = (*section["events"], *section["near"])
        fired = Counter(name for entry in entries for name in entry["channels"])
        terms = dict(zip(display.bipolar.names, display.bipolar.terms, strict=True))
        active = (index for name in sorted(terms, key=lambda name: -fired[name]) for index, _ in terms[name])
        wanted = dict.fromkeys([*active, *display.eeg])
        section["limits"] += [f"Of {len(display.eeg)} channels, the {_MOST_CHANNELS} most active are held."]
        display = replace(display, eeg=tuple(sorted(list(wanted)[:_MOST_CHANNELS])))
    rate, held = _choose_seconds(display, section, n_recordings)
    band = _HIGHPASS_HZ, min(70, round(0.4 * min(rate, display.sfreq)))
    clips = np.flatnonzero(np.diff(held, prepend=False, append=False)).reshape(-1, 2).tolist()
    details = {"probability": section.pop("probability"), "trends": trends, "band": band, "clips": clips}
    samples = "".join(_packed(_read_clip(display, Conditioning(*band), rate, *clip)) for clip in clips)
    return section | {"details": details | display.layout() | {"rate": rate}, "samples": samples}


def write_report(
    path: PathLike,
    headers: Sequence[FileHeader],
    sections: Sequence[Data | None],
    root: str,
    detector: Detector,
    join: bool = False,
) -> None:
    """A section is None where its file could not be examined."""
    failed = {"duration": 0, "error": "This file could not be examined. The command's messages say why."}
    parts = [
        (section or failed | {"duration": header.duration_s}) | {"name": header.name, "download": download}
        for header, section, download in zip(headers, sections, _downloads(headers, root), strict=True)
    ]
    timelines = [
        timeline_data(line, [parts[index] for index in line.indices], detector, join) | {"id": number}
        for number, line in enumerate(timelines_of(headers, root))
    ]
    details = [part.get("details") for part in parts]
    data = to_json({"settings": settings_data(detector), "timelines": timelines, "details": details}, None)
    body = [
        f"<noscript>{''.join(_without_scripts(timelines))}</noscript>",
        '<script type="application/json" id="data">{}</script>'.format(data.replace("<", "\\u003c")),
        *(f'<script type="text/plain" class="samples">{part.get("samples", "")}</script>' for part in parts),
    ]
    digest = base64.b64encode(hashlib.sha256(viewer_script().encode()).digest()).decode()
    policy = f"{_POLICY}; script-src 'sha256-{digest}'"
    head = f'<meta http-equiv="Content-Security-Policy" content="{policy}">'
    write_text(path, viewer_page(head, "\n".join(body)))


def _downloads(headers: Sequence[FileHeader], root: str) -> Iterator[str]:
    """Each review's name. It begins with the folders where the file's own name does not tell whose it is."""
    paths = [PurePosixPath(header.name) for header in headers]
    stems = [review_stem(Path(path.name)) for path in paths]
    anywhere, beside = Counter(stems), Counter(zip((path.parent for path in paths), stems, strict=True))
    for path, stem in zip(paths, stems, strict=True):
        is_coded = case_in(f"{root}/{path}") and not case_in(path.name)
        is_ambiguous = anywhere[stem] > beside[path.parent, stem]
        folders = (path.parent.parts or (root,)) if is_coded or is_ambiguous else ()
        yield review_name("_".join([*folders, stem if beside[path.parent, stem] == 1 else path.name]))


def _without_scripts(timelines: Sequence[Data]) -> Iterator[str]:
    yield "<p>Allow scripts on this page to see the EEG and to give verdicts.</p>"
    for line in timelines:
        names = (" ".join([file["name"], file.get("error", ""), *file["limits"]]) for file in line["files"])
        yield f"<h2>{escape(line['patient'])}</h2><p>{escape('; '.join(names))}</p><ul>"
        for entry in line["entries"]:
            text = f"{clock(entry['onset'])} to {clock(entry['end'])}: {entry['title']} {entry['outcome']}"
            yield f"<li>{escape(text)}</li>"
        yield "</ul>"


def _choose_seconds(display: Display, section: Data, n_recordings: int) -> tuple[int, Seconds]:
    """The whole recording if it fits, else the entries; at the highest rate that leaves nothing out."""
    n_seconds = math.ceil(display.recording.duration_s)
    rates = [rate for rate in _RATES_HZ if rate <= display.sfreq] or _RATES_HZ[-1:]

    def room_s(rate: int, n_bytes: float) -> int:
        return int(n_bytes / (len(display.indices) * (rate + 3)))

    for rate in rates:
        if n_seconds <= room_s(rate, _RECORDING_BYTES / n_recordings):
            return rate, np.ones(n_seconds, bool)
    # Each kind takes its turn, strongest first, so that no kind crowds out another.
    kinds = [section["events"], section["seizures"], section["review"]["marks"], section["near"]]
    turns = zip_longest(*(sorted(kind, key=lambda entry: -entry.get("confidence", 0)) for kind in kinds))
    spans = [(entry["onset"], entry["end"]) for entry in chain.from_iterable(turns) if entry]
    n_bytes = min(_RECORDING_BYTES, _PAGE_BYTES / n_recordings)
    wanted = _fill(n_seconds, spans, n_seconds).sum()
    rate = next((rate for rate in rates if wanted <= room_s(rate, n_bytes)), rates[-1])
    return rate, _fill(n_seconds, spans, room_s(rate, n_bytes))


def _fill(n_seconds: int, spans: Sequence[Interval], room_s: int) -> Seconds:
    """Both edges of as many spans as fit, then the middles of the shortest."""
    held, taken = np.zeros(n_seconds, bool), []
    for onset_s, end_s in spans:
        first, stop = math.floor(onset_s - CONTEXT_S), math.ceil(end_s + CONTEXT_S)
        whole = np.arange(max(0, first), min(n_seconds, stop))
        edges = whole[(whole < onset_s + _INSIDE_S) | (whole + 1 > end_s - _INSIDE_S)]
        if (n_new := int((~held[edges]).sum())) <= room_s:
            held[edges], room_s = True, room_s - n_new
            taken.append(whole)
    for whole in sorted(taken, key=len):
        middle = whole[~held[whole]][:room_s]
        held[middle], room_s = True, room_s - len(middle)
    return held


def _read_clip(display: Display, filters: Conditioning, rate: int, first_s: int, stop_s: int) -> Samples:
    """Filtered, as `[n_seconds, n_chans, rate]` in µV."""
    start, stop = round(first_s * display.sfreq), math.ceil(stop_s * display.sfreq)
    n_chans = len(display.indices)
    conditioner, size = Conditioner(filters, display.sfreq, rate, n_chans), math.ceil(60 * display.sfreq)
    pieces = [conditioner.push(display.read(at, min(at + size, stop)).T) for at in range(start, stop, size)]
    pieces.append(np.full((rate, n_chans), np.nan, np.float32))  # fills the last second
    return np.concatenate(pieces)[: (stop_s - first_s) * rate].reshape(-1, rate, n_chans).transpose(0, 2, 1)


def _packed(clip: Samples) -> str:
    """A missing sample counts as 0 in the differences, here and in the page."""
    values = np.nan_to_num(clip).clip(-4e5, 4e5)
    needed = np.maximum(abs(np.diff(values)).max(axis=-1) / 30, abs(values[..., 0]) / 2000)
    size = np.ceil(3 * np.log2(np.maximum(needed, 1 / 32)) + 15)[..., None]
    steps = np.rint(values / np.exp2((size - 15) / 3)).astype(np.int32)
    changes = np.where(np.isnan(clip), NO_SIGNAL, 31 + np.diff(steps, prepend=steps[..., :1]))
    return codes_as_text(np.concatenate([size, *np.divmod(steps[..., :1] + 2048, 64), changes], axis=-1))
