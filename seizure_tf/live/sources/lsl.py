"""A Lab Streaming Layer stream, found by name, and found again whenever it is lost."""

import logging
import os
import re
import shlex
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seizure_tf.backend import is_verbose, native_noise_hidden
from seizure_tf.errors import InputError, MissingPackageError, require
from seizure_tf.live.sources.source import LONGEST_CHUNK_S, Chunk, LiveSource, SignalOptions
from seizure_tf.recordings.recording import Channel, numbered_names

log = logging.getLogger(__name__)

# A sender that stamps each chunk as it sends it jitters by less than this.
_SMALLEST_GAP_S = 1.0
_CONNECT_TIMEOUT_S = 2.0
# A pulled cable breaks no connection, so a stream that is silent for this long is looked for afresh.
_GIVE_UP_S = 5.0
_LOOK_AROUND_S = 0.5
_BUFFER_S = 60
_POWERS_OF_TEN = {"0": "V", "-3": "mV", "-6": "uV", "-9": "nV"}  # how MNE-LSL writes units
_CONFIG_FILES = ("lsl_api.cfg", "~/lsl_api/lsl_api.cfg", "/etc/lsl_api/lsl_api.cfg")
_EEG_TYPES = ("eeg", "exg", "ieeg", "ecog", "seeg", "electroencephalography", "")
# Long enough for every stream on the network to have answered.
_SEARCH_S = 3.0
# A stream that is in sight for this long while ours still sends is not ours restarted.
_SIDE_BY_SIDE_S = 2.0
_OTHER_SENSORS = ("acc", "gyro", "ppg", "ecg", "marker", "telemetry", "fft", "aux")
# Where a sender gives no source_id, pylsl makes one of a hash that changes with each start.
_MADE_UP_ID = re.compile(r"-?\d{16,19}")


@dataclass(frozen=True)
class Stream:
    name: str
    kind: str
    source_id: str
    host: str
    uid: str
    """Changes whenever the sender starts."""

    @property
    def sender(self) -> tuple[str, str, str]:
        return self.name, "" if _MADE_UP_ID.fullmatch(self.source_id) else self.source_id, self.host

    @property
    def addresses(self) -> list[str]:
        """What `--lsl` may call it, from the broadest to the narrowest."""
        source_id = self.sender[1]
        details = [source_id, self.host, source_id and f"{source_id}@{self.host}", self.uid]
        return [self.name, *(f"{self.name}@{detail}" for detail in details if detail)]


class Sender:
    """The one that `address` names at the start, from then on known by its source_id and host.

    After a loss it must be the same sender, never another person's.
    """

    def __init__(self, address: str) -> None:
        self._address = address
        self._watched: Stream | None = None
        self._first_seen_at: dict[str, float] = {}
        self._other_senders: set[str] = set()
        self._said = ""

    def find(self, in_sight: Sequence[Stream], now: float, searched_s: float) -> Stream | None:
        """The stream to connect to, if there is exactly one."""
        if self._watched:
            return self._find_again(self._watched, in_sight, searched_s)
        named = [stream for stream in in_sight if self._address in stream.addresses]
        # A headset may give its motion and pulse streams the same name.
        eeg = [stream for stream in named if stream.kind.lower() in _EEG_TYPES]
        matches = eeg or [stream for stream in named if not stream.kind.lower().startswith(_OTHER_SENSORS)]
        if not matches and searched_s > _SEARCH_S:
            others = ", ".join(sorted({f"{stream.name} ({stream.kind})" for stream in in_sight})) or "none"
            self._say(f"No EEG stream is named {self._address!r}; still looking. Streams in sight: {others}.")
        # The first to answer need not be the only one.
        if max((self._seen_for_s(stream, now) for stream in matches), default=0) < _SEARCH_S / 2:
            return None
        if len(matches) > 1:
            raise InputError(
                f"{len(matches)} EEG streams are named {self._address!r}. Choose one:\n{_choices(matches)}"
            )
        self._watched = matches[0]
        return self._watched

    def heard(self, in_sight: Sequence[Stream], now: float) -> None:
        """Ours has just sent. Senders of the same name are told apart by having run side by side."""
        assert self._watched
        for stream in in_sight:
            if stream.uid != self._watched.uid and self._seen_for_s(stream, now) > _SIDE_BY_SIDE_S:
                self._other_senders.add(stream.uid)

    def _find_again(self, lost: Stream, in_sight: Sequence[Stream], searched_s: float) -> Stream | None:
        alike = [stream for stream in in_sight if (stream.name, stream.kind) == (lost.name, lost.kind)]
        if lost in alike:
            return lost
        restarted = [s for s in alike if s.sender == lost.sender and s.uid not in self._other_senders]
        if len(restarted) == 1:
            self._watched = restarted[0]
            return self._watched
        if alike and searched_s > _SEARCH_S:
            self._say(
                f"Still waiting for {lost.name} from {lost.host}. What is in sight under that name may be "
                f"another person's. To watch it, start again with:\n{_choices(alike)}"
            )
        return None

    def _seen_for_s(self, stream: Stream, now: float) -> float:
        return now - self._first_seen_at.setdefault(stream.uid, now)

    def _say(self, warning: str) -> None:
        if warning != self._said:
            self._said = warning
            log.warning(warning)


