"""What happens on one path, or in the sending host, shows in the figures of that path alone."""

import json
from contextlib import ExitStack
from pathlib import Path

import pytest
from ncclient.operations import RPCError

from delay_line import delay_line
from harness import IPPMD, run, wait_for
from namespaces import LINK, UNPRIVILEGED, three_hosts, unjoined
from stamp_model import commit, event, expect, leaves, ours, reflector, sender, state, text

MILLISECOND = 1_000_000
ONE_WAY = 0.0215
ROUND_TRIP = 43 * MILLISECOND
SLOW = "tbf rate 64kbit burst 2kb limit 4mb"
FOREVER = dict(number_of_packets="forever", measurement_interval=3600)


@pytest.fixture
def paths(start_agent):
    """An agent with a 43 ms path to one reflector, and a 64 kbit/s link to another."""
    with three_hosts() as (near, middle, far), unjoined(4) as (slow,), ExitStack() as running:
        near.ip(f"link add slow type veth peer name slow netns {slow.name}")
        for host, address in (near, "198.51.100.1"), (slow, "198.51.100.2"):
            host.ip("link set slow up")
            host.ip(f"address add {address}/24 dev slow")
        slow.ip("route add default via 198.51.100.1")
        slow.ip("route add local 203.0.113.0/24 dev lo")
        near.ip("route add 203.0.113.0/24 via 198.51.100.2")
        near.tc(f"qdisc add dev slow root {SLOW}")
        running.enter_context(delay_line(middle, ONE_WAY))
        for host in far, slow:
            running.enter_context(host.running(IPPMD, "reflect", "--listen", "0.0.0.0", ready="0.0.0.0"))
        # So that no probe waits for ARP.
        run(*near.prefix, IPPMD, "probe", far.ipv4, "-c", "1")
        session = near.connect(start_agent(prefix=near.prefix))
        session.create_subscription()
        yield near, far, session


def result_of(session, session_id):
    while text(result := event(session, "stamp-result"), "session-id") != str(session_id):
        pass
    return result


def stats_of(session, session_id):
    entries = state(session).iterfind(".//{*}stamp-session-sender-state/{*}test-session-state")
    return next(entry for entry in entries if text(entry, "session-id") == str(session_id))


def assert_true_figures(result, count):
    expect(result, {"sent-packets": count, "rcv-packets": count, "sent-packets-error": 0})
    expect(result, {"two-way-loss/loss-count": 0, "two-way/samples": count, "send-timestamps": "kernel"})
    # The delay line never delivers early, and on a busy machine it delivers some frames late.
    assert ROUND_TRIP <= int(text(result, "two-way-delay/delay/min")) < ROUND_TRIP + 5 * MILLISECOND


def test_dead_neighbours_and_a_slow_link_do_not_touch_a_session_on_the_same_port(paths):
    near, far, session = paths
    port = dict(sender_ip=near.ipv4, sender_udp_port=50000)
    load = dict(interval=50_000, packet_padding_size=1000, **FOREVER, **port)
    dead = [sender(session_id=100 + n, reflector_ip=f"192.0.2.{100 + n}", **load) for n in range(100)]
    slowed = [sender(session_id=200 + n, reflector_ip=f"203.0.113.{100 + n}", **load) for n in range(100)]
    commit(session, *dead, *slowed)
    wait_for(lambda: int(text(stats_of(session, 199), "two-way-loss/loss-count") or 0), "a loss")

    commit(session, sender(number_of_packets=200, interval=20_000, reflector_ip=far.ipv4, **port))
    assert_true_figures(result_of(session, 1), 200)
    expect(stats_of(session, 100), {"rcv-packets": 0, "sent-packets-error": 0, "local-drops": 0})
    expect(stats_of(session, 200), {"sent-packets-error": 0, "local-drops": 0})
    assert int(text(stats_of(session, 200), "two-way-loss/loss-count")) > 0


