"""The examples of the manual's pages on STAMP, TWAMP, checks, network instances and `ippmd probe`."""

import json
import os
import re
import socket
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import pytest
from ncclient.operations import RPCError

import checks_model
import twamp_model
from checks_model import await_health, check, checks, icmp
from guest_network import FUNCTIONS
from harness import ROOT, needs, run, wait_for
from instances import FAR, NEAR, counts
from manual import Manual
from namespaces import LINK
from results_model import CURL, alarms, entry, printed
from servers import dnsmasq, nginx
from shell import shell, terminal
from stamp_model import STAMP, commit, event, expect, leaves, ours, state, text

EACH_SECOND = {"<measurement-interval>60<": "<measurement-interval>1<"}
# The web server of `services` has a certificate for this name.
PORTAL = {"portal.example.net": "www.test"}
NAME_SERVER = "192.0.2.53"


@pytest.fixture
def ends(hosts, start_agent):
    """The near and the far host, each with an agent and a session."""
    agents = [start_agent(prefix=host.prefix) for host in hosts]
    return [
        SimpleNamespace(host=host, agent=agent, session=host.connect(agent))
        for host, agent in zip(hosts, agents, strict=True)
    ]


@pytest.fixture
def services(hosts, authority, tmp_path, monkeypatch):
    """The far host serves DNS, which the near one uses, and HTTPS, whose authority is the system's."""
    near, far = hosts
    far.ip(f"address add {NAME_SERVER}/24 dev {LINK}")
    monkeypatch.setenv("SSL_CERT_FILE", str(authority.certificate))
    names = f"--host-record=gateway.example.net,www.example.net,{far.ipv4},{far.ipv6}"
    with (
        near.own_file("resolv.conf", f"nameserver {NAME_SERVER}\n"),
        dnsmasq(far, names),
        nginx(far, tmp_path, authority),
    ):
        yield hosts


def first_stamp_test(far="", near="", replace=None):
    """The reflector and the sender of "A first test", each with more in its `test-session`."""
    first, end = Manual("docs/stamp.md", "A first test"), "</test-session>"
    return (
        first.block("<stamp-session-reflector>", {end: far + end}),
        first.block("<stamp-session-sender>", {end: near + end, **EACH_SECOND, **(replace or {})}),
    )


def packet_threads(agent):
    """Their ids, in the order of their names."""
    found = {}
    for task in Path(f"/proc/{agent.process.pid}/task").iterdir():
        # Another thread may end meanwhile.
        with suppress(OSError):
            found[(task / "comm").read_text()] = int(task.name)
    return [found[name] for name in sorted(found) if name.startswith("packets-")]


def await_replies(session):
    wait_for(lambda: any(int(it.text) for it in state(session).iterfind(".//{*}rcv-packets")), "replies")


def await_result(session, test_id):
    wait_for(lambda: text(entry(session, test_id), "health") == "ok", f"a result of {test_id}")


@pytest.mark.manual("docs/stamp.md", "A first test")
def test_a_first_stamp_test_shows_its_result_and_alarms_on_loss(manual, hosts, make_box):
    near, far = map(make_box, hosts)
    files = manual.block("<stamp-session-reflector>"), manual.block("<stamp-session-sender>", EACH_SECOND)
    for box, content in zip((far, near), files, strict=True):
        box.serve()
        box.save("stamp.xml", content)
        box.run(manual.block("config load"))
    session = near.connect()
    await_result(session, 1)
    shown = near.run(manual.block("ippmd show"))
    assert shown.splitlines()[0].split() == manual.block("HEALTH").splitlines()[0].split()

    far.host.filter("udp dport 862 numgen inc mod 5 == 0 drop")
    wait_for(lambda: text(entry(session, 1), "health") == "degraded", "the alarm")


@pytest.mark.manual("docs/stamp.md", "ECMP sweep†", "Authentication")
def test_a_sweep_uses_eight_ports_and_a_key_signs_its_probes(manual, ends):
    near, far = ends
    keys, security = manual.block("<key-chains"), manual.block("<security>")
    reflector, sender = first_stamp_test(far=security, near=security + manual.block("<sweep"))
    commit(far.session, keys, reflector)
    commit(near.session, keys, sender)
    await_result(near.session, 1)
    ports = state(near.session).iterfind(".//{*}sweep/{*}flow/{*}source-port")
    assert [int(port.text) for port in ports] == list(range(50000, 50008))

    commit(far.session, manual.block("<key-chains", {"your own": "another"}))
    wait_for(lambda: int(text(state(far.session), "discards/bad-hmac")), "the wrong key to show")


@pytest.mark.manual("docs/stamp.md", "In the kernel†")
def test_the_kernel_takes_over_a_sender(manual, ends):
    near, far = ends
    reflector = leaves(stamp_session_reflector=manual.block("<kernel"))
    commit(far.session, f'<stamp xmlns="{STAMP}">{reflector}</stamp>')
    commit(near.session, first_stamp_test()[1])
    wait_for(lambda: text(state(far.session), "peer/answered-by") == "kernel", "the handover")


