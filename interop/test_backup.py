"""`ippmd backup` of an agent at work, and `ippmd restore` of good and bad files."""

import base64
import hashlib
import itertools
import os
import random
import shutil
import signal
import sqlite3
import struct
import subprocess
import tempfile
import threading
import zlib
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path

import pytest
from lxml import etree
from ncclient.xml_ import to_ele

from access_model import NACM, permit, refusal, user
from commits_model import history
from harness import IPPMD, PATIENCE, ROOT, USER, lint, run, wait_for
from local import Local, edit_config
from results_model import alarms, entry, printed, rows
from stamp_model import KEY_CHAIN, commit, event, state, text
from test_factory_default import LMAP, RESET, SAY, broken_test, stored
from test_faults import after_mounting, as_root
from test_store import STORE_1, group, numbers, on_loopback, run_once, small_disk

BACKUP = "urn:ippmd:yang:ippmd-backup"
START = f'<start-backup xmlns="{BACKUP}"/>'
HEADER = b"ippmd backup\n" + struct.pack(">I", 1)
RELEASED = ROOT / "interop/released/backup-1"
BUSY = dict(number_of_packets=2, interval=20_000, repeat="forever")


def ballast():
    """So much configuration that a backup waits for its client before it has read the history."""
    comment = random.Random(1).randbytes(400_000).hex()
    rule = f"<rule><name>r</name><action>deny</action><comment>{comment}</comment></rule>"
    return f'<nacm xmlns="{NACM}"><rule-list><name>ballast</name>{rule}</rule-list></nacm>'


def read_request(number):
    return to_ele(f'<read-backup xmlns="{BACKUP}"><id>{number}</id></read-backup>')


def begin(session):
    return text(to_ele(session.dispatch(to_ele(START)).xml), "id")


def read_all(session, number):
    parts = []
    while not parts or parts[-1].find("{*}last") is None:
        parts.append(etree.fromstring(session.dispatch(read_request(number)).xml.encode()))
    return b"".join(base64.b64decode(text(part, "data")) for part in parts)


def restore(file, folder, *more, prefix=()):
    command = [*prefix, IPPMD, "restore", file, "--state-dir", folder, *more]
    return subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)


def restored(start_agent, file, folder, rsa_host_key, **options):
    done = restore(file, folder)
    assert done.returncode == 0, done.stderr
    return start_agent(state_dir=folder, host_key=rsa_host_key, **options)


def running(agent):
    with Local(agent) as local:
        return etree.tostring(local.call("<get-config><source><running/></source></get-config>"))


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def sealed(content, header=HEADER):
    """A backup with a right checksum."""
    body = header + zlib.compress(content, wbits=-15)
    return body + hashlib.sha256(body).digest()


def now():
    return datetime.now(UTC).isoformat()


@pytest.mark.parametrize("fault", ["NONE=1", "NO_SHARED_MAPPING=1"])
def test_a_backup_shows_one_moment_while_commits_and_results_go_on(
    start_agent, faulty, fault, tmp_path, rsa_host_key
):
    agent = start_agent(prefix=[*faulty, fault])
    session = agent.connect()
    commit(session, ballast(), KEY_CHAIN, *on_loopback(3, **BUSY))
    wait_for(lambda: len(numbers(agent)) > 3, "results")
    configuration, before = running(agent), rows(agent, "show", "results", "1")
    number = begin(session)
    after = numbers(agent)[-1]

    # Over 60 results of a test are written at once.
    commit(session, group("later"))
    wait_for(lambda: numbers(agent)[-1] > after + 65, "results to be written meanwhile")
    (tmp_path / "backup").write_bytes(read_all(session, number))
    wait_for(lambda: not (agent.state_dir / "history.db-wal").exists(), "the usual journal")
    recording, all_numbers = state(session, "history"), numbers(agent)
    assert (text(recording, "recording"), text(recording, "unrecorded-intervals")) == ("true", "0")
    assert all_numbers == list(range(1, len(all_numbers) + 1))
    assert b"not-recording" not in b"".join(map(etree.tostring, alarms(session).iterfind(".//{*}alarm")))
    agent.stop()

    copy = restored(start_agent, tmp_path / "backup", tmp_path / "state", rsa_host_key)
    assert running(copy) == configuration
    found = wait_for(
        lambda: (it := rows(copy, "show", "results", "1"))[-1]["interval"] > after and it, "more"
    )
    kept = [row for index, row in enumerate(found, 1) if row["interval"] == index]
    assert kept[: len(before)] == before and len(kept) <= after


