"""STAMP configuration to commit with ncclient, and ways to read what comes of it."""

from lxml import etree
from ncclient.manager import Manager

from harness import PATIENCE
from loopback import NETCONF, STAMP, STATE_FILTER

OURS = "urn:ippmd:yang:ippmd-stamp"
NTP_TO_UNIX = 2_208_988_800
KEY = bytes(range(16))
KEY_CHAIN = f"""
    <key-chains xmlns="urn:ietf:params:xml:ns:yang:ietf-key-chain"><key-chain><name>k</name><key>
      <key-id>1</key-id><crypto-algorithm>hmac-sha-256</crypto-algorithm>
      <key-string><hexadecimal-string>{KEY.hex(":")}</hexadecimal-string></key-string>
    </key></key-chain></key-chains>"""
SECURITY = "<security><key-chain>k</key-chain></security>"
EVERY_TLV = """
    <location>true</location><timestamp-information>true</timestamp-information><class-of-service/>
    <direct-measurement>true</direct-measurement><follow-up-telemetry>true</follow-up-telemetry>
    <access-report><access-network>3gpp</access-network></access-report>"""


def leaves(**values: object) -> str:
    """Elements, with dashes for the underscores in their names."""
    return "".join("<{0}>{1}</{0}>".format(name.replace("_", "-"), value) for name, value in values.items())


def ours(name: str, content: object) -> str:
    """A node that ippmd-stamp adds to a session."""
    return f'<{name} xmlns="{OURS}">{content}</{name}>'


def quick_outages() -> str:
    """For a `sender`: it finds an outage before a whole interval of a second is lost, and not after ten."""
    return ours("loss-threshold", 500) + ours("availability", leaves(slot_length=200, consecutive_slots=3))


def sender(*more: str, session_id: int = 1, **values: object) -> str:
    """A session that sends to a stateful reflector."""
    entry = leaves(session_id=session_id, test_session_reflector_mode="stateful", **values) + "".join(more)
    return _role("sender", f"<test-session>{entry}</test-session>")


def reflector(*more: str, session_id: int = 1, mode: str | None = "stateful", **values: object) -> str:
    """An entry of a reflector, whose `mode` holds for all. One commit may name that only once."""
    entry = leaves(session_id=session_id, **values) + "".join(more)
    common = leaves(reflector_mode_state=mode) if mode else ""
    return _role("reflector", f"{common}<test-session>{entry}</test-session>")


def commit(session: Manager, *parts: str) -> None:
    session.edit_config(f'<config xmlns="{NETCONF}">{"".join(parts)}</config>', target="running")


def send(session: Manager, request: str) -> etree._Element:
    """The `rpc-reply` to an operation."""
    return etree.fromstring(session.dispatch(etree.fromstring(request)).xml.encode())


def state(session: Manager, part: str = "") -> etree._Element:
    """All of it, or one container that ippmd-stamp adds to that of the sender."""
    below = f"<stamp-session-sender-state>{ours(part, '')}</stamp-session-sender-state>"
    wanted = f'<stamp-state xmlns="{STAMP}">{below}</stamp-state>' if part else STATE_FILTER
    return session.get(("subtree", wanted)).data_ele[0]


def event(session: Manager, name: str) -> etree._Element:
    """The next event of this name. Others are dropped."""
    while notification := session.take_notification(timeout=PATIENCE):
        if (found := notification.notification_ele.find(f"{{*}}{name}")) is not None:
            return found
    raise AssertionError(f"no {name} came")


def text(node: etree._Element, path: str) -> str | None:
    """The first leaf at `path`, which may start at any depth and has no prefixes."""
    return node.findtext(".//" + "/".join(f"{{*}}{step}" for step in path.split("/")))


def expect(node: etree._Element, expected: dict[str, object]) -> None:
    """Fails unless the leaves at these paths have these values."""
    found = {path: text(node, path) for path in expected}
    assert found == {path: str(value) for path, value in expected.items()}, etree.tostring(node).decode()


def _role(name: str, content: str) -> str:
    return f'<stamp xmlns="{STAMP}"><stamp-session-{name}>{content}</stamp-session-{name}></stamp>'
