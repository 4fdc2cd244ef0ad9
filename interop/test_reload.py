"""SIGHUP: new certificates, listeners, Call Home and limits under open sessions, or else no change at all."""

import json
import re
import shutil
import socket
import ssl
from contextlib import ExitStack
from http.client import HTTPConnection
from pathlib import Path

import pytest
from ncclient.operations import RPCError

from gnmi_client import Target, gNMIStub, refused, subscription
from harness import PATIENCE, ROOT, USER, log_in, run, wait_for
from local import Local
from loopback import NETCONF, Loopback
from results_model import entry, samples
from secure import Authority, Curl, follow, port_of
from stamp_model import event, state, text

TLS = {"netconf-tls": "TLS", "restconf": "RESTCONF", "gnmi": "gNMI"}
LAB = ["--yang-dir", ROOT / "tests/netconf/lab"]
MOTTO = "data/lab:lab/motto"


def listening(*tables, address="127.0.0.1:0"):
    return "".join(f"[{table}]\nlisten = ['{address}']\n" for table in tables)


def lab(content):
    return f"<config xmlns='{NETCONF}'><lab xmlns='urn:example:lab'>{content}</lab></config>"


def presented(port, context):
    """The certificate that a new connection sees."""
    with context.wrap_socket(
        socket.create_connection(("127.0.0.1", port), PATIENCE), server_hostname="localhost"
    ) as tls:
        return tls.getpeercert(binary_form=True)


def der(certificate):
    return ssl.PEM_cert_to_DER_cert(certificate.read_text())


def accepts(port, host="127.0.0.1"):
    try:
        socket.create_connection((host, port), PATIENCE).close()
    except ConnectionRefusedError:
        return False
    return True


def free_ports(count):
    with ExitStack() as held:
        return [held.enter_context(socket.create_server(("", 0))).getsockname()[1] for _ in range(count)]


def stream_of(curl):
    return follow(
        curl,
        f"{curl.origin}/restconf/streams/NETCONF/json?filter=/ietf-netconf-notifications:netconf-config-change",
    )


@pytest.fixture
def own(tmp_path):
    """An authority whose files the test may replace."""
    return Authority(tmp_path)


@pytest.fixture
def cleanup():
    with ExitStack() as stack:
        yield stack


def test_certificates_change_under_open_streams(start_agent, own, cleanup):
    agent = start_agent(settings=own.settings() + listening(*TLS), arguments=LAB)
    curl = Curl.with_certificate(agent, own, USER)
    collector = Target(agent, own, cleanup).subscribe(subscription("lab/motto", mode="ON_CHANGE"))
    collector.synced()
    client = own.issue(USER)
    session = own.connect(agent, client)
    loopback = Loopback()
    session.edit_config(loopback.config, target="running")
    loopback.assert_running(session)
    session.create_subscription()
    started = text(state(session), "current-stats/start-time")
    events = cleanup.enter_context(stream_of(curl))

    seen = set()
    for motto in "one", "two", "three":
        assert curl("PUT", MOTTO, {"lab:motto": motto}).status in (201, 204)
        old = der(own.server[0])
        new = der(own.issue("server", "IP:127.0.0.1,DNS:localhost")[0])
        assert presented(port_of(agent, "RESTCONF"), own.context(client)) == old
        assert "are reloaded" in agent.reload()
        assert [presented(port_of(agent, name), own.context(client)) for name in TLS.values()] == [new] * 3
        seen.add(new)
        assert collector.next() == ({"lab/motto": motto}, [])
    assert len(seen) == 3

    assert curl("DELETE", MOTTO).status == 204
    assert collector.next() == ({}, ["lab/motto"])
    for operation in "create", "replace", "replace", "delete":
        change = json.loads(next(events))["ietf-restconf:notification"][
            "ietf-netconf-notifications:netconf-config-change"
        ]
        assert change["edit"][0]["operation"] == operation
        assert text(event(session, "netconf-config-change"), "operation") == operation
    assert started and text(state(session), "current-stats/start-time") == started
    assert text(entry(session, 1), "health") in ("pending", "ok")


