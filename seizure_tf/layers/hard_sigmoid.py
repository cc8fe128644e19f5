"""The activation that stands for `hard_sigmoid` in a model saved by Keras 2."""

from typing import Any

import keras


@keras.saving.register_keras_serializable(package="seizure_tf")
def keras2_hard_sigmoid(x: Any) -> Any:
    """Its slope is 1/5. That of Keras 3's `hard_sigmoid` is 1/6."""
    return keras.ops.clip(0.2 * x + 0.5, 0.0, 1.0)
