import io
import json
import os
import shlex
import shutil
import signal
import subprocess
import time
from contextlib import suppress
from pathlib import Path

import pytest

from seizure_tf.live.monitor import monitor
from seizure_tf.live.sources.source import SignalOptions
from seizure_tf.live.sources.stdin import StdinSource
from seizure_tf.recordings.labels.events_tsv import read_events
from tests.detection.signals import (
    SFREQ,
    as_lines,
    eeg,
    open_gap,
    spans,
    write_detector,
    write_edf,
    write_predictor,
)
from tests.live.harness import PATIENCE_S, PROGRAM, Monitor, eventually, script

FAST = ("--speed", "inf")
STDIN = ("--stdin", "--sfreq", SFREQ)


@pytest.fixture
def model(workdir):
    write_edf(workdir / "night.edf", eeg(60, [(10, 20), (40, 50)]))
    return ("--model", write_detector(workdir / "loud.tflite"))


def of_type(kind, outcome):
    return [message for message in map(json.loads, outcome.out.splitlines()) if message["type"] == kind]


def ended(outcome):
    return [(round(m["onset_s"]), round(m["duration_s"])) for m in of_type("event_end", outcome)]


@pytest.mark.parametrize("write_model", [write_detector, write_predictor])
@pytest.mark.parametrize("speed", [300, "inf"])
def test_a_replay_writes_the_very_file_that_detect_writes(cli, workdir, write_model, speed):
    night = open_gap(write_edf(workdir / "night.edf", eeg(70, [(5, 15), (30, 70)])), at_s=20, gap_s=22)
    model = ("--model", write_model(workdir / "model.tflite"))
    assert cli("detect", night, *model, "--out", "detect.tsv").code == 0
    assert cli("monitor", "--replay", night, "--speed", speed, *model, "--out", "monitor.tsv").code == 0
    assert (workdir / "monitor.tsv").read_text() == (workdir / "detect.tsv").read_text()
    assert read_events("monitor.tsv").events


def test_a_replay_is_never_ahead_of_its_pace(cli, model):
    began = time.monotonic()
    outcome = cli("monitor", "--replay", "night.edf", "--speed", 100, *model)
    assert time.monotonic() - began >= 0.6
    assert "0:00:14  ALARM: seizure since 0:00:10 on C3, C4, O1, O2" in outcome.out
    assert outcome.out.endswith("0:01:00  stopped: 2 events, 0 s without signal\n")


def test_out_appends_to_what_earlier_sessions_wrote(cli, model, workdir):
    for _ in range(2):
        cli("monitor", "--replay", "night.edf", *FAST, *model, "--out", "log.tsv")
    assert [line[:5] for line in (workdir / "log.tsv").read_text().splitlines()] == ["onset"] + [
        "10.00",
        "40.00",
    ] * 2


@pytest.mark.parametrize(
    "spell",
    [
        lambda text: text,
        lambda text: text.replace(",", " "),
        lambda text: text.replace(",", ", ").replace("\n", "\r\n").rstrip(),
        lambda text: text.replace(",", ";").replace(".", ","),
        lambda text: "\ufeff# a comment\n\n" + text.replace(",", "\t"),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("-", "−"),
        lambda text: "C3,C4,O1,O2\n-,-,-,-\n" + text,
        lambda text: "".join('"' + line.replace(",", '","') + '"\n' for line in text.splitlines()),
        lambda text: "4.5,1.0\n" + text,  # joined in mid-line
    ],
)
def test_stdin_takes_the_usual_spellings(cli, model, spell):
    assert ended(cli("monitor", *STDIN, *model, "--json", stdin=spell(as_lines(eeg(16, [(5, 12)]))))) == [
        (5, 7)
    ]


