"""The examples of docs/lmap.md. `test_reactions.py` runs its alarm event."""

import csv
import shutil

import pytest

from harness import ROOT, wait_for
from lmap_model import lmap
from manual import shell, shell_environment
from stamp_model import commit, event, expect, leaves


@pytest.mark.manual("docs/lmap.md", "A first schedule")
def test_the_first_schedule_reports_to_the_collector(manual, hosts, tmp_path, key):
    host = hosts[0]
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    (tmp_path / ".ssh").mkdir()
    shutil.copy(f"{key}.pub", tmp_path / ".ssh")
    shell(manual.block("openssl req"), tmp_path)
    (tmp_path / "lmap.toml").write_text(manual.block("[lmap.channels.noc]"))
    reflect, collect, serve = manual.block("ippmd serve").replace("\\\n", "").splitlines()
    show, export = manual.block("--export csv").splitlines()
    path = shell_environment(tmp_path)["PATH"]

    def terminal(command, ready):
        reader = ["env", "--chdir", tmp_path, f"HOME={tmp_path}", f"PATH={path}"]
        return host.running(*reader, "bash", "-c", f"exec {command}", ready=ready)

    with terminal(reflect, "8620"), terminal(collect, "8443"), terminal(serve, "ippmd ready"):
        # The measurement takes ten seconds, and each look costs a process.
        wait_for(lambda: "RTLoss" in shell(f"sleep 0.5; {export}", tmp_path), "the report")
        assert "sla" in shell(show, tmp_path).split()
        rows = list(csv.DictReader(shell(export, tmp_path).splitlines()))
    assert [(row["schedule"], row["status"], row["metric"].split("_")[0]) for row in rows] == [
        ("sla", "0", "RTDelay"),
        ("sla", "0", "RTLoss"),
    ]
    assert float(rows[0]["value"]) > 0


@pytest.mark.manual("docs/lmap.md", "Programs")
def test_a_program_gets_the_options_that_the_settings_allow(manual, start_agent, tmp_path):
    program = tmp_path / "traceroute-csv"
    program.write_text('#!/bin/sh\necho name,value\necho "$1,$2"\n')
    program.chmod(0o755)
    settings = manual.block("[lmap.programs.traceroute]", {"/usr/local/bin": tmp_path})
    session = start_agent(settings=settings).connect()
    session.create_subscription()

    def action(name):
        option = leaves(id=1, name=f"--{name}", value="192.0.2.2")
        return leaves(action=leaves(name=name, task="trace", option=option))

    schedule = leaves(name="s", start="now", execution_mode="sequential") + action("target") + action("other")
    tasks = leaves(task=leaves(name="trace", program="traceroute"))
    events = leaves(event=leaves(name="now", immediate=""))
    commit(session, lmap(leaves(tasks=tasks, events=events, schedules=leaves(schedule=schedule))))
    allowed = event(session, "action-result")
    expect(allowed, {"action": "target", "status": 0})
    assert [it.text for it in allowed.iterfind(".//{*}row/{*}value")] == ["--target", "192.0.2.2"]
    assert "do not allow" in event(session, "action-result").findtext("{*}message")
