"""gNMI's Subscribe, in each of its modes."""

import socket
import time
from datetime import datetime
from pathlib import Path

import pytest

from gnmi_client import TENTH_OF_A_SECOND, gNMIStub, pb, refused, subscription
from gnmi_client import gnmi_path_generator as path
from harness import PATIENCE, USER, wait_for

# Without this, gRPC would widen its window to take all that comes.
NARROW_WINDOW = ("grpc.http2.bdp_probe", 0)


def sampled(at, **fields):
    return subscription(at, mode="SAMPLE", sample_interval=TENTH_OF_A_SECOND, **fields)


def on_change(at, **fields):
    return subscription(at, mode="ON_CHANGE", **fields)


def tcp_check(server):
    """Ten connections and one result a second."""
    tcp = {"target": "127.0.0.1", "port": server.getsockname()[1]}
    availability = {"slot-length": 500, "consecutive-slots": 2}
    check = {"tcp": tcp, "interval": 100, "measurement-interval": 1, "availability": availability}
    return "ippmd-checks:checks/check[name=web]", check


@pytest.fixture
def server():
    """The kernel takes its connections until it is closed."""
    with socket.create_server(("127.0.0.1", 0), backlog=1000) as server:
        yield server


def rpc_threads(target):
    def name(task):
        try:
            return (task / "comm").read_text()
        except OSError:
            return None

    return [name(task) for task in Path(f"/proc/{target.agent.process.pid}/task").iterdir()].count("gnmi\n")


def test_once_gives_each_leaf_and_ends(target):
    target.admin.set(
        update=[("lab", {"tag": ["x", "y"], "port": [{"name": "a", "number": 1}], "ratio": "0.5"})]
    )
    once = target.subscribe("*", mode="ONCE", prefix=path("lab:lab", "edge"), encoding="PROTO")
    port = {"lab/port[name=a]/name": "a", "lab/port[name=a]/number": 1, "lab/port[name=a]/speed": 1000}
    assert once.synced() == {"lab/mtu": 1500, "lab/tag": ["x", "y"], "lab/ratio": 0.5, **port}
    assert (once.last.prefix.origin, once.last.prefix.target) == ("lab", "edge")
    assert list(once.call) == [] and once.call.code().name == "OK"

    wanted = {"subscription": [{"path": "lab/port/number"}, {"path": "lab/motto"}], "mode": "once"}
    first, second = target.admin.subscribe2(wanted)
    assert (first["update"]["prefix"], first["update"]["update"]) == (
        "lab/port[name=a]",
        [{"path": "number", "val": 1}],
    )
    assert second == {"sync_response": True}
    assert target.subscribe("lab", mode="ONCE", updates_only=True).synced() == {}


def test_poll_gives_the_present_values(target):
    polled = target.subscribe("lab/motto", mode="POLL")
    assert polled.synced() == {}
    for motto in "first", "second":
        target.admin.set(update=[("lab/motto", motto)])
        assert polled.poll() == {"lab/motto": motto}
    polled.requests.put(None)
    assert list(polled.call) == []


def test_samples_come_no_faster_than_their_interval(target):
    samples = target.subscribe(sampled("lab"), updates_only=True)
    # As grpcurl does, which says nothing of the subscription.
    samples.requests.put(None)
    assert samples.synced() == {}
    started = target.admin.set()["timestamp"]
    while samples.next() and samples.last.timestamp < started:
        pass
    assert [samples.next() for _ in range(4)] == [({"lab/mtu": 1500}, [])] * 4
    assert samples.last.timestamp - started > 3 * TENTH_OF_A_SECOND


def test_suppress_redundant_sends_only_what_has_changed(target):
    target.admin.set(update=[("lab", {"motto": "m", "tag": ["x"], "port": [{"name": "a"}]})])
    quiet = target.subscribe(sampled("lab", suppress_redundant=True), updates_only=True)
    beating = target.subscribe(
        sampled("lab/mtu", suppress_redundant=True, heartbeat_interval=2 * TENTH_OF_A_SECOND)
    )
    assert quiet.synced() == {}
    assert beating.synced() == {"lab/mtu": 1500} and beating.next() == beating.next() == (
        {"lab/mtu": 1500},
        [],
    )
    target.admin.set(delete=["lab/motto", "lab/port"], update=[("lab/tag", ["y"])])
    assert quiet.next() == ({"lab/tag": ["x", "y"]}, ["lab/motto", "lab/port[name=a]"])


