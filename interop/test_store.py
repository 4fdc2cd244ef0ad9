"""The store on a small, full, frozen or odd disk, and through kills and rollbacks."""

import contextlib
import random
import shutil
import signal
import sqlite3
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from lxml import etree

from harness import IPPMD, PATIENCE, ROOT, wait_for
from local import Local, edit_config
from loopback import NETCONF, STAMP, free_udp_ports
from results_model import await_stored, entry, rows
from stamp_model import commit, event, leaves, ours, reflector, sender, state, text
from test_compatibility import leaves_of
from test_faults import after_mounting, as_root, measure

STORE_1 = ROOT / "interop/released/store-1"
DELETION = f"""<stamp xmlns="{STAMP}"><stamp-session-sender>
    <test-session xmlns:nc="{NETCONF}" nc:operation="delete"><session-id>1</session-id></test-session>
    </stamp-session-sender></stamp>"""


def group(name):
    groups = f"<groups><group><name>{name}</name></group></groups>"
    return f'<nacm xmlns="urn:ietf:params:xml:ns:yang:ietf-netconf-acm">{groups}</nacm>'


def on_loopback(count, **stream):
    """A reflector, and so many sessions to it."""
    own, far = free_udp_ports(2)
    ends = dict(sender_udp_port=own, reflector_ip="127.0.0.1", reflector_udp_port=far)
    size = ours("history-size", 10000)
    sessions = [
        sender(size, session_id=n, sender_ip=f"127.0.0.{n}", **ends, **stream) for n in range(1, count + 1)
    ]
    return [reflector(reflector_ip="127.0.0.1", reflector_udp_port=far), *sessions]


def numbers(agent):
    return [it["interval"] for it in rows(agent, "show", "results", "1")]


def await_end(session):
    wait_for(lambda: text(entry(session, 1), "status") == "idle", "the end of the runs")


def run_once(agent, session, **options):
    """Session 1 has one interval of three probes."""
    session.edit_config(
        f'<config xmlns="{NETCONF}">{"".join(on_loopback(1, number_of_packets=3, interval=1000))}</config>'
    )
    session.commit(**options)
    await_end(session)


@contextlib.contextmanager
def small_disk(start_agent, path):
    """An agent with its state on 32 MiB, and that folder as this process sees it."""
    # The mounts last as long as this process, so that the agent can be started again on them.
    mount = after_mounting(f"mount -t tmpfs -o size=32m none {path}")
    with subprocess.Popen([*mount, "cat"], stdin=subprocess.PIPE) as holder:
        folder = Path(f"/proc/{holder.pid}/root{path}")
        wait_for(lambda: shutil.disk_usage(folder).total == 32 << 20, "the mount")
        enter = ["nsenter", f"--mount=/proc/{holder.pid}/ns/mnt"]
        agent = start_agent(prefix=enter, state_dir=path, settings="history.flush-seconds = 10")
        agent.state_dir = folder
        yield agent, folder
        agent.stop()


@pytest.mark.alone
@as_root
def test_commits_succeed_on_a_full_disk_of_32_mib(start_agent, tmp_path):
    with small_disk(start_agent, tmp_path) as (agent, folder):
        (folder / "firmware").write_bytes(bytes(18 << 20))
        session = agent.connect()
        # 800 results a second. More would only queue up, and every read and the stop would wait for them.
        commit(session, *on_loopback(40, number_of_packets=2, interval=50_000, repeat="forever"))

        def oldest_has_made_room():
            assert text(state(session, "history"), "recording") == "true"
            return numbers(agent)[:1] > [1]

        wait_for(oldest_has_made_room, "the history to reach the size of its disk")
        commit(session, group("before"))
        with pytest.raises(OSError, match="No space"):
            (folder / "filler").write_bytes(bytes(32 << 20))
        for number in range(300):
            commit(session, group(number))
        commit(session, DELETION)
        wait_for(
            lambda: text(state(session, "history"), "reason") == "the disk is full", "the recording to stop"
        )

        agent.stop()
        with contextlib.suppress(OSError):
            (folder / "second filler").write_bytes(bytes(32 << 20))
        agent.start()
        session = agent.connect()
        commit(session, group("after"))
        assert len(session.get_config("running").data_ele.findall(".//{*}group")) == 302


