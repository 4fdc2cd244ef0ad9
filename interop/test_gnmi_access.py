"""Who gets in by gNMI, and that they see and change what NETCONF would let them."""

from collections import Counter

from lxml import etree

from gnmi_client import gNMIStub, pb, refused, subscription
from harness import IPPMD, USER, run

OPS = "[users.ops]\ngroups = ['noc']\n"


def rules(*entries):
    entries = [{"name": str(number), **entry} for number, entry in enumerate(entries)]
    return "nacm/rule-list[name=noc]", {"group": ["noc"], "rule": entries}


def leaves_of_json(node, above):
    if isinstance(node, dict):
        for name, child in node.items():
            yield from leaves_of_json(child, f"{above}/{name.split(':')[-1]}")
    elif isinstance(node, list):
        for entry in node:
            yield from leaves_of_json(entry, above)
    else:
        yield above, str(node).lower() if isinstance(node, bool) else str(node)


def leaves_of_xml(element, above):
    for child in element:
        path = f"{above}/{etree.QName(child).localname}"
        yield from leaves_of_xml(child, path) if len(child) else [(path, child.text)]


def without_keys(path):
    return "".join(f"/{elem.split('[')[0]}" for elem in path.split("/"))


def test_a_user_sees_what_netconf_shows(start_target, key):
    target = start_target(f"{OPS}authorized-keys = '{key}.pub'")
    ports = [{"name": name, "number": number, "password": "hunter2"} for number, name in enumerate("ab")]
    checks = [
        {"name": name, "enabled": False, "icmp": {"target": "127.0.0.1"}} for name in ("open", "hidden")
    ]
    denied = "/lab:lab/port[name='b']", "/lab:lab/motto", "/ippmd-checks:checks/check[name='hidden']"
    target.admin.set(
        update=[
            ("lab", {"motto": "m", "tag": ["x", "y"], "port": ports}),
            ("vault/secret[name=k]/value", "hunter2"),
            ("checks/check", checks),
            rules(*({"path": path, "access-operations": "read", "action": "deny"} for path in denied)),
        ]
    )
    tops = "lab", "vault", "nacm", "checks", "tests"

    def seen_by(user):
        def shown(leaves):
            # A rule's path is written in another way in XML.
            leaves = [(at, None if at.endswith("/rule/path") else text) for at, text in leaves]
            return Counter(leaf for leaf in leaves if leaf[0].split("/")[1] in tops)

        with target.agent.connect(user) as session:
            netconf = shown(leaves_of_xml(session.get(with_defaults="report-all").data_ele, ""))
        (notification,) = target.pygnmi(user).get(encoding="json_ietf")["notification"]
        assert shown(leaves_of_json(notification["update"][0]["val"], "")) == netconf
        stub = gNMIStub(target.channel(user))
        for mode in "ONCE", "STREAM":
            values = target.subscribe(*tops, stub=stub, mode=mode).synced()
            assert (
                shown(leaf for at, it in values.items() for leaf in leaves_of_json(it, without_keys(at)))
                == netconf
            )
        return netconf

    restricted, everything = seen_by("ops"), seen_by(USER)
    assert {("/lab/port/name", "a"), ("/tests/test/id", "open")} <= set(restricted)
    secret = {("/lab/port/name", "b"), ("/lab/port/password", "hunter2"), ("/tests/test/id", "hidden")}
    assert secret <= set(everything) - set(restricted)
    for name in "b", "absent":
        with refused("NOT_FOUND"):
            target.pygnmi("ops").get(path=[f"lab/port[name={name}]"])


def test_changes_are_hidden_as_the_data_is(start_target):
    target = start_target(OPS)
    target.admin.set(update=[rules({"path": "/lab:lab/port[name='b']", "action": "deny"})])
    collector = target.subscribe("lab/port", "vault", stub=gNMIStub(target.channel("ops")))
    assert collector.synced() == {}
    target.admin.set(update=[("nacm/groups/group[name=others]/user-name", ["somebody"])])
    target.admin.set(update=[("lab/port[name=b]/number", 2), ("vault/secret[name=k]/value", "v")])
    target.admin.set(delete=["lab/port[name=b]"], update=[("lab/port[name=a]/password", "hunter2")])
    assert collector.next() == ({"lab/port[name=a]/name": "a", "lab/port[name=a]/speed": 1000}, [])
    target.admin.set(replace=[rules({"path": "/lab:lab", "action": "deny"})])
    with refused("ABORTED", "access rules"):
        collector.next()


