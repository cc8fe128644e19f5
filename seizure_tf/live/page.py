"""`--serve`: a read-only page for a phone, and `/health`. The server's thread only reads the session."""

import os
import re
import time
from base64 import b64encode
from pathlib import Path
from typing import Any

import numpy as np
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from seizure_tf.conditioning.conditioner import condition
from seizure_tf.errors import InputError
from seizure_tf.live.messages import REASONS
from seizure_tf.live.pipeline import pieces_after, samples_of
from seizure_tf.live.program import TOKEN_VARIABLE
from seizure_tf.live.session import Session
from seizure_tf.review.server import LOOPBACK, LocalServer, html_response

_HERE = Path(__file__).parent
_TRACE_S, _SETTLING_S, _TRACE_HZ = 10, 2, 64
_MISSING = -32768
_MOST_EVENTS = 20
_LATELY_S = 10.0
_SHORTEST_TOKEN = 16


def server_for(session: Session, address: str | int) -> LocalServer:
    match = re.fullmatch(r"(?:\[?([^\[\]]+)\]?:)?(\d{1,9})", str(address).strip())
    if not match:
        raise InputError(
            f"--serve is {address!r}. Give a port, as 8080, or a host and a port, as 0.0.0.0:8080."
        )
    token = os.environ.get(TOKEN_VARIABLE, "")
    if token and not re.fullmatch(rf"[\w-]{{{_SHORTEST_TOKEN},}}", token, re.ASCII):
        raise InputError(
            f"{TOKEN_VARIABLE} needs {_SHORTEST_TOKEN} or more letters, digits, - or _. Make one with: "
            "openssl rand -hex 16"
        )
    script = (_HERE / "page.js").read_text(encoding="utf-8")
    document = (_HERE / "page.html").read_text(encoding="utf-8").replace("/* page.js */", script)

    async def page(request: Request) -> Response:
        return html_response(document, script)

    async def state(request: Request) -> Response:
        return JSONResponse(_state(session))

    async def health(request: Request) -> Response:
        is_healthy = _is_healthy(session)  # it needs no token, so it says nothing of the patient
        return JSONResponse({"ok": is_healthy}, 200 if is_healthy else 503)

    routes = [Route("/", page), Route("/state", state), Route("/health", health)]
    return LocalServer(routes, int(match[2]), match[1] or LOOPBACK, public=["/health"], token=token)


def _is_healthy(session: Session) -> bool:
    lately_s = max(_LATELY_S, 2 * session.detector.hop_s + session.source.max_pause_s)
    return time.monotonic() - session.classified_at <= lately_s


def _state(session: Session) -> dict[str, Any]:
    now_s, open_event = session.now_s, session.open_event
    events = [*session.findings.events[-_MOST_EVENTS:], *filter(None, [open_event])]
    return {
        "state": session.state,
        "reason": REASONS.get(session.reason, "" if session.has_baseline else "no baseline yet"),
        "healthy": _is_healthy(session),
        "source": session.source.name,
        "model": session.model.name,
        "behind_s": round(session.behind_s),
        "problems": [
            *(f"{output}: {error}" for output, error in session.outputs.faults.current.copy().items()),
            *tuple(session.warnings),
        ],
        "threshold": session.detector.threshold,
        "probabilities": [(second - int(now_s), round(p, 3)) for second, p in tuple(session.probabilities)],
        "trace_s": _TRACE_S,
        "trace_hz": _TRACE_HZ,
        "channels": _channels(session, now_s),
        "events": [
            {
                "kind": event.kind,
                "onset": session.clock(event.onset_s).isoformat(" ", "seconds"),
                "duration_s": None if event is open_event else round(event.duration_s),
                "confidence": round(event.confidence, 2),
                "channels": event.channels,
            }
            for event in reversed(events)
        ],
    }


def _channels(session: Session, now_s: float) -> list[dict[str, Any]]:
    """Each channel's quality, and its last seconds in µV as 16-bit integers, which cost little to send."""
    if not (pipeline := session.pipeline):
        return []
    sfreq, span_s = pipeline.header.sfreq, _TRACE_S + _SETTLING_S
    pieces = pieces_after(tuple(session.history), now_s - span_s)
    raw = samples_of(pieces, pipeline.header, now_s - span_s, round(span_s * sfreq))
    traces = condition(pipeline.apply_montage(raw), sfreq, _TRACE_HZ)[-_TRACE_S * _TRACE_HZ :].T
    packed = np.nan_to_num(traces.clip(-9999, 9999), nan=_MISSING).round().astype("<i2")
    return [
        {"name": name, "quality": quality, "rms_uv": rms_uv, "trace": b64encode(row.tobytes()).decode()}
        for (name, quality, rms_uv), row in zip(session.quality(), packed, strict=False)
    ]
