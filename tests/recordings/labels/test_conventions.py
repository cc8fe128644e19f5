import json
import math
from datetime import datetime
from functools import partial

import numpy as np
import pytest

from seizure_tf.errors import InputError
from seizure_tf.live.monitor import monitor
from seizure_tf.recordings.collection import find_recordings
from seizure_tf.recordings.labels.annotations import find_labels
from seizure_tf.recordings.labels.events_tsv import EventRow, EventTable, format_events, write_events
from seizure_tf.recordings.labels.labels import label_notes
from seizure_tf.recordings.labels.markers import labels_in
from seizure_tf.recordings.read import read_recording
from seizure_tf.recordings.recording import Annotation
from seizure_tf.recordings.references import read_reference, reference_paths
from seizure_tf.scoring.score import score
from tests.detection.signals import eeg, write_detector, write_edf
from tests.recordings.formats.edf_bytes import edf_bytes, noise

TUSZ = "# version = csv_v1.0.0\n# duration = 2000.00 secs\n#\nchannel,start_time,stop_time,label,confidence\n"
SEIZEIT = '# Source: SeizeIt1\n# Seizure Type: "FA"= Focal Awareness\n \n\n\n'


@pytest.fixture
def labels(tmp_path):
    """Those of a recording of 2,000 s that starts at 23.59.58, with `files` beside it."""

    def labels(files, name="a.edf", own=(), **fields):
        (tmp_path / name).write_bytes(edf_bytes([("Cz", noise(200))], 20, record_s=100, **fields))
        for file, text in files.items():
            (tmp_path / file).write_text(text, "utf-8")
        return find_labels(read_recording(tmp_path / name), own)

    return labels


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.csv_bi", TUSZ + "TERM,0.0000,20.0000,bckg,1.0000\nTERM,20.0000,40.5000,seiz,1.0000\n"),
        ("a.csv", TUSZ + "FP1-F7,20.0,33.0,fnsz,1.0\nF7-T3,22.0,40.5,gnsz,1.0\nF7-T3,40.5,99.0,bckg,1.0\n"),
        ("a.tse", "version = tse_v1.0.0\n\n0.0000 20.0000 bckg 1.0000\n20.0000 40.5000 cpsz 1.0000\n"),
        ("a_a1.tsv", SEIZEIT + "20\t40.5\tF-BTC\tHem:L, Orig:Temp, bhe: 0\n"),
        ("a_events.csv", "Start (ms),End (ms),Label\n20000,40500,Seizure\n"),
        ("a_events.csv", "seizure_start_sec,seizure_end_sec\n20,40.5\n"),
        ("a_seizures.csv", "from,to\n20,40.5\n"),
    ],
)
def test_each_convention_beside_its_recording_and_alone(labels, tmp_path, name, text):
    found = labels({name: text})
    assert (found.seizures, found.origin, label_notes([found])) == (((20, 40.5),), name, [])
    for _ in range(2):
        assert [read_reference(path).seizures for path in reference_paths(tmp_path)] == [found.seizures]
        (tmp_path / "a.edf").unlink(missing_ok=True)


def test_a_file_without_seizures_still_labels_its_recording(labels):
    assert labels({"a_a1.tsv": SEIZEIT}).origin == "a_a1.tsv"
    assert labels({"a.csv_bi": TUSZ}).origin == "a.csv_bi"


def test_a_seizeit_seizure_without_an_end_leaves_unknown_time(labels):
    found = labels({"a_a1.tsv": SEIZEIT + "20\tNone\tFIA\tHem:NC\n"})
    assert (found.seizures, found.unknown) == (((20, 50),), ((50, 350),))
    assert "line 6: the seizure has no end" in found.notes[0]


def siena(file="PN06-1.edf", zero="23.59.58", start="00.00.18", end="00.00.38"):
    return (
        f"PN06\n\nChannel 5: 1\n\nSeizure n 1\nFile name: {file}\nRegistration start time:{zero}\n"
        f"Registration end time:  00.33.18\nSeizure start time: {start}\nSeizure end time: {end}\n"
    )