def test_a_change_takes_the_right_to_the_data(start_target):
    target = start_target(OPS)
    ops = target.pygnmi("ops")
    hidden = {"path": "/lab:lab/step[name='b']", "action": "deny"}
    steps = [{"name": name} for name in "ab"]
    target.admin.set(
        update=[
            ("lab/step", steps),
            ("vault/secret[name=k]/value", "v"),
            rules(hidden, {"path": "/lab:lab/step", "action": "permit"}),
        ]
    )
    for change in (
        dict(update=[("lab/step[name=a]/note", "n"), ("lab/motto", "m")]),
        # Whether the guess is right makes no difference.
        dict(update=[("vault/secret[name=k]/value", "v")]),
        dict(delete=["vault/secret[name=k]"]),
        dict(delete=["vault/secret[name=absent]"]),
        dict(delete=["lab"]),
    ):
        with refused("PERMISSION_DENIED"):
            ops.set(**change)
    ops.set(delete=["lab/step"])
    assert target.get("lab/step") == {"lab/step[name=b]": {"lab:name": "b"}}


def test_a_request_takes_the_right_to_its_netconf_operation(start_target):
    target = start_target(OPS)
    ops, stub = target.pygnmi("ops"), gNMIStub(target.channel("ops"))
    polled = target.subscribe("lab", stub=stub, mode="POLL")
    polled.synced()
    for operation, request in [
        ("get-config", lambda: ops.get(path=["lab"], datatype="config")),
        ("get", lambda: ops.get(path=["lab"])),
        ("get", lambda: target.subscribe("lab", stub=stub, mode="ONCE").synced()),
        ("get", polled.poll),
        ("establish-subscription", lambda: target.subscribe("lab", stub=stub).synced()),
        ("edit-config", lambda: ops.set(delete=["lab/motto"])),
        ("copy-config", lambda: ops.set(replace=[("/", {})])),
    ]:
        target.admin.set(replace=[rules({"rpc-name": operation, "action": "deny"})])
        with refused("PERMISSION_DENIED", f'may not run "{operation}"'):
            request()


def test_a_password_logs_in_and_is_never_logged(start_target):
    hashed = run(IPPMD, "hash-password", stdin="open:sesame").strip()
    target = start_target(f"{OPS}password-hash = '{hashed}'", prefix=["env", "IPPMD_LOG=trace"])
    assert target.pygnmi("ops", "open:sesame").get(path=["lab/mtu"])
    anonymous, request = gNMIStub(target.channel(None)), pb.CapabilityRequest()
    basic = "b3BzOm9wZW46c2VzYW1l"
    assert anonymous.Capabilities(request, metadata=[("authorization", f"Basic {basic}")]).gNMI_version
    for stub, metadata, cause in [
        (anonymous, {}, "log in"),
        (anonymous, {"username": "ops"}, "log in"),
        (anonymous, {"username": USER, "password": "open:sesame"}, "wrong"),
        (target.stub, {"username": "ops"}, "not the certificate's user"),
    ]:
        with refused("UNAUTHENTICATED", cause):
            stub.Capabilities(request, metadata=list(metadata.items()))
    target.admin.set(update=[("lab/motto", "m")])
    # Beside the administrator's certificate, the password says who it is.
    with refused("PERMISSION_DENIED"):
        target.stub.Set(
            pb.SetRequest(delete=[{}]), metadata=[("username", "ops"), ("password", "open:sesame")]
        )
    log = target.agent.log.read_text()
    assert "gNMI login refused" in log and "sesame" not in log and basic not in log


def test_a_removed_users_subscriptions_end(start_target):
    target = start_target(OPS)
    stub = gNMIStub(target.channel("ops"))
    slowly = subscription("lab", mode="SAMPLE", sample_interval=2**64 - 1)
    collectors = [target.subscribe(slowly, stub=stub, mode=mode) for mode in ("STREAM", "POLL")]
    assert [collector.synced() for collector in collectors] == [{"lab/mtu": 1500}] * 2
    target.agent.reload(target.agent.settings.read_text().replace("users.ops", "users.other"))
    for collector in collectors:
        with refused("UNAUTHENTICATED", "removed"):
            collector.next()
    with refused("UNAUTHENTICATED"):
        stub.Capabilities(pb.CapabilityRequest())
