"""One session of the monitor: feed the engine as samples arrive, and say what changes."""

import math
import time
from collections import deque
from collections.abc import Callable, Generator
from contextlib import ExitStack
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Any

import numpy as np

from seizure_tf.conditioning import quality
from seizure_tf.detection.detector import Detector
from seizure_tf.detection.engine import Engine, Step
from seizure_tf.detection.event_rule import Change, Event
from seizure_tf.detection.findings import Findings, describe_event
from seizure_tf.errors import InputError
from seizure_tf.intervals import total_s
from seizure_tf.live.messages import Message
from seizure_tf.live.outputs import Outputs
from seizure_tf.live.pipeline import Loader, Model, Piece, Pipeline, Reload, Snapshot
from seizure_tf.live.sources.source import Chunk, Source

# The longest wait for samples. A stall shows at most two of these after the source's longest pause.
TICK_S = 0.25

# A shorter stall may be samples on their way, so the timeline waits; after this, an open event has to close.
_LONG_STALL_S = 10.0
_BEHIND_S, _CAUGHT_UP_S = 2.0, 0.5
_LATENCIES_KEPT = 10_000
_PROBABILITIES_KEPT_S = 300
# The raw signal that is kept: a clip's minutes before an onset, and a reloaded model's baseline.
_HISTORY_S, _MOST_HISTORY_VALUES = 300, 1e8
# More than a scalp seizure's usual RMS: a loose electrode, movement, or the wrong unit.
_LARGE_UV = 300
_SAVE_EVERY_S = 2.0
_CLOCK_CHECK_S, _CLOCK_TOLERANCE_S = 10.0, 2.0


