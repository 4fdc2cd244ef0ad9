"""The examples of the pages on managing an agent, run as written on a box with the package's paths.

The box has no systemd, so `Box.operate` does what the unit would. guest_packages.py has the real one.
"""

import json
import os
import re
import shutil
import signal
import socket
import subprocess
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime, timedelta

import pytest
from lxml import etree
from ncclient.operations import RPCError

from commits_model import edits, history
from harness import IPPMD, PATIENCE, ROOT, Agent, log_in, run, wait_for
from loopback import NETCONF
from manual import Manual, shell, shell_environment
from namespaces import unjoined
from secure import Authority
from stamp_model import commit, reflector, sender, text
from system_model import new_key, public

SERVE = "ippmd serve --settings /etc/ippmd/ippmd.toml"
PACKAGED = (ROOT / "packaging/ippmd.toml").read_text()
ADMIN = "[users.admin]\nauthorized-keys = 'admin.keys'\nadministrator = true\n"
LOOPBACK = (ROOT / "examples/loopback.xml").read_text()
TIME = r"\d{4}-\d\d-\d\dT[\d:.]+Z"
# In a mount namespace of its own. Only the box sees its files in these places.
MOUNTS = """
    mount -t overlay overlay -o "lowerdir=$0/etc:/etc" /etc
    mount --bind "$0/settings" /etc/ippmd
    mount --bind "$0/lib" /var/lib
    mount --bind "$0/run" /run
    echo mounted
    exec sleep infinity
"""


class Served(Agent):
    """An agent that a command line starts."""

    def __init__(self, box, command):
        self.log, self.settings = box.folder / "agent.log", box.etc / "ippmd.toml"
        self.command = [*box.prefix, "bash", "-c", f"exec {command}"]
        self.start()


class Box:
    """A machine with only loopback, which has every host name of the examples. The reader is its root."""

    def __init__(self, folder, host, key, rsa_host_key, cleanup):
        self.folder, self.host, self.key, self.cleanup = folder, host, key, cleanup
        self.home, self.etc, self.state = folder / "home", folder / "settings", folder / "lib/ippmd"
        for name in "etc/ippmd", "run/ippmd", "home/.ssh", "home/examples", "settings":
            (folder / name).mkdir(parents=True)
        for state in self.state, self.home / "state":
            state.mkdir(mode=0o700, parents=True)
            shutil.copy(rsa_host_key, state)
        shutil.copy(key, self.home / ".ssh")
        shutil.copy(f"{key}.pub", self.home / ".ssh")
        shutil.copy(f"{key}.pub", self.etc / "admin.keys")
        host_key = " ".join(public(rsa_host_key))
        names = ["agent", "probe1", "site-12", "nms.example.net"]
        files = {
            "etc/hosts": f"127.0.0.1 localhost {' '.join(names)}\n",
            "etc/passwd": f"root:x:0:0::{self.home}:/bin/sh\n",
            "etc/group": "root:x:0:\nippmd:x:0:\n",
            "home/.ssh/known_hosts": f"* {host_key}\n",
            # A result every second, so that no test waits for ten.
            "home/examples/loopback.xml": LOOPBACK.replace("-interval>10<", "-interval>1<"),
        }
        for name, content in files.items():
            (folder / name).write_text(content)
        holder = cleanup.enter_context(
            host.running("unshare", "--mount", "sh", "-ec", MOUNTS, folder, ready="mounted")
        )
        path = shell_environment(self.home)["PATH"]
        self.prefix = ["nsenter", f"--target={holder.pid}", "--mount", "--net", "env", "--ignore-environment"]
        self.prefix += [f"--chdir={self.home}", f"HOME={self.home}", f"PATH={path}"]

    def serve(self, settings=PACKAGED + ADMIN, command=SERVE):
        (self.etc / "ippmd.toml").write_text(settings)
        self.agent = Served(self, command)
        self.cleanup.callback(self.agent.stop)
        return self.agent

    def certify(self):
        """Installs the files that restconf.md names, and returns their authority."""
        (self.folder / "authority").mkdir()
        authority = Authority(self.folder / "authority")
        for file in authority.issue("agent", "DNS:agent"):
            shutil.copy(file, self.etc)
        for file in *authority.issue("nms", "DNS:nms.example.net"), authority.certificate:
            shutil.copy(file, self.home)
        shutil.copy(authority.certificate, self.etc / "managers.crt")
        return authority

    def shell(self, script):
        return shell(script, self.home, self.prefix)

    def operate(self, script):
        """Runs each line as root. Returns what `systemctl status` would have on its `Status` line."""
        status = None
        for line in script.splitlines():
            match line.removeprefix("sudo ").split():
                case ["systemctl", "reload", "ippmd"]:
                    self.agent.reload()
                case ["systemctl", "status", "ippmd"]:
                    status = re.findall("the settings .*", self.agent.log.read_text())[-1]
                case ["systemctl", "stop", "ippmd"]:
                    self.agent.stop()
                case ["systemctl", "start", "ippmd"]:
                    self.agent.start()
                case _:
                    self.shell(line.removeprefix("sudo "))
        return status

    def connect(self, user="admin", key=None):
        with self.host.entered():
            return log_in(key or self.key, user, host="127.0.0.1", port=830)

    @contextmanager
    def running(self, script):
        """A script whose input stays open. Its processes get SIGTERM at the end."""
        pipes = dict(stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, process_group=0)
        with subprocess.Popen([*self.prefix, "bash", "-ec", script], **pipes) as process:
            try:
                yield process.stdout
            finally:
                os.killpg(process.pid, signal.SIGTERM)


