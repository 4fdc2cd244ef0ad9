"""UDP-notif when messages are large, collectors are dead or slow, and the network is not there."""

import socket

import pytest

from harness import wait_for
from loopback import free_udp_ports
from namespaces import LINK
from results_model import samples
from stamp_model import commit, expect, text
from udp_notif_model import (
    IETF,
    ON_CHANGE,
    await_state,
    collecting,
    datastore,
    events,
    instance,
    ours,
    periodic,
    state,
    subscription,
    subscriptions,
)

CHAINS = "/ietf-key-chain:key-chains"
CHANGES = events("/ietf-netconf-notifications:netconf-config-change")
TICKS = subscription(1, datastore("running", CHAINS), periodic(10))


def chains(*names, size=0):
    entries = (
        f"<key-chain><name>{name}</name><description>{'é' * size}</description></key-chain>" for name in names
    )
    return f'<key-chains xmlns="{IETF}key-chain">{"".join(entries)}</key-chains>'


@pytest.mark.alone
def test_a_large_update_arrives_whole_in_a_socket_of_the_usual_size(session):
    commit(session, chains(*range(100), size=5000))
    with collecting(buffer=None) as collector:
        whole = subscription(1, datastore("running", CHAINS), ON_CHANGE)
        commit(session, subscriptions(whole, instances=[instance(collector.port, ours("max-rate", 500))]))
        update = collector.until("push-update")
    assert len(update.datagrams) > 700 and set(update.datagrams[:-1]) == {1400}
    contents = update.parsed["ietf-yang-push:push-update"]["datastore-contents"]
    assert [it["description"] for it in contents["ietf-key-chain:key-chains"]["key-chain"]] == [
        "é" * 5000
    ] * 100


def test_without_segmentation_a_message_that_is_too_large_leaves_a_gap(session):
    with collecting() as collector:
        changes = subscription(1, datastore("running", CHAINS), ON_CHANGE)
        commit(
            session, subscriptions(changes, instances=[instance(collector.port, enable_segmentation="false")])
        )
        collector.until("push-update")
        commit(session, chains("too large", size=33_000))
        await_state(session, dropped_messages=1)
        commit(session, chains("large", size=30_000))
        message = collector.expect("push-change-update")
        assert (message.message_id, len(message.datagrams)) == (4, 1)
        error = text(await_state(session, message_id=4, sent_messages=3), "last-error")
        assert "message 3 was dropped" in error and "enable-segmentation is false" in error

        segmented = instance(collector.port, enable_segmentation="true", max_segment_size=300)
        commit(session, subscriptions(instances=[segmented]))
        commit(session, chains("small", size=1000))
        assert max(collector.expect("push-change-update").datagrams) == 300


def test_a_collector_that_starts_late_is_told_of_its_subscriptions(start_agent):
    agent = start_agent(settings="prometheus.listen = ['127.0.0.1:0']")
    session, (port,) = agent.connect(), free_udp_ports(1)
    commit(
        session,
        subscriptions(subscription(1, events("/ippmd-stamp:stamp-result")), instances=[instance(port)]),
    )
    assert "port unreachable" in text(await_state(session, status="unreachable", send_errors=1), "last-error")
    assert samples(agent)['ippmd_receiver_up{receiver_instance="noc"}'] == "0"
    commit(session, subscriptions(TICKS.replace("<id>1<", "<id>2<")))
    wait_for(lambda: int(text(state(session), "send-errors")) > 2, "more errors")
    with collecting(port=port) as collector:
        assert collector.next().message_id > 1
        assert {collector.until("subscription-started").content["id"] for _ in range(2)} == {1, 2}
        expect(state(session), {"status": "sending", "dropped-messages": 0})
        assert samples(agent)['ippmd_receiver_up{receiver_instance="noc"}'] == "1"


def test_a_slow_receiver_is_suspended_and_holds_up_no_other(start_restconf):
    agent, curl = start_restconf("[datastore]\nreplay-events = 0\n[management]\nmemory-mib = 16")
    session = agent.connect()
    with collecting() as slow, collecting() as quick:

        def instances(rate):
            sizes = dict(max_segment_size=9000)
            to_slow = instance(slow.port, ours("max-rate", rate), name="a-slow", **sizes)
            return [to_slow, instance(quick.port, ours("max-rate", 20_000), name="quick", **sizes)]

        more = [subscription(number, CHANGES, to=["a-slow"]) for number in range(2, 14)]
        both = subscription(1, CHANGES, to=["a-slow", "quick"])
        commit(session, chains("first"), subscriptions(both, *more, instances=instances(10)))
        quick.expect("subscription-started")
        # An event names each key. Copies of the first fill the queue, and the others outgrow the stream.
        for number in range(5):
            entries = [{"name": f"{number}-{index}-{'&' * 15_000}"} for index in range(25)]
            # ncclient would take seconds over so much.
            assert curl("PATCH", f"data{CHAINS}", {CHAINS[1:]: {"key-chain": entries}}).status == 204
            while f"'{number}-24-" not in str(quick.until("netconf-config-change").content):
                pass
        commit(session, subscriptions(instances=instances(10_000)))
        assert slow.until("subscription-suspended").content["reason"].endswith("unsupportable-volume")
        slow.until("subscription-resumed")
        commit(session, chains("last"))
        slow.until("netconf-config-change")
        slow.assert_no_gap()
        quick.assert_no_gap()
        assert "subscription-suspended" not in [message.name for message in quick.seen]


