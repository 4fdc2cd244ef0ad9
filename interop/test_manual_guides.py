"""The README and the guides that start from one circuit, followed as a reader would.

A stand-in takes the place of systemd here. guest_packages.py installs the package under the real one.
"""

import csv
import json
import os
import re
import signal
import subprocess
import time
import tomllib
from contextlib import contextmanager
from datetime import UTC, datetime

import pytest
from lxml import etree

from harness import IPPMD, PATIENCE, ROOT, run, wait_for
from manual import Manual, assert_shows, shell, shell_environment
from namespaces import UNPRIVILEGED, unjoined
from routed import routed
from stamp_model import leaves, ours, sender

WATCH = "docs/guides/watch-a-circuit.md"
# Merged into the guide's test, so that a result or an outage takes a second and not ten.
QUICK = sender(
    ours("loss-threshold", 500),
    ours("availability", leaves(slot_length=200, consecutive_slots=5)),
    measurement_interval=1,
)
# ssh finds its files by the account, whatever HOME says.
SSH = "ssh -F none -o UserKnownHostsFile=known_hosts -o StrictHostKeyChecking=accept-new -o LogLevel=error"


class Machine:
    """A host with the package's settings. It has its own /run, and the guides' other paths are in `root`."""

    def __init__(self, host, root, start_agent):
        self.root = root
        for folder in "run/ippmd", "var/lib/ippmd", "usr/local/bin":
            (root / folder).mkdir(parents=True)
        own_run = f'mount --no-mtab --bind {root}/run /run && exec "$@"'
        self.prefix = [*host.prefix, "sh", "-c", own_run, "sh"]
        settings = (ROOT / "packaging/ippmd.toml").read_text()
        self.agent = start_agent(prefix=self.prefix, settings=settings, listen=None)
        (root / "etc").mkdir()
        (root / "etc/ippmd").symlink_to(self.agent.settings.parent)

    def rooted(self, text):
        return re.sub(r"/(etc/ippmd|var/lib/ippmd|usr/local/bin)", rf"{self.root}/\1", text)

    def save(self, name, text):
        (self.root / name.lstrip("/")).write_text(self.rooted(text))

    def add_settings(self, text):
        self.agent.settings.write_text(self.agent.settings.read_text() + self.rooted(text))

    def sh(self, script):
        """A last line that calls systemctl is done to the agent."""
        script, _, call = script.partition("systemctl ")
        printed = shell(self.rooted(script), self.root, self.prefix)
        verb = call.removesuffix(" ippmd\n")
        assert verb in ("", "reload", "stop", "start", "restart")
        if verb == "reload":
            assert "are reloaded" in self.agent.reload()
        if verb in ("stop", "restart"):
            self.agent.stop()
        if verb in ("start", "restart"):
            self.agent.start()
        return printed

    def quicken(self):
        self.save("quick.xml", QUICK)
        self.sh("ippmd config load --merge quick.xml")

    def shown(self, view):
        return json.loads(self.sh(f"ippmd show {view} --json"))

    def await_health(self, health):
        wait_for(lambda: self.shown("tests")[0]["health"] == health, f"the test to be {health}")

    def await_output(self, script, shown):
        """Runs the commands until they print what the guide shows."""
        deadline = time.monotonic() + PATIENCE
        while True:
            try:
                return assert_shows(shown, self.sh(script))
            except AssertionError:
                if time.monotonic() > deadline:
                    raise
            time.sleep(0.2)


@pytest.fixture
def net():
    with routed() as network:
        yield network


@pytest.fixture
def machines(net, start_agent, tmp_path):
    return [Machine(getattr(net, name), tmp_path / name, start_agent) for name in ("near", "far")]


@pytest.fixture
def circuit(machines):
    """`near` and `far`, as the first guide leaves them."""
    near, far = machines
    for machine, part in (far, "<stamp-session-reflector>"), (near, "<stamp-session-sender>"):
        machine.save("first.xml", Manual(WATCH).block(part))
        machine.sh("ippmd config load first.xml")
    near.quicken()
    near.await_health("ok")
    return machines


@contextmanager
def terminal(script, folder, prefix):
    """Commands that run until the end of the block. Gives a function for what they have printed."""
    output = folder / f"terminal-{os.urandom(4).hex()}"
    with output.open("w") as file:
        options = dict(cwd=folder, env=shell_environment(folder), stdout=file, stderr=file)
        process = subprocess.Popen([*prefix, "bash", "-ec", script], start_new_session=True, **options)
    try:
        yield output.read_text
    finally:
        os.killpg(process.pid, signal.SIGTERM)
        process.wait(PATIENCE)


def dry_run(commands):
    """What `make` would do. The targets take minutes, and `make test` is what runs this."""
    return run("bash", "-ec", commands.replace("make ", "make --dry-run "), cwd=ROOT)


