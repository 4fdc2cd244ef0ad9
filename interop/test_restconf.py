"""RESTCONF's resources and methods (RFC 8040, RFC 8527), through curl."""

import pytest
from lxml import etree

from secure import JSON, XML

LAB = "data/lab:lab"
NS = 'xmlns="urn:example:lab"'
PORTS = [{"name": "a", "number": 1, "dhcp": [None]}, {"name": "b", "speed": 10, "medium": "lab:copper"}]


@pytest.fixture
def filled(curl):
    assert curl("PUT", LAB, {"lab:lab": {"motto": "m", "port": PORTS}}).status == 201
    return curl


def test_a_client_finds_its_way_from_host_meta(curl):
    link = etree.fromstring(curl("GET", "/.well-known/host-meta").text)[0]
    assert curl("GET", "/.well-known/host-meta").headers["cache-control"] == "no-cache"
    assert curl("DELETE", "/.well-known/host-meta").status == 405
    root = curl.get(link.get("href"))["ietf-restconf:restconf"]
    assert root == {"data": {}, "operations": {}, "yang-library-version": "2019-01-04"}
    assert curl.get("yang-library-version") == {"ietf-restconf:yang-library-version": "2019-01-04"}
    operations = curl.get("operations")["ietf-restconf:operations"]
    assert operations["ietf-stamp:stamp-sender-start"] == [None] and "ietf-netconf:lock" not in operations
    assert len(etree.fromstring(curl("GET", "operations", accept=XML).text)) == len(operations)
    module = curl.get(
        "data/ietf-yang-library:yang-library/module-set=all/module=ietf-restconf-monitoring/revision"
    )
    assert module == {"ietf-yang-library:revision": "2017-01-26"}
    state = curl.get("data")["ietf-restconf:data"]["ietf-restconf-monitoring:restconf-state"]
    assert (
        "urn:ietf:params:restconf:capability:defaults:1.0?basic-mode=explicit"
        in state["capabilities"]["capability"]
    )


def test_each_kind_of_node_is_a_resource(filled):
    for path, expected in [
        ("", {"lab:lab": {"motto": "m", "port": PORTS}}),
        ("/port", {"lab:port": PORTS}),
        ("/port=b", {"lab:port": PORTS[1:]}),
        ("/port=b/name", {"lab:name": "b"}),
        ("/port=a/speed", {"lab:speed": 1000}),
        ("/lab:motto/", {"lab:motto": "m"}),
    ]:
        assert filled.get(LAB + path) == expected
    assert filled.get("data/lab:site") == {"lab:site": {}}
    reply = filled("GET", f"{LAB}/port=b/medium", accept=XML)
    assert reply.text == f'<medium {NS} xmlns:lab="urn:example:lab">lab:copper</medium>'
    assert (reply.headers["content-type"], reply.headers["cache-control"]) == (XML, "no-cache")
    head = filled("HEAD", f"{LAB}/port=b/medium", accept=XML)
    assert (head.text, head.headers["content-length"]) == ("", str(len(reply.text)))
    assert filled("GET", f"{LAB}/port", accept=XML).status == 400


def test_query_parameters_choose_what_is_read(filled):
    for path, expected in [
        ("?depth=1", {"lab:lab": {}}),
        ("?depth=2", {"lab:lab": {"motto": "m", "port": [{}, {}]}}),
        ("?fields=motto", {"lab:lab": {"motto": "m"}}),
        (
            "?fields=port(number;speed);motto&depth=1",
            {"lab:lab": {"motto": "m", "port": [{"name": "a", "number": 1}, {"name": "b", "speed": 10}]}},
        ),
        ("?fields=port/number", {"lab:lab": {"port": [{"name": "a", "number": 1}]}}),
        ("?content=nonconfig", {"lab:lab": {}}),
        ("/port=a?content=nonconfig", {"lab:port": [{"name": "a"}]}),
        ("/port=a?with-defaults=report-all", {"lab:port": [PORTS[0] | {"speed": 1000}]}),
        (
            "/mtu?with-defaults=report-all-tagged",
            {"lab:mtu": 1500, "@lab:mtu": {"ietf-netconf-with-defaults:default": True}},
        ),
    ]:
        assert filled.get(LAB + path) == expected, path
    assert list(filled.get("data?content=config")["ietf-restconf:data"]) == ["lab:lab"]
    assert filled.get("data?depth=1") == {"ietf-restconf:data": {}}
    queries = "depth=0 depth=1&depth=2 content=x insert=first with-origin"
    queries += " fields=x fields=port(name fields=motto) fields="
    for query in queries.split():
        assert filled("GET", f"{LAB}?{query}").refusal == (400, "invalid-value"), query


