"""gNMI's Capabilities, Get and Set, with pygnmi and grpcurl."""

import json
import shutil
import time

import pytest

from gnmi_client import gnmi_path_generator as path
from gnmi_client import grpc, pb, refused, value
from harness import USER, lint, run, skip_unless_ci
from lab_model import partial_lock
from loopback import NETCONF

LAB = {
    "motto": "m",
    "tag": ["x", "y"],
    "port": [{"name": "a", "number": 1}, {"name": "b", "speed": 10}],
    "route": [{"prefix": "::/0", "metric": 1, "via": "a"}, {"prefix": "::/0", "metric": 2, "via": "b"}],
}


def running(target):
    """What is set in the container `lab`, as NETCONF has it: each leaf's name and value."""
    with target.agent.connect() as session:
        leaves = session.get_config("running").data_ele.iterfind("{*}lab//*")
    return " ".join(f"{leaf.tag.split('}')[1]}={leaf.text or ''}" for leaf in leaves if len(leaf) == 0)


def test_capabilities_list_the_modules_of_the_library(target):
    capabilities = target.admin.capabilities()
    assert capabilities["supported_encodings"] == ["json", "json_ietf", "proto"]
    assert capabilities["gnmi_version"] == "0.10.0"
    names = target.get("yang-library/module-set/module/name").values()
    assert sorted(model["name"] for model in capabilities["supported_models"]) == sorted(names)
    assert {"name": "lab", "organization": "", "version": "2026-01-01"} in capabilities["supported_models"]


def test_get_expands_wildcards_and_names_paths_as_it_was_asked(target):
    target.admin.set(update=[("lab", LAB)])
    speeds = {"lab/port[name=a]/speed": 1000, "lab/port[name=b]/speed": 10}
    for asked in (
        "lab/port/speed",
        "lab:lab/port[name=*]/speed",
        "lab/*/speed",
        "lab:/.../speed",
        "openconfig:/*/port/speed",
    ):
        assert target.get(asked) == speeds, asked
    assert (
        target.get("rfc7951:/lab/motto") == target.get("openconfig:/lab:lab/motto") == {"lab:lab/motto": "m"}
    )
    assert target.get("lab/route[metric=2]/via") == {"lab/route[metric=2][prefix=::/0]/via": "b"}
    assert target.get("lab/port/name") == {"lab/port[name=a]/name": "a", "lab/port[name=b]/name": "b"}
    assert target.get("tag", prefix="lab") == {"lab/tag": ["x", "y"]}
    assert target.get("lab/port[name=b]/...") == {"lab/port[name=b]": {"lab:name": "b", "lab:speed": 10}}

    request = pb.GetRequest(
        prefix=path("lab:lab", "edge"), path=[path("mtu"), path("port")], encoding="JSON_IETF"
    )
    first, second = target.stub.Get(request).notification
    assert (first.prefix.target, first.prefix.origin, len(second.update)) == ("edge", "lab", 2)
    assert first.update[0].val.json_ietf_val == b"1500" and 0 < first.timestamp <= time.time_ns()


def test_get_tells_configuration_from_state(target):
    target.admin.set(update=[("lab", LAB)])
    config, state, operational, everything = (
        set(target.get("nacm", datatype=kind)["nacm"]) for kind in ("config", "state", "operational", "all")
    )
    assert "ietf-netconf-acm:enable-nacm" in config - state
    assert "ietf-netconf-acm:denied-operations" in state - config
    assert state == operational and everything == config | state
    (whole,) = target.get("/", datatype="config", encoding="json_ietf").values()
    assert whole.pop("lab:lab")["route"] == LAB["route"]
    lint(whole, "config")
    target.admin.set(replace=[("/", whole)])
    assert running(target) == ""


