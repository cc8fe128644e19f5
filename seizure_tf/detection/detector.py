"""A model with the settings that it runs under: the user's, else its metadata's, else the defaults."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

from seizure_tf.conditioning.baseline import SECOND
from seizure_tf.conditioning.conditioner import Conditioning
from seizure_tf.datasets.dataset import SEIZURE
from seizure_tf.detection.event_rule import DEFAULT_THRESHOLD, EventRule, EventTracker
from seizure_tf.detection.operating_point import threshold_for
from seizure_tf.detection.warning_rule import AlarmRule, AlarmTracker
from seizure_tf.errors import InputError, unknown_choice
from seizure_tf.exported.in_memory import ModelLike, open_model
from seizure_tf.exported.metadata import Metadata
from seizure_tf.exported.model import ExportedModel
from seizure_tf.exported.shipped import default_detector
from seizure_tf.recordings.blocks import EegSignal, open_signal
from seizure_tf.recordings.recording import Recording

log = logging.getLogger(__name__)

DEFAULT_HOP_S = 1.0
SHORTEST_CLIP_S = 1.0
_LONGEST_HOP_S = 3600

RuleLike = EventRule | Mapping[str, Any]
"""A whole rule, or the settings of the model's own rule to change."""


@dataclass(frozen=True)
class Detector:
    """Made by `load_detector`. It is a predictor where its rule is an `AlarmRule`."""

    model: ExportedModel
    conditioning: Conditioning
    rule: EventRule | AlarmRule
    threshold: float
    hop_samples: float
    """At the model's rate. Each window starts on the sample nearest to a multiple of it."""
    positive_index: int

    @property
    def window_s(self) -> float:
        return self._window_samples / self.model.metadata.sfreq

    @property
    def _window_samples(self) -> int:
        """A streaming model's window is its step."""
        return SECOND if self.model.metadata.streaming else self.model.metadata.n_times

    @property
    def hop_s(self) -> float:
        return self.hop_samples / self.model.metadata.sfreq

    @property
    def classifies_clips(self) -> bool:
        """Whether a stretch shorter than the window is filled and classified, as by `scalp-cnn`."""
        metadata = self.model.metadata
        for_events = metadata.hop_s is not None and isinstance(self.rule, EventRule)
        return for_events and metadata.n_chans == 1 and self.window_s > SHORTEST_CLIP_S

    judges_clips = classifies_clips  # its released name

    @property
    def shortest_samples(self) -> int:
        """The least signal that is classified, at the model's rate."""
        metadata = self.model.metadata
        return round(SHORTEST_CLIP_S * metadata.sfreq) if self.classifies_clips else self._window_samples

    @property
    def shortest_signal_s(self) -> float:
        return self.shortest_samples / self.model.metadata.sfreq

    @property
    def shortest_event_s(self) -> float:
        """How much signal an event needs."""
        if isinstance(self.rule, AlarmRule):
            return self.rule.consecutive * self.window_s
        return self.rule.min_clip_s(self.window_s) if self.classifies_clips else self.rule.min_duration_s

    @property
    def event_kind(self) -> str:
        return "warning" if isinstance(self.rule, AlarmRule) else "seizure"

    def choose_channels(self, recording: Recording) -> EegSignal:
        """The channels that the model names, else the EEG in the montage that it was trained on."""
        metadata = self.model.metadata
        return open_signal(recording, metadata.channels, bipolar=metadata.montage == "bipolar")

    def tracker(self, channels: Sequence[str]) -> EventTracker | AlarmTracker:
        """The rule, ready for the first window of a signal with these channels."""
        if isinstance(self.rule, AlarmRule):
            return AlarmTracker(self.rule, self.threshold, self.window_s, self.hop_s)
        return EventTracker(self.rule, self.threshold, self.window_s, channels, self.classifies_clips)

    def at(
        self,
        threshold: float | None = None,
        false_alarms_per_day: float | None = None,
        rule: RuleLike | None = None,
    ) -> "Detector":
        """The same model with whichever of these settings are given."""
        path = self.model.path
        if false_alarms_per_day is not None:
            if threshold is not None:
                raise InputError("--threshold and --false-alarms-per-day both set the threshold. Give one.")
            threshold = threshold_for(self.model.metadata.operating_curve, false_alarms_per_day, path)
        if threshold is not None and not 0 <= threshold <= 1:
            raise InputError(f"--threshold is {threshold}. Give a probability from 0 to 1.")
        if isinstance(rule, Mapping):
            rule = cast(EventRule, self.rule.from_dict(self.rule.to_dict() | dict(rule)))
        if rule is not None and not isinstance(rule, type(self.rule)):
            raise InputError(
                f"{path} gives {self.event_kind}s by an {type(self.rule).__name__}, and cannot take "
                f"rule={rule!r}. Give one of that kind, or leave it out."
            )
        if rule not in (None, self.rule) and self.model.metadata.operating_curve:
            log.warning(
                f"The false-alarm rate of {path.name} was measured with its own event rule, and does not "
                'hold for this one. To change one setting alone, give rule={"top_channels": 2}.'
            )
        return replace(
            self, threshold=self.threshold if threshold is None else threshold, rule=rule or self.rule
        )


