"""Changes that do not overlap give one datastore, in any order and through either protocol."""

import random
from urllib.parse import quote

from lxml import etree

from local import Local, edit_config
from loopback import NETCONF

NS = "urn:example:lab"
PORT_LEAVES = {"speed": ["1", "1000"], "serial": ["s", "<&>"], "dhcp": [""], "address": ["192.0.2.1", "::1"]}
# A leaf is (port, name), with None for a leaf of `lab` itself.
VALUES = {(None, "motto"): ["a", "b c"], (None, "mtu"): ["68", "1500"]}
VALUES |= {(port, leaf): values for port in ("a", "b/c") for leaf, values in PORT_LEAVES.items()}
OTHER_CASE = {"dhcp": "address", "address": "dhcp"}


def random_settings(rng):
    chosen = {}
    for port, leaf in rng.sample(list(VALUES), rng.randint(2, 7)):
        if (port, OTHER_CASE.get(leaf)) not in chosen:
            chosen[port, leaf] = rng.choice(VALUES[port, leaf])
    return chosen


def xml(changes, rng, operation="merge"):
    """None deletes a leaf. Every element has a random place among its siblings, keys included."""
    lab = etree.Element("lab", {f"{{{NETCONF}}}operation": operation}, xmlns=NS)
    parents = {None: lab} | {port: etree.Element("port") for port in ("a", "b/c")}
    for (port, leaf), value in [*changes.items(), (("a", "name"), "a"), (("b/c", "name"), "b/c")]:
        element = etree.Element(leaf, {f"{{{NETCONF}}}operation": "delete"} if value is None else {})
        element.text = value
        parents[port].insert(rng.randint(0, len(parents[port])), element)
    for port in "a", "b/c":
        lab.insert(rng.randint(0, len(lab)), parents[port])
    return etree.tostring(lab, encoding="unicode")


def through_restconf(curl, port, leaf, value, rng):
    holder = "data/lab:lab" + (f"/port={quote(port, safe='')}" if port else "")
    if value is None:
        return curl("DELETE", f"{holder}/{leaf}")
    element = etree.Element(leaf, xmlns=NS)
    element.text = value
    member = [None] if leaf == "dhcp" else int(value) if value.isdigit() else value
    outer = {"lab:port": [{leaf: member}]} if port else {"lab:lab": {leaf: member}}
    spellings = [
        ("PUT", f"{holder}/{leaf}", {f"lab:{leaf}": member}),
        ("PUT", f"{holder}/{leaf}", etree.tostring(element, encoding="unicode")),
        ("PATCH", holder, outer),
    ]
    return curl(*rng.choice(spellings))


def running(session):
    (lab,) = session.call("<get-config><source><running/></source></get-config>")
    leaves = [it for it in lab.iter() if len(it) == 0 and not it.tag.endswith("}name")]
    return {(it.getparent().findtext("{*}name"), etree.QName(it).localname): it.text or "" for it in leaves}


def test_changes_give_the_same_datastore_in_any_order_through_netconf_and_restconf(start_restconf):
    agent, curl = start_restconf()
    rng = random.Random(6241)
    changed_cases = 0
    with Local(agent) as session:
        for _ in range(30):
            before, changes = random_settings(rng), random_settings(rng)
            displaced = {(port, OTHER_CASE.get(leaf)) for port, leaf in changes} & set(before)
            changes = {leaf: None for leaf in before if leaf in displaced or rng.random() < 0.3} | changes
            expected = {leaf: value for leaf, value in (before | changes).items() if value is not None}
            changed_cases += len(displaced)
            for protocol in "netconf", "netconf", "netconf", "restconf":
                session.call(edit_config(xml(before, rng, "replace")))
                if protocol == "netconf":
                    session.call(edit_config(xml(changes, rng)))
                else:
                    for leaf in rng.sample(list(changes), len(changes)):
                        # These are several edits, so the new case may have removed the old one already.
                        allowed = (201, 204, 404) if leaf in displaced else (201, 204)
                        assert through_restconf(curl, *leaf, changes[leaf], rng).status in allowed
                assert running(session) == expected, (protocol, before, changes)
    assert changed_cases > 3
