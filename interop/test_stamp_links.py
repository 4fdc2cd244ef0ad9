"""STAMP between two network namespaces, with faults made by the kernel."""

import json
import socket
import struct
import subprocess
from datetime import datetime
from pathlib import Path

import pytest

from harness import IPPMD, lint, run, wait_for
from loopback import free_udp_ports
from namespaces import LINK, join
from results_model import alarms, await_stored
from stamp_model import commit, event, expect, leaves, ours, reflector, sender, state, text

# The sequence number of a probe, and the copy of it in a reply.
PROBE = "udp dport 862 @th,64,32"
REPLY = "udp sport 862 @th,256,32"


def test_loss_by_nftables_is_reported_exactly_and_in_its_direction(link):
    cases = [
        ("{ 10-14, 40, 77 }", None, 7, 0),
        (None, "{ 20, 50-52 }", 0, 4),
        ("{ 5, 6 }", "{ 7, 90 }", 2, 2),
    ]
    # One DSCP for each case, so that they can all run at once.
    link.far.filter(*(f"ip dscp {n} {PROBE} {case[0]} drop" for n, case in enumerate(cases) if case[0]))
    link.near.filter(*(f"ip dscp {n} {REPLY} {case[1]} drop" for n, case in enumerate(cases) if case[1]))
    stream = dict(number_of_packets=100, interval=2000, session_timeout=2, **link.ends)
    commit(link.sending, *(sender(session_id=n, dscp_value=n, **stream) for n in range(len(cases))))
    for _ in cases:
        result = event(link.sending, "stamp-result")
        _, _, forward, backward = cases[int(text(result, "session-id"))]
        expect(
            result, {"one-way-loss-near-end/loss-count": forward, "one-way-loss-far-end/loss-count": backward}
        )
        expect(result, {"rcv-packets": 100 - forward - backward, "loss-unknown-direction": 0})


def test_an_outage_raises_and_clears_its_alarm_and_is_unavailable_time(link):
    threshold = ours("threshold", leaves(name="loss", metric="loss-ratio", **{"raise": 20, "clear": 1}))
    window = ours("availability", leaves(slot_length=200, consecutive_slots=2))
    stream = dict(number_of_packets="forever", interval=20_000, measurement_interval=1, **link.ends)
    link.far.filter(f"{PROBE} 30-129 drop")
    commit(link.sending, sender(threshold, window, ours("loss-threshold", 1000), **stream))

    events = {"stamp-result": [], "stamp-alarm": [], "stamp-path-change": []}
    while len(events["stamp-alarm"]) < 2 or len(events["stamp-path-change"]) < 2:
        found = link.sending.take_notification(timeout=30).notification_ele[-1]
        events.get(found.tag.partition("}")[2], []).append(found)
    events["stamp-result"].append(event(link.sending, "stamp-result"))

    def total(path):
        return sum(int(text(result, path)) for result in events["stamp-result"])

    assert [text(alarm, "raised") for alarm in events["stamp-alarm"]] == ["true", "false"]
    assert [text(change, "path-state") for change in events["stamp-path-change"]] == ["down", "up"]
    assert (total("two-way-loss/loss-count"), total("one-way-loss-far-end/loss-count")) == (100, 0)
    down, up = (datetime.fromisoformat(text(change, "since")) for change in events["stamp-path-change"])
    unavailable = total("unavailable-time") / 1e9
    assert unavailable == pytest.approx((up - down).total_seconds(), abs=0.01)
    # A hundred probes take 2 s. Each turn that a busy machine misses can move an end of the outage.
    assert unavailable == pytest.approx(2, abs=0.21 + 0.02 * total("missed-slots"))


def test_a_dscp_that_is_re_marked_on_the_path_is_reported(link):
    link.far.filter(f"{PROBE} 0-2 ip dscp set 8")
    link.near.filter("udp sport 862 ip dscp set 0")
    class_of_service = ours("extensions", "<class-of-service/>")
    commit(
        link.sending, sender(class_of_service, number_of_packets=5, interval=2000, dscp_value=46, **link.ends)
    )
    path = event(link.sending, "stamp-result").find("{*}path")
    expect(path, {"forward/remarked-packets": 3, "backward/remarked-packets": 5, "backward/dscp": 0})


def test_ipv6_works_with_global_and_with_link_local_addresses(link):
    near, far, stream = link.near, link.far, dict(sender_udp_port=50000, number_of_packets=5, interval=2000)
    commit(
        link.reflecting,
        reflector(session_id=2, reflector_ip=f"{far.link_local}%{LINK}", reflector_udp_port=8620),
    )
    zoned = f"{near.link_local}%{LINK}", f"{far.link_local}%{LINK}"
    for number, (source, target, port) in enumerate(
        [(near.ipv6, far.ipv6, 862), (*zoned, 862), (*zoned, 8620)]
    ):
        ends = dict(sender_ip=source, reflector_ip=target, reflector_udp_port=port)
        commit(link.sending, sender(session_id=number, **ends, **stream))
        expect(event(link.sending, "stamp-result"), {"rcv-packets": 5, "reflector-ip": target})
    for session in link.sending, link.reflecting:
        lint([node for node in session.get().data_ele if node.tag.endswith(("stamp", "stamp-state"))])
    result = json.loads(run(*near.prefix, IPPMD, "probe", zoned[1], "-c", "2", "-i", "1ms", "--json"))
    assert result["packets"]["received"] == 2