@pytest.mark.manual("docs/stamp.md", "Destination node and return path†")
def test_the_named_node_answers_through_the_segments(manual, ends):
    near, far = ends
    run(*near.host.prefix, "sysctl", *(f"net.ipv6.conf.{name}.seg6_enabled=1" for name in ("all", LINK)))
    for segment in "2001:db8:a::1", "2001:db8:a::2":
        near.host.ip(f"address add {segment} dev {LINK} nodad")
    far.host.ip("address add 2001:db8:1::2 dev lo")
    far.host.ip(f"route add 2001:db8:a::/64 via {near.host.ipv6}")
    near.host.filter("ip6 saddr 2001:db8:1::2 ip6 daddr 2001:db8:a::1 srh last-entry 2 counter")
    reflector, sender = first_stamp_test(
        far=manual.block("<permitted-return-segment>"),
        near=manual.block("<destination-node>"),
        replace={NEAR: near.host.ipv6, FAR: far.host.ipv6},
    )
    commit(far.session, reflector)
    commit(near.session, sender)
    await_replies(near.session)
    expect(state(near.session), {"destination-node": "honoured", "return-path": "honoured"})
    assert near.host.counters()[0] > 0


@pytest.mark.manual("docs/stamp.md", "Settings")
def test_the_settings_place_the_packet_threads_and_describe_the_clock(manual, hosts, start_agent):
    near, _ = hosts
    allowed = sorted(os.sched_getaffinity(0))
    cpus = [allowed[0], allowed[-1]]
    agent = start_agent(prefix=near.prefix, settings=manual.block("[engine]", {"[2, 3]": cpus}))
    session = near.connect(agent)
    for role in first_stamp_test(replace={FAR: NEAR}):
        commit(session, role)
    await_result(session, 1)
    threads = packet_threads(agent)
    assert [os.sched_getaffinity(it) for it in threads] == [{cpu} for cpu in cpus]
    policies = {(os.sched_getscheduler(it), os.sched_getparam(it).sched_priority) for it in threads}
    assert policies == {(os.SCHED_FIFO, 10)}
    expect(state(session), {"history-stats/clock/sender/synchronized": "true"})
    assert int(text(state(session), "history-stats/clock/sender/error")) >= 50_000


@pytest.mark.manual("docs/twamp.md", "A first test")
def test_a_first_twamp_test_repeats(manual, ends):
    near, far = ends
    near.session.create_subscription()
    commit(far.session, manual.block("<server>"))
    commit(near.session, manual.block("<client>", {">600<": ">3<"}))
    for _ in range(2):
        expect(event(near.session, "twamp-result"), {"test-session": "voice", "rcv-packets": 3})
    assert "voice" in printed(near.agent, "show")


@pytest.mark.manual("docs/twamp.md", "Scale")
def test_the_twamp_benchmark_exists(manual):
    """It takes minutes, and `make bench` runs it."""
    target, case = re.fullmatch(r"cargo bench --bench (\w+) -- (\w+)\n", manual.block("cargo")).groups()
    assert f'("{case}", {case}::run)' in (ROOT / "benches" / target / "main.rs").read_text()


@pytest.mark.manual("docs/twamp.md", "Keys")
def test_the_encoded_passphrase_is_what_a_secret_key_takes(manual, tmp_path):
    encoded = shell(manual.block("base64"), tmp_path).strip()
    assert leaves(secret_key=encoded) in twamp_model.key_chain(secret=b"my passphrase")


@pytest.mark.manual("docs/probe.md", "TWAMP")
def test_probe_authenticates_to_a_twamp_server(manual, hosts, start_agent, tmp_path):
    near, far = hosts
    server = twamp_model.twamp(server=twamp_model.key_chain("alice", b"my passphrase"))
    commit(far.connect(start_agent(prefix=far.prefix)), server)
    (tmp_path / "secret.txt").write_text("my passphrase\n")
    command = manual.block("--twamp", {"\n": " -i 10ms\n"})
    assert "10 sent, 10 received" in shell(command, tmp_path, near.prefix)


@pytest.mark.manual("docs/probe.md", "A first measurement")
def test_probe_measures_a_reflector(manual, hosts, tmp_path):
    near, far = hosts
    with terminal(manual.block("ippmd reflect"), tmp_path, far.prefix, ready="ippmd ready"):
        output = shell(manual.block("ippmd probe"), tmp_path, near.prefix)
    title, totals, _, columns, *_ = manual.block("100 sent").splitlines()
    assert {title, totals, columns} <= set(output.splitlines())


@pytest.mark.manual("docs/probe.md", "Checks")
def test_probe_runs_each_kind_of_check(manual, services, tmp_path):
    near, far = services
    with far.entered(), socket.create_server((far.ipv4, 22)):
        commands = manual.block("--icmp", {**PORTAL, "\n": " -i 50ms\n"})
        assert shell(commands, tmp_path, near.prefix).count("3 sent, 3 received") == 4


