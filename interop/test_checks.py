"""Checks between namespaces, against dnsmasq and nginx, beside ping and blackbox_exporter."""

import json
import re
import subprocess
from datetime import datetime
from types import SimpleNamespace

import pytest

from checks_model import (
    await_health,
    bracketed,
    check,
    checks,
    dns,
    failures,
    http,
    icmp,
    latest,
    state,
    tcp,
    total_failures,
)
from delay_line import delay_line
from harness import IPPMD, PATIENCE, lint, run, wait_for
from namespaces import UNPRIVILEGED, three_hosts, two_hosts
from results_model import CURL, PROMETHEUS, alarms, entry, rows, samples, threshold
from servers import EXPIRED_ON, EXPIRED_PORT, OTHER_NAME_PORT, dnsmasq, nginx
from stamp_model import commit, event, expect, leaves, text

FAMILIES = ["ipv4", "ipv6"]


@pytest.fixture(scope="module")
def servers(tmp_path_factory, authority):
    folder = tmp_path_factory.mktemp("nginx")
    with two_hosts() as (near, far), dnsmasq(far), nginx(far, folder, authority) as certificate:
        near.allow_ping_sockets()
        run(*far.prefix, "sysctl", "-w", "net.ipv4.icmp_ratemask=0", "net.ipv6.icmp.ratelimit=0")
        yield SimpleNamespace(near=near, far=far, certificate=certificate)


@pytest.fixture
def rig(servers, start_agent, authority):
    """`start` gives a session with a new agent on the near host."""

    def start(*prefix):
        settings = f"{PROMETHEUS}[resolver]\nservers = ['{servers.far.ipv4}']"
        rig.agent = start_agent(prefix=[*servers.near.prefix, *prefix], settings=settings)
        return servers.near.connect(rig.agent)

    servers.far.filter()
    trusted = dict(ca_certificates=authority.certificate.read_text())
    rig = SimpleNamespace(**vars(servers), start=start, trusted=trusted)
    return rig


def each_kind(address, trusted):
    return dict(
        icmp=icmp(address),
        tcp=tcp(address, 80),
        dns=dns(address, "www.test"),
        http=http(f"https://{bracketed(address)}/", **trusted),
    )


