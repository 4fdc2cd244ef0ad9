"""Reports of a live agent, as an operator asks for them."""

import csv
import io
import subprocess
import time
from datetime import UTC, datetime, timedelta

import pytest
from lxml import etree
from ncclient.operations import RPCError

import fleet
import twamp_model as tw
from browser import rendered
from harness import IPPMD, PATIENCE, ROOT, lint, wait_for
from loopback import STAMP, free_udp_ports
from results_model import (
    PROMETHEUS,
    REPORTS,
    alarms,
    entry,
    label,
    objective,
    printed,
    reporting,
    rows,
    samples,
)
from stamp_model import commit, event, leaves, ours, reflector, sender, text
from test_faults import measure

SECOND = 10**9
KINDS_OF_TIME = ["available-ns", "unavailable-ns", "excluded-ns", "unmeasured-ns"]
QUICK = ours("loss-threshold", 500) + ours("availability", leaves(slot_length=100, consecutive_slots=5))


def window(name, start, end, *more):
    times = leaves(name=name, start=start.isoformat(), end=end.isoformat())
    return reporting(f"<maintenance-window>{times}{''.join(more)}</maintenance-window>")


def get_report(session, content=""):
    reply = session.dispatch(etree.fromstring(f'<get-report xmlns="{REPORTS}">{content}</get-report>'))
    output = etree.Element(f"{{{REPORTS}}}get-report", nsmap={None: REPORTS})
    output.extend(etree.fromstring(reply.xml.encode()))
    return output


def test_a_report_agrees_with_the_firewall_and_a_window_declared_afterwards_excuses_the_outage(
    hosts, start_agent
):
    near, far = hosts
    agent = start_agent(prefix=near.prefix)
    session = near.connect(agent)
    commit(far.connect(start_agent(prefix=far.prefix)), reflector())
    # In STAMP the sequence number comes first, and a reply has its probe's after 24 bytes.
    dropped = [("udp sport 50001", "{ 10, 11, 150, 333 }"), ("udp sport 50002", "{ 20, 130, 250-549 }")]
    far.filter(
        *(
            rule
            for port, numbers in dropped
            for rule in (f"{port} counter", f"{port} @th,64,32 {numbers} counter drop")
        )
    )
    near.filter(*(f"udp dport {port} @th,256,32 {{ 40, 160, 640 }} counter drop" for port in (50001, 50002)))
    objectives = objective("up", "availability", 99.9) + objective(
        "whole", "loss-ratio", 5, critical_limit=90
    )
    stream = dict(sender_ip=near.ipv4, reflector_ip=far.ipv4, interval=10_000)
    began = datetime.now(UTC)
    commit(
        session,
        sender(QUICK, objectives, sender_udp_port=50001, number_of_packets=700, **stream),
        sender(
            QUICK,
            objectives,
            session_id=2,
            sender_udp_port=50002,
            number_of_packets="forever",
            measurement_interval=1,
            **stream,
        ),
    )
    wait_for(lambda: far.counters()[2] > 900, "the probes")
    session.dispatch(
        etree.fromstring(f'<stamp-sender-stop xmlns="{STAMP}"><session-id>2</session-id></stamp-sender-stop>')
    )
    span = ["--from", began.isoformat(), "--to", datetime.now(UTC).isoformat()]

    once, continuous = rows(agent, "report", *span)
    (sent, forward, sent_2, forward_2), (backward, backward_2) = far.counters(), near.counters()
    assert (sent, forward, backward, forward_2, backward_2) == (700, 4, 3, 302, 3)
    assert [once[it] for it in ("sent", "lost", "forward-lost", "backward-lost", "outage-count")] == [
        700,
        7,
        4,
        3,
        0,
    ]
    assert (continuous["sent"], continuous["lost"]) == (sent_2, forward_2 + backward_2)
    assert 0 < continuous["forward-lost"] <= forward_2 and 0 < continuous["backward-lost"] <= backward_2
    assert 0 < once["min-ns"] <= once["p50-ns"] <= once["p99-ns"] <= once["max-ns"]
    length = (datetime.fromisoformat(span[3]) - began) // timedelta(microseconds=1) * 1000
    assert [sum(row[kind] for kind in KINDS_OF_TIME) for row in (once, continuous)] == [length] * 2
    (outage,) = continuous["outages"]
    # A busy machine skips turns, which stretches the 300 probes.
    assert 2.8 * SECOND <= outage["length-ns"] == continuous["unavailable-ns"] < 6 * SECOND
    assert [it["verdict"] for it in continuous["objectives"]] == ["missed", "missed"]
    assert continuous["objectives"][1]["severely-violated"] >= 2
    assert once["objectives"][0]["verdict"] == "unknown" and "not measured" in once["objectives"][0]["reason"]
    lint([get_report(session, "<step>automatic</step>")], "reply")

    start, end = (datetime.fromisoformat(outage[edge]) for edge in ("start", "end"))
    margin, covered = timedelta(seconds=1.2), "<test><protocol>stamp</protocol><id>2</id></test>"
    commit(session, window("fibre", start - margin, end + margin, covered))
    before, after = (start - 2 * margin).isoformat(), (end + 2 * margin).isoformat()
    once, excused = rows(agent, "report", "--from", before, "--to", after)
    assert (once["excluded-ns"], excused["unavailable-ns"], excused["outage-count"]) == (0, 0, 0)
    assert excused["excluded-lost"] >= 300 and excused["outages"][0]["excluded-ns"] == outage["length-ns"]
    assert (excused["verdict"], excused["maintenance"][0]["window"]) == ("met", "fibre")