@pytest.fixture
def box(tmp_path_factory, key, rsa_host_key):
    with unjoined(1) as (host,), ExitStack() as cleanup:
        yield Box(tmp_path_factory.mktemp("box"), host, key, rsa_host_key, cleanup)


def tls_settings():
    return Manual("docs/restconf.md").block("[netconf-tls]")


def replay(box, console):
    """What each command of a transcript prints, and what the transcript says that it prints."""
    for step in re.split(r"^\$ ", console, flags=re.MULTILINE)[1:]:
        command, _, shown = step.partition("\n")
        yield box.shell(command), shown


def send(session, xml):
    return etree.fromstring(session.dispatch(etree.fromstring(xml)).xml.encode())


def running(session, path):
    return text(session.get_config("running").data_ele, path)


@pytest.mark.manual("docs/agent.md", "Running the agent")
def test_the_first_settings_let_the_administrator_in(box, manual):
    agent = box.serve(manual.block("state-dir"), manual.block("ippmd serve"))
    assert agent.ready == manual.block("ippmd ready")
    commit(box.connect(), reflector())
    assert (box.state / "config.db").exists()


@pytest.mark.manual("docs/agent.md", "Reloading", "Certificates near their end")
def test_a_certificate_is_renewed_and_its_expiry_announced(box, manual):
    authority = box.certify()
    settings = tls_settings().partition("[netconf-tls]")[0]
    agent = box.serve(settings)
    reloaded, needs_restart, failed = manual.block("the settings stay").splitlines()

    for file in authority.issue("new", "DNS:agent"):
        shutil.copy(file, box.home)
    assert box.operate(manual.block("systemctl reload")) == reloaded
    shown = box.shell("openssl s_client -connect agent:443 -cert nms.crt -key nms.key")
    assert (box.home / "new.crt").read_text() in shown
    assert agent.reload(f"{settings}[lmap]\ntags = ['lab']") == needs_restart

    soon = authority.ending(authority.certificate, datetime.now(UTC) + timedelta(days=10))
    (box.etc / "managers.crt").write_bytes(authority.certificate.read_bytes() + soon)
    agent.reload()
    alarm = re.sub(TIME, "TIME", manual.block("expires at").strip())
    wait_for(lambda: alarm in re.sub(TIME, "TIME", box.shell("ippmd show alarms --json")), "the alarm")

    shutil.copy(box.home / "nms.key", box.etc / "agent.key")
    assert agent.reload() == failed


