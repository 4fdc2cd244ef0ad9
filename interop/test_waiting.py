"""Nothing waits for a stalled disk, a commit or an address that it does not need."""

import select
import socket
from contextlib import ExitStack
from pathlib import Path

from harness import PATIENCE, USER, wait_for
from local import Local, edit_config
from results_model import entry
from secure import port_of
from stamp_model import event, state, text
from test_faults import measure

NACM = "urn:ietf:params:xml:ns:yang:ietf-netconf-acm"
GROUP = f'<nacm xmlns="{NACM}"><groups><group><name>g</name></group></groups></nacm>'


def stored_intervals(session):
    return [int(it.text) for it in state(session).iterfind(".//{*}history-stats/{*}session-id")]


def test_a_stalled_disk_holds_up_only_commits_and_loses_nothing(start_agent, faulty, tmp_path):
    stall = tmp_path / "stall"
    agent = start_agent(prefix=[*faulty, f"STALL_WHILE={stall}"], settings="history.flush-seconds = 1")
    session = agent.connect()
    measure(session)
    began = text(session.take_notification(timeout=PATIENCE).notification_ele, "eventTime")
    stall.touch()
    try:
        with Local(agent) as editor:
            editor.send(edit_config(GROUP))
            with agent.connect() as another:
                assert text(entry(another, 1), "health") == "ok"

            def reported_stall():
                with agent.connect() as another:
                    return "has not answered for 10 s" in "".join(state(another).itertext())

            wait_for(reported_stall, "the stall to be noticed")
            announced = int(text(event(session, "stamp-result"), "interval-id"))
            assert text(event(session, "alarm-notification"), "alarm-type-id").endswith("not-recording")
            assert select.select([editor.socket], [], [], 0)[0] == []
            stall.unlink()
            assert editor.receive().find("{*}ok") is not None
    finally:
        stall.unlink(missing_ok=True)

    wait_for(lambda: text(state(session), "recording") == "true", "the recording to resume")
    agent.stop()
    agent.start()
    with agent.connect() as session:
        stored = stored_intervals(session)
        assert stored == list(range(1, len(stored) + 1)) and len(stored) > announced + 5
        session.create_subscription(start_time=began)
        replayed = [int(text(event(session, "stamp-result"), "interval-id")) for _ in range(9)]
        assert replayed == list(range(replayed[0], replayed[0] + 9))


def test_without_ipv6_the_default_address_is_that_of_ipv4(start_agent, faulty, hosts):
    host = hosts[0]
    listen = ["[::]:830", "[::]:831", "0.0.0.0:831", "[::1]:832"]
    agent = start_agent(
        prefix=[*host.prefix, *faulty, "NO_IPV6=1"],
        arguments=[f"--listen={address}" for address in listen],
        settings="prometheus.listen = ['[::]:80']",
    )
    assert agent.ready.endswith(", 0.0.0.0:830, 0.0.0.0:831 | Prometheus on 0.0.0.0:80\n")
    assert "cannot listen on [::1]:832" in agent.log.read_text()
    with host.entered(), socket.create_connection((host.ipv4, 830), PATIENCE) as client:
        assert client.recv(4) == b"SSH-"


def test_an_address_that_comes_later_is_served_then(start_agent, hosts):
    host = hosts[0]
    agent = start_agent(
        prefix=host.prefix, arguments=["--listen=192.0.2.99:830", "--listen=[2001:db8::99]:830"]
    )
    for address in "192.0.2.99", "2001:db8::99":
        assert f"no interface has the address {address}" in agent.log.read_text()
        host.ip(f"address add {address} dev lo")
        with host.entered(), socket.create_connection((address, 830), PATIENCE) as client:
            assert client.recv(4) == b"SSH-"


def test_the_most_restconf_requests_take_no_thread_from_the_watchdog(start_agent, authority, tmp_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd, ExitStack() as streams:
        systemd.bind(f"{tmp_path}/notify")
        systemd.settimeout(PATIENCE)
        environment = f'NOTIFY_SOCKET={tmp_path}/notify WATCHDOG_USEC=600000 WATCHDOG_PID=$$ exec "$@"'
        settings = f"{authority.settings()}[restconf]\nlisten = ['127.0.0.1:0']"
        agent = start_agent(prefix=["sh", "-c", environment, "sh"], settings=settings)
        context = authority.context(authority.issue(USER))
        for _ in range(256):
            plain = socket.create_connection(("127.0.0.1", port_of(agent, "RESTCONF")), PATIENCE)
            stream = streams.enter_context(context.wrap_socket(plain, server_hostname="localhost"))
            stream.sendall(b"GET /restconf/streams/NETCONF/json HTTP/1.1\r\nHost: localhost\r\n\r\n")
            assert stream.recv(12) == b"HTTP/1.1 200"
        names = [path.read_text().strip() for path in Path(f"/proc/{agent.process.pid}/task").glob("*/comm")]
        assert (names.count("restconf"), names.count("watchdog")) == (256, 1)
        while select.select([systemd], [], [], 0)[0]:
            systemd.recv(99)
        assert [systemd.recv(99).strip() for _ in range(2)] == [b"WATCHDOG=1"] * 2
        streams.close()
        agent.process.terminate()
        wait_for(lambda: systemd.recv(99).strip() == b"STOPPING=1", "word of the stop")
        agent.stop()
