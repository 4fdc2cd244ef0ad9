"""The examples of the pages on managing an agent, run as written on a box with the package's paths."""

import json
import re
import shutil
import socket
from datetime import UTC, datetime, timedelta

import pytest
from ncclient.operations import RPCError

from box import ADMIN, PACKAGED
from commits_model import edits, history
from harness import IPPMD, PATIENCE, ROOT, log_in, needs, run, wait_for
from loopback import NETCONF
from manual import Manual
from shell import SLOWLY
from stamp_model import commit, reflector, send, sender, text
from system_model import new_key, public

TIME = r"\d{4}-\d\d-\d\dT[\d:.]+Z"


@pytest.fixture(autouse=True)
def tools():
    needs("curl", "openssl")


def tls_settings():
    return Manual("docs/restconf.md").block("[netconf-tls]")


def replay(box, console):
    """What each command of a transcript prints, and what the transcript says that it prints."""
    for step in re.split(r"^\$ ", console, flags=re.MULTILINE)[1:]:
        command, _, shown = step.partition("\n")
        yield box.run(command), shown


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
        shutil.copy(file, box.tree)
    assert box.run(manual.block("systemctl reload")) == f"{reloaded}\n"
    shown = box.run("openssl s_client -connect agent:443 -cert nms.crt -key nms.key")
    assert (box.tree / "new.crt").read_text() in shown
    assert agent.reload(f"{settings}[lmap]\ntags = ['lab']") == needs_restart

    soon = authority.ending(authority.certificate, datetime.now(UTC) + timedelta(days=10))
    (box.etc / "managers.crt").write_bytes(authority.certificate.read_bytes() + soon)
    agent.reload()
    alarm = re.sub(TIME, "TIME", manual.block("expires at").strip())
    wait_for(lambda: alarm in re.sub(TIME, "TIME", box.run("ippmd show alarms --json")), "the alarm", SLOWLY)

    shutil.copy(box.tree / "nms.key", box.etc / "agent.key")
    assert agent.reload() == failed


@pytest.mark.manual("docs/configuration.md")
def test_a_change_is_made_found_undone_and_confirmed(box, manual):
    box.serve()
    box.run(manual.block("sed -i"))
    for printed, shown in replay(box, manual.block("$ ippmd config history")):
        assert re.sub(TIME, "TIME", printed) == re.sub(TIME, "TIME", shown)

    assert box.run(manual.block("--confirm 120")).endswith("Confirmed.\n")
    session = box.connect()
    assert running(session, "interval") == "500000"
    assert "awaits-confirmation" not in history(session)[-1]
    assert "ADDRESS" in box.run("ippmd config history")

    config = f'<config xmlns="{NETCONF}">{reflector(session_id=2, reflector_udp_port=8621)}</config>'
    session.edit_config(config, target="candidate")
    exec(manual.block("session.dispatch"), {"session": session})
    rollback, commented = history(session)[-2:]
    assert "+ interval 100000" in box.run(f"ippmd config diff {rollback['id']}")
    assert commented["comment"] == "Ticket 4711"


@pytest.mark.manual("docs/backup.md")
def test_a_backup_is_taken_verified_and_restored(box, manual):
    box.serve()
    commit(box.connect(), reflector(reflector_udp_port=8620))
    box.run(manual.block("--ssh"))
    computed, stored = box.run(manual.block("sha256sum")).splitlines()
    assert computed.split()[0] == stored

    commit(box.connect(), reflector(reflector_udp_port=8621))
    box.run(manual.block("ippmd restore"))
    assert running(box.connect(), "reflector-udp-port") == "8620"


@pytest.mark.manual("docs/ssh.md", "SSH: users, keys, Call Home and limits")
def test_openssh_gets_the_hello(box, manual):
    box.serve(command=manual.block("ippmd serve"))
    with box.terminal(manual.block("ssh -p")) as ssh:
        assert "<hello" in ssh.await_match(r"(?s)\A.{100}")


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
        box.save("part.xml", content)
        box.run("ippmd config load --merge part.xml")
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
    box.await_text("ip link show eth0", "state UP")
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
    assert "ietf-stamp:stamp-state" in json.loads(box.run(first))

    rc = first.splitlines(keepends=True)[0]
    with box.terminal(rc + manual.block("rc -N")) as events:
        assert "ippmd-stamp:stamp-result" in events.await_match(r"^data: .*\n")

    assert json.loads(box.run(rc + manual.block("rc -X PATCH"))) == json.loads(manual.block('"ok"'))
    assert "+ interval 500000" in box.run("ippmd config diff")
    assert "Probe twice a second" in box.run("ippmd config history")


@pytest.mark.manual("docs/status-page.md")
def test_a_reload_turns_the_status_page_on(box, manual):
    agent = box.serve()
    hashed = box.run(manual.block("openssl req", {"ippmd hash": "echo secret | ippmd hash"})).split()[-1]
    assert "are reloaded" in agent.reload(PACKAGED + ADMIN + manual.block("[users.noc]", {"HASH": hashed}))
    curl = "curl -sS --insecure --user noc:secret https://agent:8443"
    assert "<title>ippmd</title>" in box.run(f"{curl}/")
    assert "ietf-restconf:restconf" in box.run(f"{curl}/restconf")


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
