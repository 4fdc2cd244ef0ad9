"""UDP-notif when messages are large, collectors are dead or slow, and the network is not there."""

import socket
from datetime import UTC, datetime, timedelta

import pytest

from harness import run, wait_for
from loopback import free_udp_ports
from namespaces import LINK
from results_model import samples
from stamp_model import commit, expect, leaves, text
from udp_notif_model import (
    CHAINS,
    ON_CHANGE,
    STREAM,
    await_state,
    chains,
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

CHANGES = events("/ietf-netconf-notifications:netconf-config-change")
TICKS = subscription(1, datastore("running", CHAINS), periodic(10))
COPY = subscription(1, datastore("running", CHAINS), ON_CHANGE)
UNSEGMENTED = dict(enable_segmentation="false", max_segment_size=1400)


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


def expect_suspension(collector, reason):
    assert collector.expect("subscription-suspended").content["reason"] == f"ietf-yang-push:{reason}"


def test_a_patch_that_is_too_large_suspends_until_the_whole_selection_fits(session):
    with collecting() as collector:
        commit(
            session, subscriptions(COPY, instances=[instance(collector.port, enable_segmentation="false")])
        )
        collector.until("push-update")
        commit(session, chains("large", size=30_000))
        assert len(collector.expect("push-change-update").datagrams) == 1
        commit(session, chains("too large", size=33_000))
        expect_suspension(collector, "update-too-big")
        expect_suspension(collector, "sync-too-big")
        assert [message.message_id for message in collector.seen] == [1, 2, 3, 5, 7]
        wait_for(lambda: "sync-too-big" in text(state(session), "reason"), "the reason")
        now = state(session)
        assert text(now, "state") == "suspended" and int(text(now, "dropped-messages")) >= 2
        assert "enable-segmentation is false" in text(now, "last-error")

        segmented = instance(collector.port, enable_segmentation="true", max_segment_size=9000)
        commit(session, subscriptions(instances=[segmented]))
        collector.expect("subscription-resumed")
        whole = collector.expect("push-update")
        assert max(whole.datagrams) == 9000 and "too large" in str(whole.content)
        assert text(await_state(session, state="active"), "reason") is None


def test_periodic_updates_that_are_too_large_suspend_once(session):
    commit(session, chains("a", size=800))
    with collecting() as collector:
        commit(session, subscriptions(TICKS, instances=[instance(collector.port, **UNSEGMENTED)]))
        collector.expect("subscription-started")
        expect_suspension(collector, "update-too-big")
        wait_for(lambda: int(text(state(session), "dropped-messages")) > 2, "more updates")
        now = state(session)
        assert text(now, "state") == "suspended" and "datagram of 1400" in text(now, "reason")
        commit(session, chains("a", size=1))
        collector.expect("subscription-resumed")
        collector.expect("push-update")
        await_state(session, state="active")


def test_an_event_that_is_too_large_costs_no_other(session):
    with collecting() as collector:
        to_collector = instance(collector.port, **UNSEGMENTED)
        commit(session, subscriptions(subscription(1, CHANGES), instances=[to_collector]))
        await_state(session, state="active")
        commit(session, chains("x" * 1400))
        assert collector.until("subscription-suspended").content["reason"].endswith("update-too-big")
        await_state(session, state="suspended", dropped_messages=1)
        commit(session, chains("small"))
        collector.expect("subscription-resumed")
        assert "small" in str(collector.expect("netconf-config-change").content)


def test_no_record_follows_a_start_that_was_too_large(session):
    with collecting() as collector:
        wordy = subscription(1, CHANGES, purpose="x" * 1400)
        commit(session, subscriptions(wordy, instances=[instance(collector.port, **UNSEGMENTED)]))
        wait_for(lambda: "its terms was dropped" in (text(state(session), "reason") or ""), "the reason")
        commit(session, chains("meanwhile"))
        expect(state(session), {"state": "connecting", "sent-messages": 0})
        commit(session, subscriptions(instances=[instance(collector.port, enable_segmentation="true")]))
        collector.expect("subscription-started")
        while "meanwhile" not in str(collector.expect("netconf-config-change").content):
            pass


def until_whole_selection(collector):
    collector.until("subscription-started")
    return str(collector.expect("push-update").content)


def test_a_collector_that_starts_late_gets_the_whole_selection_unasked(start_agent):
    agent = start_agent(settings="prometheus.listen = ['127.0.0.1:0']")
    session, (port,) = agent.connect(), free_udp_ports(1)
    commit(session, chains("early"), subscriptions(COPY, instances=[instance(port)]))
    assert "port unreachable" in text(await_state(session, status="unreachable"), "last-error")
    assert samples(agent)['ippmd_receiver_up{receiver_instance="noc"}'] == "0"
    with collecting(port=port) as collector:
        assert "early" in until_whole_selection(collector)
        expect(await_state(session, status="sending"), {"dropped-messages": 0})
        assert samples(agent)['ippmd_receiver_up{receiver_instance="noc"}'] == "1"


@pytest.mark.parametrize("address", ["192.0.2.9", "2001:db8::9"])
def test_a_collector_whose_host_is_down_is_unreachable(hosts, start_agent, address):
    near, far = hosts
    family, length = ("ipv6", "64 nodad") if ":" in address else ("ipv4", "24")
    run(*near.prefix, "sysctl", "-w", f"net.{family}.neigh.{LINK}.retrans_time_ms=100")
    agent = start_agent(prefix=near.prefix)
    session = near.connect(agent)
    with collecting("::" if ":" in address else "0.0.0.0", host=far) as collector:
        commit(
            session,
            chains("early"),
            subscriptions(COPY, instances=[instance(collector.port, address=address)]),
        )
        wait_for(lambda: "No route to host" in agent.log.read_text(), "the error, with no read of the state")
        await_state(session, status="unreachable")
        far.ip(f"address add {address}/{length} dev {LINK}")
        assert "early" in until_whole_selection(collector)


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


def test_a_missing_address_or_route_is_waited_for_and_so_is_a_firewall(hosts, start_agent):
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
        errors = int(text(state(session), "send-errors"))
        commit(session, chains("held"))
        wait_for(lambda: int(text(state(session), "send-errors")) > errors + 1, "a second try")
        assert "not permitted" in text(await_state(session, state="connecting"), "last-error")
        near.filter_sent()
        assert "held" in str(collector.expect("netconf-config-change").content)
        collector.expect("subscription-started")
        await_state(session, state="active", status="sending", dropped_messages=0)
        collector.assert_no_gap()


def test_a_message_that_was_refused_halfway_is_sent_again_whole(hosts, start_agent):
    near, far = hosts
    session = near.connect(start_agent(prefix=near.prefix))
    with collecting(far.ipv4, host=far) as collector:
        # The second segment of a message: its header has 16 bytes, and ends with the segment's number.
        near.filter_sent(f"udp dport {collector.port} @th,72,8 16 @th,176,16 2 drop")
        to_far = instance(collector.port, address=far.ipv4)
        commit(session, chains("long", size=2000), subscriptions(COPY, instances=[to_far]))
        collector.expect("subscription-started")
        await_state(session, status="connecting", sent_messages=1)
        near.filter_sent()
        assert "long" in str(collector.expect("push-update").content)
        collector.assert_no_gap()


def test_events_from_before_the_stop_time_outlast_a_failure(hosts, start_agent):
    near, far = hosts
    session = near.connect(start_agent(prefix=near.prefix))
    with collecting(far.ipv4, host=far) as collector:
        commit(
            session,
            subscriptions(subscription(1, CHANGES), instances=[instance(collector.port, address=far.ipv4)]),
        )
        collector.expect("subscription-started")
        near.filter_sent(f"udp dport {collector.port} drop")
        commit(session, chains("first"))
        await_state(session, state="connecting")
        commit(session, chains("waiting"))
        stop = leaves(id=1, stop_time=(datetime.now(UTC) + timedelta(seconds=0.2)).isoformat())
        commit(session, subscriptions(f"<subscription>{stop}</subscription>"))
        errors = int(text(await_state(session, configured_subscription_state="concluded"), "send-errors"))
        wait_for(lambda: int(text(state(session), "send-errors")) > errors, "a try after the stop time")
        near.filter_sent()
        collector.until("subscription-completed")
        assert any("waiting" in str(message.content) for message in collector.seen)
        await_state(session, state="disconnected", status="sending")


def test_a_socket_that_opens_with_nothing_to_send_is_not_connecting(hosts, start_agent):
    near, far = hosts
    session = near.connect(start_agent(prefix=near.prefix))
    over = subscription(1, STREAM, stop_time="2020-01-01T00:00:00Z", source_address="192.0.2.7")
    commit(session, subscriptions(over, instances=[instance(10003, address=far.ipv4)]))
    wait_for(lambda: text(state(session), "last-error"), "the failure")
    near.ip(f"address add 192.0.2.7/24 dev {LINK}")
    await_state(session, status="sending", sent_messages=0)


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
