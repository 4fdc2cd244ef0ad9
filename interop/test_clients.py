"""Other people's command-line clients each load the schemas, commit through candidate and read state."""

import re
import sys
from pathlib import Path

import pytest

from box import install_key
from harness import PATIENCE, ROOT, USER, run
from loopback import STATE_FILTER, Loopback
from netopeer2_cli import needs_netopeer2_cli, netopeer2_cli, netopeer2_script
from shell import shell

# A client may connect while the agent is still making a host key.
pytestmark = pytest.mark.first_start

ACTIVE = re.compile(r"<sender-session-state[^>]*>active<")


@pytest.fixture
def loopback(tmp_path, key):
    """The test to commit. `tmp_path` becomes a home with the key, and with that test among its examples."""
    loopback = Loopback()
    install_key(tmp_path, key)
    (tmp_path / "examples").mkdir()
    (tmp_path / "examples/loopback.xml").write_text(loopback.file)
    return loopback


@pytest.mark.manual("docs/clients.md", "An agent to try them on", "ncclient", "OpenSSH")
def test_the_manuals_agent_serves_ncclient_and_openssh(manual, box):
    with box.terminal(manual.block("ippmd serve")) as agent:
        assert agent.first_line().startswith("ippmd ready")
        box.run(manual.block("ssh-keyscan"))
        box.save("client.py", manual.block("manager.connect"))
        assert ACTIVE.search(box.run(f"{sys.executable} client.py"))
        with box.terminal(manual.block(" netconf")) as raw:
            assert "<hello" in raw.await_match(r"(?s)\A.{100}")


@pytest.mark.manual("docs/clients.md", "netconf-console2")
@pytest.mark.parametrize("version", ["1.0", "1.1"])
def test_netconf_console2(agent, session, loopback, manual, tmp_path, version):
    program = Path(sys.executable).with_name("netconf-console2")
    commands = manual.block(
        "console()", {"netconf-console2": f"{program} --version {version}", "8300": agent.port}
    )
    output = shell(f"{commands}console --get-schema ietf-stamp", tmp_path)
    assert output.count("<ok") == 2 and ACTIVE.search(output) and "module ietf-stamp {" in output, output
    loopback.assert_running(session)


@pytest.mark.manual("docs/clients.md", "yangcli")
def test_yangcli(agent, session, loopback, manual, tmp_path):
    # These commands are paths in the schema, so they work only if yangcli has loaded it from the agent.
    ports = {"=50001": f"={loopback.sender_port}", "=8620": f"={loopback.reflector_port}"}
    (tmp_path / "script").write_text(manual.block("sget", ports))
    batch = f"--timeout={PATIENCE} --display-mode=xml --batch-mode --run-script={tmp_path}/script"
    output = shell(manual.block("--ncport", {"8300": f"{agent.port} {batch}"}), tmp_path)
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
@pytest.mark.manual("docs/clients.md", "netopeer2-cli")
def test_netopeer2_cli(agent, session, loopback, manual, tmp_path):
    (tmp_path / "filter.xml").write_text(STATE_FILTER)
    commands = manual.block("auth keys", {"8300": agent.port, "/home/me": tmp_path}).splitlines()
    output = netopeer2_script(
        ["knownhosts --mode skip", *commands, "get --filter-subtree=filter.xml"], tmp_path
    )
    assert len(re.findall(r"\bOK\b", output)) == 2 and len(ACTIVE.findall(output)) == 2, output
    assert "origin=" in output and "</id>" in output, output
    loopback.assert_running(session)


@needs_netopeer2_cli
def test_netopeer2_cli_on_the_local_socket(agent, tmp_path):
    assert "netconf-local" in netopeer2_cli(agent, tmp_path, "get --filter-xpath //transport", local=True)
