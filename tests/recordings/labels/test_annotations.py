import csv
from datetime import datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from seizure_tf.errors import InputError
from seizure_tf.recordings.labels.annotations import find_labels
from seizure_tf.recordings.labels.corpora import read_summary
from seizure_tf.recordings.labels.events_tsv import (
    COLUMNS,
    EventRow,
    EventTable,
    format_events,
    read_events,
    write_events,
)
from seizure_tf.recordings.labels.markers import labels_in
from seizure_tf.recordings.labels.wording import is_seizure
from seizure_tf.recordings.read import read_recording
from seizure_tf.recordings.recording import Annotation
from tests.properties import examples
from tests.recordings.formats.edf_bytes import edf_bytes, noise

SUMMARY = """File Name: night.edf
File Start Time: 26:10:00
Number of Seizures in File: 2
Seizure Start Time: 1 seconds
Seizure End Time: 2 seconds
Seizure 1 Start Time:  3 seconds
Seizure 2 End Time:   4 seconds

File Name: chb02_16+.edf
Number of Seizures in File: 0
"""


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("labels") / "labels.txt"

    def saved(text, encoding="utf-8"):
        path.write_text(text, encoding)
        return path

    return saved


def test_what_counts_as_a_seizure():
    yes = [
        "sz",
        "sz_foc_ia",
        "Seizure",
        "SEIZURE #2",
        "focal seizure",
        "seizureOnset",
        "ictal",
        "fnsz",
        "seiz",
    ]
    no = [
        "bckg",
        "no seizure",
        "non-seizure",
        "NonSeizure",
        "seizure_free",
        "pre-ictal",
        "interictal",
        "size",
        "",
    ]
    assert [text for text in yes + no if is_seizure(text)] == yes


@pytest.mark.parametrize(
    ("marks", "seizures"),
    [
        ([(5, 10, "seizure"), (1, 0, "eyes closed")], [(5, 15)]),
        ([(5, 0, "Seizure onset"), (9, 0, "Seizure end"), (9, 0, "sz start"), (20, 0, "sz stop")], [(5, 20)]),
        (
            [(5, 0, "EEG seizure onset"), (8, 0, "clinical seizure onset"), (30, 0, "seizure offset")],
            [(5, 30)],
        ),
        ([(5, 10, "sz"), (5, 0, "seizure onset"), (15, 0, "seizure end")], [(5, 15)]),
        ([(5, 10, "sz"), (12, 10, "sz"), (40, 1, "sz")], [(5, 22), (40, 41)]),
        ([(7, 0, "seizure end")], [(0, 7)]),
        ([(-3, 5, "sz")], [(0, 2)]),
    ],
)
def test_seizures_from_durations_or_pairs(marks, seizures):
    assert list(labels_in([Annotation(*mark) for mark in marks], "a.edf").seizures) == seizures


@pytest.mark.parametrize(
    "marks",
    [
        [(5, 0, "seizure")],
        [(5, 0, "seizure onset"), (900, 0, "seizure onset"), (950, 0, "seizure end")],
        [(5, 0, "seizure onset"), (900, 30, "seizure")],
    ],
)
def test_the_end_of_a_seizure_is_never_guessed(marks):
    with pytest.raises(InputError, match=r"a\.edf: a seizure begins at 5 s.*Give each seizure a duration"):
        labels_in([Annotation(*mark) for mark in marks], "a.edf")


def test_a_table_wins_over_a_summary_and_that_over_the_annotations(tmp_path):
    path = tmp_path / "night.edf"
    path.write_bytes(edf_bytes([("Cz", noise(500))], 5, onsets=range(5), annotations=[(2, 1, b"seizure")]))
    found = [find_labels(read_recording(path))]
    (tmp_path / "chb01-summary.txt").write_text(SUMMARY)
    found.append(find_labels(read_recording(path)))
    write_events(tmp_path / "night_events.tsv", EventTable([], 5))
    found.append(find_labels(read_recording(path)))
    assert [(labels.origin, labels.seizures) for labels in found] == [
        ("annotations", ((2, 3),)),
        ("chb01-summary.txt", ((1, 2), (3, 4))),
        ("night_events.tsv", ()),
    ]


