"""The examples of the pages for those who build ippmd in, size it, or connect it to their own tools."""

import csv
import getpass
import json
import re
import shlex
import shutil
import tomllib
from pathlib import Path

import pytest

from harness import IPPMD, ROOT, USER, run, wait_for
from loopback import NETCONF
from manual import shell
from prometheus import running_prometheus
from results_model import entry
from stamp_model import commit, expect
from workbench import assert_shown, workbench

EXAMPLES = IPPMD.parent / "examples"
WHO_AM_I = (
    f"<hello xmlns='{NETCONF}'><capabilities><capability>urn:ietf:params:netconf:base:1.0</capability>"
    f"</capabilities></hello>]]>]]><rpc xmlns='{NETCONF}' message-id='1'><get><filter type='xpath' "
    "select='/netconf-state/sessions'/></get></rpc>]]>]]>"
)


@pytest.fixture
def bench(tmp_path, key):
    with workbench(tmp_path, key) as bench:
        yield bench


def with_own_run(script: str) -> list[str]:
    """A command that runs `script` with an empty /run/ippmd, which nobody else sees."""
    return ["unshare", "--mount", "sh", "-ec", f"mount -t tmpfs none /run; mkdir /run/ippmd; {script}", "sh"]


def start_measuring(bench, start_agent, settings=None):
    """An agent whose loopback test has a result."""
    arguments = ["--init", bench.tree / "examples/loopback.xml"]
    agent = start_agent(prefix=bench.host.prefix, arguments=arguments, settings=settings)
    wait_for(lambda: " ok " in run(IPPMD, "show", "--state-dir", agent.state_dir), "a result")
    return agent


@pytest.mark.manual(
    "docs/guides/embed.md",
    "1. Create the crate",
    "2. Start the agent",
    "3. Give it settings and a test",
    "4. Read the results",
)
def test_the_guides_host_in_rust_measures(bench, manual):
    """Building it would take minutes. Its code is that of an example, which Cargo has built."""
    bench.run(manual.block("cargo new"), ".")
    manifest = bench.home / "host/Cargo.toml"
    manifest.write_text(manifest.read_text().replace("[dependencies]\n", manual.block("[dependencies]")))
    crates = bench.run("cargo tree --offline --depth 1 --edges normal --format '{lib}: {f}'", "host")
    assert re.search(r" ippmd: stamp$", crates, re.MULTILINE) and " tokio: " in crates, crates
    assert (ROOT / "examples/minimal.rs").read_text().endswith(manual.block("fn main"))

    (bench.home / "host/settings.toml").write_text(manual.block("[users.admin]"))
    with bench.started(manual.block("cargo run", {"cargo run --": EXAMPLES / "minimal"}), "host"):
        wait_for(lambda: bench.run("ss -Htln src 127.0.0.1:8300"), "NETCONF")
        wait_for(lambda: bench.run("ss -Hxl src '*netconf.sock'"), "the local socket")
        show = manual.block("ippmd show")
        wait_for(lambda: " ok " in bench.run(show, "host"), "a result")
        assert_shown(manual.block("PROTOCOL"), bench.run(show, "host"))


@pytest.mark.manual("docs/guides/embed.md", "5. Drive it from your own management plane")
def test_the_guides_host_in_rust_commits_in_process(bench, manual):
    source = re.sub(r"(?m)^ +", "", (ROOT / "examples/in_process.rs").read_text())
    assert manual.block("session.prepare") in source
    output = bench.run(manual.block("cargo run", {"cargo run --example ": f"{EXAMPLES}/"}))
    assert_shown(manual.block("were answered"), output)


@pytest.mark.manual("docs/embedding.md", "Behind the box's OpenSSH")
def test_openssh_passes_its_user_to_the_agent(bench, manual, key):
    (bench.home / "settings.toml").write_text(manual.block("listen = []"))
    subsystem = manual.block("Subsystem", {"/usr/bin/ippmd": IPPMD})
    (bench.home / "sshd_config").write_text(
        f"HostKey {key}\nAuthorizedKeysFile {key}.pub\nStrictModes no\n{subsystem}"
    )
    # sshd wants an account and a folder of its own.
    (bench.home / "passwd").write_text(f"{Path('/etc/passwd').read_text()}sshd:x:65533:65534::/:/bin/false\n")
    box = "mkdir /run/sshd; mount --bind passwd /etc/passwd; "
    box += "exec ippmd serve --state-dir state --settings settings.toml"
    with bench.started(f"exec {shlex.join(with_own_run(box))}", ".") as agent:
        assert agent.stdout.readline().startswith("ippmd ready")
        assert bench.run("ss -Htln") == ""
        sshd = f"nsenter --mount --target {agent.pid} {shutil.which('sshd')} -i -f {bench.home}/sshd_config"
        options = [f"-oProxyCommand={sshd}", "-oStrictHostKeyChecking=no", "-oUserKnownHostsFile=/dev/null"]
        said = run("ssh", "-F", "none", "-i", key, *options, "-s", "localhost", "netconf", stdin=WHO_AM_I)
    assert f"netconf-local</transport><username>{getpass.getuser()}</username>" in said


