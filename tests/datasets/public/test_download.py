import hashlib
import io
import json
import threading
import zipfile
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from seizure_tf.datasets.public import bonn
from seizure_tf.datasets.public import download as downloading
from seizure_tf.datasets.public.download import download
from seizure_tf.errors import InputError
from tests.datasets.public.bonn_files import write_bonn

CONTENT = bytes(range(256)) * 1000
SHA256 = hashlib.sha256(CONTENT).hexdigest()


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.ranges.append(self.headers["Range"])
        fault = self.server.faults.pop(0) if self.server.faults else None
        if isinstance(fault, int) or self.path not in self.server.files:
            self.send_error(fault or 404)
            return
        start = 0 if fault == "no resuming" else int((self.headers["Range"] or "bytes=0-")[6:-1])
        if start >= len(self.server.files[self.path]):
            self.send_response(416)
            self.send_header("Content-Range", f"bytes */{len(self.server.files[self.path])}")
            self.end_headers()
            return
        body = self.server.files[self.path][start:]
        self.send_response(206 if start else 200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        cut = body[: len(body) * 2 // 3]
        spoiled = {"cut": cut, "no resuming": cut, "trickle": body[:20_000], "wrong": body[::-1]}
        self.wfile.write(spoiled.get(fault, body))

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setattr(downloading, "FIRST_PAUSE_S", 0)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Handler) as http:
        http.files, http.faults, http.ranges = {"/file": CONTENT}, [], []
        http.url = f"http://127.0.0.1:{http.server_port}"
        threading.Thread(target=http.serve_forever, args=(0.01,), daemon=True).start()
        yield http
        http.shutdown()


def test_it_retries_resumes_and_then_leaves_the_file_alone(server, tmp_path):
    server.faults = [503, "wrong", "cut"]
    for _ in range(2):
        assert download(f"{server.url}/file", tmp_path / "file", SHA256).read_bytes() == CONTENT
    assert [bool(asked) for asked in server.ranges] == [False, False, False, True]
    assert [path.name for path in tmp_path.iterdir()] == ["file"]


@pytest.mark.parametrize(
    ("fault", "message", "n_requests"),
    [("wrong", "SHA-256", 4), ("no resuming", "4 attempts", 5), (404, "404", 1)],
)
def test_a_failure_leaves_nothing(server, tmp_path, fault, message, n_requests):
    server.faults = [fault] * 9
    with pytest.raises(InputError, match=message):
        download(f"{server.url}/file", tmp_path / "file", SHA256)
    assert len(server.ranges) == n_requests
    assert not list(tmp_path.iterdir())


def test_breaks_that_made_progress_do_not_count(server, tmp_path):
    server.faults = ["trickle", 503, 503] * 20
    assert download(f"{server.url}/file", tmp_path / "file", SHA256).read_bytes() == CONTENT
    assert len(server.ranges) > 30


@pytest.mark.parametrize(
    ("part", "sha256", "n_requests"),
    [(CONTENT, SHA256, 0), (CONTENT, None, 1), (CONTENT * 2, None, 2)],
    ids=["whole by checksum", "whole by length", "too long"],
)
def test_a_whole_part_is_kept_and_a_longer_one_is_not(server, tmp_path, part, sha256, n_requests):
    (tmp_path / ".file.part").write_bytes(part)
    assert download(f"{server.url}/file", tmp_path / "file", sha256).read_bytes() == CONTENT
    assert len(server.ranges) == n_requests


def test_fetch_then_list(server, cli, workdir, monkeypatch):
    archives = {}
    for folder in write_bonn(workdir / "source").iterdir():
        packed = io.BytesIO()
        with zipfile.ZipFile(packed, "w") as archive:
            for path in folder.iterdir():
                archive.write(path, path.name)
        server.files[f"/1/{folder.name}.zip"] = packed.getvalue()
        archives[f"1/{folder.name}.zip"] = hashlib.sha256(packed.getvalue()).hexdigest()
    monkeypatch.setattr(bonn, "BASE_URL", server.url)
    monkeypatch.setattr(bonn, "ARCHIVES", archives)

    def found():
        return {entry["name"]: entry["found"] for entry in json.loads(cli("data", "list", "--json").out)}

    assert found()["bonn"] is None
    assert "seizure-tf data fetch bonn" in cli("data", "list").out
    fetched = cli("data", "fetch", "bonn")
    assert fetched.code == 0
    assert "Andrzejak" in fetched.out
    assert (found()["bonn"], found()["uci"]) == ("15 recordings", "built from bonn")
    assert cli("data", "fetch", "simulated").code == 2
