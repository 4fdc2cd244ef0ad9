"""examples/sysrepo_bridge.c, behind a netopeer2 of its own. ncclient talks to nothing else."""

import getpass
import os
import re
import shutil
import socket
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest
from lxml import etree
from ncclient.operations import RPCError

from c_library import REFUSAL, configurations, settings
from harness import PATIENCE, ROOT, log_in, run, wait_for
from loopback import NETCONF, STAMP, STATE_FILTER

SERVER = shutil.which("netopeer2-server")
pytestmark = pytest.mark.skipif(
    subprocess.run(["pkg-config", "--exists", "sysrepo >= 4.2"]).returncode != 0,
    reason="pkg-config finds no sysrepo 4.2",
)

MODULES = ["ietf-stamp", "ietf-key-chain", "ietf-alarms", "ippmd-results", "ippmd-reports"]
# The debug build has this one, and `make c-library` does not.
FEATURES = [] if "IPPMD_ARCHIVE" in os.environ else ["kernel-reflector"]
RESULTS = "urn:ippmd:yang:ippmd-results"
TEST = "<protocol>stamp</protocol><id>1</id>"
NO_REFLECTOR = f'<stamp-session-reflector xmlns:nc="{NETCONF}" nc:operation="delete"/>'
LISTEN = """
  <netconf-server xmlns="urn:ietf:params:xml:ns:yang:ietf-netconf-server"
                  xmlns:ct="urn:ietf:params:xml:ns:yang:ietf-crypto-types">
    <listen><endpoints><endpoint><name>test</name><ssh>
      <tcp-server-parameters>
        <local-bind><local-address>127.0.0.1</local-address><local-port>{port}</local-port></local-bind>
      </tcp-server-parameters>
      <ssh-server-parameters>
        <server-identity><host-key><name>key</name><public-key>
          <central-keystore-reference>genkey</central-keystore-reference>
        </public-key></host-key></server-identity>
        <client-authentication><users><user><name>{user}</name><public-keys><inline-definition><public-key>
          <name>key</name><public-key-format>ct:ssh-public-key-format</public-key-format><public-key>{key}</public-key>
        </public-key></inline-definition></public-keys></user></users></client-authentication>
      </ssh-server-parameters>
    </ssh></endpoint></endpoints></listen>
  </netconf-server>
  <nacm xmlns="urn:ietf:params:xml:ns:yang:ietf-netconf-acm"><enable-nacm>false</enable-nacm></nacm>"""
KEY_CHAIN = """
  <key-chains xmlns="urn:ietf:params:xml:ns:yang:ietf-key-chain"><key-chain><name>k</name><key>
    <key-id>1</key-id><crypto-algorithm>hmac-sha-256</crypto-algorithm>
    <key-string><keystring>a secret of the test</keystring></key-string>
  </key></key-chain></key-chains>"""


@contextmanager
def running(*command, **options):
    with subprocess.Popen(command, text=True, **options) as process:
        try:
            yield process
        finally:
            process.terminate()
    assert process.returncode == 0


@pytest.fixture
def own_repository(tmp_path, monkeypatch):
    for name in "REPOSITORY_PATH", "SHM_DIR":
        (tmp_path / name).mkdir()
        monkeypatch.setenv(f"SYSREPO_{name}", str(tmp_path / name))


@pytest.fixture
def netopeer2(own_repository, tmp_path, key):
    """A session with it, once it has ippmd's modules."""
    if not SERVER:
        pytest.skip("netopeer2-server is not on PATH")
    share = Path(SERVER).parent.parent / "share"
    environment = {
        **os.environ,
        "NP2_MODULE_DIR": share / "yang/modules/netopeer2",
        "LN2_MODULE_DIR": share / "yang/modules/libnetconf2",
        "NP2_MODULE_PERMS": "600",
        "USER": "",
    }
    for script in "setup.sh", "merge_hostkey.sh":
        run(share / "netopeer2/scripts" / script, env=environment, cwd=tmp_path)
    run(ROOT / "examples/sysrepo_modules.sh", *FEATURES)
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    user = getpass.getuser()
    listen = LISTEN.format(port=port, user=user, key=Path(f"{key}.pub").read_text().split()[1])
    run("sysrepocfg", "--edit", "--format=xml", stdin=listen)
    with running(SERVER, "-d", "-p", tmp_path / "pid", "-f", tmp_path):
        wait_for(lambda: run("ss", "-Htln", f"src 127.0.0.1:{port}"), "netopeer2")
        with log_in(key, user, host="127.0.0.1", port=port) as session:
            yield session