def test_a_session_waits_for_its_address(link):
    commit(
        link.sending, sender(number_of_packets=2, interval=2000, **(link.ends | {"sender_ip": "192.0.2.9"}))
    )
    expect(
        state(link.sending), {"status": "waiting", "reason": "the address 192.0.2.9 is not on this machine"}
    )
    link.near.ip(f"address add 192.0.2.9/24 dev {LINK}")
    expect(event(link.sending, "stamp-result"), {"rcv-packets": 2})


def test_both_roles_follow_an_interface_that_is_made_anew(link):
    def replies():
        return int(text(state(link.sending), "current-stats/rcv-packets") or 0)

    commit(link.reflecting, reflector(ours("interface", LINK)))
    commit(
        link.sending,
        sender(ours("interface", LINK), number_of_packets="forever", interval=20_000, **link.ends),
    )
    wait_for(replies, "a reply")
    link.near.ip(f"link delete {LINK}")
    for session in link.sending, link.reflecting:
        wait_for(
            lambda s=session: text(state(s), "reason") == f"there is no interface named {LINK}", "the reason"
        )
    join(link.near, link.far)
    wait_for(replies, "a reply on the new link")


def test_groups_are_not_answered(link):
    probe = bytes(12) + b"\x00\x01" + bytes(30)
    with link.near.entered():
        raw, ipv6 = (
            socket.socket(type=socket.SOCK_RAW, proto=socket.IPPROTO_UDP),
            socket.socket(socket.AF_INET6, socket.SOCK_DGRAM),
        )
        index = socket.if_nametoindex(LINK)
    with raw, ipv6:
        raw.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        for source_port, target in (0, link.far.ipv4), (50000, "192.0.2.255"):
            raw.sendto(struct.pack("!4H", source_port, 862, 8 + len(probe), 0) + probe, (target, 0))
        ipv6.sendto(probe, ("ff02::1", 862, 0, index))
    wait_for(lambda: text(state(link.reflecting), "rcv-packets-error") == "3", "three discards")
    expect(state(link.reflecting), {"bad-source": 1, "bad-destination": 2, "listener/sent-packets": 0})


def test_a_full_disk_stops_only_the_recording(tmp_path, start_agent):
    if subprocess.run(["unshare", "--mount", "true"], capture_output=True).returncode != 0:
        pytest.skip("cannot make a mount namespace")
    mount = ["unshare", "--mount", "sh", "-c", 'mount -t tmpfs -o size=2m small "$0" && exec "$@"', tmp_path]
    agent = start_agent(prefix=mount, settings=f'[history]\ndir = "{tmp_path}"')
    session, (source, port) = agent.connect(), free_udp_ports(2)
    ends = dict(
        sender_ip="127.0.0.1", sender_udp_port=source, reflector_ip="127.0.0.1", reflector_udp_port=port
    )
    session.create_subscription()
    commit(session, reflector(reflector_ip="127.0.0.1", reflector_udp_port=port))

    def measure(count):
        commit(session, sender(number_of_packets=count, interval=1000, **ends))
        expect(event(session, "stamp-result"), {"interval-id": count, "rcv-packets": count})
        return state(session)

    expect(measure(1), {"recording": "true"})
    folder = Path(f"/proc/{agent.process.pid}/root{tmp_path}")
    await_stored(folder, "stamp/1", 1)
    ballast = folder / "ballast"
    with pytest.raises(OSError, match="No space"):
        ballast.write_bytes(bytes(3 << 20))
    measure(2)
    wait_for(lambda: text(state(session), "unrecorded-intervals") != "0", "the write to fail")
    wait_for(lambda: text(state(session), "recording") == "false", "the recording to stop")
    full = state(session)
    expect(full, {"unrecorded-intervals": 1})
    assert "full" in text(full, "history/reason")
    wait_for(lambda: text(alarms(session), "alarm/is-cleared") == "false", "the alarm")
    expect(alarms(session), {"alarm/resource": "ippmd", "alarm/perceived-severity": "major"})
    assert "full" in text(alarms(session), "alarm/alarm-text")
    ballast.unlink()
    kept = measure(3).findall(".//{*}history-stats/{*}session-id")
    assert [interval.text for interval in kept] == ["1", "3"]
    wait_for(lambda: text(alarms(session), "alarm/is-cleared") == "true", "the alarm to clear")
