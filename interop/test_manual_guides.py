"""The README and the guides that start from one circuit, followed as a reader would."""

import csv
import json
import re
import tomllib
from datetime import UTC, datetime

import pytest
from lxml import etree

from harness import IPPMD, ROOT, wait_for
from manual import Manual
from namespaces import UNPRIVILEGED
from routed import routed
from shell import SLOWLY, dry_run, shell, terminal
from shown import assert_shows
from stamp_model import quick_outages, sender

WATCH = "docs/guides/watch-a-circuit.md"
# Merged into the guide's test, so that a result or an outage takes a second and not ten.
QUICK = sender(quick_outages(), measurement_interval=1)


def quicken(box):
    box.save("quick.xml", QUICK)
    box.run("ippmd config load --merge quick.xml")


def rows(box, view):
    return json.loads(box.run(f"ippmd show {view} --json"))


def await_health(box, health):
    wait_for(lambda: rows(box, "tests")[0]["health"] == health, f"the test to be {health}", SLOWLY)


@pytest.fixture
def net():
    with routed() as network:
        yield network


@pytest.fixture
def machines(net, make_box):
    boxes = make_box(net.near), make_box(net.far)
    for box in boxes:
        box.serve()
    return boxes


@pytest.fixture
def circuit(machines):
    """`near` and `far`, as the first guide leaves them."""
    near, far = machines
    for machine, part in (far, "<stamp-session-reflector>"), (near, "<stamp-session-sender>"):
        machine.save("first.xml", Manual(WATCH).block(part))
        machine.run("ippmd config load first.xml")
    quicken(near)
    await_health(near, "ok")
    return machines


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
    assert far.run(manual.block("load far.xml")) == manual.block("Committed as")
    near.save("near.xml", manual.block("<stamp-session-sender>"))
    near.run(manual.block("load near.xml"))
    assert_shows(manual.block("3 received"), near.run(manual.block("ippmd probe")))
    await_health(near, "ok")
    assert_shows(manual.block("VARIATION"), near.run(manual.block("show --label")), abridged=True)

    quicken(near)
    await_health(near, "ok")
    far.run(manual.block("systemctl stop"))
    await_health(near, "down")
    near.await_shown(manual.block("show alarms"), manual.block("RAISED"), abridged=True)
    far.run(manual.block("systemctl start"))
    await_health(near, "ok")
    wait_for(lambda: [it["raised"] for it in rows(near, "alarms")] == [False], "the clear", SLOWLY)


@pytest.mark.manual("docs/guides/watch-a-circuit.md", "On one machine, without root")
def test_watch_a_circuit_on_one_machine(manual, box):
    assert "build --locked --release" in dry_run(manual.block("make build"))
    (box.tree / "target/release").mkdir(parents=True)
    (box.tree / "target/release/ippmd").symlink_to(IPPMD)
    box.save("near.xml", Manual(WATCH).block("<stamp-session-sender>"))
    box.save("quick.xml", QUICK)
    path = "PATH=/usr/bin:/bin\n" + manual.block("export PATH")
    user = box.home, [*box.prefix(), *UNPRIVILEGED]

    def ippmd(arguments):
        return shell(f"{path}ippmd {arguments} --state-dir state", *user)

    with terminal(path + manual.block("ippmd serve"), *user, ready=manual.block("ippmd ready")):
        with terminal(path + manual.block("ippmd reflect"), *user, ready="ippmd ready"):
            shell(path + manual.block("local.xml"), *user)
            ippmd("config load --merge quick.xml")
            wait_for(lambda: "127.0.0.1:8620" in ippmd("show --health ok"), "a result", SLOWLY)
        wait_for(lambda: "test-down" in ippmd("show alarms"), "the alarm", SLOWLY)
        assert "Acme" in ippmd("report")


