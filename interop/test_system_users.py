"""Users in the configuration: they log in everywhere, and can do the users of the settings no harm."""

import base64
import signal
from contextlib import ExitStack, closing, suppress
from http.client import HTTPSConnection
from pathlib import Path

import paramiko
import pytest
from lxml import etree
from ncclient import manager
from ncclient.operations import RPCError
from ncclient.transport import AuthenticationError

from harness import IPPMD, PATIENCE, USER, lint, log_in, run, wait_for
from loopback import NETCONF
from secure import Curl, follow, port_of
from stamp_model import commit, leaves, text
from system_model import authorized_key, crypt, new_key, public, system, user, users, without_user

NACM = "urn:ietf:params:xml:ns:yang:ietf-netconf-acm"
LOCATION = system(leaves(location="here"))


@pytest.fixture(scope="module")
def bobs_key(tmp_path_factory):
    return new_key(tmp_path_factory.mktemp("bob") / "key")


@pytest.fixture
def bob(bobs_key):
    return users(user("bob", authorized_key(*public(bobs_key)), password=crypt("bob's")))


def by_key(agent, name, key):
    return log_in(key, name, host=agent.address, port=agent.port)


def by_password(agent, name, password):
    options = dict(hostkey_verify=False, allow_agent=False, look_for_keys=False, timeout=PATIENCE)
    return manager.connect(host=agent.address, port=agent.port, username=name, password=password, **options)


def rights(name, action="permit", **rule):
    """One rule, for a group with that one user."""
    group = leaves(groups=leaves(group="<name>g</name>" + leaves(user_name=name)))
    rule = leaves(rule="<name>r</name>" + leaves(**rule, action=action))
    return f'<nacm xmlns="{NACM}">{group}<rule-list><name>l</name><group>g</group>{rule}</rule-list></nacm>'


def stored_password(session, source="running"):
    return text(session.get_config(source).data_ele, "password")


def reload_with(agent, settings):
    reloads = agent.log.read_text().count("reloaded")
    agent.command[-1].write_text(settings)
    agent.process.send_signal(signal.SIGHUP)
    wait_for(lambda: agent.log.read_text().count("reloaded") > reloads, "the reload")


def test_every_kind_of_key_and_hash_works_over_ssh_and_after_a_restart(agent, session, tmp_path):
    keys = [
        new_key(tmp_path / kind, "-t", kind, "-b", bits)
        for kind, bits in [("ed25519", "256"), ("ecdsa", "384"), ("rsa", "2048")]
    ]
    entries = [authorized_key(*public(key), name=key.name) for key in keys]
    order = "<user-authentication-order>local-users</user-authentication-order>"
    commit(
        session,
        users(order, user("a", *entries, password=crypt("pä ss", 5)), user("b", password=crypt("x" * 200))),
    )
    lint(session.get_config("running").data_ele, "config")
    agent.stop()
    agent.start()
    for key in keys:
        by_key(agent, "a", key).close_session()
    by_password(agent, "a", "pä ss").close_session()
    by_password(agent, "b", "x" * 200).close_session()
    with pytest.raises(AuthenticationError):
        by_key(agent, "b", keys[0])
    with pytest.raises(AuthenticationError):
        by_password(agent, "b", "pä ss")


def test_rights_come_from_access_control_and_the_hash_is_hidden(agent, session, bob, bobs_key):
    commit(session, bob)
    own = by_key(agent, "bob", bobs_key)
    data = own.get_config("running").data_ele
    assert (text(data, "user/name"), text(data, "password")) == ("bob", None)
    assert len(own.get_config("running", ("xpath", "//*[starts-with(., '$6$')]")).data_ele) == 0
    with pytest.raises(RPCError, match="may not"):
        commit(own, LOCATION)

    commit(session, f'<nacm xmlns="{NACM}"><write-default>permit</write-default></nacm>')
    commit(own, LOCATION)
    with pytest.raises(RPCError):
        commit(own, users(user("eve")))
    commit(session, rights("bob", module_name="ietf-system"))
    commit(own, users(user("eve")))


def test_clear_text_is_hashed_on_every_way_in_and_kept_nowhere(start_restconf):
    agent, curl = start_restconf("[datastore]\nstartup = true")
    session = agent.connect()
    session.create_subscription()
    config = f'<config xmlns="{NETCONF}">{users(user("bob", password="$0$clear-one"))}</config>'
    for target in "candidate", "startup":
        source = f'<source xmlns="{NETCONF}">{config}</source>'
        session.copy_config(source, target)
        assert stored_password(session, target).startswith("$6$rounds=100000$")
    session.commit()
    first = stored_password(session)
    by_password(agent, "bob", "clear-one").close_session()

    commit(session, users(user("bob", password="$0$clear-one")))
    assert stored_password(session) == first
    leaf = "data/ietf-system:system/authentication/user=bob/password"
    assert curl("PUT", leaf, {"ietf-system:password": "$0$clear-two "}).status == 204
    assert stored_password(session) != first
    by_password(agent, "bob", "clear-two ").close_session()

    assert b"$0$" not in etree.tostring(session.get().data_ele)
    assert "$0$" not in session.take_notification(timeout=PATIENCE).notification_xml
    agent.stop()
    for file in [agent.log, *filter(Path.is_file, agent.state_dir.rglob("*"))]:
        assert b"clear-one" not in file.read_bytes() and b"clear-two" not in file.read_bytes(), file


