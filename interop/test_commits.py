"""The commit history and rollback, by RPC."""

import random
import sqlite3
from html import escape
from pathlib import Path

import pytest
from lxml import etree
from ncclient.operations import RPCError

from commits_model import COMMITS, call, edits, history
from harness import lint, wait_for
from lab_model import LAB, WITH_LAB, hiding, lab, motto, port
from loopback import NETCONF
from stamp_model import commit
from test_faults import after_mounting, as_root

OURS = "urn:ippmd:yang:ippmd-netconf"


@pytest.fixture
def start(start_agent, key):
    """An agent with the module `lab` and the user `ops`, and a session of its administrator."""

    def start(settings="", **options):
        settings = f"[users.ops]\nauthorized-keys = '{key}.pub'\n{settings}"
        agent = start_agent(settings=settings, arguments=WITH_LAB, **options)
        return agent, agent.connect()

    return start


def running(session):
    return etree.tostring(session.get_config("running").data_ele)


def difference(session, number):
    return edits(call(session, "get-commit-difference", f"<id>{number}</id>"))


def rollback(session, number, more=""):
    return call(session, "rollback", f"<id>{number}</id>{more}").findtext("{*}id")


def request(session, text):
    return session.dispatch(etree.fromstring(text.replace(">", f' xmlns="{NETCONF}">', 1)))


def test_a_commit_has_its_time_user_transport_comment_and_difference(start):
    agent, session = start()
    commit(session, lab("<motto>a</motto>" + port("1", "<speed>10</speed>") + port("2")))
    change = lab("<motto>b</motto><port nc:operation='delete'><name>2</name></port><resolver>r</resolver>")
    session.edit_config(f'<config xmlns="{NETCONF}">{change}</config>', target="candidate")
    request(session, f'<commit><comment xmlns="{OURS}">why &lt;not&gt;</comment></commit>')
    commit(session, motto("b"))
    agent.kill()
    agent.start()

    session = agent.connect()
    first, second = history(session)
    assert first.pop("time") <= second.pop("time")
    made = {"user": "admin", "transport": "ssh", "address": "127.0.0.1", "has-difference": "true"}
    assert (first, second) == (made | {"id": "1"}, made | {"id": "2", "comment": "why <not>"})
    lint(session.get(("subtree", f'<commits xmlns="{COMMITS}"/>')).data_ele, "get")
    assert difference(session, 2) == [
        "delete /lab:lab/port=2 -2",
        "replace /lab:lab/motto -a +b",
        "insert /lab:lab/resolver=r first +r",
    ]
    both = call(session, "get-commit-difference", "<from>2</from><id>0</id>")
    assert [edit.split()[0] for edit in edits(both)] == ["delete"] * 3


def test_load_joins_its_parts_and_has_a_difference_only_in_a_dry_run(start):
    _, session = start()
    start_tags, end_tags = motto("|").split("|")
    parts = "".join(f"<text>{escape(part)}</text>" for part in [start_tags, *"aba", end_tags])
    assert edits(call(session, "load", parts + "<dry-run/>")) == ["create /lab:lab/motto +aba"]
    assert [etree.QName(leaf).localname for leaf in call(session, "load", parts)] == ["changed", "id"]


def test_a_comment_is_never_dropped(start):
    _, session = start()
    edit = "<edit-config><target><{}/></target><config>{}</config><comment>c</comment></edit-config>"
    request(session, edit.format("running", motto(1)))
    assert history(session)[0]["comment"] == "c"
    with pytest.raises(RPCError, match="give it to <commit>"):
        request(session, edit.format("candidate", motto(2)))


