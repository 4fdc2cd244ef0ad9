"""examples/mesh.py against a few agents. `make fleet-test` runs it against fifty."""

import json

import pytest

from harness import needs, wait_for
from loopback import STAMP, free_udp_ports
from mesh_example import mesh, outer_address, trust
from prometheus import Prometheus
from shell import SLOWLY
from shown import assert_shows
from stamp_model import commit

GUIDE = "docs/guides/run-a-fleet.md"
HEADER = "id,name,site,address,port"


@pytest.fixture
def agents(start_agent, tmp_path):
    agents = [start_agent(arguments=["--listen", f"127.0.0.{host}:0"]) for host in (11, 12, 13)]
    trust(tmp_path, agents)
    return agents


@pytest.fixture
def ports():
    return [
        f"--{end}-port={port}" for end, port in zip(("sender", "reflector"), free_udp_ports(2), strict=True)
    ]


@pytest.fixture
def apply(tmp_path, key, ports):
    def apply(rows, *options, status=0):
        (tmp_path / "fleet.csv").write_text("\n".join([HEADER, *rows]))
        return mesh(tmp_path, key, "--inventory=fleet.csv", *ports, *options, status=status)

    return apply


def rows_of(agents):
    names = "5,A & <a>,east", "7,b,east", "9,c,west"
    return [",".join([name, *outer_address(agent)]) for name, agent in zip(names, agents, strict=True)]


def configured(agent):
    """The description of each sender, by its id."""
    with agent.connect() as session:
        tests = session.get_config("running").data_ele.iterfind(".//{*}stamp-session-sender/{*}test-session")
        return {int(test.findtext("{*}session-id")): test.findtext("{*}description") for test in tests}


@pytest.mark.manual(
    GUIDE,
    "1. Enable metrics on each agent",
    "2. List the agents",
    "3. Configure the mesh",
    "4. Start Prometheus",
    "5. See which paths are down",
    "Configure one site at a time",
)
def test_the_guide_leads_from_an_inventory_to_an_alert(start_agent, manual, box):
    """The agents share a host, and the intervals are shorter. `make fleet-test` checks the guide's times."""
    needs("pip", "prometheus")
    addresses = {"ber1": "192.0.2.1", "ber2": "192.0.2.2", "par1": "198.51.100.1"}
    faster = {"--measurement-interval 10": "--measurement-interval 2"}
    with box.host.entered():
        for address in addresses.values():
            box.host.ip(f"address add {address} dev lo")
            start_agent(listen=f"{address}:830", settings=manual.block("[prometheus]", {"[::]": address}))
        box.host.filter(*(f"ip {end} {addresses['par1']} udp dport 862 drop" for end in ("saddr", "daddr")))
        box.run("sed -i 's/: 5s/: 1s/' examples/prometheus.yml")

        box.run(manual.block("cat >fleet.csv"))
        said = box.run(f"export PIP_NO_INDEX=1\n{manual.block('pip install', faster)}")
        assert said.endswith(manual.block("6 tests run"))
        with box.terminal(manual.block("--config.file")) as started:
            prometheus = Prometheus(started.process, "127.0.0.1:9090", box.tree / "data")
            wait_for(prometheus.is_ready, "Prometheus")
            down = 'ALERTS{alertname="IppmdPathDown",alertstate="firing"}'
            wait_for(lambda: len(prometheus.query(down)) == 4, "the alerts", SLOWLY)
            example = {"instance": "ber1", "site": "berlin", "description": "Mesh, to par1"}
            example["target"] = "198.51.100.1:862"
            assert any(example.items() <= alert.items() for alert in prometheus.query(down))
            pairs = prometheus.query(f"({manual.block('count by')}) == 2")
            assert sorted((it["site"], it["label_peer_site"]) for it in pairs) == [
                ("berlin", "paris"),
                ("paris", "berlin"),
            ]

        assert box.run(manual.block("while read")) == "3 tests run on 2 agents\n1 tests run on 1 agents\n"
        assert sorted(file.name for file in box.tree.glob("targets/*")) == ["berlin.json", "paris.json"]


@pytest.mark.manual(GUIDE, "Use a partial mesh")
def test_a_partial_mesh_has_as_many_tests_as_the_guide_says(manual, box):
    def paths(sites):
        return 2 * 50 * sites + 2 * sites * (sites - 1)

    # A tenth of its sites take a hundredth of the time.
    rows = [f"{n},a{n},s{n // 50},10.0.{n // 50}.{n % 50 + 1}" for n in range(20 * 50)]
    (box.tree / "fleet.csv").write_text("\n".join([HEADER, *rows]))
    said = box.run(manual.block("--dry-run"))
    assert said.startswith(f"{paths(20)} tests")
    assert_shows(manual.block(f"{paths(200)} tests"), said)