def test_on_change_follows_the_configuration(target):
    target.admin.set(update=[("lab", {"mtu": 9000, "tag": ["x"], "port": [{"name": "a", "number": 1}]})])
    everything = target.subscribe(on_change("lab"))
    numbers = target.subscribe(on_change("lab/port/number"), updates_only=True)
    assert len(everything.synced()) == 5 and numbers.synced() == {}

    target.admin.set(delete=["lab/mtu"], update=[("lab/tag", ["y"])])
    assert everything.next() == ({"lab/mtu": 1500, "lab/tag": ["x", "y"]}, [])
    # The entry is still there, so a collector must keep the rest of it.
    target.admin.set(delete=["lab/port/number"])
    assert everything.next() == numbers.next() == ({}, ["lab/port[name=a]/number"])
    target.admin.set(update=[("lab/port[name=b]/number", 2)])
    assert numbers.next() == ({"lab/port[name=b]/number": 2}, [])
    assert set(everything.next()[0]) == {f"lab/port[name=b]/{leaf}" for leaf in ("name", "number", "speed")}
    target.admin.set(delete=["lab/tag", "lab/port[name=b]"])
    assert everything.next() == ({}, ["lab/tag", "lab/port[name=b]"])
    assert numbers.next() == ({}, ["lab/port[name=b]/number"])
    assert everything.values == target.subscribe("lab", mode="ONCE").synced()


def test_on_change_has_heartbeats(target):
    beating = target.subscribe(on_change("lab", heartbeat_interval=TENTH_OF_A_SECOND), updates_only=True)
    assert beating.synced() == {}
    assert beating.next() == beating.next() == ({"lab/mtu": 1500}, [])


def test_target_defined_samples_only_what_has_no_on_change(target):
    mixed = target.subscribe(subscription("nacm", sample_interval=TENTH_OF_A_SECOND))
    assert {"nacm/enable-nacm", "nacm/denied-operations"} <= set(mixed.synced())
    counters = {f"nacm/denied-{name}": 0 for name in ("operations", "data-writes", "notifications")}
    assert mixed.next() == mixed.next() == (counters, [])
    target.admin.set(update=[("nacm/read-default", "deny")])
    mixed.until(lambda values: values["nacm/read-default"] == "deny")
    assert not set(counters) & set(target.subscribe(on_change("nacm")).synced())


def test_each_result_comes_whole_and_leaves_no_stale_delay(target, server):
    test = "tests/test[id=web][protocol=tcp]"
    collector = target.subscribe(on_change("tests"), on_change("alarms"), encoding="PROTO")
    collector.synced()
    target.admin.set(update=[tcp_check(server)])

    def next_result():
        while True:
            updates, deletes = collector.next()
            if f"{test}/latest/interval-id" in updates:
                return updates, deletes

    (first, _), (second, _) = next_result(), next_result()
    assert second[f"{test}/latest/interval-id"] == first[f"{test}/latest/interval-id"] + 1
    assert {at for at in collector.values if "/latest/" in at} <= set(second)
    assert second[f"{test}/latest/loss-ratio"] == 0.0 and second[f"{test}/latest/avg-delay"] > 0

    server.close()
    updates, deletes = next_result()
    while updates[f"{test}/latest/loss-ratio"] < 100:
        updates, deletes = next_result()
    assert f"{test}/latest/avg-delay" in deletes
    assert not [at for at in collector.values if "/latest/" in at and "delay" in at]
    collector.until(lambda values: any(at.endswith("/is-cleared") for at in values))

    target.admin.set(delete=["checks"])
    collector.until(lambda values: not any(at.startswith("tests/") for at in values))


def test_a_user_who_may_not_read_one_figure_gets_the_rest_of_each_result(start_target, server):
    target = start_target("[users.ops]\ngroups = ['noc']\n")
    rule = {"name": "r", "path": "/ippmd-results:tests/test/latest/start-time", "action": "deny"}
    target.admin.set(update=[("nacm/rule-list[name=noc]", {"group": ["noc"], "rule": [rule]})])
    collector = target.subscribe(on_change("tests/test/latest"), stub=gNMIStub(target.channel("ops")))
    collector.synced()
    target.admin.set(update=[tcp_check(server)])
    for _ in range(3):
        leaves = {at.rsplit("/", 1)[1] for at in collector.next()[0]}
        assert "loss-count" in leaves and "start-time" not in leaves