def test_typed_values_go_in_and_come_out(target):
    scalars = [pb.TypedValue(string_val=tag) for tag in "xy"]
    values = {
        "motto": pb.TypedValue(string_val='"7"'),
        "mtu": pb.TypedValue(uint_val=9000),
        "tag": pb.TypedValue(leaflist_val=pb.ScalarArray(element=scalars)),
        "port[name=a]/dhcp": pb.TypedValue(bool_val=True),
        "port[name=a]/medium": pb.TypedValue(string_val="lab:copper"),
        "alarm/level": pb.TypedValue(uint_val=0),
        "alarm/low": pb.TypedValue(int_val=-3),
        "ratio": pb.TypedValue(double_val=0.07),
        "open": pb.TypedValue(bool_val=False),
        "logo": pb.TypedValue(bytes_val=b"\0\xff"),
    }
    updates = [pb.Update(path=path(at), val=it) for at, it in values.items()]
    target.stub.Set(pb.SetRequest(prefix=path("lab"), update=updates))
    assert running(target) == (
        'motto="7" mtu=9000 tag=x tag=y name=a medium=lab:copper dhcp= '
        "level=0 low=-3 ratio=0.07 open=false logo=AP8="
    )
    reply = target.stub.Get(pb.GetRequest(prefix=path("lab"), path=map(path, values), encoding="PROTO"))
    assert [it.update[0].val for it in reply.notification] == list(values.values())

    decimal = pb.TypedValue(decimal_val=pb.Decimal64(digits=-5, precision=2))
    target.stub.Set(pb.SetRequest(update=[pb.Update(path=path("lab/ratio"), val=decimal)]))
    (notification,) = target.stub.Get(pb.GetRequest(path=[path("lab/ratio")])).notification
    assert value(notification.update[0].val) == "-0.05"


def test_set_deletes_then_replaces_then_updates(target):
    target.admin.set(update=[("lab", LAB)])
    reply = target.admin.set(
        prefix="lab:lab",
        update=[("port[name=b]/number", 2), ("motto", "first"), ("motto", "second"), ("tag", ["z"])],
        replace=[("port[name=b]", {"serial": "s"}), ("tag", ["y"])],
        delete=["motto", "route[metric=1]", "*/number", "port[name=absent]/speed", "alarm"],
    )
    assert [it["op"] for it in reply["response"]] == ["DELETE"] * 5 + ["REPLACE"] * 2 + ["UPDATE"] * 4
    assert (
        running(target)
        == "motto=second tag=y tag=z name=a name=b number=2 serial=s prefix=::/0 metric=2 via=b"
    )

    target.admin.set(delete=["/"], update=[("lab/step", [{"name": name} for name in "abc"])])
    target.admin.set(replace=[("lab/step", [{"name": name} for name in "cda"])], encoding="json_ietf")
    target.admin.set(update=[("lab/port", {"lab:port": LAB["port"]}), ("lab/port[name=c]/name", '"c"')])
    target.admin.set(replace=[("lab/port", [{"name": "b"}, {"name": "c"}])])
    assert running(target) == "name=b name=c name=c name=d name=a"
    target.admin.set(replace=[("lab/port", []), ("lab/step", [])])
    assert target.admin.set()["timestamp"] and running(target) == ""


def test_a_set_is_one_transaction(target):
    # Neither update is valid without the other.
    target.admin.set(update=[("lab/port[name=a]/peer", "b"), ("lab/port[name=b]/peer", "a")])
    before = running(target)
    with refused("INVALID_ARGUMENT", "The low mark is above the high one."):
        target.admin.set(delete=["lab/port"], update=[("lab/alarm", {"level": 1, "low": 2, "high": 1})])
    with refused("INVALID_ARGUMENT", "wavelength"):
        target.admin.set(update=[("lab/motto", "m"), ("lab/port[name=a]/wavelength", 1550)])
    assert running(target) == before == "name=a peer=b name=b peer=a"


def test_a_set_respects_a_partial_lock(target):
    target.admin.set(update=[("lab/port[name=a]/speed", 1), ("lab/port[name=b]/speed", 1)])
    with target.agent.connect() as session:
        partial_lock(session, "/l:lab/l:port[l:name='a']")
        with refused("FAILED_PRECONDITION", "partial lock"):
            target.admin.set(delete=["lab/port"])
        target.admin.set(delete=["lab/port[name=b]"])
    assert running(target) == "name=a speed=1"


