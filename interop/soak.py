"""Every system at once, under changing configuration and clients. Only `make soak` runs this."""

import itertools
import os
import statistics
import time
from pathlib import Path

import pytest

import test_lmap as lmap
import test_marking as marking
import twamp_model as tw
from harness import IPPMD, USER, memory_of, run
from lmap_model import Collector
from loopback import NETCONF, STAMP
from namespaces import two_hosts
from stamp_model import commit, event, leaves, ours, reflector, state, text

SECONDS = 60 * float(os.environ.get("SOAK_MINUTES", "20"))
SESSIONS = 100
MIB = 1 << 20
# The bounds that docs/agent.md states, under these settings. A file without one must stop growing.
LIMITS = (
    "datastore = { replay-events = 2000, replay-mib = 8 }\nhistory.max-mib = 8\nlmap.queue-bytes = 8388608\n"
)
BOUNDS = dict.fromkeys(["events.db", "history.db", "lmap.db", "-wal", "-journal"], 8 * MIB)
SPARE_DESCRIPTORS = 4


def stamp_sessions(near, far, added, removed=()):
    def entry(number):
        stream = leaves(number_of_packets="forever", interval=100_000, measurement_interval=2)
        port = 50000 + number % 10000
        ends = leaves(sender_ip=near.ipv4, sender_udp_port=port, reflector_ip=far.ipv4, dscp_value=marking.EF)
        return leaves(test_session=leaves(session_id=number) + stream + ends + ours("history-size", 5))

    gone = (f'<test-session nc:operation="delete">{leaves(session_id=it)}</test-session>' for it in removed)
    content = leaves(stamp_session_sender="".join([*map(entry, added), *gone]))
    return f'<stamp xmlns="{STAMP}" xmlns:nc="{NETCONF}">{content}</stamp>'


def twamp_client(far, packets):
    request = tw.request(reflector_ip=far.ipv4, repeat=2**32 - 1, repeat_interval=1)
    client = tw.key_chain() + tw.connection(request, server_ip=far.ipv4, key_id="alice")
    sender = tw.sender(tw.ours(history_size=5), number_of_packets=packets, periodic_interval=0.02)
    return tw.twamp(client=client, session_sender=sender)


def schedule(far, name, removed=None):
    """Runs each built-in kind of task and a program, every two seconds, and reports."""
    keep = "<destination>report</destination>"
    actions = [
        lmap.action("a", "stamp", {"target": far.ipv4, "count": 5, "interval-us": 1000}, keep),
        lmap.action("b", "icmp", {"target": far.ipv6, "count": 3, "interval": 0}, keep),
        lmap.action("c", "udp-periodic", {"target": far.ipv4, "duration": 0.1}, keep),
        lmap.action("d", "seq", {}, keep),
    ]
    report = lmap.action("send", "lmap-report", {"channel": "relay"})
    programs = "stamp", "icmp", "udp-periodic", "seq", "lmap-report"
    schedules = [
        leaves(schedule=leaves(name=name, start="tick", execution_mode="parallel") + "".join(actions)),
        leaves(schedule=leaves(name="report", start="tick") + report),
        f'<schedule xmlns:nc="{NETCONF}" nc:operation="remove">{leaves(name=removed)}</schedule>',
    ]
    tasks = "".join(leaves(task=leaves(name=it, program=it)) for it in programs)
    events = leaves(event=leaves(name="tick", periodic=leaves(interval=2)))
    return lmap.lmap(leaves(tasks=tasks, events=events, schedules="".join(schedules)))


def usage(agent):
    process = Path(f"/proc/{agent.process.pid}")
    return {
        "memory": memory_of(agent.process)["VmRSS"],
        "descriptors": len(list((process / "fd").iterdir())),
    } | {
        str(path.relative_to(agent.state_dir)): path.stat().st_size for path in agent.state_dir.rglob("*.db*")
    }


def is_flat(figure, middle, end):
    if figure == "descriptors":
        return end <= middle + SPARE_DESCRIPTORS
    return end < 1.01 * middle or any(figure.endswith(name) and end < most for name, most in BOUNDS.items())


