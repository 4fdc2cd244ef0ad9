"""A full mesh of agents into Prometheus, with one link cut. Only `make fleet-test` runs this.

It prints the figures of docs/guides/run-a-fleet.md.
"""

import json
import os
import shutil
import statistics
import time
from itertools import permutations
from pathlib import Path

import pytest

from harness import PATIENCE, ROOT, memory_of
from mesh_example import mesh, trust
from prometheus import HTTP, running_prometheus
from ring import SITES, ring

AGENTS_PER_SITE = int(os.environ.get("FLEET_AGENTS_PER_SITE", "10"))
# How long the healthy fleet runs before its cost is measured. The rule IppmdLoss looks back 900 s.
WARM_UP_SECONDS = int(os.environ.get("FLEET_WARM_UP_SECONDS", "0"))
SECONDS = 40
CUT = "c", "d"
SITES_JOINED_BY_CUT = [{"c", "d"}, {"b", "d"}, {"c", "e"}]
DEADLINE = 30
MESH_OPTIONS = "--inventory=fleet.csv --targets=targets/fleet.json --interval=1000 --measurement-interval=10"
MIB = 1 << 20

OK = 'ippmd_test_health{health="ok"} == 1'
DOWN = 'ALERTS{alertname="IppmdPathDown",alertstate="firing"}'
DOWN_BY_SITES = (
    "count by (site, label_peer_site) "
    "(ippmd_test_info and on (instance, protocol, test) ippmd_test_path_up == 0)"
)
FIRING = 'ALERTS{alertstate="firing"}'
EVER_PENDING_OR_FIRING = "count_over_time(ALERTS[1d])"


@pytest.fixture
def network():
    with ring(AGENTS_PER_SITE) as network, network.operator.entered():
        yield network


@pytest.fixture
def prometheus(network, tmp_path):
    for name in "prometheus.yml", "alerts.yml":
        shutil.copy(ROOT / "examples" / name, tmp_path)
    (tmp_path / "targets").mkdir()
    with running_prometheus(tmp_path) as prometheus:
        yield prometheus


def cpu_seconds(process):
    fields = Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def size(folder):
    return sum(file.stat().st_size for file in folder.iterdir())


def print_spread(what, values, unit):
    print(f"  {what}: {statistics.median(values):.2f} {unit}, and at most {max(values):.2f}")


def print_costs(agents, hosts, prometheus):
    """Nothing but Prometheus asks anything of anyone meanwhile."""

    def read():
        return [
            time.monotonic(),
            prometheus.own_metric("prometheus_tsdb_head_samples_appended_total"),
            prometheus.own_metric("prometheus_rule_evaluation_duration_seconds_sum"),
            size(prometheus.data / "wal"),
            cpu_seconds(prometheus.process),
            *(cpu_seconds(agent.process) for agent in agents),
        ]

    before = read()
    time.sleep(SECONDS)
    seconds, samples, in_rules, logged, server, *used = (b - a for a, b in zip(before, read(), strict=True))

    print(f"An agent with {len(agents) - 1} tests, the median over {seconds:.0f} s")
    print_spread("CPU", [100 * it / seconds for it in used], "% of a core")
    for what, field in ("resident", "VmRSS"), ("of that, private", "RssAnon"):
        print_spread(what, [memory_of(agent.process)[field] / MIB for agent in agents], "MiB")
    pages = [HTTP.open(f"http://{host.ipv4}:9862/metrics").read() for host in hosts]
    print_spread("a scrape", [len(page) / 1024 for page in pages], "KiB")
    durations = f"quantile_over_time(0.5, scrape_duration_seconds[{SECONDS}s])"
    print(f"  its time: {1000 * prometheus.value(f'quantile(0.5, {durations})'):.1f} ms")
    series = prometheus.value("sum(scrape_samples_scraped)")
    of_tests = sum(page.count(b"\nippmd_test_") for page in pages) / len(agents) / (len(agents) - 1)
    print(f"  series: {series / len(agents):.0f}, of which {of_tests:.1f} for each test")

    print(f"Prometheus, with {series:.0f} series and {samples / seconds:.0f} samples a second")
    print(f"  CPU: {100 * server / seconds:.1f}% of a core, {1e6 * server / samples:.2f} µs a sample")
    print(f"  in the rules: {100 * in_rules / seconds:.1f}% of the time")
    print(f"  write-ahead log: {logged / samples:.1f} bytes a sample")


