"""The factory-default datastore and `factory-reset` (RFC 8808), with ncclient, curl and netopeer2-cli."""

from contextlib import suppress
from datetime import UTC, datetime

from lxml import etree
from ncclient.xml_ import to_ele

from access_model import permit, refusal, user
from commits_model import history
from harness import PATIENCE, ROOT, lint, wait_for
from local import Local
from loopback import NETCONF, free_udp_ports
from netopeer2_cli import needs_netopeer2_cli, netopeer2_cli
from results_model import alarms, entry, rows
from stamp_model import KEY, KEY_CHAIN, commit, ours, sender, text
from system_model import authorized_key, public, users
from system_model import user as configured_user
from test_store import await_end, group, numbers, on_loopback
from twamp_model import loopback_address

FACTORY = "urn:ietf:params:xml:ns:yang:ietf-factory-default"
NMDA = "urn:ietf:params:xml:ns:yang:ietf-netconf-nmda"
RESET = f'<factory-reset xmlns="{FACTORY}"/>'
DATASTORE = f'<datastore xmlns="{NMDA}" xmlns:fd="{FACTORY}">fd:factory-default</datastore>'
GET_DATA = f'<get-data xmlns="{NMDA}">{DATASTORE}</get-data>'
TESTS = '<get><filter><tests xmlns="urn:ippmd:yang:ippmd-results"/></filter></get>'
SAY = "lmap.programs.say.path = '/bin/echo'"
LMAP = """<lmap xmlns="urn:ietf:params:xml:ns:yang:ietf-lmap-control">
    <tasks><task><name>say</name><program>say</program></task></tasks>
    <events><event><name>now</name><immediate/></event></events>
    <schedules><schedule><name>later</name><start>never</start></schedule>
      <schedule><name>first</name><start>now</start><action><name>a</name><task>say</task>
        <option><id>o</id><value>queued-words</value></option><destination>later</destination></action></schedule>
    </schedules>
    <events><event><name>never</name><one-off><time>2099-01-01T00:00:00Z</time></one-off></event></events></lmap>"""


def initial(folder, *parts):
    """The setting for an initial configuration."""
    (folder / "initial.xml").write_text(f'<config xmlns="{NETCONF}">{"".join(parts)}</config>')
    return f"init = '{folder}/initial.xml'\n"


def broken_test():
    """It raises an alarm, since its interface is missing."""
    own, far = free_udp_ports(2)
    ends = dict(sender_ip="127.0.0.1", sender_udp_port=own, reflector_ip="127.0.0.1", reflector_udp_port=far)
    return sender(ours("interface", "missing0"), session_id=7, **ends)


def factory_default(session):
    return to_ele(session.dispatch(to_ele(GET_DATA)).xml)[0]


def content(data):
    return [etree.tostring(node, method="c14n", exclusive=True) for node in data]


def stored(agent, name="*"):
    found = b""
    for path in agent.state_dir.glob(f"{name}.db*"):
        # Journals and drafts come and go.
        with suppress(FileNotFoundError):
            found += path.read_bytes()
    return found


def test_a_reset_leaves_the_initial_configuration_and_nothing_that_was_stored(start_agent, tmp_path):
    settings = initial(tmp_path, *on_loopback(1, number_of_packets=3, interval=1000))
    agent = start_agent(settings=f"{settings}datastore.startup = true\n{SAY}")
    session, start = agent.connect(), datetime.now(UTC).isoformat()
    await_end(session)
    (first,), factory = rows(agent, "show", "results", "1"), factory_default(session)
    lint(factory, "config")
    assert content(factory) == content(session.get_config("running").data_ele)

    commit(session, KEY_CHAIN, LMAP, broken_test(), group("our-people"))
    session.copy_config("running", "startup")
    session.edit_config(f'<config xmlns="{NETCONF}">{group("candidate")}</config>', target="candidate")
    traces = [KEY.hex(":").encode(), b"our-people", b"queued-words", b"missing0"]
    wait_for(lambda: b"queued-words" in stored(agent, "lmap"), "a result")
    wait_for(lambda: b"missing0" in etree.tostring(alarms(session)), "an alarm")
    assert all(trace in stored(agent) for trace in traces)

    assert session.dispatch(to_ele(RESET)).ok
    for datastore in "running", "candidate", "startup":
        assert content(session.get_config(datastore).data_ele) == content(factory)
    assert not history(session)
    assert [trace for trace in traces if trace in stored(agent)] == []
    assert b"missing0" not in etree.tostring(alarms(session))
    wait_for(lambda: numbers(agent), "the first test to run anew")
    (again,) = rows(agent, "show", "results", "1")
    assert again != first and (again["interval"], again["sent"], again["lost"]) == (1, 3, 0)

    agent.stop()
    agent.start()
    session = agent.connect()
    assert (
        content(session.get_config("running").data_ele)
        == content(factory_default(session))
        == content(factory)
    )
    session.create_subscription(start_time=start)
    while "replayComplete" not in (replayed := session.take_notification(timeout=PATIENCE).notification_xml):
        assert "netconf-config-change" not in replayed
    assert text(entry(session, 1), "health") != "failed"


