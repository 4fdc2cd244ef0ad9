"""A reflector that is restarted under a service manager, as its far ends see it."""

import json
import os
import signal
import socket
import struct
import subprocess
import threading
import time
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime
from pathlib import Path
from types import SimpleNamespace

import pytest

from harness import PATIENCE, run, wait_for
from instances import stamp, stamp_reflector
from loopback import NETCONF, STAMP
from namespaces import LINK
from results_model import alarms, entry, threshold
from service_manager import ServiceManager
from stamp_model import (
    EVERY_TLV,
    KEY_CHAIN,
    NTP_TO_UNIX,
    SECURITY,
    commit,
    expect,
    ours,
    reflector,
    sender,
    state,
    text,
)
from test_lmap import configure
from test_stamp_kernel import KERNEL, by_kernel, probe

STATE = "reflector-state"
LOSSY = "set lossy { type inet_service; }"
THREADS = "[engine]\nthreads = {}\n"
# The first release's, which every later one must read. Entry 1 has answered 192.0.2.1:50000 three times.
VERSION_1 = """
    6970706d64207265666c6563746f720a01018653470607d2d2028263230302030203020302d340ac23830381718171817181
    01c1b1910181018101810181695000621d191c088c0b8c0b8c0b0c088e8d0c080c080c080c08cce02000001c38106a183080
    4080d700600001812dfb9182885a13d43060008100af01c000020200b6ec470a226a6d7000873129aece300d31bcbaa0077c
    9bd6f6cf1bd362df7764ac40537f678db86d29
"""


@pytest.fixture
def far(hosts, start_agent, tmp_path_factory):
    """An agent with a stateful reflector and two packet threads, and sockets on the other host."""
    near, host = hosts
    with ServiceManager(tmp_path_factory.mktemp("systemd")).running() as manager, ExitStack() as cleanup:
        settings = THREADS.format(2) + "[lmap.programs.sleep]\npath = '/bin/sleep'\n"
        agent = start_agent(prefix=[*host.prefix, *manager.prefix], settings=settings)
        far = SimpleNamespace(near=near, host=host, agent=agent, manager=manager, session=host.connect(agent))
        far.settings = agent.log.with_name("settings.toml")
        far.peer = lambda *args, **options: Peer(cleanup, near, host, *args, **options)
        commit(far.session, reflector())
        yield far
        if not agent.ended_by_test:
            agent.stop()


class Peer:
    def __init__(self, cleanup, near, far, family="ipv4", port=862, source_port=0):
        self.socket = cleanup.enter_context(near.udp_socket(getattr(near, family), source_port))
        self.target, self.sent = (getattr(far, family), port), 0

    def send(self, count=1):
        for _ in range(count):
            self.socket.sendto(probe(self.sent), self.target)
            self.sent += 1

    def numbers(self, count=1):
        """Of the next replies: the reflector's sequence number, and the probe's."""
        return [struct.unpack_from("!I20xI", self.socket.recv(99)) for _ in range(count)]

    def assert_in_step(self, waiting=0, further=1):
        """Every probe so far was counted, and the last are answered in order."""
        self.send(further)
        assert self.numbers(waiting + further) == [(n, n) for n in range(self.sent)[-waiting - further :]]


@contextmanager
def stopped(far):
    far.agent.stop()
    yield
    start(far)


def start(far):
    far.agent.start()
    far.session = far.host.connect(far.agent)


def delete(session, number):
    start = f'<test-session xmlns:nc="{NETCONF}" nc:operation="delete"><session-id>{number}</session-id>'
    role = f"<stamp-session-reflector>{start}</test-session></stamp-session-reflector>"
    commit(session, f'<stamp xmlns="{STAMP}">{role}</stamp>')


def is_free(host, port):
    with host.entered(), socket.socket(type=socket.SOCK_DGRAM) as other:
        try:
            other.bind(("0.0.0.0", port))
        except OSError:
            return False
    return True


def await_probes(far, count, rule=0):
    """Until so many more have met that counter."""
    wanted = far.host.counters()[rule] + count
    wait_for(lambda: far.host.counters()[rule] >= wanted, f"{count} probes")


