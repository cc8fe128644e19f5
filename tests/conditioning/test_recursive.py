import subprocess
import sys

import numpy as np
import pytest
from scipy.signal import butter, sosfilt

from seizure_tf.conditioning import recursive


@pytest.mark.parametrize("run", [recursive.run_sections, recursive._public_loop])
def test_either_loop_gives_scipys_bits_across_blocks(run):
    sections, signal = butter(4, 0.3, output="sos"), np.random.default_rng(0).normal(size=(3, 100))
    blocks, state = [signal[:, :37].copy(), signal[:, 37:].copy()], np.zeros((3, 2, 2))
    for block in blocks:
        run(sections, block, state)
    np.testing.assert_array_equal(np.hstack(blocks), sosfilt(sections, signal))


def test_the_detectors_rate_needs_no_scipy_signal_and_leaves_it_whole():
    program = """
import sys, numpy, seizure_tf
seizure_tf.condition(numpy.ones((99, 2)), 256, 64)
assert "scipy.signal" not in sys.modules
from scipy.signal import sosfilt
assert sosfilt([[2., 0, 0, 1, 0, 0]], [1.]) == [2]
"""
    subprocess.run([sys.executable, "-W", "error", "-c", program], check=True)
