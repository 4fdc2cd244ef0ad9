"""Configured subscriptions, as netgauze decodes them."""

import json
import re
from datetime import UTC, datetime, timedelta

import pytest
from lxml import etree
from ncclient.operations import RPCError

from harness import IPPMD, ROOT, lint, run, wait_for
from loopback import NETCONF, Loopback
from stamp_model import KEY_CHAIN, commit, expect, leaves, text
from udp_notif_model import (
    CHAINS,
    IETF,
    ON_CHANGE,
    PUSH,
    STREAM,
    SUBSCRIBED,
    await_state,
    chains,
    collecting,
    datastore,
    events,
    instance,
    periodic,
    state,
    subscription,
    subscriptions,
)

CHANGES = "/ietf-netconf-notifications:netconf-config-change"
LOGINS = "/ietf-netconf-notifications:netconf-session-start"
DELETE = f'xmlns:nc="{NETCONF}" nc:operation="delete"'


@pytest.fixture
def collector():
    with collecting() as collector:
        yield collector


def subscribe(session, collector, *terms, **values):
    """Returns what `subscription-started` says."""
    commit(session, subscriptions(subscription(1, *terms, **values), instances=[instance(collector.port)]))
    return collector.expect("subscription-started")


def edit(content):
    return subscriptions(f"<subscription><id>1</id>{content}</subscription>")


def nacm(content):
    return f'<nacm xmlns="{IETF}netconf-acm">{content}</nacm>'


def test_the_example_sends_results_and_resumes_after_a_kill(agent, collector):
    example = etree.tostring(etree.parse(ROOT / "examples/udp_notif.xml").getroot(), encoding="unicode")
    test = Loopback().xml.replace("<measurement-interval>10<", "<measurement-interval>1<")
    session = agent.connect()
    commit(session, example.replace("10003", str(collector.port)), test)

    def assert_flowing():
        collector.seen.clear()
        result = collector.until("stamp-result")
        assert len(result.datagrams) > 1 and max(result.datagrams) == 1400
        assert result.content["session-id"] == 1
        started = [it.parsed for it in collector.seen if it.name == "subscription-started"]
        started = [it["ietf-subscribed-notifications:subscription-started"] for it in started]
        assert [(it["id"], it["purpose"]) for it in started] == [(1, "Results"), (2, "Health")]
        assert started[0]["transport"] == "ietf-udp-notif-transport:udp-notif"
        assert started[0]["encoding"] == "ietf-subscribed-notifications:encode-json"
        assert started[0]["stream-xpath-filter"] == "/ippmd-stamp:stamp-result"
        assert started[1]["ietf-yang-push:periodic"] == {"period": 6000}
        (update,) = [
            it.parsed["ietf-yang-push:push-update"] for it in collector.seen if it.name == "push-update"
        ]
        assert [it["id"] for it in update["datastore-contents"]["ippmd-results:tests"]["test"]] == ["1"]
        collector.assert_no_gap()
        return result.publisher_id

    first = assert_flowing()
    now = state(session)
    lint([now], "get")
    expect(now, {"configured-subscription-state": "valid", "state": "active", "status": "sending"})
    expect(now, {"publisher-id": first, "send-errors": 0, "dropped-messages": 0, "address": "127.0.0.1"})
    lint(collector.seen[0].event, "notif")

    agent.kill()
    agent.start()
    while collector.next().publisher_id == first:
        pass
    collector.put_back()
    assert_flowing()