def test_stdin_takes_names_and_a_unit_and_leaves_out_what_is_not_eeg(cli, model):
    rows = eeg(16, [(5, 12)], n_chans=2) / 1000
    text = "A title,,,\ntime,Fp1,Fp2,ECG\n" + "".join(
        f"12:00:{n},{a},{b},{n % 9}\n" for n, (a, b) in enumerate(rows.tolist())
    )
    (event,) = of_type("event_end", cli("monitor", *STDIN, *model, "--unit", "mV", "--json", stdin=text))
    assert (round(event["onset_s"]), event["channels"]) == (5, ["FP1", "FP2"])


def test_a_garbled_line_is_a_sample_without_signal(cli, model):
    outcome = cli("monitor", *STDIN, *model, "--json", stdin=as_lines(eeg(5)) + "ERR 17\n" + as_lines(eeg(5)))
    assert [m["state"] for m in of_type("state", outcome)] == [
        "starting",
        "monitoring",
        "no signal",
        "monitoring",
    ]
    assert "'ERR 17' is not 4 numbers" in outcome.err


@pytest.mark.parametrize("before_s", [0, 6], ids=["at the start", "later"])
@pytest.mark.parametrize("garbage", ["x" * 300_000 + "\n", "booting\n" * 40], ids=["no newline", "text"])
def test_stdin_recovers_from_garbage(cli, model, garbage, before_s):
    text = as_lines(eeg(before_s)) + garbage + as_lines(eeg(16, [(5, 12)]))
    outcome = cli("monitor", *STDIN, *model, "--json", stdin=text)
    assert (outcome.code, ended(outcome)) == (0, [(before_s + 5, 7)])
    assert ("no signal" in [m["state"] for m in of_type("state", outcome)]) == bool(before_s)


def test_stdin_follows_a_change_of_columns_and_remembers_their_names(cli, model):
    four, three = as_lines(eeg(40, [(25, 32)])), as_lines(eeg(40, [(25, 32)], n_chans=3))
    outcome = cli("monitor", *STDIN, *model, "--json", stdin=f"C3,C4,O1,O2\n{four}F7,F8,Cz\n{three}{four}")
    assert [(round(m["onset_s"]), m["channels"][0]) for m in of_type("event_end", outcome)] == [
        (25, "C3"),
        (65, "F7"),
        (105, "C3"),
    ]
    named = cli("monitor", *STDIN, *model, "--channels", "C3,C4,O1,O2", "--json", stdin=four + three)
    assert (named.code, "3 channels without names" in of_type("stopped", named)[0]["error"]) == (2, True)


def test_a_packet_that_comes_in_pieces_after_a_pause_is_no_gap(model):
    lines = as_lines(eeg(4)).splitlines(keepends=True)
    reading, writing = os.pipe()
    with os.fdopen(reading, "rb") as pipe, os.fdopen(writing, "w") as sender:
        source = StdinSource(pipe, SignalOptions(SFREQ))
        print(*lines[:512], sep="", end="", file=sender, flush=True)
        eventually(lambda: source.read(512, 1))
        source._dry_since -= 2
        print(*lines[512:520], sep="", end="", file=sender, flush=True)
        assert eventually(lambda: source.read(1, 1)).resume_s is None
        source._dry_since -= 30
        print(*lines[520:528], sep="", end="", file=sender, flush=True)
        assert eventually(lambda: source.read(1, 1)).resume_s >= 32
        source.close()


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
@pytest.mark.parametrize("fault", ["full", "closed", "not read"])
def test_a_failed_stdout_and_stderr_stop_no_alarm(model, workdir, fault):
    program = script(workdir / "alarm", "echo $SEIZURE_TF_ONSET_S >>calls; exit 1")
    (workdir / "calls").touch()
    reading, writing = os.pipe()
    if fault == "not read":
        os.set_blocking(writing, False)
        with suppress(BlockingIOError):
            os.write(writing, b"x" * (1 << 20))
        os.set_blocking(writing, True)
    with os.fdopen(reading) as reader, Path("/dev/full").open("w") as full, os.fdopen(writing, "w") as pipe:
        if fault == "closed":
            reader.close()
        command = [*PROGRAM, "monitor", "--replay", "night.edf", *FAST, *model, "--on-alarm", program]
        stream = full if fault == "full" else pipe
        assert subprocess.run(command, stdout=stream, stderr=stream, timeout=PATIENCE_S).returncode == 0
    eventually(lambda: sorted((workdir / "calls").read_text().split()) == ["10.00", "40.00"])


