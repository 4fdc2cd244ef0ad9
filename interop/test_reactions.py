"""Alarms run programs through LMAP, while the kernel cuts and repairs a path."""

import json
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path
from xml.sax.saxutils import escape

import pytest
from lxml import etree
from ncclient.manager import Manager

from harness import ROOT, lint, wait_for
from lmap_model import lmap
from results_model import PROMETHEUS, alarms, entry, label, reporting, samples
from stamp_model import commit, event, expect, leaves, ours, reflector, sender, text
from test_health import CONTINUOUS, WINDOW
from twamp_model import loopback_address

# Notes how it was run.
WITNESS = """
import json, os, sys
alarm = {name: value for name, value in os.environ.items() if name.startswith("IPPMD_")}
run = dict(alarm, parent=os.getppid(), arguments=sys.argv[2:], input=sys.stdin.read())
with open(sys.argv[1], "a") as file:
    print(json.dumps(run), file=file)
sys.exit(int(os.environ["STATUS"]))
"""


class Witness:
    def __init__(self, folder: Path, status: int = 0) -> None:
        self.file = folder / "runs"
        self.file.touch()
        self.settings = f"""
            [lmap.programs.witness]
            path = "{sys.executable}"
            arguments = {json.dumps(["-c", WITNESS, str(self.file)])}
            environment.STATUS = "{status}"
        """

    def runs(self) -> list[dict]:
        return [json.loads(line) for line in self.file.read_text().split("\n")[:-1]]

    def states(self) -> list[tuple[str, str]]:
        return [(run["IPPMD_ALARM_TEST"], run["IPPMD_ALARM_STATE"]) for run in self.runs()]


def reaction(rule: str = "", more_actions: str = "") -> str:
    """An event for `test-down`, and a schedule that runs the witness."""
    rule += leaves(alarm_type="test-down", hold_down=1)
    alarm = f'<alarm xmlns="urn:ippmd:yang:ippmd-lmap">{rule}</alarm>'
    tasks = "".join(leaves(task=leaves(name=it, program=it)) for it in ("witness", "lmap-report"))
    schedule = leaves(name="react", start="outage", action=leaves(name="run", task="witness")) + more_actions
    events = leaves(event=leaves(name="outage") + alarm)
    return lmap(leaves(tasks=tasks, events=events, schedules=leaves(schedule=schedule)))


def watched(number: int, address: str, far: str, *more: str) -> str:
    """A session that finds an outage within seconds, and takes no slow moment for one."""
    judged = ours("availability", WINDOW), ours("loss-threshold", 2000)
    ends = dict(sender_ip=address, sender_udp_port=50000 + number, reflector_ip=far)
    return sender(*judged, *more, session_id=number, **CONTINUOUS, **ends)


def statistics(session: Manager) -> etree._Element:
    return session.get(("subtree", lmap("<events/>"))).data_ele.find(".//{*}statistics")


def await_health(session: Manager, health: str, *numbers: int) -> None:
    for number in numbers:
        wait_for(lambda number=number: text(entry(session, number), "health") == health, health)


def await_quiet(session: Manager, firings: int) -> None:
    """Fails unless the event has fired so often, and has nothing left to do."""
    wait_for(lambda: int(text(statistics(session), "firings")) >= firings, "the firings")
    wait_for(lambda: text(statistics(session), "held-down") == "0", "the end of the hold-downs")
    expect(statistics(session), {"firings": firings, "waiting": 0, "held-down": 0, "dropped": 0})
    schedules = "subtree", lmap("<schedules/>")
    wait_for(lambda: text(session.get(schedules).data_ele, "state") == "enabled", "the end of the run")


@pytest.fixture
def reflecting(hosts, start_agent):
    commit(hosts[1].connect(start_agent(prefix=hosts[1].prefix)), reflector())