def test_the_methods_create_replace_merge_and_delete(filled):
    created = filled("POST", LAB, {"lab:port": [{"name": "c", "number": 3}]})
    assert (created.status, created.headers["location"]) == (201, f"{filled.origin}/restconf/{LAB}/port=c")
    assert filled("POST", LAB, {"lab:port": [{"name": "c"}]}).refusal == (409, "data-exists")
    assert filled("PATCH", f"{LAB}/port=c", f"<port {NS}><name>c</name><speed>5</speed></port>").status == 204
    assert filled.get(f"{LAB}/port=c") == {"lab:port": [{"name": "c", "number": 3, "speed": 5}]}
    assert filled("PUT", f"{LAB}/port=c", {"port": {"name": "c", "serial": "s"}}).status == 204
    assert filled.get(f"{LAB}/port=c") == {"lab:port": [{"name": "c", "serial": "s"}]}
    assert filled("PUT", f"{LAB}/tag=t", {"lab:tag": ["t"]}).status == 201
    for path in "port=a", "port=b", "port=c/serial", "motto":
        assert filled("DELETE", f"{LAB}/{path}").status == 204
    assert filled.get(LAB) == {"lab:lab": {"tag": ["t"], "port": [{"name": "c"}]}}


def test_the_keys_in_the_url_need_not_be_in_the_body(filled):
    assert filled("PATCH", f"{LAB}/port=a", {"lab:port": [{"speed": 5}]}).status == 204
    assert filled("PATCH", f"{LAB}/port=a", f"<port {NS}><serial>s</serial></port>").status == 204
    assert filled.get(f"{LAB}/port=a") == {"lab:port": [PORTS[0] | {"speed": 5, "serial": "s"}]}
    route = f"{LAB}/route=10.0.0.0%2F8,7"
    assert filled("PUT", route, {"lab:route": [{"metric": 7, "via": "v"}]}).status == 201
    assert filled.get(route) == {"lab:route": [{"prefix": "10.0.0.0/8", "metric": 7, "via": "v"}]}
    assert filled("PATCH", route, {"lab:route": [{"metric": 8}]}).refusal == (400, "invalid-value")


def test_a_key_can_be_written_only_with_the_value_that_it_has(filled):
    before = filled.get(LAB)
    for method in "PUT", "PATCH":
        assert filled(method, f"{LAB}/port=a/name", {"lab:name": "a"}).status == 204
        reply = filled(method, f"{LAB}/port=a/name", {"lab:name": "b"})
        assert reply.refusal == (400, "invalid-value") and "cannot be changed" in reply.error["error-message"]
        assert filled(method, f"{LAB}/port=a/name", {"lab:speed": 1}).refusal == (400, "invalid-value")
        assert filled(method, f"{LAB}/port=z/name", {"lab:name": "z"}).status == 404
    assert filled.get(LAB) == before


def test_get_and_delete_agree_on_an_empty_container(curl):
    for path, statuses in ("data/lab:site", [200, 204]), (f"{LAB}/alarm", [404, 404]):
        assert [curl(method, path).status for method in ("GET", "DELETE")] == statuses


def test_the_datastore_is_a_resource_too(filled):
    site = {"lab:site": {"city": "Oslo"}}
    assert filled("PATCH", "data", {"ietf-restconf:data": site}).status == 204
    assert set(filled.get("data?content=config")["ietf-restconf:data"]) == {"lab:lab", "lab:site"}
    saved = filled("GET", "data?content=config", accept=XML).text
    assert filled("PUT", "data", {"ietf-restconf:data": site}).status == 204
    assert filled.get("data?content=config") == {"ietf-restconf:data": site}
    assert filled("POST", "data", {"lab:lab": {"motto": "n"}}).status == 201
    assert filled("PUT", "data", saved).status == 204
    assert filled.get(f"{LAB}/port") == {"lab:port": PORTS}


