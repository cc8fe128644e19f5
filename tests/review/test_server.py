import socket

import pytest
import requests
from starlette.routing import Route

from seizure_tf.errors import InputError
from seizure_tf.review.server import LocalServer, html_response, json_response


def refuse(request):
    raise InputError("That is wrong.")


ROUTES = [
    Route("/", lambda request: html_response("<p>page</p>", "run()")),
    Route("/health", lambda request: json_response({"age_s": float("nan")})),
    Route("/refuse", refuse),
]


@pytest.fixture(scope="module")
def server():
    with LocalServer(ROUTES, public=["/health"]) as running:
        yield running


def get(server, path, **headers):
    with requests.Session() as session:
        session.trust_env = False
        return session.get(f"http://127.0.0.1:{server.port}{path}", headers=headers, timeout=60)


def test_only_the_token_opens_it(server):
    assert server.url == f"http://127.0.0.1:{server.port}/?token={server.token}"
    assert get(server, f"/?token={server.token}").text == "<p>page</p>"
    assert get(server, "/", Authorization=f"Bearer {server.token}").status_code == 200
    for path in ("/", "/?token=", "/?token=é", f"/?token={server.token[:-1]}", "/nowhere", "/health/"):
        assert get(server, path).status_code == 403
    assert get(server, "/health").json() == {"age_s": None}


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Host": "localhost:9000", "Origin": "http://localhost:9000"}, 200),
        ({"Host": "[::1]:9000"}, 200),
        ({"Host": "other.example"}, 403),
        ({"Host": "127.0.0.1.other.example"}, 403),
        ({"Host": "192.0.2.1"}, 403),
        ({"Host": "["}, 403),
        ({"Origin": "http://other.example"}, 403),
        ({"Origin": "http://127.0.0.1:1"}, 403),
        ({"Origin": "null"}, 403),
    ],
)
def test_a_foreign_host_or_origin_is_refused_even_with_the_token(server, headers, status):
    for path in (f"/?token={server.token}", "/health"):
        assert get(server, path, **headers).status_code == status


def test_a_page_may_load_nothing_from_elsewhere(server):
    policy = get(server, f"/?token={server.token}").headers["Content-Security-Policy"]
    assert policy.startswith("default-src 'none'; connect-src 'self';")
    assert "script-src 'sha256-" in policy


def test_bad_input_is_a_message(server):
    response = get(server, f"/refuse?token={server.token}")
    assert (response.status_code, response.json()) == (400, {"error": "That is wrong."})


def test_a_port_that_is_taken_or_impossible_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for port in (taken.getsockname()[1], 70_000):
            with pytest.raises(InputError, match=f"Cannot listen on port {port} "), LocalServer(ROUTES, port):
                pass
