"""A real `monitor` process, followed by what it prints. Tests wait for messages, never for a time."""

import json
import queue
import subprocess
import sys
import threading

PATIENCE_S = 180
PROGRAM = [sys.executable, "-m", "seizure_tf"]


class Monitor:
    def __init__(self, *arguments):
        command = [*PROGRAM, "monitor", "--json", *map(str, arguments)]
        self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        self.seen, self._lines = [], queue.Queue()
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.process.kill()
        self._reader.join()
        self.process.__exit__(*error)

    def _read(self):
        for line in self.process.stdout:
            self._lines.put(line)
        self._lines.put(None)

    def send(self, text):
        self.process.stdin.write(text)
        self.process.stdin.flush()

    def wait_for(self, **wanted):
        while line := self._lines.get(timeout=PATIENCE_S):
            self.seen.append(json.loads(line))
            if wanted.items() <= self.seen[-1].items():
                return self.seen[-1]
        raise AssertionError(f"the monitor ended without {wanted}: {self.seen}")