def test_a_refusal_has_its_status_and_changes_nothing(filled):
    before = filled("GET", LAB)
    operation = 'xmlns:nc="urn:ietf:params:xml:ns:netconf:base:1.0" nc:operation="delete"'
    for method, path, body, status, tag in [
        ("GET", "/port=z", None, 404, "invalid-value"),
        ("GET", "/ratio", None, 404, "invalid-value"),
        ("GET", "/nothing", None, 404, "invalid-value"),
        ("GET", "/port/name", None, 400, "invalid-value"),
        ("GET", "/route=10.0.0.0%2F8", None, 400, "invalid-value"),
        ("GET", "/port=%00", None, 400, "invalid-value"),
        ("GET", "/port=%ff", None, 400, "invalid-value"),
        ("DELETE", "/port=z", None, 404, "invalid-value"),
        ("DELETE", "/mtu", None, 404, "invalid-value"),
        ("DELETE", "/port", None, 405, "operation-not-supported"),
        ("DELETE", "/port=a/name", None, 405, "operation-not-supported"),
        ("PATCH", "/port=z", {"lab:port": [{"name": "z"}]}, 404, "invalid-value"),
        ("PATCH", "/port=a", {"lab:port": [{"name": "b"}]}, 400, "invalid-value"),
        ("PUT", "/port=z/speed", {"lab:speed": 1}, 404, "invalid-value"),
        ("PUT", "/motto", {"lab:open": True}, 400, "invalid-value"),
        ("PUT", "/motto", None, 400, "invalid-value"),
        ("PUT", "/motto", "<motto", 400, "malformed-message"),
        ("PUT", "/port=a/errors", {"lab:errors": 1}, 405, "operation-not-supported"),
        ("PUT", "/port=b/number", {"lab:number": 1}, 412, "operation-failed"),
        ("PUT", "/port=b/peer", {"lab:peer": "z"}, 409, "data-missing"),
        ("POST", "", {"lab:port": [{"name": "y"}, {"name": "z"}]}, 400, "invalid-value"),
        ("POST", "", {"lab:colour": "red"}, 400, "unknown-element"),
        ("POST", "", {"n" * 100_000: [1] * 50_000}, 400, "invalid-value"),
        ("POST", "?insert=first", {"lab:port": [{"name": "z"}]}, 400, "invalid-value"),
        ("PATCH", "", f"<lab {NS}><motto {operation}/></lab>", 400, "unknown-attribute"),
    ]:
        assert filled(method, LAB + path, body, accept=JSON).refusal == (status, tag), (method, path)
    assert filled("PUT", f"{LAB}/motto", "x", content_type="text/plain").status == 415
    assert filled("GET", LAB, accept="text/html").status == 406
    assert filled("GET", LAB).headers["etag"] == before.headers["etag"]


def test_a_body_that_does_not_fit_the_memory_budget_is_refused(start_restconf):
    _, curl = start_restconf("[management]\nmemory-mib = 16")
    for body in {"lab:lab": {"motto": "m" * (20 << 20)}}, {"lab:lab": {"resolver": list(range(40_000))}}:
        reply = curl("PUT", LAB, body)
        assert reply.refusal == (409, "resource-denied") and "memory-mib" in reply.error["error-message"]
    assert "needs 41 MiB" in curl("PUT", LAB, {"lab:lab": {"motto": "m" * (20 << 20)}}).error["error-message"]
    assert curl("PUT", LAB, {"lab:lab": {"resolver": list(range(2000))}}).status == 201


def test_an_error_has_its_path_in_either_encoding(filled):
    error = filled("PUT", f"{LAB}/mtu", {"lab:mtu": 1}).error
    assert (error["error-app-tag"], error["error-path"]) == ("odd-mtu", "/lab:lab/mtu")
    reply = filled("PUT", f"{LAB}/mtu", f"<mtu {NS}>1</mtu>")
    path = etree.fromstring(reply.text).find("{urn:ietf:params:xml:ns:yang:ietf-restconf}error/{*}error-path")
    assert (path.text, path.nsmap["lab"]) == ("/lab:lab/lab:mtu", "urn:example:lab")


def test_an_error_quotes_no_character_that_yang_forbids(curl):
    message = curl("GET", f"{LAB}/a%1A%EF%BF%BEb").error["error-message"]
    assert "a\ufffd\ufffdb" in message


def test_any_text_can_be_a_key(curl):
    for name in ',\'":" /%+é=&?#', "", " ":
        location = curl("POST", LAB, {"lab:port": [{"name": name}]}).headers["location"]
        assert curl.get(location.removeprefix(curl.origin)) == {"lab:port": [{"name": name}]}
    route = curl("POST", LAB, {"lab:route": [{"prefix": "2001:DB8::/32", "metric": 1}]})
    assert route.headers["location"].endswith("/route=2001%3Adb8%3A%3A%2F32,1")