@pytest.mark.manual("docs/checks.md", "A first check")
def test_the_first_checks_succeed(manual, services, start_agent, make_box):
    near, _ = services
    box = make_box(near)
    with box.terminal(manual.block("ippmd serve"), ready="ippmd ready"):
        session = near.connect(start_agent(prefix=near.prefix))
        each_second = {"</check>": leaves(measurement_interval=1) + "</check>", ">5000<": ">500<"}
        commit(session, manual.block("<checks", PORTAL | each_second))
        for name in "gateway", "portal":
            await_health(session, name, "ok")
        with box.terminal(manual.block("--watch")) as watch:
            watch.await_match(r"icmp +ping +ok")


@pytest.mark.manual("docs/checks.md", "Prometheus")
def test_the_query_finds_a_certificate_in_its_last_two_weeks(manual, tmp_path):
    """The certificate ends on day 15. test_checks.py holds the series to a real one."""
    needs("promtool")
    query, day = manual.block("time()"), 86400
    series = 'ippmd_check_certificate_expiry_timestamp_seconds{test="web"}'
    found = [{"labels": '{test="web"}', "value": 13 * day}]
    test = {
        "interval": "1d",
        "input_series": [{"series": series, "values": f"{15 * day}x2"}],
        "promql_expr_test": [
            {"expr": query, "eval_time": "0d", "exp_samples": []},
            {"expr": query, "eval_time": "2d", "exp_samples": found},
        ],
    }
    (tmp_path / "test.yml").write_text(json.dumps({"evaluation_interval": "1d", "tests": [test]}))
    run("promtool", "test", "rules", tmp_path / "test.yml")


@pytest.mark.manual("docs/checks.md", "Choosing the name servers", "Limiting what may be measured")
def test_the_settings_choose_the_name_server_and_limit_the_targets(manual, hosts, start_agent):
    near, far = hosts
    # Only the far host itself can reach this name server.
    far.ip(f"address add {NAME_SERVER} dev lo")
    far.filter(f"iifname {LINK} udp dport 53 drop")
    settings = manual.block("[resolver]", {"mgmt": far.name}) + manual.block("[targets]")
    with dnsmasq(far):
        session = near.connect(start_agent(prefix=near.prefix, settings=settings))
        commit(session, checks(check("named", icmp("www.test"))))
        await_health(session, "named", "ok")
        expect(checks_model.state(session, "named"), {"address": far.ipv4})
    with pytest.raises(RPCError, match="allow"):
        commit(session, checks(check("local", icmp("127.0.0.1"))))


@pytest.mark.manual("docs/network-instances.md")
def test_vrfs_and_micro_sessions(manual, guest, start_agent, request):
    """One agent plays every part, since each start is slow in a guest."""
    guest.sh(f"""{FUNCTIONS}
        vrf mgmt 1; vrf monitoring 2; vrf blue 3; vrf red 4
        join mgmt0 monitoring0; place mgmt0 mgmt 203.0.113.1; place monitoring0 monitoring 203.0.113.2
        join blue0 red0; place blue0 blue {NEAR}; place red0 red {FAR}
        {manual.block("l3mdev_accept")}
        ip netns add far
        ip -n far link add bond0 up type bond
        # The driver makes one here when it is first loaded.
        ip link set bond0 up || ip link add bond0 up type bond
        ip link add eth1 type veth peer name eth1 netns far
        ip link set eth1 master bond0; ip -n far link set eth1 master bond0
        ip address add {NEAR}/24 dev bond0; ip -n far address add {FAR}/24 dev bond0
        tc qdisc add dev eth1 root netem loss 40%
    """)
    # The bond has an address of the VRFs' networks.
    guest.sh(manual.block("table local"))
    request.addfinalizer(lambda: guest.sh("ip rule add pref 0 table local; ip rule del pref 32765"))
    agent = start_agent(guest, settings=manual.block("[prometheus]"), listen="0.0.0.0:830")
    # The two VRFs are the ends of one link, so each is the other's client.
    session = agent.connect(prefix=["ip", "vrf", "exec", "monitoring"], address="203.0.113.1")
    assert "ippmd_" in guest.run("ip", "vrf", "exec", "mgmt", *CURL, "http://203.0.113.2:9862/metrics")
    assert guest.dial("127.0.0.1", 830).recv(99) == b""

    commit(session, manual.block(">blue<", {"<sender-ip>": leaves(interval=50_000) + "<sender-ip>"}))
    assert counts(session, 1) == (10, 0)
    expect(entry(session, 1), {"network-instance": "blue"})

    second = {"<session-id>1<": "<session-id>2<"}
    in_far = {"</test-session>": ours("network-instance", "far") + "</test-session>"}
    commit(session, manual.block("<micro-sessions", second | in_far))
    commit(session, manual.block("<member-link", second | {">10<": ">1<"}))
    wait_for(
        lambda: float(text(entry(session, 2), "latest/loss-ratio") or 100) < 100, "replies on the member"
    )
    wait_for(lambda: "on member link eth1" in "".join(alarms(session).itertext()), "the alarm")