@pytest.mark.parametrize(
    ("text", "note"),
    [
        (siena(), None),
        (siena(file="PNO6-1.edf"), None),
        (siena(file="PN06-.edf"), None),
        (siena(file="PN06.edf").replace("Seizure start", "Start").replace("Seizure end", "End"), None),
        (siena(zero="2 3.59.58", start="00:00.18 (CLINICAL ONSET)"), None),
        (siena(start="00.00.12 (CLINICAL ONSET); 00.00.18 (ELECTRIC ONSET)"), "00.00.18 is used"),
        (siena(end="00.00.38 opure 00.00.30"), "00.00.38 is used"),
        (siena(end="01.00.38"), "taken for a slip"),
        (siena(zero="20.59.58"), "The header is followed"),
    ],
)
def test_the_slips_in_sienas_lists(labels, text, note):
    found = labels({"Seizures-list-PN06.txt": text}, "PN06-1.edf", date="01.01.16")
    assert (found.seizures, found.start) == (((20, 40),), None)
    assert note in found.notes[0] if note else not found.notes


def test_a_siena_recording_with_two_seizures_a_hidden_clock_or_no_entry(labels):
    second = "Seizure n 2\nFile name: PN06-1.edf\nSeizure start time: 00.10.00\nSeizure end time: 00.10.30\n"
    files = {"Seizures-list-PN06.txt": siena() + second}
    assert labels(files, "PN06-1.edf", time="00.00.00").seizures == ((20, 40), (602, 632))
    unlisted = labels(files, "PN06-2.edf")
    assert unlisted.origin is None
    assert "is not in Seizures-list-PN06.txt" in unlisted.notes[0]
    with pytest.raises(InputError, match=r"PN06\.txt, line 10: 'soon' is not a time"):
        labels({"Seizures-list-PN06.txt": siena(end="soon")}, "PN06-1.edf")


@pytest.mark.parametrize(
    "text",
    [
        "onset\tduration\ttrial_type\ns\ts\tn/a\n1234\t20\tsz\n",
        "onset\tduration\ttrial_type\n(ms)\t(ms)\t\n1234000\t20000\tsz\n",
        "onset\tduration\teventType\n1,234.00\t20\tsz\n",
        "onset\tduration\teventType\n1,234\t20.0\tsz\n",
        "onset\tduration\teventType\n987\t2\tblink\n1,234\t20\tsz\n",
        "onset;duration;eventType\n1.234;20,0;sz\n",
        "onset;duration;eventType\n1 234;00:00:20;sz\n",
        "onset\tduration\teventType\n1234\t20\tsz\n5\t-3\timpd\nn/a\t1\tnote\nsoon\t1\tnote\n1\t2\tnote\tx\n",
        "onset\tduration\tHED\tchannel\n2\t8\tEye-blink\tF3\n1234\t20\t(Epileptic-seizure, Left)\tF3\n",
        "onset\tduration\tfinding\n2\t8\tspindles\n1234\t20\tseizure\n",
        "onset\tduration\ttrial_type\tvalue\n2\t8\tnote\tawake\n1234\t20\tn/a\tseizure\n",
        "onset\tduration\ttrial_type\tvalue\n1234\tn/a\tseizure\tonset\n1254\tn/a\tseizure\toffset\n",
    ],
)
def test_tables_of_events_whose_meaning_is_clear(labels, text):
    assert labels({"a_events.tsv": text}).seizures == ((1234, 1254),)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("onset\tduration\n1\t2\n", "Add the column eventType"),
        ("onset\tduration\tchannel\n1\t2\tF3\n", "Add the column eventType"),
        ("onset\tduration\teventType\n1,234\t20\tsz\n", "thousands or decimals"),
        ("onset\tduration\teventType\n5\t-3\tAnfall\n", "line 2: the duration is negative"),
    ],
)
def test_tables_that_could_hide_or_invent_a_seizure_are_refused(labels, text, cause):
    with pytest.raises(InputError, match=cause):
        labels({"a_events.tsv": text}, own="Anfall")


