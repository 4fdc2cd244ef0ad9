"""RESTCONF beside NETCONF: one datastore, its locks, its access rules and its notifications."""

import json

from lxml import etree

from harness import IPPMD, lint, run
from loopback import NETCONF, STATE_FILTER, Loopback
from secure import XML, Curl, follow

MOTTO = "data/lab:lab/motto"
STREAM = "data/ietf-restconf-monitoring:restconf-state/streams/stream=NETCONF"


def location(curl, encoding):
    return curl.get(f"{STREAM}/access={encoding}/location")["ietf-restconf-monitoring:location"]


def test_curl_runs_a_stamp_test_and_netconf_sees_the_same(start_restconf, tmp_path):
    agent, curl = start_restconf()
    config = Loopback().xml.replace("forever", "5").replace("100000", "1000")
    config = config.replace("<measurement-interval>10</measurement-interval>", "")
    with follow(curl, location(curl, "json") + "?filter=/ippmd-stamp:stamp-result") as events:
        assert curl("POST", "data", config).status == 201
        first = json.loads(next(events))["ietf-restconf:notification"]["ippmd-stamp:stamp-result"]
        start = curl(
            "POST", "operations/ietf-stamp:stamp-sender-start", {"ietf-stamp:input": {"session-id": 1}}
        )
        assert start.status == 204
        second = json.loads(next(events))["ietf-restconf:notification"]["ippmd-stamp:stamp-result"]
    assert [(result["sent-packets"], result["rcv-packets"]) for result in (first, second)] == [(5, 5)] * 2

    path = "data/ietf-stamp:stamp-state/stamp-session-sender-state/test-session-state=1/history-stats"
    means = [entry["two-way-delay"]["delay"]["avg"] for entry in curl.get(path)["ietf-stamp:history-stats"]]
    with agent.connect() as session:
        state = session.get(("subtree", STATE_FILTER)).data_ele
    assert means == [
        leaf.text for leaf in state.iterfind(".//{*}history-stats/{*}two-way-delay/{*}delay/{*}avg")
    ]
    assert means == [result["two-way-delay"]["delay"]["avg"] for result in (first, second)]
    lint(
        etree.fromstring(
            curl(
                "GET",
                "data?fields=ietf-stamp:stamp;ietf-stamp:stamp-state;ietf-restconf-monitoring:restconf-state",
                accept=XML,
            ).text
        )
    )
    lint(curl.get("data?fields=ietf-stamp:stamp;ietf-stamp:stamp-state")["ietf-restconf:data"])


def test_a_stream_replays_and_ends_at_its_stop_time(curl):
    name = "two\n\ndata: lines"
    assert curl("POST", "data/lab:lab", {"lab:port": [{"name": "first"}]}).status == 201
    assert curl("POST", "data/lab:lab", {"lab:port": [{"name": name}]}).status == 201
    now = run("date", "-u", "+%FT%T.%N+00:00").strip()
    with follow(curl, f"{location(curl, 'xml')}?start-time=2000-01-01T00:00:00Z&stop-time={now}") as events:
        received = [etree.fromstring(event)[1] for event in events]
    names = [etree.QName(event).localname for event in received]
    assert names == ["netconf-config-change"] * 2 + ["replayComplete", "notificationComplete"]
    assert received[1].findtext("{*}edit/{*}target") == f"/lab:lab/lab:port[lab:name='{name}']"
    for query in f"stop-time={now}", "start-time=2999-01-01T00:00:00Z", "start-time=now", "filter=(":
        assert curl("GET", f"streams/NETCONF/xml?{query}").status == 400
    assert curl("GET", "streams/NETCONF/xml", accept=XML).status == 406


def test_a_location_has_the_name_that_the_client_used(curl):
    reply = curl("GET", f"{STREAM}/access=xml/location", host="agent.example:8443")
    assert list(reply.json.values()) == ["https://agent.example:8443/restconf/streams/NETCONF/xml"]