def test_a_receiver_is_told_of_each_edit(agent, session, collector):
    subscribe(session, collector, events(LOGINS))
    commit(session, edit(leaves(stream_xpath_filter=CHANGES, purpose='"audit"')))
    modified = collector.expect("subscription-modified").parsed
    expected = {"id": 1, "stream": "NETCONF", "stream-xpath-filter": CHANGES, "purpose": '"audit"'}
    assert expected.items() <= modified["ietf-subscribed-notifications:subscription-modified"].items()
    agent.connect().close_session()
    commit(session, chains("a"))
    while "key-chain" not in json.dumps(collector.expect("netconf-config-change").content):
        pass

    receiver = "<receivers><receiver><name>noc</name><reset/></receiver></receivers>"
    action = f'<action xmlns="urn:ietf:params:xml:ns:yang:1">{edit(receiver)}</action>'
    assert "time" in session.dispatch(etree.fromstring(action)).xml
    assert collector.expect("subscription-started").content["stream-xpath-filter"] == CHANGES

    commit(session, f'<subscriptions xmlns="{SUBSCRIBED}" {DELETE}/>')
    terminated = collector.until("subscription-terminated").parsed
    reason = terminated["ietf-subscribed-notifications:subscription-terminated"]["reason"]
    assert reason == "ietf-subscribed-notifications:no-such-subscription"
    collector.assert_no_gap()


def test_receivers_come_and_go_without_disturbing_each_other(session, collector):
    subscribe(session, collector, datastore("running", CHAINS), ON_CHANGE)
    collector.expect("push-update")
    with collecting("::1") as second:
        both = subscription(1, to=["noc", "second"])
        commit(session, subscriptions(both, instances=[instance(second.port, name="second", address="::1")]))
        second.expect("subscription-started")
        second.expect("push-update")
        commit(session, chains("a"))
        for each in collector, second:
            update = each.expect("push-change-update").parsed["ietf-yang-push:push-change-update"]
            (change,) = update["datastore-changes"]["yang-patch"]["edit"]
            assert change["operation"] == "create" and '"name": "a"' in json.dumps(change["value"])
        commit(session, edit(f"<receivers><receiver {DELETE}><name>second</name></receiver></receivers>"))
        second.expect("subscription-terminated")
        commit(session, chains("b"))
        collector.expect("push-change-update")
        assert collector.seen[0].publisher_id != second.seen[0].publisher_id
        collector.assert_no_gap()
        second.assert_no_gap()


def test_an_instance_can_change_either_of_its_ends(session, collector):
    first = subscribe(session, collector, events(LOGINS))
    commit(session, subscriptions(instances=[instance(collector.port, local_address="127.0.0.2")]))
    again = collector.expect("subscription-started")
    assert again.source.startswith("127.0.0.2:")
    assert (again.publisher_id, again.message_id) == (first.publisher_id, 2)
    with collecting() as other:
        commit(session, subscriptions(instances=[instance(other.port)]))
        collector.expect("subscription-terminated")
        assert other.expect("subscription-started").message_id == 1


def test_a_change_of_health_is_pushed(session, collector):
    subscribe(session, collector, datastore("operational", "/ippmd-results:tests/test/health"), ON_CHANGE)
    collector.expect("push-update")
    commit(session, Loopback().xml.replace("<measurement-interval>10<", "<measurement-interval>1<"))
    while '{"ippmd-results:health": "ok"}' not in json.dumps(collector.expect("push-change-update").content):
        pass


def test_what_a_later_start_cannot_serve_is_invalid_and_says_why(start_agent, collector):
    first = start_agent()
    subscribe(first.connect(), collector, events(LOGINS), "<configured-replay/>")
    first.stop()
    session = start_agent(state_dir=first.state_dir, settings="datastore.replay-events = 0").connect()
    expected = {"state": "disconnected", "reason": "the agent keeps no events for replay"}
    expect(state(session), {"configured-subscription-state": "invalid", **expected})
    commit(session, edit(f"<configured-replay {DELETE}/>"))
    assert collector.until("subscription-started").publisher_id != collector.seen[0].publisher_id