def test_a_set_respects_locks_and_is_saved(start_target):
    target = start_target("[datastore]\nstartup = true")
    with target.agent.connect() as session:
        with session.locked("running"), refused("FAILED_PRECONDITION", "lock"):
            target.admin.set(update=[("lab/motto", "m")])
        site = f'<config xmlns="{NETCONF}"><site xmlns="urn:example:lab"><city>Oslo</city></site></config>'
        session.edit_config(site, target="candidate")
        session.commit(confirmed=True)
        with refused("FAILED_PRECONDITION", "awaiting confirmation"):
            target.admin.set(delete=["site"])
        session.commit()
        target.admin.set(update=[("lab/motto", "kept")])
        assert session.get_config("startup").data_ele.findtext("{*}lab/{*}motto") == "kept"


def test_bad_requests_are_refused_with_their_cause(target):
    target.admin.set(update=[("lab", LAB)])
    before = running(target)
    for asked, code, cause in [
        ("lab/port[name=c]", "NOT_FOUND", "there is no data at /lab/port[name=c]"),
        ("lab/pört%41", "UNIMPLEMENTED", 'there is no node "pört%41" in "lab"'),
        ("lab/port/reset", "UNIMPLEMENTED", "no node"),
        ("ietf-stamp:lab", "UNIMPLEMENTED", "of ietf-stamp"),
        ("cli:/lab", "UNIMPLEMENTED", 'no origin "cli"'),
        ("lab/port[id=a]", "INVALID_ARGUMENT", 'no key "id"'),
        ("lab/route[metric=low]", "INVALID_ARGUMENT", "low"),
        ("a/" * 65, "INVALID_ARGUMENT", "64 elements"),
    ]:
        with refused(code, cause):
            target.get(asked)
    for at, given, code, cause in [
        ("lab/nothing", 1, "NOT_FOUND", "/lab/nothing"),
        ("lab/mtu", 1, "INVALID_ARGUMENT", "No link has such an MTU."),
        ("lab/mtu", None, "INVALID_ARGUMENT", "has no value"),
        ("lab", '{"motto":"a"},"lab:site":{"city":"b"}', "INVALID_ARGUMENT", "not well-formed"),
        ("/", 5, "INVALID_ARGUMENT", "JSON object"),
        ("lab", [], "INVALID_ARGUMENT", "one node"),
        ("lab/port[name=a]", {}, "INVALID_ARGUMENT", "replaced by nothing"),
        ("lab/port[name=a]", {"name": "b"}, "INVALID_ARGUMENT", "other keys"),
        ("lab/port[name=a]/name", "b", "INVALID_ARGUMENT", "a key cannot be changed"),
        ("lab/port[name=a]/errors", 1, "INVALID_ARGUMENT", "state"),
        ("lab/port/speed", 1, "INVALID_ARGUMENT", "all its keys"),
        ("lab/route[metric=1]", {"via": "c"}, "INVALID_ARGUMENT", "all its keys"),
        ("lab/*/via", "c", "INVALID_ARGUMENT", "wildcards"),
        ("lab/port[name=*]", {"name": "z"}, "INVALID_ARGUMENT", "wildcards"),
        ("lab", '""', "INVALID_ARGUMENT", "JSON object"),
        ("lab", [None], "INVALID_ARGUMENT", "JSON object"),
    ]:
        with refused(code, cause):
            target.admin.set(replace=[(at, given)])
    extension = [{"master_arbitration": {}}]
    for call, request, code, cause in [
        (target.stub.Set, pb.SetRequest(delete=[path("lab/port[name=a]/name")]), "INVALID_ARGUMENT", "key"),
        (target.stub.Set, pb.SetRequest(delete=[pb.Path(element=["site"])]), "UNIMPLEMENTED", "deprecated"),
        (
            target.stub.Set,
            pb.SetRequest(delete=[path("lab")], extension=extension),
            "UNIMPLEMENTED",
            "extension",
        ),
        (target.stub.Set, pb.SetRequest(update=[{"path": path("lab/motto")}]), "INVALID_ARGUMENT", "`val`"),
        (target.stub.Get, pb.GetRequest(encoding="ASCII"), "UNIMPLEMENTED", "encoding is unsupported"),
        (target.stub.Get, pb.GetRequest(use_models=[{"name": "lab"}]), "UNIMPLEMENTED", "use_models"),
        (target.stub.Get, pb.GetRequest(path=[path("lab")] * 1001), "RESOURCE_EXHAUSTED", "1000 paths"),
    ]:
        with refused(code, cause):
            call(request)
    assert running(target) == before