def test_codes_are_read_by_the_users_label_or_the_tables_sidecar(labels):
    files = {"a_events.tsv": "onset\tduration\tvalue\n2\t8\t1\n20\t20\t7\n"}
    assert labels(files).passed_over == {"1": 1, "7": 1}
    assert labels(files, own="7").seizures == ((20, 40),)
    files["a_events.json"] = json.dumps({"value": {"Levels": {"1": "Eyes shut", "7": "Focal seizure"}}})
    assert labels(files).seizures == ((20, 40),)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.edf.atr", "?"),
        ("a_events.csv", "when,how long\n20,20\n"),
        ("a.txt", "Seizure from 20 to 40 s"),
        ("a.csv", "20,40\n"),
        ("all.csv", "file,start,end,type\na.edf,20,40,Anfall\n"),
        ("a_labels.xlsx", "?"),
        ("annotations_2017.csv", "0,0,1"),
        ("seizure times.txt", "a: 20-40"),
        ("A_run-1_events.tsv", "onset\tduration\teventType\n20\t20\tsz\n"),
    ],
)
def test_a_file_that_looks_like_labels_is_named(labels, name, text):
    innocent = {"README.txt": "Seizures", "a.json": "{}", "a_detections.tsv": "sz", "seizure_2.edf": ""}
    innocent["a.tsv"] = format_events(EventTable([EventRow(1, 2, confidence=0.9)], 9))  # as detect writes it
    (note,) = labels({name: text} | innocent).notes
    assert f"{name} looks like labels, and is not read" in note


def test_a_reviewed_table_leaves_the_rest_unknown(labels):
    rows = ["onset duration eventType verdict", "0 20 bckg n/a", "20 20 sz seizure", "40 90 bckg n/a"]
    rows += ["100 10 unsure unsure", "300 10 bckg rejected", "500 100 unreviewed n/a"]
    found = labels({"a_events.tsv": "\n".join(rows).replace(" ", "\t")})
    assert found.unknown == ((100, 110), (130, 300), (310, 2000))
    assert (found.seizures, found.unsure, found.rejected) == (((20, 40),), ((100, 110),), ((300, 310),))
    assert found.reviewed
    assert not found.passed_over


def test_only_the_eeg_and_its_events_count_in_a_bids_folder(tmp_path):
    files = {
        "participants.tsv": b"participant_id\tage_onset\tduration\nsub-01\t12\t3\n",
        "notes.tsv": b"name\tonset_age\nx\t12\n",
        "sub-01/eeg/sub-01_task-a_events.tsv": b"onset\tduration\teventType\n1\t2\tsz\n",
    } | {
        f"sub-01/{m}/sub-01_task-a_{m}.edf": edf_bytes([("X", noise(400))], 4) for m in ("eeg", "ecg", "mov")
    }
    files["sub-01/eeg/marks.edf"] = edf_bytes([], 1, onsets=[0], annotations=[(1, 2, b"seizure")])
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(content)
    assert [(e.path.name, e.seizures) for e in find_recordings(tmp_path)] == [
        ("sub-01_task-a_eeg.edf", ((1, 3),))
    ]
    assert [path.name for path in reference_paths(tmp_path)] == ["sub-01_task-a_events.tsv"]


