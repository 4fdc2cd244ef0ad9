"""Tests in network instances and on member links, by STAMP and by TWAMP, and what they have counted."""

from collections.abc import Iterable

from ncclient.manager import Manager

import stamp_model
import twamp_model
from harness import wait_for
from results_model import entry
from stamp_model import STAMP, leaves, text
from twamp_model import connection, request, twamp

NEAR, FAR = "192.0.2.1", "192.0.2.2"
# The senders' ports.
STAMP_PORT, TWAMP_PORT = 50000, 50001


def stamp(*parts: str) -> str:
    """Joins what `sender` and `reflector` give, since one commit may name each container only once."""
    joined = "".join(sorted(parts, key=lambda part: "stamp-session-sender" in part))
    start = f'<stamp xmlns="{STAMP}">'
    joined = joined.replace(f"</stamp>{start}", "")
    for role in "sender", "reflector":
        joined = joined.replace(f"</stamp-session-{role}><stamp-session-{role}>", "")
    return joined


def stamp_reflector(number: int, instance: str, *more: str, **values: object) -> str:
    return stamp_model.reflector(_in(instance), *more, session_id=number, mode=None, **values)


def stamp_sender(number: int, instance: str, *more: str, **values: object) -> str:
    """By default 50 probes from `NEAR` to `FAR`."""
    ends = dict(sender_ip=NEAR, sender_udp_port=STAMP_PORT, reflector_ip=FAR)
    values = dict(number_of_packets=50, interval=20_000, session_timeout=3) | ends | values
    content = leaves(session_id=number, **values) + _in(instance) + "".join(more)
    return f'<stamp xmlns="{STAMP}">{leaves(stamp_session_sender=leaves(test_session=content))}</stamp>'


def twamp_server(instances: Iterable[str], more: str = "") -> str:
    return twamp(server="".join(twamp_model.ours(network_instance=it) for it in instances) + more)


def twamp_clients(*tests: tuple[str, str, str], server: str = FAR, packets: int = 50) -> str:
    """For each name, instance and further leaves of its request: a connection with one test."""
    connections = senders = ""
    for name, instance, more in tests:
        asked = request(more, name=name, reflector_ip=server, sender_udp_port=TWAMP_PORT, timeout=3)
        place = twamp_model.ours(network_instance=instance)
        connections += connection(place, asked, name=name, server_ip=server)
        senders += twamp_model.sender(name=name, number_of_packets=packets, periodic_interval=0.02)
    return twamp(client=connections, session_sender=senders)


def counts(session: Manager, test_id: object) -> tuple[int, int]:
    """The probes that a test has sent and lost, once it has a result."""
    wait_for(lambda: text(entry(session, test_id), "latest/sent-packets"), f"a result of {test_id}")
    latest = entry(session, test_id)
    return int(text(latest, "latest/sent-packets")), int(text(latest, "latest/two-way/loss-count"))


def _in(instance: str) -> str:
    return stamp_model.ours("network-instance", instance)
