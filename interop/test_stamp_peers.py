"""STAMP against stamp-suite in both roles, and through the decoders of scapy and tshark."""

import json
import socket
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

import pytest
from scapy.contrib.stamp import (
    STAMPSessionReflectorTestUnauthenticated,
    STAMPSessionSenderTestUnauthenticated,
    STAMPTestTLV,
)
from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import Ether
from scapy.utils import wrpcap

from harness import PATIENCE, lint, run, wait_for
from loopback import free_udp_ports
from stamp_model import (
    EVERY_TLV,
    KEY,
    KEY_CHAIN,
    NTP_TO_UNIX,
    SECURITY,
    commit,
    event,
    expect,
    leaves,
    ours,
    reflector,
    sender,
    state,
    text,
)

# For each: stamp-suite's flags, our security container, and what goes in our extensions.
MODES = {
    "open": ([], "", ""),
    "authenticated": (["--auth-mode", "A", "--hmac-key", KEY.hex()], SECURITY, ""),
    "tlv-hmac": (["--hmac-key", KEY.hex()], "", leaves(hmac_key_chain="k")),
}
CASES = [
    ("open", "ntp"),
    ("open", "ptp"),
    ("authenticated", "ntp"),
    ("authenticated", "ptp"),
    ("tlv-hmac", "ntp"),
]


def ends(source, port):
    return dict(
        sender_ip="127.0.0.1", sender_udp_port=source, reflector_ip="127.0.0.1", reflector_udp_port=port
    )


@contextmanager
def their_reflector(port, flags):
    command = ["stamp-suite", "--is-reflector", "--stateful-reflector", "-S", "127.0.0.1", "-o", str(port)]
    with subprocess.Popen(command + flags) as process:
        try:
            wait_for(lambda: f"0100007F:{port:04X}" in Path("/proc/net/udp").read_text(), "stamp-suite")
            yield
        finally:
            process.kill()


@pytest.mark.parametrize(("mode", "clock"), CASES)
def test_their_sender_measures_against_our_reflector(session, mode, clock):
    flags, security, extensions = MODES[mode]
    (port,) = free_udp_ports(1)
    entry = dict(
        reflector_ip="127.0.0.1", reflector_udp_port=port, reflector_timestamp_format=f"{clock}-format"
    )
    commit(session, KEY_CHAIN, reflector(security, ours("extensions", extensions), **entry))
    arguments = f"""-S 127.0.0.1 -r 127.0.0.1 -p {port} -c 5 -d 20 -K {clock.upper()} --output-format json
        --ssid 7 --cos --dscp 34 --access-report 2 --timestamp-info --direct-measurement --location
        --follow-up-telemetry --extra-padding 20"""
    done = subprocess.run(["stamp-suite", *arguments.split(), *flags], stdout=subprocess.PIPE, check=True)

    result = json.loads(done.stdout)
    assert (result["packets_received"], result["access_report"]["outcome"]) == (5, "acknowledged")
    # The two may differ on the 37 seconds of TAI.
    assert abs(result["owd"]["forward_min_ms"]) < (1000 if clock == "ntp" else 40_000)
    measured = result["measurements"]
    tlvs = measured["tlv_validation"]
    assert set(tlvs["by_type"]) >= set("1234567") and not any(tlvs["flags"].values())
    assert tlvs["hmac"]["not_requested" if mode == "open" else "verified"] == 5
    assert measured["direct_measurement"]["latest_transmit"]["reflector_rx"] == 5
    assert measured["follow_up"]["observations"] == 5 and measured["follow_up"]["unmatched"] == 0
    seen = {"peer/ssid": 7, "peer/rcv-packets": 5, "access-network": "non-3gpp", "tlvs/integrity-failed": 0}
    expect(state(session), seen)


@pytest.mark.parametrize(("mode", "clock"), CASES)
def test_our_sender_measures_against_their_reflector(session, mode, clock):
    flags, security, extensions = MODES[mode]
    source, port = free_udp_ports(2)
    stream = dict(number_of_packets=5, interval=20_000, dscp_value=34, packet_padding_size=400)
    test = dict(sender_timestamp_format=f"{clock}-format", **stream, **ends(source, port))
    session.create_subscription()
    with their_reflector(port, [*flags, "-K", clock.upper(), *(["--verify-tlv-hmac"] if flags else [])]):
        commit(session, KEY_CHAIN, sender(security, ours("extensions", EVERY_TLV + extensions), **test))
        result = event(session, "stamp-result")

    expect(result, {"rcv-packets": 5, "two-way/samples": 5, "reflector-timestamp-format": f"{clock}-format"})
    expect(result, {"path/forward/dscp": 34, "path/forward/ttl": 255, "one-way-loss-far-end/loss-count": 0})
    answers = state(session).find(".//{*}extensions")
    expect(
        answers, {"unrecognized": 0, "malformed": 0, "integrity-failed": 0, "access-report": "acknowledged"}
    )
    expect(answers, {"source-port": source, "destination-ip": "127.0.0.1", "reflector-received": 5})
    expect(answers, {"ingress-method": "software", "follow-up-telemetry/method": "software"})


@pytest.mark.parametrize("fault", ["bad-length", "bad-flags"])
def test_their_malformed_tlvs_are_answered(session, fault):
    (port,) = free_udp_ports(1)
    commit(session, reflector(reflector_ip="127.0.0.1", reflector_udp_port=port))
    run("stamp-suite", *f"-S 127.0.0.1 -r 127.0.0.1 -p {port} -c 2 -d 5 -L 1 --malformed {fault}".split())
    # Reserved flags are ignored on receipt.
    expect(state(session), {"listener/sent-packets": 2, "tlvs/malformed": 2 if fault == "bad-length" else 0})


