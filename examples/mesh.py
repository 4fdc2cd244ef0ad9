#!/usr/bin/env python3
"""Has every agent measure the path to every other one, with an alarm on loss.

Each AGENT is an IP address, with :PORT (and brackets, for IPv6) if NETCONF is not on 830. The agents' host
keys must be in ~/.ssh/known_hosts. Needs `pip install ncclient`.
"""

import argparse
from contextlib import ExitStack
from ipaddress import ip_address
from urllib.parse import urlsplit

from ncclient import manager

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
parser.add_argument("agents", metavar="AGENT", nargs="+", type=lambda text: urlsplit(f"//{text}"))
parser.add_argument("--user", default="admin", help="who to log in as")
parser.add_argument("--key", help="a private key file, if not one of your usual ones")
parser.add_argument(
    "--first-id", type=int, default=1000, help="the session-id of the test to the first agent"
)
parser.add_argument("--sender-port", type=int, default=50862, help="the port to send from")
parser.add_argument("--reflector-port", type=int, default=862, help="the port to answer on")
args = parser.parse_args()
addresses = [ip_address(agent.hostname) for agent in args.agents]


def test(near: int, far: int) -> str:
    return f"""
      <test-session nc:operation="replace">
        <session-id>{args.first_id + far}</session-id>
        <number-of-packets>forever</number-of-packets>
        <interval>100000</interval>
        <test-session-reflector-mode>stateful</test-session-reflector-mode>
        <sender-ip>{addresses[near]}</sender-ip>
        <sender-udp-port>{args.sender_port}</sender-udp-port>
        <reflector-ip>{addresses[far]}</reflector-ip>
        <reflector-udp-port>{args.reflector_port}</reflector-udp-port>
        <description xmlns="urn:ippmd:yang:ippmd-stamp">Mesh, to {addresses[far]}</description>
        <label xmlns="urn:ippmd:yang:ippmd-stamp"><name>role</name><value>mesh</value></label>
        <threshold xmlns="urn:ippmd:yang:ippmd-stamp">
          <name>loss</name><metric>loss-ratio</metric><raise>1</raise><clear>0.1</clear>
        </threshold>
      </test-session>"""


def reflector(near: int) -> str:
    return f"""
      <stamp-session-reflector>
        <reflector-mode-state>stateful</reflector-mode-state>
        <test-session nc:operation="replace">
          <session-id>{args.first_id}</session-id>
          <reflector-ip>{addresses[near]}</reflector-ip>
          <reflector-udp-port>{args.reflector_port}</reflector-udp-port>
        </test-session>
      </stamp-session-reflector>"""


def senders(near: int) -> str:
    tests = "".join(test(near, far) for far in range(len(addresses)) if far != near)
    return f"<stamp-session-sender>{tests}</stamp-session-sender>"


def config(role: str) -> str:
    return f"""
      <config xmlns:nc="urn:ietf:params:xml:ns:netconf:base:1.0">
        <stamp xmlns="urn:ietf:params:xml:ns:yang:ietf-stamp">{role}</stamp>
      </config>"""


with ExitStack() as stack:
    login = {"username": args.user, "key_filename": args.key}
    sessions = [
        stack.enter_context(manager.connect(host=agent.hostname, port=agent.port or 830, **login))
        for agent in args.agents
    ]
    for session in sessions:
        session.lock("running")
        session.lock("candidate")
    # Every reflector first, so that no probe is lost. Until the last step, an agent undoes it all if this
    # script fails.
    for role in reflector, senders:
        for near, session in enumerate(sessions):
            session.edit_config(config(role(near)), target="candidate")
            session.commit(confirmed=True)
    for session in sessions:
        session.commit()
print(f"{len(sessions) * (len(sessions) - 1)} tests run between {len(sessions)} agents")