def test_a_failed_send_gives_no_other_probe_a_wrong_departure(paths):
    near, far, session = paths
    near.filter_leaving("ip dscp 1 drop")
    near.ip("route add prohibit 203.0.113.1/32")
    port = dict(sender_ip=near.ipv4, sender_udp_port=50000)
    failing = dict(interval=3000, **FOREVER, **port)
    commit(
        session,
        sender(session_id=2, reflector_ip=far.ipv4, dscp_value=1, **failing),
        sender(session_id=3, reflector_ip="203.0.113.1", **failing),
        sender(session_id=4, reflector_ip=far.ipv4, dscp_value=2, packet_padding_size=2000, **failing),
        sender(number_of_packets=100, interval=10_000, reflector_ip=far.ipv4, **port),
    )
    assert_true_figures(result_of(session, 1), 100)
    assert int(text(stats_of(session, 4), "sent-packets-error")) > 0


def test_a_wait_for_arp_is_never_delay_though_sends_fail_beside_it(link):
    link.near.ip("route add prohibit 203.0.113.1/32")
    commit(
        link.sending,
        sender(session_id=2, interval=3000, **FOREVER, **link.ends | {"reflector_ip": "203.0.113.1"}),
    )
    link.near.ip(f"ntable change name arp_cache dev {LINK} mcast_probes 60")
    link.far.ip(f"link set {LINK} arp off")
    commit(link.sending, sender(number_of_packets=1, **link.ends))
    wait_for(lambda: text(stats_of(link.sending, 1), "sent-packets") == "1", "the probe")
    link.far.ip(f"link set {LINK} arp on")
    result = result_of(link.sending, 1)
    expect(result, {"rcv-packets": 1, "untimed-replies": 1})
    assert text(result, "two-way-delay/delay/min") is None


@pytest.mark.parametrize("order", [(1, 2), (2, 1)])
def test_an_entry_with_an_interface_replies_by_it_beside_one_without(link, order):
    link.far.ip("link add other type veth peer name sink")
    link.far.ip("link set other up")
    link.far.ip(f"route add {link.near.ipv4}/32 dev other")
    entries = {1: ours("interface", LINK) + leaves(sender_udp_port=50000), 2: ""}
    for number in order:
        commit(link.reflecting, reflector(entries[number], session_id=10 + number, reflector_udp_port=8620))
    stream = dict(number_of_packets=3, interval=2000, session_timeout=5, reflector_udp_port=8620)
    commit(link.sending, sender(**stream, **link.ends))
    expect(event(link.sending, "stamp-result"), {"rcv-packets": 3})


def test_replies_to_dead_neighbours_and_by_a_slow_link_cost_another_sender_none(link):
    near, far = link.near, link.far
    far.ip("link add slow type veth peer name sink")
    for name in "slow", "sink":
        far.ip(f"link set {name} up")
    far.tc(f"qdisc add dev slow root {SLOW}")
    far.ip("neigh add 198.51.100.1 lladdr 02:00:00:00:00:01 dev slow")
    far.ip("route add 198.51.100.0/24 via 198.51.100.1 dev slow onlink")
    # These addresses send, but are never found on the link.
    run(*near.prefix, "sysctl", "net.ipv4.conf.all.arp_ignore=1", "net.ipv4.conf.all.arp_announce=2")
    sources = [f"{network}.{100 + n}" for network in ("192.0.2", "198.51.100") for n in range(100)]
    run(
        "ip",
        "-netns",
        near.name,
        "-batch",
        "-",
        stdin="".join(f"address add {it}/32 dev lo\n" for it in sources),
    )
    load = dict(interval=50_000, packet_padding_size=1000, **FOREVER, **link.ends)
    commit(
        link.sending, *(sender(session_id=2 + n, **load | {"sender_ip": it}) for n, it in enumerate(sources))
    )
    wait_for(lambda: int(text(state(link.reflecting), "listener/sent-packets")) > 4000, "the load")

    commit(link.sending, sender(number_of_packets=100, interval=20_000, **link.ends))
    expect(result_of(link.sending, 1), {"rcv-packets": 100})
    expect(state(link.reflecting), {"send-error": 0})


