"""YANG Patch (RFC 8072), through curl."""

import json

import pytest
from lxml import etree

from harness import lint
from lab_model import LAB, LAB_MODULE, partial_lock, partial_unlock
from secure import JSON, XML, Curl

URL = "data/lab:lab"
PATCH = "urn:ietf:params:xml:ns:yang:ietf-yang-patch"
PATCH_JSON, PATCH_XML = "application/yang-patch+json", "application/yang-patch+xml"
STATUS = "ietf-yang-patch:yang-patch-status"
FILLED = {
    "motto": "m",
    "resolver": ["r1", "r2"],
    "port": [{"name": "a", "number": 1}, {"name": "b", "speed": 10}],
    "step": [{"name": "x", "note": "n"}, {"name": "y"}],
}


@pytest.fixture
def filled(curl):
    assert curl("PUT", URL, {"lab:lab": FILLED}).status == 201
    return curl


def edit(operation, target, value=None, **more):
    return {"operation": operation, "target": target, **more} | ({} if value is None else {"value": value})


def motto(text):
    return edit("merge", "/motto", {"motto": text})


def patch(curl, *edits, url=URL, comment="", **headers):
    """The edits get the ids 1, 2 and so on."""
    edits = [{"edit-id": str(number)} | edit for number, edit in enumerate(edits, 1)]
    body = {"patch-id": "p<1>", "edit": edits} | ({"comment": comment} if comment else {})
    return curl("PATCH", url, {"ietf-yang-patch:yang-patch": body}, content_type=PATCH_JSON, **headers)


def applied(reply):
    return (reply.status, reply.json) == (200, {STATUS: {"patch-id": "p<1>", "ok": [None]}})


def refusal(reply):
    """The status, the id of the edit that is at fault if one is, and the error's tag."""
    status = reply.json[STATUS]
    (holder,) = status["edit-status"]["edit"] if "edit-status" in status else [status]
    (error,) = holder["errors"]["error"]
    assert status["patch-id"] == "p<1>" and "ok" not in status and error["error-message"]
    return reply.status, holder.get("edit-id"), error["error-tag"]


def lab(curl):
    return curl.get(f"{URL}?content=config")["lab:lab"]


def test_it_is_advertised(curl):
    state = curl.get("data/ietf-restconf-monitoring:restconf-state/capabilities")
    assert "urn:ietf:params:restconf:capability:yang-patch:1.0" in json.dumps(state)
    assert {PATCH_JSON, PATCH_XML} < set(curl("OPTIONS", URL).headers["accept-patch"].split(", "))


def test_all_seven_operations_are_applied_in_their_order(filled):
    reply = patch(
        filled,
        edit("create", "/port=c%2F1", {"lab:port": [{"name": "c/1", "peer": "d"}]}),
        edit("merge", "/lab:port=d", {"port": [{"medium": "fibre"}]}),
        edit("merge", "/port=d/speed", {"speed": 5}),
        edit("replace", "/port=a", {"port": [{"name": "a", "speed": 7}]}),
        edit("delete", "/port=b"),
        edit("create", "/port=b", {"port": [{"name": "b"}]}),
        edit("remove", "/motto"),
        edit("remove", "/port=absent/speed"),
        edit("insert", "/step=w", {"step": [{"name": "w"}]}, where="before", point="/step=y"),
        edit("insert", "/step=z", {"step": [{"name": "z"}]}),
        edit("move", "/step=x", where="after", point="/lab:lab/step=y"),
        edit("insert", "/resolver=r0", {"resolver": ["r0"]}, where="first"),
        edit("move", "/resolver=r1", where="last"),
    )
    assert applied(reply), reply
    assert lab(filled) == {
        "resolver": ["r0", "r2", "r1"],
        "port": [
            {"name": "a", "speed": 7},
            {"name": "c/1", "peer": "d"},
            {"name": "d", "speed": 5, "medium": "lab:fibre"},
            {"name": "b"},
        ],
        "step": [{"name": "w"}, {"name": "y"}, {"name": "x", "note": "n"}, {"name": "z"}],
    }


def test_the_url_is_the_datastore_a_node_or_the_target_itself(filled):
    site = edit("create", "/lab:site", {"lab:site": {"city": "Oslo"}})
    assert applied(patch(filled, site, edit("delete", "/lab:lab/step=x"), url="data"))
    assert applied(patch(filled, edit("replace", "/", {"motto": "n"}), url=f"{URL}/motto"))
    assert applied(patch(filled, edit("delete", "/"), url=f"{URL}/port=a"))
    assert applied(patch(filled, motto("c"), url="ds/ietf-datastores:candidate/lab:lab"))
    assert applied(patch(filled))
    assert lab(filled) == FILLED | {"motto": "n", "port": FILLED["port"][1:], "step": FILLED["step"][1:]}
    assert filled.get("data/lab:site/city") == {"lab:city": "Oslo"}
    assert filled.get("ds/ietf-datastores:candidate/lab:lab/motto") == {"lab:motto": "c"}

    assert refusal(patch(filled, edit("remove", "/"), url="data")) == (400, "1", "invalid-value")
    assert refusal(patch(filled, edit("remove", "/speed"), url=f"{URL}/port=z")) == (
        404,
        None,
        "invalid-value",
    )
    assert patch(filled, edit("remove", "/"), url=f"{URL}/port").refusal == (400, "invalid-value")
    assert patch(filled, motto("o"), url="ds/ietf-datastores:operational/lab:lab").status == 405
    assert patch(filled, motto("o"), url=f"{URL}?insert=first").status == 400