@pytest.mark.manual("README.md")
def test_the_readme_names_targets_that_exist(manual):
    planned = dry_run(manual.block("make demo"))
    assert "-- demo" in planned and "cargo test" in planned


@pytest.mark.manual("docs/guides/watch-a-circuit.md", "1. Install Rust", "2. Build the package")
def test_the_guide_asks_for_the_right_rust_and_builds_the_package(manual, tmp_path):
    # A test must neither change the machine nor reach the Internet, so sudo and curl are stand-ins.
    stand_ins = """
        sudo() { echo "$@"; }
        curl() { echo 'echo rustup "$@"; mkdir "$HOME/.cargo"; touch "$HOME/.cargo/env"'; }
    """
    printed = shell(stand_ins + manual.block("rustup"), tmp_path)
    needed = tomllib.loads((ROOT / "Cargo.toml").read_text())["package"]["rust-version"]
    assert f"rustup -y --default-toolchain {needed}" in printed
    assert "packaging/build-deb target/release/ippmd target" in dry_run(manual.block("make package"))


@pytest.mark.manual(
    "docs/guides/watch-a-circuit.md",
    "4. Start the reflector",
    "5. Start the test",
    "6. Read the results",
    "7. See an alarm",
)
def test_watch_a_circuit(manual, machines):
    near, far = machines
    far.save("far.xml", manual.block("<stamp-session-reflector>"))
    assert far.sh(manual.block("load far.xml")) == manual.block("Committed as")
    near.save("near.xml", manual.block("<stamp-session-sender>"))
    near.sh(manual.block("load near.xml"))
    assert_shows(manual.block("3 received"), near.sh(manual.block("ippmd probe")))
    near.await_health("ok")
    assert_shows(manual.block("VARIATION"), near.sh(manual.block("show --label")))

    far.sh(manual.block("systemctl stop"))
    near.await_health("down")
    near.await_output(manual.block("show alarms"), manual.block("RAISED"))
    far.sh(manual.block("systemctl start"))
    near.quicken()
    near.await_health("ok")
    assert [it["raised"] for it in near.shown("alarms")] == [False]


@pytest.mark.manual("docs/guides/watch-a-circuit.md", "On one machine, without root")
def test_watch_a_circuit_on_one_machine(manual, tmp_path):
    assert "build --locked --release" in dry_run(manual.block("make build"))
    (tmp_path / "target/release").mkdir(parents=True)
    (tmp_path / "target/release/ippmd").symlink_to(IPPMD)
    (tmp_path / "near.xml").write_text(Manual(WATCH).block("<stamp-session-sender>"))
    (tmp_path / "quick.xml").write_text(QUICK)
    path = "PATH=/usr/bin:/bin\n" + manual.block("export PATH")
    with unjoined(1) as (host,):
        prefix = [*host.prefix, *UNPRIVILEGED]

        def ippmd(arguments):
            return shell(f"{path}ippmd {arguments} --state-dir state", tmp_path, prefix)

        with terminal(path + manual.block("ippmd serve"), tmp_path, prefix) as agent:
            with terminal(path + manual.block("ippmd reflect"), tmp_path, prefix):
                wait_for(lambda: manual.block("ippmd ready") in agent(), "the agent")
                shell(path + manual.block("local.xml"), tmp_path, prefix)
                ippmd("config load --merge quick.xml")
                wait_for(lambda: "127.0.0.1:8620" in ippmd("show --health ok"), "a result")
            wait_for(lambda: "test-down" in ippmd("show alarms"), "the alarm")
            assert "Acme" in ippmd("report")


@pytest.mark.manual(
    "docs/guides/alarm-to-an-oss.md", "1. Give the OSS a login", "2. Subscribe", "4. Acknowledge it"
)
def test_an_alarm_reaches_an_oss_over_netconf(manual, circuit):
    near, far = circuit
    near.sh(manual.block("ssh-keygen"))
    near.add_settings(manual.block("[users.oss]"))
    near.sh(manual.block("systemctl reload"))
    near.save("rpc.sh", manual.block("<hello"))
    near.save("subscribe.xml", manual.block("<create-subscription"))
    near.save("ack.xml", manual.block("<set-operator-state>"))
    with terminal(manual.block("sleep infinity", {"| ssh": f"| {SSH}"}), near.root, near.prefix) as session:

        def outage(severity):
            messages = session().split("]]>]]>")[:-1]
            return next((it for it in messages if ":test-down<" in it and f">{severity}<" in it), None)

        wait_for(lambda: "<ok/>" in session(), "the subscription")
        far.agent.stop()
        raised = wait_for(lambda: outage("critical"), "the alarm")
        shown = Manual("docs/guides/alarm-to-an-oss.md").block("<eventTime>")
        assert_shows(leaves_of(shown), leaves_of(raised))

        printed = near.sh(manual.block("rpc.sh ack.xml", {"| ssh": f"| {SSH}"}))
        assert_shows(manual.block("OPERATOR STATE"), printed)
        far.agent.start()
        wait_for(lambda: outage("cleared"), "the clear")

    near.save("edit.xml", f"<edit-config><target><running/></target><config>{QUICK}</config></edit-config>")
    near.sh("sed -i 's/>500</>501</' edit.xml")
    assert "access-denied" in near.sh(f"sh rpc.sh edit.xml | {SSH} -i oss -p 830 -s oss@192.0.2.1 netconf")