@pytest.fixture
def exchange(session):
    """Our probe and our reply to it, both seen by a socket between them."""
    source, port = free_udp_ports(2)
    with socket.socket(type=socket.SOCK_DGRAM) as between:
        between.settimeout(PATIENCE)
        between.bind(("127.0.0.1", 0))
        test = dict(session_id=513, number_of_packets=2, interval=1000, packet_padding_size=46)
        commit(session, reflector(reflector_ip="127.0.0.1", reflector_udp_port=port))
        commit(session, sender(**test, **ends(source, between.getsockname()[1])))
        _, probe = between.recv(2000), between.recv(2000)
        between.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, 17)
        between.sendto(probe, ("127.0.0.1", port))
        return probe, between.recv(2000)


def test_scapy_decodes_our_packets(exchange):
    def decode(layer, payload):
        return layer(payload, _parent=UDP(len=8 + len(payload)))

    probe = decode(STAMPSessionSenderTestUnauthenticated, exchange[0])
    reply = decode(STAMPSessionReflectorTestUnauthenticated, exchange[1])
    assert (probe.seq, probe.ssid, probe.mbz, probe.err_estimate.Z) == (1, 513, 0, 0)
    assert (reply.seq, reply.seq_sender, reply.ssid, reply.ttl_sender) == (0, 1, 513, 17)
    assert time.time() - PATIENCE < probe.ts - NTP_TO_UNIX < time.time()
    assert probe.ts == reply.ts_sender and probe.ts <= reply.ts_rx <= reply.ts
    assert probe.err_estimate.multiplier and reply.err_estimate.multiplier
    for packet, flags in (probe, 0x80), (reply, 0):
        assert [(bytes(tlv)[0], tlv.type, tlv.len) for tlv in packet.tlv_objects] == [(flags, 1, 12)]


def test_a_probe_built_by_scapy_is_answered(session):
    (port,) = free_udp_ports(1)
    commit(session, reflector(reflector_ip="127.0.0.1", reflector_udp_port=port))
    unknown = STAMPTestTLV(type=200, len=4, value=b"abcd")
    with socket.socket(type=socket.SOCK_DGRAM) as own:
        own.settimeout(PATIENCE)
        probe = STAMPSessionSenderTestUnauthenticated(seq=9, ssid=3, tlv_objects=[unknown])
        own.sendto(bytes(probe), ("127.0.0.1", port))
        payload = own.recv(2000)
    reply = STAMPSessionReflectorTestUnauthenticated(payload, _parent=UDP(len=8 + len(payload)))
    assert (reply.seq_sender, reply.ssid, bytes(reply.tlv_objects[0])) == (9, 3, b"\x80\xc8\x00\x04abcd")


def test_tshark_decodes_our_packets(exchange, tmp_path):
    headers = Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02") / IP(src="127.0.0.1", dst="127.0.0.1")
    capture = tmp_path / "stamp.pcap"
    wrpcap(str(capture), [headers / UDP(sport=862, dport=862) / payload for payload in exchange])
    command = ["tshark", "-n", "-r", capture, "-d", "udp.port==862,twamp.test", "-T", "json"]
    frames = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    assert "malformed" not in json.dumps(frames).lower()
    probe, reply = (frame["_source"]["layers"]["twamp.test"] for frame in frames)
    assert (probe["twamp.test.seq_number"], reply["twamp.test.seq_number"]) == ("1", "0")
    assert (reply["twamp.test.sender_seq_number"], reply["twamp.test.sender_ttl"]) == ("1", "17")
    assert reply["twamp.test.sender_timestamp"] == probe["twamp.test.timestamp"]
    assert time.strftime("%Y", time.gmtime()) in reply["twamp.test.receive_timestamp"]


def test_yanglint_accepts_the_fullest_state_and_every_notification(session):
    source, port, silent = free_udp_ports(3)
    threshold = ours("threshold", leaves(name="slow", metric="delay", **{"raise": 0}))
    window = ours("availability", leaves(slot_length=10, consecutive_slots=1))
    stream = dict(number_of_packets="forever", interval=20_000, measurement_interval=1)
    rich = [SECURITY, ours("extensions", EVERY_TLV), ours("delay-bin", 1000), threshold]
    session.create_subscription()
    commit(session, KEY_CHAIN, reflector(SECURITY, reflector_udp_port=port))
    commit(session, sender(*rich, **stream, **ends(source, port)))
    events = [event(session, "stamp-result"), event(session, "stamp-alarm")]
    with socket.socket(type=socket.SOCK_DGRAM) as deaf:
        deaf.bind(("127.0.0.1", silent))
        commit(
            session,
            sender(window, ours("loss-threshold", 10), session_id=2, **stream, **ends(source, silent)),
        )
        events.append(event(session, "stamp-path-change"))
        data = [
            node
            for node in session.get().data_ele
            if node.tag.endswith(("stamp", "stamp-state", "key-chains"))
        ]

    assert text(data[-1], "peer/access-report/return-code") and text(
        data[-1], "history-stats/delay-detail/two-way/bin/count"
    )
    lint(data)
    for found in events:
        lint([found.getparent()], "nc-notif", data)