def edit(session, content):
    session.edit_config(f'<config xmlns="{NETCONF}">{content}</config>', target="running")


def show(what, node):
    print(f"{what}: {etree.tostring(node, encoding='unicode')}")


def take(session, name):
    while (
        event := session.take_notification(timeout=PATIENCE).notification_ele.find(f"{{*}}{name}")
    ) is None:
        pass
    show("notification", event)
    return event


def health(session):
    return session.get(("subtree", f'<tests xmlns="{RESULTS}"/>')).data_ele.findtext(".//{*}health")


@pytest.mark.manual("docs/embedding.md", "Behind netopeer2")
def test_the_manuals_commands_start_the_bridge(own_repository, c_library, manual, box):
    sysrepo = run("pkg-config", "--variable=libdir", "sysrepo").strip()
    installed = f"export PKG_CONFIG_PATH={c_library.folder}/pkgconfig:$PKG_CONFIG_PATH\n"
    installed += f"export LD_LIBRARY_PATH={c_library.folder}:{sysrepo}\n"
    commands = manual.block("./bridge", {"modules.sh": " ".join(["modules.sh", *FEATURES])})
    with box.terminal(installed + commands) as bridge:
        assert bridge.first_line() == "ready\n"
        box.run("sysrepocfg --edit=examples/loopback.xml")
        read = "sysrepocfg --export --datastore operational --module ippmd-results"
        box.await_text(read, "<health>ok</health>")


def test_sysrepo_owns_the_configuration_and_ippmd_measures(netopeer2, c_library, tmp_path):
    session, (good, bad) = netopeer2, configurations()
    source, flag = "examples/sysrepo_bridge.c", "-fsanitize=address"
    program = c_library.build(source, tmp_path / "bridge", flag, beside="sysrepo libyang")

    @contextmanager
    def bridge(state_dir):
        with running(program, settings(tmp_path / state_dir), *MODULES, stdout=subprocess.PIPE) as process:
            assert process.stdout.readline() == "ready\n"
            yield

    session.create_subscription()
    with bridge("first"):
        # One commit of two modules, of which the first refers to the second.
        edit(
            session,
            KEY_CHAIN
            + good.replace("</session-id>", "</session-id><security><key-chain>k</key-chain></security>"),
        )
        with pytest.raises(RPCError, match=REFUSAL) as refusal:
            edit(session, bad)
        show("refusal", refusal.value.xml)
        assert refusal.value.tag == "invalid-value" and "test-session" in refusal.value.path
        assert (
            session.get_config("running", ("subtree", f'<stamp xmlns="{STAMP}"/>')).data_ele.findtext(
                ".//{*}sender-ip"
            )
            == "127.0.0.1"
        )

        result = take(session, "stamp-result")
        assert result.findtext("{*}rcv-packets") == result.findtext("{*}sent-packets") != "0"
        state = session.get(("subtree", STATE_FILTER)).data_ele
        show("state", state)
        assert state.findtext(".//{*}sender-session-state") == "active"
        assert health(session) == "ok"

        test = f'<tests xmlns="{RESULTS}"><test>{TEST}<get-history/></test></tests>'
        reply = session.dispatch(
            etree.fromstring(f'<action xmlns="urn:ietf:params:xml:ns:yang:1">{test}</action>')
        )
        assert re.search(r"<sent-packets>[1-9]", reply.xml)
        with pytest.raises(RPCError, match="9"):
            session.dispatch(
                etree.fromstring(
                    f'<stamp-sender-stop xmlns="{STAMP}"><session-id>9</session-id></stamp-sender-stop>'
                )
            )

    # With an empty state folder, only sysrepo can know the test.
    with bridge("second"):
        wait_for(lambda: health(session) == "ok", "the test")
        edit(session, f'<stamp xmlns="{STAMP}">{NO_REFLECTOR}</stamp>')
        assert take(session, "alarm-notification").findtext("{*}alarm-type-id").endswith(":test-down")
        alarms = session.get(
            ("subtree", '<alarms xmlns="urn:ietf:params:xml:ns:yang:ietf-alarms"/>')
        ).data_ele
        assert alarms.findtext(".//{*}alarm/{*}is-cleared") == "false"