def leaves_of(document):
    found = (it for it in etree.fromstring(document.strip()).iter() if len(it) == 0)
    return "\n".join(f"{it.tag} {' '.join((it.text or '').split())}" for it in found)


@pytest.mark.manual(
    "docs/guides/alarm-to-an-oss.md",
    "1. Write the script",
    "2. Allow the agent to run it",
    "3. Choose the alarms",
    "4. Try it",
)
def test_an_alarm_runs_a_script(manual, circuit):
    near, far = circuit
    near.save("/usr/local/bin/notify-oss", manual.block("#!/bin/sh"))
    near.add_settings(manual.block("[lmap.programs"))
    near.sh(manual.block("chmod"))
    near.save("notify.xml", manual.block("<lmap", {"<hold-down>10<": "<hold-down>1<"}))
    near.sh(manual.block("--merge"))
    far.agent.stop()
    near.await_health("down")
    far.agent.start()
    near.await_output(manual.block("cat /var"), manual.block("test-down raised"))


@pytest.mark.manual("docs/guides/report-a-month.md")
def test_report_a_month(manual, circuit):
    near, far = circuit
    near.save("objectives.xml", manual.block("<objective"))
    near.sh(manual.block("--merge objectives.xml"))
    near.save("reporting.xml", manual.block("<reporting"))
    near.sh(manual.block("--merge reporting.xml"))

    month = near.sh(manual.block("--period last-month\n"))
    assert "(Europe/Berlin)" in month and "unknown" in month and " 2 h " in month
    near.sh(manual.block("--html"))
    assert "<h1>Acme, November 2026</h1>" in (near.root / "acme.html").read_text()
    near.sh(manual.block("--csv"))
    assert 28 <= len(list(csv.DictReader((near.root / "acme.csv").read_text().splitlines()))) <= 31

    # The present may lie in the guide's window. A second stands in for five minutes, and then for the month.
    near.save("reporting.xml", manual.block("<reporting", {"<value>acme<": "<value>other<"}))
    near.sh("ippmd config load --merge reporting.xml")
    began = datetime.now(UTC)

    def ends():
        found = [it["end-time"] for it in near.shown("results 1")]
        return [it for it in found if datetime.fromisoformat(it) > began]

    def shows_met():
        if len(found := ends()) < 3:
            return None
        printed = near.sh(
            manual.block("--period 5m", {"--period 5m": f"--from {found[-3]} --to {found[-2]}"})
        )
        return printed if "unknown" not in printed and "missed" not in printed else None

    assert_shows(manual.block("2900"), wait_for(shows_met, "a verdict"))
    far.agent.stop()
    near.await_health("down")
    shown = manual.block("Outages:").splitlines()
    near.await_output("ippmd report", "\n".join(it for it in shown if re.match(r"TEST|\w+:$", it)))


@pytest.mark.manual("docs/guides/find-a-fault.md")
def test_find_a_fault(manual, circuit, net):
    near, _ = circuit
    # On either branch, the test and the probes for each hop lose every fifth packet.
    for branch in net.left, net.right:
        branch.filter(*(f"udp dport 862 ip ttl {it} numgen inc mod 5 == 1 drop" for it in (1, 2, "> 9")))
    near.await_output(manual.block("--health"), manual.block("REASON"))
    near.await_output(manual.block("show results"), manual.block("END TIME"))
    printed = near.sh(manual.block("--source"))
    assert_shows(manual.block("other flow"), printed)
    assert [line.split()[4] for line in printed.splitlines()[2:6]] == ["0.0", "20.0", "20.0", "-"]

    for branch in net.left, net.right:
        branch.filter()
    net.join.filter("ip daddr 192.0.2.2 ip dscp set 0")
    assert_shows(manual.block("re-marked forward"), near.sh(manual.block("ippmd probe")))
    assert_shows(manual.block("unreachable (port)"), near.sh(manual.block("--count 1 --dscp")))
    near.save("dscp.xml", manual.block("<dscp-value>"))
    near.sh(manual.block("--merge dscp.xml"))
    near.await_output("ippmd show alarms", manual.block("RAISED"))

    for name in "left", "right":
        net.set_mtu(name, "join", 1400)
        getattr(net, name).filter_sent("icmp type destination-unreachable drop")
    printed = near.sh(manual.block("trace --count 1 192", {"--count 1": "--count 1 -i 20ms -W 200ms"}))
    assert manual.block("black hole").removeprefix("...\n") in printed