def test_a_faulty_edit_is_named_and_nothing_is_applied(filled):
    new_step = {"step": [{"name": "w"}]}
    for faulty, status, tag in (
        (edit("create", "/port=a", {"port": [{"name": "a"}]}), 409, "data-exists"),
        (edit("insert", "/step=x", {"step": [{"name": "x"}]}), 409, "data-exists"),
        (edit("delete", "/port=z"), 404, "data-missing"),
        (edit("move", "/step=z"), 404, "data-missing"),
        (edit("merge", "/port=z/speed", {"speed": 1}), 404, "data-missing"),
        (edit("insert", "/step=w", new_step, where="after", point="/step=z"), 404, "data-missing"),
        (edit("remove", "/nonsense"), 404, "invalid-value"),
        (edit("merge", "/mtu", {"mtu": 1}), 400, "invalid-value"),
        (edit("merge", "/port=a", {"port": [{"name": "b"}]}), 400, "invalid-value"),
        (edit("merge", "/port=a", {"port": [{"name": "a"}, {"name": "b"}]}), 400, "invalid-value"),
        (edit("merge", "/motto", {"mtu": 100}), 400, "invalid-value"),
        (edit("merge", "/motto", "text"), 400, "invalid-value"),
        (edit("replace", "/port=a/name", {"name": "b"}), 400, "invalid-value"),
        (edit("remove", "/port=a/name"), 400, "invalid-value"),
        (edit("remove", ""), 400, "invalid-value"),
        (edit("remove", "/port"), 400, "invalid-value"),
        (edit("remove", "/port=a/errors"), 400, "invalid-value"),
        (edit("remove", "/port=a/reset"), 400, "invalid-value"),
        (edit("move", "/port=a"), 400, "invalid-value"),
        (edit("move", "/motto"), 400, "invalid-value"),
        (edit("move", "/step=x", where="before"), 400, "invalid-value"),
        (edit("move", "/step=x", where="after", point="/resolver=r1"), 400, "invalid-value"),
        (edit("move", "/step=x", where="middle"), 400, "invalid-value"),
        (edit("rename", "/motto"), 400, "invalid-value"),
        (edit("create", "/step=w"), 400, "missing-element"),
        ({"operation": "remove"}, 400, "missing-element"),
        (edit("delete", "/motto", {"motto": "m"}), 400, "unknown-element"),
        (edit("create", "/step=w", new_step, where="first"), 400, "unknown-element"),
        (edit("remove", ["/motto", "/mtu"]), 400, "bad-element"),
    ):
        assert refusal(patch(filled, motto("changed"), faulty, motto("too"))) == (status, "2", tag), faulty
    assert refusal(patch(filled, edit("merge", "/port=b/number", {"number": 1}))) == (
        412,
        None,
        "operation-failed",
    )
    assert refusal(patch(filled, edit("merge", "/port=b/peer", {"peer": "z"}))) == (409, None, "data-missing")
    assert lab(filled) == FILLED


def test_what_is_no_patch_gets_a_plain_error(filled):
    def send(body, method="PATCH"):
        return filled(method, URL, body, content_type=PATCH_JSON).refusal

    def with_ids(ids):
        edits = [{"edit-id": name} | edit("remove", "/mtu") for name in ids]
        return {"ietf-yang-patch:yang-patch": {"patch-id": "p", "edit": edits}}

    assert send("") == send({"lab:lab": {}}) == send(with_ids("aa")) == (400, "invalid-value")
    assert send("{") == (400, "malformed-message")
    assert send({"ietf-yang-patch:yang-patch": {}}) == (400, "missing-element")
    assert send({"ietf-yang-patch:yang-patch": {"patch-id": "p", "edits": 1}}) == (400, "unknown-element")
    assert send(with_ids(map(str, range(10_001)))) == (413, "too-big")
    assert send(with_ids("a"), "PUT") == send(with_ids("a"), "POST") == (415, "invalid-value")