@as_root
def test_a_deletion_on_a_short_disk_outlasts_a_restart(start_agent, tmp_path):
    with small_disk(start_agent, tmp_path) as (agent, folder):
        session = agent.connect()
        run_once(agent, session)
        (folder / "filler").write_bytes(bytes(shutil.disk_usage(folder).free - (1 << 20)))
        commit(session, DELETION)
        agent.stop()
        (folder / "filler").unlink()
        agent.start()
        run_once(agent, agent.connect())
        assert (numbers(agent), rows(agent, "report")[0]["sent"]) == ([1], 3)


def test_results_and_alarms_go_on_while_the_disk_of_the_history_is_frozen(start_agent, faulty, tmp_path):
    stall, folder = tmp_path / "stall", tmp_path / "history"
    agent = start_agent(
        prefix=[*faulty, f"STALL_WHILE={stall}", f"STALL_IN={folder}"],
        settings=f"history = {{ dir = '{folder}', flush-seconds = 1 }}",
    )
    session = agent.connect()
    measure(
        session, ours("loss-threshold", 200), ours("availability", "<consecutive-slots>2</consecutive-slots>")
    )
    stall.touch()
    try:
        assert text(event(session, "alarm-notification"), "alarm-type-id").endswith("not-recording")
        assert text(state(session), "recording") == "false"
        off = leaves(stamp_session_reflector=leaves(reflector_enable="false"))
        commit(session, f'<stamp xmlns="{STAMP}">{off}</stamp>')
        assert text(event(session, "alarm-notification"), "alarm-type-id").endswith("test-down")
        announced = int(text(event(session, "stamp-result"), "interval-id"))
        done = subprocess.run(
            [IPPMD, "report", "--state-dir", agent.state_dir],
            capture_output=True,
            text=True,
            timeout=PATIENCE,
        )
        assert done.returncode == 1 and "the disk has not answered" in done.stderr
    finally:
        stall.unlink()
    wait_for(lambda: text(state(session), "recording") == "true", "the recording to resume")
    assert numbers(agent)[:announced] == list(range(1, announced + 1)) and announced > 10
    assert rows(agent, "report")[0]["outages"][0]["ongoing"]


@pytest.mark.parametrize("write", ["result", "deletion"])
def test_a_frozen_disk_raises_the_alarm_after_the_last_test_has_ended(start_agent, faulty, tmp_path, write):
    stall, folder = tmp_path / "stall", tmp_path / "history"
    agent = start_agent(
        prefix=[*faulty, f"STALL_WHILE={stall}", f"STALL_IN={folder}"],
        settings=f"history = {{ dir = '{folder}', flush-seconds = 0 }}",
    )
    session = agent.connect()
    session.create_subscription()
    if write == "deletion":
        run_once(agent, session)
        await_stored(folder, "stamp/1", 1)
        session.edit_config(f'<config xmlns="{NETCONF}">{DELETION}</config>')
        session.commit(confirmed=True)
    stall.touch()
    try:
        if write == "deletion":
            session.commit()
        else:
            run_once(agent, session)
        assert text(event(session, "alarm-notification"), "alarm-type-id").endswith("not-recording")
    finally:
        stall.unlink()
    if write == "deletion":
        run_once(agent, session)
    wait_for(lambda: text(state(session), "recording") == "true", "the recording to resume")
    assert numbers(agent) == [1]


def test_it_runs_where_files_cannot_be_mapped_for_writing(start_agent, faulty, tmp_path):
    shutil.copytree(STORE_1, tmp_path, dirs_exist_ok=True)
    agent = start_agent(prefix=[*faulty, "NO_SHARED_MAPPING=1"], state_dir=tmp_path)
    commit(agent.connect(), group("kept"))
    agent.kill()
    agent.start()
    session = agent.connect()
    assert "kept" in session.get_config("running").data_xml and numbers(agent)[0] == 1
    assert text(state(session), "recording") == "true" and "ERROR" not in agent.log.read_text()


