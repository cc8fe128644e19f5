from dataclasses import replace

import pytest

from seizure_tf.errors import InputError
from seizure_tf.live.sources.lsl import Sender, Stream

OURS = Stream("Muse", "EEG", "serial-1", "bedside", "uid-1")


def watching(ours, *others, address="Muse"):
    sender = Sender(address)
    assert sender.find([ours], 0, 0) is None, "others may answer later"
    assert sender.find([ours, *others], 2, 2) == ours
    return sender


@pytest.mark.parametrize("change", [{"source_id": "serial-2"}, {"host": "next-door"}, {}])
def test_several_at_the_start_are_listed_and_each_can_be_chosen(change):
    both = [OURS, replace(OURS, uid="uid-2", **change)]
    with pytest.raises(InputError, match="2 EEG streams") as refusal:
        watching(*both)
    addresses = [line.split()[1] for line in str(refusal.value).splitlines()[1:]]
    for address, ours, other in zip(addresses, both, both[::-1], strict=True):
        watching(ours, other, address=address)


@pytest.mark.parametrize("change", [{"source_id": "serial-2"}, {"host": "next-door"}])
def test_after_a_loss_another_headset_is_not_taken_and_a_restart_is(change, caplog):
    sender, theirs = watching(OURS), replace(OURS, uid="uid-2", **change)
    assert sender.find([theirs], 20, 10) is None
    assert "another person's" in caplog.text
    restarted = replace(OURS, uid="uid-3")
    assert sender.find([theirs, restarted], 21, 11) == restarted


@pytest.mark.parametrize("ids", [("", "", ""), ("gui",) * 3, ("-8" + "1" * 18, "2" * 19, "3" * 18)])
def test_senders_without_ids_of_their_own_differ_by_having_run_side_by_side(ids):
    ours, theirs, restarted = (replace(OURS, source_id=i, uid=f"uid-{n}") for n, i in enumerate(ids))
    sender = watching(ours)
    for now in (3, 6):
        sender.heard([ours, theirs], now)
    assert sender.find([theirs], 20, 10) is None
    assert sender.find([theirs, restarted], 21, 11) == restarted
