"""What a router's kernel has, on Linux 6.1: VRFs, link aggregates, and tc without tcx."""

import re
import time

import pytest
from ncclient.operations import RPCError

import checks_model as ch
import twamp_model
from guest_network import FUNCTIONS, dropped
from harness import lint, wait_for
from instances import (
    FAR,
    NEAR,
    counts,
    stamp,
    stamp_reflector,
    stamp_sender,
    twamp_clients,
    twamp_server,
)
from results_model import alarms, certificate_alarms, entry, threshold
from stamp_model import commit, expect, leaves, ours, state, text
from test_marking import CODEPOINTS, EF, flow, marking
from test_marking import state as marking_state
from trace_model import hops, trace_test

BONDS = f"""
    ip netns add far
    ip link add name bond type bond mode balance-xor
    ip -n far link add name bond type bond mode balance-xor
    member() {{
        ip link add name $1 type veth peer name $1 netns far
        ip link set dev $1 master bond
        ip -n far link set dev $1 master bond
    }}
    member a; member b
    ip link set dev bond up; ip -n far link set dev bond up
    ip address add {NEAR}/24 dev bond; ip -n far address add {FAR}/24 dev bond
    ip address add 2001:db8::1/64 dev bond nodad; ip -n far address add 2001:db8::2/64 dev bond nodad
"""
MICRO = ours("interface", "bond") + ours("micro-sessions", "true")


def on(link):
    return ours("member-link", link)


def test_vrfs_keep_customers_and_management_apart(guest, start_agent):
    def customer(name, table):
        return f"""
            vrf {name} {table}; vrf {name}-far {table + 1}; join {name}0 {name}1
            place {name}0 {name} {NEAR}; place {name}1 {name}-far {FAR}"""

    guest.sh(f"""{FUNCTIONS}
        {customer("red", 10)}
        lose red0 15%
        vrf mgmt 1; vrf office 2; join mgmt0 office0; place mgmt0 mgmt {NEAR}; place office0 office {FAR}
    """)
    agent = start_agent(guest, settings="network-instance = 'mgmt'", listen="0.0.0.0:830")
    session = agent.connect(prefix=["ip", "vrf", "exec", "office"], address=NEAR)
    assert guest.dial(NEAR, 830, ["ip", "vrf", "exec", "red-far"]).recv(99) == b""
    assert guest.dial("127.0.0.1", 830).recv(99) == b""

    near, far = ["red", "blue"], ["red-far", "blue-far"]
    commit(session, stamp(*map(stamp_reflector, (1, 2), far)), twamp_server(far))
    expect(state(session), {"listener/status": "listening"})
    assert "there is no VRF or network namespace named blue-far" in text(state(session), "reason")
    guest.sh(f"{FUNCTIONS} {customer('blue', 20)}; lose blue0 50%")
    wait_for(lambda: text(state(session), "reason") is None, "the reflector in the late VRF")
    commit(session, stamp(*map(stamp_sender, (1, 2), near)), twamp_clients(*((it, it, "") for it in near)))
    for number, name in (1, "red"), (2, "blue"):
        found = [counts(session, number), counts(session, name)]
        assert found == [(50, lost) for lost in dropped(guest, f"{name}0")]
    assert min(dropped(guest, "blue0")) > 0
    lint(session.get().data_ele)


def test_checks_and_their_traces_stay_in_their_vrf(guest, start_agent):
    guest.sh(f"""{FUNCTIONS}
        vrf red 10; vrf red-far 11; join red0 red1; place red0 red {NEAR}; place red1 red-far {FAR}
        vrf blue 20; join blue0 blue1; place blue0 blue {NEAR}
    """)
    session = start_agent(guest).connect()
    commit(session, twamp_server(["red-far"]))
    kinds = dict(icmp=ch.icmp(FAR), tcp=ch.tcp(FAR, 862), dns=ch.dns(FAR, "a.test"))
    each = [(f"{name}-{vrf}", kind, vrf) for name, kind in kinds.items() for vrf in ("red", "blue")]
    commit(session, ch.checks(*(ch.check(*it[:2], network_instance=it[2], interval=1000) for it in each)))
    for name in "icmp-red", "tcp-red":
        ch.await_health(session, name, "ok")
    ch.await_health(session, "dns-red", "down", "the port is closed")
    for name in kinds:
        expect(ch.await_health(session, f"{name}-blue", "down"), {"latest/loss-ratio": 100.0})
    for name in "icmp", "tcp":
        found = trace_test(session, name, f"{name}-red", probes=1, timeout=5000)
        assert (hops(found, "address"), text(found, "path-mtu")) == ([FAR], "1500")


