"""Liu et al. 2020, doi:10.1109/ACCESS.2020.2976156: two 8 × 8 convolutions followed by an LSTM.

The paper's input is the 100 recordings of one class, stacked as if they were channels. `--split paper` builds
that input. Otherwise the model takes the data's own channels, and its kernels' height shrinks to fit.

Where the paper is silent or contradicts itself, we chose:
- The dense layer of 10 acts on each time step, without activation, so that the LSTM has a sequence to read.
- The LSTM starts with a long memory (`first_weights.py`), and passes on its last step only.
- The paper gives the dropout rate as both 0.3 and 0.5: here 0.3 after the convolutions, 0.5 after the LSTM.
- It gives two schedules for one network's rate (× 0.1 every 50 epochs, × 0.2 every 5), and neither epochs
  nor batch size: here the rate falls from its 0.005 along a cosine, over 30 epochs in batches of 64.
- It gives no overlap. Stacked windows overlap by half, and keep the last epoch. One second is its 174 samples
  on the stacks, and otherwise 178 as for the other models.
- It does not say whether test windows get the noise of its table 4. Here they do.
"""

from dataclasses import replace
from typing import Any

from seizure_tf.datasets.stacks import stack_windows
from seizure_tf.keras_compat import KerasModel
from seizure_tf.models.first_weights import start_with_long_memory
from seizure_tf.models.spec import ModelSpec, Recipe


def convolutions(window: Any) -> Any:
    """The paper's DCNN module: `[batch, time, channels]` to `[batch, time - 14, features]`."""
    from keras import layers

    x = layers.Reshape((*window.shape[1:], 1), name="image")(window)
    for number, filters in ((1, 4), (2, 8)):
        x = layers.Conv2D(filters, (8, min(8, x.shape[2])), name=f"conv_{number}")(x)
        x = layers.BatchNormalization(momentum=0.9, name=f"norm_{number}")(x)
        x = layers.ReLU(name=f"relu_{number}")(x)
    x = layers.Reshape((x.shape[1], x.shape[2] * x.shape[3]), name="steps")(x)
    return layers.Dropout(0.3, name="dropout_1")(x)


def build(n_times: int, n_chans: int, n_classes: int, sfreq: float) -> KerasModel:
    """The paper's figure 4."""
    import keras
    from keras import layers

    window = keras.Input((n_times, n_chans), name="eeg")
    x = convolutions(window)
    x = layers.Dense(10, name="dense")(x)
    x = layers.LSTM(30, name="lstm")(x)
    x = layers.Dropout(0.5, name="dropout_2")(x)
    probabilities = layers.Dense(n_classes, activation="softmax", dtype="float32", name="classes")(x)
    model = keras.Model(window, probabilities, name="c_lstm")
    start_with_long_memory(model.get_layer("lstm"))
    return model


RECIPE = Recipe(epochs=30, batch_size=64, learning_rate=0.005, schedule="cosine", clip_norm=1.0)
# The stacks give about 115 training windows, too few for batches of 64.
STACK_RECIPE = replace(RECIPE, epochs=20, batch_size=16)

SPEC = ModelSpec(
    name="c-lstm",
    summary="Two 8 × 8 convolutions and an LSTM on one-second windows",
    citation="Liu et al. 2020, doi:10.1109/ACCESS.2020.2976156",
    build=build,
    data="bonn",
    task="five-class",
    sfreq=173.61,
    n_times=178,
    recipe=RECIPE,
    task_recipes={"paper": STACK_RECIPE},
    paper_windows=stack_windows,
    paper_test_share=0.5,
)
