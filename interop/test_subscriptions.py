"""Dynamic subscriptions over RESTCONF (RFC 8650), and on-change in the operational datastore."""

import json
import signal
from contextlib import contextmanager
from urllib.parse import unquote

from lxml import etree

from harness import lint, wait_for
from loopback import free_udp_ports
from results_model import ALARMS, RESULTS
from secure import Curl, follow
from stamp_model import commit, leaves, ours, reflector, sender

SN = "ietf-subscribed-notifications"
PUSH = "ietf-yang-push"
URI = "ietf-restconf-subscribed-notifications:uri"
MOTTO = "data/lab:lab/motto"
OPERATIONAL = "ds/ietf-datastores:operational"
CHANGES = {"stream": "NETCONF", "stream-xpath-filter": "/ietf-netconf-notifications:netconf-config-change"}
NO_SUCH = f"{SN}:no-such-subscription"
KEYS = {"test": ("protocol", "id"), "label": ("name",)}


def call(curl, verb, **parameters):
    module = PUSH if verb == "resync" else SN
    return curl("POST", f"operations/{module}:{verb}-subscription", {f"{module}:input": parameters})


def establish(curl, parameters):
    reply = call(curl, "establish", **parameters)
    assert reply.status == 200, reply
    output = reply.json[f"{SN}:output"]
    return output["id"], output[URI]


def selection(select, datastore="operational", trigger=("on-change", {})):
    return {
        f"{PUSH}:datastore": f"ietf-datastores:{datastore}",
        f"{PUSH}:datastore-xpath-filter": select,
        f"{PUSH}:{trigger[0]}": trigger[1],
    }


@contextmanager
def notifications(curl, uri):
    """Gives the name and the content of each."""

    def parse(text):
        members = json.loads(text)["ietf-restconf:notification"]
        del members["eventTime"]
        ((name, content),) = members.items()
        return name.split(":")[1], content

    with follow(curl, uri) as events:
        yield map(parse, events)


def edits(events):
    for name, content in events:
        assert name == "push-change-update" and "incomplete-update" not in content, content
        yield from content["datastore-changes"]["yang-patch"]["edit"]


def apply(mirror, edit):
    """What a collector does with an edit."""
    *steps, last = edit["target"].split("/")[1:]
    for step in steps:
        name, _, key = step.partition("=")
        mirror = mirror.setdefault(name, {})
        if key:
            (mirror,) = [entry for entry in mirror if key_of(name, entry) == unquote(key)]
    name, _, key = last.partition("=")
    (value,) = edit.get("value", {"": None}).values()
    if key:
        value = [entry for entry in mirror.get(name, []) if key_of(name, entry) != unquote(key)] + (
            value or []
        )
    mirror.pop(name, None)
    mirror.update({name: value} if value not in (None, []) else {})


def key_of(name, entry):
    return ",".join(str(entry[key]) for key in KEYS[name])


def looped(session_id, port, *more, **values):
    """A test of the agent's own reflector."""
    ends = dict(sender_ip="127.0.0.1", reflector_ip="127.0.0.1", reflector_udp_port=port)
    window = ours("availability", leaves(slot_length=200, consecutive_slots=3)) + ours("loss-threshold", 500)
    values = dict(number_of_packets="forever", interval=50_000, measurement_interval=1) | values
    return sender(
        window, *more, session_id=session_id, sender_udp_port=free_udp_ports(1)[0], **ends, **values
    )


def reflecting(port):
    return reflector(reflector_ip="127.0.0.1", reflector_udp_port=port)


def test_a_subscription_is_established_fetched_modified_and_deleted(curl):
    number, uri = establish(curl, CHANGES)
    listed = f"{OPERATIONAL}/{SN}:subscriptions/subscription={number}"
    (entry,) = curl.get(listed)[f"{SN}:subscription"]
    assert (entry[URI], entry["encoding"]) == (uri, f"{SN}:encode-json")
    assert entry["receivers"]["receiver"][0]["state"] == "suspended"
    # What happens before the GET is kept for it.
    curl("PUT", MOTTO, {"lab:motto": "early"})
    with notifications(curl, uri) as events:
        assert next(events)[1]["edit"][0]["target"] == "/lab:lab/motto"
        assert curl("GET", uri.removeprefix(curl.origin), accept="text/event-stream").refusal == (
            409,
            "in-use",
        )
        assert curl.get(listed)[f"{SN}:subscription"][0]["receivers"]["receiver"][0]["state"] == "active"

        only_site = {
            "ietf-netconf-notifications:netconf-config-change": {"edit": [{"target": "/lab:site/city"}]}
        }
        assert call(curl, "modify", id=number, **{"stream-subtree-filter": only_site}).status == 200
        name, modified = next(events)
        assert (name, modified["id"], modified[URI]) == ("subscription-modified", number, uri)
        curl("PUT", MOTTO, {"lab:motto": "not selected"})
        curl("PUT", "data/lab:site/city", {"lab:city": "Oslo"})
        assert next(events)[1]["edit"][0]["target"] == "/lab:site/city"

        assert call(curl, "delete", id=number).status == 200
        assert list(events) == []
    assert curl("GET", listed).status == 404
    gone = call(curl, "delete", id=number)
    assert (gone.status, gone.error["error-app-tag"]) == (404, NO_SUCH)


