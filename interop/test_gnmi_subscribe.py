"""gNMI's Subscribe, in each of its modes."""

from pathlib import Path

from gnmi_client import TENTH_OF_A_SECOND, gNMIStub, pb, refused, subscription
from gnmi_client import gnmi_path_generator as path
from harness import USER, wait_for


def sampled(at, **fields):
    return subscription(at, mode="SAMPLE", sample_interval=TENTH_OF_A_SECOND, **fields)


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
    # Without this, gRPC would widen its window to take all that comes.
    stalled = target.subscribe(
        sampled("lab"), stub=gNMIStub(target.channel(USER, ("grpc.http2.bdp_probe", 0)))
    )
    assert stalled.next()
    target.admin.set(update=[("lab/motto", "m")])
    sizes = [response.ByteSize() for response in target.subscribe("lab", mode="ONCE").call]
    assert sum(sizes) > 5_000_000 and max(sizes) < 70_000
    target.agent.stop()
    with refused("UNAVAILABLE"):
        list(stalled.call)
