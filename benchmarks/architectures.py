"""Six networks that people bring, written from their papers in plain Keras and with no thought for export.

Each takes `[n_times, n_chans]` in µV, and is built by `(n_times, n_chans, n_classes)`.
"""

import keras
from keras import layers, ops


def _scaled(n_times: int, n_chans: int) -> tuple[keras.KerasTensor, keras.KerasTensor]:
    window = keras.Input((n_times, n_chans))
    return window, layers.Rescaling(1 / 100)(window)


def _norm(x: keras.KerasTensor) -> keras.KerasTensor:
    return layers.BatchNormalization(momentum=0.9)(x)


def _electrodes_by_time(x: keras.KerasTensor) -> keras.KerasTensor:
    return layers.Reshape((x.shape[2], x.shape[1], 1))(layers.Permute((2, 1))(x))


def _classifier(window: keras.KerasTensor, x: keras.KerasTensor, n_classes: int, name: str) -> keras.Model:
    return keras.Model(window, layers.Dense(n_classes, "softmax", name="classes")(x), name=name)


def eegnet(n_times: int, n_chans: int, n_classes: int) -> keras.Model:
    """EEGNet-8,2. Lawhern et al. 2018, doi:10.1088/1741-2552/aace8c."""
    window, x = _scaled(n_times, n_chans)
    x = layers.Conv2D(8, (1, 64), padding="same", use_bias=False, name="temporal")(_electrodes_by_time(x))
    x = layers.DepthwiseConv2D((n_chans, 1), depth_multiplier=2, use_bias=False, name="spatial")(_norm(x))
    x = layers.Dropout(0.25)(layers.AveragePooling2D((1, 4))(layers.ELU()(_norm(x))))
    x = layers.SeparableConv2D(16, (1, 16), padding="same", use_bias=False, name="separable")(x)
    x = layers.Dropout(0.25)(layers.AveragePooling2D((1, 8))(layers.ELU()(_norm(x))))
    return _classifier(window, layers.Flatten()(x), n_classes, "eegnet")


def shallow_convnet(n_times: int, n_chans: int, n_classes: int) -> keras.Model:
    """Schirrmeister et al. 2017, doi:10.1002/hbm.23730."""
    window, x = _scaled(n_times, n_chans)
    x = layers.Conv2D(40, (1, 25), name="temporal")(_electrodes_by_time(x))
    x = _norm(layers.Conv2D(40, (n_chans, 1), use_bias=False, name="spatial")(x))
    x = layers.AveragePooling2D((1, 75), (1, 15))(ops.square(x))
    x = layers.Dropout(0.5)(ops.log(ops.maximum(x, 1e-6)))
    return _classifier(window, layers.Flatten()(x), n_classes, "shallow_convnet")


def resnet(n_times: int, n_chans: int, n_classes: int) -> keras.Model:
    """The stem and basic blocks of He et al. 2016, doi:10.1109/CVPR.2016.90, in 1D at half the width."""
    window, x = _scaled(n_times, n_chans)
    x = layers.ReLU()(_norm(layers.Conv1D(32, 7, 2, "same", use_bias=False, name="stem")(x)))
    x = layers.MaxPooling1D(3, 2, "same")(x)
    for block, (filters, stride) in enumerate([(32, 1), (32, 1), (64, 2), (64, 1), (128, 2), (128, 1)], 1):
        y = layers.Conv1D(filters, 3, stride, "same", use_bias=False, name=f"block{block}_a")(x)
        y = layers.ReLU()(_norm(y))
        y = _norm(layers.Conv1D(filters, 3, padding="same", use_bias=False, name=f"block{block}_b")(y))
        if stride > 1:
            x = _norm(layers.Conv1D(filters, 1, stride, use_bias=False, name=f"block{block}_skip")(x))
        x = layers.ReLU()(layers.Add()([x, y]))
    return _classifier(window, layers.GlobalAveragePooling1D()(x), n_classes, "resnet")


def tcn(n_times: int, n_chans: int, n_classes: int) -> keras.Model:
    """Bai, Kolter and Koltun 2018, doi:10.48550/arXiv.1803.01271, without weight normalization."""
    window, x = _scaled(n_times, n_chans)
    for dilation in (1, 2, 4, 8, 16, 32):
        y = x
        for part in "ab":
            settings = {"padding": "causal", "dilation_rate": dilation, "name": f"level{dilation}_{part}"}
            y = layers.SpatialDropout1D(0.05)(layers.Conv1D(32, 4, activation="relu", **settings)(y))
        if x.shape[-1] != y.shape[-1]:
            x = layers.Conv1D(32, 1, name="skip")(x)
        x = layers.ReLU()(layers.Add()([x, y]))
    return _classifier(window, x[:, -1], n_classes, "tcn")


def cnn_gru(n_times: int, n_chans: int, n_classes: int) -> keras.Model:
    """ChronoNet. Roy, Kiral-Kornek and Harrer 2018, doi:10.48550/arXiv.1802.00308."""
    window, x = _scaled(n_times, n_chans)
    for block in (1, 2, 3):
        filters = [
            layers.Conv1D(32, n, 2, "same", activation="relu", name=f"conv{block}_{n}") for n in (2, 4, 8)
        ]
        x = layers.Concatenate()([each(x) for each in filters])
    earlier = []
    for number in (1, 2, 3):
        earlier.append(layers.GRU(32, return_sequences=True, name=f"gru{number}")(x))
        x = layers.Concatenate()(list(earlier)) if number > 1 else earlier[0]
    return _classifier(window, layers.GRU(32, name="gru4")(x), n_classes, "cnn_gru")


@keras.saving.register_keras_serializable(package="benchmarks")
class Positions(layers.Layer):
    """Adds a learned vector to each step."""

    def build(self, shape: tuple[int, ...]) -> None:
        self.table = self.add_weight(shape=shape[1:], initializer="random_normal")

    def call(self, x: keras.KerasTensor) -> keras.KerasTensor:
        return x + self.table


def transformer(n_times: int, n_chans: int, n_classes: int) -> keras.Model:
    """Two encoder layers of Vaswani et al. 2017, doi:10.48550/arXiv.1706.03762, on patches of 16 samples."""
    window, x = _scaled(n_times, n_chans)
    x = Positions(name="positions")(layers.Conv1D(64, 16, 16, name="patches")(x))
    for number in (1, 2):
        y = layers.MultiHeadAttention(4, 16, name=f"attention{number}")(x, x)
        x = layers.LayerNormalization(name=f"norm{number}_a")(x + layers.Dropout(0.1)(y))
        y = layers.Dense(64, name=f"narrow{number}")(layers.Dense(256, "relu", name=f"wide{number}")(x))
        x = layers.LayerNormalization(name=f"norm{number}_b")(x + layers.Dropout(0.1)(y))
    return _classifier(window, layers.GlobalAveragePooling1D()(x), n_classes, "transformer")


ARCHITECTURES = {
    "EEGNet": eegnet,
    "ShallowConvNet": shallow_convnet,
    "ResNet": resnet,
    "TCN": tcn,
    "CNN + GRU": cnn_gru,
    "Transformer": transformer,
}