def test_a_closed_pipe_ends_it_only_as_its_one_output(model):
    reading, writing = os.pipe()
    os.close(reading)
    with os.fdopen(writing, "w") as pipe:
        command = [*PROGRAM, "monitor", "--replay", "night.edf", *model, "--json"]
        child = subprocess.run(command, stdout=pipe, stderr=subprocess.PIPE, text=True, timeout=PATIENCE_S)
    assert (child.returncode, "the only output" in child.stderr) == (141, True)


def test_the_signal_loss_program_runs_once_for_each_outage(cli, model, workdir):
    signal = eeg(60)
    signal[20 * SFREQ : 45 * SFREQ] = 0
    program = script(workdir / "lost", "echo $SEIZURE_TF_EVENT $SEIZURE_TF_ONSET_S >>calls")
    (workdir / "calls").touch()
    outcome = cli("monitor", *STDIN, *model, "--on-signal-loss", program, stdin=as_lines(signal))
    assert "signal back after 26 s" in outcome.out
    assert eventually((workdir / "calls").read_text)[:15] == "signal_lost 20."


def test_the_alarm_program_runs_once_for_each_event_with_the_details(cli, model, workdir):
    write_edf(workdir / "odd.edf", eeg(60, [(10, 20), (40, 50)], n_chans=2), ["$(touch x)", "a; b"])
    program = script(
        workdir / "my alarm", 'echo "$SEIZURE_TF_EVENT $SEIZURE_TF_ONSET_S $SEIZURE_TF_CHANNELS" >>calls'
    )
    (workdir / "calls").touch()
    cli("monitor", "--replay", "odd.edf", *FAST, *model, "--on-alarm", program)
    eventually(lambda: (workdir / "calls").read_text().count("\n") >= 2)
    calls = sorted((workdir / "calls").read_text().splitlines())
    assert calls == ["seizure 10.00 $(touch x),a; b", "seizure 40.00 $(touch x),a; b"]
    assert not (workdir / "x").exists()


def test_a_script_without_an_interpreter_line_is_refused(cli, model, workdir):
    script(workdir / "alarm", "").write_text("echo ring\n")
    outcome = cli("monitor", "--replay", "night.edf", *model, "--on-alarm", "alarm")
    assert (outcome.code, "#!/bin/sh" in outcome.err) == (2, True)


def test_a_program_that_hangs_and_then_fails_stalls_nothing(model, workdir, caplog):
    program = script(
        workdir / "alarm",
        "for i in $(seq 900); do [ -e go ] && break; sleep 0.2; done; echo no modem; exit 3",
    )
    messages = list(monitor(replay="night.edf", speed=float("inf"), model=model[1], on_alarm=program))
    assert (messages[-1]["n_events"], "failed" in caplog.text) == (2, False)
    (workdir / "go").touch()
    eventually(lambda: caplog.text.count("failed with code 3. no modem") == 2)


def test_leaving_the_python_loop_closes_and_saves_the_event(model):
    messages = monitor(
        stdin=io.StringIO(as_lines(eeg(30, [(3, 30)]))), sfreq=SFREQ, model=model[1], out="log.tsv"
    )
    next(message for message in messages if message["type"] == "event_start")
    messages.close()
    assert spans(read_events("log.tsv").events)[0][0] == 3


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_stall_shows_and_no_signal_to_the_process_loses_the_open_event(model, number):
    with Monitor(*STDIN, *model, "--out", "log.tsv") as running:
        running.wait_for(state="starting")
        running.send(as_lines(eeg(12, [(3, 12)])))
        running.wait_for(type="event_start")
        if number == signal.SIGINT:
            running.process.send_signal(signal.SIGHUP)
            assert not running.wait_for(type="model_loaded")["changed"]
        if number == signal.SIGTERM:
            running.wait_for(state="no signal")
        running.process.send_signal(number)
        if number != signal.SIGKILL:
            assert running.wait_for(type="event_end")["onset_s"] == pytest.approx(3, abs=0.01)
        assert running.process.wait(PATIENCE_S) == (-number if number == signal.SIGKILL else 0)
    assert [round(event.onset_s) for event in read_events("log.tsv").events] == [3]