def test_insert_and_point_order_a_list(curl):
    point = "point=%2Flab%3Alab%2Fresolver%3D"
    for name, query in ("a", ""), ("b", "insert=first"), ("c", f"insert=after&{point}b"):
        assert curl("POST", f"{LAB}?{query}", {"lab:resolver": [name]}).status == 201
    assert curl("PUT", f"{LAB}/resolver=a?insert=before&{point}c", {"lab:resolver": ["a"]}).status == 204
    for query in "insert=after", f"{point}a", f"insert=after&{point}z", "insert=after&point=/lab:lab/port=a":
        assert curl("POST", f"{LAB}?{query}", {"lab:resolver": ["d"]}).status == 400
    assert curl.get(f"{LAB}/resolver") == {"lab:resolver": ["b", "a", "c"]}


def test_conditions_keep_edits_from_crossing(filled):
    headers = filled("GET", LAB).headers
    tag, motto = headers["etag"], f"{LAB}/motto"
    assert filled("GET", LAB, accept=XML).headers["etag"] != tag
    assert filled("GET", f"{LAB}?content=config", if_none_match=tag).status == 304
    assert filled("GET", f"{LAB}?content=config", if_modified_since=headers["last-modified"]).status == 304
    assert filled("GET", LAB, if_none_match=tag).status == 200
    changed = filled("PUT", motto, {"lab:motto": "mine"}, if_match=tag)
    assert changed.status == 204 and changed.headers["etag"] == filled("GET", "data").headers["etag"] != tag
    for condition in (
        {"if_match": tag},
        {"if_none_match": "*"},
        {"if_unmodified_since": "Sat, 01 Jan 2000 00:00:00 GMT"},
    ):
        assert filled("PUT", motto, {"lab:motto": "theirs"}, **condition).refusal == (412, "operation-failed")
    assert filled.get(motto) == {"lab:motto": "mine"}


def test_options_lists_the_methods(curl):
    reply = curl("OPTIONS", LAB)
    assert reply.headers["allow"] == "OPTIONS, GET, HEAD, POST, PUT, PATCH, DELETE"
    assert (
        reply.headers["accept-patch"]
        == f"{XML}, {JSON}, application/yang-patch+xml, application/yang-patch+json"
    )
    refused = curl("GET", "operations/lab:reboot")
    assert (refused.status, refused.headers["allow"]) == (405, "OPTIONS, POST")


def test_operations_that_cannot_run_say_why(filled):
    assert filled("POST", "operations/lab:reboot").refusal == (501, "operation-not-supported")
    assert filled("POST", f"{LAB}/port=a/reset").refusal == (501, "operation-not-supported")
    assert filled("POST", f"{LAB}/port=z/reset").status == 404
    assert filled("POST", "operations/ietf-netconf:lock").status == 404
    assert filled("POST", "operations/lab:reboot", {"lab:input": {"now": 1}}).refusal == (
        400,
        "unknown-element",
    )


def test_each_datastore_has_its_own_url(filled):
    running, candidate, intended, operational = (
        f"ds/ietf-datastores:{name}/lab:lab" for name in ("running", "candidate", "intended", "operational")
    )
    assert filled("PUT", f"{candidate}/motto", {"lab:motto": "later"}).status == 204
    mottos = [filled.get(f"{store}/motto")["lab:motto"] for store in (running, candidate, intended)]
    assert mottos == ["m", "later", "m"]
    for leaf, origin in ("motto", "intended"), ("mtu", "default"):
        assert filled.get(f"{operational}/{leaf}?with-origin")[f"@lab:{leaf}"] == {
            "ietf-origin:origin": f"ietf-origin:{origin}"
        }
    assert filled("DELETE", f"{operational}/motto").status == 405
    assert filled("GET", "ds/ietf-datastores:startup").status == 404


def test_a_long_reply_arrives_whole(curl):
    ports = [{"name": f"{number:0100}"} for number in range(2000)]
    assert curl("PUT", LAB, {"lab:lab": {"port": ports}}).status == 201
    reply = curl("GET", f"{LAB}/port")
    assert reply.headers["transfer-encoding"] == "chunked" and reply.json == {"lab:port": ports}
    assert curl("PUT", LAB, "x", content_length=str(33 << 20), accept=JSON).refusal == (413, "too-big")


def test_an_object_is_no_value(filled):
    assert filled("PATCH", LAB, {"lab:lab": {"motto": {}}}).refusal == (400, "invalid-value")
    assert filled.get(f"{LAB}/motto") == {"lab:motto": "m"}


def test_content_at_the_greatest_depth_survives_a_restart(start_restconf):
    agent, curl = start_restconf()
    notes = {}
    for _ in range(63):
        notes = {"lab:n": notes}
    assert curl("PUT", f"{LAB}/notes", {"lab:notes": notes}).status == 201
    agent.stop()
    agent.start()
    with agent.connect() as session:
        assert len(session.get_config("running").data.findall(".//{urn:example:lab}n")) == 63
