"""The examples of the reference pages on health, the history, reports and traces."""

import csv

import pytest

from box import ADMIN, PACKAGED, SERVE
from harness import wait_for
from results_model import alarms, entry
from routed import routed
from shell import SLOWLY, shell
from shown import assert_shows
from stamp_model import commit, event, expect, leaves, quick_outages, reflector, send, sender, text
from trace_model import hops

CONTINUOUS = dict(number_of_packets="forever", interval=100_000, measurement_interval=1)
DELETE = 'xmlns:nc="urn:ietf:params:xml:ns:netconf:base:1.0" nc:operation="delete"'


@pytest.mark.manual("docs/health.md")
def test_a_threshold_alarms_and_is_shelved_and_purged(manual, link):
    session = link.sending
    commit(session, sender(manual.block("<threshold"), quick_outages(), **CONTINUOUS, **link.ends))
    link.far.filter("udp dport 862 numgen inc mod 5 == 0 drop")
    raised = event(session, "alarm-notification")
    expect(raised, {"alarm-type-qualifier": "lossy", "perceived-severity": "major"})
    title = manual.block("is down").partition(" is down")[0]
    assert text(raised, "alarm-text").startswith(title)

    commit(session, manual.block("<shelf>"))
    wait_for(lambda: text(alarms(session), "shelved-alarm/shelf-name") == "being-moved", "the shelving")
    commit(session, manual.block("<shelf>", {"<shelf>": f"<shelf {DELETE}>"}))
    link.far.filter()

    def cleared():
        return [it.text for it in alarms(session).iterfind("{*}alarm-list/{*}alarm/{*}is-cleared")]

    wait_for(lambda: set(cleared()) == {"true"}, "the alarm to clear")
    assert int(text(send(session, manual.block("<purge-alarms>")), "purged-alarms")) >= 1


@pytest.mark.manual("docs/history.md")
def test_the_history_goes_where_the_settings_say_and_is_read_by_time(manual, box):
    box.serve(PACKAGED + ADMIN + manual.block("[history]"))
    ends = dict(sender_ip="127.0.0.1", sender_udp_port=50000, reflector_ip="127.0.0.1")
    commit(box.connect(), reflector(), sender(**CONTINUOUS, **ends))
    command = manual.block("show results")
    found = wait_for(lambda: list(csv.DictReader(box.run(command).splitlines())), "a result", SLOWLY)
    assert (found[0]["test"], found[0]["interval"]) == ("1", "1")
    assert (box.folder / "run/ippmd/history.db").exists() and not (box.state / "history.db").exists()


@pytest.mark.manual("docs/reports.md")
def test_a_report_is_asked_for_and_a_window_added_afterwards(manual, box):
    box.serve(command=f"{SERVE} --init examples/sla.xml")
    assert "Acme, Berlin to Paris" in box.run(manual.block("ippmd report"))
    session = box.connect()

    def excluded_minutes():
        # The month must be in the past, whatever the clock says.
        report = send(session, manual.block("<get-report", {"2026-11": "2025-11"}))
        return int(text(report, "test/excluded-time")) / 60e9

    assert excluded_minutes() == 0
    commit(session, manual.block("<maintenance-window>", {"2026-11": "2025-11"}))
    assert excluded_minutes() == 30


@pytest.mark.manual("docs/trace.md")
def test_each_way_to_trace(manual, start_agent, tmp_path):
    with routed() as net:
        net.join.filter("ip daddr 192.0.2.2 ip dscp set 0")
        for name in "left", "right":
            net.set_mtu(name, "join", 1400)
            getattr(net, name).filter_sent("icmp type destination-unreachable drop")
        command = manual.block("ippmd trace", {"--dscp": "-i 20ms -W 200ms --dscp"})
        assert_shows(manual.block("black hole"), shell(command, tmp_path, net.near.prefix))

        commit(net.far.connect(start_agent(prefix=net.far.prefix)), reflector())
        session = net.near.connect(start_agent(prefix=net.near.prefix))
        ends = dict(sender_ip=net.near.ipv4, sender_udp_port=50000, reflector_ip=net.far.ipv4)
        commit(session, sender(manual.block("<self-trace"), **CONTINUOUS, **ends))
        quick = {"</trace>": leaves(probes=2, interval=20, find_mtu="false") + "</trace>"}
        of_host = send(session, manual.block("<host>", quick))
        expect(of_host, {"outcome": "reached", "protocol": "tcp", "destination-port": 443})
        wait_for(lambda: text(entry(session, 1), "health") == "ok", "a result")
        expect(send(session, manual.block("<action", quick)), {"source-port": 50003, "destination-port": 862})

        wait_for(lambda: text(entry(session, 1), "traces/last-good/outcome"), "the test's own trace")
        assert hops(entry(session, 1).find(".//{*}last-good"), "address")[-1] == net.far.ipv4
