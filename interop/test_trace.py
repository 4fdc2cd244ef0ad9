"""Path traces over real routers, with faults made by the kernel, and beside mtr."""

import json
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest
from lxml import etree
from ncclient.operations import RPCError

import checks_model as ch
import twamp_model as tw
from harness import IPPMD, PATIENCE, lint, run, wait_for
from namespaces import UNPRIVILEGED, Host
from results_model import entry
from routed import routed
from servers import dnsmasq
from stamp_model import commit, expect, leaves, ours, reflector, sender, state, text
from trace_model import TRACE, hops, lint_output, trace_host, trace_test

FIRST = 50000
FLOWS = 16
QUICK = dict(probes=2, interval=20, timeout=300)
# For nftables: the family's word, and its word for the TTL.
WORDS = {"ipv4": ("ip", "ttl"), "ipv6": ("ip6", "hoplimit")}
FAMILIES = pytest.mark.parametrize("family", WORDS)


@pytest.fixture
def net():
    with routed() as network:
        yield network


def command(host: Host, *arguments: str, prefix: list[str] | None = None) -> subprocess.CompletedProcess:
    quick = ["--count", "2", "--interval", "20ms", "--timeout", "300ms"]
    line = [*host.prefix, *(prefix or []), IPPMD, "trace", *quick, *arguments]
    return subprocess.run(line, capture_output=True, text=True, timeout=PATIENCE)


def traced(host: Host, *arguments: str, prefix: list[str] | None = None) -> dict:
    done = command(host, "--json", *arguments, prefix=prefix)
    assert done.stdout, done.stderr
    found = json.loads(done.stdout)
    assert done.returncode == (found["outcome"] != "reached")
    return found


def each(found: dict, member: str) -> list:
    return [hop[member] for hop in found["hops"]]


def addresses(family: str, *hosts: Host) -> list[str]:
    return [getattr(host, family) for host in hosts]


def at_once(*calls):
    """Each mostly waits."""
    with ThreadPoolExecutor(len(calls)) as pool:
        return [future.result() for future in [pool.submit(call) for call in calls]]


@pytest.mark.parametrize("family, field", [("ipv4", "source-port"), ("ipv6", "flow-label")])
def test_a_sweep_names_the_bad_flows_and_their_traces_name_the_hop(net, start_agent, family, field):
    (ip, ttl), (near, far) = WORDS[family], addresses(family, net.near, net.far)
    flows, match = range(FIRST, FIRST + FLOWS), "udp sport" if field == "source-port" else "ip6 flowlabel"
    # Each flow loses every second packet on the left, of the test and of the probes for each hop.
    to_far = [f"{ip} daddr {far} udp dport 862 {match} {flow}" for flow in flows]
    lossy = [f"{it} {ip} {ttl} {left} numgen inc mod 2 == 1 drop" for it in to_far for left in (1, 2, "> 9")]
    net.left.filter(*(f"{it} counter" for it in to_far), *lossy)
    net.right.filter(f"{ip} daddr {far} {ip} dscp set 10")
    reflecting = net.far.connect(start_agent(prefix=net.far.prefix))
    commit(reflecting, reflector())
    agent = start_agent(prefix=net.near.prefix)
    session = net.near.connect(agent)
    labels = dict(first_flow_label=FIRST) if field == "flow-label" else {}
    sweep = ours("sweep", leaves(field=field, flows=FLOWS, delay_margin=1_000_000, **labels))
    ends = dict(sender_ip=near, sender_udp_port=FIRST, reflector_ip=far, dscp_value=46)
    stream = dict(number_of_packets=60 * FLOWS, interval=1000, session_timeout=1)
    commit(session, sender(sweep, ours("extensions", "<class-of-service/>"), **ends, **stream))
    wait_for(lambda: text(state(session), "history-stats/end-time"), "the sweep")

    swept = state(session).find(".//{*}sweep")
    on_left = [flow for flow, packets in zip(flows, net.left.counters(), strict=True) if packets]
    named = [int(it.text) for it in swept.iterfind(f"{{*}}worse-{field}")]
    remarked = [int(text(it, field)) for it in swept.iterfind("{*}flow") if text(it, "forward/dscp") == "10"]
    assert named == on_left and sorted(named + remarked) == list(flows)

    def trace(flow):
        client = net.near.connect(agent)
        choice = {field.replace("-", "_"): flow}
        return lambda: trace_test(client, "stamp", 1, probes=2, find_mtu="false", **choice)

    def counts():
        wanted = "sent-packets", "rcv-packets", "rcv-packets-error", "duplicate-packets"
        both = [*state(session).iter(), *state(reflecting).iter()]
        return [it.text for it in both if etree.QName(it).localname in wanted]

    before = counts()
    net.limit_errors(1000)
    bad, marked = at_once(trace(named[0]), trace(remarked[0]))
    assert counts() == before and str(60 * FLOWS) in before
    lint_output(bad)
    assert hops(bad, "address")[:3] == addresses(family, net.fork, net.left, net.join)
    assert (hops(bad, "loss-ratio")[:3], hops(bad, "dscp")[:3]) == (["0.0", "50.0", "50.0"], ["46"] * 3)
    expect(bad, {"loss-from-ttl": 2, "outcome": "reached", "same-flow": "true", field: named[0]})
    assert hops(marked, "address") == addresses(family, net.fork, net.right, net.join, net.far)
    assert hops(marked, "dscp")[:3] == ["46", "10", "10"] and text(marked, "loss-from-ttl") is None
    assert hops(marked, "remarked") == ["false", "true", "false", None]
    if field != "source-port":
        return

    def mtr(port):
        """It cannot choose a flow label."""
        options = f"--json --no-dns --udp --port 862 --localport {port} --tos 184 -c 4 -i 0.2 -m 3 -G 1"
        return lambda: json.loads(run(*net.near.prefix, "mtr", *options.split(), far))["report"]["hubs"]

    agent.stop()
    net.limit_errors(0)
    for found, hubs in zip((bad, marked), at_once(mtr(named[0]), mtr(remarked[0])), strict=True):
        assert [hub["host"] for hub in hubs] == hops(found, "address")[:3]
        assert [hub["Loss%"] for hub in hubs] == [float(loss) for loss in hops(found, "loss-ratio")[:3]]