def test_a_history_outlasts_a_deletion_until_that_is_confirmed(agent):
    session = agent.connect()
    run_once(agent, session)
    for undo in "cancel", "kill", "confirm":
        before = numbers(agent)
        await_stored(agent.state_dir, "stamp/1", before[-1])
        session.edit_config(f'<config xmlns="{NETCONF}">{DELETION}</config>')
        session.commit(confirmed=True)
        assert rows(agent, "show") == []
        if undo == "cancel":
            session.cancel_commit()
        elif undo == "kill":
            agent.kill()
            agent.start()
            session = agent.connect()
        else:
            session.commit()
            run_once(agent, session)
        await_end(session)
        assert numbers(agent)[:-1] == ([] if undo == "confirm" else before)
        assert rows(agent, "report")[0]["sent"] == 3 * len(numbers(agent))


@pytest.mark.parametrize("undo", ["cancel", "kill"])
def test_a_test_that_was_never_confirmed_leaves_no_history(agent, undo):
    session = agent.connect()
    run_once(agent, session, confirmed=True)
    if undo == "cancel":
        session.cancel_commit()
    else:
        agent.kill()
        agent.start()
        session = agent.connect()
    run_once(agent, session)
    assert (numbers(agent), rows(agent, "report")[0]["sent"]) == ([1], 3)


def test_a_saved_history_is_used_when_it_is_put_back_after_a_kill(agent, tmp_path):
    session = agent.connect()
    run_once(agent, session)
    agent.stop()
    shutil.copy(agent.state_dir / "history.db", tmp_path)
    agent.start()
    commit(agent.connect(), DELETION)
    agent.kill()
    shutil.copy(tmp_path / "history.db", agent.state_dir)
    agent.start()
    run_once(agent, agent.connect())
    assert (numbers(agent), rows(agent, "report")[0]["sent"]) == ([1, 2], 6)


def test_results_do_not_push_changes_out_of_the_replay_log(start_agent):
    agent = start_agent(settings="datastore.replay-events = 10\nhistory.flush-seconds = 0")
    session = agent.connect()
    commit(session, *on_loopback(1, number_of_packets=1, interval=1000, repeat=39))
    await_end(session)
    # Or it would run again, and its new results could push out the old ones while those are replayed.
    commit(session, DELETION)
    agent.stop()
    agent.start()
    session = agent.connect()
    session.create_subscription(start_time="2020-01-01T00:00:00Z")
    event(session, "netconf-config-change")
    assert int(text(event(session, "stamp-result"), "interval-id")) > 30


def enlarge(folder):
    """Gives a copy of the released store enough to migrate for several transactions."""
    many = "WITH RECURSIVE n(i) AS (SELECT 2 UNION SELECT i + 1 FROM n WHERE i < 300)"
    scripts = {
        "history.db": f"""{many} INSERT INTO intervals SELECT series, i, record
            FROM n, intervals WHERE series = 'stamp/1';
            UPDATE series SET last_interval = 300 WHERE name = 'stamp/1'""",
        "events.db": f"{many} INSERT INTO events SELECT 28 + i, micros, xml FROM n, events WHERE number = 29",
    }
    for name, script in scripts.items():
        with contextlib.closing(sqlite3.connect(folder / name)) as database:
            database.executescript(script)


