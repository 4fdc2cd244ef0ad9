"""TWAMP configuration to commit with ncclient, and ways to read what comes of it."""

import base64
import random

from lxml import etree
from ncclient.manager import Manager

from stamp_model import leaves

TWAMP = "urn:ietf:params:xml:ns:yang:ietf-twamp"
OURS = "urn:ippmd:yang:ippmd-twamp"
SECRET = b"two ways"


def loopback_address() -> str:
    """An address whose ports no other test uses."""
    return "127." + ".".join(str(random.randrange(2, 255)) for _ in range(3))


def ours(**values: object) -> str:
    """Leaves that ippmd-twamp adds."""
    return "".join(
        '<{0} xmlns="{1}">{2}</{0}>'.format(name.replace("_", "-"), OURS, value)
        for name, value in values.items()
    )


def twamp(**roles: str) -> str:
    return f'<twamp xmlns="{TWAMP}">{leaves(**roles)}</twamp>'


def key_chain(key_id: str = "alice", secret: bytes = SECRET) -> str:
    return leaves(key_chain=leaves(key_id=key_id, secret_key=base64.b64encode(secret).decode()))


def preferences(*modes: str) -> str:
    entries = (leaves(priority=priority, mode=mode) for priority, mode in enumerate(modes))
    return "".join(leaves(mode_preference_chain=entry) for entry in entries)


def connection(*more: str, name: str = "far", **values: object) -> str:
    return leaves(ctrl_connection=leaves(name=name, **values) + "".join(more))


def request(*more: str, name: str = "t", **values: object) -> str:
    return leaves(test_session_request=leaves(name=name, **values) + "".join(more))


def sender(*more: str, name: str = "t", **values: object) -> str:
    return leaves(test_session=leaves(name=name, **values) + "".join(more))


def state(session: Manager) -> etree._Element:
    return session.get(("subtree", twamp())).data_ele[0]
