"""`context-cnn`, the default detector: a causal network that compares each channel with its own baseline."""

from typing import TYPE_CHECKING

from seizure_tf.models.spec import ModelSpec, Recipe

if TYPE_CHECKING:
    import keras


def build(n_times: int, n_chans: int, n_classes: int, sfreq: float) -> "keras.Model":
    import keras

    from seizure_tf.layers.context import ContextNetwork

    window = keras.Input((n_times, n_chans), name="eeg_uv")
    return keras.Model(window, ContextNetwork(name="probabilities")(window), name="context_cnn")


SPEC = ModelSpec(
    name="context-cnn",
    summary="Streaming seizure detector for scalp EEG, with each channel's own baseline",
    citation="seizure-tf",
    build=build,
    data="chbmit",
    task="binary",
    sfreq=64.0,
    n_times=512,
    recipe=Recipe(
        epochs=18,
        batch_size=80,
        learning_rate=1.2e-2,
        schedule="cosine",
        keep="last",
        weight_decay=0.1,
        max_epoch_windows=60_000,
    ),
    is_detector=True,
    hop_s=1.0,
    event_rule={"top_channels": 3, "smooth_s": 48.0, "min_duration_s": 0.0, "merge_s": 15.0, "evidence": 4.0},
    trainer="context",
)