def test_the_command_saves_reports_and_the_time_until_the_restore_is_unmeasured(
    start_agent, key, tmp_path, rsa_host_key
):
    agent = start_agent()
    session, start = agent.connect(), now()
    commit(session, *on_loopback(1, number_of_packets="forever", interval=10_000, measurement_interval=1))
    wait_for(lambda: numbers(agent), "a result")
    agent.stop()
    span = ["report", "--from", start, "--to", now()]
    agent.start()
    report, done, last = rows(agent, *span), threading.Event(), [0]

    def keep_committing():
        with Local(agent) as local:
            while not done.is_set():
                local.call(edit_config(group(f"{last[0] + 1}-a") + group(f"{last[0] + 1}-b")))
                last[0] += 1

    (tmp_path / "hosts").write_text(
        f"[127.0.0.1]:{agent.port} {(agent.state_dir / 'ssh_host_ed25519_key.pub').read_text()}"
    )
    ssh = ["--ssh", f"{USER}@127.0.0.1:{agent.port}", "-i", key, "--known-hosts", tmp_path / "hosts"]
    with ThreadPoolExecutor() as pool:
        committing = pool.submit(keep_committing)
        try:
            least = wait_for(lambda: last[0], "a commit")
            run(IPPMD, "backup", tmp_path / "backup", *ssh)
        finally:
            done.set()
        committing.result()
    gap = now()
    assert (tmp_path / "backup").stat().st_mode & 0o777 == 0o600
    assert sorted(path.name for path in tmp_path.iterdir()) == ["backup", "hosts"]
    assert "an agent is running" in restore(tmp_path / "backup", agent.state_dir, "--force").stderr
    agent.stop()

    gap = ["report", "--from", gap, "--to", now()]
    copy = restored(start_agent, tmp_path / "backup", tmp_path / "state", rsa_host_key)
    assert rows(copy, *span) == report and report[0]["sent"] > 0
    (row,) = rows(copy, *gap)
    assert (row["available-ns"], row["unavailable-ns"]) == (0, 0) and row["unmeasured-ns"] > 0
    names = {it.text for it in etree.fromstring(running(copy)).iterfind(".//{*}group/{*}name")}
    assert len(names) >= 2 * least
    assert names == {f"{n}-{half}" for n in range(1, len(names) // 2 + 1) for half in "ab"}
    replay = copy.connect()
    replay.create_subscription(start_time=start)
    assert text(event(replay, "stamp-result"), "session-id") == "1"


def test_commits_alarms_and_queued_results_are_restored(start_agent, tmp_path, rsa_host_key):
    agent = start_agent(settings=SAY)
    session = agent.connect()
    commit(session, LMAP)
    commit(session, broken_test())
    raised = wait_for(lambda: text(alarms(session), "alarm/time-created"), "an alarm")
    wait_for(lambda: b"queued-words" in stored(agent, "lmap"), "a result")
    printed(agent, "backup", tmp_path / "backup")
    commits = printed(agent, "config", "history")
    agent.stop()

    copy = restored(start_agent, tmp_path / "backup", tmp_path / "state", rsa_host_key, settings=SAY)
    session = copy.connect()
    assert printed(copy, "config", "history") == commits and len(history(session)) == 2
    assert text(alarms(session), "alarm/time-created") == raised
    assert b"queued-words" in stored(copy, "lmap")
    printed(copy, "config", "rollback", "1")
    assert b"missing0" not in running(copy) and b"queued-words" in running(copy)


def test_a_commit_that_awaits_confirmation_is_undone(agent, session, start_agent, tmp_path, rsa_host_key):
    commit(session, group("confirmed"))
    confirmed = running(agent)
    run_once(agent, session, confirmed=True)
    assert "awaits confirmation" in printed(agent, "backup", tmp_path / "backup")
    assert running(restored(start_agent, tmp_path / "backup", tmp_path / "state", rsa_host_key)) == confirmed


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM])
def test_a_command_that_is_ended_leaves_no_draft(agent, tmp_path, ending):
    with agent.paused():
        command = subprocess.Popen([IPPMD, "backup", tmp_path / "backup", "--socket", agent.state_dir])
        wait_for(lambda: any(tmp_path.iterdir()), "the draft")
        command.send_signal(ending)
        assert command.wait(PATIENCE) == 1 and not any(tmp_path.iterdir())