@pytest.mark.manual(
    "docs/guides/alarm-to-an-oss.md", "1. Give the OSS a login", "2. Subscribe", "4. Acknowledge it"
)
def test_an_alarm_reaches_an_oss_over_netconf(manual, circuit):
    near, far = circuit
    near.run(manual.block("ssh-keygen"))
    near.add_settings(manual.block("[users.oss]"))
    near.run(manual.block("systemctl reload"))
    near.save("rpc.sh", manual.block("<hello"))
    near.save("subscribe.xml", manual.block("<create-subscription"))
    near.save("ack.xml", manual.block("<set-operator-state>"))
    with near.terminal(manual.block("sleep infinity"), ready="<ok/>") as session:

        def outage(severity):
            messages = session.printed().split("]]>]]>")[:-1]
            return next((it for it in messages if ":test-down<" in it and f">{severity}<" in it), None)

        far.agent.stop()
        raised = wait_for(lambda: outage("critical"), "the alarm")
        shown = Manual("docs/guides/alarm-to-an-oss.md").block("<eventTime>")
        assert_shows(leaves_of(shown), leaves_of(raised))

        printed = near.run(manual.block("rpc.sh ack.xml"))
        assert_shows(manual.block("OPERATOR STATE"), printed, abridged=True)
        far.agent.start()
        wait_for(lambda: outage("cleared"), "the clear")

    near.save("edit.xml", f"<edit-config><target><running/></target><config>{QUICK}</config></edit-config>")
    near.run("sed -i 's/>500</>501</' edit.xml")
    assert "access-denied" in near.run("sh rpc.sh edit.xml | ssh -i oss -p 830 -s oss@192.0.2.1 netconf")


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
    # The box has this machine's /usr/local.
    moved = {"/usr/local/bin": near.tree}
    near.save("notify-oss", manual.block("#!/bin/sh"))
    near.add_settings(manual.block("[lmap.programs", moved))
    near.run(manual.block("chmod", moved))
    near.save("notify.xml", manual.block("<lmap", {"<hold-down>10<": "<hold-down>1<"}))
    near.run(manual.block("--merge"))
    far.agent.stop()
    log, shown = manual.block("cat /var"), manual.block("test-down raised")
    near.await_shown(log, "\n".join(line for line in shown.splitlines() if " raised: " in line))
    far.agent.start()
    near.await_shown(log, shown)


@pytest.mark.manual("docs/guides/report-a-month.md")
def test_report_a_month(manual, circuit):
    near, far = circuit
    near.save("objectives.xml", manual.block("<objective"))
    near.run(manual.block("--merge objectives.xml"))
    near.save("reporting.xml", manual.block("<reporting"))
    near.run(manual.block("--merge reporting.xml"))

    month = near.run(manual.block("--period last-month\n"))
    assert "(Europe/Berlin)" in month and "unknown" in month and " 2 h " in month
    near.run(manual.block("--html"))
    assert "<h1>Acme, November 2026</h1>" in (near.tree / "acme.html").read_text()
    near.run(manual.block("--csv"))
    assert 28 <= len(list(csv.DictReader((near.tree / "acme.csv").read_text().splitlines()))) <= 31

    # The present may lie in the guide's window. A second stands in for five minutes, and then for the month.
    near.save("reporting.xml", manual.block("<reporting", {"<value>acme<": "<value>other<"}))
    near.run("ippmd config load --merge reporting.xml")
    began = datetime.now(UTC)

    def ends():
        found = [it["end-time"] for it in rows(near, "results 1")]
        return [it for it in found if datetime.fromisoformat(it) > began]

    def shows_met():
        if len(found := ends()) < 3:
            return None
        printed = near.run(
            manual.block("--period 5m", {"--period 5m": f"--from {found[-3]} --to {found[-2]}"})
        )
        return printed if "unknown" not in printed and "missed" not in printed else None

    assert_shows(manual.block("2900"), wait_for(shows_met, "a verdict", SLOWLY), abridged=True)
    far.agent.stop()
    await_health(near, "down")
    shown = manual.block("Outages:").splitlines()
    near.await_shown(
        "ippmd report", "\n".join(it for it in shown if re.match(r"TEST|\w+:$", it)), abridged=True
    )


@pytest.mark.manual("docs/guides/find-a-fault.md")
def test_find_a_fault(manual, circuit, net):
    near, _ = circuit
    # On either branch, the test and the probes for each hop lose every fifth packet.
    for branch in net.left, net.right:
        branch.filter(*(f"udp dport 862 ip ttl {it} numgen inc mod 5 == 1 drop" for it in (1, 2, "> 9")))
    near.await_shown(manual.block("--health"), manual.block("REASON"), abridged=True)
    near.await_shown(manual.block("show results"), manual.block("END TIME"), abridged=True)
    # At a quicker pace, the trace gives no figure for the loss.
    printed = near.run(manual.block("--source"))
    assert_shows(manual.block("other flow"), printed, abridged=True)
    assert [line.split()[4] for line in printed.splitlines()[2:6]] == ["0.0", "20.0", "20.0", "-"]

    for branch in net.left, net.right:
        branch.filter()
    net.join.filter("ip daddr 192.0.2.2 ip dscp set 0")
    assert_shows(manual.block("re-marked forward"), near.run(manual.block("ippmd probe")))
    assert_shows(
        manual.block("unreachable (port)"), near.run(manual.block("--count 1 --dscp")), abridged=True
    )
    near.save("dscp.xml", manual.block("<dscp-value>"))
    near.run(manual.block("--merge dscp.xml"))
    near.await_shown("ippmd show alarms", manual.block("RAISED"), abridged=True)

    for name in "left", "right":
        net.set_mtu(name, "join", 1400)
        getattr(net, name).filter_sent("icmp type destination-unreachable drop")
    printed = near.run(manual.block("trace --count 1 192", {"--count 1": "--count 1 -i 20ms -W 200ms"}))
    assert manual.block("black hole").removeprefix("...\n") in printed
