"""Configured subscriptions to commit with ncclient, and a collector on netgauze that receives them."""

import json
import os
import queue
import socket
import subprocess
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass

from lxml import etree
from ncclient.manager import Manager

from harness import PATIENCE, wait_for
from namespaces import Host
from stamp_model import leaves, text

SO_RCVBUFFORCE = 33
IETF = "urn:ietf:params:xml:ns:yang:ietf-"
SUBSCRIBED, PUSH = f"{IETF}subscribed-notifications", f"{IETF}yang-push"
RECEIVERS, UDP_NOTIF = f"{IETF}subscribed-notif-receivers", f"{IETF}udp-notif-transport"
OURS = "urn:ippmd:yang:ippmd-udp-notif"
CHAINS = "/ietf-key-chain:key-chains"
STREAM = "<stream>NETCONF</stream>"
ON_CHANGE = f'<on-change xmlns="{PUSH}"/>'


@dataclass
class Message:
    source: str
    publisher_id: int
    message_id: int
    # The length of each.
    datagrams: list[int]
    # In netgauze's own types, for the notifications that it has them for.
    parsed: dict | None
    payload: dict

    @property
    def event(self) -> dict:
        """The notification, without its envelope."""
        inside = self.payload["ietf-notification:notification"]
        return {name: value for name, value in inside.items() if name != "eventTime"}

    @property
    def name(self) -> str:
        (name,) = self.event
        return name.split(":")[1]

    @property
    def content(self) -> dict:
        (content,) = self.event.values()
        return content


class Collector:
    def __init__(self, process: subprocess.Popen, port: int) -> None:
        self.port = port
        self.seen: list[Message] = []
        self._lines: queue.SimpleQueue[str] = queue.SimpleQueue()
        self._put_back: list[Message] = []
        self.reader = threading.Thread(target=lambda: [self._lines.put(line) for line in process.stdout])
        self.reader.start()

    def next(self) -> Message:
        self.seen.append(self._put_back.pop() if self._put_back else self._receive())
        return self.seen[-1]

    def put_back(self) -> None:
        """Has the last message come again."""
        self._put_back.append(self.seen.pop())

    def _receive(self) -> Message:
        line = json.loads(self._lines.get(timeout=PATIENCE))
        assert "error" not in line, line
        return Message(**line)

    def expect(self, name: str) -> Message:
        """The very next message, which must have this name."""
        message = self.next()
        assert message.name == name, message
        return message

    def until(self, name: str) -> Message:
        """The next message of this name. Others are passed over."""
        while (message := self.next()).name != name:
            pass
        return message

    def assert_no_gap(self) -> None:
        assert [message.message_id for message in self.seen] == list(range(1, len(self.seen) + 1))


@contextmanager
def collecting(
    address: str = "127.0.0.1", port: int = 0, host: Host | None = None, buffer: int | None = 4 << 20
) -> Iterator[Collector]:
    """A large `buffer` makes up for a loaded machine. Without one, the socket has the system's default."""
    with host.entered() if host else nullcontext():
        bound = socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET, socket.SOCK_DGRAM)
    if buffer:
        bound.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE if os.geteuid() == 0 else socket.SO_RCVBUF, buffer)
    bound.bind((address, port))
    with (
        bound,
        subprocess.Popen("netgauze-collector", stdin=bound, stdout=subprocess.PIPE, text=True) as process,
    ):
        collector = Collector(process, bound.getsockname()[1])
        try:
            yield collector
        finally:
            process.kill()
            collector.reader.join()


def subscriptions(*entries: str, instances: Sequence[str] = ()) -> str:
    listed = f'<receiver-instances xmlns="{RECEIVERS}">{"".join(instances)}</receiver-instances>'
    return (
        f'<subscriptions xmlns="{SUBSCRIBED}">{"".join(entries)}{listed if instances else ""}</subscriptions>'
    )


def subscription(number: int, *terms: str, to: Sequence[str] = ("noc",), **values: object) -> str:
    """Each receiver has the name of its instance."""
    transport = f'<transport xmlns:u="{UDP_NOTIF}">u:udp-notif</transport>'
    reference = f'<receiver-instance-ref xmlns="{RECEIVERS}">{{0}}</receiver-instance-ref>'
    receivers = "".join(f"<receiver><name>{{0}}</name>{reference}</receiver>".format(name) for name in to)
    content = leaves(id=number, **values) + "".join(terms) + transport
    return f"<subscription>{content}<receivers>{receivers}</receivers></subscription>"


def instance(port: int, *more: str, name: str = "noc", address: str = "127.0.0.1", **values: object) -> str:
    content = leaves(remote_address=address, remote_port=port, **values) + "".join(more)
    receiver = f'<udp-notif-receiver xmlns="{UDP_NOTIF}">{content}</udp-notif-receiver>'
    return f"<receiver-instance><name>{name}</name>{receiver}</receiver-instance>"


def ours(name: str, value: object) -> str:
    return f'<{name} xmlns="{OURS}">{value}</{name}>'


def events(xpath: str) -> str:
    return STREAM + leaves(stream_xpath_filter=xpath)


def datastore(name: str, xpath: str = "") -> str:
    selection = f'<datastore-xpath-filter xmlns="{PUSH}">{xpath}</datastore-xpath-filter>' if xpath else ""
    return f'<datastore xmlns="{PUSH}" xmlns:ds="{IETF}datastores">ds:{name}</datastore>{selection}'


def periodic(centiseconds: int) -> str:
    return f'<periodic xmlns="{PUSH}"><period>{centiseconds}</period></periodic>'


def chains(*names: object, size: int = 0) -> str:
    """Configuration that starts nothing. With a `size`, each has a description of so many characters."""
    description = leaves(description="é" * size) if size else ""
    entries = "".join(leaves(key_chain=leaves(name=name) + description) for name in names)
    return f'<key-chains xmlns="{IETF}key-chain">{entries}</key-chains>'


def state(session: Manager) -> etree._Element:
    return session.get(("subtree", f'<subscriptions xmlns="{SUBSCRIBED}"/>')).data_ele[0]


def await_state(session: Manager, **expected: object) -> etree._Element:
    """Waits until the first leaf of each name has that value."""

    def found() -> list[etree._Element]:
        now = state(session)
        matches = all(text(now, name.replace("_", "-")) == str(value) for name, value in expected.items())
        return [now] if matches else []

    return wait_for(found, f"the state {expected}")[0]