def test_a_named_filter_is_spelt_out_and_followed(agent, session, collector):
    def named(xpath):
        entry = leaves(name="wanted", stream_xpath_filter=xpath)
        return f'<filters xmlns="{SUBSCRIBED}"><stream-filter>{entry}</stream-filter></filters>'

    commit(session, named(CHANGES))
    started = subscribe(session, collector, STREAM, stream_filter_name="wanted")
    assert started.content["stream-xpath-filter"] == CHANGES
    commit(session, named(LOGINS))
    assert collector.until("subscription-modified").content["stream-xpath-filter"] == LOGINS
    commit(session, chains("a"))
    agent.connect().close_session()
    collector.expect("netconf-session-start")
    assert text(state(session), "stream-filter-name") == "wanted"


def test_a_subtree_filter_selects(session, collector):
    commit(session, chains("a"), nacm("<exec-default>permit</exec-default>"))
    wanted = f'<key-chains xmlns="{IETF}key-chain"/>'
    selection = f'<datastore-subtree-filter xmlns="{PUSH}">{wanted}</datastore-subtree-filter>'
    subscribe(session, collector, datastore("running"), selection, periodic(10))
    for _ in range(2):
        contents = collector.expect("push-update").content["datastore-contents"]
        assert contents == {"ietf-key-chain:key-chains": {"key-chain": [{"name": "a"}]}}


def test_it_concludes_at_its_stop_time_and_an_edit_revives_it(session, collector):
    def ahead(seconds):
        return (datetime.now(UTC) + timedelta(seconds=seconds)).isoformat()

    subscribe(session, collector, events(LOGINS), stop_time=ahead(3600))
    commit(session, edit(leaves(stop_time=ahead(0.5))))
    assert collector.until("subscription-completed").content == {"id": 1}
    await_state(session, configured_subscription_state="concluded", state="disconnected")
    commit(session, chains("a"))
    commit(session, edit(leaves(stop_time=ahead(3600))))
    collector.expect("subscription-started")
    await_state(session, configured_subscription_state="valid", state="active")


def test_replay_begins_with_this_start_of_the_agent(agent, collector):
    commit(agent.connect(), chains("before"))
    agent.stop()
    agent.start()
    session = agent.connect()
    commit(session, chains("since"))
    started = subscribe(session, collector, events(CHANGES), "<configured-replay/>")
    times = [started.content[f"replay-{name}-time"] for name in ("previous-event", "start")]
    assert datetime.fromisoformat(times[0]) < datetime.fromisoformat(times[1])
    assert "since" in json.dumps(collector.expect("netconf-config-change").content)
    assert collector.until("replay-completed").content == {"id": 1}


def test_the_last_results_are_sent_before_the_agent_stops(agent, collector):
    session, loopback = agent.connect(), Loopback()
    subscribe(session, collector, events("/ippmd-stamp:stamp-result"))
    commit(session, loopback.xml.replace("<measurement-interval>10<", "<measurement-interval>3600<"))
    loopback.assert_running(session)
    agent.stop()
    collector.expect("stamp-result")


@pytest.mark.parametrize("dampening", [0, 360_000])
def test_the_last_results_are_pushed_on_change_too(agent, collector, dampening):
    session, loopback = agent.connect(), Loopback()
    commit(session, loopback.xml.replace("<measurement-interval>10<", "<measurement-interval>3600<"))
    loopback.assert_running(session)
    on_change = f'<on-change xmlns="{PUSH}">{leaves(dampening_period=dampening)}</on-change>'
    subscribe(session, collector, datastore("operational", "/ippmd-results:tests"), on_change)
    collector.expect("push-update")
    agent.stop()
    while "sent-packets" not in (patch := json.dumps(collector.expect("push-change-update").content)):
        assert '"delete"' not in patch


@pytest.mark.parametrize(
    "rules",
    [
        "",
        "<enable-nacm>false</enable-nacm>",
        """<groups><group><name>g</name><user-name>noc</user-name></group></groups>
           <rule-list><name>l</name><group>g</group><rule><name>r</name><action>permit</action></rule></rule-list>""",
    ],
    ids=["by default", "without access control", "when all is permitted"],
)
def test_secrets_are_never_sent(session, collector, rules):
    commit(session, KEY_CHAIN, nacm(rules))
    subscribe(session, collector, datastore("running"), ON_CHANGE)
    sent = json.dumps(collector.expect("push-update").payload)
    assert "hmac-sha-256" in sent and "key-string" not in sent and "00:01:02" not in sent


