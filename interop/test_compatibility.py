"""What a released version offered and stored must go on working.

`released/surface.txt` has a line for each flag, setting, YANG node, JSON member and Prometheus series.
None may go. `IPPMD_RECORD=1` adds the new ones. tests/embed.rs does the same for the Rust items.

Each `released/store-N` is a state folder that some version wrote, with what it then said of it.
Never change one.
"""

import json
import os
import re
import shutil
import subprocess
import urllib.request
from collections import Counter

import pytest
from lxml import etree

import fleet
from checks_model import check, checks, dns, http
from harness import IPPMD, ROOT, run
from results_model import objective, reporting
from stamp_model import commit, sender

RELEASED = ROOT / "interop/released"


def flags(*command):
    said = run(IPPMD, *command, "-h")
    yield from (
        " ".join(["command", *command, flag])
        for flag in re.findall(r"(?<![\w-])--?[\w-]+(?=[, \n])", options(said))
    )
    for name in re.findall(r"^  (\S+)", said.partition("Commands:")[2].partition("\n\n")[0], re.M):
        yield from flags(*command, name) if name != "help" else ()


def options(said):
    """The flags that each line starts with, and not those that its text mentions."""
    return "".join(f"{start} " for start in re.findall(r"^ +((?:-\w, )?--?[\w-]+)", said, re.M))


def settings(folder, path=()):
    """Finds each table's keys by giving it one that it lacks."""
    for shape in (
        "{0} = {{ no-such = 1 }}",
        "{0} = [{{ no-such = 1 }}]",
        "{0} = {{ NAME = {{ no-such = 1 }} }}",
    ):
        text = "no-such = 1"
        if path:
            text = shape.format(path[-1][0])
            for name, outer in reversed(path[:-1]):
                text = outer.format(name).replace("no-such = 1", text)
        (folder / "settings.toml").write_text(text)
        done = subprocess.run(
            [IPPMD, "serve", "--settings", folder / "settings.toml"], capture_output=True, text=True
        )
        if found := re.search(r"unknown field `no-such`, expected (.*?)(, in `.*)?$", done.stderr):
            known = [*path[:-1], (path[-1][0], shape)] if path else []
            for name in re.findall(r"`(.*?)`", found[1]):
                yield "setting " + ".".join([*(step for step, _ in known), name])
                yield from settings(folder, [*known, (name, None)])
            return


def yang_nodes(folder):
    """Ours with their types, and the names of the standard ones that we deviate."""
    ours = sorted(ROOT.glob("modules/*.yang"))
    for path in ours:
        for target in re.findall(r'^  deviation ((?:\s*\+?\s*".*?")+)', path.read_text(), re.M):
            yield "deviation " + re.sub(r'[\s"+]|[\w-]+:', "", target)
    pyang = ["pyang", "-p", ROOT / "schemas", "-p", folder, "-f", "flatten"]
    standard = [next(ROOT.glob(f"schemas/ietf-{name}@*")) for name in ("lmap-control", "stamp", "twamp")]
    run(IPPMD, "yang", folder)
    printed = run(
        *pyang,
        "--ignore-errors",
        "--flatten-no-header",
        "--flatten-data-keywords",
        "--flatten-primitive-type",
        *standard,
        *ours,
    )
    for path, kind in (line.rsplit(",", 1) for line in printed.splitlines() if "ippmd-" in line):
        if kind != "nil":
            yield f"yang {re.sub(r'[a-z-]+:', '', path)} {kind}"


def members(name, value):
    yield from (line for each in value for line in members(name, each)) if isinstance(value, list) else ()
    for key, each in value.items() if isinstance(value, dict) else ():
        yield f"json {name}.{key}"
        yield from members(f"{name}.{key}", each)


def outputs(start_agent):
    agent = start_agent(settings="prometheus.listen = ['127.0.0.1:0']\nprometheus.delay-histogram = true")
    address = re.search(r"Prometheus on (\S+)", agent.ready)[1]
    with agent.connect() as session:
        fleet.configure(session)
        window = "<name>w</name><start>2020-01-01T00:00:00Z</start><end>2020-01-01T00:00:01Z</end>"
        daily = (
            f"<maintenance-window>{window}<recurrence><every>day</every></recurrence></maintenance-window>"
        )
        commit(session, reporting(daily), sender(objective("o", "availability", 99), session_id=2))
        port = session.get_config("running").data_ele.findtext(".//{*}reflector-udp-port")
        url = f"http://{address}/metrics"
        web, names = (
            check("web", http(url), enabled="false"),
            check("names", dns("::1", "a.test"), enabled="false"),
        )
        commit(session, checks(web, names))
    commands = {
        "probe-http": ["probe", "--http", url, "-c", "3", "-i", "100ms"],
        "trace": ["trace", "127.0.0.1", "-c", "1"],
        "probe": ["probe", f"127.0.0.1:{port}", "-c", "3", "-i", "1ms"],
        "probe-metric": ["probe", f"127.0.0.1:{port}", "--metric", "12", "--duration", "0.1"],
        "metrics": ["metrics"],
        "report": ["report", "--step", "day", "--state-dir", agent.state_dir],
        **{
            f"show-{it}": ["show", it, "--state-dir", agent.state_dir]
            for it in ("tests", "results", "alarms", "clients")
        },
    }
    for name, command in commands.items():
        yield from members(name, json.loads(run(IPPMD, *command, "--json")))
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as page:
        yield from (f"prometheus {name}" for name in re.findall(r"# TYPE (.*)", page.read().decode()))


def test_the_public_surface_only_grows(start_agent, tmp_path):
    present = {*flags(), *settings(tmp_path), *yang_nodes(tmp_path / "yang"), *outputs(start_agent)}
    record = RELEASED / "surface.txt"
    released = set(record.read_text().splitlines())
    assert released - present == set(), "these were released, and must stay"
    if os.environ.get("IPPMD_RECORD"):
        record.write_text("".join(f"{line}\n" for line in sorted(present)))
    else:
        assert present - released == set(), "these are new; record them with IPPMD_RECORD=1"


def leaves_of(node, path=""):
    found = Counter() if len(node) else Counter([(path, node.text)])
    for child in node:
        found.update(leaves_of(child, f"{path}/{etree.QName(child).localname}"))
    return found


@pytest.mark.parametrize("store", sorted(RELEASED.glob("store-*")), ids=lambda path: path.name)
def test_a_released_store_opens_whole(start_agent, tmp_path, store):
    shutil.copytree(store, tmp_path, dirs_exist_ok=True)
    session = start_agent(state_dir=tmp_path).connect()
    said = etree.parse(store / "said.xml").getroot()
    assert leaves_of(said.find("{*}data")) - leaves_of(session.get().data_ele) == Counter()

    session.create_subscription(start_time="2020-01-01T00:00:00Z")
    for stored in said.iterfind("{*}notification"):
        assert leaves_of(session.take_notification(timeout=60).notification_ele) == leaves_of(stored)
    exported = [
        json.loads(line) for line in run(IPPMD, "collect", tmp_path, "--export", "jsonl").splitlines()
    ]
    expected = [json.loads(line) for line in said.findtext("collected").splitlines()]
    assert [
        {name: now[name] for name in then} for now, then in zip(exported, expected, strict=True)
    ] == expected
