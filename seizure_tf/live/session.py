"""One session of the monitor: feed the engine as samples arrive, and say what changes."""

import math
import time
from collections import deque
from collections.abc import Callable, Generator
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from seizure_tf.detection.detector import Detector
from seizure_tf.detection.engine import Engine, Step
from seizure_tf.detection.event_rule import Change, Event
from seizure_tf.detection.findings import Findings, describe_event, events_table
from seizure_tf.errors import InputError
from seizure_tf.live.alarm_program import AlarmProgram
from seizure_tf.live.event_log import EventLog
from seizure_tf.live.sources.source import STALL_S, Chunk, Source
from seizure_tf.recordings.labels.events_tsv import EventTable

# The longest wait for samples. A stall shows at most two of these after STALL_S.
TICK_S = 0.25
# A shorter stall may be samples on their way, so the timeline waits; after this, an open event has to close.
_LONG_STALL_S = 10.0
_BEHIND_S, _CAUGHT_UP_S = 2.0, 0.5
_LATENCIES_KEPT = 10_000
_TRACE_SECONDS = 300

Message = dict[str, Any]


class Session:
    """Its state is `starting`, `monitoring`, `no signal`, `seizure` or `warning`."""

    def __init__(
        self, source: Source, detector: Detector, event_log: EventLog | None, program: AlarmProgram | None
    ) -> None:
        self.source, self.detector, self._event_log, self._program = source, detector, event_log, program
        self.engine: Engine | None = None
        self.findings = Findings()
        self.state, self.behind_s, self.stalled = "", 0.0, False
        self.open_event: Event | None = None
        self.trace: deque[tuple[int, float]] = deque(maxlen=_TRACE_SECONDS)
        """The highest probability in each second that had a decision."""
        self.latencies_ms: deque[float] = deque(maxlen=_LATENCIES_KEPT)
        self._lost = self._has_judged = False
        self._silent_channels: list[str] = []
        self._heard_at, self._heard_until_s = time.monotonic(), 0.0
        self._messages: list[Message] = []
        self._to_announce: list[Event] = []
        self._must_save = False

    @property
    def time_s(self) -> float:
        return self.engine.time_s if self.engine else 0.0

    @property
    def now_s(self) -> float:
        """As `time_s`, but it goes on through a stall."""
        if self.engine and self.stalled:
            return self._heard_until_s + time.monotonic() - self._heard_at
        return self.time_s

    def run(self, should_stop: Callable[[], bool]) -> Generator[list[Message], None, None]:
        """Yield each tick's messages, often none. However it ends, the open event is closed and saved."""
        self._heard_at = time.monotonic()
        try:
            self._update_state(0.0)
            while not (self.source.finished or should_stop()):
                yield self._flush()
                chunk = self.source.read(self.engine.samples_until_decision if self.engine else 1, TICK_S)
                if chunk:
                    self._take(chunk)
                elif not self.source.finished:
                    self._wait()
        except InputError:
            yield self._close()
            raise
        except BaseException:
            self._close()
            raise
        ran_out = not should_stop()
        yield self._close()
        if self._event_log and self._event_log.failure:
            raise self._event_log.failure
        if ran_out and not self._has_judged:
            raise InputError(
                f"{self.source.name} ended without {self.detector.shortest_signal_s:.3g} s of signal "
                "in a row. Check the source, --sfreq and --unit."
            )

    def _take(self, chunk: Chunk) -> None:
        name = self.source.name
        engine = self.engine = self.engine or Engine(self.detector, chunk.layout, name)
        if chunk.resume_s is not None:
            self._follow(engine.skip_to(chunk.resume_s))
        if chunk.layout != engine.layout:  # a stream came back with other channels or another rate
            self._follow(engine.finish())
            engine = self.engine = Engine(self.detector, chunk.layout, name, engine.time_s)
            self._follow(engine.skip_to(engine.time_s))
        self.stalled = False
        if len(chunk.samples):
            self._update_state(self.time_s)
            step = engine.push(chunk.samples)
            if len(step.ends_s):
                self.latencies_ms.append(1000 * (time.monotonic() - chunk.arrived_at))
            self._follow(step)
        self._heard_at, self._heard_until_s = time.monotonic(), self.time_s
        self._note_delay(chunk.waited_s)

    def _wait(self) -> None:
        silence_s = time.monotonic() - self._heard_at
        if silence_s > STALL_S:
            self.stalled = True
            self._update_state(self._heard_until_s)
        if silence_s > _LONG_STALL_S and self.engine:
            self._follow(self.engine.skip_to(self.now_s))

    def _follow(self, step: Step) -> None:
        judged = np.flatnonzero(~np.isnan(step.probabilities))
        changes = step.changes
        if len(judged) and not self._has_judged:
            first_s = float(step.ends_s[judged[0]])
            n_before = sum(change.time_s < first_s for change in changes)
            self._apply(changes[:n_before])
            self._has_judged, changes = True, changes[n_before:]
            self._update_state(first_s)
        self._apply(changes)
        for end_s, probability in zip(
            step.ends_s[judged].tolist(), step.probabilities[judged].tolist(), strict=True
        ):
            if self.trace and self.trace[-1][0] == int(end_s):
                probability = max(probability, self.trace.pop()[1])
            self.trace.append((int(end_s), probability))
        if self.engine and len(step.silent):
            channels = self.engine.layout.channels
            silent = [name for name, is_silent in zip(channels, step.silent[-1], strict=True) if is_silent]
            if silent != self._silent_channels:
                self._silent_channels = silent
                self._say("channels", float(step.ends_s[-1]), no_signal=silent)

    def _apply(self, changes: list[Change]) -> None:
        self.findings.add(changes)
        for change in changes:
            if change.event:
                self._must_save = True
                self.open_event = change.event if change.kind == "event_start" else None
                self._to_announce += [change.event] if self.open_event else []
                self._say(change.kind, change.time_s, **describe_event(change.event))
            else:
                self._lost = change.kind == "signal_lost"
                self._has_judged |= not self._lost
            self._update_state(change.time_s)

    def _update_state(self, time_s: float) -> None:
        if self.stalled or self._lost:
            state = "no signal"
        elif self.open_event:
            state = self.open_event.kind
        else:
            state = "monitoring" if self._has_judged else "starting"
        if state != self.state:
            self.state = state
            self._say("state", time_s, state=state)

    def _note_delay(self, waited_s: float) -> None:
        if waited_s > _BEHIND_S and not self.behind_s:
            self._say("behind", self.time_s, behind_s=round(waited_s, 1))
        elif self.behind_s and waited_s < _CAUGHT_UP_S:
            self._say("caught_up", self.time_s)
        self.behind_s = waited_s if waited_s > (_CAUGHT_UP_S if self.behind_s else _BEHIND_S) else 0.0

    def _say(self, kind: str, time_s: float, /, **details: Any) -> None:
        self._messages.append({"type": kind, "time_s": round(time_s, 3), **details})

    def _flush(self) -> list[Message]:
        """An event reaches the disk before anyone hears of it."""
        if self._event_log and (self._must_save or self._event_log.is_due(self.open_event is not None)):
            self._event_log.save(self._table())
        for event in self._to_announce:
            if self._program:
                self._program.start(self._variables(event))
        messages, self._messages, self._to_announce, self._must_save = self._messages, [], [], False
        return messages

    def _table(self) -> EventTable | None:
        if not self.engine or not self._has_judged:
            return None
        events = [*self.findings.events, *filter(None, [self.engine.tracker.open_event])]
        return events_table(
            self.detector, events, self.findings.no_signal(self.time_s), self.time_s, self.source.start
        )

    def _variables(self, event: Event) -> dict[str, str]:
        # Counted back from now, since a sender's clock drifts against ours over a long session.
        onset = datetime.now().astimezone() - timedelta(seconds=self.time_s - event.onset_s + self.behind_s)
        return {
            "SEIZURE_TF_EVENT": event.kind,
            "SEIZURE_TF_ONSET_S": f"{event.onset_s:.2f}",
            "SEIZURE_TF_ALARM_S": f"{event.alarm_s:.2f}",
            "SEIZURE_TF_TIME": onset.isoformat(timespec="seconds"),
            "SEIZURE_TF_CONFIDENCE": f"{event.confidence:.2f}",
            "SEIZURE_TF_CHANNELS": ",".join(event.channels),
            "SEIZURE_TF_SOURCE": self.source.name,
            "SEIZURE_TF_MODEL": str(self.detector.model.path),
        }

    def _close(self) -> list[Message]:
        if self.engine:
            if self.stalled:
                self._follow(self.engine.skip_to(self.now_s))
            self._follow(self.engine.finish())
        p50, p99, longest = np.percentile(self.latencies_ms or [math.nan], [50, 99, 100]).round(2).tolist()
        self._say(
            "stopped",
            self.time_s,
            n_events=len(self.findings.events),
            no_signal_s=round(sum(end - onset for onset, end in self.findings.no_signal(self.time_s)), 3),
            latency_p50_ms=p50,
            latency_p99_ms=p99,
            latency_max_ms=longest,
        )
        self._must_save = True
        messages = self._flush()
        self.source.close()
        if self._program:
            self._program.close()
        return messages