def test_the_agent_stops_with_a_stream_open(start_restconf):
    agent, curl = start_restconf()
    with follow(curl, location(curl, "json")) as events:
        agent.stop()
        assert list(events) == []


def test_locks_and_unconfirmed_commits_keep_restconf_out(start_restconf):
    agent, curl = start_restconf()
    with agent.connect() as session:
        with session.locked("running"):
            assert curl("PUT", MOTTO, {"lab:motto": "m"}).refusal == (409, "in-use")
        site = f'<config xmlns="{NETCONF}"><site xmlns="urn:example:lab"><city>Oslo</city></site></config>'
        session.edit_config(site, target="candidate")
        session.commit(confirmed=True)
        assert curl("PUT", MOTTO, {"lab:motto": "m"}).refusal == (409, "in-use")
        session.commit()
        assert curl("PUT", MOTTO, {"lab:motto": "m"}).status == 201
        assert session.get_config("running").data_ele.findtext("{*}lab/{*}motto") == "m"


def test_an_edit_is_saved_to_startup(start_restconf):
    agent, curl = start_restconf("[datastore]\nstartup = true")
    assert curl("PUT", MOTTO, {"lab:motto": "kept"}).status == 201
    agent.kill()
    agent.start()
    with agent.connect() as session:
        assert session.get_config("running").data_ele.findtext("{*}lab/{*}motto") == "kept"


def test_a_password_logs_in_and_access_rules_apply(start_restconf, authority):
    hashed = run(IPPMD, "hash-password", stdin="pass:wörd").strip()
    agent, admin = start_restconf(f"[users.ops]\npassword-hash = '{hashed}'\ngroups = ['noc']")
    ops = Curl(agent, authority, "--user", "ops:pass:wörd")
    for login in (), ("--user", "ops:wrong"):
        refused = Curl(agent, authority, *login)("GET", "data")
        assert refused.refusal == (401, "access-denied") and refused.headers["www-authenticate"].startswith(
            "Basic"
        )

    port = {"name": "a", "password": "hunter2"}
    admin(
        "PUT",
        "data",
        {"ietf-restconf:data": {"lab:lab": {"port": [port]}, "lab:vault": {"secret": [{"name": "k"}]}}},
    )
    assert ops.get("data/lab:lab") == {"lab:lab": {"port": [{"name": "a"}]}}
    assert ops("GET", "data/lab:lab/port=a/password").status == 404
    for method in "GET", "DELETE", "PATCH":
        replies = [
            ops(method, f"data/lab:vault/secret={name}", {"lab:secret": [{"name": name, "value": "v"}]})
            for name in "kx"
        ]
        assert replies[0].status in (403, 404) and replies[0].text.replace("'k'", "'x'") == replies[1].text
    assert ops("PUT", MOTTO, {"lab:motto": "m"}).refusal == (403, "access-denied")

    rule = {"name": "motto", "path": "/lab:lab/motto", "action": "permit"}
    assert (
        admin(
            "POST",
            "data/ietf-netconf-acm:nacm",
            {"rule-list": [{"name": "noc", "group": ["noc"], "rule": [rule]}]},
        ).status
        == 201
    )
    assert ops("PUT", MOTTO, {"lab:motto": "m"}).status == 201
    assert ops("DELETE", MOTTO, sec_fetch_site="cross-site").status == 403
    assert "wörd" not in agent.log.read_text()


def test_a_removed_users_stream_ends(start_restconf, authority):
    agent, admin = start_restconf("[users.ops]\ngroups = ['noc']")
    ops = Curl.with_certificate(agent, authority, "ops")
    with follow(ops, location(ops, "json")) as events:
        agent.reload(agent.settings.read_text().replace("users.ops", "users.other"))
        assert admin("PUT", MOTTO, {"lab:motto": "m"}).status == 201
        assert list(events) == []
