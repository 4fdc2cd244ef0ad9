"""The examples of the pages for those who build ippmd in, size it, or connect it to their own tools."""

import csv
import json
import re
import shutil
import tomllib

import pytest

from box import ADMIN, PACKAGED, SERVE
from harness import IPPMD, ROOT, needs, wait_for
from local import SESSIONS
from prometheus import running_prometheus
from results_model import entry
from shell import dry_run, shell
from shown import assert_shows
from stamp_model import commit, expect

EXAMPLES = IPPMD.parent / "examples"


def start_measuring(box, settings=""):
    """An agent whose loopback test has a result."""
    box.serve(PACKAGED + ADMIN + settings, f"{SERVE} --init examples/loopback.xml")
    box.await_text("ippmd show", " ok ")


@pytest.mark.manual(
    "docs/guides/embed.md",
    "1. Create the crate",
    "2. Start the agent",
    "3. Give it settings and a test",
    "4. Read the results",
)
def test_the_guides_host_in_rust_measures(box, manual):
    """Building it would take minutes. Its code is that of an example, which Cargo has built."""
    needs("cargo", EXAMPLES / "minimal")
    box.run(manual.block("cargo new"), ".")
    box.make_state_dir(box.home / "host/state")
    manifest = box.home / "host/Cargo.toml"
    manifest.write_text(manifest.read_text().replace("[dependencies]\n", manual.block("[dependencies]")))
    crates = box.run("cargo tree --offline --depth 1 --edges normal --format '{lib}: {f}'", "host")
    assert re.search(r" ippmd: stamp$", crates, re.MULTILINE) and " tokio: " in crates, crates
    assert (ROOT / "examples/minimal.rs").read_text().endswith(manual.block("fn main"))

    (box.home / "host/settings.toml").write_text(manual.block("[users.admin]"))
    with box.terminal(manual.block("cargo run", {"cargo run --": EXAMPLES / "minimal"}), "host"):
        box.await_text("ss -Htln", "127.0.0.1:8300")
        box.await_text("ss -Hxl", "netconf.sock")
        show = manual.block("ippmd show")
        box.await_text(show, " ok ", "host")
        assert_shows(manual.block("PROTOCOL"), box.run(show, "host"))


@pytest.mark.manual("docs/guides/embed.md", "5. Drive it from your own management plane")
def test_the_guides_host_in_rust_commits_in_process(box, manual):
    needs(EXAMPLES / "in_process")
    source = re.sub(r"(?m)^ +", "", (ROOT / "examples/in_process.rs").read_text())
    assert manual.block("session.prepare") in source
    output = box.run(manual.block("cargo run", {"cargo run --example ": f"{EXAMPLES}/"}))
    assert_shows(manual.block("were answered"), output)


@pytest.mark.manual("docs/embedding.md", "Behind the box's OpenSSH")
def test_openssh_passes_its_user_to_the_agent(box, manual, key):
    needs("sshd")
    box.save("settings.toml", manual.block("listen = []"))
    subsystem = manual.block("Subsystem", {"/usr/bin/ippmd": IPPMD})
    box.save("sshd_config", f"HostKey {key}\nAuthorizedKeysFile {key}.pub\nStrictModes no\n{subsystem}")
    box.save("request", SESSIONS)
    sshd = f"{shutil.which('sshd')} -i -f sshd_config"
    ssh = f"ssh -o 'ProxyCommand={sshd}' -o StrictHostKeyChecking=no -s localhost netconf"
    with box.terminal("ippmd serve --state-dir state --settings settings.toml") as agent:
        assert agent.first_line().startswith("ippmd ready")
        assert box.run("ss -Htln") == ""
        for client in ssh, "ippmd subsystem --socket /run/ippmd":
            said = box.run(f"{client} <request")
            assert (
                "netconf-local</transport><username>root</username>" in said and "denied-operations" in said
            )


@pytest.mark.manual("docs/monitoring.md", "`ippmd show`", "Views", "Filters", "Choosing the agent")
def test_show_picks_views_tests_and_agents(box, manual):
    start_measuring(box)
    table = manual.block("PROTOCOL")
    assert_shows(table, box.run(manual.block("ippmd show\n")))

    broken, *history = box.run(manual.block("--label")).splitlines()
    assert broken == "There are none."
    assert {(row["test"], row["lost"]) for row in csv.DictReader(history)} == {("1", "0")}
    with box.terminal(manual.block("--watch")) as watch:
        wait_for(lambda: watch.printed().count("There are none.") >= 2, "a second picture")

    box.run("ssh-keyscan -p 830 agent.example.net >~/.ssh/known_hosts")
    assert_shows(table, box.run(manual.block("--ssh")))