class Session:
    """Its state is `starting`, `monitoring`, `no signal`, `seizure` or `warning`.

    Other threads may read its public attributes.
    """

    def __init__(self, source: Source, detector: Detector, outputs: Outputs, load: Loader) -> None:
        self.source, self.model, self.outputs, self._load = source, Model(detector), outputs, load
        outputs.open(detector)
        self.resources = ExitStack()
        """Closed when the session ends."""
        self.url: str | None = None
        self.pipeline: Pipeline | None = None
        self.findings = Findings()
        self.state, self.reason, self.behind_s, self.stalled = "", "", 0.0, False
        self.open_event: Event | None = None
        self.history: deque[Piece] = deque()
        self.probabilities: deque[tuple[int, float]] = deque(maxlen=_PROBABILITIES_KEPT_S)
        """The highest probability in each second that had a decision."""
        self.latencies_ms: deque[float] = deque(maxlen=_LATENCIES_KEPT)
        self.silent_channels: dict[str, str] = {}
        """Those without signal in the latest window, each with the reason."""
        self.warnings: deque[str] = deque(maxlen=3)
        self.has_baseline = True
        self.classified_at = -math.inf
        """When a window last had signal, by `time.monotonic`."""
        self._lost = self._loss_announced = False
        self._lost_reason, self._lost_since_s, self._stall_s = "", 0.0, 0.0
        self._began_at = self._heard_at = time.monotonic()
        self._heard_until_s = 0.0
        self._saved_at = self._heartbeat_at = -math.inf
        self._saved_until_s = 0.0
        self._messages: list[Message] = []
        self._must_save, self._onset_time = False, ""
        self._origin: datetime | None = None
        self._clock_checked = (self._began_at, 0.0)
        self._reload: Reload | None = None
        self._carried: Event | None = None
        """The open event as it was announced, if a model that has since been replaced opened it."""

    @property
    def detector(self) -> Detector:
        return self.model.detector

    @property
    def engine(self) -> Engine | None:
        return self.pipeline.engine if self.pipeline else None

    @property
    def time_s(self) -> float:
        return self.pipeline.engine.time_s if self.pipeline else 0.0

    @property
    def now_s(self) -> float:
        """As `time_s`, but it goes on through a stall."""
        if self.pipeline and self.stalled:
            return self._heard_until_s + time.monotonic() - self._heard_at
        return self.time_s

    @property
    def n_events(self) -> int:
        return len(self.findings.events) + bool(self.open_event)

    @property
    def has_classified(self) -> bool:
        return self.classified_at > -math.inf

    @property
    def clock(self) -> Callable[[float], datetime]:
        """From a time of the session to the local time: a replayed recording's own, else this machine's."""
        return partial(_local_time, self._origin or datetime.now(UTC))

    def quality(self) -> list[tuple[str, str, float | None]]:
        """Each channel's name, a word for its latest window, and its RMS in µV if it has signal."""
        if not (engine := self.engine):
            return []
        rows: list[tuple[str, str, float | None]] = []
        for name, rms_uv in zip(engine.layout.channels, engine.amplitudes_uv().tolist(), strict=True):
            if self.stalled or math.isnan(rms_uv) or name in self.silent_channels:
                why = "flat" if self.stalled else self.silent_channels.get(name, "flat")
                rows.append((name, "no signal" if why == "flat" else why, None))
            else:
                rows.append((name, "large" if rms_uv > _LARGE_UV else "ok", rms_uv))
        return rows

    def run(
        self, should_stop: Callable[[], bool], should_reload: Callable[[], bool] = bool
    ) -> Generator[list[Message], None, None]:
        """Yield each tick's messages, often none. However it ends, the open event is closed and saved."""
        self._began_at = self._heard_at = time.monotonic()
        self.outputs.watchdog.tell("READY=1")
        try:
            self._update_state(0.0)
            self._messages[0] |= {**self.model.identity, "source": self.source.name}
            self._messages[0] |= {"url": self.url} if self.url else {}
            if self.outputs.state and self.outputs.state.last_seen:
                self._say("interrupted", 0.0, last_seen=self.outputs.state.last_seen)
            while not (self.source.finished or should_stop()):
                self.outputs.watchdog.feed()  # here and in no thread, so that a hung loop starves it
                self._beat()
                self._save()
                self._say_faults()
                yield self._announce()
                chunk = self.source.read(self.engine.samples_until_decision if self.engine else 1, TICK_S)
                if chunk:
                    self._take(chunk)
                elif not self.source.finished:
                    self._wait()
                self._check_signal_loss()
                self._follow_reload(should_reload)
            yield self._announce()  # now, since closing may wait for a slow receiver
        except InputError as error:
            yield self._close(str(error))
            raise
        except BaseException as error:
            self._close(repr(error) if isinstance(error, Exception) else "")
            raise
        messages = self._close("", ran_out=not should_stop())
        yield messages
        if failure := self.outputs.faults.current.get("--out") or messages[-1]["error"]:
            raise InputError(failure)

    def _take(self, chunk: Chunk) -> None:
        if self.pipeline is None:
            self.pipeline = Pipeline(self.model, chunk.header, 0.0, chunk.header.signal)
        if chunk.resume_s is not None:
            self._follow(self.pipeline.skip_to(chunk.resume_s))
        if chunk.header is not self.pipeline.header:  # a stream came back with other channels or another rate
            following = Pipeline(self.model, chunk.header, self.time_s)
            self._follow(self.pipeline.engine.finish())
            self.pipeline = following
            self._follow(following.skip_to(self.time_s))
        self.stalled = False
        if len(chunk.raw):
            self._update_state(self.time_s)
            self.history.append(Piece(self.time_s, chunk.header, chunk.raw))
            kept_s = min(_HISTORY_S, _MOST_HISTORY_VALUES / chunk.raw.shape[1] / chunk.header.sfreq)
            while self.history[0].end_s < self.time_s - kept_s:
                self.history.popleft()
            step = self.pipeline.push(chunk.raw)
            if len(step.ends_s):
                self.latencies_ms.append(1000 * (time.monotonic() - chunk.arrived_at))
            self._note_delay(chunk.waited_s)
            self._follow(step)
        self._heard_at, self._heard_until_s = time.monotonic(), self.time_s
        self._set_clock(chunk)

    def _wait(self) -> None:
        silence_s, max_pause_s = time.monotonic() - self._heard_at, self.source.max_pause_s
        if silence_s > max_pause_s:
            self.stalled, self._stall_s = True, silence_s
            self._update_state(self._heard_until_s)
        if silence_s > max(_LONG_STALL_S, max_pause_s) and self.pipeline:
            self._follow(self.pipeline.skip_to(self.now_s))

    def _set_clock(self, chunk: Chunk) -> None:
        """A sender's clock drifts, and a Pi's jumps when it finds the network, so the origin follows ours."""
        now, (checked_at, checked_s) = time.monotonic(), self._clock_checked
        is_replay = chunk.header.signal is not None
        if self._origin is None:
            start = self.source.start or datetime.now()
            self._origin = start if is_replay else start.astimezone(UTC)
        elif is_replay or now - checked_at < _CLOCK_CHECK_S:
            return
        elif math.isclose(self.time_s - checked_s, now - checked_at, rel_tol=0.1):  # it comes in real time
            origin = datetime.now(UTC) - timedelta(seconds=self.time_s + now - chunk.arrived_at)
            if abs((origin - self._origin).total_seconds()) > _CLOCK_TOLERANCE_S:
                self._origin = origin
        self._clock_checked = now, self.time_s

    def _follow(self, step: Step) -> None:
        classified = np.flatnonzero(~np.isnan(step.probabilities))
        changes = step.changes
        if len(classified) and not self.has_classified:
            first_s = float(step.ends_s[classified[0]])
            n_before = sum(change.time_s < first_s for change in changes)
            self._apply(changes[:n_before])
            self.classified_at, changes = time.monotonic(), changes[n_before:]
            self._update_state(first_s)
        self._apply(changes)
        for at in classified:
            second, probability = int(step.ends_s[at]), float(step.probabilities[at])
            if self.probabilities and self.probabilities[-1][0] == second:
                probability = max(probability, self.probabilities.pop()[1])
            self.probabilities.append((second, probability))
            self.classified_at = time.monotonic()
        if self.engine and len(step.quality):
            codes = zip(self.engine.layout.channels, step.quality[-1].tolist(), strict=True)
            silent = {name: quality.REASONS[code] for name, code in codes if code}
            if silent != self.silent_channels:
                self._say("channels", float(step.ends_s[-1]), no_signal=list(silent), reasons=silent)
            self.silent_channels, self.has_baseline = silent, bool(step.has_baseline[-1])
            if self._lost and math.isnan(step.probabilities[-1]):  # the cause may change while it lasts
                self._lost_reason = quality.main_reason(step.quality[-1])
                self._update_state(self.time_s)
        self._warn(step)

    def _warn(self, step: Step) -> None:
        for text in step.warnings:
            if text not in self.warnings:
                self.warnings.append(text)
                self._say("signal_warning", self.time_s, text=text)

    def _apply(self, changes: list[Change]) -> None:
        for change in changes:
            if change.event:
                event = self._continued(change.event)
                change, self._must_save, self._carried = replace(change, event=event), True, None
                self.open_event = event if change.kind == "event_start" else None
                self._onset_time = self._wall_time(event.onset_s) if self.open_event else self._onset_time
                self._say(change.kind, change.time_s, **describe_event(event), onset_time=self._onset_time)
            else:
                self._lost, self._lost_reason = change.kind == "signal_lost", change.reason or "flat"
                if not self._lost:
                    self.classified_at = time.monotonic()
            self.findings.add([change])
            self._update_state(change.time_s)

    def _continued(self, event: Event) -> Event:
        if not (first := self._carried):
            return event
        duration_s = max(event.end_s, first.end_s) - first.onset_s
        return replace(event, onset_s=first.onset_s, alarm_s=first.alarm_s, duration_s=duration_s)

    def _update_state(self, time_s: float) -> None:
        reason = ""
        if self.stalled or self._lost:
            state, reason = "no signal", "stall" if self.stalled else self._lost_reason
        elif self.open_event:
            state = self.open_event.kind
        else:
            state = "monitoring" if self.has_classified else "starting"
        if state == self.state:
            self.reason = reason or self.reason
            return
        if self.state == "no signal":
            self._end_signal_loss(time_s)
        elif state == "no signal":
            self._lost_since_s = time_s
        self.state, self.reason = state, reason
        self._say("state", time_s, state=state, **{"reason": reason} if state == "no signal" else {})

    def _check_signal_loss(self) -> None:
        """Announce a loss once it has lasted. Signal that is back and still filling its window is no loss."""
        if self.state != "no signal" or self._loss_announced:
            return
        lost_s = self.now_s - self._lost_since_s if self.pipeline else time.monotonic() - self._began_at
        is_filling = not self.stalled and self.pipeline is not None and self.pipeline.has_signal
        allowed_s = is_filling * (self.detector.window_s + self.detector.hop_s)
        if lost_s > self.outputs.options.signal_loss_s + allowed_s:
            self._announce_loss(self.now_s, lost_s)

    def _announce_loss(self, time_s: float, lost_s: float) -> None:
        self._loss_announced = True
        onset_time = self._wall_time(self._lost_since_s if self.pipeline else self.now_s - lost_s)
        onset = {"onset_s": round(self._lost_since_s, 3), "onset_time": onset_time}
        self._say("signal_lost", time_s, **onset, duration_s=round(lost_s, 3), reason=self.reason)

    def _end_signal_loss(self, time_s: float) -> None:
        lost_s = time_s - self._lost_since_s
        if not self._loss_announced and lost_s > self.outputs.options.signal_loss_s:
            self._announce_loss(time_s, lost_s)
        if self._loss_announced:
            # A stall that its backlog makes up for leaves no gap in the timeline.
            lost_s = max(lost_s, self._stall_s)
            self._say("signal_back", time_s, duration_s=round(lost_s, 3))
        self._loss_announced, self._stall_s = False, 0.0

    def _note_delay(self, waited_s: float) -> None:
        if waited_s > _BEHIND_S and not self.behind_s:
            self._say("behind", self.time_s, behind_s=round(waited_s, 1))
        elif self.behind_s and waited_s < _CAUGHT_UP_S:
            self._say("caught_up", self.time_s)
        self.behind_s = waited_s if waited_s > (_CAUGHT_UP_S if self.behind_s else _BEHIND_S) else 0.0

    def _follow_reload(self, should_reload: Callable[[], bool]) -> None:
        if self._reload is None and should_reload():
            self._reload = Reload(self.model, self._load, tuple(self.history))
            self._reload.start()
        if self._reload is None or self._reload.is_alive():
            return
        reload, self._reload = self._reload, None
        changed = reload.model is not self.model
        if reload.error:
            self._say("model_refused", self.time_s, **self.model.identity, error=reload.error)
        elif changed and self.history and reload.header is not self.history[-1].header:
            # The channels have changed meanwhile, so the new model is still untried on them.
            self._reload = Reload(self.model, self._load, tuple(self.history))
            self._reload.start()
        else:
            self.model = reload.model
            self._say("model_loaded", self.time_s, **self.model.identity, changed=changed)
            if reload.pipeline:
                self._hand_over(reload.pipeline, reload.steps)

    def _hand_over(self, new: Pipeline, steps: list[Step]) -> None:
        """An event that both models see goes on without a second alarm."""
        now_s, old = self.time_s, self._open_event()
        steps = steps + new.catch_up(tuple(self.history), now_s)
        self.pipeline, seen = new, new.engine.tracker.open_event
        if old and not seen:
            ended = replace(old, duration_s=min(old.end_s, now_s) - old.onset_s)
            self._apply([Change("event_end", now_s, ended)])
        elif seen and not old:
            onset_s = max([seen.onset_s, *(event.end_s for event in self.findings.events[-1:])])
            old = replace(seen, onset_s=onset_s, duration_s=max(seen.end_s - onset_s, 0), alarm_s=now_s)
            self._apply([Change("event_start", now_s, old)])
        self._carried = old if seen else None
        for step in steps:
            self._warn(step)
        of_signal = [change for step in steps for change in step.changes if not change.event]
        is_lost = bool(of_signal) and of_signal[-1].kind == "signal_lost"
        if is_lost != self._lost:
            self._apply([replace(of_signal[-1], time_s=now_s) if is_lost else Change("signal_found", now_s)])

    def _open_event(self) -> Event | None:
        """As far as it is known now. `open_event` is as it was announced."""
        event = self.engine and self.engine.tracker.open_event
        return self._continued(event) if event else None

    def _beat(self) -> None:
        every_s, now = self.outputs.options.heartbeat_s, time.monotonic()
        if every_s and now - self._heartbeat_at >= every_s:
            is_late = now - self._heartbeat_at >= 2 * every_s
            self._heartbeat_at = now if is_late else self._heartbeat_at + every_s
            self._say(
                "heartbeat",
                self.now_s,
                state=self.state,
                has_baseline=self.has_baseline and self.has_classified,
                classified_ago_s=round(now - self.classified_at, 1) if self.has_classified else None,
                n_events=self.n_events,
                failed_outputs=list(self.outputs.faults.current),
            )

    def _wall_time(self, time_s: float) -> str:
        """Counted back from now, since a sender's clock drifts against ours over a long session."""
        ago = timedelta(seconds=self.now_s - time_s + self.behind_s)
        return (datetime.now(UTC) - ago).astimezone().isoformat(timespec="seconds")

    def _say(self, kind: str, time_s: float, /, **details: Any) -> None:
        now = datetime.now().astimezone().isoformat(timespec="milliseconds")
        self._messages.append({"type": kind, "time_s": round(time_s, 3), "time": now, **details})

    def _save(self, is_last: bool = False) -> None:
        now, is_urgent, self._must_save = time.monotonic(), self._must_save or is_last, False
        is_due = max(now - self._saved_at, self.time_s - self._saved_until_s) >= _SAVE_EVERY_S
        if not self.outputs.writers or not (is_urgent or is_due):
            return
        self._saved_at, self._saved_until_s, open_event = now, self.time_s, self._open_event()
        snapshot = Snapshot(
            model=self.model,
            pieces=tuple(self.history),
            channels_in_use=self.pipeline.montage.sources if self.pipeline else (),
            events=[*self.findings.events, *filter(None, [open_event])],
            event_is_open=open_event is not None,
            no_signal=self.findings.no_signal(self.time_s),
            time_s=self.time_s,
            start=self.source.start and self.clock(0),
            clock=self.clock,
            has_classified=self.has_classified,
            is_urgent=is_urgent,
            is_last=is_last,
        )
        for writer in self.outputs.writers.values():
            writer.put(snapshot)

    def _say_faults(self) -> None:
        for output, error in self.outputs.faults.take_changes():
            details = {"error": error} if error else {}
            self._say("output_failed" if error else "output_back", self.now_s, output=output, **details)

    def _announce(self) -> list[Message]:
        messages, self._messages = self._messages, []
        common = {"SEIZURE_TF_SOURCE": self.source.name, "SEIZURE_TF_MODEL": str(self.detector.model.path)}
        self.outputs.announce(messages, common)
        return messages

    def _close(self, error: str, ran_out: bool = False) -> list[Message]:
        with self.resources:
            self.resources.callback(self.outputs.close)
            self.resources.callback(self.source.close)
            try:
                if self.pipeline and self.stalled:
                    self._follow(self.pipeline.skip_to(self.now_s))
                if self.pipeline:
                    self._follow(self.pipeline.engine.finish())
            except Exception as failure:  # the engine may be what failed, and the stop must be announced
                error = error or repr(failure)
            if ran_out and not self.has_classified:
                error = (
                    f"{self.source.name} ended without {self.detector.shortest_signal_s:.3g} s of signal "
                    "in a row. Check the source, --sfreq and --unit."
                )
            self._save(is_last=True)
            messages = self._announce()
            self.outputs.finish_files()
            self._say_faults()
            latencies = np.percentile(self.latencies_ms or [math.nan], [50, 99, 100]).round(2).tolist()
            self._say(
                "stopped",
                self.time_s,
                n_events=len(self.findings.events),
                no_signal_s=round(total_s(self.findings.no_signal(self.time_s)), 3),
                **dict(zip(("latency_p50_ms", "latency_p99_ms", "latency_max_ms"), latencies, strict=True)),
                failed_outputs=list(self.outputs.faults.current),
                error=error or None,
            )
            return messages + self._announce()


def _local_time(origin: datetime, time_s: float) -> datetime:
    moment = origin + timedelta(seconds=time_s)
    return moment.astimezone().replace(tzinfo=None) if moment.tzinfo else moment
