"""The registered metrics across a wire with a known delay, beside dnsmasq, ping and tshark."""

import json
import os
import re
import socket
import statistics
import subprocess
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal
from itertools import pairwise
from pathlib import Path
from types import SimpleNamespace

import pytest
from lxml import etree

import twamp_model
from delay_line import delay_line
from harness import IPPMD, PATIENCE, run, wait_for
from namespaces import LINK, UNPRIVILEGED, three_hosts
from stamp_model import commit

ONE_WAY = Decimal("0.02")


@pytest.fixture
def wire(tmp_path):
    with three_hosts() as (near, middle, far), delay_line(middle, float(ONE_WAY)):
        for address in far.ipv4, far.ipv6:
            run(*near.prefix, "ping", "-c", "1", address)
        yield SimpleNamespace(near=near, far=far, capture=tmp_path / "near.pcap")


def probe(prefix, target, ids, *more, status=0):
    command = [*prefix, IPPMD, "probe", target, "--json", "--metric", ",".join(map(str, ids)), *more]
    done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
    assert done.returncode == status, done.stdout + done.stderr
    return json.loads(done.stdout) if done.stdout else done.stderr


def values(report):
    return {result["id"]: Decimal(result["value"]) for result in report["results"]}


def tshark(capture, wanted, *fields):
    command = ["tshark", "-r", capture, "-Y", wanted, "-T", "fields", *(f"-e{field}" for field in fields)]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return [line.split("\t") for line in printed.splitlines()]


def gaps(times):
    return [float(Decimal(later) - Decimal(earlier)) for earlier, later in pairwise(times)]


def test_the_table_is_the_published_one():
    if not (published := os.environ.get("IPPMD_PUBLISHED_REGISTRY")):
        pytest.skip("IPPMD_PUBLISHED_REGISTRY does not name IANA's XML file")
    records = etree.parse(published).iterfind(".//{*}record")
    theirs = {record.findtext("{*}id"): record.findtext("{*}name") for record in records}
    ours = json.loads(run(IPPMD, "metrics", "--json"))
    assert [entry["name"] for entry in ours] == [theirs[str(number)] for number in range(1, 27)]


@pytest.mark.parametrize("family", ["ipv4", "ipv6"])
def test_each_udp_stream_has_its_fixed_parameters_on_the_wire(wire, start_agent, family):
    agent = start_agent(prefix=wire.far.prefix)
    commit(wire.far.connect(agent), twamp_model.twamp(server="<admin-state>true</admin-state>"))
    # Each carrier has a stream, and the periodic ones lose their probes 10 to 12.
    streams = {
        100: ([1, 2], "--light"),
        200: ([3], "--stateful"),
        250: (range(6, 12), "--stateful"),
        142: (range(12, 18), "--twamp"),
    }
    wire.far.filter("udp length { 108, 208, 150 } @th,64,32 10-12 drop")
    with (
        wire.far.running(IPPMD, "reflect", ready="ready"),
        wire.near.capturing(wire.capture),
        ThreadPoolExecutor(4) as pool,
    ):
        target = getattr(wire.far, family)
        runs = pool.map(
            lambda it: probe(wire.near.prefix, target, it[0], it[1], "--duration=2"), streams.values()
        )
        reports = dict(zip(streams, runs, strict=True))

    sent_by, *headers = {
        "ipv4": ("ip.src", "ip.ttl", "ip.dsfield", "ip.frag_offset"),
        "ipv6": ("ipv6.src", "ipv6.hlim", "ipv6.tclass", "ipv6.flow"),
    }[family]
    wanted = f"udp && {sent_by} == {getattr(wire.near, family)}"
    seen = tshark(wire.capture, wanted, "frame.time_epoch", "udp.length", "udp.checksum", *headers)
    assert {tuple(int(field, 0) for field in packet[3:]) for packet in seen} == {(255, 0, 0)}
    assert {int(packet[1]) - 8 for packet in seen} == set(streams) and all(int(it[2], 0) for it in seen)
    for size, report in reports.items():
        times, given = [packet[0] for packet in seen if int(packet[1]) == size + 8], report["parameters"]
        assert len(times) == int(given["TotalPkts"])
        if size != 250:
            assert len(times) + int(given["unsent"]) >= 100 >= len(times)
            assert statistics.median(gaps(times)) == pytest.approx(0.02, abs=0.004)

    found = {number: value for report in reports.values() for number, value in values(report).items()}
    for number, size in (2, 100), (17, 142):
        assert found[number] == round(Decimal(300) / int(reports[size]["parameters"]["TotalPkts"]), 9)
    assert found[1] >= 2 * ONE_WAY and found[3] >= 0 and found[11] == 0
    assert ONE_WAY <= found[8] <= found[7] <= found[9] and ONE_WAY <= found[14] <= found[12] <= found[15]
    assert found[14] < 2 * ONE_WAY and reports[142]["parameters"]["format"] == "TWAMP unauthenticated"