def test_the_summaries_give_all_198_seizures_of_the_bids_copy(real_data):
    found = {
        (name, onset_s, end_s)
        for summary in (real_data / "chbmit/summaries").glob("*-summary.txt")
        for name, seizures in read_summary(summary).items()
        for onset_s, end_s in seizures
    }
    with (real_data / "chbmit/bids/events.tsv").open() as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    expected = {(r["file"], float(r["onset"]), float(r["onset"]) + float(r["duration"])) for r in rows}
    assert len(found) == len(expected) == 198
    assert len({name for name, *_ in found}) == 141
    # The one seizure on which the two sources themselves disagree.
    assert [seizure[:2] for seizure in found - expected] == [("chb24_21.edf", 2804)]
    assert [seizure[:2] for seizure in expected - found] == [("chb24_21.edf", 2404)]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("File: 2", "File: 3", "does not fit its number"),
        ("Seizure End Time: 2 seconds\n", "", "line 5: each seizure needs"),
        ("End Time: 2", "End Time: 1", "line 5: each seizure needs"),
        ("Time: 1 seconds", "Time: soon", "line 4"),
        (SUMMARY, "Dear reader", "not a CHB-MIT summary"),
    ],
)
def test_a_damaged_summary_is_refused(saved, old, new, cause):
    with pytest.raises(InputError, match=f"labels.txt.*{cause}"):
        read_summary(saved(SUMMARY.replace(old, new)))


def test_a_recording_without_events_gets_one_background_row():
    assert format_events(EventTable([], 3600, datetime(2016, 1, 1, 22, 22, 4, 500))).splitlines() == [
        "onset\tduration\teventType\tconfidence\tchannels\tdateTime\trecordingDuration",
        "0.00\t3600.00\tbckg\tn/a\tn/a\t2016-01-01 22:22:04\t3600.00",
    ]


HUNDREDTHS = st.integers(0, 10**7).map(lambda n: n / 100)


@examples(60)
@given(st.lists(st.tuples(HUNDREDTHS, HUNDREDTHS, st.lists(st.text(max_size=6), max_size=2)), max_size=4))
def test_any_events_are_read_back_and_names_stay_in_their_cell(saved, rows):
    events = [EventRow(onset, duration, "sz", 0.5, tuple(names)) for onset, duration, names in rows]
    text = format_events(EventTable(events, 1e6, extra={"horizon": "300"}, background=[(0, 5)]))
    cells = list(csv.reader(text.splitlines(), delimiter="\t"))
    assert [len(row) for row in cells] == [len(COLUMNS) + 1] * (len(events) + 2)
    assert not any(cell.startswith(("=", "@")) for row in cells for cell in row)
    table = read_events(saved(text))
    assert sorted((e.onset_s, e.duration_s) for e in table.events) == sorted(row[:2] for row in rows)
    assert (table.recording_duration_s, table.extra, table.background) == (1e6, {"horizon": "300"}, ((0, 5),))


@pytest.mark.parametrize(
    "text",
    [
        "onset\tduration\ttrial_type\tvalue\n12.5\t30\tseizure\t1\n",
        "My labels\n\nOnset (s);Duration (s);Event Type\n12,5;30;seizure\n;;\n",
        '"duration","onset","trial_type"\n"30","12.5","seizure"',
    ],
)
def test_events_as_bids_and_spreadsheets_save_them(saved, text):
    assert read_events(saved(text, "utf-16")).events == (EventRow(12.5, 30, "seizure"),)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "not a table of events"),
        ("onset\tduration\teventType\n1\t-2\tsz", "line 2: the duration is negative"),
        ("onset\tduration\teventType\nn/a\t2\tsz", "line 2: the onset is missing"),
        ("onset\tduration\teventType\n1\tinf\tsz", "line 2: 'inf' is not a number"),
        ("onset\tduration\teventType\n1\t2", "line 2: it has 2 columns"),
        ("onset\tduration\teventType\n#REF!\t2\tsz", "line 2: '#REF!' is not a number"),
        ("onset\tduration\teventType\n1\t2\t", "line 2: the eventType is missing"),
        ("onset\tduration\tonset\n1\t2\t3", "'onset' twice"),
        (
            "onset\tduration\ttype\trecordingDuration\n1\t2\tsz\t30\n5\t2\tsz\t40",
            "recordingDuration is not one",
        ),
    ],
)
def test_bad_events_are_refused(saved, text, cause):
    with pytest.raises(InputError, match=f"labels.txt.*{cause}"):
        read_events(saved(text))


def test_an_ambiguous_date_is_not_guessed(saved, caplog):
    assert (
        read_events(saved("onset\tduration\teventType\tdateTime\n1\t2\tsz\t01/02/2024 10:00")).start is None
    )
    assert "'01/02/2024 10:00' is not used" in caplog.text


@examples(100)
@given(st.lists(st.sampled_from([*SUMMARY.splitlines(), "Seizure End Time: 1e9", "File Name:"]), max_size=8))
def test_any_summary_gives_ordered_times_or_a_refusal(saved, lines):
    try:
        listed = read_summary(saved("\n".join(lines)))
    except InputError as error:
        assert "labels.txt" in str(error)  # noqa: PT017
    else:
        assert all(onset_s < end_s for seizures in listed.values() for onset_s, end_s in seizures)