def test_a_far_ippmd_sees_no_loss_or_delay_but_the_paths_own_and_that_in_its_direction(far, start_agent):
    plain, secured, in_kernel, lossy_out, lossy_back = numbers = range(1, 6)
    judged = 6
    further = reflector(SECURITY, session_id=2, mode=None, reflector_udp_port=8630)
    further += reflector(KERNEL, session_id=3, mode=None, reflector_udp_port=8640)
    commit(far.session, KEY_CHAIN, stamp(further))
    far.host.filter(f"udp sport {50000 + plain} counter", "udp sport @lossy counter drop", sets=LOSSY)
    far.near.filter("udp dport @lossy counter drop", sets=LOSSY)

    def test(number, *more, patience=PATIENCE, **values):
        stream = dict(number_of_packets="forever", interval=10_000, measurement_interval=3600)
        ends = dict(sender_ip=far.near.ipv4, sender_udp_port=50000 + number, reflector_ip=far.host.ipv4)
        more = *more, ours("loss-threshold", 1000 * patience)
        return sender(*more, session_id=number, **stream | ends | values)

    def figures(number):
        path = f".//{{*}}test-session-state[{{*}}session-id='{number}']/{{*}}current-stats"
        return state(session).find(path)

    def figure(number, path):
        found = figures(number)
        return 0 if found is None else int(text(found, path) or 0)

    def await_replies():
        wanted = {number: figure(number, "rcv-packets") + 5 for number in numbers}
        wait_for(lambda: all(figure(it, "rcv-packets") >= wanted[it] for it in numbers), "replies")

    session = far.near.connect(start_agent(prefix=far.near.prefix))
    limits = [
        ours("threshold", threshold(*it)) for it in [("loss", "loss-ratio", 0), ("slow", "delay", 10**8)]
    ]
    ipv6 = dict(sender_ip=far.near.ipv6, reflector_ip=far.host.ipv6, reflector_udp_port=8630)
    tests = [
        test(plain),
        test(judged, *limits, measurement_interval=1),
        test(secured, SECURITY, ours("extensions", EVERY_TLV), **ipv6),
    ]
    tests += [
        test(in_kernel, reflector_udp_port=8640),
        test(lossy_out, patience=2),
        test(lossy_back, patience=2),
    ]
    commit(session, KEY_CHAIN, stamp(*tests))
    await_replies()
    wait_for(lambda: int(state(far.session).findall(".//{*}kernel-sent-packets")[2].text), "the kernel")

    # Only numbering that goes on can tell the direction of these losses.
    for host, number in (far.host, lossy_out), (far.near, lossy_back):
        run(*host.prefix, "nft", f"add element inet test lossy {{ {50000 + number} }}")
    with stopped(far):
        # Longer than an interval.
        await_probes(far, 110)
    restarted = datetime.now(UTC)
    for host in far.host, far.near:
        run(*host.prefix, "nft", "flush set inet test lossy")
    await_replies()

    lost = {lossy_out: (far.host.counters()[1], 0), lossy_back: (0, far.near.counters()[0])}
    assert min(map(sum, lost.values())) >= 30
    for number in numbers:
        forward, backward = lost.get(number, (0, 0))
        wait_for(lambda: figure(number, "two-way-loss/loss-count") >= forward + backward, "the losses")  # noqa: B023
        expected = {"two-way-loss/loss-count": forward + backward, "loss-unknown-direction": 0}
        expected |= {"one-way-loss-near-end/loss-count": forward, "one-way-loss-far-end/loss-count": backward}
        expected |= dict.fromkeys(["duplicate-packets", "late-packets", "untimed-replies"], 0)
        expect(figures(number), expected | ({} if number == in_kernel else {"reordered-packets": 0}))
    for number in plain, secured, in_kernel:
        found = figures(number)
        # Nothing still waits that was sent during the restart.
        assert int(text(found, "unsettled-packets")) < 30
        for direction in "two-way-delay", "one-way-delay-near-end", "one-way-delay-far-end":
            for name in "delay", "delay-variation":
                assert int(text(found, f"{direction}/{name}/max")) < 300e6, (number, direction, name)
    direct = state(session).find(".//{*}direct-measurement")
    assert len({it.text for it in direct}) == 1 and int(direct[0].text) > 60

    def is_judged():
        end = text(entry(session, judged), "latest/end-time")
        return end and datetime.fromisoformat(end) > restarted

    wait_for(is_judged, "the intervals of the restart")
    expect(entry(session, judged), {"health": "ok"})
    resources = [it.text for it in alarms(session).iterfind(".//{*}alarm/{*}resource")]
    assert not [it for it in resources if f"'{judged}'" in it]
    assert "WARN" not in far.agent.log.read_text()