def test_the_wait_in_our_own_egress_queue_is_in_the_delay(link):
    commit(link.sending, sender(number_of_packets=1, **link.ends))
    event(link.sending, "stamp-result")
    # Each of these probes takes 125 ms of the link, and the bucket holds one of them.
    link.near.tc(f"qdisc add dev {LINK} root tbf rate 64kbit burst 1100 limit 1mb")
    stream = dict(number_of_packets=5, interval=1000, packet_padding_size=1000 - 42 - 14)
    commit(link.sending, sender(**stream, **link.ends))
    result = event(link.sending, "stamp-result")
    expect(result, {"rcv-packets": 5, "send-timestamps": "kernel"})
    assert int(text(result, "one-way-delay-near-end/delay/max")) > 300 * MILLISECOND
    assert int(text(result, "two-way-delay/delay/max")) > 300 * MILLISECOND


@pytest.mark.parametrize("family", ["ipv4", "ipv6"])
def test_a_probe_beyond_the_mtu_is_fragmented_only_if_asked(link, family):
    ends = link.ends | dict(sender_ip=getattr(link.near, family), reflector_ip=getattr(link.far, family))
    stream = dict(number_of_packets=3, interval=2000, packet_padding_size=2000, **ends)
    commit(link.sending, sender(**stream | dict(interval=20_000) | FOREVER))
    reason = wait_for(lambda: text(state(link.sending), "reason"), "a reason")
    assert "the probe exceeds the path's MTU of 1500 bytes" in reason
    expect(state(link.sending), {"sent-packets": 0, "two-way-loss/loss-count": 0})

    commit(link.sending, sender(ours("fragment", "true"), session_id=2, dscp_value=1, **stream))
    expect(result_of(link.sending, 2), {"rcv-packets": 3, "fragmented-replies": 3})


def test_a_smaller_mtu_on_the_way_is_named(start_agent):
    with unjoined(1, 3, 2) as (near, router, far):
        for host, network, mtu in (near, "192.0.2", 1500), (far, "198.51.100", 1300):
            host.ip(f"link add {LINK} mtu {mtu} type veth peer name to{mtu} mtu {mtu} netns {router.name}")
            for end, name, number in (host, LINK, 1), (router, f"to{mtu}", 254):
                end.ip(f"link set {name} up")
                end.ip(f"address add {network}.{number}/24 dev {name}")
            host.ip(f"route add default via {network}.254")
        run(*router.prefix, "sysctl", "net.ipv4.ip_forward=1")
        session = near.connect(start_agent(prefix=near.prefix))
        ends = dict(sender_ip=near.ipv4, sender_udp_port=50000, reflector_ip="198.51.100.1")
        commit(session, sender(interval=20_000, packet_padding_size=1400, **FOREVER, **ends))
        wait_for(lambda: "MTU of 1300 bytes" in (text(state(session), "reason") or ""), "the reason")


@pytest.mark.parametrize("family", ["ipv4", "ipv6"])
def test_sessions_on_one_port_each_have_their_own_fwmark_and_priority(link, family):
    cases = {
        0: ("", "meta mark 0 meta priority none"),
        1: (ours("fwmark", 7), "meta mark 7 meta priority none"),
        46: (ours("fwmark", 8) + ours("priority", 0x10002), "meta mark 8 meta priority 1:2"),
        10: (ours("priority", 5), "meta mark 0 meta priority 0:5"),
    }
    header = "ip" if family == "ipv4" else "ip6"
    link.near.filter_leaving(
        *(f"udp dport 862 {header} dscp {n} {it} counter" for n, (_, it) in cases.items())
    )
    ends = link.ends | dict(sender_ip=getattr(link.near, family), reflector_ip=getattr(link.far, family))
    stream = dict(number_of_packets=20, interval=5000, **ends)
    commit(link.sending, *(sender(it, session_id=n, dscp_value=n, **stream) for n, (it, _) in cases.items()))
    for _ in cases:
        expect(event(link.sending, "stamp-result"), {"rcv-packets": 20})
    assert link.near.counters() == [20] * len(cases)


