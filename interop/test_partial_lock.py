"""Locks on parts of running (RFC 5717), through ncclient and netopeer2-cli."""

import re
from contextlib import contextmanager

import pytest
from lxml import etree
from ncclient.operations import RPCError

import commits_model
from harness import lint, wait_for
from lab_model import (
    LAB,
    LAB_MODULE,
    PARTIAL_LOCK,
    WITH_LAB,
    lab,
    lock_request,
    locked_nodes,
    partial_lock,
    partial_unlock,
    port,
    unlock_request,
)
from loopback import NETCONF, free_udp_ports
from netopeer2_cli import needs_netopeer2_cli, netopeer2_cli
from stamp_model import commit, ours, reflector

A, B = "/l:lab/l:port[l:name='a']", "/l:lab/l:port[l:name='b']"
DELETE = 'nc:operation="delete"'
FIRST = 'xmlns:y="urn:ietf:params:xml:ns:yang:1" y:insert="first"'
MONITORING = (
    '<netconf-state xmlns="urn:ietf:params:xml:ns:yang:ietf-netconf-monitoring"><datastores/></netconf-state>'
)


@pytest.fixture
def agent(start_agent, key):
    settings = f"[users.ops]\nauthorized-keys = '{key}.pub'\ngroups = ['noc']"
    return start_agent(settings=settings, arguments=WITH_LAB)


@pytest.fixture
def owner(session):
    """The session that takes the locks. Running has the ports a and b."""
    edit(session, port("a", "<speed>10</speed><password>hunter2</password>") + port("b"))
    return session


@pytest.fixture
def other(agent):
    with agent.connect() as session:
        yield session


def deleted(name):
    return f"<port {DELETE}><name>{name}</name></port>"


def speed(name, value):
    return port(name, f"<speed>{value}</speed>")


def config(content):
    return f'<config xmlns="{NETCONF}" xmlns:nc="{NETCONF}">{content}</config>'


def edit(session, content, target="running", attributes="", **options):
    session.edit_config(config(f'<lab xmlns="{LAB}" {attributes}>{content}</lab>'), target=target, **options)


def copy_config(session, content):
    source = config(lab(content))
    session.copy_config(f'<source xmlns="{NETCONF}">{source}</source>', "running")


def running(session):
    return etree.tostring(session.get_config("running").data_ele[0])


def listed(session):
    """The nodes of each lock in /netconf-state."""
    locks = session.get(("subtree", MONITORING)).data_ele.iterfind(".//{*}partial-lock")
    return {int(lock.findtext("{*}lock-id")): locked_nodes(lock) for lock in locks}


@contextmanager
def refused(tag, app_tag=None, holder=None):
    with pytest.raises(RPCError) as refusal:
        yield refusal
    error = refusal.value.xml
    assert (refusal.value.tag, error.findtext("{*}error-app-tag")) == (tag, app_tag), refusal.value
    assert error.findtext("{*}error-info/{*}session-id") == (holder and holder.session_id)


def test_a_lock_is_granted_listed_and_released(owner, other):
    assert "urn:ietf:params:netconf:capability:partial-lock:1.0" in owner.server_capabilities
    reply = etree.fromstring(
        owner.dispatch(lock_request(f"\n  {B}\n", "//l:port[l:speed = 10]", B)).xml.encode()
    )
    lock, nodes = int(reply.findtext("{*}lock-id")), locked_nodes(reply)
    assert nodes == ["/lab/port[name='a']", "/lab/port[name='b']"] and listed(other) == {lock: nodes}

    configuration = other.get_config("running").data_ele
    output = etree.Element(f"{{{PARTIAL_LOCK}}}partial-lock")
    output.extend(reply)
    lint([output], "reply", configuration, [LAB_MODULE])
    state = other.get(("subtree", MONITORING)).data_ele
    lint(state, "get", modules=[LAB_MODULE])
    (datastore,) = (it for it in state.iterfind(".//{*}datastore") if it.find("{*}locks") is not None)
    assert datastore.findtext("{*}name") == "running"
    assert datastore.findtext(".//{*}locked-by-session") == owner.session_id
    select = datastore.findall(".//{*}select")[1]
    assert (select.text, select.nsmap["lab"]) == ("//lab:port[lab:speed = 10]", LAB)

    for session, lock_id in (other, lock), (owner, lock + 1):
        with refused("invalid-value"):
            partial_unlock(session, lock_id)
    with refused("missing-element"):
        owner.dispatch(etree.Element(f"{{{PARTIAL_LOCK}}}partial-unlock"))
    partial_unlock(owner, lock)
    with refused("invalid-value"):
        partial_unlock(owner, lock)
    assert listed(other) == {}
    edit(other, speed("a", 1))