def test_stamp_suite_sees_no_loss_and_no_one_way_delay(far):
    far.host.filter("udp dport @lossy counter drop", "udp dport 862 counter", sets=LOSSY)
    arguments = f"""-S {far.near.ipv4} -r {far.host.ipv4} -c 0 -d 10 -L {PATIENCE} --ssid 7
        --direct-measurement --follow-up-telemetry --output-format json"""
    command = [*far.near.prefix, "stamp-suite", *arguments.split()]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as theirs:
        try:
            wait_for(lambda: text(state(far.session), "peer/rcv-packets"), "a probe")
            with stopped(far):
                await_probes(far, 60, rule=1)
            await_probes(far, 20, rule=1)
            # So that no reply is in flight at its end.
            run(*far.host.prefix, "nft", "add element inet test lossy { 862 }")
            answered = far.host.counters()[1]
            wait_for(lambda: text(state(far.session), "peer/rcv-packets") == str(answered), "the last reply")
            await_probes(far, 5)
        finally:
            theirs.send_signal(signal.SIGINT)
        result = json.loads(theirs.stdout.read())

    measured = result["measurements"]
    assert result["packets_received"] == answered == measured["last_reflector_sequence"] + 1
    assert [measured[f"{it}_replies"] for it in ("late", "duplicate", "reordered", "unknown")] == [0] * 4
    direct = measured["direct_measurement"]
    assert [direct[it] for it in ("discontinuities", "forward_missing", "reverse_missing")] == [0] * 3
    assert max(result["owd"]["forward_max_ms"], result["owd"]["reverse_max_ms"]) < 300


def test_a_probe_that_waits_has_its_true_times_and_the_follow_up_of_the_last_reply(far):
    def seconds(reply, at):
        return struct.unpack_from("!Q", reply, at)[0] / 2**32 - NTP_TO_UNIX

    def send(number):
        peer.socket.sendto(probe(number) + bytes.fromhex("80 07 0010") + bytes(16), peer.target)

    peer = far.peer()
    send(0)
    first = peer.socket.recv(99)
    far.agent.stop()
    before = time.time()
    send(1)
    wait_for(lambda: run(*far.host.prefix, "ss", "-Hlun4").split()[1::5] != ["0", "0"], "the probe")
    waiting = time.time()
    start(far)
    second = peer.socket.recv(99)
    assert before < seconds(second, 16) < waiting < seconds(second, 4) < time.time()
    assert second[48:52] == bytes(4) and seconds(first, 4) < seconds(second, 52) < before

    # The kernel's numbering of departures has started anew with the process.
    send(2)
    third = peer.socket.recv(99)
    assert third[48:52] == struct.pack("!I", 1) and seconds(second, 4) < seconds(third, 52) < seconds(
        third, 4
    )


def test_numbers_go_on_under_a_steady_stream_with_any_number_of_threads(far):
    # This session keeps the datagrams from port 7000 on the first socket, though their hash says the second.
    far.near.filter("ip dscp 10 drop")
    ends = dict(sender_ip=far.host.ipv4, sender_udp_port=50000, reflector_ip=far.near.ipv4)
    commit(far.session, sender(number_of_packets=1, dscp_value=10, reflector_udp_port=7000, **ends))
    commit(
        far.session, reflector(session_id=2, mode=None, reflector_udp_port=50000, reflector_ip=far.host.ipv4)
    )
    peers = [far.peer(family, source_port=port) for family in ("ipv4", "ipv6") for port in range(6000, 6004)]
    peers.append(far.peer(port=50000, source_port=7000))
    is_done = threading.Event()

    def stream():
        # It is bounded by what the peers' own sockets hold.
        while not is_done.wait(0.005) and peers[0].sent < 2000:
            for peer in peers:
                peer.send()

    for peer in peers:
        peer.socket.setsockopt(socket.SOL_SOCKET, 33, 8 << 20)  # SO_RCVBUFFORCE
    streaming = threading.Thread(target=stream)
    streaming.start()
    try:
        for threads in 1, 3:
            far.settings.write_text(THREADS.format(threads))
            with stopped(far):
                wanted = peers[0].sent + 5
                wait_for(lambda: peers[0].sent >= min(wanted, 2000), "probes")  # noqa: B023
    finally:
        is_done.set()
        streaming.join()
    for peer in peers:
        peer.assert_in_step(peer.sent)
    total = sum(peer.sent for peer in peers[:-1])
    expect(state(far.session), {"listener/rcv-packets": total, "listener/sent-packets": total, "peers": 9})
    assert "0.0.0.0:862 keeps its 2 sockets" in far.agent.log.read_text()


