"""The packages, each in a guest of its own. `make guest-test` builds them and runs this."""

import json
import shutil
from contextlib import contextmanager

import pytest

from guest import PEERS, GuestAgent, booted
from guest_network import FUNCTIONS, dropped
from harness import ROOT, log_in, run, wait_for
from instances import FAR, NEAR, counts, stamp, stamp_reflector, stamp_sender, twamp_clients, twamp_server
from manual import Manual
from results_model import entry, reporting, rows
from shown import assert_shows
from stamp_model import commit, expect, ours, reflector, sender, state, text
from test_guest_router import BONDS, MICRO, on

pytestmark = pytest.mark.timeout(1200)

# From the VRF `red` to the namespace `far`. Replies take 100 ms.
PATH = f"""{FUNCTIONS}
    vrf red 10; ip netns add far; ip link add near up type veth peer name far netns far
    place near red {NEAR}; ip -n far address add {FAR}/24 dev far; ip -n far link set far up
    lose near 30%
    tc -n far qdisc add dev far root netem delay 100ms
"""
WATCH = "docs/guides/watch-a-circuit.md"
ALARM = "docs/guides/alarm-to-an-oss.md"


def package(architecture):
    return max(ROOT.glob(f"target/ippmd_*_{architecture}.deb"), key=lambda path: path.stat().st_mtime)


def measure_path(guest, session):
    commit(session, stamp_reflector(1, "far"), twamp_server(["far"]))
    commit(session, stamp(stamp_sender(1, "red")), twamp_clients(("t", "red", "")))
    assert [counts(session, 1), counts(session, "t")] == [(50, lost) for lost in dropped(guest, "near")]
    for test in 1, "t":
        assert 100e6 <= int(text(entry(session, test), "latest/min-delay")) < 150e6


@contextmanager
def installed(folder, key, manual=None):
    """A guest with systemd, in which the first guide has installed and started the package."""
    shutil.copy(package("amd64"), folder)
    shutil.copy(f"{key}.pub", folder / "id_ed25519.pub")
    with booted(folder, root=PEERS / "debian-amd64", init="/lib/systemd/systemd") as guest:
        wait_for(lambda: guest.attempt("systemctl is-active multi-user.target")[0] == 0, "systemd")
        guide = manual or Manual(WATCH)
        assert guest.sh(f"cd {folder}\n{guide.block('apt install')}").endswith(guide.block("There are none"))
        yield guest


def add_administrator(guest, folder, page):
    guest.sh(f"cd {folder}\n{page.block('admin.keys')}")
    wait_for(lambda: "the settings are reloaded" in guest.sh("journalctl --unit ippmd"), "the reload")


def connect(guest, key):
    return log_in(key, host="127.0.0.1", sock=guest.dial("127.0.0.1", 830))


def unit(guest, name):
    return guest.run("systemctl", "show", "--value", f"--property={name}", "ippmd").strip()


@pytest.mark.manual("docs/guides/watch-a-circuit.md", "3. Install and start the agent")
def test_the_guides_lead_to_an_alarm_that_runs_a_script_in_the_sandbox(manual, tmp_path, key):
    watch, alarm = Manual(WATCH), Manual(ALARM)
    files = {
        "near.xml": watch.block("<stamp-session-sender>"),
        "notify.xml": alarm.block("<lmap"),
        "notify-oss": alarm.block("#!/bin/sh"),
        "more.toml": alarm.block("[lmap.programs"),
    }
    for name, content in files.items():
        (tmp_path / name).write_text(content)
    with installed(tmp_path, key, manual) as guest:
        # Nothing reflects at the far address.
        guest.sh(f"""cd {tmp_path}
            ip address add 192.0.2.1/24 dev lo
            cp notify-oss /usr/local/bin/; cat more.toml >>/etc/ippmd/ippmd.toml
            {alarm.block("chmod")}
            {watch.block("load near.xml")}
            {alarm.block("--merge notify.xml")}
        """)
        wait_for(lambda: "test-down raised" in guest.attempt(alarm.block("cat /var"))[1], "the script")
        assert "Acme, Berlin to Paris" in guest.sh("ippmd report")


@pytest.mark.manual("docs/install.md", "Adding an administrator", "Privileges")
def test_the_package_runs_under_systemd(manual, tmp_path, key):
    (tmp_path / "namespaces.conf").write_text(manual.block("[Service]"))
    with installed(tmp_path, key) as guest:
        guest.sh(f"""{PATH}
            install -D -m 644 -t /etc/systemd/system/ippmd.service.d {tmp_path}/namespaces.conf
            systemctl daemon-reload; systemctl restart ippmd
        """)
        add_administrator(guest, tmp_path, manual)
        assert guest.sh(f"stat --format=%U /proc/{unit(guest, 'MainPID')}") == "ippmd\n"
        measure_path(guest, connect(guest, key))

        guest.sh("systemctl restart ippmd")
        assert json.loads(guest.sh("ippmd show results 1 --json"))[0]["sent"] == 50
        guest.sh(f"kill -KILL {unit(guest, 'MainPID')}")
        wait_for(
            lambda: (unit(guest, "NRestarts"), unit(guest, "ActiveState")) == ("1", "active"), "a new start"
        )
        assert text(entry(connect(guest, key), 1), "network-instance") == "red"

        guest.sh("dpkg --purge ippmd")
        assert unit(guest, "MainPID") == "0" and "config.db" in guest.sh("ls /var/lib/ippmd")