def _choices(streams: Sequence[Stream]) -> str:
    """For each stream, the shortest `--lsl` beyond its name that fits no other."""
    lines = []
    for stream in streams:
        taken = {address for other in streams if other != stream for address in other.addresses}
        address = next(address for address in stream.addresses[1:] if address not in taken)
        lines.append(f"  --lsl {shlex.quote(address)}  (on {stream.host})")
    return "\n".join(sorted(lines))


class LslSource(LiveSource):
    def __init__(self, stream_name: str, options: SignalOptions) -> None:
        super().__init__(f"LSL stream {stream_name}", options)
        self._lsl = _import_pylsl()
        self._errors = (self._lsl.util.LostError, self._lsl.util.TimeoutError)
        self._sender = Sender(stream_name)
        self._inlet: Any = None
        self._resolver: Any = None
        self._searching_since = self._heard_at = self._looked_at = time.monotonic()
        self._last_sample_at: float | None = None
        self._last_stamp: float | None = None
        self._held: tuple[NDArray[Any], NDArray[Any]] | None = None
        self._n_waiting = 0
        self._factors: NDArray[np.float64] | float = 1.0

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
            self._look_around()
            return self._until_gap(raw, stamps)
        if time.monotonic() - self._heard_at > max(_GIVE_UP_S, self.max_pause_s):
            self._disconnect()
        return None

    def close(self) -> None:
        self._inlet = self._resolver = None

    def _look_around(self) -> None:
        now = time.monotonic()
        # Samples that waited do not show that the sender is still there.
        if now - self._looked_at > _LOOK_AROUND_S and self._n_waiting < self.header.sfreq:
            self._looked_at = now
            self._sender.heard(list(self._in_sight()), now)

    def _pull(self, n_wanted: int, timeout_s: float) -> tuple[NDArray[Any], NDArray[Any]]:
        """Wait for the samples that are wanted, then take the rest of the packet that brought the last."""
        self._n_waiting = self._inlet.samples_available()
        _, stamps = self._inlet.pull_chunk(timeout_s, min(n_wanted, len(self._buffer)), self._buffer)
        if n_more := min(self._inlet.samples_available(), len(self._buffer) - len(stamps)):
            stamps = [*stamps, *self._inlet.pull_chunk(0.0, n_more, self._buffer[len(stamps) :])[1]]
        return self._buffer[: len(stamps)] * self._factors, np.array(stamps)

    def _until_gap(self, raw: NDArray[Any], stamps: NDArray[Any]) -> Chunk:
        """The samples up to the first jump in their time stamps. The rest are held for the next read."""
        sfreq, now = self.header.sfreq, time.monotonic()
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
        return self.chunk(raw[:count], self._last_sample_at, self._n_waiting / sfreq, gap_s)

    def _connect(self) -> bool:
        found = self._find()
        if found is None:
            return False
        inlet = self._lsl.StreamInlet(found, max_buflen=_BUFFER_S, recover=False)
        sfreq = found.nominal_srate() or self._options.sfreq
        if not sfreq:
            raise InputError(f"{self.name} does not give its sampling rate. Give it with --sfreq HZ.")
        info = inlet.info(_CONNECT_TIMEOUT_S)
        self.describe(_channels(info, sfreq))
        # A sender of floats has applied its factor already.
        is_integer = np.issubdtype(np.dtype(inlet.value_type), np.integer)
        self._factors = _scaling_factors(info, self.name) if is_integer else 1.0
        inlet.open_stream(_CONNECT_TIMEOUT_S)
        shape = (max(1, round(LONGEST_CHUNK_S * sfreq)), found.channel_count())
        self._buffer = np.empty(shape, inlet.value_type)
        self._inlet, self._heard_at = inlet, time.monotonic()
        return True

    def _find(self) -> Any:
        if self._resolver is None:
            self._resolver, self._searching_since = self._lsl.ContinuousResolver(), time.monotonic()
        in_sight, now = self._in_sight(), time.monotonic()
        stream = self._sender.find(list(in_sight), now, now - self._searching_since)
        return stream and in_sight[stream]

    def _in_sight(self) -> dict[Stream, Any]:
        return {
            Stream(info.name(), info.type(), info.source_id(), info.hostname(), info.uid()): info
            for info in self._resolver.results()
            if info.channel_format() != self._lsl.cf_string
        }

    def _disconnect(self) -> None:
        if self._last_stamp is not None:
            log.warning(f"Lost {self.name}. Looking for it again.")
        self._inlet = self._resolver = self._last_stamp = self._held = None


