from pathlib import Path

import numpy as np
import pytest

from seizure_tf.latency.rewriting import in_float32
from tests.boards.converted import eeg_like
from tests.boards.second_runtime import answers_on_second_runtime
from tests.export.answers import answers, opened, operators

SHIPPED = Path(__file__).parents[2] / "models_export"


@pytest.mark.parametrize("name", ["edge-cnn-binary", "cnn-lstm-binary"])
def test_the_float_twin_is_the_same_model_without_int8(name, tmp_path):
    content, windows = (SHIPPED / f"{name}-int8.tflite").read_bytes(), eeg_like(8, 178, 1)
    windows[-1, :, 0] = 600 * np.sin(np.arange(178) / 5) ** 9  # large spikes, so that both classes occur
    twin = in_float32(content)
    assert np.int8 not in {tensor["dtype"] for tensor in opened(twin).get_tensor_details()}
    assert operators(twin) == [kind for kind in operators(content) if "QUANTIZE" not in kind]
    assert in_float32(twin) is None
    expected = answers(content, windows)
    assert np.ptp(expected[:, 1]) > 0.5
    np.testing.assert_allclose(answers(twin, windows), expected, atol=0.1)

    (tmp_path / "twin.tflite").write_bytes(twin)
    (second,) = answers_on_second_runtime([(tmp_path / "twin.tflite", windows)])
    np.testing.assert_allclose(second, expected, atol=0.1)
