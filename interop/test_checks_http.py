"""HTTP checks of servers that are broken, odd or slow."""

import socket
import ssl
import time
from contextlib import ExitStack, nullcontext

from checks_model import (
    NO_RESOLVER,
    await_health,
    check,
    checks,
    failures,
    http,
    latest,
    state,
    total_failures,
)
from harness import PATIENCE, wait_for
from servers import scripted
from stamp_model import commit, expect, text


def test_a_server_that_misbehaves_is_bounded_and_named(start_agent):
    def endless(connection):
        connection.sendall(b"HTTP/1.1 200 OK\r\n\r\n")
        while True:
            connection.sendall(b"x" * 4096)

    def stall(connection, said=b""):
        connection.sendall(said)
        connection.recv(1)

    cases = {
        "silent": (stall, "timeout", "takes the request and does not answer"),
        "stalled": (
            lambda it: stall(it, b"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\n"),
            "timeout",
            "in time",
        ),
        "closing": (lambda it: None, "protocol", "ends without a response"),
        "short": (
            lambda it: it.sendall(b"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\n"),
            "protocol",
            "breaks off",
        ),
        "ssh": (lambda it: it.sendall(b"SSH-2.0-secret\r\n"), "protocol", "not HTTP"),
        "long": (lambda it: stall(it, b"HTTP/1.1 200 OK\r\nX: " + b"x" * 200_000), "protocol", "too long"),
        "no-host": (
            lambda it: it.sendall(b"HTTP/1.1 302 \r\nLocation: //a..b\r\n\r\n"),
            "redirect",
            "no valid host",
        ),
        "file": (
            lambda it: it.sendall(b"HTTP/1.1 302 \r\nLocation: file:///etc\r\n\r\n"),
            "redirect",
            "location",
        ),
    }
    session = start_agent(settings=NO_RESOLVER).connect()
    with ExitStack() as servers:
        for name, respond in [*((name, case[0]) for name, case in cases.items()), ("endless", endless)]:
            url = f"http://127.0.0.1:{servers.enter_context(scripted(respond))}/"
            commit(session, checks(check(name, http(url, max_redirects=1, max_body=100_000), interval=500)))
        for name, (_, cause, words) in cases.items():
            await_health(session, name, "down", words)
            assert list(failures(latest(session, name))) == [cause], name
        await_health(session, "endless", "ok")
        expect(latest(session, "stalled"), {"status-code": 200})


def test_a_server_that_curl_accepts_has_no_loss(start_agent, authority):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(*authority.server)

    def early(connection):
        connection.sendall(b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n")
        connection.recv(4096)

    def without_close_notify(connection):
        with context.wrap_socket(connection, server_side=True) as secured:
            secured.recv(4096)
            secured.sendall(b"HTTP/1.0 200 OK\r\n\r\nbody")

    session = start_agent(settings=NO_RESOLVER).connect()
    with scripted(early, reads=False) as plain, scripted(without_close_notify, reads=False) as secure:
        secured = http(f"https://localhost:{secure}/", ca_certificates=authority.certificate.read_text())
        commit(
            session, checks(check("a", http(f"http://localhost:{plain}/"), interval=20), check("b", secured))
        )
        for name in "a", "b":
            await_health(session, name, "ok")
            assert total_failures(session, name) == {}


def test_a_slow_lookup_of_a_redirect_is_not_the_servers_time(start_agent):
    with (
        socket.socket(type=socket.SOCK_DGRAM) as resolver,
        scripted(lambda it: it.sendall(b"HTTP/1.1 204 \r\n\r\n")) as last,
        scripted(lambda it: it.sendall(b"HTTP/1.1 302 \r\nLocation: //a.test:%d\r\n\r\n" % last)) as first,
    ):
        resolver.bind(("127.0.0.1", 0))
        resolver.settimeout(PATIENCE)
        session = start_agent(
            settings=f"[resolver]\nservers = ['127.0.0.1:{resolver.getsockname()[1]}']"
        ).connect()
        redirected = http(f"http://127.0.0.1:{first}/", max_redirects=1)
        commit(session, checks(check("a", redirected, loss_threshold=1000)))
        query, client = resolver.recvfrom(512)
        time.sleep(1.3)
        address = bytes.fromhex("c00c 0001 0001 00000e10 0004 7f000001")
        resolver.sendto(query[:2] + bytes.fromhex("8180 0001 0001") + query[8:] + address, client)
        await_health(session, "a", "ok")
        assert total_failures(session, "a") == {}
        assert int(text(state(session, "a"), "history/delay-detail/two-way/max")) < 1_000_000_000


def test_a_pause_of_the_agent_is_neither_the_servers_delay_nor_its_loss(agent, session):
    pauses = [0.5, 2]

    def respond(connection):
        pause = pauses.pop() if pauses else 0
        with agent.paused() if pause else nullcontext():
            connection.sendall(b"HTTP/1.1 204 \r\n\r\n")
            time.sleep(pause)

    def history(path):
        return [int(it.text) for it in state(session, "a").iterfind(".//{*}history//" + path)]

    with scripted(respond) as port:
        commit(
            session, checks(check("a", http(f"http://127.0.0.1:{port}/"), interval=1000, loss_threshold=1500))
        )
        wait_for(lambda: not pauses and sum(history("{*}local-drops")) >= 2, "both probes to be set aside")
        await_health(session, "a", "ok")
        assert max(wait_for(lambda: history("{*}two-way/{*}max"), "a delay")) < 500_000_000
        assert "timeout" not in total_failures(session, "a")
