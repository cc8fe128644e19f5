"""A Lab Streaming Layer stream, found by name, and found again whenever it is lost."""

import logging
import os
import time
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seizure_tf.backend import is_verbose, native_noise_hidden
from seizure_tf.errors import InputError, MissingPackageError, require
from seizure_tf.live.sources.source import LONGEST_CHUNK_S, Chunk, LiveSignal, SignalOptions
from seizure_tf.recordings.recording import Channel, numbered_names

log = logging.getLogger(__name__)

# A sender that stamps each chunk as it sends it jitters by less than this.
_SMALLEST_GAP_S = 1.0
_CONNECT_TIMEOUT_S = 2.0
# A pulled cable breaks no connection, so a stream that is silent for this long is looked for afresh.
_GIVE_UP_S = 5.0
# Long enough for every stream on the network to have answered.
_SEARCH_S = 3.0
_BUFFER_S = 60
_EEG_TYPES = ("eeg", "exg", "ieeg", "ecog", "seeg", "electroencephalography", "")
_POWERS_OF_TEN = {"0": "V", "-3": "mV", "-6": "uV", "-9": "nV"}  # how MNE-LSL writes units
_CONFIG_FILES = ("lsl_api.cfg", "~/lsl_api/lsl_api.cfg", "/etc/lsl_api/lsl_api.cfg")


class LslSource:
    finished = False

    def __init__(self, stream_name: str, options: SignalOptions) -> None:
        self._lsl = _import_pylsl()
        self._errors = (self._lsl.util.LostError, self._lsl.util.TimeoutError)
        self._stream_name, self._options = stream_name, options
        self.name = f"LSL stream {stream_name}"
        self._signal = LiveSignal(self.name, options)
        self._inlet: Any = None
        self._resolver: Any = None
        self._searching_since = self._heard_at = time.monotonic()
        self._last_sample_at: float | None = None
        self._last_stamp: float | None = None
        self._held: tuple[NDArray[Any], NDArray[Any]] | None = None
        self._n_waiting = 0
        self._said_missing = False

    @property
    def start(self) -> datetime | None:
        return self._signal.start

    def read(self, n_wanted: int, timeout_s: float) -> Chunk | None:
        try:
            if self._inlet is None and not self._connect():
                time.sleep(timeout_s)
                return None
            raw, stamps = self._held or self._pull(n_wanted, timeout_s)
        except self._errors:
            self._disconnect()
            time.sleep(timeout_s)
            return None
        if len(stamps):
            return self._chunk(raw, stamps)
        if time.monotonic() - self._heard_at > _GIVE_UP_S:
            self._disconnect()
        return None

    def close(self) -> None:
        self._inlet = self._resolver = None

    def _pull(self, n_wanted: int, timeout_s: float) -> tuple[NDArray[Any], NDArray[Any]]:
        """Wait for the samples that are wanted, then take the rest of the packet that brought the last."""
        self._n_waiting = self._inlet.samples_available()
        _, stamps = self._inlet.pull_chunk(timeout_s, min(n_wanted, len(self._buffer)), self._buffer)
        if n_more := min(self._inlet.samples_available(), len(self._buffer) - len(stamps)):
            stamps = [*stamps, *self._inlet.pull_chunk(0.0, n_more, self._buffer[len(stamps) :])[1]]
        return self._buffer[: len(stamps)], np.array(stamps)

    def _chunk(self, raw: NDArray[Any], stamps: NDArray[Any]) -> Chunk:
        """The samples up to the first jump in their time stamps. The rest are held for the next read."""
        sfreq, now = self._signal.layout.sfreq, time.monotonic()
        age_s = (len(stamps) + self._inlet.samples_available()) / sfreq
        jumps = np.flatnonzero(np.diff(stamps) > _SMALLEST_GAP_S)
        count = int(jumps[0]) + 1 if len(jumps) else len(stamps)
        self._held = (raw[count:], stamps[count:]) if len(jumps) else None
        if self._last_stamp is not None:
            gap_s = float(stamps[0] - self._last_stamp) - 1 / sfreq
            gap_s *= gap_s > _SMALLEST_GAP_S
        else:  # a new connection, whose sender may have a new clock
            log.info(f"Receiving {self.name}.")
            gap_s = max(now - age_s - (self._last_sample_at or now), 1 / sfreq)
        self._last_stamp, self._heard_at = float(stamps[count - 1]), now
        self._last_sample_at = now - age_s + count / sfreq
        return self._signal.chunk(raw[:count], self._last_sample_at, self._n_waiting / sfreq, gap_s)

    def _connect(self) -> bool:
        found = self._find()
        if found is None:
            return False
        inlet = self._lsl.StreamInlet(found, max_buflen=_BUFFER_S, recover=False)
        sfreq = found.nominal_srate() or self._options.sfreq
        if not sfreq:
            raise InputError(f"{self.name} does not give its sampling rate. Give it with --sfreq HZ.")
        self._signal.describe(_channels(inlet.info(_CONNECT_TIMEOUT_S), sfreq))
        inlet.open_stream(_CONNECT_TIMEOUT_S)
        shape = (max(1, round(LONGEST_CHUNK_S * sfreq)), found.channel_count())
        self._buffer = np.empty(shape, inlet.value_type)
        self._inlet, self._resolver, self._heard_at = inlet, None, time.monotonic()
        return True

    def _find(self) -> Any:
        """The stream of this name. A headset may give its motion and pulse streams the same one."""
        if self._resolver is None:
            self._resolver, self._searching_since = self._lsl.ContinuousResolver(), time.monotonic()
        visible = self._resolver.results()
        searched = time.monotonic() - self._searching_since > _SEARCH_S
        named = [
            s for s in visible if s.name() == self._stream_name and s.channel_format() != self._lsl.cf_string
        ]
        eeg = [stream for stream in named if stream.type().lower() in _EEG_TYPES]
        if candidates := eeg or [s for s in named if searched and not _is_other_sensor(s.type())]:
            return max(candidates, key=lambda stream: stream.created_at())
        if searched and not self._said_missing:
            self._said_missing = True
            others = ", ".join(sorted({f"{stream.name()} ({stream.type()})" for stream in visible})) or "none"
            log.warning(
                f"No EEG stream is named {self._stream_name!r}; still looking. Streams in sight: {others}."
            )
        return None

    def _disconnect(self) -> None:
        if self._last_stamp is not None:
            log.warning(f"Lost {self.name}. Looking for it again.")
        self._inlet = self._resolver = self._last_stamp = self._held = None


