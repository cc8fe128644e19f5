"""A stack of preprocessing layers, named as in `train --preprocess`, in front of any classifier."""

from collections.abc import Callable, Sequence
from typing import Any

import keras

from seizure_tf.errors import InputError, unknown_choice
from seizure_tf.layers.bandpass import BandPass
from seizure_tf.layers.preprocessing import Preprocessing
from seizure_tf.layers.savgol import SavitzkyGolay
from seizure_tf.layers.wavelet_bands import WaveletPacketBands
from seizure_tf.layers.zscore import ZScore

Builder = Callable[[int, int, int, float], keras.Model]

# Each step's layer, and its settings with their defaults. `savgol:11:2` replaces them in order.
STEPS: dict[str, tuple[type[Preprocessing], dict[str, Any]]] = {
    "zscore": (ZScore, {}),
    "savgol": (SavitzkyGolay, {"window_length": 25, "polyorder": 3}),
    "wavelet-bands": (WaveletPacketBands, {"wavelet": "db4", "level": 3}),
    "bandpass": (BandPass, {"low_hz": 0.5, "high_hz": 40.0, "order": 4}),
}


def with_preprocessing(builder: Builder, names: Sequence[str]) -> Builder:
    """A builder whose model starts with the named steps, such as `["zscore", "savgol:11:2"]`."""
    steps = [_parse(name) for name in names]
    if not steps:
        return builder

    def build(n_times: int, n_chans: int, n_classes: int, sfreq: float) -> keras.Model:
        x = window = keras.Input((n_times, n_chans), name="eeg")
        for position, (layer, settings) in enumerate(steps, start=1):
            rate = {"sfreq": sfreq} if layer is BandPass else {}
            x = layer(**settings, **rate, name=f"preprocess_{position}")(x)
        classifier = builder(n_times, x.shape[2], n_classes, sfreq)
        # `call` lays the classifier's layers into this graph, where calling the model would nest it. The
        # clone leaves each layer with one input and one output, as in a model written by hand.
        joined = keras.Model(window, classifier.call(x), name=classifier.name)
        if not all(map(_can_be_cloned, joined.layers)):
            return joined
        model = keras.models.clone_model(joined)
        model.set_weights(joined.get_weights())
        return model

    return build


def _can_be_cloned(layer: keras.Layer) -> bool:
    """A user's own layer or function may not come back from its configuration."""
    parts = (type(layer), getattr(layer, "function", None), getattr(layer, "activation", None))
    return all(part.__module__.startswith(("keras.", "seizure_tf.")) for part in parts if part)


def _parse(step: str) -> tuple[type[Preprocessing], dict[str, Any]]:
    name, *values = step.strip().split(":")
    if name not in STEPS:
        raise unknown_choice("preprocessing step", name, STEPS)
    layer, defaults = STEPS[name]
    try:
        keys = list(defaults)[: len(values)]
        given = {key: type(defaults[key])(value) for key, value in zip(keys, values, strict=True)}
    except ValueError:
        form = ":".join([name, *map(str.upper, defaults)])
        example = ":".join([name, *map(str, defaults.values())])
        raise InputError(f"Cannot read the step {step!r}. Its form is {form}, as in {example}.") from None
    return layer, defaults | given