def test_an_fwmark_chooses_the_route(link):
    link.near.ip("rule add fwmark 7 prohibit")
    stream = dict(number_of_packets=3, interval=2000, session_timeout=1, **link.ends)
    commit(link.sending, sender(ours("fwmark", 7), **stream))
    expect(event(link.sending, "stamp-result"), {"rcv-packets": 0})
    commit(link.sending, sender(ours("fwmark", 8), **stream))
    expect(event(link.sending, "stamp-result"), {"rcv-packets": 3})


def test_the_commands_take_an_fwmark_and_a_priority(hosts):
    near, far = hosts
    for host in hosts:
        host.filter_leaving("meta l4proto udp meta mark 0x10 meta priority 0:3 counter")
    steering = "--fwmark", "0x10", "--priority", "3"
    with far.running(IPPMD, "reflect", *steering, ready="862"):
        probing = *near.prefix, IPPMD, "probe", far.ipv4, "-c", "3", "-i", "1ms", "--json", *steering
        assert json.loads(run(*probing))["packets"]["received"] == 3
        assert json.loads(run(*probing, "--size", "2000", "--fragment"))["packets"]["fragmented-replies"] == 3
    assert min(near.counters() + far.counters()) >= 3


def test_an_fwmark_without_the_capability_refuses_the_commit(hosts, start_agent):
    near, far = hosts
    session = near.connect(start_agent(prefix=[*near.prefix, *UNPRIVILEGED]))
    ends = dict(sender_ip=near.ipv4, sender_udp_port=50000, reflector_ip=far.ipv4)
    for entry in sender(ours("fwmark", 7), **ends), reflector(ours("fwmark", 7), reflector_udp_port=8620):
        with pytest.raises(RPCError, match="an fwmark needs CAP_NET_ADMIN"):
            commit(session, entry)


def test_one_port_uses_every_packet_thread(hosts, start_agent):
    near, far = hosts
    agents = [start_agent(prefix=host.prefix, settings="[engine]\nthreads = 2\n") for host in hosts]
    sending, reflecting = (host.connect(agent) for host, agent in zip(hosts, agents, strict=True))
    far.ip("route add local 198.51.100.0/24 dev lo")
    near.ip(f"route add 198.51.100.0/24 via {far.ipv4}")
    sources = [f"192.0.2.{100 + n}" for n in range(8)]
    for source in sources:
        near.ip(f"address add {source}/24 dev {LINK}")
    sending.create_subscription()
    # Their sockets overlap.
    entries = ["", *(leaves(reflector_ip=f"198.51.100.{100 + n}") for n in range(4))]
    commit(
        reflecting,
        *(reflector(it, session_id=n, mode=None if n else "stateful") for n, it in enumerate(entries)),
    )
    stream = dict(number_of_packets=100, interval=10_000, sender_udp_port=50000)
    ends = [dict(sender_ip=sources[n % 8], reflector_ip=f"198.51.100.{1 + n}") for n in range(32)]
    commit(sending, *(sender(session_id=n, **stream, **it) for n, it in enumerate(ends)))
    for _ in ends:
        expect(event(sending, "stamp-result"), {"rcv-packets": 100, "one-way-loss-far-end/loss-count": 0})
    expect(state(reflecting), {"listener/sent-packets": 3200, "peers": 32})
    for agent in agents:
        assert [wakeups > 20 for wakeups in packet_thread_wakeups(agent)] == [True, True]


def packet_thread_wakeups(agent):
    statuses = (path.read_text() for path in Path(f"/proc/{agent.process.pid}/task").glob("*/status"))
    fields = (
        dict(line.split(":\t", 1) for line in status.splitlines() if ":\t" in line) for status in statuses
    )
    return [int(it["voluntary_ctxt_switches"]) for it in fields if it["Name"].startswith("packet")]