@pytest.mark.parametrize("is_enlarged, writes", [(False, 150), (True, 600)])
def test_40_kills_during_the_migration_lose_nothing(start_agent, faulty, key, tmp_path, is_enlarged, writes):
    said, choose, kills = etree.parse(STORE_1 / "said.xml").getroot(), random.Random(writes), 0
    while kills < 40:
        folder = Path(shutil.copytree(STORE_1, tmp_path / str(kills)))
        if is_enlarged:
            enlarge(folder)
        serve = [IPPMD, "serve", "--state-dir", folder, "--listen=127.0.0.1:0", "--user", f"u={key}.pub"]
        for _ in range(8):
            command = [*faulty, f"KILL_AT_WRITE={choose.randint(1, writes)}", *serve]
            with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
                is_ready = bool(process.stdout.readline())
                process.kill()
            assert process.returncode == -signal.SIGKILL
            kills += not is_ready
            if is_ready:
                break

        agent = start_agent(state_dir=folder)
        session = agent.connect()
        if not is_enlarged:
            assert not leaves_of(said.find("{*}data")) - leaves_of(session.get().data_ele)
        (old,) = rows(agent, "report", "1", "--from", "2026-12-21T17:00:00Z", "--to", "2026-12-21T18:00:00Z")
        assert (old["sent"], old["p99-ns"]) == (1500 if is_enlarged else 5, None)
        assert old["available-ns"] == 26282965 and "there are no delay percentiles" in old["notes"]
        session.create_subscription(start_time="2020-01-01T00:00:00Z", stop_time="2026-12-21T18:00:00Z")
        replayed = 0
        while session.take_notification(timeout=PATIENCE).notification_ele.find("{*}replayComplete") is None:
            replayed += 1
        assert replayed == (328 if is_enlarged else 29)
        agent.stop()


FLUSH_SECONDS = 2
# For a write that is due, on a busy machine.
SLACK = 1.5


def live_until_killed(agent, seconds, commits):
    """Commits, and takes results. Returns the time of each by session and number, and that of the kill."""
    arrivals, killed_at = {}, []

    def kill():
        killed_at.append(time.monotonic())
        agent.process.kill()

    with Local(agent) as editor, Local(agent) as subscriber, contextlib.suppress(ConnectionError):
        subscriber.call('<create-subscription xmlns="urn:ietf:params:xml:ns:netconf:notification:1.0"/>')
        threading.Timer(seconds, kill).start()
        while True:
            editor.call(edit_config(group(name := f"{agent.process.pid}-{len(commits)}")))
            commits.append(name)
            for _ in range(2):
                if (result := subscriber.receive().find("{*}stamp-result")) is not None:
                    arrivals[text(result, "session-id"), int(text(result, "interval-id"))] = time.monotonic()
    agent.kill()
    return arrivals, killed_at[0]


@pytest.mark.alone
def test_120_kills_at_random_lose_no_commit_and_only_the_results_that_the_setting_allows(start_agent):
    def kill_20_times(seed, agent):
        choose, commits, announced, checked = random.Random(seed), [], set(), 0
        with Local(agent) as editor:
            editor.call(
                edit_config(
                    "".join(
                        on_loopback(3, number_of_packets="forever", interval=100_000, measurement_interval=1)
                    )
                )
            )
        wait_for(lambda: len(numbers(agent)) > 1 + FLUSH_SECONDS, "the first results")
        for _ in range(20):
            arrivals, killed_at = live_until_killed(agent, choose.uniform(0, 6), commits)
            agent.start()
            stored = {(it["test"], it["interval"]) for it in rows(agent, "show", "results")}
            due = {
                result for result, arrival in arrivals.items() if arrival < killed_at - FLUSH_SECONDS - SLACK
            }
            assert due <= stored and not announced & arrivals.keys()
            announced, checked = announced | arrivals.keys(), checked + len(due)
            with Local(agent) as reader:
                running = reader.call("<get-config><source><running/></source></get-config>")
            assert set(commits) <= {it.text for it in running.iterfind(".//{*}group/{*}name")}
        assert "ERROR" not in agent.log.read_text()
        return checked

    agents = [start_agent(settings=f"history.flush-seconds = {FLUSH_SECONDS}") for _ in range(6)]
    with ThreadPoolExecutor(len(agents)) as pool:
        assert sum(pool.map(kill_20_times, range(len(agents)), agents)) > 50
