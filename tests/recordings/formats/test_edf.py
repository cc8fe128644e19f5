import pickle
import subprocess
import sys
from datetime import datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from seizure_tf.errors import InputError
from seizure_tf.recordings.blocks import open_signal
from seizure_tf.recordings.read import read_recording
from tests.properties import examples
from tests.recordings.formats.edf_bytes import FIXED_FIELDS, SIGNAL_FIELDS, edf_bytes, noise

DIGITAL = noise(400)
FP1 = [("Fp1", DIGITAL)]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("edf") / "night.edf"

    def read(content, **options):
        path.write_bytes(content)
        return read_recording(path, **options)

    return read


def samples(recording):
    return open_signal(recording).read()[:, 0]


@pytest.mark.parametrize(
    ("fields", "microvolts"),
    [
        ({}, 0.5),
        ({"unit": "µV"}, 0.5),
        ({"unit": "µV".encode()}, 0.5),
        ({"unit": "μV".encode()}, 0.5),
        ({"unit": ""}, 0.5),
        ({"unit": "mV"}, 500),
        ({"unit": "V", "physical_min": "-.002048", "physical_max": ".002047"}, 1),
        ({"physical_max": "1023,5", "record_s": "1,0"}, 0.5),
        ({"physical_min": 1024, "physical_max": -1023.5}, -0.5),
        ({"n_records": -1}, 0.5),
        ({"patient": "Müller Zoë", "n_records": b"4\0\0\0"}, 0.5),
        ({"bdf": True}, 0.5),
    ],
)
def test_headers_as_programs_write_them_give_microvolts(read, fields, microvolts):
    recording = read(edf_bytes(FP1, 4, **fields))
    assert (recording.duration_s, recording.channels[0].sfreq, recording.notes) == (4, 100, ())
    np.testing.assert_allclose(samples(recording), DIGITAL * microvolts, rtol=1e-6, atol=1e-6)


def test_a_cut_off_record_is_left_out_with_a_warning(read, caplog):
    np.testing.assert_array_equal(samples(read(edf_bytes(FP1, 4)[:-7])), DIGITAL[:300] / 2)
    assert "promises 4 records, and the file holds 3" in caplog.text
    assert "cut off" in caplog.text


@pytest.mark.parametrize(
    ("fields", "start"),
    [
        ({}, datetime(2021, 3, 2, 23, 59, 58)),
        ({"date": "02.03.85"}, datetime(1985, 3, 2, 23, 59, 58)),
        ({"date": "02.03.yy", "recording": "Startdate 02-MAR-2091 X X X"}, datetime(2091, 3, 2, 23, 59, 58)),
        ({"date": "00.00.00"}, None),
        ({"date": "01.01.85"}, None),
        ({"recording": "Startdate X X X X"}, None),
        ({"date": "31.02.20"}, None),
        ({"time": "27.00.00"}, None),
    ],
)
def test_the_start_is_read_or_unknown(read, fields, start):
    assert read(edf_bytes(FP1, 4, **fields)).start == start


def test_times_after_a_gap_stay_true(read):
    marks = [(11.25, 0.5, "Anfall ä".encode("latin-1"))]
    recording = read(
        edf_bytes(FP1, 4, onsets=[0.25, 1.25, 10.25, 11.25], annotations=marks, reserved="EDF+D")
    )
    assert (recording.duration_s, recording.gaps) == (12, ((2, 10),))
    assert recording.annotations == ((11, 0.5, "Anfall ä"),)
    assert recording.start.microsecond == 250_000
    blocks = list(open_signal(recording).blocks(5))
    assert [(b.onset_s, b.is_gap) for b in blocks] == [(0, False), (2, True), (7, True), (10, False)]
    expected = np.concatenate([DIGITAL[:200] / 2, np.full(800, np.nan), DIGITAL[200:] / 2])
    np.testing.assert_array_equal(samples(recording), expected)


def test_a_file_marked_continuous_has_a_gap_only_where_its_stamps_are_sound(read):
    assert read(edf_bytes(FP1, 4, onsets=[0, 1, 60, 61])).gaps == ((2, 60),)
    assert read(edf_bytes(FP1, 4, onsets=[0, 0, 0, 0])).duration_s == 4
    assert read(edf_bytes(FP1, 4, onsets=[0, 1.02, 2.04, 3.06])).gaps == ()


def test_a_slower_channel_is_interpolated_to_the_fastest_rate(read):
    def wave(sfreq):
        return 1000 * np.sin(2 * np.pi * 9 * np.arange(4 * sfreq) / sfreq)

    signals = [("C3", wave(250).round()), ("C4", wave(100).round()), ("Cz", noise(4))]
    signal = open_signal(read(edf_bytes(signals, 4)))
    assert (signal.names, signal.sfreq) == (("C3", "C4"), 250)
    np.testing.assert_allclose(signal.read()[25:-25, 1], wave(250)[25:-25] / 2, atol=1.5)
    np.testing.assert_array_equal(np.concatenate([b.samples for b in signal.blocks(0.33)]), signal.read())