@pytest.mark.manual("docs/monitoring.md", "`ippmd show`", "Views", "Filters", "Choosing the agent")
def test_show_picks_views_tests_and_agents(bench, manual, start_agent, key):
    agent = start_measuring(bench, start_agent)
    bench.prefix += with_own_run(f'ln -s {agent.state_dir}/netconf.sock /run/ippmd; exec "$@"')
    table = manual.block("PROTOCOL")
    assert_shown(table, bench.run(manual.block("ippmd show\n")))

    broken, *history = bench.run(manual.block("--label")).splitlines()
    assert broken == "There are none."
    assert {(row["test"], row["lost"]) for row in csv.DictReader(history)} == {("1", "0")}
    with bench.started(manual.block("--watch")) as watch:
        pictures = (line for line in watch.stdout if "There are none." in line)
        assert next(pictures) and next(pictures)

    # ssh does not look at $HOME.
    bench.run(f"ssh-keyscan -p {agent.port} 127.0.0.1 >known_hosts")
    remote = f"{USER}@127.0.0.1:{agent.port} -i {key} --known-hosts known_hosts"
    assert_shown(table, bench.run(manual.block("--ssh", {"admin@agent.example.net": remote})))


@pytest.mark.manual("docs/monitoring.md", "Prometheus", "Selecting tests by label", "Percentiles of a fleet")
def test_prometheus_selects_by_label_and_adds_up_histograms(bench, manual, start_agent):
    settings = manual.block('9862"]') + manual.block("delay-histogram", {"[prometheus]\n": ""})
    start_measuring(bench, start_agent, settings)
    series = bench.run(manual.block("curl"))
    assert_shown(manual.block("ippmd_test_path_up"), series)
    assert re.findall(r'le="(.*?)"', series) == ["0.001", "0.005", "0.02", "0.1", "+Inf"]
    page = (ROOT / "docs/monitoring.md").read_text()
    names = set(re.findall(r"(?m)^(\w+?)(?:_bucket|_sum|_count)?{", series))
    assert [name for name in names if f"`{name}`" not in page] == []

    job = {"job_name": "ippmd", "scrape_interval": "1s", "static_configs": [{"targets": ["127.0.0.1:9862"]}]}
    (bench.home / "prometheus.yml").write_text(json.dumps({"scrape_configs": [job]}))
    with bench.host.entered(), running_prometheus(bench.home) as prometheus:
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


def recipe(commands: str) -> str:
    """What the `make` commands would run, which takes minutes."""
    script = f'make() {{ command make --dry-run "$@"; }}\n{commands}'
    return run("bash", "-ec", script, cwd=ROOT)


@pytest.mark.manual("docs/platforms.md")
def test_the_cross_builds_have_recipes(manual):
    steps = recipe(manual.block("ARCH="))
    assert "packaging/build-deb target/aarch64-unknown-linux-gnu/release/ippmd target arm64" in steps
    assert f"install-c target/armv7-unknown-linux-gnueabihf/small/libippmd.a {ROOT}/target/c" in steps


@pytest.mark.manual("docs/guides/run-a-fleet.md", "How it was measured")
def test_the_fleet_test_has_a_recipe_and_takes_the_variables(manual):
    commands = manual.block("make fleet-test")
    assert recipe(commands).count("interop/fleet_mesh.py") == 2
    for variable in re.findall(r"(\w+)=", commands):
        assert f'"{variable}"' in (ROOT / "interop/fleet_mesh.py").read_text()


@pytest.mark.manual("docs/performance.md")
def test_the_benchmarks_and_their_cases_exist(manual):
    assert "interop/footprint.py" in recipe(manual.block("make footprint"))
    assert "interop/page_benchmark.py" in recipe(manual.block("make page-bench"))
    assert "interop/c_footprint.py" in recipe(manual.block("make c-footprint"))

    manifest = tomllib.loads((ROOT / "Cargo.toml").read_text())
    needs = {bench["name"]: set(bench["required-features"]) for bench in manifest["bench"]}
    form = r"cargo bench(?: --features (\S+))? --bench (\S+)(?: -- (.*))?\n"
    for block in [block for block in manual.blocks if block.text.startswith("cargo bench")]:
        feature, name, cases = re.fullmatch(form, manual.block(block.text)).groups("")
        assert needs[name] <= {feature, *manifest["features"]["default"]}
        for case in cases.split():
            assert f'("{case}", ' in (ROOT / f"benches/{name}/main.rs").read_text()
