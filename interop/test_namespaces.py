"""One agent that measures and is managed in network namespaces other than its own."""

import secrets
import socket
import subprocess
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import pytest
from ncclient.operations import RPCError

import twamp_model
from harness import IPPMD, PATIENCE, USER, lint, run, wait_for
from instances import (
    FAR,
    NEAR,
    STAMP_PORT,
    TWAMP_PORT,
    counts,
    stamp,
    stamp_reflector,
    stamp_sender,
    twamp_clients,
    twamp_server,
)
from namespaces import LINK, UNPRIVILEGED, join, two_hosts, unjoined
from results_model import PROMETHEUS, entry, samples
from secure import port_of
from stamp_model import commit, expect, leaves, state, text
from test_marking import EF, flow, marking
from test_marking import state as marking_state


@pytest.fixture
def home(start_agent):
    """An agent whose own namespace has no link."""
    with unjoined(9) as (host,):
        agent = start_agent(prefix=host.prefix, settings=PROMETHEUS)
        yield SimpleNamespace(host=host, agent=agent, session=host.connect(agent))


def remake(*hosts):
    for host in hosts:
        run("ip", "netns", "add", host.name)
        host.ip("link set lo up")
    join(*hosts)


def remove(*hosts):
    for host in hosts:
        run("ip", "netns", "delete", host.name)


def test_two_customers_with_the_same_addresses_have_their_own_loss(home):
    with two_hosts() as red, two_hosts() as blue:
        for (_, far), every in (red, 10), (blue, 25):
            ports = STAMP_PORT, TWAMP_PORT
            far.filter(*(f"udp sport {port} numgen inc mod {every} == 3 drop" for port in ports))
        near, far = ([pair[end].name for pair in (red, blue)] for end in (0, 1))
        commit(home.session, stamp(*map(stamp_reflector, (1, 2), far)), twamp_server(far))
        commit(
            home.session,
            stamp(*map(stamp_sender, (1, 2), near)),
            twamp_clients(("red", near[0], ""), ("blue", near[1], "")),
        )
        found = [counts(home.session, test) for test in (1, "red", 2, "blue")]
        assert found == [(50, 5), (50, 5), (50, 2), (50, 2)]
        expect(entry(home.session, "blue"), {"network-instance": near[1]})
        assert any(f'network_instance="{near[0]}"' in it for it in samples(home.agent, home.host.prefix))
        lint(home.session.get().data_ele)

        probe = [IPPMD, "probe", FAR, "-c", "1", "--network-instance", near[0]]
        assert "1 received" in run(*home.host.prefix, *probe)


@pytest.mark.parametrize("role", [stamp_sender, stamp_reflector])
def test_addresses_are_unique_within_an_instance(session, role, tmp_path):
    def refuse(*sessions, message):
        with pytest.raises(RPCError, match=f"sessions {message} must differ in one of: sender-ip") as refusal:
            commit(session, stamp(*sessions))
        assert (refusal.value.tag, refusal.value.app_tag) == ("operation-failed", "data-not-unique")

    refuse(role(1, "a"), role(2, "a"), message="1 and 2")
    commit(session, stamp(role(1, "a"), role(2, "b")))
    refuse(role(3, "a"), message="1 and 3")
    commit(session, stamp(role(1, "b"), role(2, "a")))
    refuse(role(3, "a"), message="2 and 3")
    commit(session, role(2, "c"))
    commit(session, role(3, "a"))

    (tmp_path / "twice.xml").write_text(stamp(role(1, "a"), role(2, "a")))
    said = subprocess.run([IPPMD, "validate", tmp_path / "twice.xml"], capture_output=True, text=True)
    assert said.returncode and "must differ" in said.stderr


def test_a_zone_is_an_interface_of_the_instance_and_reflect_ends_with_that(home, hosts):
    near, far = hosts
    reflect = ["reflect", "--listen", f"[{far.link_local}%{LINK}]", "--network-instance", far.name]
    with home.host.running(IPPMD, *reflect, ready="ready") as reflector:
        probe = ["probe", f"{far.link_local}%{LINK}", "-c", "1", "--network-instance", near.name]
        assert "1 received" in run(*home.host.prefix, IPPMD, *probe)
        remove(far)
        run("ip", "netns", "add", far.name)
        assert reflector.wait(PATIENCE) != 0 and "has lost" in reflector.stdout.read()


