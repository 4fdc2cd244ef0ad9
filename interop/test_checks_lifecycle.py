"""Checks whose names, networks and configuration change, and what they cannot be made to do."""

import signal
import socket
from contextlib import ExitStack

import pytest
from ncclient.operations import RPCError

from checks_model import (
    NO_RESOLVER,
    await_health,
    check,
    checks,
    dns,
    http,
    icmp,
    latest,
    state,
    tcp,
    total_failures,
)
from harness import run, wait_for
from loopback import NETCONF
from namespaces import UNPRIVILEGED, two_hosts, unjoined
from results_model import entry, threshold
from servers import dnsmasq, nginx
from stamp_model import commit, expect, leaves, text


def refusal(session, *entries):
    with pytest.raises(RPCError) as raised:
        commit(session, checks(*entries))
    return raised.value.message


def lost(session, name):
    return int(text(entry(session, name), "totals/loss-count"))


def test_a_name_is_followed_as_its_ttl_ends_and_a_failed_lookup_is_no_loss(
    hosts, start_agent, tmp_path, authority
):
    near, far = hosts
    far.ip("address add 192.0.2.3/24 dev wire0")
    far.filter("ip daddr 192.0.2.3 icmp type echo-request counter")
    names = tmp_path / "names"
    names.write_text(f"{far.ipv4} moving.test\n")
    settings = f"[resolver]\nservers = ['{far.ipv4}']\n[targets]\nallow = ['192.0.2.0/30', '{far.ipv6}']"
    session = near.connect(start_agent(prefix=near.prefix, settings=settings))
    kinds = dict(icmp=icmp("moving.test"), tcp=tcp("moving.test", 80), http=http("http://moving.test/"))
    redirected = http(f"http://{far.ipv4}/to?url=http://moving.test/", max_redirects=1)

    with dnsmasq(far, f"--addn-hosts={names}") as server, nginx(far, tmp_path, authority):

        def move(address):
            names.write_text(f"{address} moving.test\n" if address else "")
            server.send_signal(signal.SIGHUP)

        def await_address(address):
            for name in kinds:
                wait_for(lambda name=name: text(latest(session, name), "address") == address, address)
                await_health(session, name, "ok")

        commit(session, checks(*(check(*it) for it in kinds.items()), check("redirected", redirected)))
        await_address(far.ipv4)
        since = text(entry(session, "icmp"), "since")
        move("192.0.2.3")
        await_address("192.0.2.3")
        assert far.counters()[0] > 0 and text(entry(session, "icmp"), "since") == since

        for address in far.ipv6, far.ipv4:
            move(None)
            for name in *kinds, "redirected":
                await_health(session, name, "failed", "cannot look up moving.test: there is no such name")
            move(address)
            await_address(address)
            await_health(session, "redirected", "ok")
        assert [lost(session, name) for name in (*kinds, "redirected")] == [0] * 4

        move("192.0.2.4")
        await_health(session, "tcp", "failed", "192.0.2.4 is not in the prefixes")
        await_health(session, "redirected", "down", "a redirect leads to an address that is not allowed")
    await_health(session, "icmp", "failed", f"the name server {far.ipv4} cannot be asked")
    assert lost(session, "icmp") == 0


def test_checks_run_in_a_namespace_and_wait_for_it(start_agent):
    with unjoined(9) as (home,), ExitStack() as customer:
        session = home.connect(start_agent(prefix=home.prefix, settings=NO_RESOLVER))
        near, far = customer.enter_context(two_hosts())
        customer.enter_context(dnsmasq(far))
        customer.enter_context(near.own_file("resolv.conf", f"nameserver {far.ipv4}\nsearch test\n"))
        kinds = dict(icmp=icmp("www"), tcp=tcp(far.ipv6, 53), dns=dns(far.ipv4, "www.test"))
        commit(session, checks(*(check(*it, network_instance=near.name) for it in kinds.items())))
        commit(
            session, checks(check("sourced", icmp(far.ipv4), source="192.0.2.7", network_instance=near.name))
        )
        for name in kinds:
            expect(await_health(session, name, "ok"), {"network-instance": near.name})
        await_health(session, "sourced", "failed", f"the address 192.0.2.7 is not in {near.name}")
        near.ip("address add 192.0.2.7/24 dev wire0")
        await_health(session, "sourced", "ok")
        customer.close()
        for name in kinds:
            await_health(session, name, "failed", f"there is no VRF or network namespace named {near.name}")


