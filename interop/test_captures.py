"""Captures as Scapy, tcpdump and Wireshark's tools make them, for the TCP metrics and for marking."""

import json
import os
import signal
import socket
import struct
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from decimal import Decimal
from pathlib import Path

import pytest
from scapy.contrib.erspan import ERSPAN_II, ERSPAN_III
from scapy.contrib.geneve import GENEVE
from scapy.contrib.gtp import GTP_U_Header
from scapy.contrib.mpls import MPLS, EoMCW
from scapy.layers.inet import IP, TCP, UDP, fragment
from scapy.layers.inet6 import IPv6, IPv6ExtHdrSegmentRouting
from scapy.layers.l2 import ARP, GRE, LLC, SNAP, Dot1AD, Dot1Q, Dot3, Ether
from scapy.layers.l2tp import L2TP
from scapy.layers.ppp import PPP, PPPoE
from scapy.layers.vxlan import VXLAN

from harness import IPPMD, PATIENCE, run, wait_for
from namespaces import LINK, two_hosts, unjoined
from test_metrics import probe, tshark

A, B = "192.0.2.1", "192.0.2.2"
EPOCH = 1_767_225_600
MAC = {"src": "00:00:5e:00:53:01", "dst": "00:00:5e:00:53:02"}
ETHER = Ether(**MAC)
OUTER = ETHER / IP(src="198.51.100.1", dst="198.51.100.2")

WRAPPERS = {
    "pppoe": ETHER / Dot1Q() / PPPoE(sessionid=1) / PPP(proto=0x21),
    "mpls": ETHER / MPLS(label=100, s=0) / MPLS(label=200),
    "pseudowire": ETHER / MPLS(label=100) / EoMCW() / ETHER,
    "qinq": ETHER / Dot1AD() / Dot1Q(),
    "snap": Dot3(**MAC) / LLC() / SNAP(),
    "ipip": OUTER,
    "srv6": ETHER
    / IPv6(src="fd00::1", dst="fd00::2")
    / IPv6ExtHdrSegmentRouting(addresses=["fd00::2"], nh=4),
    "gre": OUTER / GRE(key_present=1, chksum_present=1),
    "erspan-2": OUTER / GRE(seqnum_present=1, proto=0x88BE) / ERSPAN_II() / ETHER,
    "erspan-3": OUTER / GRE(seqnum_present=1, proto=0x22EB) / ERSPAN_III() / ETHER,
    "vxlan": OUTER / UDP(sport=50000, dport=4789) / VXLAN(flags=8) / ETHER,
    "geneve": OUTER / UDP(sport=50000, dport=6081) / GENEVE(proto=0x6558) / ETHER,
    "gtp": OUTER / UDP(sport=2152, dport=2152) / GTP_U_Header(gtp_type=255, S=1),
    "l2tp": OUTER / UDP(sport=1701, dport=1701) / L2TP() / PPP(b"\x00\x21"),
}
UNKNOWN = Ether(**MAC, type=0x1234)
# As it stands in a filter that passes tunnels.
VXLAN_PORT = " 4789,"

# Milliseconds, sender, flags, sequence, ack, length, TSval, TSecr.
SEGMENTS = [
    (0, A, "S", 0, 0, 0, 1, 0),
    (30, B, "SA", 0, 1, 0, 1, 1),
    (40, A, "A", 1, 1, 0, 2, 1),
    (50, A, "A", 1, 1, 1000, 12, 1),
    (82, B, "A", 1, 1001, 0, 14, 12),
    (92, A, "A", 1001, 1, 1000, 22, 14),
    (400, A, "A", 1001, 1, 1000, 50, 14),
    (430, B, "FA", 1, 2001, 0, 51, 50),
    (440, A, "FA", 2001, 2, 0, 52, 51),
    (470, B, "A", 2, 2002, 0, 53, 52),
]
# One round trip of 32 + 10 ms, a handshake of 40 ms, and one retransmission.
OF_SEGMENTS = ["0.042000000"] * 3 + ["0.040000000", "1"]


