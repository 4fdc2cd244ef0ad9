"""The agent as firmware embeds it, on its local socket, and as the package installs it."""

import getpass
import json
import os
import re
import shlex
import socket
import subprocess
import tempfile
from pathlib import Path

import pytest
from ncclient import manager
from ncclient.operations import RPCError

import fleet
from harness import IPPMD, PATIENCE, ROOT, run, wait_for
from local import SESSIONS, Local
from loopback import NETCONF

FAN = '<fan xmlns="urn:example:acme-fan">{}</fan>'
LMAP = """
  <lmap xmlns="urn:ietf:params:xml:ns:yang:ietf-lmap-control">
    <tasks><task><name>t</name><program>uptime</program></task></tasks>
    <events><event><name>now</name><immediate/></event></events>
    <schedules><schedule><name>s</name><start>now</start><action><name>a</name><task>t</task></action></schedule></schedules>
  </lmap>"""


def edit(session, content):
    session.edit_config(f'<config xmlns="{NETCONF}">{content}</config>', target="running")


def rpm(session):
    return int(session.get(("subtree", FAN.format(""))).data_ele.findtext("{*}fan/{*}rpm"))


def test_the_firmware_example_adds_users_a_module_and_a_task_and_takes_results(tmp_path):
    command = [IPPMD.parent / "examples/firmware", tmp_path, "secret"]
    for first_run in True, False:
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as firmware:
            port = int(next(line for line in firmware.stdout if "NETCONF" in line).rsplit(":")[1])
            login = {
                "host": "127.0.0.1",
                "port": port,
                "hostkey_verify": False,
                "allow_agent": False,
                "look_for_keys": False,
            }
            with manager.connect(username="root", password="secret", timeout=PATIENCE, **login) as session:
                if not first_run:
                    assert rpm(session) == 1800
                    continue
                with pytest.raises(Exception, match="Authentication"):
                    manager.connect(username="other", password="secret", **login)
                assert rpm(session) == 3000
                edit(session, FAN.format("<percent>30</percent>"))
                with pytest.raises(RPCError, match="stalls below 20"):
                    edit(session, FAN.format("<percent>10</percent>"))
                assert rpm(session) == 1800

                edit(session, LMAP)
                wait_for(
                    lambda: (
                        session.get(("xpath", "//last-status")).data_ele.findtext(".//{*}last-status") == "0"
                    ),
                    "the task",
                )
                (schedule,) = json.loads(run(IPPMD, "show", "schedules", "--json", "--state-dir", tmp_path))
                assert (schedule["schedule"], schedule["invocations"], schedule["failures"]) == ("s", 1, 0)
                fleet.configure(session)
            firmware.stdin.close()
            results = firmware.stdout.read()
        assert firmware.returncode == 0
        assert (
            re.search(r"stamp 1: 0 of 5 lost, mean Some\(\d+\)", results)
            and "stamp 2: 5 of 5 lost, mean None" in results
        )


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can act as other accounts")
def test_a_local_account_must_be_a_user_and_gets_that_users_rights(start_agent):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o755)
        agent = start_agent(settings=f"socket = '{folder}/socket'\n[users.daemon]\ngroups = ['noc']")

        def converse(account):
            talk = 'use IO::Socket::UNIX; $SIG{PIPE} = "IGNORE"; $s = IO::Socket::UNIX->new(shift);'
            talk += "print {$s} <STDIN>; $s->shutdown(1); print <$s>"
            return run("perl", "-e", talk, f"{folder}/socket", stdin=SESSIONS, user=account, cwd="/")

        said = converse("daemon")
        assert "<username>daemon</username>" in said and "denied-operations" not in said
        assert converse("nobody").startswith("ippmd has no user called nobody")
        agent.stop()
        assert not any(Path(folder).iterdir())


def test_the_local_socket_takes_the_user_name_that_libnetconf2_sends_first(agent):
    with Local(agent, f"{getpass.getuser()}\0") as session:
        session.call("<discard-changes/>")
    with Local(agent, "another\0") as session, pytest.raises(ConnectionError):
        session.call("<discard-changes/>")
    assert 'cannot log in as "another"' in agent.log.read_text()


def test_systemd_is_told_of_readiness_life_and_the_stop(start_agent, tmp_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"{tmp_path}/notify")
        systemd.settimeout(PATIENCE)
        environment = f'NOTIFY_SOCKET={tmp_path}/notify WATCHDOG_USEC=600000 WATCHDOG_PID=$$ exec "$@"'
        agent = start_agent(prefix=["sh", "-c", environment, "sh"])
        assert [systemd.recv(99).strip() for _ in range(3)] == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]
        agent.process.terminate()
        wait_for(lambda: systemd.recv(99).strip() == b"STOPPING=1", "word of the stop")
        agent.stop()


def test_the_unit_reloads_with_no_program_but_the_shell_and_keeps_the_documented_history(agent):
    unit = dict(re.findall(r"^(\w+)=(.*)", (ROOT / "packaging/ippmd.service").read_text(), re.MULTILINE))
    reload = shlex.split(unit["ExecReload"].replace("${MAINPID}", str(agent.process.pid)))
    assert reload[0] == "/bin/sh"
    run(*reload, env={"PATH": "/nowhere"})
    wait_for(lambda: "the settings are reloaded" in agent.log.read_text(), "the reload")

    (documented,) = re.findall(r'^dir = "(.*?)"', (ROOT / "docs/history.md").read_text(), re.MULTILINE)
    assert (documented, unit["RuntimeDirectoryPreserve"]) == (f"/run/{unit['RuntimeDirectory']}", "yes")


def test_the_package_has_manuals_and_settings_that_work(start_agent, tmp_path):
    run(ROOT / "packaging/build-deb", IPPMD, tmp_path, env={**os.environ, "COMPRESSION": "none"})
    (package,) = tmp_path.glob("ippmd_*.deb")
    assert "libpcre2-8-0" in run("dpkg-deb", "--field", package, "Depends")
    run("dpkg-deb", "--extract", package, tmp_path)
    assert "yang\\-dir" in run("zcat", tmp_path / "usr/share/man/man1/ippmd-serve.1.gz")
    assert "--watch" in (tmp_path / "usr/share/bash-completion/completions/ippmd").read_text()
    settings = (tmp_path / "etc/ippmd/ippmd.toml").read_text().replace("/run/ippmd", str(tmp_path))
    start_agent(settings=settings)
    assert run(tmp_path / "usr/bin/ippmd", "show", "--socket", tmp_path) == "There are none.\n"
