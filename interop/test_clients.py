"""Other people's command-line clients each load the schemas, commit through candidate and read state."""

import os
import re
import sys
from pathlib import Path

import pytest

from harness import PATIENCE, ROOT, USER, run
from loopback import STATE_FILTER, Loopback
from netopeer2_cli import needs_netopeer2_cli, netopeer2_cli

# A client may connect while the agent is still making a host key.
pytestmark = pytest.mark.first_start

ACTIVE = re.compile(r"<sender-session-state[^>]*>active<")


@pytest.fixture
def loopback(tmp_path):
    """The test to commit, also saved as config.xml in `tmp_path`, beside filter.xml."""
    loopback = Loopback()
    (tmp_path / "config.xml").write_text(loopback.xml)
    (tmp_path / "filter.xml").write_text(STATE_FILTER)
    return loopback


@pytest.mark.parametrize("version", ["1.0", "1.1"])
def test_netconf_console2(agent, session, loopback, tmp_path, version):
    def console(*commands):
        login = ["--host", "127.0.0.1", "--port", str(agent.port), "--user", USER, "--privKeyFile", agent.key]
        login += ["--password", ""]  # or it tries to decrypt the key with its default password
        program = Path(sys.executable).with_name("netconf-console2")
        return run(program, *login, "--version", version, *commands, cwd=tmp_path, env=at_home(tmp_path))

    assert "module ietf-stamp {" in console("--get-schema", "ietf-stamp")
    assert console("--db", "candidate", "--edit-config", "config.xml", "--commit").count("<ok") == 2
    loopback.assert_running(session)
    assert ACTIVE.search(console("--get", "/stamp-state"))


def test_yangcli(agent, session, loopback, tmp_path):
    # These commands are paths in the schema, so they work only if yangcli has loaded it from the agent.
    (tmp_path / "script").write_text(f"""
        create /stamp/stamp-session-reflector/test-session[session-id='1'] -- \
reflector-ip=127.0.0.1 reflector-udp-port={loopback.reflector_port}
        create /stamp/stamp-session-sender/test-session[session-id='1'] -- \
number-of-packets=forever interval=100000 sender-ip=127.0.0.1 sender-udp-port={loopback.sender_port} \
reflector-ip=127.0.0.1 reflector-udp-port={loopback.reflector_port}
        commit
        sget /stamp-state
    """)
    output = run(
        "yangcli",
        "--server=127.0.0.1",
        f"--ncport={agent.port}",
        f"--user={USER}",
        f"--private-key={agent.key}",
        f"--public-key={agent.key}.pub",
        f"--timeout={PATIENCE}",
        "--display-mode=xml",
        "--batch-mode",
        f"--run-script={tmp_path}/script",
        cwd=tmp_path,
        env=at_home(tmp_path),
    )
    assert output.count("RPC OK Reply") == 3, output
    # yangcli cannot parse RFC 8639's module, which restricts a derived leafref as YANG 1.1 allows.
    unparsed = {"ietf-subscribed-notifications", "ietf-yang-push", "ippmd-subscription-deviations"}
    unparsed |= {"ietf-notification-capabilities", "ietf-restconf-subscribed-notifications"}
    unparsed |= {"ietf-subscribed-notif-receivers", "ietf-udp-notif-transport"}
    unparsed |= {"ippmd-udp-notif", "ippmd-udp-notif-deviations"}
    # Nor RFC 8632's, which has a notification inside a list.
    unparsed |= {"ietf-alarms", "ippmd-alarms", "ippmd-alarms-deviations"}
    # Nor any module that augments a list with an action (RFC 7950, Section 7.17).
    unparsed |= {"ippmd-trace"}
    assert set(re.findall(r"Auto-load for module '(.*?)' failed", output)) <= unparsed, output
    assert "Using anyxml" not in output, output
    assert ACTIVE.search(output), output
    loopback.assert_running(session)


def test_libnetconf2(agent, session, loopback, tmp_path):
    flags = run("pkg-config", "--cflags", "--libs", "libnetconf2", "libyang", "libssh").split()
    run("cc", "-Wall", ROOT / "interop/libnetconf2_client.c", "-o", tmp_path / "client", *flags)
    output = run(
        tmp_path / "client", str(agent.port), USER, agent.key, loopback.xml, STATE_FILTER, cwd=tmp_path
    )
    assert ACTIVE.search(output) and output.count("</locked-node>") == 2, output
    loopback.assert_running(session)


@needs_netopeer2_cli
def test_netopeer2_cli(agent, session, loopback, tmp_path):
    output = netopeer2_cli(
        agent,
        tmp_path,
        "edit-config --target candidate --config=config.xml",
        "commit",
        "get --filter-subtree=filter.xml",
        "get-data --datastore operational --filter-xpath /ietf-stamp:stamp-state",
    )
    assert len(re.findall(r"\bOK\b", output)) == 2 and len(ACTIVE.findall(output)) == 2, output
    loopback.assert_running(session)


@needs_netopeer2_cli
def test_netopeer2_cli_on_the_local_socket(agent, tmp_path):
    assert "netconf-local" in netopeer2_cli(agent, tmp_path, "get --filter-xpath //transport", local=True)


def at_home(folder):
    """An environment that keeps a client away from the user's own settings."""
    return {**os.environ, "HOME": str(folder)}