@pytest.mark.parametrize("family", ["ipv4", "ipv6"])
def test_dns_against_dnsmasq(wire, family):
    options = "--no-daemon --no-resolv --no-hosts --conf-file=/dev/null"
    options += " --address=/a.test/192.0.2.9 --address=/b.test/"
    wire.far.filter("udp dport 53 numgen inc mod 50 == 7 drop")
    with wire.far.running("dnsmasq", *options.split(), ready="started"):
        target, stream = getattr(wire.far, family), ["--duration=3", "--interval=10ms"]
        with wire.near.capturing(wire.capture):
            report = probe(wire.near.prefix, target, [4, 5], "--qname=a.test", "--qtype=1", *stream)
        wire.far.filter()
        other = probe(
            wire.near.prefix,
            target,
            [4],
            "--qname=b.test",
            "--duration=0.1",
            "--source=" + ("0.0.0.0:5300" if family == "ipv4" else "[::]:5300"),
        )

    times, losses = (result["value"] for result in report["results"])
    fields = (
        "frame.time_epoch",
        "dns.id",
        "udp.srcport",
        "dns.flags",
        "dns.count.add_rr",
        "ip.ttl",
        "ipv6.hlim",
    )
    queries = tshark(wire.capture, "dns.flags.response == 0", *fields)
    assert {(*query[2:5], "".join(query[5:])) for query in queries} == {("53", "0x0100", "0", "255")}
    assert [int(query[1], 0) for query in queries] == [int(row["ID"]) for row in times]
    assert [row["Logical"] for row in losses] == [
        str(int(number % 50 == 7)) for number in range(len(queries))
    ]
    theirs = {
        int(id, 0): Decimal(time) for id, time in tshark(wire.capture, "dns.time", "dns.id", "dns.time")
    }
    ours = {int(row["ID"]): Decimal(row["dT"]) for row in times if row["RCODE"] == "0"}
    assert ours.keys() == theirs.keys() and min(ours.values()) >= 2 * ONE_WAY
    assert statistics.median(abs(ours[id] - theirs[id]) for id in ours) < 0.0005
    # Of exponential gaps, 39% are under half the mean. A periodic stream has none.
    assert 0.2 < statistics.mean(gap < 0.005 for gap in gaps([query[0] for query in queries])) < 0.6

    (result,) = other["results"]
    assert (result["id"], result["name"][:11], result["value"][0]["RCODE"]) == (None, "Priv_RTDNS_", "3")