def test_a_namespace_that_comes_late_or_is_made_anew_is_waited_for(home):
    def answers(read):
        return int(text(read(home.session), "current-stats/rcv-packets") or 0)

    with unjoined(1, 2) as (near, far):
        remove(near, far)
        forever = stamp_sender(1, near.name, number_of_packets="forever")
        commit(home.session, stamp(stamp_reflector(1, far.name), forever), twamp_server([far.name]))
        commit(home.session, twamp_clients(("t", near.name, ""), packets=10_000))
        missing = f"there is no VRF or network namespace named {near.name}"
        for _ in range(2):
            for test in 1, "t":
                wait_for(lambda it=test: missing in (text(entry(home.session, it), "reason") or ""), missing)
                assert text(entry(home.session, test), "health") != "ok"
            remake(near, far)
            wait_for(lambda: answers(state) and answers(twamp_model.state), "replies")
            remove(near, far)
        remake(near, far)


def test_marking_tells_apart_interfaces_that_have_the_same_index(home):
    def packets():
        flows = marking_state(home.session).iterfind("{*}flow")
        return [sum(int(it.text) for it in each.iterfind(".//{*}cell/{*}packets")) for each in flows]

    with two_hosts() as red, two_hosts() as blue:
        ends = [(red[0], "mark"), (red[1], "clear"), (blue[0], "mark"), (blue[1], "clear")]
        flows = [
            flow(role, leaves(network_instance=host.name), name=f"f{number}")
            for number, (host, role) in enumerate(ends)
        ]
        commit(home.session, marking(*flows))
        for (near, _), count in (red, 3), (blue, 5):
            run(*near.prefix, "ping", "-c", str(count), "-i", "0.01", "-Q", str(EF << 2), FAR)
        wait_for(lambda: packets() == [3, 3, 5, 5], "the blocks")


def test_a_thousand_namespaces_cost_no_thread(home):
    def threads():
        return len(list(Path(f"/proc/{home.agent.process.pid}/task").iterdir()))

    names = [f"ippmd-{secrets.token_hex(4)}-{number}" for number in range(1000)]
    with ExitStack() as cleanup:
        cleanup.callback(
            run, "ip", "-force", "-batch", "-", stdin="".join(f"netns delete {it}\n" for it in names)
        )
        run("ip", "-batch", "-", stdin="".join(f"netns add {it}\n" for it in names))
        before = threads()
        reflectors = (stamp_reflector(*it, reflector_ip="0.0.0.0") for it in enumerate(names))
        commit(
            home.session, stamp(*reflectors), twamp_server(names, twamp_model.ours(listen_address="0.0.0.0"))
        )
        statuses = [it.text for it in state(home.session).iterfind(".//{*}listener/{*}status")]
        assert statuses == ["listening"] * 1000
        listening = twamp_model.state(home.session).iterfind(".//{*}listener/{*}listening")
        assert [it.text for it in listening] == ["true"] * 1000
        # Requests are served by a pool, which may have grown by a few.
        assert threads() < before + 8
        home.agent.stop()


def test_every_listener_and_call_home_is_only_in_the_management_namespace(start_agent, authority):
    def greets(host, port):
        with host.entered(), socket.socket() as client:
            return client.connect_ex(("127.0.0.1", port)) == 0

    with unjoined(9, 1, 2) as (own, management, manager):
        join(management, manager)
        with manager.entered():
            calls = socket.create_server((FAR, 4334))
        calls.settimeout(PATIENCE)
        settings = (
            f"network-instance = '{management.name}'\n[[call-home]]\nhost = '{FAR}'\n{authority.settings()}"
        )
        settings += "".join(f"[{it}]\nlisten = ['127.0.0.1:0']\n" for it in ("restconf", "netconf-tls"))
        agent = start_agent(prefix=own.prefix, settings=settings + PROMETHEUS)
        with calls, calls.accept()[0] as call:
            assert call.getpeername()[0] == NEAR and agent.log_in(USER, sock=call).connected
        ports = [agent.port, *(port_of(agent, it) for it in ("RESTCONF", "TLS", "Prometheus"))]
        assert [(greets(management, it), greets(own, it)) for it in ports] == [(True, False)] * 4

        remove(management, manager)
        wait_for(
            lambda: f"no VRF or network namespace named {management.name}" in agent.log.read_text(), "the log"
        )
        remake(management, manager)
        wait_for(lambda: all(greets(management, it) for it in ports), "the listeners")
        assert management.connect(agent).connected


def test_without_the_privilege_a_namespace_is_refused(start_agent):
    with unjoined(9, 1) as (own, other):
        session = own.connect(start_agent(prefix=[*own.prefix, *UNPRIVILEGED]))
        for role in (
            stamp_reflector(1, other.name, reflector_udp_port=8620),
            stamp_sender(1, other.name),
            twamp_server([other.name]),
            twamp_clients(("t", other.name, "")).replace(
                f"<sender-udp-port>{TWAMP_PORT}</sender-udp-port>", ""
            ),
        ):
            with pytest.raises(
                RPCError, match=f"entering the network namespace {other.name} needs CAP_SYS_ADMIN"
            ):
                commit(session, role)