@pytest.mark.manual("docs/monitoring.md", "Prometheus", "Selecting tests by label", "Percentiles of a fleet")
def test_prometheus_selects_by_label_and_adds_up_histograms(box, manual):
    needs("curl")
    settings = manual.block('9862"]') + manual.block("delay-histogram", {"[prometheus]\n": ""})
    start_measuring(box, settings)
    series = box.run(manual.block("curl"))
    assert_shows(manual.block("ippmd_test_path_up"), series)
    assert re.findall(r'le="(.*?)"', series) == ["0.001", "0.005", "0.02", "0.1", "+Inf"]
    page = (ROOT / "docs/monitoring.md").read_text()
    names = set(re.findall(r"(?m)^(\w+?)(?:_bucket|_sum|_count)?{", series))
    assert [name for name in names if f"`{name}`" not in page] == []

    job = {"job_name": "ippmd", "scrape_interval": "1s", "static_configs": [{"targets": ["127.0.0.1:9862"]}]}
    (box.home / "prometheus.yml").write_text(json.dumps({"scrape_configs": [job]}))
    with box.host.entered(), running_prometheus(box.home) as prometheus:
        (test,) = wait_for(lambda: prometheus.query(manual.block("label_site")), "a scrape")
        assert (test["__name__"], test["test"]) == ("ippmd_test_loss_ratio", "1")
        wait_for(lambda: 0 < prometheus.value(manual.block("histogram_quantile")) <= 0.1, "the percentile")


@pytest.mark.manual("docs/migration.md")
def test_the_translated_router_probe_pings_in_its_instance_with_its_tos(manual, hosts, session):
    far, near = hosts
    far.filter("icmp type echo-request @nh,8,8 184 counter")
    commit(session, manual.block("<checks", {">red<": f">{near.name}<"}))
    wait_for(lambda: far.counters()[0], "an echo request")
    expect(entry(session, 10), {"protocol": "icmp", "network-instance": near.name, "alarm/name": "slow"})


@pytest.mark.manual("docs/conformance.md")
def test_the_modules_are_written_with_their_deviations(manual, tmp_path):
    shell(manual.block("ippmd yang"), tmp_path)
    assert any("deviate not-supported" in file.read_text() for file in tmp_path.glob("*/*-deviations@*.yang"))


@pytest.mark.manual("docs/platforms.md")
def test_the_cross_builds_have_recipes(manual):
    steps = dry_run(manual.block("ARCH="))
    assert "packaging/build-deb target/aarch64-unknown-linux-gnu/release/ippmd target arm64" in steps
    assert f"install-c target/armv7-unknown-linux-gnueabihf/small/libippmd.a {ROOT}/target/c" in steps


@pytest.mark.manual("docs/guides/run-a-fleet.md", "How it was measured")
def test_the_fleet_test_has_a_recipe_and_takes_the_variables(manual):
    commands = manual.block("make fleet-test")
    assert dry_run(commands).count("interop/fleet_mesh.py") == 2
    for variable in re.findall(r"(\w+)=", commands):
        assert f'"{variable}"' in (ROOT / "interop/fleet_mesh.py").read_text()


@pytest.mark.manual("docs/performance.md")
def test_the_benchmarks_and_their_cases_exist(manual):
    assert "interop/footprint.py" in dry_run(manual.block("make footprint"))
    assert "interop/page_benchmark.py" in dry_run(manual.block("make page-bench"))
    assert "interop/c_footprint.py" in dry_run(manual.block("make c-footprint"))

    manifest = tomllib.loads((ROOT / "Cargo.toml").read_text())
    needs = {bench["name"]: set(bench["required-features"]) for bench in manifest["bench"]}
    form = r"cargo bench(?: --features (\S+))? --bench (\S+)(?: -- (.*))?\n"
    for block in [block for block in manual.blocks if block.text.startswith("cargo bench")]:
        feature, name, cases = re.fullmatch(form, manual.block(block.text)).groups("")
        assert needs[name] <= {feature, *manifest["features"]["default"]}
        for case in cases.split():
            assert f'("{case}", ' in (ROOT / f"benches/{name}/main.rs").read_text()