def test_alarms_are_shelved_while_a_window_is_open_also_over_a_restart(agent):
    session, (own, dead) = agent.connect(), free_udp_ports(2)
    session.create_subscription()
    now = datetime.now(UTC)
    works = f"<label>{label('site', 'a')}</label>"
    commit(session, window("works", now, now + timedelta(hours=1), works))
    ends = dict(
        sender_ip="127.0.0.1",
        sender_udp_port=own,
        reflector_udp_port=dead,
        number_of_packets="forever",
        interval=20_000,
    )
    commit(
        session,
        sender(QUICK, ours("label", label("site", "a")), reflector_ip="127.0.0.1", **ends),
        sender(QUICK, session_id=2, reflector_ip="127.0.0.2", **ends),
    )
    assert "id='2'" in text(event(session, "alarm-notification"), "resource")
    wait_for(lambda: text(alarms(session), "shelved-alarm/shelf-name") == "works", "the shelved alarm")
    agent.stop()
    agent.start()
    session = agent.connect()
    (shelved,) = alarms(session).iterfind(".//{*}shelved-alarm")
    assert [it.text for it in shelved.iterfind("{*}operator-state-change/{*}state")] == ["shelved"]

    session.create_subscription()
    end = datetime.now(UTC) + timedelta(seconds=2)
    commit(session, window("works", now, end))
    while "id='1'" not in text(raised := event(session, "alarm-notification"), "resource"):
        pass
    assert datetime.now(UTC) >= end and text(raised, "perceived-severity") == "critical"
    assert alarms(session).find(".//{*}shelved-alarm") is None


def test_a_refusal_is_reported_up_to_now(agent, session):
    began, dead = datetime.now(UTC), tw.loopback_address()
    client = tw.connection(tw.request(reflector_ip=dead), server_ip=dead)
    sent = tw.sender(number_of_packets=5, periodic_interval=0.02)
    commit(session, tw.twamp(client=client, session_sender=sent))
    wait_for(lambda: text(entry(session, "t"), "health") == "down", "the refusal")
    down = datetime.now(UTC)
    time.sleep(1)
    (test,) = rows(agent, "report", "--from", began.isoformat())
    (outage,) = test["outages"]
    assert datetime.fromisoformat(outage["end"]) > down + timedelta(seconds=0.9) and outage["ongoing"]
    assert "has no packets and no intervals" in test["notes"] and "its health is down" in test["notes"]