@pytest.mark.manual("docs/configuration.md")
def test_a_change_is_made_found_undone_and_confirmed(box, manual):
    box.serve()
    box.shell(manual.block("sed -i"))
    for printed, shown in replay(box, manual.block("$ ippmd config history")):
        assert re.sub(TIME, "TIME", printed) == re.sub(TIME, "TIME", shown)

    assert box.shell(manual.block("--confirm 120")).endswith("Confirmed.\n")
    session = box.connect()
    assert running(session, "interval") == "500000"
    assert "awaits-confirmation" not in history(session)[-1]
    assert "ADDRESS" in box.shell("ippmd config history")

    config = f'<config xmlns="{NETCONF}">{reflector(session_id=2, reflector_udp_port=8621)}</config>'
    session.edit_config(config, target="candidate")
    exec(manual.block("session.dispatch"), {"session": session})
    rollback, commented = history(session)[-2:]
    assert "+ interval 100000" in box.shell(f"ippmd config diff {rollback['id']}")
    assert commented["comment"] == "Ticket 4711"


@pytest.mark.manual("docs/backup.md")
def test_a_backup_is_taken_verified_and_restored(box, manual):
    box.serve()
    commit(box.connect(), reflector(reflector_udp_port=8620))
    box.shell(manual.block("--ssh"))
    computed, stored = box.shell(manual.block("sha256sum")).splitlines()
    assert computed.split()[0] == stored

    commit(box.connect(), reflector(reflector_udp_port=8621))
    box.operate(manual.block("ippmd restore"))
    assert running(box.connect(), "reflector-udp-port") == "8620"


@pytest.mark.manual("docs/ssh.md", "SSH: users, keys, Call Home and limits")
def test_openssh_gets_the_hello(box, manual):
    box.serve(command=manual.block("ippmd serve"))
    with box.running(manual.block("ssh -p")) as output:
        assert "<hello" in output.read(100)


@pytest.mark.manual("docs/ssh.md", "Users", "ncclient and other Paramiko clients", "Call Home")
def test_users_log_in_by_key_by_password_and_when_called(box, manual, monkeypatch):
    shutil.copy(f"{box.key}.pub", box.etc / "alice.keys")
    hashed = run(IPPMD, "hash-password", stdin="secret\n").strip()
    users = manual.block("[users.alice]", replace={"$argon2id$v=19$m=19456,t=2,p=1$...": hashed})
    assert hashed.startswith("$argon2id$v=19$m=19456,t=2,p=1$")
    with box.host.entered():
        manager = socket.create_server(("127.0.0.1", 4334))
    with manager:
        manager.settimeout(PATIENCE)
        box.serve(users + manual.block("[[call-home]]"))
        commit(log_in(box.key, "alice", sock=manager.accept()[0], host="127.0.0.1"), reflector())

    # ncclient checks the host key, and looks for it by the exact name.
    host_key = " ".join(public(box.state / "ssh_host_ed25519_key"))
    (box.home / ".ssh/known_hosts").write_text(f"[127.0.0.1]:830 {host_key}\n")
    monkeypatch.setenv("HOME", str(box.home))
    names = {"host": "127.0.0.1", "password": "secret"}
    with box.host.entered():
        exec(manual.block("manager.connect"), names)
    assert running(names["session"], "session-id") == "1"
    with pytest.raises(RPCError) as refusal:
        commit(names["session"], reflector(session_id=2))
    assert refusal.value.tag == "access-denied"