@pytest.mark.parametrize("black_hole", [False, True])
def test_a_1400_byte_link_is_found_with_and_without_its_icmp_errors(net, black_hole):
    for branch in "left", "right":
        net.set_mtu(branch, "join", 1400)
        if black_hole:
            getattr(net, branch).filter_sent(
                "icmp type destination-unreachable drop", "icmpv6 type packet-too-big drop"
            )
    # The replies to large echo requests take the narrow link too.
    net.far.ip("link set to-join mtu 1400")
    with net.far.udp_socket("::", 862):
        targets = [net.far.ipv4, f"[{net.far.ipv6}]"]
        kinds = [("{}",), ("{}:862",), ("--icmp", "{}"), ("--tcp", "{}:80")]
        cases = [[it.format(target) for it in kind] for target in targets for kind in kinds]
        for found in at_once(*(lambda case=case: traced(net.near, *case) for case in cases)):
            limit = {"after-ttl": 2, "black-hole": black_hole}
            assert (found["path-mtu"], found["mtu-limit"], each(found, "ttl")) == (
                1400,
                limit,
                [1, 2, 3, 4],
            ), found


@FAMILIES
@pytest.mark.parametrize("prefix", [None, UNPRIVILEGED], ids=["raw", "unprivileged"])
def test_the_mtu_that_the_kernel_has_learnt_does_not_count(net, family, prefix):
    far = getattr(net.far, family)
    net.set_mtu("join", "far", 1400)
    assert traced(net.near, far, prefix=prefix)["path-mtu"] == 1400
    assert "mtu 1400" in run("ip", "-netns", net.near.name, "route", "get", far)
    net.set_mtu("join", "far", 1500)
    found = traced(net.near, far, prefix=prefix)
    assert (found["path-mtu"], found["mtu-limit"]) == (1500, None)


@FAMILIES
def test_a_trace_takes_the_branch_that_this_hosts_own_routes_give_the_flow(net, family):
    source, far = addresses(family, net.fork, net.far)
    if family == "ipv4":
        assert "may not have taken the flow's" in traced(net.fork, "--no-mtu", far)["notes"][0]
        run(*net.fork.prefix, "sh", "-c", "echo 1 > /proc/sys/net/ipv4/fib_multipath_hash_policy")
    ports = range(FIRST, FIRST + FLOWS)
    net.left.filter(*(f"udp sport {port} counter" for port in ports))
    with net.far.udp_socket(far, 862) as listener:
        for port in ports:
            with net.fork.udp_socket(source, port) as sending:
                if family == "ipv6":
                    sending.setsockopt(socket.IPPROTO_IPV6, 70, 0)  # IPV6_AUTOFLOWLABEL
                sending.sendto(b"", (far, 862))
            listener.recv(1)
    expected = [getattr(net.left if packets else net.right, family) for packets in net.left.counters()]

    def first_hop(port):
        ends = ["--source", f"[{source}]:{port}", f"[{far}]:862"]
        return traced(net.fork, "--no-mtu", "--max-ttl", "1", *ends)["hops"][0]["address"]

    assert [first_hop(port) for port in ports] == expected


