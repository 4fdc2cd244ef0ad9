"""Configuration of the `lab` module, which has one node of every kind, and partial locks on it."""

from lxml import etree
from ncclient.manager import Manager

from harness import ROOT

LAB = "urn:example:lab"
LAB_MODULE = ROOT / "tests/netconf/lab/lab@2026-01-01.yang"
PARTIAL_LOCK = "urn:ietf:params:xml:ns:netconf:partial-lock:1.0"
WITH_LAB = ["--yang-dir", LAB_MODULE.parent]


def lab(content: str) -> str:
    """The prefixes `nc` and `y` are those of NETCONF and of YANG."""
    prefixes = 'xmlns:nc="urn:ietf:params:xml:ns:netconf:base:1.0" xmlns:y="urn:ietf:params:xml:ns:yang:1"'
    return f'<lab xmlns="{LAB}" {prefixes}>{content}</lab>'


def motto(text: object) -> str:
    return lab(f"<motto>{text}</motto>")


def port(name: str, content: str = "") -> str:
    return f"<port><name>{name}</name>{content}</port>"


def hiding(user: str, path: str) -> str:
    """Access rules that let everyone write, and keep `user` from what is at that path of the module."""
    return f"""<nacm xmlns="urn:ietf:params:xml:ns:yang:ietf-netconf-acm">
        <write-default>permit</write-default>
        <groups><group><name>g</name><user-name>{user}</user-name></group></groups>
        <rule-list><name>l</name><group>g</group>
          <rule><name>r</name><path xmlns:l="{LAB}">{path}</path><action>deny</action></rule>
        </rule-list></nacm>"""


def lock_request(*select: str) -> etree._Element:
    """A `partial-lock` in whose expressions the prefix `l` is the module's."""
    request = etree.Element(f"{{{PARTIAL_LOCK}}}partial-lock", nsmap={None: PARTIAL_LOCK, "l": LAB})
    for text in select:
        etree.SubElement(request, f"{{{PARTIAL_LOCK}}}select").text = text
    return request


def partial_lock(session: Manager, *select: str) -> tuple[int, list[str]]:
    """The id of the new lock, and its nodes without their prefixes."""
    reply = etree.fromstring(session.dispatch(lock_request(*select)).xml.encode())
    return int(reply.findtext(f"{{{PARTIAL_LOCK}}}lock-id")), locked_nodes(reply)


def unlock_request(lock_id: int) -> str:
    return f'<partial-unlock xmlns="{PARTIAL_LOCK}"><lock-id>{lock_id}</lock-id></partial-unlock>'


def partial_unlock(session: Manager, lock_id: int) -> None:
    assert session.dispatch(etree.fromstring(unlock_request(lock_id))).ok


def locked_nodes(parent: etree._Element) -> list[str]:
    return [node.text.replace("lab:", "") for node in parent.iterfind("{*}locked-node")]