def test_every_operation_is_kept_out_of_the_protected_area_and_of_no_other(owner, other):
    partial_lock(owner, A)
    before = running(owner)
    attempts = [
        lambda: edit(other, speed("a", 1)),
        lambda: edit(other, port("a", "<number>1</number>")),
        lambda: edit(other, port("a", f"<speed {DELETE}/>")),
        lambda: edit(other, deleted("a")),
        lambda: edit(other, "", attributes=DELETE),
        lambda: edit(other, port("b"), default_operation="replace"),
        lambda: edit(other, speed("a", 1), test_option="test-only"),
        lambda: edit(other, speed("b", 1) + speed("a", 1), error_option="continue-on-error"),
        lambda: copy_config(other, port("b")),
    ]
    edit(other, speed("a", 1), "candidate")
    for attempt in *attempts, other.commit, lambda: other.copy_config("candidate", "running"):
        with refused("in-use", "locked", owner):
            attempt()
    assert running(owner) == before

    other.discard_changes()
    edit(other, speed("b", 2) + speed("a", 10) + port("c"))
    edit(other, deleted("c"), "candidate")
    other.commit()
    edit(owner, speed("a", 3) + speed("b", 3))
    assert running(other).count(b"<speed>3<") == 2


def test_rollback_and_load_are_held_to_a_lock_unless_they_are_the_owners(agent, owner, other, tmp_path):
    edit(owner, speed("a", 1))
    partial_lock(owner, A)
    with refused("in-use", "locked", owner):
        commits_model.call(other, "rollback", "<id>1</id>")
    (tmp_path / "new.xml").write_text(lab(port("b")))
    for options in [], ["--dry-run"]:
        assert "partial lock" in commits_model.config(agent, "load", tmp_path / "new.xml", *options, status=1)
    commits_model.call(owner, "rollback", "<id>1</id>")
    assert b"<speed>10<" in running(other)


def test_a_node_is_protected_from_what_an_edit_does_by_the_way(owner, other):
    fibre = "<medium>fibre</medium><wavelength>1550</wavelength><dhcp/>"
    edit(owner, port("a", fibre) + "<step><name>x</name></step><step><name>y</name></step>")
    partial_lock(owner, f"{A}/l:wavelength | {A}/l:dhcp | {B}/l:speed", "//l:step[l:name='y']", "/l:site")
    for content in (
        port("a", "<medium>copper</medium>"),
        port("a", "<address>192.0.2.1</address>"),
        deleted("a"),
        speed("b", 1),
        f"<step {FIRST}><name>y</name></step>",
    ):
        with refused("in-use", "locked", owner):
            edit(other, content)
    with refused("in-use", "locked", owner):
        other.edit_config(config(f'<site xmlns="{LAB}"><city>Oslo</city></site>'), target="running")
    edit(other, speed("a", 1) + f"<step {FIRST}><name>w</name></step>")


def test_an_entry_is_not_moved_by_a_new_order_of_those_before_it(owner, other):
    def steps(names):
        return "".join(f"<step><name>{name}</name></step>" for name in names)

    copy_config(owner, steps("wxyz"))
    partial_lock(owner, "//l:step[l:name='y']")
    copy_config(other, steps("vxwyz"))
    with refused("in-use", "locked", owner):
        copy_config(other, steps("vyxwz"))


