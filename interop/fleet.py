"""An agent with a test in each condition, for the tools that give an overview."""

from ncclient.manager import Manager

import twamp_model as tw
from harness import wait_for
from loopback import NETCONF, STAMP, free_udp_ports

# Markup, a formula, a label's delimiters and a line break.
NAME = '=<img src="x" onerror="document.title=1">\\,/\n.'


def sender(number: int, ports: list[int], reflector: str, more: str = "") -> str:
    """Five probes in a run that ends at once."""
    return (
        f"<test-session><session-id>{number}</session-id><number-of-packets>5</number-of-packets>"
        "<interval>1000</interval><session-timeout>1</session-timeout>"
        f"<sender-ip>127.2.{number // 200}.{1 + number % 200}</sender-ip>"
        f"<sender-udp-port>{ports[0]}</sender-udp-port>"
        f"<reflector-ip>{reflector}</reflector-ip>"
        f"<reflector-udp-port>{ports[1]}</reflector-udp-port>{more}</test-session>"
    )


def configure(session: Manager, healthy: int = 1) -> None:
    """Commits STAMP test 1, which is healthy like those from 4 on, 2, which loses all, 3, which has an alarm
    as well, and a healthy TWAMP test called `NAME`. Returns when each has a result."""
    ports, server = free_udp_ports(3), tw.loopback_address()
    alarm = (
        '<threshold xmlns="urn:ippmd:yang:ippmd-stamp"><name>lossy</name><metric>loss-ratio</metric>'
        "<raise>1</raise><clear>0</clear></threshold>"
    )
    tests = [sender(number, ports, "127.0.0.1") for number in (1, *range(4, 3 + healthy))]
    tests += [sender(2, ports, "127.0.0.2"), sender(3, ports, "127.0.0.2", alarm)]
    stamp = (
        f'<stamp xmlns="{STAMP}"><stamp-session-sender>{"".join(tests)}</stamp-session-sender>'
        "<stamp-session-reflector><test-session><session-id>1</session-id><reflector-ip>127.0.0.1</reflector-ip>"
        f"<reflector-udp-port>{ports[1]}</reflector-udp-port></test-session></stamp-session-reflector></stamp>"
    )
    name = NAME.replace("<", "&lt;")
    request = tw.request(name=name, reflector_ip=server)
    twamp = tw.twamp(
        server=f"<server-tcp-port>{ports[2]}</server-tcp-port>" + tw.ours(listen_address=server),
        client=tw.connection(request, server_ip=server, server_tcp_port=ports[2]),
        session_sender=tw.sender(name=name, number_of_packets=5, periodic_interval=0.001),
    )
    session.edit_config(f'<config xmlns="{NETCONF}">{stamp}{twamp}</config>', target="running")
    latest = ("xpath", "/stamp-state/*/*/latest/interval-id | /twamp/*/*/results/latest/interval-id")
    wait_for(
        lambda: len(session.get(latest).data_ele.findall(".//{*}latest")) == len(tests) + 1, "the results"
    )