def test_the_lossy_member_of_a_bond_is_named(guest, start_agent):
    guest.sh(f"{FUNCTIONS} {BONDS} lose b 50%")
    session = start_agent(guest).connect()
    reflectors = [
        stamp_reflector(*it[:2], MICRO, reflector_ip=it[2])
        for it in [(1, "far", FAR), (2, "far", "2001:db8::2")]
    ]
    commit(session, stamp(*reflectors), twamp_server(["far"], twamp_model.ours(allow_micro_sessions="true")))
    lossy = ours("threshold", threshold("lossy", "loss-ratio", 1))
    ipv6 = dict(sender_ip="2001:db8::1", reflector_ip="2001:db8::2")
    senders = [stamp_sender(1, "default", on("a"), lossy), stamp_sender(2, "default", on("b"), lossy)]
    senders += [
        stamp_sender(3, "default", on("b"), **ipv6),
        stamp_sender(4, "default", sender_udp_port=50004),
    ]
    clients = twamp_clients(*((it, "default", twamp_model.ours(member_link=it)) for it in "ab"))
    commit(session, stamp(*senders), clients)

    assert [counts(session, it) for it in (1, "a", 3, 4)] == [(50, 0)] * 4
    assert [counts(session, 2), counts(session, "b")] == [(50, lost) for lost in dropped(guest, "b")]
    assert min(dropped(guest, "b")) > 0
    expect(entry(session, "b"), {"member-link": "b"})

    def standing():
        # A guest that is short of processor time may have had a result overdue for a moment.
        found = alarms(session).iterfind(".//{*}alarm[{*}is-cleared='false']")
        return [text(it, "alarm-text") for it in found]

    wait_for(lambda: ["on member link b" in it for it in standing()] == [True], "that alarm alone")
    assert (
        len([it for it in alarms(session).iterfind(".//{*}alarm") if text(it, "alarm-type-qualifier")]) == 1
    )
    # Each probe was answered once, though the bond's socket and a member's both saw it.
    answered = [int(it.text) for it in state(session).iterfind(".//{*}listener/{*}sent-packets")]
    assert answered == [150 - dropped(guest, "b")[0], 50]
    assert {it.text for it in state(session).iterfind(".//{*}totals/{*}duplicate-packets")} == {"0"}
    lint(session.get().data_ele)

    commit(session, stamp_sender(5, "default", on("c"), number_of_packets="forever"))
    expect(entry(session, 5), {"reason": "there is no interface named c"})
    guest.sh("ip link add name c type veth peer name c netns far; ip -n far link set dev c master bond")
    wait_for(
        lambda: text(entry(session, 5), "reason") == "c is not a member of a link aggregate", "the reason"
    )
    guest.sh("ip link set dev c master bond")
    replies = "{*}test-session-state[{*}session-id='5']/{*}current-stats/{*}rcv-packets"
    wait_for(lambda: int(state(session).findtext(f".//{replies}") or 0), "replies on the new member")

    lasting = ("c", "default", twamp_model.ours(member_link="c"))
    commit(session, twamp_clients(lasting, packets=10_000))
    running = "{*}test-session[{*}name='c']//{*}current-stats/{*}rcv-packets"
    wait_for(lambda: int(twamp_model.state(session).findtext(f".//{running}") or 0), "replies by TWAMP")

    def blames_aggregate(test):
        return "aggregate" in (text(entry(session, test), "reason") or "")

    # In a busy guest the health lags behind the counters, and the former reason would pass for the next.
    wait_for(lambda: not blames_aggregate(5), "the former reason to go")
    guest.sh("ip link set dev c nomaster")
    for test in 5, "c":
        wait_for(lambda it=test: blames_aggregate(it), "the reason")
        expect(entry(session, test), {"health": "failed"})


