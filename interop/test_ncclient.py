"""The main job as ncclient does it, with everything that the agent says held to the modules."""

import pytest
from lxml import etree
from ncclient.operations import RPCError

from harness import PATIENCE, lint
from loopback import NETCONF, STAMP, STATE_FILTER, Loopback

# A client may connect while the agent is still making a host key.
pytestmark = pytest.mark.first_start

RESULTS = '<stamp-result xmlns="urn:ippmd:yang:ippmd-stamp"/>'
NMDA = "urn:ietf:params:xml:ns:yang:ietf-netconf-nmda"


def five_probes():
    """The loopback test as one short run."""
    config = etree.fromstring(Loopback().config)
    test = config.find(".//{*}stamp-session-sender/{*}test-session")
    test.find("{*}number-of-packets").text = "5"
    test.remove(test.find("{*}measurement-interval"))
    return config


def run_to_its_result(session):
    session.create_subscription(filter=("subtree", RESULTS))
    session.edit_config(five_probes(), target="running")
    notification = session.take_notification(timeout=PATIENCE)
    assert notification, "no result came"
    return notification.notification_ele


def test_a_committed_test_gives_a_notification_and_valid_state(session):
    notification = run_to_its_result(session)
    data = session.get(("subtree", STATE_FILTER)).data_ele
    config = session.get_config("running").data_ele

    result = notification.find("{*}stamp-result")
    (stored,) = data.iterfind(".//{*}history-stats")
    for interval in result, stored:
        assert interval.findtext("{*}sent-packets") == interval.findtext("{*}rcv-packets") == "5"
        assert interval.findtext("{*}two-way-loss/{*}loss-count") == "0"
    mean = "{*}two-way-delay/{*}delay/{*}avg"
    assert int(result.findtext(mean)) == int(stored.findtext(mean)) > 0

    lint([*config, *data])
    lint([notification], "nc-notif", context=[*config, *data])


def test_all_that_get_returns_is_valid(session):
    run_to_its_result(session)
    data = session.get().data_ele
    names = {etree.QName(node).localname for node in data}
    assert names >= {"stamp", "stamp-state", "netconf-state", "yang-library", "modules-state"}
    lint(data)


def test_the_operational_datastore_is_valid_with_its_origins(session):
    run_to_its_result(session)
    request = f"""
        <get-data xmlns="{NMDA}" xmlns:ds="urn:ietf:params:xml:ns:yang:ietf-datastores">
          <datastore>ds:operational</datastore><with-origin/>
        </get-data>"""
    reply = etree.fromstring(session.dispatch(etree.fromstring(request)).xml.encode())
    data = reply.find(f"{{{NMDA}}}data")
    assert data.find("{*}stamp").get("{urn:ietf:params:xml:ns:yang:ietf-origin}origin").endswith(":intended")
    lint(data)


def test_candidate_takes_effect_at_the_commit(session):
    loopback = Loopback()
    with session.locked("candidate"):
        session.edit_config(loopback.config, target="candidate")
        session.validate("candidate")
        assert session.get_config("running").data_ele.find(".//{*}test-session") is None
        session.commit()
    loopback.assert_running(session)


def test_a_bad_value_is_raised_with_its_tag_and_path(session):
    config = f"""
        <config xmlns="{NETCONF}"><stamp xmlns="{STAMP}">
          <stamp-session-reflector><ref-wait>0</ref-wait></stamp-session-reflector>
        </stamp></config>"""
    with pytest.raises(RPCError) as refusal:
        session.edit_config(config, target="running")
    assert refusal.value.tag == "invalid-value"
    assert refusal.value.path.strip().endswith("ref-wait")


def test_lint_refuses_state_that_breaks_the_module():
    with_a_negative_count = f"""
        <stamp-state xmlns="{STAMP}"><stamp-session-sender-state><test-session-state>
          <session-id>1</session-id><current-stats><sent-packets>-1</sent-packets></current-stats>
        </test-session-state></stamp-session-sender-state></stamp-state>"""
    with pytest.raises(AssertionError, match="sent-packets"):
        lint([etree.fromstring(with_a_negative_count)])