def test_only_administrators_take_backups_and_the_latest_one_counts(start_agent, key):
    agent = start_agent(settings=user("bob", key))
    session, bob = agent.connect(), agent.connect("bob")
    commit(session, ballast(), permit("ippmd-backup"))
    first, second = begin(session), begin(session)
    assert refusal(bob.dispatch, to_ele(START)).tag == "access-denied"
    assert refusal(bob.dispatch, read_request(second)).tag == "access-denied"
    assert "no such backup" in refusal(session.dispatch, read_request(first)).message
    reply = read_request(second)
    reply[:] = etree.fromstring(session.dispatch(read_request(second)).xml.encode())
    lint([reply], "reply")
    # The agent is now stopped in the middle of a backup.


@as_root
def test_on_a_short_disk_the_backup_gives_way_to_the_results(start_agent, tmp_path):
    with small_disk(start_agent, tmp_path) as (agent, folder):
        (folder / "firmware").write_bytes(bytes(20 << 20))
        session = agent.connect()
        commit(session, ballast(), *on_loopback(10, **BUSY))
        number = begin(session)
        frozen = (folder / "history.db").stat().st_mtime_ns
        wait_for(lambda: (folder / "history.db").stat().st_mtime_ns != frozen, "the allowance to be used up")
        assert "than the disk can hold back" in refusal(read_all, session, number).message
        assert text(state(session, "history"), "unrecorded-intervals") == "0"


def test_a_released_backup_restores(start_agent, tmp_path, rsa_host_key):
    (tmp_path / "settings.toml").write_text(settings := f"history.dir = '{tmp_path}/elsewhere'\n")
    assert restore(RELEASED, tmp_path / "state", "--settings", tmp_path / "settings.toml").returncode == 0
    assert not (tmp_path / "state/history.db").exists()
    agent = start_agent(state_dir=tmp_path / "state", host_key=rsa_host_key, settings=settings)
    assert b"<name>released</name>" in running(agent)
    assert rows(agent, "show", "results", "1")[0]["sent"] == 3
    assert text(entry(agent.connect(), 1), "health") != "ok"


@as_root
def test_the_packaged_settings_count_for_their_own_state_folder(tmp_path):
    (tmp_path / "ippmd").mkdir()
    (tmp_path / "ippmd/ippmd.toml").write_text(
        f"state-dir = '{tmp_path}/own'\nhistory.dir = '{tmp_path}/ram'"
    )
    for name in "own", "other":
        done = restore(RELEASED, tmp_path / name, prefix=after_mounting(f"mount --bind {tmp_path} /etc"))
        assert done.returncode == 0, done.stderr
    assert sorted(path.parent.name for path in tmp_path.glob("*/history.db")) == ["other", "ram"]


def test_the_history_of_a_running_agent_is_not_replaced(start_agent, tmp_path):
    agent = start_agent(settings=f"history.dir = '{tmp_path}/history'")
    done = restore(RELEASED, tmp_path / "trial", "--settings", agent.settings, "--force")
    assert f"an agent is running on {tmp_path}/history" in done.stderr
    agent.stop()
    assert restore(RELEASED, agent.state_dir, "--settings", agent.settings, "--force").returncode == 0