def test_probes_that_wait_have_the_rate_limit_of_the_time_in_which_they_came(far):
    limit = ours("rate-limit", 40)
    flooded = reflector(limit, session_id=2, mode=None, reflector_udp_port=8630)
    commit(far.session, stamp(reflector(limit), flooded))
    peer, began = far.peer(), time.monotonic()
    with stopped(far):
        far.peer(port=8630).send(200)
        for _ in range(15):
            peer.send()
            time.sleep(0.05)
    peer.assert_in_step(15, further=0)

    def counts():
        found = state(far.session).findall(".//{*}listener")[1]
        return [int(text(found, it)) for it in ("sent-packets", "rate-limit")]

    wait_for(lambda: sum(counts()) == 200, "the flood")
    assert 30 <= counts()[0] <= 5 + 40 * (time.monotonic() - began)


def test_the_kernel_takes_its_peers_back_with_their_numbers(far):
    def hand_over():
        before = by_kernel(far.session)
        wait_for(lambda: peer.assert_in_step() or by_kernel(far.session) > before, "the kernel")

    commit(far.session, reflector(KERNEL))
    peer = far.peer()
    hand_over()
    with stopped(far):
        peer.send(100)
    peer.assert_in_step(100)
    hand_over()
    expect(state(far.session), {"listener/rcv-packets": peer.sent, "peer/rcv-packets": peer.sent})


def test_each_network_instance_and_interface_keeps_its_own_sockets(far):
    there = stamp_reflector(2, far.near.name)
    commit(
        far.session,
        stamp(there, stamp_reflector(3, "default", ours("interface", LINK), reflector_udp_port=8630)),
    )
    with ExitStack() as cleanup:
        peers = [far.peer(), far.peer(port=8630), Peer(cleanup, far.host, far.near)]
        for count, peer in enumerate(peers, 2):
            peer.assert_in_step(further=count)
        with stopped(far):
            for peer in peers:
                peer.send(4)
        for peer in peers:
            peer.assert_in_step(4)


def test_after_a_crash_no_probe_is_lost_and_no_old_count_comes_back(far):
    peer = far.peer()
    peer.assert_in_step(further=3)
    far.agent.stop()
    with os.fdopen(os.dup(dict(far.manager.files())[STATE])) as saved:
        start(far)
        peer.assert_in_step(further=2)
        assert STATE not in far.manager.names()
        far.agent.kill()
        # As if systemd had missed its removal.
        far.manager.add(STATE, saved.fileno())
    peer.send(2)
    start(far)
    assert peer.numbers(2) == [(0, 5), (1, 6)]
    assert "the reflector counts from zero" in far.agent.log.read_text()


@pytest.mark.parametrize(
    ("at", "byte", "cause"), [(16, 9, "it has version 9, and this release reads"), (30, 255, "it is damaged")]
)
def test_a_state_that_cannot_be_read_is_refused(far, at, byte, cause):
    peer = far.peer()
    peer.assert_in_step(further=3)
    with stopped(far):
        os.pwrite(dict(far.manager.files())[STATE], bytes([byte]), at)
        peer.send()
    assert peer.numbers() == [(0, 3)]
    assert cause in far.agent.log.read_text() and STATE not in far.manager.names()


def test_the_state_of_the_first_release_is_read(far):
    peer = far.peer(source_port=50000)
    peer.assert_in_step()
    with stopped(far):
        file = dict(far.manager.files())[STATE]
        os.ftruncate(file, 0)
        os.pwrite(file, bytes.fromhex(VERSION_1), 0)
        peer.send()
    assert peer.numbers() == [(3, 1)]
    assert far.manager.names()[0] == "udp -- 862 0 0 0 0/0/2"


def test_a_start_that_fails_leaves_everything_to_the_next(far):
    peer = far.peer()
    peer.assert_in_step()
    settings = far.settings.read_text()
    with stopped(far):
        peer.send(3)
        # The first fails before the reflector is made, and the second after it has answered.
        for faulty in "threads = 2", f"socket = '/nowhere/socket'\n{settings}":
            far.settings.write_text(faulty)
            assert far.agent.spawn() == "" and far.agent.process.wait(PATIENCE) != 0
            far.agent.kill()
        far.settings.write_text(settings)
    peer.assert_in_step(3)


def test_probes_that_meet_a_full_socket_are_counted_and_logged(far):
    peer = far.peer()
    peer.assert_in_step()
    with stopped(far):
        for _ in range(400):
            peer.socket.sendto(probe(1, length=30_000), peer.target)
    dropped = int(text(state(far.session), "socket-overflow"))
    wait_for(lambda: text(state(far.session), "listener/rcv-packets") == str(401 - dropped), "the others")
    assert dropped > 0 and f"{dropped} probes met a full socket" in far.agent.log.read_text()
    with stopped(far):
        pass
    expect(state(far.session), {"socket-overflow": dropped})