def test_a_reset_deletes_a_replay_log_that_is_turned_off(start_agent):
    agent = start_agent(settings="")
    agent.stop()
    agent.settings.write_text("datastore.replay-events = 0")
    agent.start()
    assert stored(agent, "events")
    agent.connect().dispatch(to_ele(RESET))
    assert not stored(agent, "events")


def test_a_reset_raises_no_alarm_for_a_twamp_test_within_the_agent(start_agent, tmp_path):
    example = (ROOT / "examples/twamp.xml").read_text().replace("127.0.0.1", loopback_address())
    agent = start_agent(settings=initial(tmp_path, example))
    with Local(agent) as local:
        for _ in range(10):
            wait_for(lambda: b">running<" in etree.tostring(local.call(TESTS)), "the test to run")
            local.call(RESET)
    assert "test-down" not in agent.log.read_text()


def test_a_reset_respects_locks_confirmations_and_access(start_agent, key, tmp_path):
    agent = start_agent(settings=initial(tmp_path, KEY_CHAIN) + user("bob", key))
    session, other, bob = agent.connect(), agent.connect(), agent.connect("bob")
    assert refusal(bob.dispatch, to_ele(RESET)).tag == "access-denied"
    assert text(factory_default(bob), "key-id") == "1" and not text(
        factory_default(bob), "hexadecimal-string"
    )
    edit = f'<edit-data xmlns="{NMDA}">{DATASTORE}<config/></edit-data>'
    for request in edit, f'<lock xmlns="{NETCONF}"><target>{DATASTORE}</target></lock>':
        assert refusal(session.dispatch, to_ele(request)).tag == "invalid-value"
    assert session.dispatch(to_ele(f'<validate xmlns="{NETCONF}"><source>{DATASTORE}</source></validate>')).ok

    commit(session, permit("ietf-factory-default"))
    for datastore in "running", "candidate":
        with other.locked(datastore):
            assert refusal(session.dispatch, to_ele(RESET)).tag == "in-use"
    lock = "urn:ietf:params:xml:ns:netconf:partial-lock:1.0"
    with agent.connect() as holder:
        select = "<select>/ietf-key-chain:key-chains</select>"
        holder.dispatch(to_ele(f'<partial-lock xmlns="{lock}">{select}</partial-lock>'))
        assert refusal(session.dispatch, to_ele(RESET)).tag == "in-use"
    other.commit(confirmed=True)
    assert refusal(session.dispatch, to_ele(RESET)).tag == "in-use"
    other.commit()
    assert text(session.get_config("running").data_ele, "rule/name") == "ietf-factory-default"
    with bob.locked("running"):
        assert bob.dispatch(to_ele(RESET)).ok
    assert refusal(bob.dispatch, to_ele(RESET)).tag == "access-denied"


def test_only_the_users_of_the_factory_default_stay(start_agent, key, tmp_path):
    carol, dave = (configured_user(name, authorized_key(*public(key))) for name in ("carol", "dave"))
    agent = start_agent(settings=initial(tmp_path, users(carol)))
    session = agent.connect()
    commit(session, users(dave))
    staying, leaving = agent.connect("carol"), agent.connect("dave")
    assert session.dispatch(to_ele(RESET)).ok
    wait_for(lambda: not leaving.connected, "the end of the session")
    assert staying.get_config("running").ok and agent.connect("carol").connected


def test_without_its_file_there_is_no_reset(start_agent, tmp_path):
    agent = start_agent(settings=initial(tmp_path, group("first")))
    agent.stop()
    (tmp_path / "initial.xml").write_text("<a-secret/>")
    agent.start()
    session = agent.connect()
    for request in GET_DATA, RESET:
        message = refusal(session.dispatch, to_ele(request)).message
        assert "`init`" in message and "secret" not in message
    assert text(session.get_config("running").data_ele, "group/name") == "first"


def test_curl(start_restconf):
    _, curl = start_restconf()
    resource = "ds/ietf-factory-default:factory-default"
    assert curl("PUT", "data/lab:lab/motto", {"lab:motto": "ours"}).status == 201
    assert curl.get(resource) == {"ietf-restconf:data": {}}
    assert curl("PUT", f"{resource}/lab:lab/motto", {"lab:motto": "theirs"}).status == 405
    library = curl.get("data/ietf-yang-library:yang-library")["ietf-yang-library:yang-library"]
    assert "ietf-factory-default:factory-default" in [it["name"] for it in library["datastore"]]
    assert curl("POST", "operations/ietf-factory-default:factory-reset").status == 204
    assert curl.get("ds/ietf-datastores:running") == {"ietf-restconf:data": {}}


def test_curl_is_told_that_the_file_is_missing(start_restconf, tmp_path):
    _, curl = start_restconf(top=initial(tmp_path))
    (tmp_path / "initial.xml").unlink()
    assert curl("GET", "ds/ietf-factory-default:factory-default/lab:lab/motto").status == 500


@needs_netopeer2_cli
def test_netopeer2_cli(start_agent, tmp_path):
    agent = start_agent(settings=initial(tmp_path, group("first")))
    commit(agent.connect(), group("second"))
    output = netopeer2_cli(agent, tmp_path, GET_DATA, RESET, "get-config --source running")
    assert output.count("<name>first</name>") == 2 and "second" not in output