def load_detector(
    model: ModelLike | None = None,
    threshold: float | None = None,
    hop_s: float | None = None,
    false_alarms_per_day: float | None = None,
    rule: RuleLike | None = None,
) -> Detector:
    """Open a file, a shipped model's name, a run or a Keras model; by default the shipped detector."""
    if hop_s is not None and not 0 < hop_s <= _LONGEST_HOP_S:
        raise InputError(f"--hop is {hop_s}. Give a time above 0 and up to {_LONGEST_HOP_S} seconds.")
    if not isinstance(model, ExportedModel):
        model = open_model(default_detector() if model is None else model)
    metadata = model.metadata
    try:
        conditioning = Conditioning.from_dict(metadata.conditioning)
        own_rule = (
            EventRule.from_dict(metadata.event_rule)
            if metadata.alarm is None
            else AlarmRule.from_dict(metadata.alarm)
        )
        if metadata.montage not in (None, "bipolar"):
            raise unknown_choice("montage", metadata.montage, ["bipolar"])
    except InputError as error:
        raise InputError(f"{model.path}: {error} Upgrade seizure-tf, or export the model again.") from error
    positive = own_rule.positive_class if isinstance(own_rule, AlarmRule) else SEIZURE
    if positive not in metadata.classes:
        raise InputError(
            f"{model.path} has no class named {positive!r}: it tells apart {', '.join(metadata.classes)}. "
            "Train one with --task binary, or leave out --model to use the shipped detector."
        )
    if metadata.simulated:
        log.warning(f"{model.path} was trained on simulated EEG. Its results on real EEG mean nothing.")
    elif metadata.hop_s is None and metadata.alarm is None and metadata.operating_curve is None:
        log.warning(
            f"{model.path.name} classifies windows and was never calibrated for events, so its rate of false "
            "alarms is unknown. Leave out --model to use the default detector."
        )

    own_threshold = DEFAULT_THRESHOLD if metadata.threshold is None else metadata.threshold
    hop_samples, index = _hop_samples(metadata, hop_s), metadata.classes.index(positive)
    detector = Detector(model, conditioning, own_rule, own_threshold, hop_samples, index)
    return detector.at(threshold, false_alarms_per_day, rule)


def _hop_samples(metadata: Metadata, hop_s: float | None) -> float:
    """The user's hop, else the model's. Without either a predictor hops by its window, a detector by 1 s."""
    if metadata.streaming:
        if hop_s not in (None, metadata.hop_s):
            log.warning(f"{metadata.model} classifies each second once, so --hop {hop_s:g} has no effect.")
        return float(SECOND)
    if not (hop_s or metadata.hop_s) and metadata.alarm is not None:
        return float(metadata.n_times)
    hop_samples = (hop_s or metadata.hop_s or DEFAULT_HOP_S) * metadata.sfreq
    if hop_samples < 1.5:  # so that 0.006 s at 173.61 Hz means every sample
        return 1.0
    if hop_s and hop_samples > math.ceil(1.05 * metadata.n_times):
        window_s = metadata.n_times / metadata.sfreq
        log.warning(
            f"--hop {hop_s:g} is longer than the {window_s:.3g} s window, so some signal goes unseen."
        )
    return hop_samples