@pytest.mark.skipif(not shutil.which("tmux"), reason="needs tmux")
def test_the_live_view_in_a_terminal(model, workdir):
    def tmux(*arguments):
        command = ["tmux", "-u", "-f", "/dev/null", "-S", "tmux", *arguments]
        return subprocess.run(command, capture_output=True, encoding="utf-8", check=False).stdout

    def showing(*texts):
        return eventually(lambda: all(text in tmux("capture-pane", "-p") for text in texts))

    loud = eeg(PATIENCE_S, [(2, PATIENCE_S)])
    loud[:, 3] = 0
    write_edf(workdir / "loud.edf", loud, ["[red]a", "b", "c", "dead"])
    command = shlex.join([*PROGRAM, "monitor", "--replay", "loud.edf", *map(str, model)])
    tmux(
        "new-session", "-d", "-x", "80", "-y", "24", f"trap : INT; PYTHONUTF8=1 {command}; echo exit $?; cat"
    )
    try:
        showing(" SEIZURE ", "probability 1.00", "latency", "█", "[red]a ok", "dead   no signal")
        tmux("send-keys", "C-c")
        showing("seizure over", "stopped: 1 event", "exit 0")
    finally:
        tmux("kill-server")


@pytest.mark.parametrize(
    ("arguments", "stdin", "message"),
    [
        ([], None, "Choose one source"),
        (["--stdin", "--replay", "night.edf"], None, "Choose one source"),
        (["--stdin"], None, "--sfreq"),
        ([*STDIN, "--speed", 2], None, "--speed goes with --replay"),
        (STDIN, "", "ended without"),
        (STDIN, "0,0\n" * 2000, "ended without"),
        (STDIN, "some\nwords\n", "not with lines of numbers"),
        (STDIN, b"\x01" * 200_000, "not with lines of numbers"),
        (["--stdin", "--sfreq", 5], "1\n2\n3\n", "5 Hz"),
        (["--replay", "absent.edf"], None, "absent.edf does not exist"),
        (["--replay", "night.edf", "--speed", 0], None, "--speed is 0"),
        (["--replay", "night.edf", "--out", "night.edf"], None, "is an input"),
        (["--replay", "night.edf", "--out", "night.edf/log.tsv"], None, "Cannot write"),
        (["--replay", "night.edf", "--clips", "night.edf"], None, "Cannot write"),
        (["--replay", "night.edf", "--record-limit", "lots"], None, "--record-limit is 'lots'"),
        (["--replay", "night.edf", "--heartbeat", 0], None, "--heartbeat is 0"),
        (["--replay", "night.edf", "--max-pause", "nan"], None, "--max-pause is nan"),
        (["--replay", "night.edf", "--serve", "phone"], None, "--serve is 'phone'"),
        (["--replay", "night.edf", "--on-signal-loss", "absent"], None, "--on-signal-loss: 'absent'"),
        (["--replay", "night.edf", "--on-alarm", "absent-program"], None, "not a program"),
        (["--replay", "night.edf", "--on-alarm", "night.edf"], None, "chmod +x"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_bad_input_gets_one_message(cli, model, arguments, stdin, message):
    outcome = cli("monitor", *arguments, *model, stdin=stdin)
    assert (outcome.code, message in outcome.err) == (2, True), outcome.err
