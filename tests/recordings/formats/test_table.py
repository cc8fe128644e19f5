from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from seizure_tf.errors import InputError
from seizure_tf.recordings.blocks import open_signal
from seizure_tf.recordings.labels.annotations import find_seizures
from seizure_tf.recordings.read import read_recording
from tests.properties import examples

N = 600
EEG = np.random.default_rng(0).normal(0, 30, (N, 4)).round(2)
ROWS = [",".join(map(str, row)) for row in EEG]
HEADER = "C3,C4,O1,O2"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tables")

    def read(lines, *options, name="eeg.csv", encoding="utf-8", newline="\n", **more):
        (folder / name).write_bytes((newline.join(lines) + newline).encode(encoding, "replace"))
        return read_recording(folder / name, *options, **more)

    read.folder = folder
    return read


def timed(stamps, label="time"):
    return [f"{label},{HEADER}", *(f"{stamp},{row}" for stamp, row in zip(stamps, ROWS, strict=True))]


def check(recording, sfreq, expected=EEG):
    signal = open_signal(recording)
    assert signal.sfreq == sfreq
    np.testing.assert_allclose(signal.read(), expected, rtol=1e-6)


@examples(60)
@given(
    n_rows=st.integers(20, 450),
    n_chans=st.integers(1, 4),
    delimiter=st.sampled_from([",", ", ", ";", "\t", " ", "   "]),
    decimal=st.sampled_from(".,"),
    quote=st.sampled_from(["", '"']),
    title=st.sampled_from([[], ["# made by hand"], ["Export of Zoë", ""]]),
    with_time=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_any_dialect_gives_the_same_samples(
    read, n_rows, n_chans, delimiter, decimal, quote, title, with_time, encoding, newline
):
    decimal = "." if "," in delimiter and not quote else decimal
    rows = [["time", *HEADER.split(",")], *([i / 200, *row] for i, row in enumerate(EEG[:n_rows]))]
    lines = [
        delimiter.join(
            quote + str(cell).replace(".", decimal) + quote for cell in row[not with_time : n_chans + 1]
        )
        for row in rows
    ]
    recording = read([*title, *lines], None if with_time else 200, encoding=encoding, newline=newline)
    assert [channel.name for channel in recording.channels] == HEADER.split(",")[:n_chans]
    check(recording, 200, EEG[:n_rows, :n_chans])


@pytest.mark.parametrize(
    "above", [["C3"], ["Export of Zoë", "", "C3"], ["Zoë, 1 May", "C3"], ["C3", "uV"], ["C3", "-----"]]
)
@pytest.mark.parametrize(
    ("cell", "value"), [("1,5", 1.5), ("7", 7), ("2,5E-03", 0.0025), ("+1,5", 1.5), ("NaN", np.nan)]
)
@pytest.mark.parametrize("row", [0, 9])
def test_one_column_with_decimal_commas_is_one_channel(read, above, cell, value, row):
    cells = [str(sample).replace(".", ",") for sample in EEG[:, 0]]
    recording = read([*above, *cells[:row], cell, *cells[row:]], 200)
    assert [channel.name for channel in recording.channels] == ["C3"]
    check(recording, 200, np.insert(EEG[:, 0], row, value)[:, None])


@pytest.mark.parametrize("above", [[], ["C3,C4"], ["Export of Zoë", "C3,C4"], ["C3,C4", "-----"]])
def test_two_columns_of_whole_numbers_are_two_channels(read, above):
    counts = (EEG[:, :2] + 2048).astype(int)
    check(read([*above, *(f"{left},{right}" for left, right in counts)], 200), 200, counts)


@pytest.mark.parametrize(
    "lines",
    [
        ROWS,
        [f"# {HEADER}", *ROWS],
        ["0,1,2,3", *ROWS],
        [",0,1,2,3", *(f"{i},{row}" for i, row in enumerate(ROWS))],
        [f",{HEADER}", *(f"{i},{row}" for i, row in enumerate(ROWS))],
        [HEADER, *(f'"{i}",{row}' for i, row in enumerate(ROWS))],
        [f"{i},{row}" for i, row in enumerate(ROWS)],
        [f"Sample,{HEADER},Marker,AccX", *(f"{i % 256},{row},0,0.5" for i, row in enumerate(ROWS))],
        [f"{HEADER},", *(f"{row}," for row in ROWS), ",,,,", ""],
        [f"{HEADER},Comment", *(f"{row},awake" for row in ROWS)],
        [HEADER, "-,-,-,-", *ROWS],
        [HEADER, *ROWS, "1.5,2"],
    ],
    ids=[
        "bare",
        "savetxt",
        "pandas",
        "pandas-index",
        "index",
        "R",
        "counter",
        "others",
        "trailing",
        "text",
        "rule",
        "cut-off",
    ],
)
def test_only_the_eeg_columns_are_read(read, lines):
    check(read(lines, 200), 200)


@pytest.mark.parametrize("header", [["C3 (mV),C4 [mV],O1_mV,O2 mV"], [HEADER, "mV,mV,mV,mV"]])
def test_units_in_the_header(read, header):
    check(read(["# Sampling rate: 200 Hz", *header, *ROWS]), 200, EEG * 1000)


START = datetime(2024, 5, 1, 23, 59, 59)
MOMENTS = [START + timedelta(seconds=i / 256) for i in range(N)]


@pytest.mark.parametrize(
    ("stamps", "label", "sfreq"),
    [
        (np.round(np.arange(N) / 256, 3), "Time (s)", 256),
        (np.round(np.arange(N) / 512, 3), "time", 512),
        (np.arange(N) / 173.61, "t", 173.61),
        (np.arange(N), "time_ms", 1000),
        (np.arange(N) * 4, "time", 250),
        (1_700_000_000_000 + np.arange(N) * 4, "timestamp", 250),
        (1.7e9 + np.arange(N) // 12 * 12 / 256, "timestamp", 256),
        ([m.isoformat(" ", "milliseconds") for m in MOMENTS], "TimeStamp", 256),
        ([m.time().isoformat("milliseconds") for m in MOMENTS], "time", 256),
    ],
    ids=["rounded", "coarse", "odd", "ms", "unnamed-ms", "unix-ms", "bursts", "dates", "midnight"],
)
def test_the_rate_comes_from_the_time_column(read, stamps, label, sfreq):
    check(read(timed(stamps, label)), sfreq)


@pytest.mark.parametrize("burst", [1, 10])
def test_times_after_a_gap_stay_true(read, burst):
    recording = read(timed(np.arange(N) // burst * burst / 200 + 5 * (np.arange(N) >= 200)))
    check(recording, 200, np.insert(EEG, [200] * 1000, np.nan, axis=0))
    np.testing.assert_allclose(recording.gaps, [(1, 6)])


def test_a_link_that_stalls_and_catches_up_leaves_no_gap(read):
    stamps = np.arange(N) / 200
    stamps[270:330] = stamps[330]
    recording = read(timed(stamps), 200)
    assert (recording.gaps, recording.duration_s) == ((), 3)


@pytest.mark.parametrize(
    "missing", ["", "NaN", "NA", "n/a", "#DIV/0!", "#WERT!", "#¡VALOR!", "#NV", "Err:502", "####"]
)
def test_missing_cells_are_no_signal_and_keep_their_place(read, missing):
    lines, expected = list(ROWS), EEG.copy()
    for row in (0, 300, 301):
        lines[row], expected[row] = ",".join([missing] * 4), np.nan
    lines[5], expected[5] = f"1,{missing},3,4", [1, np.nan, 3, 4]
    check(read([HEADER, *lines], 200), 200, expected)


def test_mind_monitor(read):
    header = "TimeStamp,Delta_TP9,RAW_TP9,RAW_AF7,RAW_AF8,RAW_TP10,AUX_RIGHT,Gyro_X,HSI_TP9,Battery,Elements"
    stamps = [moment.isoformat(" ", "milliseconds") for moment in MOMENTS]
    lines = [f"{stamp},0.4,{row},800.1,0.2,1.0,75" for stamp, row in zip(stamps, ROWS, strict=True)]
    for at in (256, 0):
        lines.insert(at, f"{stamps[at]},,,,,,,,,,/muse/elements/blink")
    recording = read([header, *lines])
    check(recording, 256)
    assert (recording.format, recording.start) == ("Mind Monitor", START)
    assert recording.annotations == ((0, 0, "/muse/elements/blink"), (1, 0, "/muse/elements/blink"))


@pytest.mark.parametrize(
    "lines",
    [
        [
            "title:a, start timestamp:1700000000.0, headset type:EPOCX, sampling rate:eeg_128;mot_32",
            "Timestamp,EEG.Counter,EEG.Interpolated,EEG.AF3,EEG.F3,EEG.O1,EEG.O2,EEG.RawCq,CQ.AF3,POW.AF3.Theta",
            *(f"{1.7e9 + i / 128:.6f},{i % 128},0,{row},500,4," for i, row in enumerate(ROWS)),
        ],
        [
            "title:a, sampling:128, subject:b, labels:COUNTER INTERPOLATED AF3 F3 O1 O2 RAW_CQ GYROX, chan:8",
            *(f"{i % 128},0,{row},500,1700" for i, row in enumerate(ROWS)),
        ],
    ],
    ids=["EmotivPRO", "TestBench"],
)
def test_emotiv(read, lines):
    recording = read(lines)
    check(recording, 128)
    assert (recording.format, open_signal(recording).names) == ("Emotiv", ("AF3", "F3", "O1", "O2"))


def test_edfbrowser(read):
    signals = [
        f"{n},{label},,mV,-1,1,-2048,2047,,200," for n, label in enumerate(["C3", "C4", "O1", "ECG"], 1)
    ]
    header = "Signal,Label,Transducer,Units,Min,Max,Dmin,Dmax,PreFilter,Smp/Rec,Reserved"
    (read.folder / "a_signals.txt").write_text("\n".join([header, *signals]))
    lines = ["Time,1,2,3,4", *timed(np.arange(N) / 200)[1:]]
    check(read(lines, name="a_data.txt"), 200, EEG[:, :3] * 1000)
    (read.folder / "a_annotations.txt").write_text("Onset,Duration,Annotation\n+1.0,1.5,Seizure\n")
    assert find_seizures(read_recording(read.folder / "a_signals.txt")) == ((1, 2.5),)
    check(read(lines, name="alone_data.txt"), 200)


def test_older_openbci(read):
    preamble = ["%OpenBCI Raw EEG Data", "%Sample Rate = 200.0 Hz", "%First Column = SampleIndex"]
    check(read([*preamble, *(f"{i % 201}, {row}, 0.0, 0.1, 0.9" for i, row in enumerate(ROWS))]), 200)


def test_a_column_that_is_asked_for_is_kept(read):
    check(read(["C3,C4,O1,Right AUX", *ROWS], 200, channels="right aux"), 200, EEG[:, 3:])


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ([HEADER, *ROWS], "--sfreq"),
        (timed(range(N)), "steps of 1 and gives no unit.*--sfreq"),
        (timed(np.arange(N) % 400 / 200), "go back at sample 401.*--sfreq"),
        ([HEADER], "no signal"),
        (["Dear reader,", "there is no EEG here."], "no signal"),
        (["time,marker", "0.1,1", "0.2,0"], "no signal.*--channels"),
        ([HEADER, *ROWS[:500], "1,x,3,4", *ROWS], "line 502: 'x' in column 2 is not a number"),
        (["C3\tC4", *["987\t5", "1,023\t7"] * 9], "line 3: '1,023'"),
        ([HEADER, "1,x,3,4", *ROWS], "line 2: 'x' in column 2"),
        ([HEADER, *ROWS[:500], "1,2", *ROWS], "line 502: it has 2 columns"),
        ([HEADER, *ROWS[:500], "1,2,5,3,4", *ROWS], "line 502: it has 5 columns"),
        ([HEADER, *(row.replace(".", ",") for row in ROWS)], "names 4 columns, and the rows have 8"),
        (["C3;C4", *["1.234,5;2,5"] * 9], "line 2: '1.234,5'"),
        (["-1,5", "2,25", "3,5"], "decimal comma, or two columns"),
        (["Amplifier", "Night 1", *["2048,2051"] * 9], "decimal comma, or two columns"),
        ([",".join(["1.5"] * 2000)] * 3, "2000 columns.*a row for each sample"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refusal_names_the_file_and_the_cause(read, lines, cause):
    with pytest.raises(InputError, match=rf"eeg\.csv.*{cause}"):
        read(lines)


CELLS = st.sampled_from(
    [
        "",
        "0",
        "1",
        "2.5",
        "-3,5",
        "1e999",
        "1e29",
        "nan",
        "x",
        "time",
        "C3",
        "uV",
        '"',
        "12:00:01",
        "%OpenBCI",
    ]
)


@examples(400)
@given(
    st.lists(st.lists(CELLS, max_size=3), max_size=7), st.sampled_from(",;\t "), st.sampled_from([None, 100])
)
def test_any_text_is_read_or_refused(read, rows, delimiter, sfreq):
    try:
        signal = open_signal(read([delimiter.join(row) for row in rows], sfreq), quiet=True)
    except InputError as error:
        assert "eeg.csv" in str(error)  # noqa: PT017
    else:
        assert next(signal.blocks()).samples.shape[1] == len(signal.names)


STEPS = np.arange(N)
RNG = np.random.default_rng(1)
ACCELERATION = RNG.normal([0.1, -0.2, 0.97], 0.02, (N, 3))
OTHER_COLUMNS = {
    "a counter in twos": STEPS * 2 % 256,
    "a counter with a hole": np.where(STEPS == 3, np.nan, STEPS % 25),
    "each count twice": STEPS // 2 % 200,
    "a board's milliseconds in bursts": 81_000 + STEPS // 12 * 60 + STEPS % 12,
    "Unix microseconds": 1.7e15 + STEPS * 5000 + RNG.integers(0, 900, N),
    "a sparse marker": (STEPS % 97 == 0) * (STEPS % 7),
    "a marker of two states": RNG.integers(0, 2, N),
    "zeros": 0 * STEPS,
    "a battery": 80 - STEPS // 200,
    "held motion": np.repeat(RNG.normal(0, 40, (N // 5, 3)), 5, axis=0),
    "a countdown": N - STEPS,
    "a slow tilt": np.sin(STEPS[:, None] / [60, 80, 100]) / 2,
    "an accelerometer in mg": RNG.normal([100, -200, 975], 5, (N, 3)),
    "an accelerometer in g": ACCELERATION,
    "a whole motion sensor": np.c_[ACCELERATION * 9.81, RNG.normal(0, 15, (N, 3))],
}


@pytest.mark.parametrize("others", OTHER_COLUMNS.values(), ids=OTHER_COLUMNS)
@pytest.mark.parametrize("named", [False, True])
def test_other_columns_are_told_by_what_they_hold(read, others, named):
    table = np.c_[EEG, others]
    header = [",".join("abcdefghij"[: table.shape[1]])] * named
    check(read([*header, *(",".join(f"{value:.16g}" for value in row) for row in table)], 200), 200)


def test_a_dead_or_drifting_electrode_keeps_its_place(read):
    table = np.c_[
        EEG[:, 0] + 20 * STEPS, 0 * STEPS, EEG[:, 2] * (STEPS > 400), EEG[:, 3], 187_500 + 0 * STEPS
    ]
    assert len(read([",".join(map(str, row)) for row in table], 200).channels) == 5


def test_a_clock_in_any_column_gives_the_rate(read):
    recording = read(
        [f"{i % 25}, {row}, , {1_700_000_000_000 + 4 * i - i % 2}" for i, row in enumerate(ROWS)]
    )
    check(recording, 250)
    assert recording.start.year == 2023


def test_the_width_of_a_brainflow_table_does_not_make_it_one(read):
    lines = [f"{i % 256},{row},{row},{row},{1.7e9 + i / 200},0" for i, row in enumerate(ROWS)]
    check(read(lines), 200, np.tile(EEG, 3))


@pytest.mark.parametrize("first_marker", [0, 12, 450])
def test_muse_lsl_with_a_marker_that_has_no_name(read, first_marker):
    lines = [
        f"{1.7e9 + i / 256:.3f},{r},7.5" + f",{i % 99 == 0:d}" * (i >= first_marker)
        for i, r in enumerate(ROWS)
    ]
    check(read(["timestamps,TP9,AF7,AF8,TP10,Right AUX", *lines]), 256)


@pytest.mark.parametrize(("cell", "row"), [("#DIV/0!", 0), ("#N/A", 0), ("#NAME?", 5), ("########", 5)])
def test_an_error_in_a_lone_column_is_a_missing_sample(read, cell, row):
    cells = list(map(str, EEG[:, 0]))
    recording = read([*cells[:row], cell, *cells[row:]], 200)
    check(recording, 200, np.insert(EEG[:, 0], row, np.nan)[:, None])
    assert f"from line {row + 1} on" in recording.notes[0]


@pytest.mark.parametrize("sfreq", [None, 256])
def test_an_export_without_usable_eeg_says_what_to_change(read, sfreq):
    stamps = [(START + timedelta(seconds=i / 2)).isoformat(" ", "milliseconds") for i in range(N)]
    lines = ["TimeStamp,RAW_TP9,RAW_AF7,RAW_AF8,RAW_TP10", *timed(stamps)[1:]]
    with pytest.raises(InputError, match=r"every 0\.5 s.*Recording Interval to Constant"):
        read(lines, sfreq)
    with pytest.raises(InputError, match="EEG data stream"):
        read(["Timestamp,POW.AF3.Theta,POW.AF3.Alpha,PM.Focus,MOT.AccX", *timed(STEPS / 8)[1:]], sfreq)


@pytest.mark.parametrize("form", ["07:{:04.1f}", "3/4/2021 10:07", "1.61485E+09"])
def test_time_stamps_that_a_spreadsheet_has_cut(read, form):
    lines = timed([form.format(n / 256) for n in range(N)], "TimeStamp")
    with pytest.raises(InputError, match=r"a spreadsheet has cut short, such as .*--sfreq"):
        read(lines)
    check(recording := read(lines, 256), 256)
    assert "gaps cannot be found" in recording.notes[0]