def test_a_change_that_is_sent_late_has_the_time_when_it_was_made(target):
    target.admin.set(
        update=[("lab/step", [{"name": str(number), "note": "x" * 5000} for number in range(100)])]
    )
    stalled = target.subscribe(on_change("lab"), stub=gNMIStub(target.channel(USER, NARROW_WINDOW)))
    assert stalled.next()
    before, after = (
        target.admin.set()["timestamp"],
        target.admin.set(update=[("lab/motto", "m")])["timestamp"],
    )
    stalled.synced()
    assert stalled.next() == ({"lab/motto": "m"}, [])
    assert before < stalled.last.timestamp < after


@pytest.mark.alone
# pygnmi's thread takes the closing of its channel for a fault.
@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")
def test_pygnmi_creates_a_test_and_hears_of_its_health_within_a_second(target, server):
    wanted = {"subscription": [{"path": "ippmd-results:tests/test[id=web]", "mode": "on_change"}]}
    stream = target.admin.subscribe2(wanted)
    target.cleanup.callback(stream.close)
    assert stream.get_update(PATIENCE)["sync_response"]
    target.admin.set(update=[tcp_check(server)], encoding="json_ietf")
    test = {}

    def hear(health):
        while test.get("health") != health:
            test.update({it["path"]: it["val"] for it in stream.get_update(PATIENCE)["update"]["update"]})
        assert 0 <= time.time() - datetime.fromisoformat(test["since"]).timestamp() < 1

    hear("ok")
    assert int(test["latest/sent-packets"]) > 0 and int(test["latest/avg-delay"]) > 0
    server.close()
    hear("down")


def test_a_client_that_misses_changes_is_told(target):
    target.admin.set(
        update=[("lab/step", [{"name": str(number), "note": "x" * 5000} for number in range(100)])]
    )
    stalled = target.subscribe(on_change("lab"), stub=gNMIStub(target.channel(USER, NARROW_WINDOW)))
    assert stalled.next()
    for number in range(70):
        target.admin.set(update=[("lab/mtu", 100 + number)])
    with refused("DATA_LOSS", "subscribe again"):
        list(stalled.call)


def test_bad_subscriptions_are_refused_with_their_cause(target):
    many = [subscription("lab", mode="SAMPLE", sample_interval=10**9 + number) for number in range(65)]
    for paths, fields, code, cause in [
        ([], {}, "INVALID_ARGUMENT", "at least one path"),
        (["lab/nothing"], {}, "UNIMPLEMENTED", "/lab/nothing"),
        (
            [subscription("lab", mode="SAMPLE", sample_interval=10)],
            {},
            "INVALID_ARGUMENT",
            "at least 100000000",
        ),
        ([subscription("netconf-state", mode="ON_CHANGE")], {}, "INVALID_ARGUMENT", "has no ON_CHANGE"),
        (["lab"], {"qos": {"marking": 46}}, "UNIMPLEMENTED", "qos"),
        (many, {}, "RESOURCE_EXHAUSTED", "64 combinations"),
    ]:
        with refused(code, cause):
            target.subscribe(*paths, **fields).synced()
    with refused("INVALID_ARGUMENT", "no subscription yet"):
        next(target.stub.Subscribe(iter([pb.SubscribeRequest(poll={})])))
    for mode in "STREAM", "POLL":
        collector = target.subscribe("lab/motto", mode=mode)
        collector.requests.put(pb.SubscribeRequest(subscribe={}))
        assert collector.synced() == {}
        with refused("INVALID_ARGUMENT", "has its subscription"):
            collector.next()


def test_a_cancelled_rpc_makes_room_for_another(target):
    collectors = [target.subscribe("lab/motto") for _ in range(64)]
    assert all(collector.synced() == {} for collector in collectors)
    with refused("RESOURCE_EXHAUSTED", "64 RPCs"):
        target.subscribe("lab/motto").synced()
    for collector in collectors:
        collector.close()
    wait_for(lambda: rpc_threads(target) == 0, "the threads to end")
    assert target.subscribe("lab/mtu").synced() == {"lab/mtu": 1500}


def test_a_client_that_reads_nothing_holds_up_nobody(target):
    steps = [{"name": str(number), "note": "x" * 5000} for number in range(1000)]
    target.admin.set(update=[("lab/step", steps)])
    stalled = target.subscribe(sampled("lab"), stub=gNMIStub(target.channel(USER, NARROW_WINDOW)))
    assert stalled.next()
    target.admin.set(update=[("lab/motto", "m")])
    sizes = [response.ByteSize() for response in target.subscribe("lab", mode="ONCE").call]
    assert sum(sizes) > 5_000_000 and max(sizes) < 70_000
    target.agent.stop()
    with refused("UNAVAILABLE"):
        list(stalled.call)