def test_a_node_that_has_only_defaults_is_protected_from_its_when(owner, other):
    commit(owner, reflector(reflector_udp_port=free_udp_ports(1)[0]))
    partial_lock(owner, "//stamp-session-reflector/test-session/ippmd-stamp:extensions")
    with refused("in-use", "locked", owner):
        commit(other, reflector(ours("process-tlvs", "false")))
    commit(other, reflector(ours("rate-limit", "10")))
    commit(owner, reflector(ours("process-tlvs", "false")))
    commit(other, reflector(ours("rate-limit", "20")))


def test_the_scope_is_fixed_when_it_is_granted_and_loses_what_the_owner_deletes(owner, other):
    lock, _ = partial_lock(owner, "/l:lab/l:port", f"{A}/l:speed")
    edit(other, port("c"))
    edit(other, speed("c", 1))
    edit(owner, deleted("a"))
    assert listed(other) == {lock: ["/lab/port[name='b']"]}
    edit(other, speed("a", 1))
    edit(other, speed("a", 2))
    edit(owner, deleted("b"))
    assert listed(other) == {lock: []}
    partial_unlock(owner, lock)


def test_locks_overlap_only_within_a_session(owner, other):
    inner, _ = partial_lock(owner, A)
    for select in A, f"{A}/l:speed", "/l:lab", "/":
        with refused("lock-denied", holder=owner):
            partial_lock(other, B, select)
    assert list(listed(other)) == [inner]
    outer, nodes = partial_lock(owner, "/")
    assert {"/lab", "/site"} <= set(nodes)
    partial_unlock(owner, inner)
    with refused("in-use", "locked", owner):
        edit(other, speed("a", 1))
    partial_unlock(owner, outer)
    assert partial_lock(other, A)[0] not in (inner, outer)


def test_a_bad_request_locks_nothing(owner):
    edit(owner, port('it\'s "q"'))
    for select, tag, app_tag in (
        ([A, "/l:lab["], "invalid-value", None),
        ([A, ""], "invalid-value", None),
        ([A, "/undeclared:lab"], "invalid-value", None),
        ([A, "count(/l:lab)"], "invalid-value", "not-a-node-set"),
        (["/l:lab/l:port"], "invalid-value", None),
        (["/l:lab/l:port[l:name='z']", "/netconf-state"], "operation-failed", "no-matches"),
        ([], "operation-failed", "too-few-elements"),
        ([A] * 700, "too-big", None),
    ):
        with refused(tag, app_tag):
            partial_lock(owner, *select)
    assert listed(owner) == {}


def test_the_locked_nodes_are_limited(owner, other):
    edit(owner, "".join(port(number) for number in range(4500)))
    for _ in range(2):
        assert len(partial_lock(owner, "//l:port | //l:port/l:name")[1]) == 9004
    with refused("resource-denied") as refusal:
        partial_lock(owner, "//l:port | //l:port/l:name")
    assert "25000 nodes" in refusal.value.message
    with refused("in-use", "locked", owner):
        edit(other, speed(4499, 1))
    edit(other, port(4500))


def test_a_global_lock_on_running_and_a_partial_one_exclude_each_other(owner, other):
    with owner.locked("running"):
        for session in owner, other:
            with refused("lock-denied", holder=owner):
                partial_lock(session, A)
    with other.locked("candidate"):
        partial_lock(owner, A)
    for session in owner, other:
        with refused("lock-denied", holder=owner):
            session.lock("running")


def test_no_undoing_of_a_commit_changes_what_another_session_has_locked(owner, other):
    partial_lock(owner, A)
    edit(other, speed("b", 1), "candidate")
    other.commit(confirmed=True)
    for attempt in (
        lambda: partial_lock(owner, B),
        lambda: partial_lock(other, B),
        lambda: edit(owner, speed("a", 1)),
    ):
        with refused("in-use", "outstanding-confirmed-commit"):
            attempt()
    other.cancel_commit()

    edit(owner, speed("a", 2), "candidate")
    owner.commit(confirmed=True, persist="token")
    edit(owner, speed("a", 3))
    with refused("in-use", "locked", owner):
        other.cancel_commit("token")
    owner.cancel_commit("token")
    assert b"<speed>10<" in running(other)


