#!/usr/bin/env python3
"""Has an agent send 20 STAMP probes to a reflector, and prints the result.

The agent's host key must be in ~/.ssh/known_hosts. Needs `pip install ncclient`.
"""

import argparse
from ipaddress import ip_address

from ncclient import manager

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
parser.add_argument("--host", default="127.0.0.1", help="the agent")
parser.add_argument("--port", type=int, default=830, help="its NETCONF port")
parser.add_argument("--user", default="admin", help="who to log in as")
parser.add_argument("--key", help="a private key file, if not one of your usual ones")
parser.add_argument("--id", type=int, default=100, help="a session-id that the agent does not use")
parser.add_argument("--sender", type=ip_address, default="127.0.0.1", help="one of the agent's addresses")
parser.add_argument("--sender-port", type=int, default=50100, help="the port to send from")
parser.add_argument("--reflector", type=ip_address, default="127.0.0.1", help="the far end")
parser.add_argument("--reflector-port", type=int, default=862, help="the port to send to")
args = parser.parse_args()

TEST = f"""
  <number-of-packets>20</number-of-packets>
  <interval>50000</interval>
  <session-timeout>3</session-timeout>
  <sender-ip>{args.sender}</sender-ip>
  <sender-udp-port>{args.sender_port}</sender-udp-port>
  <reflector-ip>{args.reflector}</reflector-ip>
  <reflector-udp-port>{args.reflector_port}</reflector-udp-port>"""

RESULTS = f"""
  <stamp-result xmlns="urn:ippmd:yang:ippmd-stamp"><session-id>{args.id}</session-id></stamp-result>"""


def edit(operation: str, leaves: str = "") -> str:
    return f"""
      <config xmlns:nc="urn:ietf:params:xml:ns:netconf:base:1.0">
        <stamp xmlns="urn:ietf:params:xml:ns:yang:ietf-stamp"><stamp-session-sender>
          <test-session nc:operation="{operation}"><session-id>{args.id}</session-id>{leaves}</test-session>
        </stamp-session-sender></stamp>
      </config>"""


with manager.connect(host=args.host, port=args.port, username=args.user, key_filename=args.key) as agent:
    # A committed test starts at once, so subscribe first.
    agent.create_subscription(filter=("subtree", RESULTS))
    agent.edit_config(edit("create", TEST), target="running")
    try:
        notification = agent.take_notification(timeout=60)
    finally:
        agent.edit_config(edit("delete"), target="running")

if notification is None:
    raise SystemExit("no result came within a minute")
result = notification.notification_ele.find("{*}stamp-result")
print(result.findtext("{*}sent-packets"), "sent,", result.findtext("{*}rcv-packets"), "answered")
for figure in result.iterfind("{*}two-way-delay/{*}delay/*"):
    print(f"round trip {figure.tag.partition('}')[2]}: {int(figure.text) / 1000:.1f} µs")