def test_each_earlier_configuration_comes_back_exactly(start):
    agent, session = start()
    chance = random.Random(21)

    def some(names):
        return chance.sample(names, chance.randrange(len(names) + 1))

    seen = [running(session)]
    while len(seen) < 25:
        content = [
            f"<step><name>{name}</name><note>{chance.randrange(2)}</note></step>" for name in some("abcd")
        ]
        content += [f"<resolver>{name}</resolver>" for name in some(["x", "y", "both ' and \""])]
        content += [port(name, chance.choice(["<dhcp/>", "<address>::1</address>"])) for name in some("pq")]
        content += some([f"<alarm><level>{chance.randrange(2)}</level></alarm>", "<motto>m</motto>"])
        session.copy_config(
            f'<source xmlns="{NETCONF}"><config>{lab("".join(content))}</config></source>', "running"
        )
        if len(history(session)) == len(seen):
            seen.append(running(session))
    agent.stop()
    agent.start()
    session = agent.connect()
    for number in chance.sample(range(25), 25):
        session.dispatch(etree.fromstring(f'<rollback xmlns="{COMMITS}"><id>{number}</id></rollback>'))
        assert running(session) == seen[number], number


def test_a_rollback_is_a_commit_and_can_be_confirmed(start):
    agent, session = start()
    commit(session, motto(1))
    commit(session, motto(2))
    other = agent.connect()
    with other.locked("running"), pytest.raises(RPCError, match="locked"):
        rollback(session, 1)
    other.edit_config(f'<config xmlns="{NETCONF}">{motto("draft")}</config>', target="candidate")

    assert rollback(session, 1, "<comment>oops</comment><confirm-timeout>600</confirm-timeout>") == "3"
    assert (
        history(session)[2].items()
        >= {"comment": "Rollback to commit 1: oops", "awaits-confirmation": ""}.items()
    )
    with pytest.raises(RPCError, match="awaiting confirmation"):
        rollback(other, 2)
    call(session, "confirm")
    assert "awaits-confirmation" not in history(session)[2]
    assert b">draft<" in etree.tostring(other.get_config("candidate").data_ele)

    rollback(session, 2, "<confirm-timeout>1</confirm-timeout>")
    wait_for(lambda: len(history(session)) == 5, "the timeout")
    assert "user" not in history(session)[4] and "in time" in history(session)[4]["comment"]
    assert difference(session, 5) == ["replace /lab:lab/motto -2 +1"]

    rollback(session, 0, "<confirm-timeout>600</confirm-timeout><persist>p</persist>")
    agent.kill()
    agent.start()
    session = agent.connect()
    assert difference(session, 6) == ["delete /lab:lab/motto -1"]
    assert difference(session, 7) == ["create /lab:lab/motto +1"]


def test_a_start_from_startup_is_in_the_history(start):
    agent, session = start("[datastore]\nstartup = true")
    commit(session, lab("<motto>saved</motto>" + port("a")))
    session.copy_config("running", "startup")
    commit(session, lab("<motto>lost</motto><port nc:operation='delete'><name>a</name></port>" + port("b")))
    lost = running(session)
    agent.stop()
    agent.start()
    session = agent.connect()
    assert "startup" in history(session)[2]["comment"]
    rollback(session, 2)
    assert running(session) == lost


def test_the_history_is_bounded_in_count_and_size(start):
    agent, session = start("[datastore]\ncommit-history-mib = 1")
    for number in range(1, 103):
        commit(session, motto(number))
    assert [int(commit["id"]) for commit in history(session)] == list(range(3, 103))
    for number, cause in [(1, "earliest is that of commit 2"), (103, "latest is 102")]:
        with pytest.raises(RPCError, match=cause):
            rollback(session, number)
    assert difference(session, 3) == ["replace /lab:lab/motto -2 +3"]

    # Each replaces some 0.3 MiB that do not compress.
    for seed in range(6):
        commit(session, motto(random.Random(seed).randbytes(250_000).hex()))
    kept = [commit["has-difference"] for commit in history(session)]
    count = kept.count("true")
    assert count in (2, 3) and kept == ["false"] * (100 - count) + ["true"] * count
    with pytest.raises(RPCError, match="no longer kept"):
        rollback(session, 107 - count)
    assert rollback(session, 108 - count) == "109"
    agent.stop()
    with sqlite3.connect(agent.state_dir / "config.db") as file:
        rows, size = file.execute("SELECT count(*), sum(length(replaced)) FROM commits").fetchone()
    assert rows == 100 and size <= 1 << 20