def test_xml_notifications_and_a_named_filter(curl):
    named = {"filter-id": "motto", "datastore-subtree-filter": {"lab:lab": {"motto": {}}}}
    assert (
        curl("PUT", f"data/{SN}:filters", {f"{SN}:filters": {f"{PUSH}:selection-filter": [named]}}).status
        < 300
    )
    curl("PATCH", "data/lab:lab", {"lab:lab": {"motto": "a\nb", "mtu": 99}})
    parameters = selection("", "running", ("periodic", {"period": 10})) | {"encoding": "encode-xml"}
    del parameters[f"{PUSH}:datastore-xpath-filter"]
    _, uri = establish(curl, parameters | {f"{PUSH}:selection-filter-ref": "motto"})
    with follow(curl, uri) as events:
        contents = etree.fromstring(next(events)).find("{*}push-update/{*}datastore-contents")
    assert [leaf.text for leaf in contents[0]] == ["a\nb"]
    wait_for(lambda: not curl.get(f"{OPERATIONAL}/{SN}:subscriptions")[f"{SN}:subscriptions"], "its end")


def test_a_subscription_is_its_users_alone_and_refusals_have_their_status(start_restconf, authority):
    agent, admin = start_restconf("[users.ops]")
    ops = Curl.with_certificate(agent, authority, "ops")
    number, uri = establish(ops, CHANGES)
    assert admin("GET", uri.removeprefix(admin.origin), accept="text/event-stream").status == 404
    assert call(admin, "delete", id=number).error["error-app-tag"] == NO_SUCH
    assert call(ops, "kill", id=number).refusal == (403, "access-denied")
    with notifications(ops, uri) as events:
        assert call(admin, "kill", id=number).status == 200
        assert list(events) == [("subscription-terminated", {"id": number, "reason": NO_SUCH})]

    too_often = call(ops, "establish", **selection("/lab:lab", "running", ("periodic", {"period": 1})))
    hints = {f"{PUSH}:establish-subscription-datastore-error-info": {"period-hint": 10}}
    assert (too_often.status, too_often.error["error-info"]) == (400, hints)
    counters = call(ops, "establish", **selection("/ietf-stamp:stamp-state"))
    assert (counters.status, counters.error["error-app-tag"]) == (501, f"{PUSH}:on-change-unsupported")


def test_patches_keep_a_copy_of_the_tests_equal_to_the_agents(start_restconf):
    agent, curl = start_restconf()
    (port,) = free_udp_ports(1)
    session = agent.connect()
    commit(session, reflecting(port), looped(1, port))
    _, uri = establish(curl, selection("/ippmd-results:tests"))
    with notifications(curl, uri) as events:
        name, first = next(events)
        assert name == "push-update"
        mirror, changes, intervals = first["datastore-contents"], edits(events), []

        def follow_until(condition):
            while not condition({test["id"]: test for test in mirror["ippmd-results:tests"]["test"]}):
                apply(mirror, edit := next(changes))
                if edit["target"] == "/ippmd-results:tests/test=stamp,2/latest":
                    intervals.append(edit["value"]["ippmd-results:latest"])

        commit(session, looped(2, port, ours("label", leaves(name="site", value="a"))))
        follow_until(lambda tests: len(intervals) >= 2 and tests["2"]["health"] == "ok")
        # Each result comes whole, although much of it is as in the one before.
        assert (
            intervals[1]["interval-id"] == intervals[0]["interval-id"] + 1 and "sent-packets" in intervals[1]
        )
        assert curl("DELETE", "data/ietf-stamp:stamp/stamp-session-reflector").status == 204
        follow_until(lambda tests: tests["2"]["health"] == "down")
        sessions = "data/ietf-stamp:stamp/stamp-session-sender"
        assert curl("DELETE", f"{sessions}/test-session=1").status == 204
        assert curl("PUT", f"{sessions}/sender-enable", {"ietf-stamp:sender-enable": False}).status < 300
        follow_until(lambda tests: list(tests) == ["2"] and tests["2"]["health"] == "stopped")
        follow_until(lambda _: mirror == curl.get(f"{OPERATIONAL}/ippmd-results:tests"))
    lint(mirror, "get")