def test_a_loaded_file_may_have_clear_text_and_the_history_has_no_password(agent, session, tmp_path):
    def config(*arguments):
        return run(IPPMD, "config", *arguments, "--state-dir", agent.state_dir)

    file = tmp_path / "users.xml"
    file.write_text(users(user("bob", password="$0$hunter2")))
    said = config("load", file, "--dry-run") + config("load", file)
    first = stored_password(session)
    said += config("load", file)
    assert stored_password(session) == first
    file.write_text(users(user("bob", password="$0$hunter3")))
    said += config("load", file) + config("history") + config("diff", "2") + config("rollback", "1")
    assert "password" in said and "hunter" not in said and "$6$" not in said, said
    by_password(agent, "bob", "hunter2").close_session()
    agent.stop()
    assert not [
        file for file in agent.state_dir.rglob("*") if file.is_file() and b"hunter" in file.read_bytes()
    ]


def test_the_initial_configuration_may_have_clear_text(start_agent, tmp_path):
    (tmp_path / "init.xml").write_text(users(user("bob", password="$0$first")))
    agent = start_agent(arguments=["--init", tmp_path / "init.xml"])
    by_password(agent, "bob", "first").close_session()
    assert stored_password(agent.connect()).startswith("$6$")


def test_one_who_may_not_read_a_hash_cannot_confirm_a_guess(agent, session, bob, bobs_key):
    commit(session, bob, rights("bob", access_operations="update"))
    first = stored_password(session)
    commit(by_key(agent, "bob", bobs_key), users(user("bob", password="$0$bob's")))
    assert stored_password(session) != first


def test_faults_are_refused_with_their_cause(session, bobs_key, tmp_path):
    algorithm, data = public(bobs_key)
    line = base64.b64encode(Path(f"{bobs_key}.pub").read_bytes()).decode()
    weak = public(new_key(tmp_path / "weak", "-t", "rsa", "-b", "1024"))
    digest = crypt("x").rsplit("$", 1)[1]
    for entries, cause in [
        (user("bob", authorized_key("ssh-rsa", data)), "algorithm must be ssh-ed25519"),
        (user("bob", authorized_key(algorithm, data[:40])), "not a whole public key"),
        (user("bob", authorized_key(algorithm, line)), "the second word of a"),
        (user("bob", authorized_key(*weak)), "1024 bits"),
        (user("bob", *(authorized_key(algorithm, data, str(n)) for n in range(33))), "at most 32"),
        (user("bob", password="hunter2"), "must be a .5. or .6. hash"),
        (user("bob", password=crypt("x", 1)), "must be a .5. or .6. hash"),
        (user("bob", password=f"$6$rounds=1000001$salt${digest}"), "from 1000 to 1000000 rounds"),
        (user("bob", password=f"$6$rounds={10**30}$salt${digest}"), "from 1000 to 1000000 rounds"),
        (user("bob", password="$0$"), "from 1 to 256 bytes"),
        ("".join(user(f"u{n}", password="$0$x") for n in range(17)), "16 passwords in the clear"),
        ("".join(user(f"u{n}") for n in range(257)), "at most 256"),
        *((user(name), "a user's name must") for name in ("", "a:b", f"{USER} ", "a\nb", "n" * 65)),
        (user(USER, authorized_key(algorithm, data)), "is a user of the agent's settings"),
        ("<user-authentication-order>radius</user-authentication-order>", "only by local-users"),
    ]:
        with pytest.raises(RPCError, match=cause):
            commit(session, users(entries))
    assert len(session.get_config("running").data_ele) == 0


def test_removing_a_user_ends_what_they_have_open(start_restconf, authority, bob, bobs_key):
    agent, _ = start_restconf()
    session = agent.connect()
    commit(session, bob)
    curl = Curl(agent, authority, "--user", "bob:bob's")
    assert curl("GET", "/").status == 200
    own = by_key(agent, "bob", bobs_key)
    with paramiko.Transport((agent.address, agent.port)) as idle:
        idle.connect(username="bob", password="bob's")
        streams = curl.get("data/ietf-restconf-monitoring:restconf-state/streams")
        location = streams["ietf-restconf-monitoring:streams"]["stream"][0]["access"][0]["location"]
        with follow(curl, location) as events:
            commit(session, users(user("bob", password=crypt("new"))))
            assert "netconf-config-change" in next(events)
            assert curl("GET", "data/ietf-system:system").status == 401
            own.get_config("running")

            commit(session, without_user("bob"))
            assert not [event for event in events if "netconf-config-change" in event]
        wait_for(lambda: not own.connected, "the end of the session")

        # Another user of that name is not the one who logged in.
        commit(session, bob)
        with pytest.raises(paramiko.ChannelException):
            idle.open_session()