@pytest.mark.parametrize("family, is_raw", [("ipv4", True), ("ipv4", False), ("ipv6", True), ("ipv6", False)])
def test_icmp_agrees_with_ping(wire, family, is_raw):
    target, prefix = getattr(wire.far, family), wire.near.prefix
    if not is_raw:
        prefix = [*prefix, *UNPRIVILEGED]
        assert "ping_group_range" in probe(prefix, target, [18], status=2)
        with wire.near.entered():
            Path("/proc/sys/net/ipv4/ping_group_range").write_text("0 0")
    wire.far.filter(
        "icmp type echo-request icmp sequence 5 drop", "icmpv6 type echo-request icmpv6 sequence 5 drop"
    )
    with wire.near.capturing(wire.capture):
        found = values(probe(prefix, target, range(18, 22), "-c", "10", "-i", "0.1"))
    pinged = run(*wire.near.prefix, "ping", "-c", "10", "-i", "0.1", "-W", "3", target)

    assert found[21] == Decimal(re.search(r"(\d+)% packet loss", pinged)[1]) == 10
    assert 2 * ONE_WAY <= found[19] <= found[18] <= found[20]
    assert abs(found[19] - Decimal(re.search(r"= ([\d.]+)/", pinged)[1]) / 1000) < 0.01
    fields = "frame.time_epoch", "ip.ttl", "ipv6.hlim", "ip.dsfield", "ipv6.tclass", "data.data"
    requests = tshark(wire.capture, "icmp.type == 8 || icmpv6.type == 128", *fields)
    ((ttl, traffic_class, payload),) = {(it[1] + it[2], it[3] + it[4], it[5]) for it in requests}
    assert (ttl, int(traffic_class, 0), len(payload)) == ("255", 0, 64)
    spacing = gaps([request[0] for request in requests])
    assert spacing[5] > 2.9 and statistics.median(spacing) == pytest.approx(0.1, abs=0.02)


def transfer(wire, target):
    """Sends 400 kB, while it is captured and watched live. Returns the values from the file."""
    family = socket.AF_INET6 if ":" in target else socket.AF_INET
    with wire.far.entered():
        listener = socket.create_server((target, 8080), family=family)
    with listener, wire.near.capturing(wire.capture), ThreadPoolExecutor() as pool:
        before = len(wire.near.tap_filters())
        live = pool.submit(probe, wire.near.prefix, target, range(22, 27), "-I", LINK)
        wait_for(lambda: len(wire.near.tap_filters()) > before, "the watch to begin")
        with wire.near.entered():
            client = socket.create_connection((target, 8080))
        with client, listener.accept()[0] as server:
            pool.submit(lambda: (client.sendall(bytes(400_000)), client.shutdown(socket.SHUT_WR)))
            while server.recv(65536):
                pass
        live = live.result()
    from_file = probe([], target, range(22, 27), "--capture", wire.capture)
    assert values(live)[26] == values(from_file)[26]
    return values(from_file)


@pytest.mark.parametrize("family", ["ipv4", "ipv6"])
def test_tcp_delay_agrees_with_tshark(wire, family):
    found = transfer(wire, getattr(wire.far, family))
    names = "initial_rtt", "ack_rtt"
    stamps = [f"tcp.options.timestamp.{name}" for name in ("tsval", "tsecr")]
    frames = tshark(
        wire.capture,
        "tcp",
        "frame.time_epoch",
        "tcp.srcport",
        *stamps,
        *(f"tcp.analysis.{it}" for it in names),
    )
    assert found[25] == Decimal(frames[2][4])
    # The far half is tshark's. The near one is the time to the echo.
    firsts, round_trips = {}, []
    for time, port, stamp, echo, _, far_half in frames[3:]:
        if port == "8080":
            firsts.setdefault(stamp, (Decimal(time), far_half))
        elif echo in firsts and firsts[echo][1]:
            round_trips.append(Decimal(time) - firsts[echo][0] + Decimal(firsts[echo][1]))
            firsts[echo] = (None, "")
    assert 2 * ONE_WAY <= found[23] <= found[22] <= found[24]
    assert found[23] in round_trips and found[24] in round_trips


def test_tcp_loss_agrees_with_tshark_and_nftables(wire):
    wire.far.filter("tcp dport 8080 ip length > 1000 numgen inc mod 60 == 30 counter drop")
    found = transfer(wire, wire.far.ipv4)
    again = (
        "(tcp.analysis.retransmission || tcp.analysis.out_of_order) && !tcp.analysis.spurious_retransmission"
    )
    assert found[26] == len(tshark(wire.capture, again, "frame.number")) >= wire.far.counters()[0] >= 4