def test_the_limit_on_icmp_errors_is_not_called_loss(net):
    net.limit_errors(1000)
    hasty = ["--no-mtu", "--max-ttl", "1", "--count", "12", "--interval", "20ms"]
    done = subprocess.run(
        [*net.near.prefix, IPPMD, "trace", *hasty, net.far.ipv4], capture_output=True, text=True
    )
    ttl, address, sent, answered, loss = done.stdout.splitlines()[2].split()[:5]
    assert (ttl, address, sent, loss) == ("1", net.fork.ipv4, "12", "-") and int(answered) < 12
    assert "may be due to a limit on ICMP errors" in done.stdout and done.returncode == 1


def test_without_privileges_it_does_what_it_can_and_says_what_is_lacking(net, start_agent):
    near, far = net.near, net.far
    net.join.filter("ip6 dscp set 10")
    found = traced(near, "--dscp", "ef", far.ipv6, prefix=UNPRIVILEGED)
    assert (each(found, "dscp"), found["notes"]) == ([46, 46, 10, 10], [])
    found = traced(near, far.ipv4, prefix=UNPRIVILEGED)
    assert each(found, "dscp") == [None] * 4 and "CAP_NET_RAW" in found["notes"][0]
    for arguments, lack in [
        (["--tcp", f"{far.ipv4}:80"], "CAP_NET_RAW"),
        (["--icmp", far.ipv4], "ping_group_range"),
    ]:
        done = command(near, *arguments, prefix=UNPRIVILEGED)
        assert done.returncode == 2 and lack in done.stderr
    run(*near.prefix, "sh", "-c", "echo 0 0 > /proc/sys/net/ipv4/ping_group_range")
    for target in far.ipv4, far.ipv6:
        found = traced(near, "--icmp", target, prefix=UNPRIVILEGED)
        assert (each(found, "answered"), found["path-mtu"]) == ([2] * 4, 1500)

    session = near.connect(start_agent(prefix=[*near.prefix, *UNPRIVILEGED]))
    commit(session, sender(sender_ip=near.ipv4, sender_udp_port=FIRST, reflector_ip=far.ipv4))
    found = trace_test(session, "stamp", 1, **QUICK)
    expect(found, {"same-flow": "false", "outcome": "reached", "destination-port": 33434})
    assert "may have taken another ECMP path" in "".join(found.itertext())


def test_a_running_twamp_test_and_its_reflector_do_not_notice_a_trace(net, start_agent):
    near, far = (host.connect(start_agent(prefix=host.prefix)) for host in (net.near, net.far))
    link = tw.connection(tw.request(reflector_ip=net.far.ipv6, test_packet_dscp=34), server_ip=net.far.ipv6)
    commit(
        near, tw.twamp(client=link, session_sender=tw.sender(number_of_packets=150, periodic_interval=0.01))
    )
    expect(
        trace_test(near, "twamp", "t", **QUICK),
        {"protocol": "tcp", "destination-port": 862, "outcome": "reached"},
    )

    commit(far, tw.twamp(server=leaves(admin_state="true")))
    wait_for(lambda: text(entry(near, "t"), "status") == "running", "the session")
    found = trace_test(near, "twamp", "t", **QUICK)
    granted = tw.state(far).find("{*}session-reflector/{*}test-session")
    ports = {
        "source-port": text(granted, "sender-udp-port"),
        "destination-port": text(granted, "reflector-udp-port"),
    }
    expect(found, {"protocol": "udp", "dscp": 34, "path-mtu": 1500, **ports})
    wait_for(lambda: text(entry(near, "t"), "latest/sent-packets"), "the result")
    expect(entry(near, "t"), {"latest/sent-packets": 150, "totals/loss-count": 0})
    expect(tw.state(far), {"test-session/rcv-packets": 150})


