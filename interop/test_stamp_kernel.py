"""The reflector in the kernel, held to the one that answers from a socket."""

import json
import random
import re
import socket
import struct
import subprocess
import time
from contextlib import closing
from types import SimpleNamespace

import pytest
from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import Ether

from harness import IPPMD, PATIENCE, lint, run, wait_for
from loopback import NETCONF, STAMP
from namespaces import LINK, UNPRIVILEGED
from stamp_model import KEY_CHAIN, NTP_TO_UNIX, SECURITY, commit, expect, leaves, ours, reflector, state, text

KERNEL = ours("kernel", "true")
IP_RECVTTL = 12
# The time daemon's estimate would differ from one reply to the next.
STEADY_CLOCK = "[clock]\nsynchronized = true\nerror-us = 15000000\n"
UNKNOWN_TLV = bytes.fromhex("80 c8 0004 01020304")


def probe(sequence, length=44, ssid=0):
    return (struct.pack("!IQHH", sequence, 0x1234_5678_9ABC_DEF0 + sequence, 1, ssid) + bytes(length))[
        :length
    ]


class Peer:
    """A sender with one socket."""

    def __init__(self, host, source, target, port=862, source_port=0):
        self.socket = host.udp_socket(source, source_port)
        self.target = (target, port)
        ipv6 = ":" in source
        self.level = socket.IPPROTO_IPV6 if ipv6 else socket.IPPROTO_IP
        ipv4_options = socket.IP_TTL, socket.IP_TOS, IP_RECVTTL, socket.IP_RECVTOS
        ipv6_options = (
            socket.IPV6_HOPLIMIT,
            socket.IPV6_TCLASS,
            socket.IPV6_RECVHOPLIMIT,
            socket.IPV6_RECVTCLASS,
        )
        self.ttl, self.traffic_class, *reported = ipv6_options if ipv6 else ipv4_options
        for option in reported:
            self.socket.setsockopt(self.level, option, 1)

    def send(self, payload, ttl=64, traffic_class=0):
        fields = [(self.ttl, ttl), (self.traffic_class, traffic_class)]
        control = [(self.level, kind, struct.pack("i", value)) for kind, value in fields]
        self.socket.sendmsg([payload], control, 0, self.target)

    def exchange(self, payload, **header):
        """The reply, and its TTL and traffic class."""
        self.send(payload, **header)
        reply, control, _, source = self.socket.recvmsg(4000, 200)
        assert source[:2] == self.target
        return reply, sorted((kind, value[0]) for _, kind, value in control)

    def is_answered(self, patience=0.5):
        self.socket.settimeout(patience)
        try:
            return bool(self.exchange(probe(0)))
        except TimeoutError:
            return False
        finally:
            self.socket.settimeout(PATIENCE)

    def close(self):
        self.socket.close()


@pytest.fixture
def far(hosts, start_agent):
    """An agent on the far host, and peers on the near one."""
    near, host = hosts
    agent = start_agent(prefix=host.prefix, settings=STEADY_CLOCK)
    session, peers = host.connect(agent), []

    def peer(family="ipv4", **ports):
        peers.append(Peer(near, getattr(near, family), getattr(host, family), **ports))
        return peers[-1]

    yield SimpleNamespace(host=host, near=near, agent=agent, session=session, peer=peer)
    for made in peers:
        made.close()


def by_kernel(session):
    return int(text(state(session), "listener/kernel-sent-packets"))


def hand_over(session, *peers, payload=None, **header):
    """Sends the same probes from each of the peers, until the kernel answers one."""
    before = by_kernel(session)

    def is_answered_by_kernel():
        for peer in peers:
            peer.exchange(payload or probe(0), **header)
        return by_kernel(session) > before

    wait_for(is_answered_by_kernel, "the kernel to answer")


