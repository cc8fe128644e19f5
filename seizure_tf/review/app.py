"""`review`: the viewer over a folder of recordings, served to this machine alone.

A request names a file by its number, never by a path.
"""

import logging
import re
import threading
import webbrowser
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from seizure_tf.detection.detector import load_detector
from seizure_tf.errors import InputError
from seizure_tf.files import PathLike, parse_json
from seizure_tf.recordings.collection import recording_paths, skipped_files, skipped_note
from seizure_tf.recordings.labels.reviews import READER_NAME
from seizure_tf.recordings.labels.wording import SeizureLabels, own_labels
from seizure_tf.recordings.read import read_recording
from seizure_tf.recordings.recording import Recording
from seizure_tf.review.folder import Folder, StaleError
from seizure_tf.review.page import viewer_page, viewer_script
from seizure_tf.review.server import LocalServer, html_response, json_response

log = logging.getLogger(__name__)

_MOST_SAMPLES = 100 * 512  # a page of 60 s and the filters' margins, at the highest rate


def review_recordings(
    recordings: PathLike,
    model: PathLike | None = None,
    *,
    reviewer: str | None = None,
    port: int = 0,
    browser: bool = True,
    sfreq: float | None = None,
    unit: str | None = None,
    channels: Sequence[str] | str | None = None,
    hop_s: float | None = None,
    threshold: float | None = None,
    false_alarms_per_day: float | None = None,
    seizure_labels: SeizureLabels = (),
    on_ready: Callable[[str], None] = print,
) -> None:
    """Review recordings in the browser, until Ctrl-C.

    It runs the detector where results are missing. Each verdict is saved at once, in `NAME_review.tsv`
    beside its recording, where `score` and `train(from_run=...)` find it.

    Parameters
    ----------
    recordings : path
        A folder of recordings, or one file.
    model : path or str, optional
        An exported model or a shipped one's name. By default the shipped detector.
    reviewer : str, optional
        The reader's name. Each name has review files of its own.
    port : int, default 0
        The port on loopback. 0 takes a free one.
    browser : bool, default True
        Whether to open the page.
    sfreq : float, optional
        The sampling rate in Hz, of files that do not give it.
    unit : str, optional
        The unit of the samples: uV, mV, V or nV.
    channels : str or sequence of str, optional
        The channels for the detector, or the names of nameless columns.
    hop_s : float, optional
        Seconds between windows. By default the model's own.
    threshold : float, optional
        The probability that counts. By default the model's own.
    false_alarms_per_day : float, optional
        Take the threshold for this rate from the model's curve.
    seizure_labels : sequence of str, optional
        Further texts that mark a seizure in the labels.
    on_ready : callable, default print
        Gets the page's address, with its token, once the server listens.

    Returns
    -------
    None
        The review files are the result.

    Examples
    --------
    >>> review_recordings("ward", reviewer="alice")  # doctest: +SKIP
    http://127.0.0.1:40613/?token=...
    """
    folder = open_folder(
        Path(recordings), model, reviewer or "", own_labels(seizure_labels),
        read=partial(read_recording, sfreq=sfreq, unit=unit, channels=channels),
        threshold=threshold, hop_s=hop_s, false_alarms_per_day=false_alarms_per_day,
    )  # fmt: skip
    with LocalServer(routes_for(folder), port) as server:
        on_ready(server.url)
        if browser:  # a text browser would hold this thread until it is closed
            threading.Thread(target=webbrowser.open, args=(server.url,), daemon=True).start()
        try:
            folder.examine()
            server.wait()
        except KeyboardInterrupt:
            log.info("Stopped. Every verdict is saved.")


def open_folder(
    given: Path,
    model: PathLike | None = None,
    reviewer: str = "",
    seizure_labels: SeizureLabels = (),
    read: Callable[[Path], Recording] = read_recording,
    **settings: Any,
) -> Folder:
    """`settings` are those of `load_detector`."""
    if reviewer and not re.fullmatch(READER_NAME, reviewer):
        raise InputError(
            f"--reviewer {reviewer!r} cannot be part of a file's name. Give up to 40 letters and digits, "
            "with spaces, dots or hyphens between them."
        )
    paths, root, skipped = recording_paths(given), given.parent, {}
    if paths != [given]:
        root, inside = given, given.resolve()
        skipped = skipped_files(given, paths)
        outside = {path for path in paths if not path.resolve().is_relative_to(inside)}
        skipped |= dict.fromkeys(sorted(outside), "a link out of the folder; review the folder that holds it")
        paths = [path for path in paths if path not in outside]
    if skipped:
        log.warning(skipped_note(skipped))
    folder = Folder(root, paths, read, load_detector(model, **settings), seizure_labels, reviewer)
    if not any(file.header.duration_s for file in folder.files):
        raise InputError(f"No recording of {given} could be opened, as said above.")
    return folder


def routes_for(folder: Folder) -> list[Route]:
    document, script, n_files = viewer_page(), viewer_script(), len(folder.files)

    def number(request: Request, name: str, below: float = 2**53) -> int:
        text = request.query_params.get(name, "0")
        if not re.fullmatch(r"[0-9]{1,15}", text) or int(text) >= below:
            raise InputError(f"The request has a wrong {name}. Reload the page.")
        return int(text)

    def state(request: Request) -> Response:
        has_wish = "wanted" in request.query_params
        wanted = number(request, "wanted", len(folder.timelines)) if has_wish else None
        return json_response(folder.state(number(request, "since"), wanted))

    def details(request: Request) -> Response:
        return json_response(folder.details(number(request, "file", n_files)))

    def samples(request: Request) -> Response:
        start, count = number(request, "start"), number(request, "count", _MOST_SAMPLES)
        content = folder.samples(number(request, "file", n_files), start, start + max(count, 1))
        return Response(content, media_type="application/octet-stream")

    def change(item: object) -> tuple[int, str, str]:
        match item:
            case {"file": int(at), "revision": str(revision), "table": str(table)} if 0 <= at < n_files:
                return at, revision, table
        raise InputError("The request holds no reviews. Reload the page.")

    async def reviews(request: Request) -> Response:
        items = parse_json(await request.body(), "The request")
        changes = [change(item) for item in (items if isinstance(items, list) else [None])]
        try:
            await run_in_threadpool(folder.save, changes)
        except StaleError as error:
            return json_response({"error": str(error)}, 409)
        return await run_in_threadpool(state, request)

    return [
        Route("/", lambda request: html_response(document, script)),
        Route("/state", state),
        Route("/details", details),
        Route("/samples", samples),
        Route("/reviews", reviews, methods=["POST"]),
    ]