def test_each_kind_of_check_is_traced_with_its_own_protocol_and_counts_no_error(net, start_agent):
    session = net.near.connect(start_agent(prefix=net.near.prefix))
    far = net.far.ipv4
    kinds = {
        "icmp": (ch.icmp(far), "icmp", None),
        "tcp": (ch.tcp(far, 80), "tcp", "80"),
        "http": (ch.http(f"http://{far}:8080/"), "tcp", "8080"),
        "dns": (ch.dns(far, "example.net"), "udp", "53"),
    }
    stream = dict(interval=50, loss_threshold=1000, dscp=10)
    with net.far.udp_socket(far, 53):
        commit(session, ch.checks(*(ch.check(name, kind, **stream) for name, (kind, *_) in kinds.items())))
        for name, (_, protocol, port) in kinds.items():
            ch.latest(session, name)
            found = trace_test(session, name, name, **QUICK)
            expect(found, {"protocol": protocol, "dscp": 10, "outcome": "reached", "path-mtu": 1500})
            assert (text(found, "destination-port"), hops(found, "answered")) == (port, ["2"] * 4)
        assert ch.total_failures(session, "icmp") == {}
        assert list(ch.total_failures(session, "dns")) == ["timeout"]


def test_a_trace_costs_a_dns_check_no_query(net, start_agent):
    session = net.near.connect(start_agent(prefix=net.near.prefix))
    with dnsmasq(net.far):
        commit(session, ch.checks(ch.check("dns", ch.dns(net.far.ipv4, "www.test"), interval=5)))
        ch.latest(session, "dns")
        trace_test(session, "dns", "dns", probes=100, interval=20, timeout=300, find_mtu="false")
        traced_in = text(ch.latest(session, "dns"), "interval-id")
        wait_for(lambda: text(ch.latest(session, "dns"), "interval-id") != traced_in, "the next result")
        assert ch.total_failures(session, "dns") == {}


def test_a_router_whose_errors_the_test_uses_up_is_named(net, start_agent):
    session = net.near.connect(start_agent(prefix=net.near.prefix))
    net.limit_errors(1000)
    net.join.filter(f"ip daddr {net.far.ipv4} udp dport 862 reject with icmp admin-prohibited")
    ends = dict(sender_ip=net.near.ipv4, sender_udp_port=FIRST, reflector_ip=net.far.ipv4)
    commit(session, sender(number_of_packets=6000, interval=10_000, **ends))
    found = trace_test(session, "stamp", 1, probes=4, find_mtu="false")
    assert text(found, "outcome") == "unreachable"
    assert f"{net.join.ipv4} refuses the test's own packets" in "".join(found.itertext())


def test_a_destination_that_refuses_the_test_casts_no_doubt_on_the_path(net, start_agent):
    session = net.near.connect(start_agent(prefix=net.near.prefix))
    net.far.filter("udp dport 862 udp length 52 reject")
    ends = dict(sender_ip=net.near.ipv4, sender_udp_port=FIRST, reflector_ip=net.far.ipv4)
    commit(session, sender(number_of_packets=6000, interval=10_000, **ends))
    with net.far.udp_socket(net.far.ipv4, 862):
        found = trace_test(session, "stamp", 1, find_mtu="false", **QUICK)
    assert text(found, "outcome") == "reached"
    assert [note.text for note in found.iterfind("{*}note")] == [
        "the test's own packets reach the destination, which refuses them"
    ]


def test_sharing_a_port_names_the_privilege_that_it_needs(net):
    source = f"{net.near.ipv4}:{FIRST}"
    with net.near.udp_socket(net.near.ipv4, FIRST):
        refused = command(net.near, "--source", source, net.far.ipv4, prefix=UNPRIVILEGED)
        assert traced(net.near, "--source", source, net.far.ipv4)["outcome"] == "reached"
    assert f"{source} is in use by another program, and a trace needs CAP_NET_RAW" in refused.stderr


def test_a_port_forward_ends_the_trace(net):
    forward = f"ip daddr {net.join.ipv4} udp dport 862 dnat to {net.far.ipv4}"
    rules = f"table ip nat {{\nchain c {{\ntype nat hook prerouting priority -100\n{forward}\n}}\n}}"
    run(*net.join.prefix, "nft", "--file", "-", stdin=rules)
    with net.far.udp_socket(net.far.ipv4, 862):
        found = traced(net.near, f"{net.join.ipv4}:862")
    assert (found["outcome"], each(found, "ttl"), found["path-mtu"]) == ("reached", [1, 2, 3], 1500)
    assert "as NAT does" in found["notes"][0]