def _described(info: Any, *keys: str) -> Iterator[list[str]]:
    """These values of each channel, empty where the sender gives none."""
    node = info.desc().child("channels").child("channel")
    for _ in range(info.channel_count()):
        yield ["" if node.empty() else node.child_value(key) for key in keys]
        node = node if node.empty() else node.next_sibling("channel")


def _channels(info: Any, sfreq: float) -> list[Channel]:
    channels = []
    described = _described(info, "label", "unit", "type")
    for number, (label, unit, kind) in zip(numbered_names(info.channel_count()), described, strict=True):
        unusable = "" if kind.lower() in _EEG_TYPES else f"of type {kind}"
        known_unit = _POWERS_OF_TEN.get(unit, unit) or None
        channels.append(Channel(label or number, sfreq, known_unit, None, unusable))
    return channels


def _scaling_factors(info: Any, source: str) -> NDArray[np.float64]:
    """What turns each channel's integers into its unit."""
    factors = []
    for label, text in _described(info, "label", "scaling_factor"):
        try:
            factors.append(float(text.replace(",", ".") or 1))
        except ValueError:
            factors.append(np.nan)
        if not np.isfinite(factors[-1]):
            raise InputError(
                f"{source} gives {label or 'a channel'} the scaling_factor {text!r}, which is no number. "
                "Correct the sender, or have it send floats."
            )
    return np.array(factors)


def _import_pylsl() -> ModuleType:
    try:
        lsl = require("pylsl", extra="lsl", purpose="--lsl")
    except RuntimeError as error:
        raise MissingPackageError(
            "--lsl needs the library liblsl, which pylsl could not load. Install it (docs/raspberry-pi.md "
            "says how), and set PYLSL_LIB to its path."
        ) from error
    # liblsl's own log would break into the live view. Setting it would also override the user's file.
    has_file = any(Path(name).expanduser().exists() for name in _CONFIG_FILES)
    if not (has_file or os.environ.get("LSLAPICFG") or is_verbose()):
        with suppress(AttributeError, NotImplementedError):  # an older pylsl or liblsl
            lsl.set_config_content("[log]\nlevel = -3\n")
    with native_noise_hidden():
        lsl.protocol_version()  # reads the settings
    return lsl