@pytest.mark.parametrize(
    "text",
    [
        "SeizureOnset,SeizureOffset,Seizure type\n20,40,focal\n90,95,artifact\n",
        "start_sample,end_sample,label\n2,4,sz\n",
        "start_sample,start_s,end_s,label\n7,20,40,sz\n",
        "t_start,t_end,is_seizure\n0,20,0\n20,40,1\n",
        "start,end,seizure_label\n0,20,0\n20,40,1\n",
        "start,end,seizure_type\n0,20,n/a\n20,40,focal\n",
        "start,end,trial_type,seizure_type\n0,20,sleep,n/a\n20,40,seizure,focal\n",
        "Time,Annotation\n20,Seizure onset\n40,Seizure end\n",
        "onset,duration,type\n20 s,0:20,sz\n",
        "onset,duration,type,source\n20,20,seizure,reader\n90,9,seizure,auto\n",
        "Start,End,Type\n12:00:18 AM,12:00:38 AM,Seizure\n",
        "Start,End,Type\n2021-03-05T00:00:18,2021-03-05T00:00:38.0,Seizure\n",
        "Start,End,Type\n05.03.2021 00.00.18,05.03.2021 00.00.38,Seizure\n",
        "Date,Start time,End time,Type\n3/5/21,0:00:18,0:00:38,Seizure\n",
        "Date,Start,End,Type\n44260,0:00:18,0:00:38,Seizure\n",
        "Start date,Start time,Duration,Type\n5 Mar 2021,0:00:18,20,Seizure\n",
        "clock_start,clock_end,Type\n00:00:18,00:00:38,Seizure\n",
        "elapsed_start,elapsed_end,Type\n00:00:20,00:00:40,Seizure\n",
        "Start,End,Type\n23:59:59,23:59:59,Lights off\n00:00:18,00:00:38,Seizure\n",
        "Start,End,Type\n00:20.0,00:40.0,Seizure\n",
    ],
)
def test_the_usual_spellings_clock_times_and_dates(labels, tmp_path, text):
    assert labels({"a_events.csv": text}, date="04.03.21").seizures == ((20, 40),)
    assert read_reference(tmp_path / "a_events.csv").seizures == ((20, 40),)


@pytest.mark.parametrize(
    ("rows", "date", "cause"),
    [
        ("00:00:20,00:00:40", "04.03.21", "both among times of day and among times since the start"),
        ("2021-03-05 00:00:18,00:00:38", "01.01.85", "the date of the recording's start is unknown"),
        ("31/31/2021 00:00:18,00:00:38", "04.03.21", "line 2: '31/31/2021 00:00:18' is not a"),
    ],
)
def test_a_time_that_is_unclear_is_not_guessed(labels, rows, date, cause):
    with pytest.raises(InputError, match=cause):
        labels({"a_events.csv": f"start,end,type\n{rows},sz\n"}, date=date)


@pytest.mark.parametrize(
    ("rows", "note"),
    [
        ("-50,-20", "from -50 s to -20 s, which is before the recording's start"),
        ("-5,20", "partly before"),
        ("1990,2030", "1990 s to 2030 s, partly after its end"),
        ("3000,3020", "3000 s to 3020 s, after its end"),
        ("2021-03-06 00:00:18,00:00:38", "86420 s to 86440 s, after its end"),
    ],
)
def test_a_label_outside_its_recording_is_named(labels, rows, note):
    (found,) = labels({"a_events.csv": f"start,end,type\n{rows},sz\n"}, date="04.03.21").notes
    assert note in found


@pytest.mark.parametrize(
    "text", ["@SeizuresProcessed(P14) v=1", "@SeizureDetected p=0.9", "Auto seizure", "Seizure detection on"]
)
def test_another_programs_output_is_no_label(text):
    marks = [Annotation(0.5, 119, text), Annotation(20, 20, "Seizure with automatisms")]
    for own in ((), "seizure"):
        found = labels_in(marks, "a.lay", own)
        assert (found.seizures, found.passed_over) == (((20, 40),), {text: 1})
    assert labels_in(marks, "a.lay", text).seizures == ((0.5, 119.5),)


def test_only_what_the_monitor_wrote_into_its_files_is_skipped_quietly(labels, workdir):
    night, model = write_edf(workdir / "night.edf", eeg(40, [(10, 30)])), write_detector(workdir / "m.tflite")
    list(monitor(replay=night, speed=math.inf, model=model, clips="saved/clips", record="saved/hours"))
    entries = find_recordings("saved")
    assert [len(entry.recording.annotations) for entry in entries] == [2, 2]
    assert label_notes(entry.labels for entry in entries) == []
    marks = [(a.onset_s, 0, a.text.encode()) for a in entries[0].recording.annotations]
    plus = partial(labels, {}, onsets=range(0, 2000, 100))
    assert plus(annotations=[*marks, (20, 20, b"Anfall")]).passed_over == {"Anfall": 1}
    assert plus(annotations=marks[1:]).passed_over == {"alarm": 1}  # it may be a nurse's