def test_gnmi_takes_the_password_until_the_user_is_removed(target, bob):
    from gnmi_client import gNMIStub, pb, refused, subscription

    session = target.agent.connect()
    commit(session, bob)
    assert target.pygnmi("bob", "bob's").get(path=["ietf-system:system-state/platform/os-name"])[
        "notification"
    ]
    stub = gNMIStub(target.channel("bob"))
    collector = target.subscribe(subscription("lab", mode="SAMPLE", sample_interval=2**64 - 1), stub=stub)
    collector.synced()
    commit(session, without_user("bob"))
    with refused("UNAUTHENTICATED", "removed"):
        collector.next()
    with refused("UNAUTHENTICATED"):
        stub.Capabilities(pb.CapabilityRequest())


def test_a_cancelled_commit_takes_its_user_with_it(agent, session, bob, bobs_key):
    session.edit_config(f'<config xmlns="{NETCONF}">{bob}</config>', target="candidate")
    session.commit(confirmed=True)
    own = by_key(agent, "bob", bobs_key)
    session.cancel_commit()
    wait_for(lambda: not own.connected, "the end of the session")
    with pytest.raises(AuthenticationError):
        by_key(agent, "bob", bobs_key)


def test_a_deletion_that_the_users_own_commit_would_undo_is_refused(agent, session, bob, bobs_key):
    commit(session, bob)
    own = by_key(agent, "bob", bobs_key)
    own.commit(confirmed=True)
    deletion = f'<config xmlns="{NETCONF}">{without_user("bob")}</config>'
    with pytest.raises(RPCError, match=f"kill session {own.session_id} first"):
        session.edit_config(deletion, target="running")
    session.kill_session(own.session_id)
    session.edit_config(deletion, target="running")
    with pytest.raises(AuthenticationError):
        by_key(agent, "bob", bobs_key)


def test_configured_users_get_half_of_the_connections(start_restconf, authority, bob, bobs_key):
    agent, admin = start_restconf("max-connections = 3\n[ssh]\nmax-connections = 3")
    commit(agent.connect(), bob)
    own = by_key(agent, "bob", bobs_key)
    with pytest.raises(AuthenticationError):
        by_key(agent, "bob", bobs_key)
    assert own.connected

    context = authority.context(authority.issue("bob"))
    with closing(HTTPSConnection("127.0.0.1", port_of(agent, "RESTCONF"), context=context)) as held:
        held.request("GET", "/restconf")
        assert held.getresponse().status == 200
        assert Curl(agent, authority, "--user", "bob:bob's")("GET", "/restconf").status == 401
        assert admin("GET", "/restconf").status == 200
    wait_for(lambda: agent.log.read_text().count("half of the connections") == 2, "the causes")


def test_configured_users_get_half_of_the_sessions(start_agent, bob):
    agent = start_agent(settings="[management]\nmemory-mib = 8")
    commit(agent.connect(), bob)
    channels = []
    with ExitStack() as cleanup:
        for _ in range(3):
            connection = cleanup.enter_context(paramiko.Transport((agent.address, agent.port)))
            connection.connect(username="bob", password="bob's")
            channels += [connection.open_session() for _ in range(11)]
        for channel in channels[:32]:
            channel.invoke_subsystem("netconf")
            assert channel.recv(1)
        with suppress(paramiko.SSHException):
            channels[32].invoke_subsystem("netconf")
        assert not channels[32].recv(1)
        agent.connect().get_config("running")


def test_the_settings_take_a_name_over_and_none_of_its_sessions(start_agent, key, bob, bobs_key):
    agent = start_agent(settings="")
    commit(agent.connect(), bob, rights("bob", "deny", module_name="ietf-system"))
    configured = by_key(agent, "bob", bobs_key)
    reload_with(agent, f"users.bob = {{ authorized-keys = '{key}.pub', administrator = true }}")
    wait_for(lambda: not configured.connected, "the end of the configured user's session")
    agent.stop()
    agent.start()
    assert "a configured user cannot log in" in agent.log.read_text()
    with pytest.raises(AuthenticationError):
        by_key(agent, "bob", bobs_key)
    administrator = by_key(agent, "bob", key)
    commit(administrator, users(user("eve")))

    reload_with(agent, "")
    wait_for(lambda: not administrator.connected, "the end of the administrator's session")
    by_key(agent, "bob", bobs_key).close_session()


def test_a_configured_user_cannot_take_the_certificate_of_one_in_the_settings(start_agent, authority):
    rules = "".join(
        f"[[tls.cert-to-name]]\nmap-type = '{kind}'\n" for kind in ("san-dns-name", "common-name")
    )
    agent = start_agent(settings=f"{authority.settings(rules)}[restconf]\nlisten = ['127.0.0.1:0']")
    commit(agent.connect(), users(user("laptop")))
    for name, status in (USER, 204), ("nobody", 403):
        certificate, key = authority.issue(name, "DNS:laptop")
        curl = Curl(agent, authority, "--cert", certificate, "--key", key)
        assert curl("PATCH", "data/ietf-system:system", system(leaves(location=name))).status == status
