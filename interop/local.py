"""NETCONF on an agent's local socket, for tests that make many requests or must see one wait."""

import socket

from lxml import etree

from harness import PATIENCE, Agent
from loopback import NETCONF

END = b"]]>]]>"
CAPABILITY = "<capability>urn:ietf:params:netconf:base:1.0</capability>"
# A whole session, which asks who is logged in, and for what only an administrator may read.
SESSIONS = (
    f"<hello xmlns='{NETCONF}'><capabilities>{CAPABILITY}</capabilities></hello>]]>]]>"
    f"<rpc xmlns='{NETCONF}' message-id='1'><get><filter type='xpath' "
    "select='/netconf-state/sessions | /nacm'/></get></rpc>]]>]]>"
)


class Local:
    """A session. `preamble` is sent before the hello."""

    def __init__(self, agent: Agent, preamble: str = "") -> None:
        self.socket = socket.socket(socket.AF_UNIX)
        self.socket.settimeout(PATIENCE)
        self.socket.connect(str(agent.state_dir / "netconf.sock"))
        self.unread = b""
        hello = f"<hello xmlns='{NETCONF}'><capabilities>{CAPABILITY}</capabilities></hello>"
        self.socket.sendall(f"{preamble}{hello}".encode() + END)
        self.receive()

    def __enter__(self) -> "Local":
        return self

    def __exit__(self, *_: object) -> None:
        self.socket.close()

    def send(self, operation: str) -> None:
        """Sends a request, in which the prefix `nc` is declared."""
        rpc = f"<rpc xmlns='{NETCONF}' xmlns:nc='{NETCONF}' message-id='1'>{operation}</rpc>"
        self.socket.sendall(rpc.encode() + END)

    def receive(self) -> etree._Element:
        """The next message. Raises `ConnectionError` if the agent has ended the session."""
        while END not in self.unread:
            part = self.socket.recv(1 << 16)
            if not part:
                raise ConnectionError("the session has ended")
            self.unread += part
        message, self.unread = self.unread.split(END, 1)
        return etree.fromstring(message)

    def call(self, operation: str) -> etree._Element:
        """The content of the reply, which must be no error."""
        self.send(operation)
        reply = self.receive()
        assert reply.find("{*}rpc-error") is None, etree.tostring(reply)
        return reply[0]


def edit_config(content: str) -> str:
    """The request that merges `content` into running."""
    return f"<edit-config><target><running/></target><config>{content}</config></edit-config>"