@pytest.mark.manual("docs/install.md", "Upgrading")
def test_an_upgrade_costs_a_far_sender_no_probe(manual, tmp_path, key):
    def figures():
        return state(far).findall(".//{*}current-stats")

    def await_replies():
        def received():
            return [int(text(it, "rcv-packets")) for it in figures()]

        wait_for(lambda: len(received()) == 4, "the senders")
        wanted = [count + 20 for count in received()]
        wait_for(lambda: all(map(int.__ge__, received(), wanted)), "replies")

    with installed(tmp_path, key) as guest:
        guest.sh(f"""{FUNCTIONS} {BONDS}
            vrf red 10; ip link add name red0 up type veth peer name red1 netns far; place red0 red 10.0.0.1
            ip -n far address add 10.0.0.2/24 dev red1; ip -n far link set red1 up; ip -n far link set lo up
            cp /usr/bin/ippmd /run/far-ippmd
        """)
        add_administrator(guest, tmp_path, Manual("docs/install.md"))
        in_vrf = stamp_reflector(2, "red", reflector_udp_port=8620)
        commit(connect(guest, key), stamp(reflector(MICRO, reflector_ip=NEAR), in_vrf))
        admin = shutil.copy(key, tmp_path)
        shutil.copy(f"{key}.pub", tmp_path)
        in_far = ["ip", "netns", "exec", "far"]
        far = GuestAgent(guest, tmp_path, admin, program="/run/far-ippmd", prefix=in_far).connect()
        stream = dict(number_of_packets="forever", interval=200_000, measurement_interval=3600)
        ends = dict(sender_ip=FAR, reflector_ip=NEAR)
        tests = [([on("a")], ends), ([on("b")], ends), ([], ends)]
        tests.append(([], dict(sender_ip="10.0.0.2", reflector_ip="10.0.0.1", reflector_udp_port=8620)))
        for number, (more, where) in enumerate(tests):
            # An emulated restart takes seconds.
            more.append(ours("loss-threshold", 120_000))
            commit(far, sender(*more, session_id=number, sender_udp_port=50000 + number, **stream, **where))
        await_replies()

        before = unit(guest, "MainPID")
        # The package is of the version that is installed.
        upgrade = manual.block("apt install", {"apt install": "apt install --reinstall"})
        assert_shows(manual.block("goes on with"), guest.sh(f"cd {tmp_path}\n{upgrade}"))
        assert unit(guest, "MainPID") not in (before, "0")
        await_replies()
        wait_for(lambda: {text(it, "unsettled-packets") for it in figures()} == {"0"}, "every reply")
        for found in figures():
            expect(found, {"rcv-packets": text(found, "sent-packets"), "duplicate-packets": 0})
        upgraded = connect(guest, key)
        peers = state(upgraded).findall(".//{*}peer")
        assert len(peers) == 4
        for peer in peers:
            expect(peer, {"rcv-packets": int(text(peer, "last-rcv-seq")) + 1})

        # Three of the bond, and one of each family in the VRF.
        assert unit(guest, "NFileDescriptorStore") == "5"
        commit(upgraded, stamp_reflector(2, "red", reflector_udp_port=8621))
        wait_for(lambda: ":8620" not in guest.sh("ss -Hlun"), "the old port to close")
        guest.sh("systemctl stop ippmd")
        wait_for(lambda: guest.sh("ss -Hlun") == "", "every port to close")


def test_armhf_measures_a_path_in_2040(tmp_path, key):
    run("dpkg-deb", "--extract", package("armhf"), tmp_path)
    run("arm-linux-gnueabihf-gcc", ROOT / "interop/c/in_2040.c", "-o", tmp_path / "in_2040")
    admin = shutil.copy(key, tmp_path)
    shutil.copy(f"{key}.pub", tmp_path)
    with booted(tmp_path, root=PEERS / "debian-armhf", architecture="armhf") as guest:
        guest.sh(PATH)
        program = tmp_path / "usr/bin/ippmd"
        agent = GuestAgent(guest, tmp_path, admin, program=program, prefix=[tmp_path / "in_2040"])
        session = agent.connect(prefix=[])
        measure_path(guest, session)
        assert text(entry(session, 1), "latest/end-time").startswith("2040-01-01T00:0")

        # Its files are now of 2040 too. A time in the configuration goes through libyang.
        window = "<name>w</name><start>2040-02-01T00:00:00Z</start><end>2040-02-02T00:00:00Z</end>"
        commit(session, reporting(f"<maintenance-window>{window}</maintenance-window>"))
        agent.stop()
        agent.start()
        configuration = agent.connect(prefix=[]).get_config("running").data_ele
        assert text(configuration, "maintenance-window/start").startswith("2040-02-01T00:00:00")
        first = rows(agent, "show", "results", "1")[0]
        assert first["sent"] == 50 and first["end-time"].startswith("2040-01-01T00:0")
        agent.stop()
        assert "ERROR" not in agent.log.read_text()