def test_a_user_is_pushed_only_the_health_and_alarms_of_readable_tests(start_restconf, authority):
    agent, admin = start_restconf("[users.ops]\ngroups = ['noc']")
    hidden = "/ietf-stamp:stamp-state/stamp-session-sender-state/test-session-state[session-id='1']"
    rules = {
        "rule-list": [
            {"name": "noc", "group": ["noc"], "rule": [{"name": "1", "path": hidden, "action": "deny"}]}
        ]
    }
    assert admin("POST", "data/ietf-netconf-acm:nacm", rules).status == 201
    ops = Curl.with_certificate(agent, authority, "ops")
    number, uri = establish(
        ops, selection("/ippmd-results:tests/test/health | /ietf-alarms:alarms/alarm-list/alarm")
    )
    (port,) = free_udp_ports(1)
    with notifications(ops, uri) as events, agent.connect() as session:
        assert next(events) == ("push-update", {"id": number, "datastore-contents": {}})
        commit(session, looped(1, port), looped(2, port))
        wait_for(
            lambda: (
                len(session.get(("subtree", f'<alarms xmlns="{ALARMS}"/>')).data_ele.findall(".//{*}alarm"))
                == 2
            ),
            "both alarms",
        )
        for test in 1, 2:
            admin("DELETE", f"data/ietf-stamp:stamp/stamp-session-sender/test-session={test}")
        seen = []
        for edit in edits(events):
            seen.append(edit)
            if edit["target"].endswith("/is-cleared"):
                break
        assert [edit["value"] for edit in seen if edit["target"].endswith("/health")] == [
            {"ippmd-results:health": "down"}
        ]
        assert [edit["operation"] for edit in seen if edit["target"].endswith("stamp,2")] == [
            "create",
            "delete",
        ]
        assert not [
            edit for edit in seen if "stamp,1" in edit["target"] or "[id='1']" in unquote(edit["target"])
        ]

        # With other rules, the user may hold what is no longer theirs, or lack what now is.
        assert admin("DELETE", "data/ietf-netconf-acm:nacm/rule-list=noc").status == 204
        whole = next(content for name, content in events if name == "push-update")
        assert len(whole["datastore-contents"]["ietf-alarms:alarms"]["alarm-list"]["alarm"]) == 2


def test_a_change_of_groups_by_a_reload_is_followed(start_restconf, authority):
    agent, admin = start_restconf("[users.ops]\ngroups = ['noc']")
    rule = {"name": "lab", "path": "/lab:lab", "action": "deny"}
    admin(
        "POST",
        "data/ietf-netconf-acm:nacm",
        {"rule-list": [{"name": "guests", "group": ["guests"], "rule": [rule]}]},
    )
    admin("PUT", MOTTO, {"lab:motto": "m"})
    ops = Curl.with_certificate(agent, authority, "ops")
    uris = [establish(ops, selection("/lab:lab/motto", name))[1] for name in ("running", "operational")]
    with notifications(ops, uris[0]) as running, notifications(ops, uris[1]) as operational:
        for events in running, operational:
            assert next(events)[1]["datastore-contents"] == {"lab:lab": {"motto": "m"}}
        settings = agent.command[-1]
        settings.write_text(settings.read_text().replace("'noc'", "'guests'"))
        agent.process.send_signal(signal.SIGHUP)
        assert next(edits(running))["operation"] == "delete"
        assert next(operational)[1]["datastore-contents"] == {}


def test_the_capabilities_say_which_nodes_have_on_change(session):
    namespace = "urn:ietf:params:xml:ns:yang:ietf-system-capabilities"
    (found,) = session.get(("subtree", f'<system-capabilities xmlns="{namespace}"/>')).data_ele
    lint([found], "get")
    assert found.findtext("{*}subscription-capabilities/{*}on-change-supported") == "config-changes"
    support = {
        entry.findtext("{*}node-selector").rsplit(":", 1)[1]: entry.findtext(".//{*}on-change-supported")
        for entry in found.iterfind(".//{*}per-node-capabilities")
    }
    assert {name for name, value in support.items() if "state-changes" in value} == {
        "tests",
        "summary",
        "alarm-list",
        "shelved-alarms",
    }
    assert RESULTS in found.find(".//{*}per-node-capabilities/{*}node-selector").nsmap.values()
    assert next(iter(support.values())) == "", "what other modules add to /tests comes first, and has none"