@pytest.mark.manual("docs/system.md")
def test_the_device_gets_a_name_and_a_user_who_reads_its_interfaces(box, manual):
    box.certify()
    box.serve(PACKAGED + tls_settings())
    bobs_key = new_key(box.folder / "bob")
    shown_key = "AAAAC3NzaC1lZDI1NTE5AAAAIIqI4910CfGV/VLbLTy6XXLKZwm/HZQSG/N0iAG0D29c"
    for content in manual.block("<hostname>"), manual.block("<nacm", {shown_key: public(bobs_key)[1]}):
        (box.home / "part.xml").write_text(content)
        box.shell("ippmd config load --merge part.xml")
    bob = box.connect("bob", bobs_key)
    commit(bob, reflector())
    assert (running(bob, "hostname"), running(bob, "session-id")) == ("probe1.example.net", "1")
    assert (running(bob, "password"), running(bob, "rule-list")) == (None, None)

    box.host.ip("link add eth0 address 02:00:00:00:00:01 type veth peer name peer0")
    for link in "eth0", "peer0":
        box.host.ip(f"link set {link} addrgenmode none")
        box.host.ip(f"link set {link} up")
    box.host.ip("address add 192.0.2.1/24 dev eth0")
    box.host.ip("address add 2001:db8::1/64 dev eth0 nodad")
    wait_for(lambda: "state UP" in box.shell("ip link show eth0"), "the link")
    # Without a terminal, curl cannot ask for the password.
    console = manual.block("$ curl", replace={"--user bob": "--silent --user 'bob:correct horse'"})
    ((printed, shown),) = replay(box, console)
    assert json.loads(printed) == json.loads(shown)


@pytest.mark.manual("docs/restconf.md", "RESTCONF, and NETCONF over TLS", "YANG Patch")
def test_curl_creates_follows_and_patches_a_test(box, manual):
    box.certify()
    agent = box.serve(manual.block("[netconf-tls]"))
    assert "TLS on [::]:6513" in agent.ready
    (box.home / ".curlrc").write_text("silent\nshow-error\n")
    first = manual.block("rc() {")
    assert "ietf-stamp:stamp-state" in json.loads(box.shell(first))

    rc = first.splitlines(keepends=True)[0]
    with box.running(rc + manual.block("rc -N")) as events:
        assert "ippmd-stamp:stamp-result" in next(line for line in events if line.startswith("data: "))

    assert json.loads(box.shell(rc + manual.block("rc -X PATCH"))) == json.loads(manual.block('"ok"'))
    assert "+ interval 500000" in box.shell("ippmd config diff")
    assert "Probe twice a second" in box.shell("ippmd config history")


@pytest.mark.manual("docs/status-page.md")
def test_a_reload_turns_the_status_page_on(box, manual):
    agent = box.serve()
    hashed = box.shell(manual.block("openssl req", {"ippmd hash": "echo secret | ippmd hash"})).split()[-1]
    assert "are reloaded" in agent.reload(PACKAGED + ADMIN + manual.block("[users.noc]", {"HASH": hashed}))
    curl = "curl -sS --insecure --user noc:secret https://agent:8443"
    assert "<title>ippmd</title>" in box.shell(f"{curl}/")
    assert "ietf-restconf:restconf" in box.shell(f"{curl}/restconf")


@pytest.mark.manual("docs/netconf.md")
def test_ncclient_commits_compares_locks_saves_and_resets(box, manual, monkeypatch):
    box.serve(PACKAGED + ADMIN + manual.block("url-dir"))
    session, other = box.connect(), box.connect()
    monkeypatch.chdir(ROOT)
    exec(manual.block("session.locked"), {"session": session})
    assert running(session, "interval") == "100000"

    def seventh(port):
        return sender(session_id=7, sender_ip="127.0.0.1", sender_udp_port=port, reflector_ip="127.0.0.1")

    session.edit_config(f'<config xmlns="{NETCONF}">{seventh(50007)}</config>', target="candidate")
    (edit,) = edits(send(session, manual.block("<compare")))
    assert edit.startswith("create /ietf-stamp:stamp/stamp-session-sender/test-session=7 ")
    session.commit()

    save, restore = manual.block("copy_config").splitlines()
    exec(save, {"session": session})
    assert "50007" in (box.state / "files/before-change.xml").read_text()
    commit(other, seventh(50008))
    exec(restore, {"session": session})
    assert "50007" in session.get_config("running").data_xml

    assert len(send(session, manual.block("<partial-lock")).findall("{*}locked-node")) == 2
    with pytest.raises(RPCError) as refusal:
        commit(other, seventh(50008))
    assert (refusal.value.tag, refusal.value.app_tag) == ("in-use", "locked")

    send(session, manual.block("<factory-reset"))
    assert len(session.get_config("running").data_ele) == 0
    assert (box.state / "files/before-change.xml").exists()
