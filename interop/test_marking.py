"""Alternate marking of iperf3's traffic across three namespaces, beside nftables' counters."""

import json
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from types import SimpleNamespace

import pytest
from ncclient.operations import RPCError

from harness import IPPMD, USER, lint, run, wait_for
from namespaces import LINK, UNPRIVILEGED, join, three_hosts, unjoined
from results_model import await_stored, entry, rows, threshold
from stamp_model import NETCONF, commit, event, expect, leaves, reflector, text

MARKING = "urn:ippmd:yang:ippmd-marking"
EF, AF11 = 46, 10
CODEPOINTS = {EF: "{ 45, 47 }", AF11: "{ 9, 11 }"}


def marking(*content):
    return f'<marking xmlns="{MARKING}">{"".join(content)}</marking>'


def flow(role, more="", interface=LINK, name="f"):
    where = leaves(interface=interface, direction="egress" if role == "mark" else "ingress", role=role)
    classes = leaves(match=leaves(dscp=EF) + leaves(dscp=AF11), matrix="cos")
    return leaves(flow=leaves(name=name, period=500, guard_band=200) + where + classes + more)


def state(session):
    return session.get(("subtree", marking())).data_ele[0]


@pytest.fixture
def path(start_agent, key):
    """An agent at each end of a bridge. The far one follows the near one's blocks."""
    with three_hosts() as (near, middle, far):
        middle.ip("link add bridge type bridge")
        for words in "near master bridge", "far master bridge", "dev bridge up":
            middle.ip(f"link set {words}")
        # Some tests kill it, and then look for its blocks.
        at_once = "history.flush-seconds = 0"
        marker = start_agent(prefix=near.prefix, settings=at_once, arguments=["--listen", f"{near.ipv4}:830"])
        peer = {"address": f"{near.ipv4}:830", "user": USER, "identity": key, "host-key": host_key(marker)}
        settings = "[marking-peers.near]\n" + "".join(f"{name} = '{value}'\n" for name, value in peer.items())
        clearer = start_agent(prefix=far.prefix, settings=settings)
        up = near.connect(marker)
        down = far.connect(clearer)
        yield SimpleNamespace(
            near=near, middle=middle, far=far, marker=marker, clearer=clearer, up=up, down=down
        )


def host_key(agent):
    return agent.state_dir / "ssh_host_ed25519_key.pub"


def measure(path, more="", monitoring=""):
    """Returns once both points count whole blocks."""
    points = leaves(upstream=leaves(peer="near", flow="f"), downstream=leaves(flow="f"))
    commit(
        path.down, marking(flow("clear", more), leaves(measurement=leaves(name="m") + points + monitoring))
    )
    commit(path.up, marking(flow("mark", more)))
    path.down.create_subscription()
    while text(event(path.down, "marking-result"), "doubt"):
        pass


def drop(path, *rules):
    chain = "\n".join(['type filter hook ingress device "near" priority 0', *rules])
    run(
        *path.middle.prefix,
        "nft",
        "--file",
        "-",
        stdin=f"table netdev test {{\nchain lossy {{\n{chain}\n}}\n}}\n",
    )


def iperf(path, target):
    """Two seconds of UDP as EF and of TCP as AF11."""
    with ExitStack() as servers, ThreadPoolExecutor() as pool:
        for port in EF, AF11:
            servers.enter_context(
                path.far.running("iperf3", "-s", "-p", str(port), "--forceflush", ready="listening")
            )
        client = [*path.near.prefix, "iperf3", "-c", target, "-t", "2", "-b", "8M"]
        runs = [
            pool.submit(run, *client, "-p", str(it), "-S", str(it << 2), *more)
            for it, more in ((EF, ["-u"]), (AF11, []))
        ]
        for each in runs:
            each.result()


def totals(path, leaf):
    found = Counter()
    for cell in state(path.down).iterfind(".//{*}result/{*}cell"):
        found[int(text(cell, "class"))] += int(text(cell, leaf))
    return [found[EF], found[AF11]]


@pytest.mark.parametrize("ip, family", [("ip", "ipv4"), ("ip6", "ipv6")])
def test_loss_is_that_of_nftables_in_each_class_and_the_dscp_is_restored(path, tmp_path, ip, family):
    drop(
        path,
        *(
            f"{ip} dscp {CODEPOINTS[it]} numgen inc mod {n} == 20 counter drop"
            for it, n in ((EF, 37), (AF11, 101))
        ),
    )
    path.far.filter(*(f"{ip} dscp {it} counter" for it in (EF, AF11, *CODEPOINTS.values())))
    measure(path)
    captures = tmp_path / "up.pcap", tmp_path / "down.pcap"
    with path.middle.capturing(captures[0], "near"), path.middle.capturing(captures[1], "far"):
        iperf(path, getattr(path.far, family))
        wait_for(
            lambda: (
                totals(path, "lost-packets") + totals(path, "received-packets") + [0, 0]
                == path.middle.counters() + path.far.counters()
            ),
            "the counts to be those of nftables",
        )
    assert min(path.middle.counters()) > 0
    lint([state(path.down)])

    # The marking point saw TCP before its segmentation, and the captures after.
    compared = run(IPPMD, "marking", "compare", *captures, "--period", "0.5", "--json")
    offline = {
        it["block"]: (it["sent"], it["received"])
        for it in map(json.loads, compared.splitlines())
        if it["sent"]
    }
    results = state(path.down).iterfind(".//{*}result")
    live = {int(text(it, "number")): it for it in results if int(text(it, "sent-packets") or 0) > 0}
    assert offline == {
        n: (int(text(it, "sent-packets")), int(text(it, "received-packets"))) for n, it in live.items()
    }