def test_a_connection_ends_with_the_trust_in_its_certificate(start_agent, own, authority, cleanup, tmp_path):
    both = tmp_path / "both.crt"
    both.write_text(own.certificate.read_text() + authority.certificate.read_text(), "utf-8-sig")
    base = (
        authority.settings().replace(str(authority.certificate), str(both))
        + listening(*TLS)
        + "[users.ops]\n"
    )
    agent = start_agent(settings=base, arguments=LAB)
    leaver = own.issue("ops")
    admin = Curl.with_certificate(agent, authority, USER)
    events = cleanup.enter_context(stream_of(Curl(agent, authority, "--cert", leaver[0], "--key", leaver[1])))
    sessions = [
        authority.connect(agent, client) for client in (leaver, authority.issue("ops"), authority.issue(USER))
    ]
    target = Target(agent, authority, cleanup)
    collector = target.subscribe("lab", stub=gNMIStub(target.channel("ops")))
    collector.synced()

    both.write_text(authority.certificate.read_text())
    agent.reload()
    assert list(events) == []
    wait_for(lambda: not sessions[0].connected, "the end of the session")
    assert "closed by the reload: no authority in `client-ca` vouches for" in agent.log.read_text()
    assert sessions[1].get_config("running").ok

    # All certificates now stand for the administrator, and no connection becomes another user's.
    agent.reload(base.replace("'common-name'", f"'specified'\nname = '{USER}'"))
    wait_for(lambda: not sessions[1].connected, "the end of the session")
    with refused("UNAVAILABLE"):
        collector.next()
    assert sessions[2].get_config("running").ok and admin("GET", "data/lab:lab").status == 200


def test_one_fault_changes_nothing(start_agent, own, key, tmp_path):
    fixed, wanted = free_ports(2)
    before = own.settings() + listening("restconf", address=f"127.0.0.1:{fixed}")
    agent = start_agent(settings=before + f"[users.ops]\nauthorized-keys = '{key}.pub'\n")
    ops, old = agent.connect("ops"), der(own.server[0])
    own.issue("server", "IP:127.0.0.1,DNS:localhost")
    # Each of these would also remove the user, renew the certificate, move two listeners and add one.
    after = (
        f"socket = '{tmp_path}/moved'\n"
        + before.replace("127.0.0.1", "0.0.0.0")
        + listening("gnmi", address=f"127.0.0.1:{wanted}")
    )
    (tmp_path / "cut.crt").write_text(own.server[0].read_text()[:200])

    def assert_refused(settings, cause):
        verdict = agent.reload(settings)
        assert verdict.startswith("the settings stay as they were") and cause in verdict, verdict
        assert presented(fixed, own.context(None)) == old and ops.get_config("running").ok
        assert not (accepts(wanted) or accepts(fixed, "127.0.0.2") or (tmp_path / "moved").exists())

    with socket.create_server(("127.0.0.1", 0)) as other:
        taken = f"127.0.0.1:{other.getsockname()[1]}"
        for settings, cause in [
            (after + "[ssh]\nmax-conections = 1", "unknown field `max-conections`"),
            (after + "[users.new]\nauthorized-keys = 'none.keys'", "none.keys: No such file"),
            (after.replace("server.key", "ca.key"), "ca.key: this is not the key of"),
            (after.replace("server.crt", "cut.crt"), "cut.crt: the PEM text is damaged"),
            (after.replace("ca.crt", "ca.key"), "ca.key: there is no certificate"),
            (after.replace("'common-name'", "'specified'"), "a name goes with"),
            (listening("restconf"), "RESTCONF needs a [tls] table"),
            (
                after + "[lmap.channels.c]\nurl = 'https://127.0.0.1'\nca = 'none.pem'",
                "lmap.channels.c: cannot read",
            ),
            (after.replace("/moved", "/none/moved"), "cannot listen on the `socket`"),
            (
                after + listening("prometheus", address=taken),
                f"cannot listen on {taken}: Address already in use",
            ),
            (after + listening("prometheus", address=f"127.0.0.2:{fixed}"), "Address already in use"),
        ]:
            assert_refused(settings, cause)
    host_key = agent.state_dir / "ssh_host_ecdsa_key"
    good = host_key.read_text()
    host_key.write_text(good[:100])
    assert_refused(after, "ssh_host_ecdsa_key is unusable")
    host_key.write_text(good)
    with Local(agent) as local:
        assert "are reloaded" in agent.reload(after)
        local.call("<get-config><source><running/></source></get-config>")
    assert presented(fixed, own.context(None)) == der(own.server[0]) and accepts(wanted)
    assert (tmp_path / "moved").is_socket() and not (agent.state_dir / "netconf.sock").exists()
    wait_for(lambda: not ops.connected, "the end of the removed user's session")