def _is_other_sensor(kind: str) -> bool:
    return kind.lower().startswith(("acc", "gyro", "ppg", "ecg", "marker", "telemetry", "fft", "aux"))


def _channels(info: Any, sfreq: float) -> list[Channel]:
    channels, node = [], info.desc().child("channels").child("channel")
    for number in numbered_names(info.channel_count()):
        label, unit, kind = (
            "" if node.empty() else node.child_value(key) for key in ("label", "unit", "type")
        )
        unusable = "" if kind.lower() in _EEG_TYPES else f"of type {kind}"
        channels.append(
            Channel(label or number, sfreq, _POWERS_OF_TEN.get(unit, unit) or None, None, unusable)
        )
        node = node if node.empty() else node.next_sibling("channel")
    return channels


def _import_pylsl() -> ModuleType:
    try:
        lsl = require("pylsl", extra="lsl", purpose="--lsl")
    except RuntimeError as error:
        raise MissingPackageError(
            "--lsl needs the library liblsl, which pylsl could not load. Install it (docs/raspberry-pi.md "
            "says how), and set PYLSL_LIB to its path."
        ) from error
    # liblsl's own log would break into the live view. Setting it would also override the user's file.
    configured = os.environ.get("LSLAPICFG") or any(
        Path(name).expanduser().exists() for name in _CONFIG_FILES
    )
    if not configured and not is_verbose():
        with suppress(AttributeError, NotImplementedError):  # an older pylsl or liblsl
            lsl.set_config_content("[log]\nlevel = -3\n")
    with native_noise_hidden():
        lsl.protocol_version()  # reads the settings
    return lsl