def test_every_format_keeps_text_as_text(agent, session, tmp_path):
    fleet.configure(session)
    described = ours("description", "&lt;b&gt;Acme&lt;/b&gt;") + ours("label", label("customer", "acme"))
    judged = objective("&lt;i&gt;", "delay", 5e9, percentile=95)
    commit(session, sender(described, judged).replace("stateful", "stateless"))
    tests = rows(agent, "report")
    assert [(it["test"], it["sent"], it["lost"]) for it in tests] == [
        ("1", 5, 0),
        ("2", 5, 5),
        ("3", 5, 5),
        (fleet.NAME, 5, 0),
    ]
    assert [it["test"] for it in rows(agent, "report", "--label", "customer=acme")] == ["1"]
    assert [it["test"] for it in rows(agent, "report", "3", fleet.NAME)] == ["3", fleet.NAME]
    assert [it["test"] for it in rows(agent, "report", "--protocol", "twamp")] == [fleet.NAME]
    table = list(csv.DictReader(io.StringIO(printed(agent, "report", "--csv"))))
    assert (table[3]["test"], table[0]["p99-ns"], table[1]["p99-ns"]) == (
        f"'{fleet.NAME}",
        str(tests[0]["p99-ns"]),
        "",
    )
    (judged,) = csv.DictReader(io.StringIO(printed(agent, "report", "--csv", "--list", "objectives")))
    assert (judged["objective"], judged["violation-free"]) == ("<i>", "1")
    steps = rows(
        agent, "report", "1", "--from", "3d", "--step", "day", "--list", "steps", "--time-zone", "+05:30"
    )
    assert (
        len(steps) == 4 and steps[1]["start"].endswith("T18:30:00Z") and sum(it["sent"] for it in steps) == 5
    )
    assert "p95 round-trip delay at most 5000 ms" in printed(agent, "report")

    page = tmp_path / "report.html"
    page.write_text(printed(agent, "report", "--html", "--title", "<u>Acme</u>"))
    shown = rendered(page)
    assert [it.text for it in shown.xpath("//h1 | //h2")][:2] == ["<u>Acme</u>", "<b>Acme</b>"]
    assert shown.xpath("//img | //b | //u | //script | //link | //*[@src]") == []
    assert len(shown.xpath("//section[1]//svg")) == 2


def test_the_example_of_the_manual_runs(start_agent):
    agent = start_agent(arguments=["--init", ROOT / "examples/sla.xml"])
    (test,) = rows(agent, "report", "--period", "last-month", "--label", "customer=acme")
    assert [it["verdict"] for it in test["objectives"]] == ["unknown"] * 3
    assert test["excluded-ns"] == 2 * 3600 * SECOND and test["available-ns"] == 0


def test_many_tests_come_in_several_replies(agent, session):
    ends = dict(sender_ip="127.0.0.1", sender_udp_port=50000, test_session_enable="false")
    tests = (
        leaves(session_id=n, reflector_ip=f"127.1.{n // 200}.{1 + n % 200}", **ends) for n in range(1, 601)
    )
    entries = "".join(f"<test-session>{test}</test-session>" for test in tests)
    commit(session, f'<stamp xmlns="{STAMP}"><stamp-session-sender>{entries}</stamp-session-sender></stamp>')
    assert get_report(session).find("{*}continue-after") is not None
    tests = rows(agent, "report")
    assert sorted(int(it["test"]) for it in tests) == list(range(1, 601))
    assert {(it["to"], it["unmeasured-ns"]) for it in tests} == {(tests[0]["to"], 86400 * SECOND)}


