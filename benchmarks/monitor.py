"""What `seizure-tf monitor` costs, on Linux: python -m benchmarks.monitor [--seconds 20] [--days 7]

Processor time is taken in real time, from the first decision on, so it leaves out the start. Latency runs
from the moment at which a window's last sample arrives to its decision. "Everything" is every output: the
table, clips, recording, the state file, both programs, a webhook on loopback, the heartbeat and the page.
With `--days` it measures memory instead, over that many days of signal replayed as fast as it goes.
"""

import argparse
import json
import math
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from typing import IO, Any
from urllib.request import ProxyHandler, build_opener

import numpy as np

from benchmarks.detect import NAMES, PROGRAM, SFREQ, background_eeg
from seizure_tf import monitor
from seizure_tf.recordings.recording import Channel, Recording, Samples, Span
from seizure_tf.simulation import waves


def status_mb(pid: int | str, field: str) -> float:
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) * 1024 / 1e6


def _processor_s(pid: int) -> float:
    return (
        sum(int(path.read_text().split()[0]) for path in Path(f"/proc/{pid}/task").glob("*/schedstat")) / 1e9
    )


def _send_lines(pipe: IO[bytes]) -> None:
    """Each sample by itself at its time, which is the most costly way to send them."""
    lines = [
        (",".join(f"{value:.2f}" for value in row) + "\n").encode() for row in background_eeg().T.tolist()
    ]
    began = time.monotonic()
    with suppress(OSError, ValueError):
        for index, line in enumerate(lines):
            time.sleep(max(0, began + index / SFREQ - time.monotonic()))
            pipe.write(line)


class _Webhook(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        self.rfile.read(int(self.headers["Content-Length"]))
        self.send_response(200)
        self.end_headers()

    def log_message(self, *arguments: Any) -> None:
        pass


@contextmanager
def everything() -> Iterator[dict[str, Any]]:
    """Every output, as arguments of `monitor`."""
    with tempfile.TemporaryDirectory() as folder, HTTPServer(("127.0.0.1", 0), _Webhook) as webhook:
        threading.Thread(target=webhook.serve_forever, daemon=True).start()
        paths = {"out": "events.tsv", "clips": "clips", "record": "hours", "state": "state.json"}
        yield {name: Path(folder, path) for name, path in paths.items()} | {
            "clips_limit": "200MB",
            "record_limit": "200MB",
            "on_alarm": "true",
            "on_signal_loss": "true",
            "notify": f"json://127.0.0.1:{webhook.server_port}",
            "heartbeat_s": 1,
            "serve": 0,
        }
        webhook.shutdown()


def _view(url: str) -> None:
    """What an open page asks for each second."""
    build_opener(ProxyHandler({})).open(url.replace("/?", "/state?")).read()


def measure(arguments: list[Any], seconds: float, is_viewed: bool) -> list[str]:
    command = [*PROGRAM, "monitor", "--json", *map(str, arguments)]
    pipes: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(command, bufsize=0, **pipes) as process:
        assert process.stdout and process.stderr  # noqa: PT018
        sender = threading.Thread(target=_send_lines, args=(process.stdin,), daemon=True)
        for message in map(json.loads, process.stdout):
            if "model" in message:
                url = message.get("url", "")
                sender.start()
            if message.get("state") == "monitoring":
                break
        else:
            sys.exit(process.stderr.read().decode())
        used_s, began = _processor_s(process.pid), time.monotonic()
        while (left_s := began + seconds - time.monotonic()) > 0:
            if is_viewed:
                _view(url)
            time.sleep(min(left_s, 1))
        share = (_processor_s(process.pid) - used_s) / (time.monotonic() - began)
        peak_mb = status_mb(process.pid, "VmHWM")
        process.terminate()
        messages = [json.loads(line) for line in process.stdout]
    fell_behind = any(message["type"] == "behind" for message in messages)
    latencies = [f"{messages[-1][f'latency_{name}_ms']:.2f} ms" for name in ("p50", "p99", "max")]
    return [f"{share:.1%}", f"{peak_mb:.0f} MB", *latencies, "no" if fell_behind else "yes"]


def print_costs(seconds: float, model: list[str]) -> None:
    with everything() as outputs:
        flags = [f"--{name.removesuffix('_s').replace('_', '-')}={value}" for name, value in outputs.items()]
        stdin = ["--stdin", "--sfreq", SFREQ]
        cases = {
            "`--stdin`": stdin,
            "`--stdin`, everything": [*stdin, *flags],
            "`--stdin`, everything, the page open": [*stdin, *flags],
        }
        print("| Case | Of one core | Peak memory | Latency p50 | p99 | Longest | Keeps up |")
        print("|---" * 7 + "|")
        for name, source in cases.items():
            cells = measure([*source, *model], seconds, is_viewed="page" in name)
            print("|", " | ".join([name, *cells]), "|", flush=True)


def looped(days: float, sfreq: int) -> Recording:
    """Two minutes over and over. Each hour has a seizure, and a minute without signal."""
    quiet, rng = background_eeg(sfreq), np.random.default_rng(0)
    size, ictal, flat = quiet.shape[1], quiet.copy(), quiet.copy()
    ictal[:, 60 * sfreq : 100 * sfreq] += 200 * waves.seizure(rng, 40 * sfreq, sfreq)
    flat[:, 60 * sfreq :] = 0

    def source(indices: Sequence[int], start: int, stop: int) -> Samples:
        parts = (
            {4: ictal, 20: flat}.get(n % 30, quiet)[:, max(start - n * size, 0) : stop - n * size]
            for n in range(start // size, math.ceil(stop / size))
        )
        return np.concatenate(list(parts), axis=1)[list(indices)]

    channels, whole = tuple(Channel(name, sfreq, "uV") for name in NAMES), Span(0, round(days * 86_400))
    return Recording("The loop", "loop", channels, (whole,), source, selected=tuple(NAMES))


def print_memory(days: float, sfreq: int, model: str | None) -> None:
    marks = [days * fraction for fraction in (1 / 28, 1 / 7, 2 / 7, 4 / 7, 1)]
    resident_mb: list[float] = []
    with everything() as outputs:
        for message in monitor(replay=looped(days, sfreq), speed=math.inf, model=model, **outputs):
            if "url" in message:
                url = message["url"]
            elif message["type"] == "heartbeat":
                _view(url)
                latest_mb = status_mb("self", "VmRSS")
            while len(resident_mb) < len(marks) and message["time_s"] >= marks[len(resident_mb)] * 86_400 - 1:
                resident_mb.append(latest_mb)
                print(f"Day {message['time_s'] / 86_400:.2f}: {latest_mb:.1f} MB", file=sys.stderr)
    print(f"{message['n_events']} events, {message['no_signal_s']:.0f} s without signal.\n")
    print("| Days replayed |", " | ".join(f"{mark:.3g}" for mark in marks), "|\n" + "|---" * 6 + "|")
    print("| Resident memory |", " | ".join(f"{size:.1f} MB" for size in resident_mb), "|")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=20, help="for each case, up to 100")
    parser.add_argument("--days", type=float, help="measure memory over this much signal")
    parser.add_argument("--sfreq", type=int, default=SFREQ, help="with --days; 64 takes less time")
    parser.add_argument("--model", help="default: the shipped detector")
    arguments = parser.parse_args()
    if arguments.days:
        print_memory(arguments.days, arguments.sfreq, arguments.model)
    else:
        print_costs(arguments.seconds, ["--model", arguments.model] if arguments.model else [])


if __name__ == "__main__":
    main()