def print_storage(prometheus, memory_when_empty):
    peak = memory_of(prometheus.process)["VmHWM"]
    block = prometheus.write_block()
    counts = json.loads((block / "meta.json").read_text())["stats"]
    series, samples = counts["numSeries"], counts["numSamples"]
    print(f"Prometheus at the end, with {series} series of {samples / series:.0f} samples")
    print(f"  resident: {memory_when_empty / MIB:.0f} MiB when empty, and {peak / MIB:.0f} MiB at its peak")
    print(f"  the rise: {(peak - memory_when_empty) / series / 1024:.1f} KiB a series")
    print(f"  a block's chunks: {size(block / 'chunks') / samples:.2f} bytes a sample")
    print(f"  its index: {(block / 'index').stat().st_size / series:.0f} bytes a series")


class Fleet:
    """An agent on each host. Its name is the letter of its site and a number, and a path is two names."""

    def __init__(self, network, prometheus, start_agent):
        self.network, self.prometheus = network, prometheus
        self.hosts = {f"{site}{n}": host for site in SITES for n, host in enumerate(network.hosts[site], 1)}
        self.agents = [
            start_agent(
                prefix=host.prefix,
                arguments=["--listen", f"{host.ipv4}:830"],
                settings=f"prometheus.listen = ['{host.ipv4}:9862']",
            )
            for host in self.hosts.values()
        ]
        self.paths = set(permutations(self.hosts, 2))
        self.over_cut = {(near, far) for near, far in self.paths if {near[0], far[0]} in SITES_JOINED_BY_CUT}

    def configure(self, home, key):
        rows = [f"{n},{name},{name[0]},{host.ipv4}" for n, (name, host) in enumerate(self.hosts.items())]
        (home / "fleet.csv").write_text("\n".join(["id,name,site,address", *rows]))
        trust(home, self.agents)
        start = time.monotonic()
        said = mesh(home, key, *MESH_OPTIONS.split())
        assert said == f"{len(self.paths)} tests run between {len(self.agents)} agents\n"
        print(f"\n{said.strip()}, after {time.monotonic() - start:.0f} s")
        self.await_paths(OK, self.paths)
        print(f"All are ok in Prometheus after {time.monotonic() - start:.0f} s")

    def cut(self):
        start = time.monotonic()
        self.network.cut(*CUT)
        self.await_paths(DOWN, self.over_cut)
        seconds = time.monotonic() - start
        print(f"IppmdPathDown names the {len(self.over_cut)} paths {seconds:.1f} s after the cut")
        assert seconds <= DEADLINE
        alerts = {(it["instance"], it["description"], it["target"]) for it in self.prometheus.query(DOWN)}
        assert alerts == {
            (near, f"Mesh, to {far}", f"{self.hosts[far].ipv4}:862") for near, far in self.over_cut
        }
        assert self.paths_of(OK) == self.paths - self.over_cut
        sites = [{it["site"], it["label_peer_site"]} for it in self.prometheus.query(DOWN_BY_SITES)]
        assert sorted(map(sorted, sites)) == sorted(map(sorted, 2 * SITES_JOINED_BY_CUT))

    def repair(self):
        start = time.monotonic()
        self.network.repair(*CUT)
        self.await_paths(DOWN, set())
        print(f"It ends {time.monotonic() - start:.0f} s after the repair")
        self.await_paths(OK, self.paths)
        self.await_paths(FIRING, set())
        print(f"All are ok, and no alert fires, {time.monotonic() - start:.0f} s after the repair")

    def paths_of(self, series):
        """A series that is of no test gives a path with no far end."""
        far_ends = {str(1000 + n): name for n, name in enumerate(self.hosts)}
        return {(it["instance"], far_ends.get(it.get("test"))) for it in self.prometheus.query(series)}

    def await_paths(self, series, expected):
        # Only the count is polled, so that asking adds little to Prometheus's memory.
        deadline = time.monotonic() + PATIENCE
        while self.prometheus.value(f"count({series})") != len(expected) and time.monotonic() < deadline:
            time.sleep(0.25)
        assert self.paths_of(series) == expected, series


@pytest.mark.timeout(WARM_UP_SECONDS + 600)
def test_the_shipped_rules_name_the_paths_over_a_cut_link(
    network, prometheus, start_agent, key, tmp_path, capsys
):
    memory_when_empty = memory_of(prometheus.process)["VmRSS"]
    fleet = Fleet(network, prometheus, start_agent)
    with capsys.disabled():
        fleet.configure(tmp_path, key)
        time.sleep(WARM_UP_SECONDS)
        print_costs(fleet.agents, fleet.hosts.values(), prometheus)
        assert fleet.paths_of(OK) == fleet.paths
        assert fleet.paths_of(EVER_PENDING_OR_FIRING) == set()
        fleet.cut()
        fleet.repair()
        assert fleet.paths_of(EVER_PENDING_OR_FIRING) == fleet.over_cut
        assert fleet.paths_of("ippmd_test_lost_packets_total > 0") == fleet.over_cut
        print_storage(prometheus, memory_when_empty)