def test_an_update_that_finds_no_memory_suspends_until_the_filter_is_narrowed(start_restconf):
    agent, curl = start_restconf("[management]\nmemory-mib = 8")
    for number in range(14):
        entries = [{"name": str(number), "description": "x" * 500_000}]
        assert (
            curl("PATCH", "data", {"ietf-restconf:data": {CHAINS[1:]: {"key-chain": entries}}}).status == 204
        )
    session = agent.connect()
    with collecting() as collector:
        commit(session, subscriptions(TICKS, instances=[instance(collector.port)]))
        collector.expect("subscription-started")
        assert collector.expect("subscription-suspended").content["reason"].endswith("insufficient-resources")
        wait_for(lambda: "narrow the filter" in (text(state(session), "reason") or ""), "the reason")
        commit(session, subscriptions(TICKS.replace(CHAINS, f"{CHAINS}/key-chain/name")))
        collector.until("subscription-modified")
        assert (
            len(collector.expect("push-update").content["datastore-contents"][CHAINS[1:]]["key-chain"]) == 14
        )


def test_a_link_local_collector_is_reached_by_its_zone(hosts, start_agent):
    near, far = hosts
    with collecting("::", host=far) as collector:
        link_local = instance(collector.port, address=f"{far.link_local}%{LINK}")
        commit(near.connect(start_agent(prefix=near.prefix)), subscriptions(TICKS, instances=[link_local]))
        assert collector.expect("subscription-started").source.startswith(f"[{near.link_local}%")


def test_a_missing_address_or_route_is_waited_for_and_a_refused_send_leaves_a_gap(hosts, start_agent):
    near, far = hosts
    session = near.connect(start_agent(prefix=near.prefix))
    far.ip("address add 198.51.100.2/32 dev lo")
    with collecting("198.51.100.2", host=far) as collector:
        changes = subscription(1, CHANGES, source_address="192.0.2.7")
        commit(session, subscriptions(changes, instances=[instance(collector.port, address="198.51.100.2")]))
        wait_for(
            lambda: "cannot send from 192.0.2.7" in (text(state(session), "reason") or ""), "the address"
        )
        expect(state(session), {"state": "connecting", "status": "connecting"})
        commit(session, chains("meanwhile"))
        near.ip(f"address add 192.0.2.7/24 dev {LINK}")
        wait_for(lambda: "unreachable" in text(state(session), "last-error"), "the route")
        near.ip(f"route add 198.51.100.2 via {far.ipv4}")
        assert collector.expect("subscription-started").source.startswith("192.0.2.7:")
        while "meanwhile" not in str(collector.expect("netconf-config-change").content):
            pass
        collector.assert_no_gap()

        near.filter_sent(f"udp dport {collector.port} drop")
        commit(session, chains("lost"))
        assert "not permitted" in text(await_state(session, state="connecting"), "last-error")
        near.filter_sent()
        started = collector.expect("subscription-started")
        dropped = int(text(await_state(session, state="active", status="sending"), "dropped-messages"))
        assert started.message_id - len(collector.seen) == dropped > 0


def test_a_collector_is_found_by_name_in_another_namespace(hosts, session):
    near, far = hosts
    with near.own_file("hosts", f"{far.ipv4} collector.example\n"), far.udp_socket(far.ipv4) as collector:
        collector.setsockopt(socket.IPPROTO_IP, socket.IP_RECVTOS, 1)
        ends = dict(address="collector.example", local_address=near.ipv4, local_port=50123)
        way = ours("network-instance", near.name), ours("dscp", 10)
        commit(session, subscriptions(TICKS, instances=[instance(collector.getsockname()[1], *way, **ends)]))
        datagram, [(_, _, tos)], _, source = collector.recvmsg(2000, 100)
    assert b"subscription-started" in datagram
    assert (source, tos[0] >> 2) == ((near.ipv4, 50123), 10)
