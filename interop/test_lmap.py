"""An agent reports to `ippmd collect` through a relay that shows each report to yanglint."""

import subprocess
from datetime import datetime

import pytest
from lxml import etree

from harness import IPPMD, PATIENCE, STANDARD_YANG_OPTIONS, lint, run, standard_module, wait_for
from lmap_model import lmap
from results_model import PROMETHEUS, samples


def action(name, task, options, more=""):
    pairs = "".join(
        f"<option><id>{key}</id><name>{key}</name><value>{value}</value></option>"
        for key, value in options.items()
    )
    return f"<action><name>{name}</name><task>{task}</task>{pairs}{more}</action>"


def configure(session, content):
    config = f"<config xmlns='urn:ietf:params:xml:ns:netconf:base:1.0'>{lmap(content)}</config>"
    session.edit_config(target="running", config=config)


def measuring(actions, encoding):
    """Each second runs `actions` and then reports."""
    tasks = "".join(
        f"<task><name>{it}</name><program>{it}</program></task>" for it in ("stamp", "seq", "lmap-report")
    )
    report = action("send", "lmap-report", {"channel": "relay", "encoding": encoding})
    return f"""
        <agent><agent-id>00000000-0000-4000-8000-000000000001</agent-id><report-agent-id>true</report-agent-id></agent>
        <tasks>{tasks}</tasks>
        <events>
          <event><name>never</name></event>
          <event><name>tick</name><cycle-interval>60</cycle-interval><periodic><interval>1</interval></periodic></event>
        </events>
        <schedules>
          <schedule><name>measure</name><start>tick</start><tag>lab</tag>{actions}</schedule>
          <schedule><name>report</name><start>tick</start>{report}</schedule>
        </schedules>"""


def state(session, schedule):
    wanted = lmap(f"<schedules><schedule><name>{schedule}</name></schedule></schedules>")
    return session.get(("subtree", wanted)).data_ele.find(".//{*}schedule")


def lint_report(report, folder):
    """yanglint knows an operation by its name, where RESTCONF says "input"."""
    if report.startswith("{"):
        path, text = folder / "report.json", report.replace(":input", ":report", 1)
    else:
        path, text = (
            folder / "report.xml",
            "<report" + report.removeprefix("<input").removesuffix("</input>") + "</report>",
        )
    path.write_text(text)
    module = standard_module("ietf-lmap-report*.yang")
    assert run("yanglint", "--type", "rpc", *STANDARD_YANG_OPTIONS, module, path) == ""