def connection(wrapper=ETHER):
    for number, (millis, sender, flags, sequence, ack, length, *stamps) in enumerate(SEGMENTS):
        receiver, ports = (B, (40000, 80)) if sender == A else (A, (80, 40000))
        options = [("MSS", 1012)] * ("S" in flags) + [("Timestamp", tuple(stamps))]
        segment = TCP(sport=ports[0], dport=ports[1], flags=flags, seq=sequence, ack=ack, options=options)
        yield millis, wrapper / IP(src=sender, dst=receiver, id=number) / segment / bytes(length)


def marked(wrapper=ETHER, delay=0, lost=(), size=20):
    """Ten packets in each of five seconds. Only the three in the middle are whole blocks."""
    for number in set(range(50)) - set(lost):
        header = IP(src=A, dst=B, id=number, tos=(1 | number // 10 % 2 << 1) << 2)
        yield 100 * number + 50 + delay, wrapper / header / UDP(sport=5000, dport=6000) / bytes(size)


@pytest.fixture
def write(tmp_path):
    def write(name, *streams):
        records = [struct.pack("<IHH8xII", 0xA1B2C3D4, 2, 4, 65535, 1)]
        for millis, frame in sorted((it for stream in streams for it in stream), key=lambda it: it[0]):
            data = bytes(frame)
            records += [
                struct.pack("<4I", EPOCH + millis // 1000, millis % 1000 * 1000, *[len(data)] * 2),
                data,
            ]
        (tmp_path / name).write_bytes(b"".join(records))
        return tmp_path / name

    return write


def ippmd(*arguments, stdin=b"", status=0):
    done = subprocess.run([IPPMD, *arguments], input=stdin, capture_output=True, timeout=PATIENCE)
    assert done.returncode == status, done.stdout + done.stderr
    return done.stdout.decode(), done.stderr.decode()


def figures(report):
    return [result["value"] or result["note"] for result in report["results"]]


def measure(capture, target=B, **how):
    printed, _ = ippmd("probe", target, "--json", "--metric=22,23,24,25,26", "--capture", capture, **how)
    return json.loads(printed)


def compare(up, down, *more, **how):
    """The whole blocks, and what is said beside their table. Beside JSON there are only warnings."""
    command = ["marking", "compare", up, down, *(more or ["--period=1"])]
    printed, said = ippmd(*command, "--json", **how)
    assert all("is a marked one of the flow" in line for line in said.splitlines())
    blocks = [it for it in map(json.loads, printed.splitlines()) if "partial" not in it["doubts"]]
    return blocks, ippmd(*command, **how)[1]


def losses(blocks):
    return [(it["sent"], it["lost"], it["doubts"]) for it in blocks]


ONE_LOST = [(10, 0, []), (10, 1, []), (10, 0, [])]


@pytest.mark.parametrize("name", WRAPPERS)
def test_an_encapsulation_changes_no_figure(write, name):
    wrapper = WRAPPERS[name]
    capture = write("tcp", connection(wrapper))
    assert len(tshark(capture, "tcp.port == 80", "frame.number")) == len(SEGMENTS)
    assert figures(measure(capture)) == OF_SEGMENTS
    blocks, said = compare(write("up", marked()), write("down", marked(wrapper, delay=3, lost=[25])))
    assert (losses(blocks), said) == (ONE_LOST, "")
    assert [(it["lost_bytes"], it["delay_ns"]) for it in blocks] == [(0, 3e6), (48, None), (0, 3e6)]


def test_a_tunnel_in_fragments_changes_no_figure(write):
    def fragments(frames):
        for number, (millis, frame) in enumerate(frames):
            frame[IP].id = number
            yield from ((millis, part) for part in fragment(Ether(bytes(frame)), 600))

    assert figures(measure(write("tcp", fragments(connection(WRAPPERS["gtp"]))))) == OF_SEGMENTS
    assert figures(measure(write("tcp", fragments(connection())))) == OF_SEGMENTS
    down = write("down", fragments(marked(WRAPPERS["gtp"], lost=[25], size=1000)))
    assert losses(compare(write("up", marked(size=1000)), down)[0]) == ONE_LOST


def test_a_mark_that_a_tunnel_copies_is_counted_in_the_packet_that_both_points_have(write):
    def tunnelled(**how):
        for millis, frame in marked(WRAPPERS["gre"], **how):
            frame[IP].tos = frame.getlayer(IP, 2).tos
            yield millis, frame

    for up, down, size in (marked, tunnelled, 48), (tunnelled, marked, 48), (tunnelled, tunnelled, 80):
        blocks, _ = compare(write("up", up()), write("down", down(lost=[25])))
        assert (losses(blocks), blocks[1]["lost_bytes"]) == (ONE_LOST, size)


def test_what_is_not_decoded_is_named_and_is_never_loss(write):
    up = write("up", marked())
    blocks, said = compare(up, write("down", marked(UNKNOWN)))
    assert losses(blocks) == [(10, None, ["undecoded"])] * 3
    assert blocks[0]["downstream_capture"] == {
        "copies": 0,
        "undecoded": {"EtherType 0x1234": 10},
        "dropped": 0,
        "cut_off": False,
    }
    assert "down: 50 frames were not decoded (EtherType 0x1234: 50)" in said
    table, _ = ippmd("marking", "compare", up, up.with_name("down"), "--period=1")
    assert "Blocks without a doubt: 0 of 5." in table and "undecoded" in table

    for command in (
        ["marking", "compare", up.with_name("down"), up, "--period=1"],
        ["probe", B, "--metric=22", "--capture", up.with_name("down")],
    ):
        done = subprocess.run([IPPMD, *command], capture_output=True, text=True, timeout=PATIENCE)
        assert done.returncode != 0 and "were not decoded (EtherType 0x1234: 50)" in done.stderr


def test_only_frames_that_could_change_a_count_cast_a_doubt(write):
    def each_second(frame):
        return [(1000 * second + 500, frame) for second in range(5)]

    esp = ETHER / IP(src="198.51.100.1", dst="198.51.100.2", proto=50) / bytes(40)
    noise = each_second(ETHER / ARP(hwsrc=MAC["src"], psrc=A, pdst=B)) + each_second(esp)
    unknown = each_second(UNKNOWN / bytes(50))
    for up, down, expected in [
        ([marked(), noise], [marked(lost=[25]), noise], ONE_LOST),
        ([marked()], [marked(lost=[25]), unknown], [(10, 0, []), (10, None, ["undecoded"]), (10, 0, [])]),
        ([marked(), unknown], [marked(lost=[25])], ONE_LOST),
        (
            [marked(lost=[25]), unknown],
            [marked()],
            [(10, 0, []), (9, None, ["negative-loss", "undecoded"]), (10, 0, [])],
        ),
        ([marked()], [each_second(esp)], [(10, None, ["undecoded"])] * 3),
    ]:
        assert losses(compare(write("up", *up), write("down", *down))[0]) == expected


def test_copies_of_a_mirror_port_or_a_second_interface_are_not_loss(write, tmp_path):
    def merged(name, first, second):
        run("mergecap", "-I", "none", "-w", tmp_path / name, write("first", first), write("second", second))
        return tmp_path / name

    for capture in write("span", connection(), connection()), merged("both", connection(), connection()):
        report = measure(capture)
        assert (figures(report), report["parameters"]["copies"]) == (OF_SEGMENTS, "10")
    down = write("down", marked(delay=3, lost=[25]))
    for up in write("span", marked(), marked(delay=1)), merged("both", marked(), marked(delay=1)):
        blocks, said = compare(up, down)
        assert losses(blocks) == ONE_LOST and "50 copies that the capture made are left out" in said
        assert (blocks[0]["delay_ns"], blocks[0]["upstream_capture"]["copies"]) == (3e6, 10)


def test_a_real_duplicate_is_no_copy_and_one_that_may_be_either_is_a_doubt(write):
    once = write("once", marked())
    duplicated = write("duplicated", marked(), marked(delay=1, lost=set(range(50)) - {25}))
    assert losses(compare(once, duplicated)[0])[1] == (10, -1, ["negative-loss"])
    half = write("half", marked(), marked(delay=1, lost=range(0, 50, 2)))
    assert losses(compare(half, once)[0]) == [(15, None, ["capture-copies"])] * 3


@pytest.mark.parametrize("is_tunnelled", [False, True])
def test_packets_that_one_capture_has_offloaded_are_no_loss(write, is_tunnelled):
    def segments(size):
        for number in range(50):
            tos = (1 | number // 10 % 2 << 1) << 2
            tunnel = ETHER / IP(src="198.51.100.1", dst="198.51.100.2", tos=tos) / GRE()
            header = (tunnel if is_tunnelled else ETHER) / IP(src=A, dst=B, tos=tos)
            for offset in range(0, 2920, size):
                yield 100 * number + 50, header / TCP(flags="A", seq=2920 * number + offset) / bytes(size)

    captures = write("up", segments(1460)), write("down", segments(2920))
    assert losses(compare(*captures)[0]) == [(20, None, ["offloaded"])] * 3
    blocks, _ = compare(*captures, "--period=1", "--mtu=1500")
    assert losses(blocks) == [(20, 0, [])] * 3
    assert blocks[0]["received_bytes"] == 20 * (1524 if is_tunnelled else 1500)


def test_the_summary_has_no_total_when_the_loss_of_a_block_was_withheld(write):
    def summary(*down):
        table, _ = ippmd("marking", "compare", write("up", marked()), write("down", *down), "--period=1")
        return next(line for line in table.splitlines() if line.startswith("Blocks"))

    unknown = [(1000 * second + 500, UNKNOWN / bytes(50)) for second in range(5)]
    assert summary(marked(lost=[25]), unknown) == (
        "Blocks without a doubt: 2 of 5. No total loss is given: in 1 of the others the counts differ,"
        " and the captures may be the cause (undecoded)."
    )
    assert summary(marked(lost=[25])).endswith("1 of 30 packets were lost (3.3333%).")
    # A partial block is left out whatever it lost.
    assert summary(marked(lost=[5]), unknown).endswith("0 of 30 packets were lost (0.0000%).")


def test_a_capture_without_a_marked_packet_is_warned_of_beside_json(write):
    down = write("down", connection())
    _, said = ippmd("marking", "compare", write("up", marked()), down, "--period=1", "--json")
    assert said == f"ippmd: {down}: none of its 10 packets is a marked one of the flow\n"


def test_damage_fails_a_run_unless_the_connection_has_ended(write):
    damage = struct.pack("<4I", EPOCH + 1, 0, 1 << 30, 1 << 30) + bytes(2 << 20)
    whole, part = write("whole", connection()), write("part", list(connection())[:5])
    for capture in whole, part:
        capture.write_bytes(capture.read_bytes() + damage)
    assert figures(measure(whole)) == OF_SEGMENTS
    command = [IPPMD, "probe", B, "--metric=25", "--capture", part]
    done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
    assert done.returncode != 0 and "is damaged after 5 packets" in done.stderr


def test_both_sides_of_a_translation_without_directions_are_a_doubt(write, tmp_path):
    def translated(delay):
        for millis, frame in marked(delay=delay):
            frame[IP].src, frame[IP].ttl = "198.51.100.1", 63
            yield millis, frame

    sides = write("lan", marked()), write("wan", translated(1))
    run("mergecap", "-I", "none", "-w", tmp_path / "both", *sides)
    blocks, _ = compare(tmp_path / "both", write("down", translated(3)))
    assert losses(blocks) == [(20, None, ["capture-copies"])] * 3


def test_interfaces_that_are_far_out_of_order_are_a_doubt(write, tmp_path):
    once = write("once", marked())
    run("mergecap", "-a", "-I", "none", "-w", tmp_path / "appended", once, write("later", marked(delay=1)))
    blocks, _ = compare(tmp_path / "appended", once)
    assert "out-of-order" in blocks[0]["doubts"] and not any(it["lost"] for it in blocks)


def test_packets_that_the_capturing_program_dropped_are_not_loss(write):
    def with_drops(capture):
        run("editcap", "-F", "pcapng", capture, path := capture.with_suffix(".pcapng"))
        path.write_bytes(path.read_bytes() + struct.pack("=II12xHHQI", 5, 36, 5, 8, 3, 36))
        return path

    report = measure(with_drops(write("tcp", connection())), status=1)
    assert figures(report)[4] == "the capturing program dropped packets"
    assert report["parameters"]["capture-drops"] == "3"
    blocks, said = compare(write("up", marked()), with_drops(write("down", marked(lost=[25]))))
    assert losses(blocks) == [(10, 0, []), (10, None, ["capture-drops"]), (10, 0, [])]
    assert (
        "the capturing program dropped 3 packets" in said and blocks[0]["downstream_capture"]["dropped"] == 3
    )


@pytest.mark.parametrize("compressor", ["cat", "gzip", "zstd", "lz4"])
@pytest.mark.parametrize("form", ["pcap", "nsecpcap", "modpcap", "pcapng"])
def test_each_format_is_read_from_a_file_and_from_standard_input(write, form, compressor):
    def converted(capture):
        pipeline = f"editcap -F {form} {capture} - | {compressor}"
        capture.write_bytes(subprocess.run(pipeline, shell=True, capture_output=True, check=True).stdout)
        return capture

    capture = converted(write("tcp", connection()))
    assert figures(measure(capture)) == figures(measure("-", stdin=capture.read_bytes())) == OF_SEGMENTS
    up, down = converted(write("up", marked())), converted(write("down", marked(lost=[25])))
    assert losses(compare(up, "-", stdin=down.read_bytes())[0]) == ONE_LOST


def test_a_file_that_is_cut_off_is_read_as_far_as_it_goes(write):
    report = measure("-", stdin=write("tcp", connection()).read_bytes()[:-9])
    assert (figures(report), report["parameters"]["cut-off"]) == (OF_SEGMENTS, "true")
    whole = write("whole", marked())
    blocks, said = compare(whole, "-", stdin=whole.read_bytes()[: 24 + 78 * 36 + 20])
    assert losses(blocks) == [(10, 0, [])] * 2 and "standard input: it is cut off after 36 packets" in said
    assert [blocks[0][f"{it}stream_capture"]["cut_off"] for it in ("up", "down")] == [False, True]


def test_a_silent_pipe_does_not_keep_a_run_from_being_stopped(write, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    command = [IPPMD, "probe", B, "--json", "--metric=22,23,24,25,26", "--capture", pipe]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process, pipe.open("wb", 0) as writer:
        # The write returns only when more has been read than the connection and a pipe's room.
        writer.write(write("tcp", connection(), [(500, ETHER / OUTER[IP] / bytes(60000))] * 5).read_bytes())
        process.send_signal(signal.SIGINT)
        assert figures(json.loads(process.communicate(timeout=PATIENCE)[0])) == OF_SEGMENTS


@pytest.mark.parametrize("form", ["pcap", "pcapng"])
@pytest.mark.parametrize("segments, more", [(10, []), (7, ["--duration=1"])])
def test_a_pipe_that_stays_open_is_left_when_the_connection_or_the_duration_ends(write, form, segments, more):
    capture = write("tcp", list(connection())[:segments])
    run("editcap", "-F", form, capture, converted := capture.with_suffix(".converted"))
    command = [IPPMD, "probe", B, "--json", "--metric=22,23,24,25,26", "--capture", "-", *more]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0) as process:
        process.stdin.write(converted.read_bytes())
        assert process.wait(timeout=PATIENCE) == 0
        assert figures(json.loads(process.stdout.read())) == OF_SEGMENTS


@pytest.mark.parametrize("name", ["pppoe", "mpls", "qinq", "vxlan", "srv6"])
def test_a_watched_interface_is_decoded_like_a_file(name):
    with two_hosts() as (near, far), ThreadPoolExecutor() as pool:
        watch = pool.submit(probe, far.prefix, B, [25, 26], "-I", LINK)
        wait_for(far.tap_filters, "the watch to begin")
        with near.entered(), socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as link:
            for _, frame in connection(WRAPPERS[name]):
                link.sendto(bytes(frame), (LINK, 0))
        assert figures(watch.result())[1] == "1"


def test_a_watch_of_plain_ip_reads_no_other_protocol_after_the_handshake():
    frames = [bytes(frame) for _, frame in connection()]
    with two_hosts() as (near, far), ThreadPoolExecutor() as pool:
        watch = pool.submit(probe, far.prefix, B, [26], "-I", LINK)
        [first] = wait_for(far.tap_filters, "the watch to begin")
        assert VXLAN_PORT in first
        with near.entered(), socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as link:
            for frame in frames[:3]:
                link.sendto(frame, (LINK, 0x0800))
            wait_for(lambda: VXLAN_PORT not in far.tap_filters()[0], "the filter to narrow")
            link.sendto(bytes(UNKNOWN / bytes(50)), (LINK, 0x1234))
            for frame in frames[3:]:
                link.sendto(frame, (LINK, 0x0800))
        report = watch.result()
        assert (figures(report), report["parameters"]["undecoded"]) == (["1"], "0")


@contextmanager
def through(kind):
    """Two hosts, and a router, a router that translates addresses, or a bridge between them."""
    with unjoined(1, 3, 2) as (near, middle, far):
        far.ipv4 = B if kind == "bridge" else "198.51.100.2"
        middle.ip("link add bridge up type bridge")
        for host, name in (near, "near"), (far, "far"):
            gateway = host.ipv4[:-1] + "3"
            host.ip(f"link add {LINK} up type veth peer name {name} netns {middle.name}")
            host.ip(f"address add {host.ipv4}/24 dev {LINK}")
            middle.ip(f"link set {name} up")
            if kind == "bridge":
                middle.ip(f"link set {name} master bridge")
            else:
                middle.ip(f"address add {gateway}/24 dev {name}")
                host.ip(f"route add default via {gateway}")
        with middle.entered():
            Path("/proc/sys/net/ipv4/ip_forward").write_text("1")
        if kind == "nat":
            chain = "type nat hook postrouting priority 100\noifname far masquerade"
            run(*middle.prefix, "nft", "-f", "-", stdin=f"table ip nat {{\nchain out {{\n{chain}\n}}\n}}\n")
        # What comes in as one packet goes out as its segments.
        run(*middle.prefix, "ethtool", "--offload", "far", "tx", "off")
        yield near, middle, far


@contextmanager
def capturing(host, path, tool, near, far):
    """The file is complete at the end: it has a last packet that is sent for the purpose."""
    command, ready = {
        "sll": ("tcpdump -i any -y LINUX_SLL -Z root -U --immediate-mode", "listening on"),
        "sll2": ("tcpdump -i any -y LINUX_SLL2 -Z root -U --immediate-mode", "listening on"),
        "dumpcap": ("dumpcap -q -s 200 -B 32 -i near -i far", "File:"),
    }[tool]
    more = [] if tool == "dumpcap" else ["-s", "200", "-B", "32768"]
    with host.running(*command.split(), *more, "-w", path, ready=ready):
        yield
        with near.entered(), socket.socket(type=socket.SOCK_DGRAM) as last:
            last.sendto(b"the capture ends here", (far.ipv4, 9))
        # It is seen as it comes in, and as it goes out.
        wait_for(lambda: path.read_bytes().count(b"the capture ends here") >= 2, "the end of the capture")


@pytest.mark.parametrize(
    "kind, tool",
    [
        ("router", "sll"),
        ("router", "sll2"),
        ("router", "dumpcap"),
        ("bridge", "sll"),
        ("bridge", "sll2"),
        ("nat", "sll2"),
    ],
)
def test_a_capture_on_every_interface_of_a_router_or_a_bridge_counts_as_one_on_the_first(
    tmp_path, kind, tool
):
    both, first = tmp_path / "both", tmp_path / "first"
    with through(kind) as (near, middle, far):
        far.filter(
            "tcp dport 8080 ip length > 1000 numgen inc mod 60 == 30 counter drop", "udp dport 6000 drop"
        )
        with far.entered():
            listener = socket.create_server((far.ipv4, 8080))
        with listener, middle.capturing(first, "near"), capturing(middle, both, tool, near, far):
            with near.entered():
                client, datagrams = (
                    socket.create_connection((far.ipv4, 8080)),
                    socket.socket(type=socket.SOCK_DGRAM),
                )
            with client, datagrams, listener.accept()[0] as server, ThreadPoolExecutor() as pool:
                pool.submit(lambda: (client.sendall(bytes(400_000)), client.shutdown(socket.SHUT_WR)))
                while server.recv(65536):
                    pass
                datagrams.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, 1 << 2)
                for _ in range(100):
                    datagrams.sendto(b"all the same", (far.ipv4, 6000))
        dropped = far.counters()[0]
    reports = [probe([], far.ipv4, [26], "--capture", it) for it in (both, first)]
    assert figures(reports[0]) == figures(reports[1]) and Decimal(figures(reports[0])[0]) >= dropped >= 4
    # Behind a translation the segments are another connection's.
    assert [it["parameters"]["copies"] != "0" for it in reports] == [kind != "nat", False]
    printed, _ = ippmd("marking", "compare", both, first, "--period=86400", "--json")
    blocks = [json.loads(line) for line in printed.splitlines()]
    assert [sum(it[name] for it in blocks) for name in ("sent", "received")] == [100, 100]