def test_a_deleted_entry_gives_up_its_port_however_slow_systemd_is(far):
    stored = far.manager.names()
    specific = reflector(session_id=2, mode=None, reflector_ip=far.host.ipv4)
    commit(far.session, specific)
    peer = far.peer()
    peer.assert_in_step()
    assert len(far.manager.names()) == len(stored) + 2
    with far.manager.busy:
        delete(far.session, 2)
        # The first entry has it at once.
        peer.send()
        assert peer.numbers() == [(0, 1)]
        again = threading.Thread(target=commit, args=[far.session, specific])
        again.start()
        again.join(0.2)
    again.join()
    assert [it.text for it in state(far.session).iterfind(".//{*}listener/{*}status")] == ["listening"] * 2
    for number in 1, 2:
        delete(far.session, number)
    assert far.manager.names() == []
    wait_for(lambda: is_free(far.host, 862), "the port")


def test_what_is_stored_and_not_configured_is_closed_at_the_start(far):
    stored = far.manager.names()
    second = reflector(session_id=2, mode=None, reflector_udp_port=8630)
    far.session.edit_config(f'<config xmlns="{NETCONF}">{second}</config>', target="candidate")
    # The next start undoes it.
    far.session.commit(confirmed=True, persist="kept")
    with stopped(far), far.host.udp_socket("0.0.0.0", 8640) as stray:
        assert not is_free(far.host, 8630)
        far.manager.add("unheard-of", stray.fileno())
        # A group that is not whole is bound anew, and so is one with a socket of another port.
        for name in stored[1], stored[3]:
            far.manager.remove(name)
        far.manager.add(stored[3], stray.fileno())
        stray.close()
    assert far.manager.names() == stored
    assert is_free(far.host, 8630) and is_free(far.host, 8640)
    for family in "ipv4", "ipv6":
        far.peer(family).assert_in_step()


def test_an_entry_whose_port_another_program_has_costs_the_others_nothing(far):
    second = reflector(session_id=2, mode=None, reflector_ip=far.host.ipv4)
    commit(far.session, stamp(reflector(reflector_ip="127.0.0.1"), second))
    peer = far.peer()
    peer.assert_in_step()
    with ExitStack() as cleanup, stopped(far):
        peer.send(3)
        for name in far.manager.names():
            if "127.0.0.1" in name:
                far.manager.remove(name)
        cleanup.enter_context(far.host.udp_socket("127.0.0.1", 862))
    peer.assert_in_step(3)


def test_entries_that_the_start_brings_back_listen_though_stored_sockets_overlap_them(far):
    def entries(*addresses):
        first = reflector(reflector_ip=addresses[0])
        return first, reflector(session_id=3, mode=None, reflector_ip=addresses[1], reflector_udp_port=8630)

    # On port 862 the second entry still needs the sockets that overlap. On 8630 none does.
    commit(far.session, stamp(*entries("127.0.0.1", "0.0.0.0"), reflector(session_id=2, mode=None)))
    moved = stamp(*entries("::1", far.host.ipv4))
    far.session.edit_config(f'<config xmlns="{NETCONF}">{moved}</config>', target="candidate")
    far.session.commit(confirmed=True, persist="kept")
    peer = far.peer()
    peer.assert_in_step()
    with stopped(far):
        peer.send(3)
    assert [it.text for it in state(far.session).iterfind(".//{*}listener/{*}status")] == ["listening"] * 3
    peer.assert_in_step(3)
    far.peer(port=8630).assert_in_step()


def test_a_program_of_lmap_gets_no_stored_file(far):
    with stopped(far):
        pass
    task = "<name>t</name><program>sleep</program><option><id>1</id><value>60</value></option>"
    schedule = "<name>s</name><start>now</start><action><name>a</name><task>t</task></action>"
    events = "<events><event><name>now</name><immediate/></event></events>"
    configure(
        far.session,
        f"<tasks><task>{task}</task></tasks>{events}<schedules><schedule>{schedule}</schedule></schedules>",
    )

    def child():
        found = run("ps", "-eo", "ppid=,pid=,comm=").split("\n")
        return [it.split()[1] for it in found if it.split()[::2] == [str(far.agent.process.pid), "sleep"]]

    folder = Path("/proc", wait_for(child, "the program")[0])
    assert not [it for it in (folder / "fd").iterdir() if "socket" in os.path.realpath(it)]
    assert b"LISTEN" not in (folder / "environ").read_bytes()