def test_a_patch_in_xml_and_each_kind_of_status_are_as_the_module_says(filled, tmp_path):
    # yanglint cannot be asked for a yang-data template, so this module makes data of the same grouping.
    module = tmp_path / "status.yang"
    module.write_text("""module status { yang-version 1.1; namespace "urn:status"; prefix s;
        import ietf-yang-patch { prefix p; }
        uses p:yang-patch-status { refine yang-patch-status { config false; } } }""")

    def send(name, content, **headers):
        body = f"""<yang-patch xmlns="{PATCH}" xmlns:l="{LAB}"><patch-id>a&amp;b</patch-id>
          <edit><edit-id>e</edit-id><operation>create</operation><target>/port={name}</target>
            <value><port xmlns="{LAB}"><name>{name}</name>{content}</port></value></edit></yang-patch>"""
        return filled("PATCH", URL, body, content_type=f"{PATCH_XML}; charset=utf-8", **headers)

    for name, content, status, outcome in (
        ("c", "<medium>l:fibre</medium>", 200, "ok"),
        ("a", "", 409, "edit-status"),
        ("e", "<colour/>", 400, "edit-status"),
        ("e", "<number>1</number>", 412, "errors"),
    ):
        reply = send(name, content)
        assert (reply.status, reply.headers["content-type"]) == (status, XML)
        identifier, only = etree.fromstring(reply.text)
        assert (identifier.text, only.tag) == ("a&b", f"{{{PATCH}}}{outcome}")
        lint([etree.fromstring(reply.text.replace(PATCH, "urn:status"))], "get", modules=[module, LAB_MODULE])
        members = send(name.replace("c", "d"), content, accept=JSON).json[STATUS]
        assert set(members) == {"patch-id", outcome}
        lint({"status:yang-patch-status": members}, "get", modules=[module, LAB_MODULE])
    assert [port.get("medium") for port in lab(filled)["port"]] == [None, None, "lab:fibre", "lab:fibre"]


def test_a_patch_is_one_commit_of_the_history_with_its_comment(filled):
    assert applied(patch(filled, motto("n"), edit("delete", "/port=a"), comment="Ticket <7>"))
    assert applied(patch(filled, motto("o")))
    commits = filled.get("data/ippmd-commits:commits")["ippmd-commits:commits"]["commit"]
    assert [commit.get("comment") for commit in commits] == [None, "Ticket <7>", None]


def test_conditions_are_checked_with_the_patch(filled):
    tag = filled("GET", URL).headers["etag"]
    reply = patch(filled, motto("first"), if_match=tag)
    assert applied(reply) and tag != reply.headers["etag"] == filled("GET", URL).headers["etag"]
    for condition in {"if_match": tag}, {"if_unmodified_since": "Sat, 01 Jan 2000 00:00:00 GMT"}:
        assert refusal(patch(filled, motto("second"), **condition)) == (412, None, "operation-failed")
    assert lab(filled)["motto"] == "first"


def test_a_patch_meets_locks_and_is_saved(start_restconf):
    agent, curl = start_restconf("[datastore]\nstartup = true")
    assert curl("PUT", URL, {"lab:lab": FILLED}).status == 201
    edits = motto("n"), edit("delete", "/port=a")
    with agent.connect() as session:
        with session.locked("running"):
            assert refusal(patch(curl, *edits)) == (409, None, "in-use")
        lock, _ = partial_lock(session, "/l:lab/l:port[l:name='a']")
        reply = patch(curl, *edits)
        assert refusal(reply) == (409, None, "in-use")
        (error,) = reply.json[STATUS]["errors"]["error"]
        assert (error["error-app-tag"], error["error-path"]) == ("locked", "/lab:lab/port[name='a']")
        assert curl("DELETE", f"{URL}/port=a").refusal == curl("DELETE", URL).refusal == (409, "in-use")
        assert lab(curl) == FILLED and applied(patch(curl, edit("delete", "/port=b")))
        partial_unlock(session, lock)
        assert applied(patch(curl, *edits))
    assert curl.get("ds/ietf-datastores:startup/lab:lab/motto") == {"lab:motto": "n"}
    assert 'patch_id="p<1>"' in agent.log.read_text()


def test_access_rules_apply_to_each_edit_and_hidden_data_stays_hidden(start_restconf, authority):
    agent, admin = start_restconf("[users.ops]\ngroups = ['noc']")
    ops = Curl.with_certificate(agent, authority, "ops")
    rules = [
        {"name": "hide", "path": "/lab:lab/step[name='y']", "action": "deny"},
        {"name": "hide-absent", "path": "/lab:lab/step[name='z']", "action": "deny"},
        {"name": "steps", "path": "/lab:lab/step", "action": "permit"},
        {"name": "motto", "path": "/lab:lab/motto", "action": "permit"},
    ]
    nacm = {"rule-list": [{"name": "noc", "group": ["noc"], "rule": rules}]}
    data = {"lab:lab": FILLED, "ietf-netconf-acm:nacm": nacm}
    assert admin("PUT", "data", {"ietf-restconf:data": data}).status == 204

    there_and_back = edit("create", "/mtu", {"mtu": 100}), edit("delete", "/mtu")
    assert refusal(patch(ops, motto("n"), *there_and_back)) == (403, "2", "access-denied")
    # The step y exists, and z does not.
    for attempt in (
        lambda name: patch(ops, edit("remove", f"/step={name}")),
        lambda name: patch(ops, edit("delete", f"/step={name}")),
        lambda name: patch(ops, edit("move", f"/step={name}")),
        lambda name: patch(ops, edit("move", "/step=x", where="before", point=f"/step={name}")),
        lambda name: patch(ops, url=f"{URL}/step={name}"),
    ):
        assert attempt("y").text == attempt("z").text and attempt("y").status == 403
    assert lab(admin) == FILLED and applied(patch(ops, motto("n")))
