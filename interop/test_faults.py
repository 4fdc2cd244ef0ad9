"""Faults of the machine, each with the outcome that docs/faults.md states."""

import contextlib
import os
import sqlite3
import subprocess
import time
from pathlib import Path

import pytest
from ncclient.operations import RPCError

from harness import PATIENCE, wait_for
from loopback import free_udp_ports
from stamp_model import commit, event, ours, reflector, sender, state, text

as_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root can mount")


def measure(session, *more):
    """A test against the agent's own reflector, with a result each second."""
    own, far = free_udp_ports(2)
    ends = dict(sender_ip="127.0.0.1", sender_udp_port=own, reflector_ip="127.0.0.1", reflector_udp_port=far)
    stream = dict(number_of_packets="forever", interval=20_000, measurement_interval=1)
    commit(
        session, reflector(reflector_ip="127.0.0.1", reflector_udp_port=far), sender(*more, **ends, **stream)
    )
    session.create_subscription()
    event(session, "stamp-result")


def refusal(agent, prefix=()):
    done = subprocess.run([*prefix, *agent.command], capture_output=True, text=True, timeout=PATIENCE)
    assert done.returncode == 1 and not done.stdout, done.stderr
    return done.stderr


def after_mounting(commands):
    """What follows it runs with mounts that nobody else sees."""
    return ["unshare", "--mount", "sh", "-ec", f'{commands}; exec "$@"', "sh"]


@as_root
def test_a_full_disk_stops_recording_and_large_edits_but_no_test_and_all_resumes(start_agent, tmp_path):
    agent = start_agent(
        prefix=after_mounting(f"mount -t tmpfs -o size=8m none {tmp_path}"),
        state_dir=tmp_path,
        settings="history.flush-seconds = 1",
    )
    session, filler = agent.connect(), Path(f"/proc/{agent.process.pid}/root{tmp_path}/filler")
    measure(session)
    before = session.get_config("running").data_xml
    with pytest.raises(OSError, match="No space"):
        filler.write_bytes(bytes(8 << 20))

    group = f"<groups><group><name>{'g' * 200_000}</name></group></groups>"
    edit = f'<nacm xmlns="urn:ietf:params:xml:ns:yang:ietf-netconf-acm">{group}</nacm>'
    with pytest.raises(RPCError, match="full"):
        commit(session, edit)
    assert session.get_config("running").data_xml == before
    wait_for(lambda: int(text(state(session), "unrecorded-intervals")) > 0, "the recording to stop")
    numbers = [int(text(event(session, "stamp-result"), "interval-id")) for _ in range(4)]
    assert numbers == [2, 3, 4, 5] and "results are not being recorded" in agent.log.read_text()

    filler.unlink()
    commit(session, edit)
    wait_for(lambda: "results are being recorded again" in agent.log.read_text(), "the recording to resume")


@as_root
def test_a_read_only_disk_stops_the_start(agent):
    agent.stop()
    said = refusal(agent, after_mounting(f"mount --bind -o ro {agent.state_dir} {agent.state_dir}"))
    assert "config.db" in said


@pytest.mark.parametrize("fault, words", [("damaged", "is damaged"), ("newer", "from a newer ippmd")])
def test_a_store_that_cannot_be_read_stops_the_start_and_is_kept(agent, fault, words):
    commit(agent.connect(), reflector(reflector_ip="127.0.0.1", reflector_udp_port=free_udp_ports(1)[0]))
    agent.stop()
    store = agent.state_dir / "config.db"
    if fault == "newer":
        with contextlib.closing(sqlite3.connect(store)) as database:
            database.execute("PRAGMA user_version = 1000")
    else:
        store.write_bytes(store.read_bytes()[:6000])
    before = store.read_bytes()
    assert words in refusal(agent) and store.read_bytes() == before


def test_a_pause_of_ten_seconds_is_neither_loss_nor_an_outage(agent, session):
    measure(session, ours("availability", "<consecutive-slots>2</consecutive-slots>"))
    with agent.paused():
        time.sleep(10)
    results = [event(session, "stamp-result")]
    while int(text(results[-1], "missed-slots")) < 400:
        results.append(event(session, "stamp-result"))
    results.append(event(session, "stamp-result"))
    # The probe that was under way when the pause began may have waited for the paused reflector.
    assert sum(int(text(it, "two-way-loss/loss-count")) for it in results) <= 1
    assert {text(it, "unavailable-time") for it in results} == {"0"} and int(
        text(results[-1], "rcv-packets")
    ) > 0


def test_every_state_file_is_private_whatever_the_umask(start_agent, tmp_path):
    agent = start_agent(
        prefix=["sh", "-c", 'umask 0; exec "$@"', "sh"], settings=f"history.dir = '{tmp_path}/h'"
    )
    session = agent.connect()
    measure(session)
    flow = "<name>f</name><interface>absent0</interface><direction>egress</direction><role>mark</role>"
    commit(session, f'<marking xmlns="urn:ippmd:yang:ippmd-marking"><flow>{flow}</flow></marking>')
    paths = [path for folder in (agent.state_dir, tmp_path / "h") for path in [folder, *folder.rglob("*")]]
    assert {"config.db", "events.db", "lmap.db", "history.db", "marking"} <= {path.name for path in paths}
    shared = {path.name for path in paths if path.stat().st_mode & 0o077 and ".pub" not in path.name}
    # The socket asks who has connected, and its folder is private.
    assert shared <= {"netconf.sock"}
