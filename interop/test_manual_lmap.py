"""The examples of docs/lmap.md. `test_reactions.py` runs its alarm event."""

import csv

import pytest

from harness import needs
from lmap_model import lmap
from stamp_model import commit, event, expect, leaves


@pytest.mark.manual("docs/lmap.md", "A first schedule")
def test_the_first_schedule_reports_to_the_collector(manual, box):
    needs("openssl")
    box.run(manual.block("openssl req"))
    box.save("lmap.toml", manual.block("[lmap.channels.noc]"))
    reflect, collect, serve = manual.block("ippmd serve").replace("\\\n", "").splitlines()
    show, export = manual.block("--export csv").splitlines()
    with (
        box.terminal(reflect, ready="8620"),
        box.terminal(f"{collect.strip()} 2>&1", ready="8443"),
        box.terminal(serve, ready="ippmd ready"),
    ):
        box.await_text(export, "RTLoss")
        assert "sla" in box.run(show).split()
        rows = list(csv.DictReader(box.run(export).splitlines()))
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
