from dataclasses import replace

import numpy as np
import pytest

from seizure_tf.datasets.registry import load_dataset
from seizure_tf.datasets.spec import DataRequest
from seizure_tf.errors import InputError
from tests.datasets.public.bonn_files import samples_of, write_bonn

REQUEST = DataRequest("five-class", 173.61, 178)
# "V1" and "V1.1" differ only after a second dot, as in the real table.
RECORDINGS = {"V1": ("Z001", 5), "V1.1": ("F001", 2), "V1.10": ("S001", 1)}


def table():
    rows = [
        [f"X{chunk + 1}.{key}", *map(str, samples_of(name)[178 * chunk : 178 * (chunk + 1)]), str(y)]
        for chunk in reversed(range(23))
        for key, (name, y) in RECORDINGS.items()
    ]
    return [["", *(f"X{n}" for n in range(1, 179)), "y"], *rows]


def write(path, rows, separator=",", above="", newline="\n", encoding="utf-8"):
    path.write_bytes((above + "".join(separator.join(row) + newline for row in rows)).encode(encoding))
    return path


@pytest.mark.parametrize(
    ("cell", "options"),
    [
        ("{}", {}),
        ('"{}"', {"newline": "\r\n", "encoding": "utf-8-sig"}),
        ("{}", {"separator": ";", "above": "sep=;\n", "newline": ";;\r\n;;\r\n"}),
        (" {} ", {"separator": "\t", "above": "Données EEG\n\n", "encoding": "utf-16"}),
    ],
)
def test_each_row_keeps_its_recording_however_the_table_was_saved(tmp_path, cell, options):
    rows = [[cell.format(value) for value in row] for row in table()]
    rows = [[*row, "note"] for row in rows]
    dataset = load_dataset(write(tmp_path / "data.csv", rows, **options), REQUEST)
    assert {s.group: dataset.classes[s.label] for s in dataset.segments} == {
        "V1": "eyes-open", "V1.1": "focal", "V1.10": "seizure",
    }  # fmt: skip
    for segment in dataset.segments:
        np.testing.assert_array_equal(segment.signal[:, 0], samples_of(RECORDINGS[segment.group][0])[:4094])


def test_rows_are_not_joined_across_a_missing_one(tmp_path, caplog):
    rows = [row for row in table() if row[0] != "X3.V1"]
    dataset = load_dataset(write(tmp_path / "data.csv", rows), REQUEST)
    assert [len(s.signal) // 178 for s in dataset.segments if s.group == "V1"] == [2, 20]
    assert "68 of the 69 rows" in caplog.text


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda rows: [], "line 1: the file is empty"),
        (lambda rows: rows[:1], "line 1: the file is cut off"),
        (lambda rows: rows[1:], "line 1: found no header"),
        (lambda rows: [*rows[:5], rows[5][:40]], "line 6: the row is cut off"),
        (lambda rows: [*rows[:2], [*rows[2][:9], "x", *rows[2][10:]]], "line 3: 'x' is not a number"),
        (lambda rows: [rows[0], [*rows[1][:9], "1.234", *rows[1][10:]]], "line 2: the point in '1.234'"),
        (lambda rows: [rows[0], [*rows[1][:-1], "6"]], "line 2: y is '6'"),
        (lambda rows: [row[1:] for row in rows], "line 2: the row has no id"),
        (lambda rows: [*rows[:3], rows[1]], "line 4: X23.V1 occurs twice"),
    ],
)
def test_a_bad_table_is_named_with_its_line(tmp_path, spoil, message):
    with pytest.raises(InputError, match=rf"data\.csv, {message}"):
        load_dataset(write(tmp_path / "data.csv", spoil(table())), REQUEST)


def test_it_is_built_from_bonn_when_the_table_is_absent(workdir):
    with pytest.raises(InputError, match="seizure-tf data fetch bonn"):
        load_dataset("uci", REQUEST)
    write_bonn(workdir / "data" / "bonn")
    windows = load_dataset("uci", REQUEST).windows(178)
    assert len(windows) == 15 * 23
    assert windows.groups[24] == "Z002"
    np.testing.assert_array_equal(windows.read()[24, :, 0], samples_of("Z002")[178:356])


def test_row_numbers_from_pandas_and_a_binary_y(tmp_path):
    header, *rows = table()
    rows = [["", *header], *([str(n), *row[:-1], str(int(row[-1] == "1"))] for n, row in enumerate(rows))]
    dataset = load_dataset(path := write(tmp_path / "data.csv", rows), replace(REQUEST, task="binary"))
    assert {s.group: s.label for s in dataset.segments} == {"V1": 0, "V1.1": 0, "V1.10": 1}
    with pytest.raises(InputError, match="--task binary"):
        load_dataset(path, REQUEST)
