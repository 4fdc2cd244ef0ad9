"""TWAMP against twamp-rs and perfSONAR in both roles, and through tshark's dissector."""

import os
import shutil
import socket
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest

from harness import PATIENCE, run, wait_for
from stamp_model import commit, event, expect, leaves, text
from twamp_model import (
    SECRET,
    connection,
    key_chain,
    loopback_address,
    ours,
    preferences,
    request,
    sender,
    state,
    twamp,
)

PORT = 8620
# By perfSONAR's letters: the model's name, and the least size of a reply.
MODES = {
    "O": ("unauthenticated", 41),
    "A": ("authenticated", 112),
    "E": ("encrypted", 112),
    "M": ("unauth-test-encrypt-control", 41),
}
perfsonar = pytest.mark.skipif(
    not (shutil.which("twping") and shutil.which("twampd")),
    reason="perfSONAR's twping and twampd are not on PATH",
)


@pytest.fixture
def address():
    return loopback_address()


@pytest.fixture
def passphrases(tmp_path):
    path = tmp_path / "twamp-server.pfs"
    path.write_text(f"alice {SECRET.hex()}\n")
    return path


def serve(session, address, port=PORT):
    modes = " ".join(name for name, _ in MODES.values())
    server = leaves(server_tcp_port=port, modes=modes, count=10) + key_chain() + ours(listen_address=address)
    commit(session, twamp(server=server))


def measure(session, address, mode="unauthenticated", port=PORT, secret=SECRET, **values):
    """Commits a test of ten probes."""
    link = connection(
        request(reflector_ip=address, **values), server_ip=address, server_tcp_port=port, key_id="alice"
    )
    client = preferences(mode) + key_chain(secret=secret) + link
    session.create_subscription()
    commit(session, twamp(client=client, session_sender=sender(number_of_packets=10, periodic_interval=0.01)))


@contextmanager
def their_server(address, *command):
    with subprocess.Popen(command) as process:
        try:
            listening = f"{socket.inet_aton(address)[::-1].hex().upper()}:{PORT:04X} 00000000:0000 0A"
            wait_for(lambda: listening in Path("/proc/net/tcp").read_text(), command[0])
            yield
        finally:
            process.terminate()


def twampd(address, passphrases):
    folder = passphrases.parent
    (folder / "twamp-server.conf").touch()
    command = ["twampd", "-Z", "-f", "-c", folder, "-R", folder, "-d", folder, "-S", f"{address}:{PORT}"]
    return their_server(address, *command)


def twping(address, passphrases, mode, *more):
    keyed = [] if mode == "O" else ["-u", "alice", "-k", passphrases]
    return ["twping", "-c", "10", "-i", "0.01", "-L", "1", "-A", mode, *keyed, *more, f"{address}:{PORT}"]


def test_twamp_rs_measures_our_server(session, address):
    serve(session, address)
    command = ["controller", "--responder-addr", address, "--responder-port", str(PORT)]
    # It writes this number as it is into a field whose low half is a fraction.
    command += ["--timeout", str(PATIENCE << 32)]
    output = run(*command, "--stop-session-sleep", str(PATIENCE), env={**os.environ, "RUST_LOG": "info"})
    assert "Got back all test packets" in output and "Packet loss: 0%" in output, output
    wait_for(lambda: text(state(session), "test-session/status") == "stopped", "the stop")
    expect(state(session), {"test-session/rcv-packets": 10, "test-session/last-sent-seq": 9})


def test_we_measure_twamp_rs(session, address):
    with their_server(address, "responder", "--addr", address, "--port", str(PORT)):
        measure(session, address)
        expect(
            event(session, "twamp-result"), {"sent-packets": 10, "rcv-packets": 10, "two-way/loss-count": 0}
        )
        expect(state(session), {"test-session-request/state": "accepted", "results/status": "idle"})


@perfsonar
@pytest.mark.parametrize(
    ("mode", "more"),
    [*((mode, []) for mode in MODES), ("O", ["-Z"]), ("A", ["-s", "0"]), ("E", ["-s", "900"])],
)
def test_twping_measures_our_server(session, address, passphrases, mode, more):
    serve(session, address)
    output = run(*twping(address, passphrases, mode, "-D", "46", *more))
    assert "10 sent, 0 lost (0.000%), 0 send duplicates, 0 reflect duplicates" in output, output
    wait_for(lambda: text(state(session), "server/ctrl-connection") is None, "the connection to end")
    expect(state(session), {"accepted-sessions": 1, "broken-connections": 0})


@perfsonar
@pytest.mark.parametrize("mode", MODES)
def test_we_measure_twampd(session, address, passphrases, mode):
    name, size = MODES[mode]
    with twampd(address, passphrases):
        measure(session, address, name, test_packet_dscp=46, repeat=1)
        for run_number in 1, 2:
            figures = {
                "interval-id": run_number,
                "rcv-packets": 10,
                "two-way/samples": 10,
                "backward/dscp": 46,
            }
            expect(event(session, "twamp-result"), {"selected-mode": name, "packet-size": size, **figures})


@perfsonar
def test_a_wrong_secret_is_refused_in_both_directions(session, address, passphrases):
    with twampd(address, passphrases):
        measure(session, address, "encrypted", secret=b"one way")
        assert "refused the key" in text(event(session, "twamp-failure"), "reason")
    ours_at = loopback_address()
    serve(session, ours_at)
    passphrases.write_text(f"alice {b'one way'.hex()}\n")
    assert subprocess.run(twping(ours_at, passphrases, "E"), timeout=PATIENCE).returncode != 0
    assert "another secret" in text(state(session), "last-failure/reason")


@pytest.mark.skipif(os.geteuid() != 0, reason="capturing, and port 862, need root")
def test_tshark_dissects_a_whole_conversation(session, address):
    fields = ["_ws.col.Protocol", "_ws.col.Info", "_ws.malformed", "twamp.test.seq_number"]
    command = ["tshark", "-l", "-n", "-i", "lo", "-f", f"host {address}", "-a", f"duration:{PATIENCE}"]
    command += ["-T", "fields", *(word for field in fields for word in ("-e", field))]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as tshark:
        try:
            assert any("Capture started" in line for line in tshark.stderr)
            serve(session, address, 862)
            measure(session, address, port=862, padding_length=100)
            packets = []
            for line in tshark.stdout:
                packets.append(line.rstrip("\n").split("\t"))
                if "FIN" in line:
                    break
        finally:
            tshark.terminate()
    assert not any(malformed for _, _, malformed, _ in packets), packets
    assert [info for protocol, info, _, _ in packets if protocol == "TWAMP-Control"] == [
        "Server Greeting",
        "Setup Response",
        "Server Start, (OK)",
        "Request Session",
        "Accept Session, (OK)",
        "Start Sessions",
        "Start Sessions ACK, (OK)",
        "Stop Session",
    ]
    numbers = [int(number) for protocol, _, _, number in packets if protocol == "TWAMP-Test"]
    assert sorted(numbers) == sorted([*range(10)] * 2)