def test_a_test_that_goes_down_keeps_that_trace_beside_its_last_good_one(net, start_agent):
    commit(net.far.connect(start_agent(prefix=net.far.prefix)), reflector())
    # It reaches the namespace as a network instance.
    session = start_agent().connect()
    ends = dict(sender_ip=net.near.ipv4, sender_udp_port=FIRST, reflector_ip=net.far.ipv4)
    stream = dict(number_of_packets="forever", interval=20_000, measurement_interval=1)
    window = ours("availability", leaves(slot_length=200, consecutive_slots=3)) + ours("loss-threshold", 500)
    more = window, ours("network-instance", net.near.name), ours("self-trace", leaves(probes=1))
    commit(session, sender(*more, **ends, **stream))

    def kept(name):
        return entry(session, 1).findall(f"{{{TRACE}}}traces/{{*}}{name}")

    (good,) = wait_for(lambda: kept("last-good"), "a good trace")
    assert (text(good, "outcome"), hops(good, "address")[2]) == ("reached", net.join.ipv4)
    net.join.filter(f"ip daddr {net.far.ipv4} drop")
    (down,) = wait_for(lambda: kept("last-down"), "the trace of the outage")
    assert (text(down, "outcome"), hops(down, "address")) == ("no-answer", [*hops(good, "address")[:2], None])
    assert text(kept("good-before-down")[0], "start-time") == text(good, "start-time")
    lint(session.get().data_ele)
    commit(session, sender(dscp_value=8))
    wait_for(lambda: not kept("last-good"), "the traces of the former ends to go")


def test_who_may_trace_and_where_to(net, start_agent, key):
    near, far = net.near, net.far
    settings = f"users.guest.authorized-keys = '{key}.pub'\ntargets.allow = ['{far.ipv4}', '::1']"
    agent = start_agent(prefix=near.prefix, settings=settings)
    session = near.connect(agent)
    ends = dict(sender_ip=near.ipv4, sender_udp_port=FIRST)
    commit(session, sender(reflector_ip=far.ipv4, **ends))
    commit(session, sender(session_id=2, reflector_ip=net.join.ipv4, **ends))
    commit(
        session,
        sender(session_id=3, reflector_ip=far.ipv4, test_session_enable="false", dscp_value=8, **ends),
    )
    found = trace_host(session, far.ipv4, protocol="icmp", dscp=8, **QUICK)
    assert hops(found, "dscp") == ["8", "8", "8", None] and text(found, "path-mtu") == "1500"
    for call, message in [
        (lambda: trace_host(session, net.join.ipv4), "targets.allow"),
        (lambda: trace_host(session, "localhost", address_family="ipv4"), "127.0.0.1 is not in the prefixes"),
        (lambda: trace_test(session, "stamp", 2), "targets.allow"),
        (lambda: trace_test(session, "stamp", 3), "no flow to trace"),
        (lambda: trace_test(session, "stamp", 1, flow_label=5), "IPv4 has no flow label"),
        (lambda: trace_host(session, far.ipv4, source_address=net.join.ipv4), "is not on this machine"),
        (lambda: trace_host(session, far.ipv4, protocol="tcp"), "needs a destination port"),
        (lambda: trace_host(session, far.ipv4, probes=61), "60 s at most"),
    ]:
        with pytest.raises(RPCError, match=message):
            call()

    with near.entered():
        guest = agent.connect("guest")
    for call in lambda: trace_host(guest, far.ipv4), lambda: trace_test(guest, "stamp", 1):
        with pytest.raises(RPCError, match="may not run"):
            call()
    rule = leaves(name="r", module_name="ippmd-trace", access_operations="exec", action="permit")
    rules = f"<rule-list>{leaves(name='l', group='g')}<rule>{rule}</rule></rule-list>"
    group = f"<groups><group>{leaves(name='g', user_name='guest')}</group></groups>"
    commit(session, f'<nacm xmlns="urn:ietf:params:xml:ns:yang:ietf-netconf-acm">{group}{rules}</nacm>')
    expect(trace_test(guest, "stamp", 1, **QUICK), {"outcome": "reached"})


def test_four_traces_run_at_once_and_none_holds_up_the_stop(net, start_agent):
    agent = start_agent(prefix=net.near.prefix)
    ports = range(FIRST, FIRST + 4)
    net.fork.filter(*(f"udp sport {port} counter" for port in ports))
    for port in ports:
        client = net.near.connect(agent)
        client.async_mode = True
        values = leaves(host=net.far.ipv4, source_port=port, probes=6, interval=10_000)
        client.dispatch(etree.fromstring(f'<trace xmlns="{TRACE}">{values}</trace>'))
    wait_for(lambda: all(net.fork.counters()), "the traces to start")
    with pytest.raises(RPCError, match="4 traces are running already"):
        trace_host(net.near.connect(agent), net.far.ipv4)
    agent.stop()
    # Each has sent only its first round.
    assert max(net.fork.counters()) <= 4