@pytest.mark.filterwarnings("ignore:The inplace keyword")  # in wfdb's writer
def test_wfdb_annotations_as_wfdb_writes_them(labels, tmp_path):
    wfdb = pytest.importorskip("wfdb")
    samples = np.array([20, 40, 1500, 1530]) * 256
    wfdb.wrann("a", "seizures", samples, list("[][]"), fs=256, write_dir=str(tmp_path))
    path = (tmp_path / "a.seizures").rename(tmp_path / "a.edf.seizures")
    found = labels({})
    assert (found.seizures, label_notes([found])) == (((20, 40), (1500, 1530)), [])
    (tmp_path / "a.edf").unlink()
    assert [read_reference(path).seizures for path in reference_paths(tmp_path)] == [found.seizures]
    path.write_bytes(path.read_bytes()[:-6])
    with pytest.raises(InputError, match="is cut off"):
        labels({})


def write_recordings(folder, names):
    for name in names:
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_bytes(edf_bytes([("Cz", noise(200))], 20, record_s=100))


@pytest.mark.parametrize(
    "text",
    [
        "file,start,end,label\np1/a.edf,20,40,sz\n,90,95,sz\np2/a.edf,5,9,sz\np2/b.edf,,,\n",
        "Path,sz_start,sz_end\nD:\\eeg\\p1\\A.EDF,20,40\nD:\\eeg\\p1\\A.EDF,90,95\np2\\a.edf,5,9\nb,,\n",
        "patient,recording,onset,duration\np1,a,20,20\np1,a,90,5\np2,a,5,4\np2,b,n/a,n/a\n",
    ],
)
def test_one_table_labels_many_recordings(tmp_path, text):
    write_recordings(tmp_path, ["p1/a.edf", "p2/a.edf", "p2/b.edf", "p3/a.edf"])
    (tmp_path / "seizures.csv").write_text(text)
    (tmp_path / "p3/events.csv").write_text("file,start,end,label,confidence\na.edf,1,9,seizure,0.93\n")
    entries = find_recordings(tmp_path)
    assert [entry.seizures for entry in entries] == [((20, 40), (90, 95)), ((5, 9),), (), ()]
    assert [entry.labelled_by for entry in entries] == ["seizures.csv"] * 3 + [None]
    assert "is not in seizures.csv" in entries[3].labels.notes[0]


def test_a_row_is_not_given_to_two_recordings_of_one_name(tmp_path):
    write_recordings(tmp_path, ["p1/a.edf", "p2/a.edf"])
    (tmp_path / "seizures.csv").write_text("file,start,end\na.edf,20,40\n")
    with pytest.raises(InputError, match="Give each row's recording with its folder"):
        find_recordings(tmp_path)


def test_score_takes_each_recordings_rows_from_one_table(tmp_path, caplog):
    table, found = tmp_path / "all.csv", tmp_path / "found"
    table.write_text("file,start,end,label\na.edf,10:05:00,10:05:40,sz\nb.edf,1200,1230,sz\nc.edf,25,56,sz\n")
    for name, onset_s in (("a", 300), ("b", 1200), ("d", 2000)):
        events = EventTable([EventRow(onset_s, 30)], 3600, datetime(2021, 3, 4, 10))
        write_events(found / f"{name}_detections.tsv", events)

    def counts(*paths):
        result = score(*paths)["event"]
        return result["n_true"], result["n_reference"], result["n_false"]

    assert counts(table, found / "a_detections.tsv") == (1, 1, 0)
    assert counts(table, found) == (2, 3, 1)
    assert "taken for free of seizures: d" in caplog.text
    with pytest.raises(InputError, match="and not d"):
        score(table, found / "d_detections.tsv")
    table.write_text("file,start,end,label\na.edf,300,330,Seizure detected\nb.edf,9,19,Seizure detected\n")
    assert counts(found, table) == (1, 3, 1)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.TSE", "20.0 40.0 cpsz 1.0\n"),
        ("a_Events.CSV", "start,end,type\n20,40,sz\n"),
        ("p-summary.TXT", "File Name: a.edf\nSeizure Start Time: 20\nSeizure End Time: 40\n"),
    ],
)
def test_the_ending_of_a_label_file_may_be_in_capitals(labels, name, text):
    assert labels({name: text}).seizures == ((20, 40),)