def test_marking_counts_exactly_as_a_classic_tc_filter(guest, start_agent):
    def ping(count):
        guest.attempt(f"ip vrf exec red ping -q -c {count} -i 0.02 -W 1 -Q {EF << 2} {FAR}")

    def total(leaf):
        return sum(
            int(it.text) for it in marking_state(session).iterfind(f".//{{*}}result/{{*}}cell/{{*}}{leaf}")
        )

    def filters():
        return guest.sh("tc filter show dev near egress").count(" handle ")

    guest.sh(f"""{FUNCTIONS}
        vrf red 10; ip netns add far; ip link add near up type veth peer name far netns far
        place near red {NEAR}; ip -n far address add {FAR}/24 dev far; ip -n far link set far up
        ip vrf exec red ping -c 1 {FAR}
        tc qdisc add dev near root handle 1: prio priomap {"0 " * 16}
        tc qdisc add dev near parent 1:2 netem loss 30%
        tc filter add dev near protocol ip u32 match ip protocol 1 0xff flowid 1:2
        ip netns exec far nft "table netdev t {{ chain c {{ type filter hook ingress device far priority 0
            ip dscp {CODEPOINTS[EF]} counter; }}; }}"
        tc qdisc add dev near ingress
    """)
    agent = start_agent(guest)
    session = agent.connect()
    up = flow("mark", leaves(network_instance="red"), interface="near", name="up")
    down = flow("observe", leaves(network_instance="far"), interface="far", name="down")
    points = leaves(name="m", upstream=leaves(flow="up"), downstream=leaves(flow="down"))
    with pytest.raises(RPCError, match="red is a VRF"):
        commit(session, marking(flow("observe", interface="red", name="vrf")))
    with pytest.raises(RPCError, match="it has the qdisc ingress"):
        commit(session, marking(up))
    guest.sh("tc qdisc delete dev near ingress")
    commit(session, marking(up, down, leaves(measurement=points)))
    results = ".//{*}result"
    wait_for(
        lambda: any(not text(it, "doubt") for it in marking_state(session).iterfind(results)), "a whole block"
    )
    ping(50)
    (lost,) = dropped(guest, "near")
    wait_for(lambda: (total("sent-packets"), total("lost-packets")) == (50, lost), "the counts of netem")
    assert lost > 0

    guest.sh("tc qdisc delete dev near clsact; tc qdisc delete dev near root")
    wait_for(filters, "the filter to be put back")
    agent.kill()
    ping(5)
    marked = re.search(r"packets (\d+)", guest.sh("ip netns exec far nft list ruleset"))[1]
    assert (filters(), int(marked)) == (1, 50 - lost)
    agent.start()
    session = agent.connect()
    expect(marking_state(session), {"flow/status": "running"})
    assert filters() == 1

    commit(session, stamp_reflector(1, "default", ours("kernel", "true")))
    assert "needs Linux 6.6 or later, and this is 6.1" in text(state(session), "kernel-reason")
    agent.stop()
    assert filters() == 0


def test_the_certificate_alarms_follow_a_step_of_the_clock(guest, start_agent, authority):
    agent = start_agent(guest, settings=f"{authority.settings()}[restconf]\nlisten = ['127.0.0.1:0']")
    session = agent.connect()
    try:
        for days, severity in (350, "warning"), (370, "major"), (0, None):
            guest.sh(f"date --set @{int(time.time()) + days * 86400}")
            expected = dict.fromkeys(["tls.certificate", "tls.client-ca"], severity) if severity else {}
            wait_for(lambda expected=expected: certificate_alarms(session) == expected, f"day {days}")
    finally:
        guest.sh(f"date --set @{int(time.time())}")