def test_dead_neighbours_hold_up_no_other_check_on_the_socket(hosts, start_agent):
    near, far = hosts
    session = near.connect(start_agent(prefix=near.prefix))
    dead = [check(f"dead-{it}", icmp(f"192.0.2.{it}", size=1400), interval=20) for it in range(100, 110)]
    commit(session, checks(*dead, check("alive", icmp(far.ipv4), measurement_interval=4)))
    await_health(session, "dead-100", "down", "the host is unreachable")
    interval = latest(session, "alive")
    expect(interval, {"sent-packets-error": 0, "loss/two-way/loss-count": 0})
    assert text(interval, "delay-detail/two-way/samples") == text(interval, "sent-packets")


def test_what_cannot_or_may_not_run_is_refused_with_its_cause(start_agent):
    session = start_agent(settings=NO_RESOLVER + "[targets]\nallow = ['127.0.0.0/30']").connect()
    here, one_way = icmp("127.0.0.1"), leaves(threshold=threshold("t", "delay", 1, direction="forward"))
    for refused, words in [
        (check("a", icmp("127.0.0.4")), "127.0.0.4 is not in the prefixes that `targets.allow` lists"),
        (check("a", tcp("::ffff:127.0.0.4", 80)), "127.0.0.4 is not in the prefixes"),
        (check("a", http("http://[::1]/")), "::1 is not in the prefixes"),
        (check("a", dns("0.0.0.0", "a.test")), "0.0.0.0 is not the address of one host"),
        (check("a", icmp("fe80::1")), "needs a zone or an interface"),
        (check("a", here, source="::1"), "different address families"),
        (check("a", here, address_family="ipv6"), "127.0.0.1 is not an IPv6 address"),
        (check("a", here, interval=2000), "measurement-interval is shorter"),
        (check("a", here, one_way), "only the round trip"),
        (check("a", tcp("127.0.0.1", 80), interval=9), "at least 10 ms"),
        (check("a", tcp("127.0.0.1", 80), loss_threshold=200_000), "at most 1000 intervals"),
        (check("a", http("http://me:secret@127.0.0.1/")), "no user name or password"),
        (check("a", http("https://127.0.0.1/", ca_certificates="none")), "no certificate in PEM form"),
    ]:
        assert words in refusal(session, refused)
    assert session.get_config("running").data_ele.find("{*}checks") is None


def test_icmp_without_a_privilege_is_refused_and_a_stored_check_says_why(start_agent):
    with unjoined(1) as (host,):
        agent = start_agent(prefix=[*host.prefix, *UNPRIVILEGED])
        assert "ping_group_range" in refusal(host.connect(agent), check("a", icmp("127.0.0.1")))
        host.allow_ping_sockets()
        commit(host.connect(agent), checks(check("a", icmp("127.0.0.1"))))
        agent.stop()
        run(*host.prefix, "sysctl", "-w", "net.ipv4.ping_group_range=1 0")
        agent.start()
        session = host.connect(agent)
        await_health(session, "a", "failed", "ping_group_range")
        host.allow_ping_sockets()
        await_health(session, "a", "ok")


def test_an_edit_restarts_a_check_only_if_it_measures_something_else(session):
    with socket.create_server(("127.0.0.1", 0), backlog=4096) as server:
        commit(session, checks(check("a", icmp("127.0.0.1"))))
        since = text(await_health(session, "a", "ok"), "since")
        commit(session, checks(leaves(check=leaves(name="a", description="uplink"))))
        expect(entry(session, "a"), {"description": "uplink", "health": "ok", "since": since})

        commit(session, checks(leaves(check=leaves(name="a", enabled="false"))))
        expect(entry(session, "a"), {"health": "stopped", "status": "disabled"})
        assert text(state(session, "a"), "history/address") == "127.0.0.1"

        commit(session, checks(check("a", tcp(*server.getsockname()), enabled="true")))
        expect(await_health(session, "a", "ok"), {"protocol": "tcp"})
        assert total_failures(session, "a") == {} and text(state(session, "a"), "history/interval-id") == "1"

        commit(session, checks(f'<check xmlns:nc="{NETCONF}" nc:operation="delete"><name>a</name></check>'))
        assert session.get(("xpath", "/tests/test")).data_ele.find(".//{*}test") is None