def test_a_channel_without_calibration_is_left_out(read):
    recording = read(edf_bytes([*FP1, ("Fp2", DIGITAL)], 4, digital_max=[-2048, 2047]))
    assert open_signal(recording).names == ("FP2",)
    assert "Fp1 (no valid physical or digital range)" in open_signal(recording).notes[0]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"<html>" * 100, "not an EDF"),
        (edf_bytes(FP1, 4)[:300], "ends within the header"),
        (edf_bytes(FP1, 4)[:512], "no signal"),
        (edf_bytes([], 4, onsets=range(4)), "no signal"),
        (edf_bytes(FP1, 4, n_signals=0), "no signal"),
        (edf_bytes(FP1, 4, n_signals=9999), "9999 channels, and the limit is 1024"),
        (edf_bytes(FP1, 4, n_signals=-1), "number of signals is '-1'"),
        (edf_bytes(FP1, 4, n_records=99999999), "days, and the limit is 31"),
        (edf_bytes(FP1, 4, per_record=99999999), "MB a record"),
        (edf_bytes(FP1, 4, per_record="many"), "samples in a record of 'Fp1' is 'many'"),
        (edf_bytes(FP1, 4, record_s=0), "duration of a record"),
        (edf_bytes(FP1, 4, record_s="1e-9"), "samples a second"),
        (edf_bytes(FP1, 4, onsets=[0, 1, 2, 10**10], reserved="EDF+D"), "days"),
        (edf_bytes(FP1, 4, onsets=[0, 5, 2, 3], reserved="EDF+D"), "record 3"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refusal_names_the_file_and_the_cause(read, content, cause):
    with pytest.raises(InputError, match=f"night.edf.*{cause}"):
        read(content)


def test_a_recording_can_be_sent_to_another_process(read):
    np.testing.assert_array_equal(samples(pickle.loads(pickle.dumps(read(edf_bytes(FP1, 4))))), DIGITAL / 2)


@examples(60)
@given(st.data(), st.lists(st.integers(1, 40), min_size=1, max_size=4), st.integers(1, 5), st.booleans())
def test_any_range_of_any_channel_is_read_back(read, data, per_record, n_records, bdf):
    top = 2**23 - 1 if bdf else 2**15 - 1
    signals = [(f"S{i}", noise(n * n_records, i, top)) for i, n in enumerate(per_record)]
    ranges = {"physical_min": -top, "physical_max": top, "digital_min": -top, "digital_max": top}
    recording = read(edf_bytes(signals, n_records, bdf=bdf, onsets=range(n_records), **ranges))
    index = data.draw(st.integers(0, len(signals) - 1))
    start, stop = sorted(data.draw(st.integers(0, len(signals[index][1]))) for _ in range(2))
    np.testing.assert_array_equal(recording.source([index], start, stop)[0], signals[index][1][start:stop])


ODD_VALUES = st.sampled_from(["", "0", "-1", "1e99", "1e-9", "nan", "inf", "1,5", "3", "9999", "\xff", "²"])


@examples(250)
@given(
    st.dictionaries(st.sampled_from([*FIXED_FIELDS, *SIGNAL_FIELDS]), ODD_VALUES, max_size=3),
    st.lists(st.tuples(st.integers(0, 2500), st.integers(0, 255)), max_size=3),
    st.integers(0, 5000),
)
def test_a_damaged_file_is_read_or_refused(read, fields, changes, length):
    content = bytearray(edf_bytes(FP1, 4, onsets=[0, 1, 5, 6], **{"reserved": "EDF+D"} | fields))
    for place, value in changes:
        content[place] = value
    try:
        signal = open_signal(read(bytes(content[:length])), quiet=True)
    except InputError as error:
        assert "night.edf" in str(error)  # noqa: PT017
    else:
        assert signal.read().shape == (signal.n_samples, len(signal.names))


_READ_AND_REPORT = """
import re, sys
from seizure_tf.recordings.blocks import open_signal
from seizure_tf.recordings.read import read_recording
for path in sys.argv[1:]:
    n = sum(len(block.samples) for block in open_signal(read_recording(path)).blocks())
    print(n, re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
@pytest.mark.parametrize("bdf", [False, True])
def test_memory_does_not_grow_with_the_file(tmp_path, bdf):
    minute = edf_bytes([(f"S{i}", noise(60 * 256, i)) for i in range(23)], 60, bdf=bdf, n_records=-1)
    paths = [tmp_path / "short.edf", tmp_path / "long.edf"]
    for path, minutes in zip(paths, (3, 90), strict=True):
        path.write_bytes(minute + minute[24 * 256 :] * (minutes - 1))
    out = subprocess.run(
        [sys.executable, "-c", _READ_AND_REPORT, *paths], capture_output=True, check=True
    ).stdout
    paths[1].unlink()
    _, short_kb, n_samples, long_kb = map(int, out.split())
    assert n_samples == 90 * 60 * 256
    assert long_kb - short_kb < 10_000  # the file has 63,000 KB or more