def test_a_user_gets_no_report_on_a_test_that_they_may_not_read(start_agent, key):
    agent = start_agent(settings=f"users.guest.authorized-keys = '{key}.pub'")
    session = agent.connect()
    fleet.configure(session)
    rule = leaves(name="r", module_name="ietf-stamp", access_operations="read", action="deny")
    rules = f"<rule-list>{leaves(name='l', group='*')}<rule>{rule}</rule></rule-list>"
    group = f"<groups><group>{leaves(name='g', user_name='guest')}</group></groups>"
    commit(session, f'<nacm xmlns="urn:ietf:params:xml:ns:yang:ietf-netconf-acm">{group}{rules}</nacm>')
    with agent.connect("guest") as guest:
        assert [it.text for it in get_report(guest).iterfind("{*}test/{*}protocol")] == ["twamp"]


@pytest.mark.parametrize(
    "arguments, cause",
    [
        (["--from", "last tuesday"], "is not a time; write it as"),
        (["--from", "2020-11", "--to", "2020-11"], "is empty"),
        (["--time-zone", "Mars/Olympus"], "knows no time zone"),
        (["--from", "30d", "--step", "minute"], "over 1000 such steps"),
        (["99"], 'no test "99"'),
        (["--label", "customer=acm", "--csv"], "no test that fits"),
    ],
)
def test_a_request_that_makes_no_sense_says_why(agent, arguments, cause):
    command = [IPPMD, "report", "--state-dir", agent.state_dir, *arguments]
    done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
    assert (done.returncode, done.stdout) == (1, "") and cause in done.stderr


def test_an_objective_or_a_window_that_makes_no_sense_is_refused(session):
    now, ends = (
        datetime.now(UTC),
        dict(sender_ip="127.0.0.1", sender_udp_port=50000, reflector_ip="127.0.0.1"),
    )
    stateless = sender(objective("o", "loss-ratio", 1, direction="forward"), **ends).replace(
        "stateful", "stateless"
    )
    for edit, cause in [
        (sender(objective("o", "availability", 999), **ends), "up to 100"),
        (sender(objective("o", "delay", 9, critical_limit=8), **ends), "must not be below"),
        (stateless, "needs a stateful reflector"),
        (window("w", now, now), "must be after its start"),
        (
            window("w", now, now + timedelta(days=2), "<recurrence><every>day</every></recurrence>"),
            "comes again",
        ),
        (
            window(
                "w",
                now,
                now + timedelta(hours=1),
                leaves(recurrence=leaves(every="day", until="2020-01-01T00:00:00Z")),
            ),
            "until is before",
        ),
        (reporting("<time-zone>CEST</time-zone>"), "knows no time zone"),
    ]:
        with pytest.raises(RPCError, match=cause):
            commit(session, edit)


def test_history_is_read_by_time_and_prometheus_gets_a_histogram(start_agent):
    agent = start_agent(settings=f"{PROMETHEUS}delay-histogram = true\ndelay-buckets-us = [0, 3000000]")
    session = agent.connect()
    measure(session)
    ends = [text(event(session, "stamp-result"), "end-time") for _ in range(3)]
    session.dispatch(
        etree.fromstring(f'<stamp-sender-stop xmlns="{STAMP}"><session-id>1</session-id></stamp-sender-stop>')
    )
    early = [(datetime.fromisoformat(it) - timedelta(seconds=0.5)).isoformat() for it in ends]
    assert [
        it["interval"] for it in rows(agent, "show", "results", "--from", early[0], "--to", early[2])
    ] == [3, 4]

    (total,), found = rows(agent, "report"), samples(agent)
    series = 'ippmd_test_round_trip_seconds_{}{{protocol="stamp",test="1"{}}}'
    buckets = [int(found[series.format("bucket", f',le="{bound}"')]) for bound in ("0", "3", "+Inf")]
    assert (
        buckets == [0, total["received"], total["received"]]
        and int(found[series.format("count", "")]) == buckets[2]
    )
    assert float(found[series.format("sum", "")]) == pytest.approx(
        total["avg-ns"] * buckets[2] / 1e9, rel=1e-3
    )
