"""The examples of docs/subscriptions.md, docs/udp-notif.md and docs/gnmi.md."""

import json
import shutil
import sys

import pytest
from lxml import etree

from checks_model import check, checks, tcp
from harness import IPPMD, PATIENCE, needs, run
from stamp_model import commit, event, expect, leaves, reflector, send, sender
from udp_notif_model import SUBSCRIBED, collecting

# A test of the agent's own loopback, with a result each second.
ENDS = dict(sender_ip="127.0.0.1", sender_udp_port=50001, reflector_ip="127.0.0.1", reflector_udp_port=8620)
SENDER = sender(number_of_packets="forever", interval=100_000, measurement_interval=1, **ENDS)
REFLECTOR = reflector(reflector_udp_port=8620)


@pytest.fixture
def certified(box, authority):
    """The box has the certificates that the pages name."""
    for file in authority.certificate, *authority.issue("agent", "DNS:agent"), *authority.issue("nms"):
        shutil.copy(file, box.tree)


@pytest.mark.manual("docs/subscriptions.md", "A first subscription")
def test_curl_follows_the_health_of_tests(manual, box, certified, start_agent):
    needs("curl")
    box.save(
        "settings.toml",
        "[tls]\ncertificate = 'agent.crt'\nkey = 'agent.key'\nclient-ca = 'ca.crt'\n"
        "[[tls.cert-to-name]]\nmap-type = 'common-name'\n[users.nms]\n[restconf]\nlisten = ['[::]:443']\n",
    )
    agent = start_agent(prefix=box.prefix(), arguments=["--settings", "settings.toml"])
    with box.terminal(manual.block("establish-subscription")) as curl:
        curl.await_text("https://agent/restconf/subscriptions/2147483648")
        curl.await_text("ietf-yang-push:push-update")
        commit(box.host.connect(agent), REFLECTOR, SENDER)
        curl.await_text("ietf-yang-push:push-change-update")
        curl.await_text('health":"ok"')


@pytest.mark.manual("docs/subscriptions.md", "Named filters")
def test_the_named_filter_selects_only_outages(manual, hosts, start_agent):
    session = hosts[0].connect(start_agent(prefix=hosts[0].prefix))
    commit(session, manual.block("<name>outages</name>"))
    terms = leaves(stream="NETCONF", stream_filter_name="outages")
    send(session, f'<establish-subscription xmlns="{SUBSCRIBED}">{terms}</establish-subscription>')
    # Nothing reflects. The commit, and the test's first health, are events too.
    commit(session, SENDER)
    _, first = session.take_notification(timeout=PATIENCE).notification_ele
    assert etree.QName(first).localname == "health-change"
    expect(first, {"health": "down"})
    commit(session, manual.block("<name>outages</name>", {"'down'": "'ok'"}))
    event(session, "subscription-modified")


@pytest.mark.manual("docs/udp-notif.md")
def test_the_configured_subscription_sends_each_result(manual, hosts, start_agent):
    host = hosts[0]
    session = host.connect(start_agent(prefix=host.prefix))
    with collecting(port=10003, host=host) as collector:
        commit(session, manual.block("<subscriptions"), REFLECTOR, SENDER)
        assert collector.expect("subscription-started").message_id == 1
        result = collector.expect("stamp-result")
    ((envelope, shown),) = json.loads(manual.block("eventTime", {",…": ""})).items()
    assert result.payload[envelope].keys() == shown.keys()
    assert result.content.items() >= shown["ippmd-stamp:stamp-result"].items()


@pytest.mark.manual("docs/gnmi.md", "Getting started")
def test_pygnmi_creates_a_check_and_grpcurl_reads_its_health(manual, box, certified, start_agent):
    needs("grpcurl")
    box.host.ip("address add 192.0.2.1 dev lo")
    hashed = run(IPPMD, "hash-password", stdin="PASSWORD\n").split()[-1]
    box.save("settings.toml", manual.block("[gnmi]", {"HASH": hashed}))
    start_agent(prefix=box.prefix(), arguments=["--settings", "settings.toml"])
    box.save("client.py", manual.block("gNMIclient"))
    with box.terminal(f"{sys.executable} -u client.py") as client:
        client.await_text("{'path': 'health', 'val': 'ok'}")
    (notification,) = json.loads(box.run(manual.block("grpcurl")))["notification"]
    assert [update["val"] for update in notification["update"]] == [{"stringVal": "ok"}]


@pytest.mark.manual("docs/gnmi.md", "Paths")
def test_each_path_selects_the_health_of_every_test(manual, target):
    commit(target.agent.connect(), checks(*(check(name, tcp("127.0.0.1", target.port)) for name in "ab")))
    for path in manual.block("/tests/.../health").split():
        found = [it.removeprefix("ippmd-results:") for it in target.get(path)]
        assert found == [f"tests/test[id={name}][protocol=tcp]/health" for name in "ab"], path