@pytest.mark.parametrize("ending", ["close", "kill", "drop"])
def test_locks_end_with_their_session(agent, owner, ending):
    kept, nodes = partial_lock(owner, B)
    leaving = agent.connect()
    partial_lock(leaving, A)
    partial_lock(leaving, "/l:site")
    if ending == "close":
        leaving.close_session()
    elif ending == "kill":
        owner.kill_session(leaving.session_id)
    else:
        leaving._session.close()
        wait_for(lambda: len(listed(owner)) == 1, "the end of the session")
    assert listed(owner) == {kept: nodes}
    edit(owner, speed("a", 1))


def test_a_lock_reveals_nothing_that_a_user_may_not_read(agent, owner):
    def set_rules(*rules):
        content = "".join(f"<rule><name>{name}</name>{rule}</rule>" for name, rule in enumerate(rules))
        rule_list = f"<rule-list><name>noc</name><group>noc</group>{content}</rule-list>"
        nacm = f'<nacm xmlns="urn:ietf:params:xml:ns:yang:ietf-netconf-acm" xmlns:nc="{NETCONF}"'
        owner.edit_config(config(f'{nacm} nc:operation="replace">{rule_list}</nacm>'), target="running")

    writes = "<access-operations>create update delete</access-operations><action>permit</action>"
    set_rules(f"<module-name>lab</module-name>{writes}")
    owner.edit_config(
        config(f'<vault xmlns="{LAB}"><secret><name>k</name></secret></vault>'), target="running"
    )
    theirs, _ = partial_lock(owner, "/l:vault/l:secret[l:name='k']", f"{A}/l:password")
    with agent.connect("ops") as ops:
        for select in "/l:vault/l:secret", "//l:port[l:password='hunter2']":
            with refused("operation-failed", "no-matches"):
                partial_lock(ops, select)
        with refused("lock-denied", holder=owner) as refusal:
            partial_lock(ops, A)
        assert b"password" not in etree.tostring(refusal.value.xml)
        # The right guess is no change, and yet fares as the wrong one does.
        for guess in "hunter2", "wrong":
            with refused("access-denied"):
                edit(ops, port("a", f"<password>{guess}</password>"))

        own, nodes = partial_lock(ops, B)
        assert listed(ops) == {theirs: [], own: nodes} and len(listed(owner)[theirs]) == 2
        assert not re.search("vault|password", ops.get(("subtree", MONITORING)).xml)
        assert len(ops.get(("xpath", "//partial-lock[contains(., 'vault')]")).data_ele) == 0

        set_rules("<rpc-name>partial-lock</rpc-name><action>deny</action>")
        with refused("access-denied"):
            partial_lock(ops, A)


@needs_netopeer2_cli
def test_netopeer2_cli_takes_a_lock_and_meets_one(agent, owner, tmp_path):
    lock, _ = partial_lock(owner, A)
    for name in "ab":
        (tmp_path / f"{name}.xml").write_text(lab(speed(name, 7)))
    output = netopeer2_cli(
        agent,
        tmp_path,
        # It drops the declarations of prefixes in a string, so these are module names.
        etree.tostring(lock_request("/lab:lab/port[name='b']"), encoding="unicode"),
        "get --filter-xpath /ietf-netconf-monitoring:netconf-state/datastores",
        "edit-config --target running --config=b.xml",
        "edit-config --target running --config=a.xml",
        unlock_request(lock + 1),
        errors=1,
    )
    assert output.count(f">{lock + 1}</lock-id>") == 2, output
    assert output.count("/lab:lab/lab:port[lab:name='b']</locked-node>") == 2, output
    assert f"session {owner.session_id} holds partial lock {lock}" in output, output
    assert len(re.findall(r"\bOK\b", output)) == 2 and running(owner).count(b"<speed>7<") == 1
