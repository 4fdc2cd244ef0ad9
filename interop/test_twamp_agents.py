"""TWAMP between two agents: the set-ups of RFC 8913's examples, and real links."""

import pytest

from harness import lint, run, wait_for
from namespaces import LINK
from stamp_model import commit, event, expect, leaves, text
from twamp_model import (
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

# A periodic and a Poisson stream, as in Section 6.3 but a hundred times as fast.
STREAMS = sender(name="Test1", number_of_packets=9000, periodic_interval=0.01) + sender(
    leaves(**{"lambda": 0.01}), name="Test2", number_of_packets=9000, max_interval=0.02, fill_mode="random"
)
THIRD_PARTIES = ours(allow_third_party_senders="true")


@pytest.fixture
def ends(hosts, start_agent):
    """A session with an agent on each host."""
    sessions = []
    for host in hosts:
        agent = start_agent(prefix=host.prefix)
        sessions.append(host.connect(agent))
    return sessions


def check_example(near, far, paths):
    """Both tests run on the four-tuples that were asked for, and all four roles have valid state."""

    def answered():
        return sum(int(leaf.text) > 5 for leaf in state(near).iterfind(".//{*}test-session/{*}rcv-packets"))

    wait_for(lambda: answered() == 2, "replies in both tests")
    client, server = state(near), state(far)
    for reply in client, server:
        lint([reply])
    names = "sender-ip", "sender-udp-port", "reflector-ip", "reflector-udp-port"
    sessions = server.findall("{*}session-reflector/{*}test-session")
    granted = {text(entry, "sid"): tuple(text(entry, name) for name in names) for entry in sessions}
    assert [granted[sid.text] for sid in client.iterfind(".//{*}test-session-request/{*}sid")] == paths
    port = text(client, "ctrl-connection/client-tcp-port")
    expect(server, {"ctrl-connection/client-tcp-port": port, "parent-connection-client-tcp-port": port})
    expect(client, {"ctrl-connection/state": "active", "ctrl-connection-name": "RouterA"})

    near.create_subscription()
    commit(near, twamp(session_sender=leaves(admin_state="false")))
    result = event(near, "twamp-result")
    expect(result, {"two-way/loss-count": 0})
    lint([result.getparent()], "nc-notif")
    lint([state(near)])
    return client, server


def requests(paths, *extras):
    names = "sender_ip", "sender_udp_port", "reflector_ip", "reflector_udp_port"
    return [
        request(extra, name=f"Test{number}", start_time=0, **dict(zip(names, path, strict=True)))
        for number, (path, extra) in enumerate(zip(paths, extras, strict=True), 1)
    ]


def test_the_open_example_of_section_6(start_agent):
    near, far = start_agent().connect(), start_agent().connect()
    client, server, third, fourth = (loopback_address() for _ in range(4))
    paths = [(third, "54001", fourth, "50001"), (client, "54001", server, "50001")]
    listening = leaves(server_tcp_port=8620) + ours(listen_address=server) + THIRD_PARTIES
    commit(far, twamp(server=listening, session_reflector=leaves(admin_state="true")))
    ends = {"client_ip": client, "server_tcp_port": 8620}
    links = connection(*requests(paths, "", ""), name="RouterA", server_ip=server, **ends)
    commit(
        near,
        twamp(client=links + connection(name="RouterB", server_ip=third, **ends), session_sender=STREAMS),
    )
    client_state, _ = check_example(near, far, paths)
    unserved = client_state.findall("{*}client/{*}ctrl-connection")[1]
    assert text(unserved, "state") == "idle" and "refused" in text(unserved, "reason")


def test_the_authenticated_example_of_appendix_a_over_ipv6(hosts, ends):
    (near, far), (client, server) = ends, (host.ipv6 for host in hosts)
    paths = [("2001:db8::11", "54000", "2001:db8::12", "55000"), (client, "54001", server, "55001")]
    for host, address in zip(hosts, paths[0][::2], strict=True):
        host.ip(f"address add {address}/64 dev {LINK} nodad")
    offer = leaves(servwait=1800, modes="authenticated unauthenticated", count=15) + key_chain()
    commit(far, twamp(server=offer + THIRD_PARTIES))
    tests = requests(paths, leaves(padding_length=64), leaves(padding_length=128))
    link = connection(
        *tests, name="RouterA", client_ip=client, server_ip=server, control_packet_dscp=32, key_id="alice"
    )
    chain = preferences("authenticated", "unauthenticated") + key_chain()
    commit(near, twamp(client=chain + link, session_sender=STREAMS))
    _, server_state = check_example(near, far, paths)
    shown = {"selected-mode": "authenticated", "control-packet-dscp": 32, "key-id": "alice", "count": 15}
    expect(server_state.find("{*}server/{*}ctrl-connection"), shown)


def measure(near, *more, server, probes="", **values):
    link = connection(*more, request(reflector_ip=server, **values), server_ip=server)
    stream = sender(probes, number_of_packets=20, periodic_interval=0.005)
    commit(near, twamp(client=link, session_sender=stream))


def test_link_local_addresses_and_port_862(hosts, ends):
    near, far = ends
    commit(far, twamp(server=leaves(admin_state="true")))
    near.create_subscription()
    measure(near, server=f"{hosts[1].link_local}%{LINK}", reflector_udp_port=862, timeout=60)
    figures = {"rcv-packets": 20, "reflector-udp-port": 862, "sender-ip": f"{hosts[0].link_local}%{LINK}"}
    expect(event(near, "twamp-result"), figures)
    expect(state(far), {"test-session/rcv-packets": 20})
    lint([state(far)])


def test_loss_has_its_direction_and_a_changed_traffic_class_is_seen(hosts, ends):
    near, far = ends
    hosts[1].filter("udp dport 862 @th,64,32 { 3, 4 } drop", "udp dport 862 ip dscp set 10 ip ecn set ce")
    hosts[0].filter("udp sport 862 @th,256,32 9 drop")
    monitoring = ours(dscp_ecn_monitoring="true")
    commit(far, twamp(server=monitoring))
    near.create_subscription()
    measure(
        near,
        monitoring,
        server=hosts[1].ipv4,
        probes=ours(ecn=2),
        reflector_udp_port=862,
        test_packet_dscp=46,
    )
    figures = {"forward/loss-count": 2, "backward/loss-count": 1, "forward/dscp": 10, "backward/dscp": 46}
    expect(event(near, "twamp-result"), {"forward/remarked-packets": 17, **figures})
    expect(state(near), {"forward-ecn": 3, "ecn-changed": 17})


def test_a_client_behind_nat_needs_the_setting_at_each_end(hosts, ends):
    (near, far), public = ends, "192.0.2.7"
    hosts[0].ip(f"address add {public}/24 dev {LINK}")
    rule = f"oifname {LINK} meta l4proto {{ tcp, udp }} snat to {public}:40000-40099"
    table = f"table ip nat {{\nchain leaving {{\ntype nat hook postrouting priority 100\n{rule}\n}}\n}}\n"
    run(*hosts[0].prefix, "nft", "--file", "-", stdin=table)
    commit(far, twamp(server=leaves(admin_state="true")))
    near.create_subscription()
    measure(near, server=hosts[1].ipv4)
    assert "Accept 3" in text(event(near, "twamp-failure"), "reason")

    commit(far, twamp(server=ours(allow_translated_senders="true")))
    measure(near, ours(zero_addresses="true"), server=hosts[1].ipv4, timeout=60)
    expect(event(near, "twamp-result"), {"rcv-packets": 20})
    wait_for(lambda: text(state(far), "test-session/source-port"), "a probe")
    assert 40000 <= int(text(state(far), "test-session/source-port")) < 40100


def test_a_server_waits_for_its_address(hosts, ends):
    (near, far), address = ends, "192.0.2.9"
    commit(far, twamp(server=ours(listen_address=address)))
    expect(
        state(far), {"listening": "false", "listener/reason": f"the address {address} is not on this machine"}
    )
    hosts[1].ip(f"address add {address}/24 dev {LINK}")
    near.create_subscription()
    measure(near, server=address)
    expect(event(near, "twamp-result"), {"rcv-packets": 20})
