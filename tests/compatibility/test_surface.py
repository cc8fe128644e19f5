"""What a program could use at de50964 is still there, with the same order and the same defaults."""

import json
from pathlib import Path
from pkgutil import resolve_name

import pytest

import seizure_tf
from tests.compatibility import surface
from tests.compatibility.stored_runs import key_paths

RELEASED = json.loads(Path(__file__).with_name("de50964.json").read_text())
# Public functions return or take these without exporting them. They may move.
NESTED = {
    "datasets.dataset": "Segment WindowArrays Windows",
    "datasets.spec": "DatasetSpec",
    "detection.detector": "Detector",
    "detection.event_rule": "Change EventTracker",
    "detection.warning_rule": "AlarmRule AlarmTracker",
    "export.micro.firmware": "BoardNeeds",
    "export.parity": "Parity",
    "latency.profile": "OperatorTime",
    "papers.reproduce": "Reproduction Table",
    "recordings.blocks": "Block EegSignal",
    "recordings.channels.montage": "Montage",
    "recordings.collection": "Entry",
    "recordings.labels.events_tsv": "EventRow EventTable",
    "recordings.labels.labels": "Labels",
    "recordings.recording": "Annotation Channel Span",
}
PLACES = {name: f"seizure_tf.{module}:{name}" for module, names in NESTED.items() for name in names.split()}
PLACES["Seizure"] = "seizure_tf.intervals:Period"
# The released docs import these by their modules, so they may not move.
DOCUMENTED = {
    "models.spec": "ModelSpec Recipe",
    "models.cnn_lstm": "build",
    "datasets.dataset": "BINARY_CLASSES Dataset Segment",
    "datasets.spec": "DatasetSpec",
}


def find(name):
    owner, _, method = name.partition(".")
    thing = resolve_name(PLACES[owner]) if owner in PLACES else getattr(seizure_tf, owner)
    return getattr(thing, method) if method else thing


@pytest.mark.parametrize("name", RELEASED["calls"])
def test_a_call_means_what_it_meant(name):
    released, now = RELEASED["calls"][name], surface.call(find(name))
    by_position = [parameter for parameter in released if not parameter.startswith("*")]
    assert now[: len(by_position)] == by_position
    assert set(released) <= set(now)
    assert all("=" in parameter for parameter in set(now) - set(released))


@pytest.mark.parametrize("name", RELEASED["attributes"])
def test_an_object_keeps_its_attributes(name):
    assert set(RELEASED["attributes"][name]) <= set(surface.attributes(find(name)))


def test_tuples_unpack_as_they_did():
    assert {name: list(find(name)._fields) for name in RELEASED["tuples"]} == RELEASED["tuples"]


def test_the_modules_that_the_docs_named_stay():
    for module, names in DOCUMENTED.items():
        assert set(names.split()) <= set(vars(resolve_name(f"seizure_tf.{module}")))


def test_flags_keep_their_defaults():
    now = surface.flags()
    for command, released in RELEASED["flags"].items():
        assert set(released) <= set(now[command]), command


def test_commands_keep_their_keys_files_and_columns(cli, workdir):
    now = surface.outputs(cli, key_paths)
    for line, released in RELEASED["outputs"].items():
        for kind, items in released.items():
            assert set(items) <= set(now[line][kind]), line
