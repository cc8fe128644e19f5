"""A model with the settings that it runs under: the user's, else its metadata's, else the defaults."""

import logging
import math
from dataclasses import dataclass

from seizure_tf.conditioning.conditioner import Conditioning
from seizure_tf.datasets.dataset import SEIZURE
from seizure_tf.detection.event_rule import DEFAULT_THRESHOLD, EventRule
from seizure_tf.detection.warning_rule import AlarmRule
from seizure_tf.errors import InputError
from seizure_tf.exported.model import ExportedModel, load_model
from seizure_tf.exported.shipped import default_detector
from seizure_tf.files import PathLike

log = logging.getLogger(__name__)

DEFAULT_HOP_S = 1.0
_LONGEST_HOP_S = 3600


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
        return self.model.metadata.n_times / self.model.metadata.sfreq

    @property
    def hop_s(self) -> float:
        return self.hop_samples / self.model.metadata.sfreq

    @property
    def shortest_event_s(self) -> float:
        """How much signal an event needs."""
        if isinstance(self.rule, AlarmRule):
            return self.rule.consecutive * self.window_s
        return self.rule.min_duration_s

    @property
    def event_kind(self) -> str:
        return "warning" if isinstance(self.rule, AlarmRule) else "seizure"


def load_detector(
    model: PathLike | ExportedModel | None = None, threshold: float | None = None, hop_s: float | None = None
) -> Detector:
    """Open `model`, by default the shipped detector. A predictor hops by its window, a detector by 1 s."""
    if threshold is not None and not 0 <= threshold <= 1:
        raise InputError(f"--threshold is {threshold}. Give a probability from 0 to 1.")
    if hop_s is not None and not 0 < hop_s <= _LONGEST_HOP_S:
        raise InputError(f"--hop is {hop_s}. Give a time above 0 and up to {_LONGEST_HOP_S} seconds.")
    if not isinstance(model, ExportedModel):
        model = load_model(default_detector() if model is None else model)
    metadata = model.metadata
    try:
        conditioning = Conditioning.from_dict(metadata.conditioning)
        rule = (
            EventRule.from_dict(metadata.event_rule)
            if metadata.alarm is None
            else AlarmRule.from_dict(metadata.alarm)
        )
    except InputError as error:
        raise InputError(f"{model.path}: {error} Upgrade seizure-tf, or export the model again.") from error
    positive = rule.positive_class if isinstance(rule, AlarmRule) else SEIZURE
    if positive not in metadata.classes:
        raise InputError(
            f"{model.path} has no class named {positive!r}: it tells apart {', '.join(metadata.classes)}. "
            "Train one with --task binary, or leave out --model to use the shipped detector."
        )
    if metadata.simulated:
        log.warning(f"{model.path} was trained on simulated EEG. Its answers on real EEG mean nothing.")

    if threshold is None:
        threshold = DEFAULT_THRESHOLD if metadata.threshold is None else metadata.threshold
    if hop_s is None and isinstance(rule, AlarmRule):
        hop_samples = float(metadata.n_times)
    else:
        hop_samples = (hop_s or DEFAULT_HOP_S) * metadata.sfreq
    if hop_samples < 1.5:  # so that 0.006 s at 173.61 Hz means every sample
        hop_samples = 1.0
    elif hop_s and hop_samples > math.ceil(1.05 * metadata.n_times):
        window_s = metadata.n_times / metadata.sfreq
        log.warning(
            f"--hop {hop_s:g} is longer than the {window_s:.3g} s window, so some signal goes unseen."
        )
    return Detector(model, conditioning, rule, threshold, hop_samples, metadata.classes.index(positive))