def test_an_outage_runs_a_program_once_with_its_details_as_data(hosts, reflecting, start_agent, tmp_path):
    (near, far), witness, trace = hosts, Witness(tmp_path), tmp_path / "t"
    description = f"$(touch {trace}); `touch {trace}` '\" \\ $HOME\n| *"
    customer = f"-x' && touch {trace} #"
    agent = start_agent(prefix=near.prefix, settings=PROMETHEUS + witness.settings)
    session = near.connect(agent)
    session.create_subscription()
    whose = ours("description", escape(description)), ours("label", label("our-customer", customer))
    chosen, other = watched(1, near.ipv4, far.ipv4, *whose), watched(2, near.ipv4, far.ipv4)
    commit(session, chosen, other, reaction(leaves(label=label("our-customer", customer))))
    await_health(session, "ok", 1, 2)

    far.filter("udp dport 862 drop")
    result = event(session, "action-result")
    (run,) = witness.runs()
    said, when = run.pop("IPPMD_ALARM_TEXT"), run.pop("IPPMD_ALARM_TIME")
    assert run == {
        "parent": agent.process.pid,
        "arguments": [],
        "input": "",
        "IPPMD_ALARM_STATE": "raised",
        "IPPMD_ALARM_TYPE": "test-down",
        "IPPMD_ALARM_SEVERITY": "critical",
        "IPPMD_ALARM_RESOURCE": "/ippmd-results:tests/test[protocol='stamp'][id='1']",
        "IPPMD_ALARM_PROTOCOL": "stamp",
        "IPPMD_ALARM_TEST": "1",
        "IPPMD_ALARM_DESCRIPTION": description,
        "IPPMD_ALARM_SOURCE": "192.0.2.1:50001",
        "IPPMD_ALARM_TARGET": "192.0.2.2:862",
        "IPPMD_ALARM_LABEL_our_customer": customer,
    }
    changes = alarms(session).iterfind(".//{*}status-change")
    listed = {(datetime.fromisoformat(text(it, "time")), text(it, "alarm-text")) for it in changes}
    assert (datetime.fromisoformat(when), said) in listed and description in said
    options = {text(it, "name"): text(it, "value") for it in result.iterfind("{*}option")}
    assert (options["alarm-state"], options["alarm-label-our_customer"]) == ("raised", customer)
    lint([result.getparent()], "nc-notif")
    await_health(session, "down", 1, 2)
    await_quiet(session, firings=1)
    lint(session.get(("subtree", lmap(""))).data_ele)
    assert samples(agent, near.prefix)['ippmd_event_alarms_waiting{event="outage"}'] == "0"

    agent.stop()
    agent.start()
    session = near.connect(agent)
    await_health(session, "down", 1, 2)
    await_quiet(session, firings=0)
    far.filter()
    await_health(session, "ok", 1, 2)
    await_quiet(session, firings=1)
    assert witness.states() == [("1", "raised"), ("1", "cleared")]
    assert witness.runs()[1]["IPPMD_ALARM_DESCRIPTION"] == description and not trace.exists()


def test_many_outages_in_a_maintenance_window_each_run_once_after_it_and_are_reported(
    start_agent, relay, tmp_path
):
    witness, numbers, address = Witness(tmp_path, status=3), range(1, 9), loopback_address()
    session = start_agent(settings=relay.settings + witness.settings).connect()

    def window(hours):
        now = datetime.now(UTC)
        span = dict(
            start=(now - timedelta(hours=2)).isoformat(), end=(now + timedelta(hours=hours)).isoformat()
        )
        return reporting(leaves(maintenance_window=leaves(name="works", **span)))

    channel = leaves(id=1, name="channel", value="relay")
    report = leaves(action=leaves(name="send", task="lmap-report", option=channel))
    # Nothing reflects at that address.
    commit(
        session, window(1), reaction(more_actions=report), *(watched(n, address, address) for n in numbers)
    )
    wait_for(lambda: text(alarms(session), "number-of-shelved-alarms") == "8", "the shelved alarms")
    await_quiet(session, firings=0)

    commit(session, window(-1))
    await_quiet(session, firings=8)
    assert sorted(witness.states()) == [(str(number), "raised") for number in numbers]
    schedule = session.get(("subtree", lmap("<schedules/>"))).data_ele.find(".//{*}schedule")
    assert [schedule.findtext(f"{{*}}{it}") for it in ("invocations", "failures", "overlaps")] == [
        "8",
        "8",
        "0",
    ]
    reported = [{it["name"]: it["value"] for it in result["options"]} for result in relay.collector.results()]
    assert [(it["alarm-test"], it["alarm-state"]) for it in reported] == witness.states()


@pytest.mark.manual("docs/lmap.md", "Reacting to alarms")
def test_the_example_logs_an_outage(manual, hosts, start_agent, tmp_path):
    example = (ROOT / "examples/reaction.xml").read_text()
    assert " ".join(manual.block("acme-outage").split()) in " ".join(example.split())
    host, log = hosts[0], tmp_path / "outages.log"
    settings = f"[lmap.programs.log-alarm]\npath = '{ROOT}/examples/log_alarm.sh'\narguments = ['{log}']"
    host.filter("udp dport 8620 drop")
    arguments = ["--init", ROOT / "examples/reaction.xml"]
    start_agent(prefix=host.prefix, settings=f"{settings}\noptions = []", arguments=arguments)
    (line,) = wait_for(lambda: log.exists() and log.read_text().splitlines(), "a line in the log")
    assert ' raised: stamp test 1 "Acme, Berlin to Paris" [customer=acme] from ' in line