@pytest.mark.parametrize("family", ["ipv4", "ipv6"])
@pytest.mark.parametrize(
    ("mode", "clock", "checksums", "more"),
    [
        ("stateful", "ntp", "off", ""),
        ("stateless", "ptp", "on", leaves(dscp_handling_mode="use-configured-value", dscp_value=10)),
        ("stateful", "ntp", "off", ours("process-tlvs", "false")),
    ],
    ids=["stateful", "stateless", "copying"],
)
def test_both_paths_give_the_same_replies(far, family, mode, clock, checksums, more):
    for host in far.near, far.host:
        run(*host.prefix, "ethtool", "--offload", LINK, "tx", checksums, "rx", checksums)
    same = dict(mode=mode, reflector_timestamp_format=f"{clock}-format")
    commit(far.session, reflector(KERNEL, more, **same))
    commit(far.session, reflector(more, session_id=2, reflector_udp_port=8620, **same))
    copies, choice = "process-tlvs" in more, random.Random(16)

    def stamp(sequence):
        tail = choice.choice([b"", b"", UNKNOWN_TLV, bytes(4) + choice.randbytes(choice.randrange(1100))])
        return probe(sequence, ssid=7) + tail, copies or tail != UNKNOWN_TLV

    def twamp_light(sequence):
        length = choice.choice([14, 15, 16, 17, 37, 38, 41, 43, 44, 45, 300])
        # Padding that is random where STAMP has zeros. Its echo of a timestamp is zero, as a loop's is not.
        padding = choice.randbytes(10) + b"\xff" + bytes(19) + bytes(4) + choice.randbytes(300)
        return (probe(sequence, 14) + padding)[:length], True

    for kind, traffic_class in (stamp, 46 << 2), (twamp_light, 34 << 2 | 1):
        pair = far.peer(family), far.peer(family, port=8620)
        first = probe(0, ssid=7) if kind is stamp else probe(0, 14)
        hand_over(far.session, *pair, payload=first, traffic_class=traffic_class)
        expected = by_kernel(far.session)
        for _ in range(150):
            payload, suits_kernel = kind(choice.getrandbits(32))
            header = dict(ttl=choice.randrange(1, 256), traffic_class=traffic_class)
            start = time.time()
            (reply, fields), (wanted, wanted_fields) = (peer.exchange(payload, **header) for peer in pair)
            assert (without_times(reply), fields) == (without_times(wanted), wanted_fields), payload.hex()
            received, sent = (seconds(reply[at : at + 8], clock) for at in (16, 4))
            assert start - 1e-6 <= received <= sent <= seconds(wanted[16:24], clock) + 1e-6
            expected += suits_kernel
        assert by_kernel(far.session) == expected
        hand_over(far.session, *pair, payload=first, traffic_class=traffic_class)

    found = state(far.session)
    kernel, plain = found.iterfind(".//{*}listener")
    expect(
        kernel, {"answered-by": "kernel"} | {it: text(plain, it) for it in ("rcv-packets", "sent-packets")}
    )
    expect(plain, {"answered-by": "socket", "kernel-sent-packets": 0})
    kernel, plain = found.iterfind(".//{*}test-session-state")
    counts = "sent-packets", "rcv-packets", "last-sent-seq", "last-rcv-seq", "sender-ip"
    expect(kernel, {"peer/answered-by": "kernel"} | {path: text(plain, path) for path in counts})
    lint([node for node in far.session.get().data_ele if node.tag.endswith(("stamp", "stamp-state"))])


def without_times(reply):
    return reply[:4] + reply[12:16] + reply[24:]


def seconds(timestamp, clock):
    """Of UTC, since 1970."""
    whole, part = struct.unpack("!II", timestamp)
    if clock == "ntp":
        return whole - NTP_TO_UNIX + part / 2**32
    return whole - round(time.clock_gettime(time.CLOCK_TAI) - time.time()) + part / 1e9


@pytest.mark.parametrize("family", ["ipv4", "ipv6"])
def test_stamp_suite_accepts_the_kernels_replies(far, family):
    commit(far.session, reflector(KERNEL))
    source, target = getattr(far.near, family), getattr(far.host, family)
    arguments = f"-S {source} -r {target} -p 862 -c 50 -d 20 --ssid 7 --output-format json"
    done = subprocess.run(
        [*far.near.prefix, "stamp-suite", *arguments.split()], capture_output=True, check=True
    )
    result = json.loads(done.stdout)
    assert result["packets_received"] == 50 and 0 <= result["owd"]["forward_min_ms"] < 1000
    assert by_kernel(far.session) > 0
    expect(state(far.session), {"peer/ssid": 7, "peer/rcv-packets": 50, "peer/answered-by": "kernel"})


