"""ECMP sweeps between two namespaces, where nftables loses the packets of chosen ports and labels."""

import socket
import struct
from types import SimpleNamespace

import pytest
from lxml import etree
from ncclient.manager import Manager
from ncclient.operations import RPCError

from harness import lint, wait_for
from loopback import free_udp_ports
from namespaces import Host, two_hosts
from stamp_model import commit, expect, leaves, ours, reflector, sender, state, text

FIRST = 50000
# Eight flows get 60 probes each.
RUN = dict(number_of_packets=480, interval=1000, session_timeout=1)
# Hits 15 of a flow's 60 packets, and neither the first nor the last.
EVERY_FOURTH = "numgen inc mod 4 == 1 drop"
IPV6_FLOWLABEL_MGR = 32


@pytest.fixture
def link(start_agent):
    """The sender has three packet threads, over which ports would scatter."""
    with two_hosts() as (near, far):
        commit(far.connect(start_agent(prefix=far.prefix)), reflector())
        agent = start_agent(prefix=near.prefix, settings="[engine]\nthreads = 3\n")
        yield SimpleNamespace(near=near, far=far, session=near.connect(agent))


def sweep(**values: object) -> str:
    """No stall of a busy machine reaches its margin."""
    return ours("sweep", leaves(**dict(flows=8, delay_margin=1_000_000) | values))


def finished(session: Manager, session_id: int = 1) -> etree._Element:
    def result() -> list[etree._Element]:
        tests = state(session).iterfind(".//{*}stamp-session-sender-state/{*}test-session-state")
        return [it for it in tests if text(it, "session-id") == str(session_id) and text(it, "end-time")]

    wait_for(lambda: any(text(it, "history-stats/end-time") for it in result()), "the run")
    return result()[0]


def numbers(node: etree._Element, path: str) -> list[int]:
    return [int(it.text) for it in node.iterfind("/".join(f"{{*}}{step}" for step in path.split("/")))]


def take_a_label(host: Host) -> socket.socket:
    """As `ping -F` does. Linux then wants a lease for every label in the namespace."""
    holder = host.udp_socket(host.ipv6)
    exclusive = (
        socket.inet_pton(socket.AF_INET6, host.ipv6) + (77).to_bytes(4) + struct.pack("BBH8x", 0, 1, 1)
    )
    holder.setsockopt(socket.IPPROTO_IPV6, IPV6_FLOWLABEL_MGR, exclusive)
    return holder


def test_sweeps_that_share_their_ports_each_name_their_own_lossy_ones(link):
    near, far = link.near, link.far
    far.filter(
        *(f"ip dscp 0 udp sport {FIRST + flow} {EVERY_FOURTH}" for flow in (1, 2)),
        f"ip dscp 10 udp sport {FIRST + 7} drop",
        f"ip dscp 10 udp sport {FIRST + 3} ip dscp set 12",
    )
    near.filter(*(f"ip dscp 0 udp dport {FIRST + flow} {EVERY_FOURTH}" for flow in (4, 6)))
    ends = dict(sender_ip=near.ipv4, sender_udp_port=FIRST, reflector_ip=far.ipv4, **RUN)
    # A reflector and a plain test have the first port too, so that is spread over the threads.
    commit(link.session, reflector(reflector_udp_port=FIRST), sender(session_id=3, dscp_value=20, **ends))
    commit(link.session, sender(sweep(), **ends))
    sees_dscp = ours("extensions", "<class-of-service/>")
    commit(link.session, sender(sweep(), sees_dscp, session_id=2, dscp_value=10, **ends))

    lossy, dead, plain = (finished(link.session, number) for number in (1, 2, 3))
    assert numbers(lossy, "sweep/worse-source-port") == [FIRST + flow for flow in (1, 2, 4, 6)]
    assert numbers(lossy, "sweep/flow/sent-packets") == [60] * 8
    assert numbers(lossy, "sweep/flow/forward-loss-count") == [0, 15, 15, 0, 0, 0, 0, 0]
    assert numbers(lossy, "sweep/flow/backward-loss-count") == [0, 0, 0, 0, 15, 0, 15, 0]
    directions = {"one-way-loss-near-end/loss-count": 30, "one-way-loss-far-end/loss-count": 30}
    expect(lossy, {"two-way-loss/loss-count": 60, "history-stats/rcv-packets-error": 0, **directions})
    assert text(lossy, "one-way-loss-near-end/loss-burst-count") is None

    assert numbers(dead, "sweep/worse-source-port") == [FIRST + 7]
    assert numbers(dead, "sweep/flow/forward/remarked-packets") == [0, 0, 0, 60, 0, 0, 0]
    expect(dead, {"two-way-loss/loss-ratio": 12.5, "loss-unknown-direction": 60, "worse-in": "loss"})
    assert text(dead, "one-way-loss-near-end/loss-ratio") is None

    expect(plain, {"history-stats/rcv-packets": 480})
    assert plain.find("{*}sweep") is None
    lint(link.session.get().data_ele)

    # Only the first port is the reflector's.
    with far.udp_socket(far.ipv4) as stranger:
        for port in FIRST + 5, FIRST:
            stranger.sendto(bytes(44), (near.ipv4, port))
        assert stranger.recvfrom(100)[1] == (near.ipv4, FIRST)
    expect(state(link.session), {"listener/rcv-packets": 1})