@pytest.fixture
def reflector_port():
    command = [IPPMD, "reflect", "--listen", "127.0.0.1:0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as reflector:
        yield int(reflector.stdout.readline().rpartition(":")[2])
        reflector.terminate()


def test_each_result_is_stored_once_through_outages_lost_answers_and_a_kill(
    start_agent, relay, reflector_port, tmp_path
):
    # The kill must spare the replay log.
    agent, collector = start_agent(settings=f"history.flush-seconds = 0\n{relay.settings}"), relay.collector
    options = {"target": "127.0.0.1", "port": reflector_port, "count": 3, "interval-us": 1000}
    stamp = action("a", "stamp", options, "<destination>report</destination>")
    configure(agent.connect(), measuring(stamp, "json"))
    wait_for(collector.results, "a first result")

    def lose_two_reports():
        before = relay.unanswered
        wait_for(lambda: relay.unanswered >= before + 2, "reports without an answer")

    collector.stop()
    lose_two_reports()
    relay.answering = False
    collector.start()
    lose_two_reports()
    agent.kill()
    agent.start()
    session = agent.connect()
    configure(session, measuring(stamp, "xml"))
    lose_two_reports()
    relay.answering = True

    configure(session, "<schedules><schedule><name>measure</name><start>never</start></schedule></schedules>")
    wait_for(lambda: state(session, "measure").findtext("{*}state") == "enabled", "the last test")
    wait_for(lambda: state(session, "report").findtext("{*}storage") == "0", "an empty queue")
    lint(session.get(("subtree", lmap(""))).data_ele)

    # The agent's replay log is the witness of what has finished.
    now = datetime.now().astimezone().isoformat()
    session.create_subscription(start_time="2000-01-01T00:00:00Z", stop_time=now)
    finished = []
    while (event := session.take_notification(timeout=PATIENCE).notification_ele).find(
        "{*}replayComplete"
    ) is None:
        if event.findtext("{*}action-result/{*}schedule") == "measure":
            finished.append(event)
    lint([finished[0]], "nc-notif")
    starts = [datetime.fromisoformat(event.findtext("*/{*}start")) for event in finished]
    stored = [datetime.fromisoformat(result["start"]) for result in collector.results()]
    assert len(stored) == len(set(stored)) and len(starts) >= 3
    # The kill may have come between storing a result and telling of it.
    assert set(starts) <= set(stored) and len(stored) <= len(starts) + 1
    assert all(result["status"] == 0 for result in collector.results())

    assert {report[0] for report in relay.reports} == {"{", "<"}
    sent = sum(report.count('"start"') + report.count("<start>") for report in relay.reports)
    assert sent > len(stored), "nothing was sent twice"
    for report in relay.reports:
        lint_report(report, tmp_path)


def test_a_result_that_is_too_large_for_the_collector_waits_and_holds_up_no_other(start_agent, relay):
    relay.limit = 5000
    agent = start_agent(settings=relay.settings + "[lmap.programs.seq]\npath = '/usr/bin/seq'")
    session, to_report = agent.connect(), "<destination>report</destination>"
    configure(
        session,
        measuring(
            action("big", "seq", {1: 1000}, to_report) + action("small", "seq", {1: 2}, to_report), "json"
        ),
    )

    def arrived(name):
        return [result for result in relay.collector.results() if result["action"] == name]

    wait_for(lambda: len(arrived("small")) >= 2, "the small results")
    assert not arrived("big")
    wait_for(lambda: b"too large" in etree.tostring(state(session, "report")), "the reason")
    relay.limit = 1 << 30
    events = {result["event"] for result in arrived("small")}
    wait_for(lambda: events <= {result["event"] for result in arrived("big")}, "the large results")


def test_a_reload_gives_the_next_report_its_channel(start_agent, relay):
    programs = "[lmap.programs.seq]\npath = '/usr/bin/seq'"
    agent = start_agent(settings=programs)
    session = agent.connect()
    configure(session, measuring(action("count", "seq", {1: 2}, "<destination>report</destination>"), "json"))
    wait_for(lambda: b"no such channel" in etree.tostring(state(session, "report")), "a report to fail")
    assert "restart" not in agent.reload(relay.settings + programs)
    wait_for(relay.collector.results, "a result")


def test_a_schedule_has_series_for_its_runs_its_failures_and_its_queue(start_agent, relay):
    relay.collector.stop()
    agent = start_agent(settings=relay.settings + PROMETHEUS + "[lmap.programs.seq]\npath = '/usr/bin/seq'")
    session, count = agent.connect(), action("count", "seq", {1: 2}, "<destination>report</destination>")
    configure(session, measuring(count, "json"))

    def figure(name, schedule):
        return int(samples(agent)[f'ippmd_schedule_{name}{{schedule="{schedule}"}}'])

    wait_for(lambda: figure("failures_total", "report"), "a report to fail")
    assert figure("runs_total", "measure") > 0 == figure("failures_total", "measure")
    assert figure("queue_bytes", "report") > 0 == figure("queue_bytes", "measure")
    relay.collector.start()
    configure(session, "<schedules><schedule><name>measure</name><start>never</start></schedule></schedules>")
    wait_for(lambda: figure("queue_bytes", "report") == 0, "an empty queue")
