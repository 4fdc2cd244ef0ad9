"""examples/alerts.yml, evaluated by promtool over an hour of one test's series."""

import json
from itertools import accumulate

import pytest

from harness import ROOT, run

MINUTES = 60
TEST = 'job="ippmd",instance="a",protocol="stamp",test="1"'


def series(lost, unavailable, health, interval):
    """A probe a second, scraped each minute. `lost`, `unavailable` and `health` are by minute."""

    def closed(figures):
        """The sums of the intervals that have closed by each minute."""
        sums = [0, *accumulate(figures.get(minute, 0) for minute in range(MINUTES))]
        return [sums[minute - minute % interval] for minute in range(MINUTES + 1)]

    states = [health.get(minute, "ok") for minute in range(MINUTES + 1)]
    total = closed(lost)
    latest = [(now - total[max(minute - interval, 0)]) / (60 * interval) for minute, now in enumerate(total)]
    values = {
        f'info{{{TEST},description="Berlin",target="192.0.2.2:862"}}': [1 for _ in states],
        f"sent_packets_total{{{TEST}}}": closed(dict.fromkeys(range(MINUTES), 60)),
        f"lost_packets_total{{{TEST}}}": total,
        f"unavailable_seconds_total{{{TEST}}}": closed(unavailable),
        f"loss_ratio{{{TEST}}}": latest,
        f"path_up{{{TEST}}}": [int(state == "ok") for state in states],
    }
    for name in "ok", "down", "failed":
        values[f'health{{{TEST},health="{name}"}}'] = [int(state == name) for state in states]
    return [{"series": f"ippmd_test_{name}", "values": " ".join(map(str, it))} for name, it in values.items()]


def expect_firing(folder, inputs, firing):
    """`firing` has the alert that fires at each minute, or None. Other minutes are not looked at."""

    def check(minute, name):
        return {
            "expr": 'count by (alertname) (ALERTS{alertstate="firing"})',
            "eval_time": f"{minute}m",
            "exp_samples": [{"labels": f'{{alertname="{name}"}}', "value": 1}] if name else [],
        }

    test = {
        "interval": "1m",
        "input_series": inputs,
        "promql_expr_test": [check(*it) for it in firing.items()],
    }
    (folder / "test.yml").write_text(
        json.dumps({"rule_files": [f"{ROOT}/examples/alerts.yml"], "tests": [test]})
    )
    run("promtool", "test", "rules", folder / "test.yml")


@pytest.mark.parametrize("interval", [1, 5, 15])
def test_an_outage_fires_only_while_it_lasts(tmp_path, interval):
    outage = {20: 60, 21: 60}
    inputs = series(outage, outage, {21: "down", 22: "down"}, interval)
    expect_firing(tmp_path, inputs, dict.fromkeys(range(MINUTES)) | dict.fromkeys([21, 22], "IppmdPathDown"))


def test_a_burst_too_short_to_be_an_outage_fires_nothing(tmp_path):
    expect_firing(tmp_path, series({20: 9, 21: 9}, {}, {}, 1), dict.fromkeys(range(MINUTES)))


@pytest.mark.parametrize("interval", [1, 5])
def test_loss_that_goes_on_fires_until_it_ends(tmp_path, interval):
    inputs = series(dict.fromkeys(range(10, 40, 2), 6), {}, {}, interval)
    expect_firing(tmp_path, inputs, {12: None, 30: "IppmdLoss", 40: "IppmdLoss", 50: None})


def test_a_test_that_cannot_run_fires_its_own_alert(tmp_path):
    inputs = series({}, {}, {5: "failed"}, 1)
    expect_firing(tmp_path, inputs, {4: None, 5: "IppmdTestFailed", 6: None})


@pytest.mark.parametrize(
    ("name", "label", "days", "alert"),
    [
        ("check_certificate", 'test="web"', 14, "IppmdCertificateEnds"),
        ("certificate", 'setting="tls.certificate"', 30, "IppmdAgentCertificateEnds"),
    ],
)
def test_a_certificate_fires_before_its_end(tmp_path, name, label, days, alert):
    expiry = f'ippmd_{name}_expiry_timestamp_seconds{{job="ippmd",instance="a",{label}}}'
    inputs = [{"series": expiry, "values": f"{days * 86400 + 600}x{MINUTES}"}]
    expect_firing(tmp_path, inputs, {9: None, 11: alert})


@pytest.mark.parametrize(
    ("name", "values", "firing"),
    [
        ("up", "1x4 0 1x3 0x9 1x9", {5: None, 11: None, 12: "IppmdReceiverDown", 20: None}),
        ("dropped_messages_total", "0x9 1x30", {9: None, 10: "IppmdReceiverMessagesDropped", 26: None}),
    ],
)
def test_a_collector_that_misses_messages_fires(tmp_path, name, values, firing):
    labels = 'job="ippmd",instance="a",receiver_instance="noc"'
    expect_firing(tmp_path, [{"series": f"ippmd_receiver_{name}{{{labels}}}", "values": values}], firing)