def test_no_key_file_comes_to_be_where_clients_write(start_agent, key, tmp_path):
    agent = start_agent(settings=f"netconf.url-dir = '{tmp_path}'")
    keys = shutil.copy(f"{key}.pub", tmp_path)
    verdict = agent.reload(f"users.ops.authorized-keys = '{keys}'")
    assert verdict.startswith("the settings stay as they were: cannot use the `url-dir`")


def test_a_socket_whose_file_is_gone_is_made_anew(start_agent):
    agent = start_agent(settings="")
    (agent.state_dir / "netconf.sock").unlink()
    assert "are reloaded" in agent.reload()
    with Local(agent) as local:
        local.call("<get-config><source><running/></source></get-config>")


def test_a_listener_moves_on_its_own_port(start_agent):
    (port,) = free_ports(1)

    def at(*hosts):
        return f"listen = {[f'{host}:{port}' for host in hosts]}"

    agent = start_agent(settings=at("127.0.0.1"), listen=None)
    session = agent.connect()
    for hosts, reached in [
        (["0.0.0.0"], "14"),
        (["127.0.0.2"], "4"),
        (["[::]"], "146"),
        (["[::]", "127.0.0.1"], "16"),
        (["[::]"], "146"),
        (["0.0.0.0", "[::]"], "146"),
        ([], ""),
        (["127.0.0.1"], "1"),
    ]:
        assert "are reloaded" in agent.reload(at(*hosts))
        probes = {"1": "127.0.0.1", "4": "127.0.0.2", "6": "::1"}
        assert "".join(name for name, host in probes.items() if accepts(port, host)) == reached, hosts
        assert session.get_config("running").ok
    assert agent.connect().get_config("running").ok


def test_protocols_are_turned_on_swap_their_ports_and_are_turned_off(start_agent, authority, cleanup):
    agent = start_agent(settings="", arguments=LAB)
    session = agent.connect()

    def has_restconf_state():
        return len(session.get(("xpath", "/restconf-state")).data_ele) > 0

    assert not has_restconf_state()
    agent.reload(authority.settings() + listening(*TLS, "prometheus"))
    assert has_restconf_state() and samples(agent)["ippmd_tests"] == "0"
    ports = {name: port_of(agent, name) for name in (*TLS.values(), "Prometheus")}
    curl = Curl.with_certificate(agent, authority, USER)
    events = cleanup.enter_context(stream_of(curl))
    collector = Target(agent, authority, cleanup).subscribe(subscription("lab/motto", mode="ON_CHANGE"))
    collector.synced()
    over_tls = authority.connect(agent, authority.issue(USER))

    swapped = listening("restconf", address=f"127.0.0.1:{ports['gNMI']}") + listening(
        "gnmi", address=f"127.0.0.1:{ports['RESTCONF']}"
    )
    agent.reload(authority.settings() + swapped + listening("netconf-tls", "prometheus"))
    assert {name: port_of(agent, name) for name in ports} == ports | {
        "RESTCONF": ports["gNMI"],
        "gNMI": ports["RESTCONF"],
    }
    assert Curl.with_certificate(agent, authority, USER).get("data/lab:lab") and Target(
        agent, authority, cleanup
    ).get("lab/mtu")

    assert agent.reload(authority.settings()).endswith(f"reloaded: NETCONF on 127.0.0.1:{agent.port}")
    assert not any(map(accepts, ports.values())) and not has_restconf_state()
    over_tls.edit_config(lab("<motto>m</motto>"), target="running")
    assert "netconf-config-change" in next(events) and collector.next() == ({"lab/motto": "m"}, [])


@pytest.mark.parametrize("table", ["call-home", "restconf.call-home"])
def test_call_home_follows_the_settings_and_hangs_up_on_nobody(start_agent, authority, key, cleanup, table):
    kept, removed, added = homes = [
        cleanup.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(3)
    ]
    for home in homes:
        home.settimeout(PATIENCE)

    def calls(*managers, more=""):
        entries = (
            f"[[{table}]]\nhost = '127.0.0.1'\nport = {it.getsockname()[1]}\n{more}\n" for it in managers
        )
        return authority.settings() + "".join(entries)

    def answer(home):
        """Logs in, and gives a way to ask whether the agent serves, and one to hang up."""
        if table == "call-home":
            session = log_in(key, sock=home.accept()[0], host="127.0.0.1")
            return lambda: session.get_config("running").ok, session.close_session
        http = HTTPConnection("localhost", timeout=PATIENCE)
        http.sock = authority.context(authority.issue(USER)).wrap_socket(
            home.accept()[0], server_hostname="localhost"
        )
        http.auto_open = False

        def serves():
            http.request("GET", "/restconf")
            return b"yang-library-version" in http.getresponse().read()

        return serves, http.close

    agent = start_agent(settings=calls(kept, removed))
    connections = [answer(kept), answer(removed)]
    agent.reload(calls(added, kept, more="max-backoff-seconds = 1"))
    connections.append(answer(added))
    for serves, hang_up in reversed(connections):
        assert serves()
        hang_up()
    # Two more calls to one manager take longer than a first to another would have.
    answer(kept)[1]()
    serves, _ = answer(kept)
    called = re.findall(r"called home to 127.0.0.1 at 127.0.0.1:(\d+)", agent.log.read_text())
    assert [called.count(str(home.getsockname()[1])) for home in (kept, removed)] == [3, 1]
    assert serves()


