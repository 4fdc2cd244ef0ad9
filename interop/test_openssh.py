"""NETCONF typed into plain OpenSSH."""

import subprocess

import pytest
from lxml import etree

from harness import PATIENCE, USER
from loopback import NETCONF, Loopback

# A client may connect while the agent is still making a host key.
pytestmark = pytest.mark.first_start

END = "]]>]]>"
HELLO = f"""<hello xmlns="{NETCONF}">
  <capabilities><capability>urn:ietf:params:netconf:base:1.0</capability></capabilities>
</hello>"""


@pytest.mark.parametrize("terminal", ["-T", "-tt"])
def test_a_whole_conversation_is_answered_and_nothing_is_echoed(agent, session, terminal):
    loopback = Loopback()
    operations = [
        f"<edit-config><target><running/></target>{loopback.config}</edit-config>",
        "<get-config><source><running/></source></get-config>",
        "<close-session/>",
    ]
    requests = [f'<rpc xmlns="{NETCONF}" message-id="{n}">{body}</rpc>' for n, body in enumerate(operations)]
    options = [
        "BatchMode=yes",
        "IdentitiesOnly=yes",
        "StrictHostKeyChecking=no",
        "UserKnownHostsFile=/dev/null",
    ]
    login = ["-F", "none", *(f"-o{option}" for option in options), "-i", agent.key, "-p", str(agent.port)]

    done = subprocess.run(
        ["ssh", terminal, *login, "-s", f"{USER}@127.0.0.1", "netconf"],
        input="".join(f"{message}\n{END}\n" for message in [HELLO, *requests]),
        capture_output=True,
        text=True,
        timeout=PATIENCE,
    )

    assert done.returncode == 0, done.stderr
    *messages, rest = done.stdout.split(END)
    hello, *replies = (etree.fromstring(message.strip().encode()) for message in messages)
    assert hello.findtext("{*}session-id") and not rest.strip()
    answers = [(reply.get("message-id"), etree.QName(reply[0]).localname) for reply in replies]
    assert answers == [("0", "ok"), ("1", "data"), ("2", "ok")]
    loopback.assert_running(session)