def test_rules_hold_from_the_commit_that_has_both_them_and_the_subscription(session, collector):
    commit(session, chains("a"))
    whole = subscription(1, datastore("running"), periodic(100))
    denial = nacm("<read-default>deny</read-default>")
    commit(session, subscriptions(whole, instances=[instance(collector.port)]), denial)
    assert collector.until("push-update").content["datastore-contents"] == {}


def test_a_receiver_that_may_read_nothing_says_so(agent, session, collector):
    commit(session, nacm("<read-default>deny</read-default>"))
    subscribe(session, collector, events(LOGINS))
    agent.connect().close_session()
    wait_for(lambda: text(state(session), "excluded-event-records") != "0", "an excluded event")
    now = state(session)
    assert text(now, "sent-event-records") == "0" and "read-default is deny" in text(now, "reason")
    assert "read-default is deny" in agent.log.read_text()

    group = "<groups><group><name>g</name><user-name>noc</user-name></group></groups>"
    rule = "<rule><name>r</name><access-operations>read</access-operations><action>permit</action></rule>"
    commit(session, nacm(f"{group}<rule-list><name>l</name><group>g</group>{rule}</rule-list>"))
    agent.connect().close_session()
    collector.expect("netconf-session-start")
    wait_for(lambda: text(state(session), "sent-event-records") != "0", "a counted event")
    assert text(state(session), "reason") is None


def to_collector(*entries, **values):
    return subscriptions(*entries, instances=[instance("PORT", **values)])


PLAIN = subscription(1, STREAM)
REFUSED = [
    (to_collector(subscription(1 << 31, STREAM)), "ids from 2147483648 are for dynamic"),
    (to_collector(subscription(1, stream="other")), 'no stream "other"'),
    (to_collector(subscription(1, STREAM, encoding="encode-xml")), "only encode-json"),
    (to_collector(re.sub("<transport.*</transport>", "", PLAIN)), "needs the transport"),
    (to_collector(re.sub("<receiver-instance-ref.*-ref>", "", PLAIN)), "needs a receiver-instance-ref"),
    (to_collector(subscription(1, datastore("running"))), "periodic"),
    (to_collector(subscription(1, datastore("running"), periodic(1))), "shortest period"),
    (to_collector(subscription(1, datastore("running", "count(/*)"), periodic(100))), "node"),
    (
        to_collector(subscription(1, datastore("operational", "/ietf-stamp:stamp-state"), ON_CHANGE)),
        "periodically",
    ),
    (to_collector(*(subscription(number, STREAM) for number in range(65))), "at most 64"),
    (to_collector(PLAIN, subscription(2, STREAM, source_address="127.0.0.2")), "differ in source-address"),
    (to_collector(PLAIN, local_address="::1"), "from ::1 to 127.0.0.1"),
    (to_collector(PLAIN, max_segment_size=100), "max-segment-size.*range"),
    (to_collector(PLAIN, dtls=""), "dtls"),
    # No subscription uses these, so nothing would be sent even if they were accepted.
    (to_collector(address="ff01::1"), "not the address of one host"),
    (to_collector(address="fe80::1"), "name its interface"),
]


def test_what_cannot_work_is_refused_by_a_commit_and_by_validate(session, collector, tmp_path):
    for configuration, cause in REFUSED:
        configuration = configuration.replace("PORT", str(collector.port))
        with pytest.raises(RPCError, match=cause):
            commit(session, configuration)
        (tmp_path / "refused.xml").write_text(configuration)
        with pytest.raises(AssertionError, match=f"(?s)ended with status 1.*{cause}"):
            run(IPPMD, "validate", tmp_path / "refused.xml")
