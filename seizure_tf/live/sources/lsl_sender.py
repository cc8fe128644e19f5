"""Which of the streams in sight to watch. After a loss it must be the same sender, never another person's."""

import logging
import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass

from seizure_tf.errors import InputError

log = logging.getLogger(__name__)

EEG_TYPES = ("eeg", "exg", "ieeg", "ecog", "seeg", "electroencephalography", "")
# Long enough for every stream on the network to have answered.
SEARCH_S = 3.0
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
    """The one that `address` names at the start, from then on known by its source_id and host."""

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
        eeg = [stream for stream in named if stream.kind.lower() in EEG_TYPES]
        matches = eeg or [stream for stream in named if not stream.kind.lower().startswith(_OTHER_SENSORS)]
        if not matches and searched_s > SEARCH_S:
            others = ", ".join(sorted({f"{stream.name} ({stream.kind})" for stream in in_sight})) or "none"
            self._say(f"No EEG stream is named {self._address!r}; still looking. Streams in sight: {others}.")
        # The first to answer need not be the only one.
        if max((self._seen_for_s(stream, now) for stream in matches), default=0) < SEARCH_S / 2:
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
        if alike and searched_s > SEARCH_S:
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