def test_limits_change_for_what_comes_next(start_agent, authority):
    def limits(connections, more=""):
        limit = f"max-connections = {connections}\n"
        return f"{authority.settings()}{listening('restconf')}{limit}[ssh]\n{limit}{more}"

    agent = start_agent(settings=limits(9), arguments=LAB)
    curl = Curl.with_certificate(agent, authority, USER)
    sessions = [agent.connect(), agent.connect()]
    with stream_of(curl) as events:
        agent.reload(limits(1, "[netconf]\nindent = true\n[management]\nmemory-mib = 8"))
        with socket.create_connection(("127.0.0.1", agent.port), PATIENCE) as third:
            assert b"max-connections is 1" in third.makefile("rb").read()
        with pytest.raises(OSError):
            presented(port_of(agent, "RESTCONF"), authority.context(None))
        assert all("\n  <" in session.get(("xpath", "/netconf-state/statistics")).xml for session in sessions)
        large = lab("".join(f"<tag>{n}</tag>" for n in range(30_000)))
        with pytest.raises(RPCError, match="one request may take 6 MiB"):
            sessions[0].edit_config(large, target="running")

        agent.reload(limits(9))
        assert agent.connect().connected and curl("PUT", MOTTO, {"lab:motto": "m"}).status == 201
        assert "netconf-config-change" in next(events)


def test_the_limit_on_series_changes(start_agent):
    agent = start_agent(settings=listening("prometheus"))
    agent.connect().edit_config(Loopback().config, target="running")
    assert samples(agent)["ippmd_tests_omitted"] == "0"
    agent.reload(listening("prometheus") + "max-tests = 0")
    assert samples(agent)["ippmd_tests_omitted"] == "1"


def test_a_new_host_key_is_for_new_connections(start_agent):
    agent = start_agent(settings="")
    session = agent.connect()

    def scanned():
        return (
            run("ssh-keyscan", "-t", "ed25519", "-p", str(agent.port), "127.0.0.1")
            .split("ssh-ed25519 ")[1]
            .split()[0]
        )

    host_key, old = agent.state_dir / "ssh_host_ed25519_key", scanned()
    host_key.unlink()
    agent.reload()
    assert scanned() == old
    run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", agent.state_dir / "new")
    (agent.state_dir / "new").rename(host_key)
    agent.reload()
    assert old != scanned() == (agent.state_dir / "new.pub").read_text().split()[1]
    assert scanned() in Path(f"{host_key}.pub").read_text() and session.get_config("running").ok


def test_what_needs_a_restart_is_named_each_time_and_flags_still_override(start_agent):
    agent = start_agent(settings="")
    changed = (
        "state-dir = 'other'\nlisten = ['127.0.0.2:0']\nhistory.max-mib = 7\nlmap.tags = ['a']\n[users.ops]"
    )
    expected = f"NETCONF on 127.0.0.1:{agent.port}; these changes need a restart: `history`, `lmap.tags`"
    assert [agent.reload(changed), agent.reload()] == [f"the settings are reloaded: {expected}"] * 2
    assert "restart" not in agent.reload("datastore.startup = false")
    assert agent.connect().connected


def test_systemd_is_told_how_each_reload_went(start_agent, tmp_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"{tmp_path}/notify")
        systemd.settimeout(PATIENCE)
        agent = start_agent(settings="", prefix=["env", f"NOTIFY_SOCKET={tmp_path}/notify"])
        assert systemd.recv(999).strip() == b"READY=1"
        for settings in "listen = 1", "engine.threads = 1", "":
            verdict = agent.reload(settings)
            assert re.fullmatch(rb"RELOADING=1\nMONOTONIC_USEC=\d+\n", systemd.recv(999))
            assert systemd.recv(999).decode() == f"READY=1\nSTATUS={verdict}\n"
