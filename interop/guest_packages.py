"""The packages, each in a guest of its own. `make guest-test` builds them and runs this."""

import json
import shutil

import pytest

from guest import PEERS, GuestAgent, booted
from guest_network import FUNCTIONS, dropped
from harness import ROOT, log_in, run, wait_for
from instances import FAR, NEAR, counts, stamp, stamp_reflector, stamp_sender, twamp_clients, twamp_server
from results_model import entry, reporting, rows
from stamp_model import commit, text

pytestmark = pytest.mark.timeout(1200)

# From the VRF `red` to the namespace `far`. Replies take 100 ms.
PATH = f"""{FUNCTIONS}
    vrf red 10; ip netns add far; ip link add near up type veth peer name far netns far
    place near red {NEAR}; ip -n far address add {FAR}/24 dev far; ip -n far link set far up
    lose near 30%
    tc -n far qdisc add dev far root netem delay 100ms
"""
# As install.md has it.
NAMESPACES = """[Service]
AmbientCapabilities=CAP_SYS_ADMIN
CapabilityBoundingSet=CAP_SYS_ADMIN
RestrictNamespaces=net
"""


def package(architecture):
    return max(ROOT.glob(f"target/ippmd_*_{architecture}.deb"), key=lambda path: path.stat().st_mtime)


def measure_path(guest, session):
    commit(session, stamp_reflector(1, "far"), twamp_server(["far"]))
    commit(session, stamp(stamp_sender(1, "red")), twamp_clients(("t", "red", "")))
    assert [counts(session, 1), counts(session, "t")] == [(50, lost) for lost in dropped(guest, "near")]
    for test in 1, "t":
        assert 100e6 <= int(text(entry(session, test), "latest/min-delay")) < 150e6


def test_the_package_runs_under_systemd(tmp_path, key):
    def connect():
        return log_in(key, host="127.0.0.1", sock=guest.dial("127.0.0.1", 830))

    def unit(name):
        return guest.run("systemctl", "show", "--value", f"--property={name}", "ippmd").strip()

    shutil.copy(package("amd64"), tmp_path / "ippmd.deb")
    shutil.copy(f"{key}.pub", tmp_path / "admin.keys")
    (tmp_path / "namespaces.conf").write_text(NAMESPACES)
    with booted(tmp_path, root=PEERS / "debian-amd64", init="/lib/systemd/systemd") as guest:
        wait_for(lambda: guest.attempt("systemctl is-active multi-user.target")[0] == 0, "systemd")
        guest.sh(f"dpkg --install {tmp_path}/ippmd.deb")
        guest.sh(f"""{PATH}
            install -D -m 644 -t /etc/systemd/system/ippmd.service.d {tmp_path}/namespaces.conf
            systemctl enable --now ippmd
            install -m 644 {tmp_path}/admin.keys /etc/ippmd/
            echo 'users.admin = {{ authorized-keys = "admin.keys", administrator = true }}' \\
                >>/etc/ippmd/ippmd.toml
            systemctl reload ippmd
        """)
        wait_for(lambda: "the settings are reloaded" in guest.sh("journalctl --unit ippmd"), "the reload")
        assert guest.sh(f"stat --format=%U /proc/{unit('MainPID')}") == "ippmd\n"
        measure_path(guest, connect())

        guest.sh("systemctl restart ippmd")
        assert json.loads(guest.sh("ippmd show results 1 --json"))[0]["sent"] == 50
        guest.sh(f"kill -KILL {unit('MainPID')}")
        wait_for(lambda: (unit("NRestarts"), unit("ActiveState")) == ("1", "active"), "a new start")
        assert text(entry(connect(), 1), "network-instance") == "red"

        guest.sh("dpkg --purge ippmd")
        assert unit("MainPID") == "0" and "config.db" in guest.sh("ls /var/lib/ippmd")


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
