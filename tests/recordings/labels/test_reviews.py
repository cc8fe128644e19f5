from pathlib import Path

import pytest

from seizure_tf.errors import InputError
from seizure_tf.recordings.checksum import recording_sha
from seizure_tf.recordings.labels.annotations import find_labels
from seizure_tf.recordings.labels.reviews import review_files
from seizure_tf.recordings.read import read_recording
from seizure_tf.recordings.references import read_reference, reference_paths
from tests.detection.signals import SFREQ, eeg, write_edf

# As the report of commit de50964 saved it, under the name NAME_events.tsv.
RELEASED_REVIEW = "onset\tduration\teventType\tconfidence\tchannels\tdateTime\trecordingDuration\tverdict\n"
RELEASED_REVIEW += "".join(
    "{}\t{}\t{}\tn/a\tn/a\tn/a\t600.00\t{}\n".format(*row.split())
    for row in (
        "0.00 98.00 unreviewed n/a", "98.00 2.00 bckg n/a", "100.00 20.03 sz seizure",
        "120.03 79.97 unreviewed n/a", "200.00 15.00 sz n/a", "215.00 83.00 unreviewed n/a",
        "298.00 2.00 bckg n/a", "300.00 20.03 bckg rejected", "320.03 7.97 bckg n/a",
        "328.00 172.00 unreviewed n/a", "500.00 20.03 unsure unsure", "520.03 79.97 unreviewed n/a",
    )
)  # fmt: skip


@pytest.fixture
def night(workdir):
    return write_edf(Path("sub-01/night.edf"), eeg(60))


def write_review(name, *rows, of="sub-01/night.edf"):
    """Each row is "onset duration eventType verdict", and may go on with the entry's onset and end."""
    recording = read_recording(of)
    lines = ["onset duration eventType verdict entryOnset entryEnd recordingDuration recordingChecksum"]
    for row in rows:
        cells = [*row.split(), "n/a", "n/a"][:6]
        lines.append(" ".join([*cells, str(recording.duration_s), f"sha-{recording_sha(recording)}"]))
    Path(name).write_text("\n".join(lines).replace(" ", "\t") + "\n")


def labels(path="sub-01/night.edf"):
    return find_labels(read_recording(path))


def test_without_labels_only_what_was_seen_is_background(night):
    write_review("sub-01/night_review.tsv", "5 5 bckg seen", "10 5 sz seizure", "20 4 bckg rejected 20 24")
    found = labels()
    assert (found.seizures, found.rejected, found.reviewed) == (((10, 15),), ((20, 24),), True)
    assert (found.unknown, found.notes) == (((0, 5), (15, 20), (24, 60)), ())


def test_labels_that_change_after_the_review_still_count(night):
    write_review("sub-01/night_review.tsv", "12 5 sz seizure 10 15", "30 5 sz n/a")
    assert labels().seizures == ((12, 17), (30, 35)), "the copies count where the labels are missing"
    Path("sub-01/night_events.tsv").write_text("onset\tduration\teventType\n10\t5\tsz\n50\t5\tsz\n")
    assert (labels().seizures, labels().unknown) == (((12, 17), (50, 55)), ())
    assert reference_paths(Path("sub-01")) == [night]
    assert read_reference(Path("sub-01/night_events.tsv")).seizures == ((10, 15), (50, 55))
    assert find_labels(read_recording(night), reviews=False).seizures == ((10, 15), (50, 55))


def test_a_seizure_that_another_reader_paged_through_is_unsure(night):
    write_review("sub-01/night_review-a.tsv", "2 5 sz seizure", "50 5 sz seizure")
    write_review("sub-01/night_review-b.tsv", "0 10 bckg seen")
    assert (labels().seizures, labels().unsure) == (((50, 55),), ((2, 7),))
    assert "disagree" in labels().notes[0]


@pytest.mark.parametrize(
    "name", ["sub-01_night_review.tsv", "night_review (1).tsv", "night.edf_review-b.tsv"]
)
def test_a_browsers_download_is_found(night, name):
    write_review(f"sub-01/{name}", "10 5 sz seizure")
    assert (review_files(night), labels().seizures, labels().notes) == (
        [night.with_name(name)],
        ((10, 15),),
        (),
    )


def test_another_recordings_review_is_refused_or_named(night):
    for seconds, message in ((60, "other samples"), (90, "of 90 s")):
        write_review(
            "sub-01/night_review.tsv", "10 5 sz seizure", of=write_edf(Path("b.edf"), eeg(seconds, seed=1))
        )
        with pytest.raises(InputError, match=message):
            labels()
    Path("sub-01/night_review.tsv").rename("sub-01/sub-02_night_review.tsv")
    assert (labels().seizures, "sub-02_night_review.tsv is not read" in labels().notes[0]) == ((), True)
    Path("sub-01/night_events.tsv").write_text(RELEASED_REVIEW)
    with pytest.raises(InputError, match="600"):
        labels()


def test_a_recording_that_has_grown_keeps_its_review(night):
    write_edf(night, eeg(90)[: 60 * SFREQ])
    write_review("sub-01/night_review.tsv", "0 50 bckg seen", "50 5 sz seizure")
    write_edf(night, eeg(90))
    assert (labels().seizures, labels().unknown) == (((50, 55),), ((55, 90),))


@pytest.mark.parametrize("row", ["10 5 sz maybe", "10 -5 sz seizure", "n/a 5 sz seizure"])
def test_a_faulty_row_is_refused_by_its_line(night, row):
    write_review("sub-01/night_review.tsv", row)
    with pytest.raises(InputError, match="line 2"):
        labels()