@pytest.mark.parametrize("needs_leases", [False, True])
def test_a_sweep_names_the_lossy_labels(link, needs_leases):
    near, far = link.near, link.far
    labels = range(0xFFFF8, 0x100000)
    far.filter(
        *(f"ip6 flowlabel {label} udp sport {FIRST} counter" for label in labels),
        *(f"ip6 flowlabel {label} udp sport {FIRST} {EVERY_FOURTH}" for label in labels[::2]),
    )
    ends = dict(sender_ip=near.ipv6, sender_udp_port=FIRST, reflector_ip=far.ipv6, **RUN)
    with take_a_label(near) if needs_leases else near.udp_socket(near.ipv6):
        commit(link.session, sender(sweep(field="flow-label", first_flow_label=labels[0]), **ends))
        test = finished(link.session)
    assert far.counters() == [60] * 8
    assert numbers(test, "sweep/worse-flow-label") == list(labels[::2])
    assert numbers(test, "sweep/flow/loss-count") == [15, 0] * 4
    assert numbers(test, "sweep/flow/source-port") == [FIRST] * 8
    expect(test, {"two-way-loss/loss-count": 60})
    assert text(test, "one-way-loss-near-end/loss-count") is None


def test_a_running_test_becomes_a_sweep_whose_further_ports_no_other_test_can_take(link):
    ends = dict(sender_ip=link.near.ipv4, reflector_ip=link.far.ipv4, number_of_packets="forever")
    commit(link.session, sender(sender_udp_port=FIRST, **ends))
    commit(link.session, sender(sweep()))
    for more, port in ("", FIRST + 7), (sweep(), FIRST + 1), (sweep(), FIRST - 1):
        with pytest.raises(RPCError, match="only with sweeps that start at the same port"):
            commit(link.session, sender(more, session_id=2, sender_udp_port=port, **ends))
    commit(link.session, sender(sweep(flows=7)))
    commit(link.session, sender(session_id=2, sender_udp_port=FIRST + 7, **ends))


def test_a_sweep_that_cannot_be_is_refused(session):
    (port,) = free_udp_ports(1)
    ipv4 = dict(sender_ip="127.0.0.1", reflector_ip="127.0.0.1", sender_udp_port=port)
    ipv6 = ipv4 | dict(sender_ip="::1", reflector_ip="::1")
    labels = sweep(field="flow-label")
    one_way = ours(
        "threshold", leaves(name="a", metric="loss-ratio", direction="forward") + "<raise>1</raise>"
    )
    for test, message in [
        (sender(sweep(), **ipv4 | dict(sender_udp_port=65529)), "8 flows from port 65529 go beyond 65535"),
        (sender(sweep(field="flow-label", first_flow_label=0xFFFF9), **ipv6), "go beyond 1048575"),
        (sender(labels, **ipv4), "IPv4 has no flow label"),
        (sender(labels, one_way, **ipv6), "gives no one-way loss"),
        (sender(sweep(), ours("extensions", leaves(direct_measurement="true")), **ipv4), "each source port"),
    ]:
        with pytest.raises(RPCError, match=message):
            commit(session, test)