def test_what_the_socket_would_not_answer_the_kernel_does_not(far):
    run(*far.host.prefix, "ethtool", "--offload", LINK, "rx", "off")
    commit(far.session, reflector(KERNEL, sender_udp_port=50000))
    peer, stranger = far.peer(source_port=50000), far.peer()
    hand_over(far.session, peer, payload=probe(0, 14))
    reply, _ = peer.exchange(probe(1, 14))
    answered = int(text(state(far.session), "listener/sent-packets"))

    peer.send(probe(2, 13))
    # Another reflector's answer to our reply.
    peer.send(probe(3, 24) + reply[:14] + bytes(6))
    stranger.send(probe(4, 14))
    neighbour = re.search(
        r"lladdr (\S+)", run("ip", "-netns", far.near.name, "neigh", "show", far.host.ipv4)
    )[1]
    ends = dict(src=far.near.ipv4, dst=far.host.ipv4)
    damaged = [
        IP(**ends, chksum=1) / UDP(sport=50000, dport=862),
        IP(**ends) / UDP(sport=50000, dport=862, chksum=1),
    ]
    with far.near.entered(), socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as wire:
        for headers in damaged:
            wire.sendto(
                bytes(Ether(src="02:00:00:00:00:01", dst=neighbour) / headers / probe(5, 14)), (LINK, 0)
            )

    assert peer.exchange(probe(6, 14))[0][24:28] == struct.pack("!I", 6)
    discards = {"too-short": 1, "loop": 1, "no-session": 1, "listener/sent-packets": answered + 1}
    wait_for(lambda: all(text(state(far.session), path) != "0" for path in discards), "the discards")
    expect(state(far.session), discards)


def test_both_paths_share_one_rate_limit(far):
    commit(far.session, reflector(KERNEL, ours("rate-limit", 10)))
    peer = far.peer()
    wait_for(lambda: peer.is_answered() and by_kernel(far.session), "the kernel to answer")

    def counts():
        found = state(far.session)
        return [int(text(found, path)) for path in ("listener/sent-packets", "discards/rate-limit")]

    before, start = counts(), time.monotonic()
    for sequence in range(400):
        peer.send(probe(sequence) + UNKNOWN_TLV * (sequence % 2))
        time.sleep(0.002)
    wait_for(lambda: sum(counts()) == sum(before) + 400, "every probe to be counted")
    assert 5 <= counts()[0] - before[0] <= 10 * (time.monotonic() - start) + 2


def test_the_kernel_stops_answering_with_the_agent(far):
    commit(far.session, reflector(KERNEL))
    peer = far.peer()
    hand_over(far.session, peer)
    with far.agent.paused():
        wait_for(lambda: not peer.is_answered(), "the answers to stop while the agent hangs")

    peer = far.peer()
    hand_over(far.session, peer)
    far.agent.kill()
    assert not peer.is_answered()


def test_a_commit_and_the_firewall_hold_for_the_next_probe(far):
    commit(far.session, reflector(KERNEL))
    peer = far.peer()
    hand_over(far.session, peer)
    commit(far.session, reflector(dscp_handling_mode="use-configured-value", dscp_value=10))
    assert (socket.IP_TOS, 10 << 2) in peer.exchange(probe(1))[1]

    hand_over(far.session, peer)
    far.host.filter("udp dport 862 drop")
    wait_for(lambda: not peer.is_answered(), "the firewall to take effect")
    far.host.filter()

    hand_over(far.session, peer)
    commit(far.session, reflector(ours("kernel", "false")))
    before = by_kernel(far.session)
    peer.exchange(probe(2))
    expect(state(far.session), {"kernel-sent-packets": before, "listener/answered-by": "socket"})

    commit(far.session, reflector(KERNEL))
    hand_over(far.session, peer)
    commit(far.session, f'<stamp xmlns="{STAMP}" xmlns:nc="{NETCONF}" nc:operation="delete"/>')
    assert not peer.is_answered()


def test_no_burst_gets_replies_past_the_firewall(far):
    far.host.filter_sent("udp sport 862 drop")
    commit(far.session, reflector(KERNEL))
    peer = far.peer()
    with far.agent.paused():
        for sequence in range(64):
            peer.send(probe(sequence))
    wait_for(lambda: text(state(far.session), "send-error") == "64", "the refusals")
    assert not peer.is_answered()


