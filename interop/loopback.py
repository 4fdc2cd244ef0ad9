"""A STAMP test that one agent runs against itself, for clients to commit."""

import random
import socket

from lxml import etree
from ncclient.manager import Manager

from harness import ROOT, wait_for

NETCONF = "urn:ietf:params:xml:ns:netconf:base:1.0"
STAMP = "urn:ietf:params:xml:ns:yang:ietf-stamp"
STATE_FILTER = f'<stamp-state xmlns="{STAMP}"/>'


class Loopback:
    """examples/loopback.xml, on ports that are free."""

    def __init__(self) -> None:
        self.sender_port, self.reflector_port = free_udp_ports(2)
        example = (ROOT / "examples/loopback.xml").read_text()
        self.file = example.replace(">50001<", f">{self.sender_port}<").replace(
            ">8620<", f">{self.reflector_port}<"
        )
        self.xml = etree.tostring(etree.fromstring(self.file), encoding="unicode")
        self.config = f'<config xmlns="{NETCONF}">{self.xml}</config>'

    def assert_running(self, session: Manager) -> None:
        """Fails unless the test is in the running datastore, and its probes are being answered."""
        running = session.get_config("running").data_ele
        assert running.findtext(".//{*}stamp-session-sender//{*}sender-udp-port") == str(self.sender_port)
        answered = ".//{*}current-stats/{*}rcv-packets"
        wait_for(
            lambda: int(session.get(("subtree", STATE_FILTER)).data_ele.findtext(answered, "0")), "a reply"
        )


def free_udp_ports(count: int) -> list[int]:
    """Ports that ietf-stamp lets a sender use, above those that Linux hands out by itself."""
    ports = []
    for port in random.sample(range(61000, 65536), 500):
        with socket.socket(type=socket.SOCK_DGRAM) as probe:
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
        ports.append(port)
        if len(ports) == count:
            return ports
    raise AssertionError("no UDP port is free")