def test_bad_messages_end_only_their_own_rpc(start_target):
    channel = start_target("[management]\nmemory-mib = 32").channel(USER)
    for method, message, code, cause in [
        ("Get", b"\x12\xff", "INVALID_ARGUMENT", "failed to decode"),
        ("Set", b"\x32\x00", "UNIMPLEMENTED", "union_replace"),
        ("Set", b"\x22\x00" * 100_000, "RESOURCE_EXHAUSTED", "memory-mib"),
        ("Set", bytes(33 << 20), "RESOURCE_EXHAUSTED", "may have 33554432"),
        ("Reboot", b"", "UNIMPLEMENTED", "no such method"),
    ]:
        with refused(code, cause):
            channel.unary_unary(f"/gnmi.gNMI/{method}")(message)
    with refused("UNIMPLEMENTED", "compression"):
        channel.unary_unary("/gnmi.gNMI/Get")(bytes(1000), compression=grpc.Compression.Gzip)
    with refused("INVALID_ARGUMENT", "before a whole request"):
        channel.stream_unary("/gnmi.gNMI/Get")(iter([]))
    assert b"ietf-stamp" in channel.unary_unary("/gnmi.gNMI/Capabilities")(b"")


@pytest.fixture
def grpcurl(target, authority):
    if not shutil.which("grpcurl"):
        skip_unless_ci("grpcurl is missing: `scripts/setup peers` installs it")
    certificate, key = authority.issue(USER)
    login = ["-cacert", authority.certificate, "-cert", certificate, "-key", key]

    def call(*words, request=None):
        data = ["-d", json.dumps(request)] if request else []
        return run("grpcurl", *login, *data, f"127.0.0.1:{target.port}", *words)

    return call


def test_grpcurl_needs_no_proto_file(grpcurl):
    assert grpcurl("list") == "gnmi.gNMI\n"
    assert grpcurl("list", "gnmi.gNMI").split() == [
        f"gnmi.gNMI.{it}" for it in ("Capabilities", "Get", "Set", "Subscribe")
    ]
    assert "map<string, string> key = 2;" in grpcurl("describe", "gnmi.PathElem")
    assert json.loads(grpcurl("gnmi.gNMI/Capabilities"))["gNMIVersion"] == "0.10.0"
    speed = {"elem": [{"name": "lab"}, {"name": "port", "key": {"name": "a"}}, {"name": "speed"}]}
    update = {"path": speed, "val": {"uintVal": "10"}}
    reply = json.loads(grpcurl("gnmi.gNMI/Set", request={"update": [update]}))
    assert reply["response"] == [{"path": speed, "op": "UPDATE"}]
    reply = json.loads(grpcurl("gnmi.gNMI/Get", request={"path": [speed], "encoding": "PROTO"}))
    assert reply["notification"][0]["update"] == [update]
    once = {"subscription": [{"path": speed}], "mode": "ONCE", "encoding": "PROTO"}
    printed = "".join(grpcurl("gnmi.gNMI/Subscribe", request={"subscribe": once}).split())
    assert printed.endswith('"val":{"uintVal":"10"}}]}}{"syncResponse":true}')
