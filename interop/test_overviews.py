"""`ippmd show` and Prometheus give the same tests, each in its own way."""

import csv
import io
import json
import re
import subprocess

import fleet
from harness import IPPMD, PATIENCE, ROOT, USER, run, wait_for
from prometheus import running_prometheus
from results_model import PROMETHEUS, samples
from secure import port_of


def show(agent, *arguments):
    return run(IPPMD, "show", "--state-dir", agent.state_dir, *arguments)


def test_show_lists_the_worst_first_in_each_format(agent, session):
    assert (show(agent), show(agent, "--json")) == ("There are none.\n", "[]\n")
    fleet.configure(session)
    tests = json.loads(show(agent, "--json"))
    figures = [
        (test["test"], test["alarms"], test["sent"], test["lost"], test["loss-percent"]) for test in tests
    ]
    assert figures == [("3", 1, 5, 5, 100), ("2", 0, 5, 5, 100), ("1", 0, 5, 0, 0), (fleet.NAME, 0, 5, 0, 0)]
    assert tests[0]["avg-ns"] is None and 0 < tests[2]["min-ns"] <= tests[2]["avg-ns"] <= tests[2]["max-ns"]
    rows = list(csv.DictReader(io.StringIO(show(agent, "--csv"))))
    assert (rows[3]["test"], rows[0]["avg-ns"], rows[2]["avg-ns"]) == (
        f"'{fleet.NAME}",
        "",
        str(tests[2]["avg-ns"]),
    )
    lines = show(agent).splitlines()
    assert len(lines) == 5 and f" {tests[2]['avg-ns'] / 1000:.1f} " in lines[3] and "AVG µs" in lines[0]

    for test in tests[2:]:
        (interval,) = json.loads(show(agent, "results", test["test"], "--json"))
        assert (interval.pop("interval"), interval.items() <= test.items()) == (1, True)
    (alarm,) = json.loads(show(agent, "alarms", "--json"))
    assert (alarm["test"], alarm["alarm"], alarm["raised"], alarm["value"]) == ("3", "lossy", True, 100)
    clients = json.loads(show(agent, "clients", "--json"))
    assert sorted(client["transport"] for client in clients) == ["netconf-local", "netconf-ssh"]

    agent.stop()
    agent.start()
    with subprocess.Popen(
        [IPPMD, "show", "tests", "2", "--state-dir", agent.state_dir, "--json", "--watch=1"],
        stdout=subprocess.PIPE,
    ) as watch:
        assert [json.loads(watch.stdout.readline())[0]["lost"] for _ in range(2)] == [5, 5]
        watch.stdout.close()
    assert watch.returncode == 0


def test_show_over_ssh_checks_the_host_key(agent, key, tmp_path):
    known = tmp_path / "known hosts"
    command = [
        IPPMD,
        "show",
        "clients",
        "--ssh",
        f"{USER}@127.0.0.1:{agent.port}",
        "-i",
        key,
        "--known-hosts",
        known,
    ]
    for host_key in "", key.with_suffix(".pub").read_text():
        known.write_text(host_key and f"[127.0.0.1]:{agent.port} {host_key}")
        refused = subprocess.run(
            command, capture_output=True, text=True, start_new_session=True, timeout=PATIENCE
        )
        assert refused.returncode == 1 and "Host key verification failed" in refused.stderr
    known.write_text(f"[127.0.0.1]:{agent.port} {(agent.state_dir / 'ssh_host_ed25519_key.pub').read_text()}")
    assert re.search(rf"{USER} +\d+ +netconf-ssh +127.0.0.1", run(*command))


def test_prometheus_scrapes_the_results_and_raises_an_alert(start_agent, tmp_path):
    agent = start_agent(settings=PROMETHEUS)
    assert samples(agent)["ippmd_tests"] == "0"
    with agent.connect() as session:
        fleet.configure(session)
    scraped, (one,) = samples(agent), json.loads(show(agent, "tests", "1", "--json"))
    mean = 'ippmd_test_delay_seconds{{protocol="stamp",test="{}",statistic="mean"}}'
    assert float(scraped[mean.format(1)]) == one["avg-ns"] / 1e9 and mean.format(2) not in scraped
    assert scraped['ippmd_test_lost_packets_total{protocol="stamp",test="2"}'] == "5"

    assert "SUCCESS" in run("promtool", "check", "rules", ROOT / "examples/alerts.yml")
    job = {
        "job_name": "ippmd",
        "static_configs": [{"targets": [f"127.0.0.1:{port_of(agent, 'Prometheus')}"]}],
    }
    pace = {"scrape_interval": "1s", "evaluation_interval": "1s"}
    (tmp_path / "prometheus.yml").write_text(
        json.dumps({"global": pace, "rule_files": [f"{ROOT}/examples/alerts.yml"], "scrape_configs": [job]})
    )
    with running_prometheus(tmp_path) as prometheus:

        def tests(expression):
            return [labels["test"] for labels in prometheus.query(expression)]

        assert wait_for(lambda: tests('ALERTS{alertname="IppmdThresholdCrossed"}'), "the alert") == ["3"]
        assert tests('ippmd_test_sent_packets_total{protocol="twamp"} == 5') == [fleet.NAME]


def test_series_are_bounded_and_go_with_their_test(start_agent):
    agent = start_agent(settings=PROMETHEUS + "max-tests = 1")
    with agent.connect() as session:
        fleet.configure(session)
        scraped = samples(agent)
        assert [scraped[f"ippmd_{name}"] for name in ("tests", "tests_omitted", "alarms_raised")] == [
            "4",
            "3",
            "1",
        ]
        assert set(re.findall(r'test="(.*?)"', "".join(scraped))) == {"1"}
        session.copy_config(f'<source xmlns="{fleet.NETCONF}"><config/></source>', "running")
    wait_for(lambda: samples(agent)["ippmd_tests"] == "0", "the series to go")