def probe(host, *arguments, status=0):
    command = [*host.prefix, IPPMD, "probe", "-c", "3", "-i", "20ms", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
    assert done.returncode == status, done.stdout + done.stderr
    return done.stdout + done.stderr


def test_each_kind_reports_the_firewalls_loss_exactly(rig):
    session = rig.start()
    # Each check has its own DSCP, and loses that many probes. A connection that is dropped stays so.
    configured, rules = [], ["tcp sequence @dropped drop"]
    for family, header in zip(FAMILIES, ["ip", "ip6"], strict=True):
        for kind, content in each_kind(getattr(rig.far, family), rig.trusted).items():
            dscp = len(configured) + 1
            configured.append(check(f"{kind}-{family}", content, dscp=dscp))
            drop = f"numgen inc mod 1000000 3-{dscp + 2} counter"
            if kind in ("tcp", "http"):
                drop = f"tcp flags == syn {drop} add @dropped {{ tcp sequence }}"
            rules.append(f"{header} dscp {dscp} {drop} drop")
    rig.far.filter(*rules, sets="set dropped { typeof tcp sequence; flags dynamic; }")
    session.create_subscription()
    commit(session, checks(*configured))

    names = [f"{kind}-{family}" for family in FAMILIES for kind in ("icmp", "tcp", "dns", "http")]
    for lost, name in enumerate(names, 1):
        wait_for(lambda name=name: int(text(entry(session, name), "totals/sent-packets")) >= 20, name)
        expect(await_health(session, name, "ok"), {"protocol": name.split("-")[0], "totals/loss-count": lost})
        assert total_failures(session, name) == {"timeout": lost}, name
    assert rig.far.counters() == list(range(1, 9))

    kernel = {"instrument/send-timestamps": "kernel", "instrument/receive-timestamps": "kernel"}
    for name in "icmp-ipv4", "icmp-ipv6", "dns-ipv6", "tcp-ipv4":
        expect(latest(session, name), kernel)
    page = samples(rig.agent, rig.near.prefix)
    assert page['ippmd_check_timeouts_total{test="dns-ipv4"}'] == "3"
    lint([event(session, "check-result").getparent()], "nc-notif")
    lint(session.get().data_ele)

    # The history and its reports outlast the agent.
    rig.agent.stop()
    rig.agent.start()
    assert {row["test"]: row["lost"] for row in rows(rig.agent, "report")} == dict(
        zip(names, range(1, 9), strict=True)
    )
    first = state(rig.near.connect(rig.agent), "http-ipv6", leaves(history=leaves(interval_id=1)))
    expect(first, {"history/address": rig.far.ipv6, "history/last-failure": "the SYN is not answered"})


@pytest.mark.parametrize("prefix", [[], UNPRIVILEGED], ids=["raw sockets", "ping sockets"])
def test_each_cause_is_named(rig, prefix):
    session, far = rig.start(*prefix), rig.far
    far.filter(
        *(f"{ip} dscp 1 reject with icmpx admin-prohibited" for ip in ("ip", "ip6")),
        *(f"{ip} dscp 2 drop" for ip in ("ip", "ip6")),
    )
    cases = {}
    for family in FAMILIES:
        address = getattr(far, family)
        for kind, content in each_kind(address, rig.trusted).items():
            cases[f"filtered-{kind}-{family}"] = (
                content + leaves(dscp=1),
                "unreachable",
                "prohibits|unreachable",
            )
            cases[f"dropped-{kind}-{family}"] = content + leaves(dscp=2, loss_threshold=300), "timeout", ""
        cases[f"closed-tcp-{family}"] = tcp(address, 81), "refused", "the connection is refused"
        cases[f"closed-dns-{family}"] = dns(address, "a.test", port=54), "refused", "the port is closed"
    web = f"https://{far.ipv4}"
    cases |= {
        "no-route": (icmp("198.51.100.1"), "unreachable", "cannot send: Network is unreachable"),
        "no-route-tcp": (tcp("198.51.100.1", 80), "unreachable", "cannot send: Network is unreachable"),
        "no-name": (dns(far.ipv4, "a.test"), "rcode", "RCODE NXDOMAIN"),
        "not-served": (dns(far.ipv4, "a.example", type="MX"), "rcode", "RCODE REFUSED"),
        "busy": (http(f"{web}/busy", **rig.trusted), "status", "the status 503"),
        "moved": (http(f"{web}/loop", **rig.trusted), "status", "the status 302"),
        "loop": (http(f"{web}/loop", max_redirects=2, **rig.trusted), "redirect", "more redirects"),
        "stranger": (http(web), "certificate", "not signed by a trusted authority"),
        "expired": (http(f"{web}:{EXPIRED_PORT}", **rig.trusted), "certificate", "has expired"),
        "misnamed": (http(f"{web}:{OTHER_NAME_PORT}", **rig.trusted), "certificate", "for another name"),
        "no-tls": (http(f"{web}:80", **rig.trusted), "tls", "does not speak TLS"),
    }
    working = {
        "denied": dns(far.ipv4, "a.test", expected_rcode=3),
        "expected": http(f"{web}/busy", expected_status=503, method="head", **rig.trusted),
        "followed": http(f"http://www.test/to?url={web}/", max_redirects=1, **rig.trusted),
        "link-local": icmp(f"{far.link_local}%wire0"),
        "fragments": icmp(far.ipv6, size=4000, fragment="true"),
    }
    contents = {name: content for name, (content, *_) in cases.items()} | working
    commit(session, checks(*(check(name, content, interval=250) for name, content in contents.items())))

    for name, (_, cause, words) in cases.items():
        assert re.search(words, text(await_health(session, name, "down"), "reason")), name
        interval = latest(session, name)
        failed = int(text(interval, "loss/two-way/loss-count")) + int(text(interval, "sent-packets-error"))
        assert failures(interval) == {cause: failed} and text(interval, "rcv-packets") == "0", name
        assert text(interval, "delay-detail/two-way/avg") is None
    for name in working:
        await_health(session, name, "ok")
    assert datetime.fromisoformat(text(latest(session, "expired"), "certificate-expiry")) == EXPIRED_ON
    said = [text(alarm, "alarm-text") for alarm in alarms(session).iterfind(".//{*}alarm")]
    assert any("http test busy" in it and "the status 503" in it for it in said), said


@pytest.mark.parametrize("prefix", [[], UNPRIVILEGED], ids=["raw sockets", "ping sockets"])
def test_what_this_host_drops_is_sent_once_and_lost(hosts, start_agent, prefix):
    near, far = hosts
    near.allow_ping_sockets()
    kinds = [icmp(far.ipv4), dns(far.ipv4, "www.test"), icmp(far.ipv6), dns(far.ipv6, "www.test")]
    headers = enumerate(["ip", "ip", "ip6", "ip6"], 1)
    near.filter_leaving(
        *(f"{ip} dscp {dscp} numgen inc mod 1000000 {{ 3, 5, 6 }} drop" for dscp, ip in headers)
    )
    session = near.connect(start_agent(prefix=[*near.prefix, *prefix]))
    with dnsmasq(far):
        commit(session, checks(*(check(dscp, kind, dscp=dscp) for dscp, kind in enumerate(kinds, 1))))
        for name in "1234":
            wait_for(lambda name=name: int(text(entry(session, name), "totals/sent-packets")) > 10, name)
            assert total_failures(session, name) == {"timeout": 3}
            expect(
                state(session, name),
                {"history/sent-packets-error": 0, "history/instrument/send-timestamps": "kernel"},
            )


def test_http_gives_its_phases_and_the_expiry_and_nothing_of_the_body(rig):
    session = rig.start()
    slow = leaves(threshold=threshold("slow", "delay", 1))
    commit(session, checks(check("web", http("https://www.test/?token=hidden", **rig.trusted), slow)))
    test = await_health(session, "web", "degraded", '"slow"')
    expect(test, {"target": "https://www.test/", "latest/reflector": f"{rig.far.ipv4}:443"})

    interval = latest(session, "web")
    expect(interval, {"status-code": 200, "address": rig.far.ipv4})
    phases = [int(text(interval, f"phases/{it}/avg")) for it in ("connect", "tls", "first-byte", "transfer")]
    assert sum(phases) == pytest.approx(int(text(interval, "delay-detail/two-way/avg")), abs=4)
    assert min(*phases, int(text(interval, "lookup-time"))) > 0
    end = run("openssl", "x509", "-noout", "-enddate", "-dateopt", "iso_8601", "-in", rig.certificate)
    end = datetime.fromisoformat(end.strip().removeprefix("notAfter="))
    assert datetime.fromisoformat(text(interval, "certificate-expiry")) == end
    page = samples(rig.agent, rig.near.prefix)
    assert int(page['ippmd_check_certificate_expiry_timestamp_seconds{test="web"}']) == end.timestamp()
    everything = session.get().xml + rig.agent.log.read_text() + str(page)
    assert "secret body" not in everything and everything.count("hidden") == 1


def test_probe_takes_each_kind(rig, authority):
    near, far = rig.near, rig.far
    assert re.search(rf"64 bytes from {far.ipv6}: seq=2 ttl=64 time=", probe(near, "--icmp", far.ipv6))
    assert "3 sent, 3 received, 0 lost" in probe(near, "--tcp", f"{far.ipv4}:80")
    assert "3 sent, 3 received" in probe(near, "--dns", "www.test", "--type", "aaaa", far.ipv4)
    assert "failures: 3 rcode" in probe(near, "--dns", "a.test", far.ipv4, status=1)
    assert "failed: seq=0 the connection is refused" in probe(near, "--tcp", f"{far.ipv4}:81", status=1)
    web = ["--http", f"https://{far.ipv4}/", "--json"]
    result = json.loads(probe(near, *web, "--ca-file", authority.certificate))
    assert (result["protocol"], result["status-code"], result["packets"]["received"]) == ("http", 200, 3)
    assert result["phases"]["tls"]["min"] > 0 and not any(result["failures"].values())
    assert json.loads(probe(near, *web, status=1))["failures"]["certificate"] == 3
    assert "needs a port" in probe(near, "--tcp", far.ipv4, status=2)
    assert "must start with http://" in probe(near, "--http", far.ipv4, status=2)


BLACKBOX = """
modules:
  icmp: {{prober: icmp, icmp: {{preferred_ip_protocol: ip4}}}}
  tcp: {{prober: tcp, tcp: {{preferred_ip_protocol: ip4}}}}
  dns: {{prober: dns, dns: {{preferred_ip_protocol: ip4, query_name: www.test, query_type: A}}}}
  http: {{prober: http, http: {{preferred_ip_protocol: ip4, tls_config: {{ca_file: {authority}}}}}}}
"""


@pytest.mark.alone
def test_delays_agree_with_ping_and_blackbox_exporter(start_agent, authority, tmp_path):
    (tmp_path / "blackbox.yml").write_text(BLACKBOX.format(authority=authority.certificate))
    exporter = ["prometheus-blackbox-exporter", f"--config.file={tmp_path}/blackbox.yml"]
    with (
        three_hosts() as (near, middle, far),
        delay_line(middle, 0.02),
        dnsmasq(far),
        nginx(far, tmp_path, authority),
        near.running(*exporter, "--web.listen-address=127.0.0.1:9115", ready="Listening on"),
    ):
        session = near.connect(start_agent(prefix=near.prefix))
        kinds = each_kind(far.ipv4, dict(ca_certificates=authority.certificate.read_text()))
        commit(session, checks(*(check(name, content, interval=200) for name, content in kinds.items())))

        def theirs(module, target, *series):
            url = f"http://127.0.0.1:9115/probe?module={module}&target={target}"
            pages = [run(*near.prefix, *CURL, url) for _ in range(5)]
            assert all("probe_success 1" in page for page in pages), pages[0]
            return [min(float(re.search(rf"^{it} (\S+)", page, re.M)[1]) for page in pages) for it in series]

        def ours(name, figure="delay-detail/two-way"):
            path = ".//{*}history/{*}" + f"{figure}/min".replace("/", "/{*}")
            return min(int(it.text) for it in state(session, name).iterfind(path)) / 1e9

        pinged = run(*near.prefix, "ping", "-c", "10", "-i", "0.05", far.ipv4)
        phase = 'probe_http_duration_seconds{{phase="{}"}}'.format
        expected = [
            float(re.search(r"= ([\d.]+)/", pinged)[1]) / 1000,
            *theirs("icmp", far.ipv4, 'probe_icmp_duration_seconds{phase="rtt"}'),
            *theirs("tcp", f"{far.ipv4}:80", "probe_duration_seconds"),
            *theirs("dns", far.ipv4, 'probe_dns_duration_seconds{phase="request"}'),
            *theirs("http", f"https://{far.ipv4}/", *map(phase, ["connect", "tls", "processing"])),
        ]
        found = [ours(name) for name in ("icmp", "icmp", "tcp", "dns")]
        found += [ours("http", f"phases/{it}") for it in ("connect", "tls", "first-byte")]
    print("ours:", found, "theirs:", expected)
    # A round trip takes 40 ms, so this tells one from none or two.
    assert found == pytest.approx(expected, abs=0.015) and min(found) >= 0.04
