"""`compare` (RFC 9144)."""

import re

import pytest
from lxml import etree
from ncclient.operations import RPCError

from commits_model import COMMITS, COMPARE, DATASTORES, call, edits
from harness import lint
from lab_model import LAB, WITH_LAB, hiding, lab, port
from loopback import NETCONF, STAMP, Loopback
from netopeer2_cli import needs_netopeer2_cli, netopeer2_cli
from stamp_model import commit

OPERATION = "operations/ietf-nmda-compare:compare"


def compare(session, source, target, more=""):
    return call(
        session, "compare", f"<source>ds:{source}</source><target>ds:{target}</target>{more}", COMPARE
    )


def draft(session, content):
    session.edit_config(f'<config xmlns="{NETCONF}">{lab(content)}</config>', target="candidate")


def test_ncclient_compares_the_candidate_with_running(start_agent, key):
    agent = start_agent(settings=f"[users.ops]\nauthorized-keys = '{key}.pub'", arguments=WITH_LAB)
    session = agent.connect()
    ordered = "<resolver>x</resolver><resolver>y</resolver>"
    commit(
        session,
        lab(f"<motto>a</motto>{ordered}{port('1', '<address>::1</address>')}"),
        hiding("ops", "/l:lab/l:motto"),
    )
    assert edits(compare(session, "running", "candidate")) == []
    draft(session, f"<motto>b</motto><resolver y:insert='first'>y</resolver>{port('1', '<dhcp/>')}")

    changes = [
        "delete /lab:lab/port=1/address -::1",
        "replace /lab:lab/motto -a +b",
        "move /lab:lab/resolver=y first",
        "create /lab:lab/port=1/dhcp +",
    ]
    assert edits(compare(session, "running", "candidate")) == changes
    assert not any("motto" in edit for edit in edits(compare(agent.connect("ops"), "running", "candidate")))
    for only_motto in [
        f'<subtree-filter><lab xmlns="{LAB}"><motto/></lab></subtree-filter>',
        f'<xpath-filter xmlns:l="{LAB}">/l:lab/l:motto</xpath-filter>',
    ]:
        assert edits(compare(session, "running", "candidate", only_motto)) == changes[1:2]
        nothing = compare(session, "running", "candidate", only_motto.replace("motto", "mtu"))
        assert nothing.find("{*}no-matches") is not None
    with pytest.raises(RPCError, match="no datastore"):
        compare(session, "running", "startup")
    # libyang would abort on this.
    compare(session, "running", "candidate", "<xpath-filter>//*[1 mod 0]</xpath-filter>")


def test_state_is_compared_only_on_request_and_origins_are_reported(session):
    session.edit_config(Loopback().config, target="running")
    assert (
        edits(
            compare(
                session,
                "intended",
                "operational",
                f'<subtree-filter><stamp xmlns="{STAMP}"/></subtree-filter>',
            )
        )
        == []
    )
    assert not any("stamp-state" in edit for edit in edits(compare(session, "intended", "operational")))
    assert any("stamp-state" in edit for edit in edits(compare(session, "intended", "operational", "<all/>")))
    assert edits(compare(session, "operational", "operational", "<all/>")) == []

    session.copy_config(f'<source xmlns="{NETCONF}"><config/></source>', "candidate")
    for ends, side in [
        (("candidate", "operational"), "value"),
        (("operational", "candidate"), "source-value"),
    ]:
        entry = compare(session, *ends, "<report-origin/>").find(f".//{{*}}{side}/{{*}}test-session")
        assert entry.get("{urn:ietf:params:xml:ns:yang:ietf-origin}origin") == "or:intended"
        assert b"origin" not in etree.tostring(compare(session, *ends))


def test_curl_gets_typed_values(start_restconf):
    agent, curl = start_restconf()
    draft(agent.connect(), port("1", "<speed>10</speed>"))
    ends = {"source": "ietf-datastores:running", "target": "ietf-datastores:candidate"}
    for more in [{}, {"xpath-filter": "/lab:lab/port"}, {"subtree-filter": {"lab:lab": {"port": [{}]}}}]:
        output = curl("POST", OPERATION, {"ietf-nmda-compare:input": ends | more}).json[
            "ietf-nmda-compare:output"
        ]
        (edit,) = output["differences"]["yang-patch"]["edit"]
        assert edit["value"] == {"lab:port": [{"name": "1", "speed": 10}]}
    lint({"ietf-nmda-compare:compare": output}, "reply")


@needs_netopeer2_cli
def test_netopeer2_cli_compares_and_rolls_back(start_agent, tmp_path):
    agent = start_agent(arguments=WITH_LAB)
    session = agent.connect()
    commit(session, lab("<motto>old</motto>"))
    draft(session, "<motto>new</motto>")
    ends = "<source>ds:running</source><target>ds:candidate</target>"
    output = netopeer2_cli(
        agent,
        tmp_path,
        f'<compare xmlns="{COMPARE}" xmlns:ds="{DATASTORES}">{ends}</compare>',
        "commit",
        f'<get-commit-difference xmlns="{COMMITS}"/>',
        f'<rollback xmlns="{COMMITS}"><id>1</id></rollback>',
    )
    assert (
        len(re.findall(r"<value>\s*<motto[^>]*>new<.*?<source-value>\s*<motto[^>]*>old<", output, re.DOTALL))
        == 2
    )
    assert session.get_config("running").data_ele.findtext(".//{*}motto") == "old"