def test_a_probe_that_came_before_a_firewall_rule_hands_nothing_over(far):
    commit(far.session, reflector(KERNEL))
    peer = far.peer()
    with far.agent.paused():
        for sequence in range(100):
            peer.send(probe(sequence))
        far.host.filter("udp dport 862 drop")
    for _ in range(100):
        peer.socket.recv(100)
    wait_for(lambda: not peer.is_answered(), "the firewall to take effect")


def test_replies_follow_the_routes(far):
    far.near.ip("address add 198.51.100.1/32 dev lo")
    far.host.ip(f"route add 198.51.100.0/24 via {far.near.ipv4}")
    commit(far.session, reflector(KERNEL))
    with closing(Peer(far.near, "198.51.100.1", far.host.ipv4)) as peer:
        hand_over(far.session, peer)
        far.host.ip("route add blackhole 198.51.100.1/32")
        wait_for(lambda: not peer.is_answered(), "the route to take effect")
        assert "198.51.100.1" in text(state(far.session), "kernel-reason")
        expect(state(far.session), {"peer/answered-by": "socket"})
        far.host.ip("route delete blackhole 198.51.100.1/32")
        assert peer.is_answered(PATIENCE)


@pytest.mark.parametrize("family", ["ipv4", "ipv6"])
def test_both_paths_queue_replies_by_their_priority(far, family):
    far.host.tc(f"qdisc add dev {LINK} root handle 1: htb")
    far.host.tc(f"class add dev {LINK} parent 1: classid 1:2 htb rate 10mbit")
    commit(far.session, reflector(KERNEL, ours("priority", 0x10002)))
    hand_over(far.session, far.peer(family), traffic_class=46 << 2)
    queued = re.search(r"(\d+) pkt", far.host.tc(f"-statistics class show dev {LINK}"))[1]
    expect(state(far.session), {"listener/sent-packets": queued})


def test_nothing_is_answered_in_the_kernel_while_ipsec_has_a_policy(far):
    commit(far.session, reflector(KERNEL))
    peer = far.peer()
    hand_over(far.session, peer)
    far.host.ip("xfrm policy add dst 203.0.113.0/24 dir out action block")
    wait_for(lambda: peer.is_answered() and text(state(far.session), "kernel-reason"), "a reason")
    assert "this host has IPsec policies" in text(state(far.session), "kernel-reason")
    far.host.ip("xfrm policy flush")
    hand_over(far.session, peer)


def test_the_state_says_why_the_socket_answers(hosts, start_agent):
    near, far = hosts
    agent = start_agent(prefix=[*far.prefix, *UNPRIVILEGED])
    session = far.connect(agent)
    commit(session, reflector(KERNEL, reflector_udp_port=8620))
    commit(session, KEY_CHAIN, reflector(KERNEL, SECURITY, session_id=2, reflector_udp_port=8621))
    with closing(Peer(near, near.ipv4, far.ipv4, 8620)) as peer:
        assert all(peer.is_answered(PATIENCE) for _ in range(5))
    unprivileged, authenticated = state(session).iterfind(".//{*}listener")
    expect(unprivileged, {"answered-by": "socket", "sent-packets": 5, "kernel-sent-packets": 0})
    assert "the kernel reflector needs CAP_BPF" in text(unprivileged, "kernel-reason")
    assert "the kernel reflector needs CAP_BPF" in agent.log.read_text()
    expect(authenticated, {"answered-by": "socket", "kernel-reason": "the kernel cannot authenticate"})


@pytest.mark.parametrize("address", ["127.0.0.1", "[::1]"])
def test_the_reflect_command_answers_in_the_kernel_with_its_fwmark(hosts, address):
    host, end = hosts[0], f"{address}:8620"
    host.filter("udp sport 8620 meta mark 7 counter")
    with host.running(
        IPPMD, "reflect", "--kernel", "--fwmark", "7", "--listen", end, ready=end
    ) as reflecting:
        result = json.loads(run(*host.prefix, IPPMD, "probe", end, "-c", "50", "-i", "20ms", "--json"))
        reflecting.terminate()
        assert re.search(r"50 answered \(\d+ in the kernel\)", reflecting.stdout.read())
    assert (result["packets"]["received"], host.counters()) == (50, [50])