@as_root
def test_on_a_full_disk_the_history_gives_way_to_commits(start, tmp_path):
    agent, session = start(
        prefix=after_mounting(f"mount -t tmpfs -o size=8m none {tmp_path}"), state_dir=tmp_path
    )
    filler = Path(f"/proc/{agent.process.pid}/root{tmp_path}/filler")
    commit(session, motto(0))
    with pytest.raises(OSError, match="No space"):
        filler.write_bytes(bytes(8 << 20))
    for seed in range(20):
        commit(session, motto(random.Random(seed).randbytes(20_000).hex()))
    assert history(session)[-1]["has-difference"] == "false"
    filler.unlink()
    commit(session, motto(1))
    assert rollback(session, 21) == "23"


def test_without_a_history_the_old_one_goes(start):
    agent, session = start()
    for text in ["hunter2" * 200, "hunter2" * 201, 1]:
        commit(session, motto(text))
    agent.stop()
    _, session = start("[datastore]\ncommit-history = 0", state_dir=agent.state_dir)
    assert not any(b"hunter2" in file.read_bytes() for file in agent.state_dir.glob("config.db*"))
    commit(session, motto(2))
    assert history(session) == []
    with pytest.raises(RPCError, match="keeps no commit history"):
        rollback(session, 0)


def test_secrets_and_what_may_not_be_read_stay_hidden(start):
    agent, admin = start()
    commit(admin, hiding("ops", "/l:lab/l:motto"))
    vault = f'<vault xmlns="{LAB}"><secret><name>hunter1</name></secret></vault>'
    commit(admin, lab("<motto>m</motto>" + port("a", "<password>hunter2</password>")), vault)
    commit(admin, lab(port("a", "<password>hunter3</password>")))
    ops = agent.connect("ops")

    assert "create /ietf-netconf-acm:nacm/write-default +permit" in difference(admin, 1)
    assert difference(admin, 2) == [
        "create /lab:lab/motto +m",
        "create /lab:lab/port=a +a",
        "create /lab:vault/secret",
    ]
    assert difference(admin, 3) == ["replace /lab:lab/port=a/password"]
    assert [difference(ops, number) for number in (1, 2, 3)] == [[], ["create /lab:lab/port=a +a"], []]
    with pytest.raises(RPCError) as refusal:
        rollback(ops, 1)
    assert refusal.value.tag == "access-denied" and "motto" not in str(refusal.value.to_dict())
    rollback(admin, 2)
    assert b"hunter2" in running(admin)


def test_data_of_a_missing_module_is_not_rolled_back_in_part(start, start_agent):
    agent, session = start()
    commit(session, motto(1))
    agent.stop()
    with pytest.raises(RPCError, match="loaded modules do not accept"):
        rollback(start_agent(state_dir=agent.state_dir).connect(), 0)


def test_curl_reads_the_history_and_rolls_back(start_restconf):
    agent, curl = start_restconf("[datastore]\nstartup = true")
    for mtu in (100, 200):
        assert curl("PUT", "data/lab:lab/mtu", {"lab:mtu": mtu}).status in (201, 204)
    commits = curl.get("data/ippmd-commits:commits")
    assert [it["transport"] for it in commits["ippmd-commits:commits"]["commit"]] == ["restconf"] * 2
    lint(commits, "get")

    def post(name, **parameters):
        parameters = {name.replace("_", "-"): value for name, value in parameters.items()}
        return curl("POST", f"operations/ippmd-commits:{name}", {"ippmd-commits:input": parameters})

    (edit,) = post("get-commit-difference").json["ippmd-commits:output"]["difference"]["yang-patch"]["edit"]
    assert (edit["source-value"], edit["value"]) == ({"lab:mtu": 100}, {"lab:mtu": 200})
    assert post("rollback", id=1, confirm_timeout=600).refusal == (400, "missing-element")
    assert post("rollback", id=1, confirm_timeout=600, persist="p").json["ippmd-commits:output"]["id"] == 3
    assert post("confirm", persist_id="p").status == 204
    assert b">100<" in etree.tostring(agent.connect().get_config("startup").data_ele)