@pytest.mark.timeout(SECONDS + 600)
def test_memory_descriptors_and_the_store_stay_flat(start_agent, authority, key, tmp_path):
    with two_hosts() as (near, far), near.entered():
        collector = Collector(tmp_path)
        passive = start_agent(prefix=far.prefix, settings=LIMITS, arguments=["--listen", f"{far.ipv4}:830"])
        peer = f"address = '{far.ipv4}:830', user = '{USER}', identity = '{key}'"
        settings = f"""{LIMITS}restconf.listen = ['127.0.0.1:443']
            prometheus.listen = ['127.0.0.1:80']
            marking-peers.far = {{ {peer}, host-key = '{marking.host_key(passive)}' }}
            lmap.programs.seq = {{ path = '/usr/bin/seq', arguments = ['9'] }}
            lmap.channels.relay = {{ url = 'https://127.0.0.1:{collector.port}', ca = '{collector.pem}' }}
            {authority.settings()}"""
        agent = start_agent(settings=settings)
        certificate, private = authority.issue(USER)
        curl = ["curl", "-qsSf", "--noproxy", "*", "--cacert", authority.certificate]
        curl += ["--cert", certificate, "--key", private]
        short = leaves(history_size=20)
        with far.entered(), passive.connect() as session:
            answering = reflector().replace("<test-session>", "<ref-wait>10</ref-wait><test-session>")
            server = tw.twamp(server=tw.key_chain() + "<count>10</count>")
            commit(session, answering, server, marking.marking(marking.flow("clear", short)))
        with agent.connect() as session:
            points = leaves(upstream=leaves(flow="f"), downstream=leaves(peer="far", flow="f"))
            joined = leaves(measurement=leaves(name="m") + points + short)
            commit(
                session,
                stamp_sessions(near, far, range(SESSIONS)),
                marking.marking(marking.flow("mark", short), joined),
            )

        samples, end = {agent: [], passive: []}, time.monotonic() + SECONDS
        try:
            for turn in itertools.takewhile(lambda _: time.monotonic() < end, itertools.count()):
                session = agent.connect()
                session.create_subscription()
                changes = [
                    stamp_sessions(near, far, [SESSIONS + turn], [turn]),
                    twamp_client(far, 10 + turn // 5 % 9),
                ]
                changes.append(schedule(far, turn // 4, removed=turn // 4 - 1))
                session.edit_config(
                    f'<config xmlns="{NETCONF}">{"".join(changes)}</config>', target="candidate"
                )
                session.commit()
                event(session, "stamp-result")
                assert (
                    len(state(session).findall(".//{*}stamp-session-sender-state/{*}test-session-state"))
                    == SESSIONS
                )
                assert "ietf-twamp:twamp" in run(*curl, "https://127.0.0.1/restconf/data/ietf-twamp:twamp")
                # The TWAMP request and the marking measurement are tests too.
                assert f"ippmd_tests {SESSIONS + 2}" in run(*curl, "http://127.0.0.1/metrics")
                run(IPPMD, "show", "--state-dir", agent.state_dir)
                # Every other client just vanishes.
                (session.close_session if turn % 2 else session._session.close)()
                for each, taken in samples.items():
                    taken.append(usage(each))
                time.sleep(1)
            with agent.connect() as session:
                assert text(marking.state(session), "result/cell/lost-packets") == "0"
                assert int(text(tw.state(session), "history-stats/rcv-packets")) > 0
            results = collector.results()
            assert {it["action"] for it in results if it["status"] == 0} == set("abcd")
        finally:
            collector.stop()

    print(f"\n{turn + 1} rounds of changes, {len(results)} results collected")
    growing = []
    for name, taken in zip(("sender", "reflector"), samples.values(), strict=True):
        # The second half runs from around the middle to the last tenth.
        tenths = [taken[len(taken) * n // 20 : len(taken) * (n + 2) // 20] for n in (0, 4, 9, 14, 18)]
        for figure in taken[-1]:
            medians = [int(statistics.median(sample.get(figure, 0) for sample in part)) for part in tenths]
            print(f"{name} {figure}, from the start to the end: {medians}")
            if not is_flat(figure, medians[2], medians[4]):
                growing.append(f"{name} {figure}")
    assert growing == []