def test_every_agent_measures_every_other(agents, ports, key, tmp_path):
    addresses = [":".join(outer_address(agent)) for agent in agents]
    assert mesh(tmp_path, key, *ports, *addresses) == "6 tests run between 3 agents\n"
    for agent in agents:
        with agent.connect() as session:
            answered = ("xpath", "//current-stats[rcv-packets > 0]/reflector-ip")
            wait_for(
                lambda s=session, f=answered: len(s.get(f).data_ele.findall(".//{*}reflector-ip")) == 2,
                "replies",
            )
    assert configured(agents[1]) == {1000: "Mesh, to 127.0.0.11", 1002: "Mesh, to 127.0.0.13"}


def test_an_agent_that_leaves_the_inventory_takes_only_the_tests_to_it(agents, apply, tmp_path):
    other = (
        "<session-id>1</session-id><test-session-enable>false</test-session-enable><sender-ip>127.0.0.13</sender-ip>"
        "<sender-udp-port>50000</sender-udp-port><reflector-ip>127.0.0.1</reflector-ip>"
    )
    with agents[2].connect() as session:
        senders = f"<stamp-session-sender><test-session>{other}</test-session></stamp-session-sender>"
        commit(session, f'<stamp xmlns="{STAMP}">{senders}</stamp>')
    apply(rows_of(agents))
    assert configured(agents[2]) == {1: None, 1005: "Mesh, to A & <a>", 1007: "Mesh, to b"}
    assert apply(rows_of(agents)[1:], "--site=west", "--targets=west.json") == "1 tests run on 1 agents\n"
    assert configured(agents[2]) == {1: None, 1007: "Mesh, to b"}
    assert set(configured(agents[1])) == {1005, 1009}
    assert json.loads((tmp_path / "west.json").read_text()) == [
        {"targets": ["127.0.0.13:9862"], "labels": {"instance": "c", "site": "west"}}
    ]


def test_a_second_run_restarts_no_test(agents, apply):
    def start_times():
        with agents[0].connect() as session:
            state = session.get(("xpath", "//current-stats[rcv-packets > 0]/start-time")).data_ele
            return [time.text for time in state.iterfind(".//{*}start-time")]

    apply(rows_of(agents), "--measurement-interval=3600")
    wait_for(lambda: len(start_times()) == 2, "replies")
    before = start_times()
    apply(rows_of(agents), "--measurement-interval=3600")
    assert start_times() == before


def test_a_partial_mesh_joins_each_pair_of_sites(agents, apply):
    assert apply(rows_of(agents), "--paths=1") == "4 tests run between 3 agents\n"
    a, b, c = (set(configured(agent)) for agent in agents)
    assert (a, b, c) in [({1007, 1009}, {1005}, {1005}), ({1007}, {1005, 1009}, {1007})]


def test_one_agent_s_refusal_names_it_and_changes_none(agents, apply):
    # Too long for the description of the tests to it.
    rows = rows_of(agents)
    rows[1] = rows[1].replace(",b,", f",{'b' * 250},")
    assert [line.partition(":")[0] for line in apply(rows, status=1).splitlines()] == ["A & <a>", "c"]
    wait_for(lambda: not any(map(configured, agents)), "the undoing")


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("1,b,east,127.0.0.12", "the id 1 is used twice"),
        ("2,b,,127.0.0.12", "there is no site"),
        ("2,b,east,b.test", "'b.test' does not appear to be an IPv4 or IPv6 address"),
    ],
)
def test_a_bad_inventory_is_refused_by_its_line(apply, row, message):
    assert apply(["1,a,east,127.0.0.11", row], "--dry-run", status=1) == f"fleet.csv, line 3: {message}\n"


def test_an_inventory_may_be_as_a_spreadsheet_saves_it(tmp_path, key):
    rows = "ID; Name ;Site;Address\n1;a;east;127.0.0.11\n;;;\n2;b;west;127.0.0.12\n"
    (tmp_path / "fleet.csv").write_text(rows)
    assert mesh(tmp_path, key, "--inventory=fleet.csv", "--dry-run").startswith(
        "2 tests would run on 2 agents"
    )
    (tmp_path / "fleet.csv").write_text(f"Our agents\n{rows}")
    assert "line 1: this must be the header" in mesh(tmp_path, key, "--inventory=fleet.csv", status=1)
