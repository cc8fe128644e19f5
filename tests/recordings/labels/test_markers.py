import pytest

from seizure_tf.errors import InputError
from seizure_tf.recordings.labels.markers import labels_in
from seizure_tf.recordings.labels.wording import is_seizure
from seizure_tf.recordings.recording import Annotation

ICTAL = "sub-01_task-ictal_events.tsv"


def read(texts, name=ICTAL, own=()):
    """`texts` are markers of one moment, at 20, 40, 60 s and so on; `_` is a place without one."""
    marks = [Annotation(20 * n, 0, text) for n, text in enumerate(texts.split("|"), 1) if text != "_"]
    return labels_in(marks, name, own)


@pytest.mark.parametrize(
    ("texts", "seizures"),
    [
        ("onset|offset", [(20, 40)]),
        ("?onset ?TT1 then PST|Offset (right)|onset of sleep", [(20, 40)]),
        ("szstart|szend", [(20, 40)]),
        ("start|end", [(20, 40)]),
        ("AD1-3 onset|offset with attenuat", [(20, 40)]),
        ("sz onset #18|Offset|onset TT3|definite off", [(20, 40), (60, 80)]),
        ("SZ EVENT # (PB SZ)|Z ELECTROGRAPHIC ONS|Z SEIZURE OVER|Z 2 MINUTE SEIZURE", [(20, 60)]),
        ("REC START|eeg sz start|A1+A2 OFF|photic end|eeg sz end|REC STOP", [(40, 100)]),
        ("clinical onset|electrographic end|clinical end", [(20, 60)]),
        ("sz start|end|_|_|_|_|_|_|_|seizure end", [(20, 200)]),
        ("Sz1 start|Sz1 stop|SEIZUREONSET|seizure_end", [(20, 40), (60, 80)]),
        ("seizure on|seizure off|sleep onset|stimulus offset", [(20, 40)]),
        ("seizure onset|_|_|_|_|_|_|_|seizure spreads over the left|seizure end", [(20, 200)]),
        ("EEG start|EEG end|offset", []),
    ],
)
def test_markers_as_people_write_them(texts, seizures):
    assert list(read(texts).seizures) == seizures


@pytest.mark.parametrize(
    "name", ["sub-01_task-oddball_events.tsv", "sub-01_task-interictal_events.tsv", "a.edf"]
)
def test_bare_markers_elsewhere_are_skipped_and_counted(name):
    labels = read("onset|offset|onset|offset", name)
    assert (labels.seizures, labels.passed_over) == ((), {"onset": 2, "offset": 2})
    assert read("onset|offset|sleep onset", name, ["onset", "offset"]).seizures == ((20, 40),)
    assert read("sz onset|offset", name).seizures == ((20, 40),)


def test_a_marker_of_a_second_waits_for_its_end():
    marks = [Annotation(20, 1, "seizure"), Annotation(300, 1, "seizure end")]
    assert labels_in(marks, "a.edf").seizures == ((20, 300),)
    with pytest.raises(InputError, match="no duration and no end"):
        labels_in([Annotation(20, 1, "seizure onset")], "a.edf")


@pytest.mark.parametrize(
    ("texts", "own"),
    [
        ("Anfall Beginn|Anfall Ende|kein Anfall", "Anfall"),
        ("Anfallsbeginn|Anfallsende", ["Anfallsbeginn", "Anfallsende"]),
        ("Anfallsbeginn|Anfallsende|anfallsfrei", "anfall"),
        ("Début de crise|Fin de crise|pas de crise", "crise"),
        ("发作开始|发作结束|无发作", "发作"),
        ("kohtaus alkaa|kohtaus loppuu|uni", ["kohtaus alkaa", "kohtaus loppuu"]),
        ("kohtaus alkaa|kohtaus loppuu|uni", ["kohtaus loppuu", "kohtaus alkaa"]),
        ("SZ EVENT|Z DEVOLUTION|awake", "z devolution"),
        ("Stimulus/S  1|Stimulus/S  2|Stimulus/S 11", ["S 1", "S 2"]),
        ("1.0|2.0|12", ["1", "2"]),
    ],
)
def test_the_users_own_texts_give_a_start_and_an_end(texts, own):
    assert read(texts, "a.edf", own).seizures == ((20, 40),)


def test_own_texts_count_as_well_as_the_usual_ones():
    marks = [Annotation(20, 9, "sz"), Annotation(50, 9, "Convulsion"), Annotation(80, 9, "convulsion")]
    assert labels_in(marks, "a.edf").passed_over == {"Convulsion": 1, "convulsion": 1}
    assert labels_in(marks, "a.edf", "convulsion").seizures == ((20, 29), (50, 59), (80, 89))
    with pytest.raises(InputError, match="--seizure-label is empty"):
        labels_in(marks, "a.edf", [" "])


def test_a_refusal_offers_the_texts_that_could_be_the_end():
    with pytest.raises(
        InputError, match=r'at 20 s \("SZ EVENT"\).*"Z DEVOLUTION" is its end.*--seizure-label'
    ):
        read("SZ EVENT|Z DEVOLUTION")
    with pytest.raises(InputError, match='"UEO" is its start'):
        read("UEO|seizure end")


def test_a_denial_must_bear_on_the_seizure():
    yes = ["seizure after stimulation", "non-convulsive seizure", "sz, not responding", "Epileptic-seizure"]
    no = ["no evidence of seizure", "non-epileptic seizure", "psychogenic seizure", "sz button", "onset"]
    assert [text for text in yes + no if is_seizure(text)] == yes