def test_watch_joins_two_agents_and_the_flow_label_is_cleared(path, key):
    path.far.filter("ip6 flowlabel >= 0xffc00 ip6 dscp ef counter")
    drop(path, "ip6 flowlabel >= 0xffc00 ip6 dscp ef counter")
    measure(path, leaves(method="double", flow_label=leaves(overwrite="true")))
    ends = [f"{path.near.ipv4}:830", f"127.0.0.1:{path.clearer.port}"]
    login = ["--user", USER, "-i", key, "--host-keys", host_key(path.marker), host_key(path.clearer)]
    with path.near.running("ping", "-q", "-i", "0.01", "-w", "60", "-Q", str(EF << 2), path.far.ipv6):
        printed = run(
            *path.far.prefix, IPPMD, "marking", "watch", *ends, *login, "--flow=f", "--count=4", "--json"
        )
    sound = [
        block for block in map(json.loads, printed.splitlines()) if not block["doubts"] and block["samples"]
    ]
    assert sound and all(it["lost"] == 0 < it["delay_ns"] and it["cells"][0]["class"] == EF for it in sound)
    assert path.middle.counters()[0] > 0 == path.far.counters()[0]


def test_traffic_flows_unmarked_once_the_agent_is_killed_and_blocks_survive(path):
    drop(path, f"ip dscp {CODEPOINTS[EF]} counter", "ip dscp ef counter")
    ping = [*path.near.prefix, "ping", "-c", "3", "-i", "0.01", "-Q", str(EF << 2), path.far.ipv4]
    measure(path)
    run(*ping)
    wait_for(lambda: totals(path, "sent-packets") == [3, 0], "the blocks")
    newest = max(int(it.text) for it in state(path.up).iterfind(".//{*}block/{*}id"))
    await_stored(path.marker.state_dir / "marking", "flow/f", newest)
    path.marker.kill()
    assert " 0% packet loss" in run(*ping) and path.middle.counters() == [3, 3]
    wait_for(lambda: text(state(path.down), "measurement/status") == "waiting", "the peer to be missed")

    path.marker.start()
    stored = state(path.near.connect(path.marker))
    assert sum(int(packets.text) for packets in stored.iterfind(".//{*}cell/{*}packets")) == 3
    wait_for(lambda: text(state(path.down), "measurement/status") == "running", "the peer")


def test_a_measurement_has_health_and_alarms_like_any_test(path):
    def alarm_text():
        return text(event(path.down, "alarm-notification"), "alarm-text")

    lossy = leaves(threshold=threshold("lossy", "loss-ratio", 10))
    with path.near.running("ping", "-q", "-i", "0.01", "-w", "120", "-Q", str(EF << 2), path.far.ipv4):
        measure(path, monitoring=leaves(description="Voice to Berlin") + lossy)
        wait_for(lambda: text(entry(path.down, "m"), "health") == "ok", "a result")
        expect(entry(path.down, "m"), {"protocol": "marking", "latest/forward/loss-count": 0})

        drop(path, f"ip dscp {CODEPOINTS[EF]} numgen inc mod 4 == 0 drop")
        said = alarm_text()
        assert said.startswith('marking test m "Voice to Berlin"') and '"lossy" of 10%' in said, said
        expect(entry(path.down, "m"), {"health": "degraded", "path-state": "up"})
        lint([state(path.down), entry(path.down, "m").getparent()])

        path.marker.kill()
        assert " is down: " in alarm_text()
        expect(entry(path.down, "m"), {"health": "down", "path-state": "down"})


def test_a_flow_follows_its_interface_as_that_comes_and_goes(start_agent):
    with unjoined(1, 2) as (near, far):
        agent = start_agent(prefix=near.prefix)
        session = near.connect(agent)
        commit(session, marking(flow("mark")))
        for _ in range(2):
            wait_for(
                lambda: text(state(session), "reason") == f"there is no interface {LINK}", "the flow to wait"
            )
            join(near, far)
            wait_for(lambda: text(state(session), "status") == "running", "the flow to run")
            near.ip(f"link delete {LINK}")
        wait_for(lambda: text(state(session), "block/doubt") == "partial", "a partial block")


def test_without_the_privilege_a_flow_is_refused_and_the_rest_works(start_agent):
    with unjoined(1) as (host,):
        agent = start_agent(prefix=[*host.prefix, *UNPRIVILEGED])
        session = host.connect(agent)
        with pytest.raises(RPCError, match="marking needs CAP_BPF"):
            commit(session, marking(flow("mark", interface="lo")))
        commit(session, reflector(reflector_udp_port=8620))
        assert "1 received" in run(*host.prefix, IPPMD, "probe", "127.0.0.1:8620", "-c", "1")


def test_a_measurement_that_a_kill_has_undone_leaves_no_history(path):
    points = leaves(upstream=leaves(peer="near", flow="f"), downstream=leaves(flow="f"))
    far = marking(flow("clear"), leaves(measurement=leaves(name="m") + points))
    commit(path.up, marking(flow("mark")))
    path.down.edit_config(f'<config xmlns="{NETCONF}">{far}</config>')
    path.down.commit(confirmed=True)
    wait_for(lambda: len(rows(path.clearer, "show", "results")) > 6, "results that have been stored")
    path.clearer.kill()
    path.clearer.start()
    path.marker.stop()
    commit(path.far.connect(path.clearer), far)
    assert rows(path.clearer, "show", "results") == []