def test_an_upgraded_store_is_restored_with_its_marking_and_a_reset_deletes_that(
    start_agent, tmp_path, rsa_host_key
):
    def blocks(agent):
        with closing(sqlite3.connect(agent.state_dir / "marking/history.db")) as database:
            return set(database.execute("SELECT series, number, record FROM intervals"))

    agent = start_agent(state_dir=Path(shutil.copytree(STORE_1, tmp_path / "old")), host_key=rsa_host_key)
    printed(agent, "backup", tmp_path / "backup")
    configuration, results = running(agent), rows(agent, "show", "results", "1")
    agent.stop()
    copy = restored(start_agent, tmp_path / "backup", tmp_path / "state", rsa_host_key)
    assert running(copy) == configuration and rows(copy, "show", "results", "1")[0] == results[0]
    copy.stop()
    assert len(blocks(copy) & blocks(agent)) > 1
    copy.start()
    copy.connect().dispatch(to_ele(RESET))
    copy.stop()
    assert not blocks(copy)


def test_a_bad_backup_is_refused_and_the_old_state_is_untouched(agent, session, tmp_path):
    commit(session, group("old"))
    agent.stop()
    old, whole = contents(agent.state_dir), RELEASED.read_bytes()
    content = zlib.decompress(whole[len(HEADER) : -32], wbits=-15)
    name = b"\x0ahistory.db"
    cases = [(whole[:length], "cut short") for length in (5, 20, len(whole) // 2, len(whole) - 1)]
    cases += [
        (b"", "not a backup"),
        (b"<config/>", "not a backup"),
        (whole + b"\n", "altered"),
        (whole[:99] + bytes([whole[99] ^ 1]) + whole[100:], "altered"),
        (sealed(content, HEADER[:-1] + b"\x02"), "newer ippmd"),
        (sealed(content.replace(name + b"\0\0\0", name + b"\0\0\1")), "newer ippmd"),
        (sealed(content.replace(name, b"\x0a../outside")), "does not know"),
        (sealed(content.replace(b"\x05spans", b'\x05a";--')), "table is unknown"),
        (sealed(content[:-9]), "ends early"),
        (sealed(content[:8] + b"E"), "no configuration"),
    ]
    for bad, cause in cases:
        (tmp_path / "bad").write_bytes(bad)
        done = restore(tmp_path / "bad", agent.state_dir, "--force")
        assert done.returncode == 1 and cause in done.stderr, (cause, done.stderr)
        assert contents(agent.state_dir) == old
    assert "give --force" in restore(RELEASED, agent.state_dir).stderr
    assert contents(agent.state_dir) == old


def test_a_restore_that_is_killed_leaves_all_of_the_old_state_or_all_of_the_new(
    agent, session, faulty, tmp_path, start_agent
):
    commit(session, group("old"))
    # The journals of a kill must not be replayed into the new files.
    agent.kill()
    (agent.state_dir / "netconf.sock").unlink()

    def databases(folder):
        return {path.name: content for path, content in contents(folder).items() if path.suffix == ".db"}

    old, mixed, outcomes = databases(agent.state_dir), None, []
    for write in itertools.count(1):
        folder = Path(shutil.copytree(agent.state_dir, tmp_path / str(write)))
        done = restore(RELEASED, folder, "--force", prefix=[*faulty, f"KILL_AT_WRITE={write}"])
        if done.returncode != -signal.SIGKILL:
            break
        if databases(folder) != old and not mixed:
            mixed = Path(shutil.copytree(folder, tmp_path / "mixed"))
        # It clears up, and then refuses.
        assert "give --force" in restore(RELEASED, folder).stderr
        assert not list(folder.glob("*restor*"))
        outcomes.append(databases(folder))
        shutil.rmtree(folder)
    new = databases(folder)
    assert done.returncode == 0 and [it for it, _ in itertools.groupby(outcomes)] == [old, new]
    copy = start_agent(state_dir=mixed)
    assert b"released" in running(copy) and b"<name>old<" not in running(copy) and numbers(copy)[0] == 1


@as_root
def test_root_restores_for_the_owner_of_the_folder():
    # That user cannot enter `tmp_path`.
    with tempfile.TemporaryDirectory() as folder:
        os.chown(folder, 65534, 65534)
        assert restore(RELEASED, folder).returncode == 0
        found = {(it.st_uid, it.st_gid, it.st_mode & 0o777) for it in map(os.stat, contents(Path(folder)))}
        assert found == {(65534, 65534, 0o600)}
