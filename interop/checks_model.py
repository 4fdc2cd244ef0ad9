"""Checks to commit with ncclient, and ways to read what comes of them."""

from html import escape

from lxml import etree
from ncclient.manager import Manager

from harness import wait_for
from results_model import entry
from stamp_model import leaves, text

CHECKS = "urn:ippmd:yang:ippmd-checks"
# Settings under which no look-up leaves the machine.
NO_RESOLVER = "[resolver]\nservers = ['127.0.0.1:9']\n"


def checks(*entries: str) -> str:
    return f'<checks xmlns="{CHECKS}">{"".join(entries)}</checks>'


def check(name: str, kind: str, *more: str, **values: object) -> str:
    """By default with ten probes and one result a second."""
    values = dict(interval=100, measurement_interval=1) | values
    return leaves(check=leaves(name=name, **values) + kind + "".join(more))


def icmp(target: str, **values: object) -> str:
    return leaves(icmp=leaves(target=target, **values))


def tcp(target: str, port: int) -> str:
    return leaves(tcp=leaves(target=target, port=port))


def dns(target: str, query: str, **values: object) -> str:
    return leaves(dns=leaves(target=target, query=query, **values))


def http(url: str, **values: object) -> str:
    return leaves(http=leaves(url=escape(url), **values))


def bracketed(address: str) -> str:
    """As the host of a URL."""
    return f"[{address}]" if ":" in address else address


def state(session: Manager, name: str, parts: str = "") -> etree._Element:
    """The check's state, or only these `parts` of it."""
    wanted = checks(leaves(check=leaves(name=name, state=parts)))
    return session.get(("subtree", wanted)).data_ele


def latest(session: Manager, name: str) -> etree._Element:
    """Its newest interval, once it has one."""
    found = wait_for(lambda: state(session, name, "<latest/>").findall(".//{*}latest"), f"a result of {name}")
    return found[0]


def failures(node: etree._Element) -> dict[str, int]:
    """The causes that have occurred, in the first `failures` at or below `node`."""
    counts = {etree.QName(cause).localname: int(cause.text) for cause in node.find(".//{*}failures")}
    return {cause: count for cause, count in counts.items() if count}


def total_failures(session: Manager, name: str) -> dict[str, int]:
    return failures(state(session, name, "<failures/>"))


def await_health(session: Manager, name: str, health: str, reason: str = "") -> etree._Element:
    """Its entry in /tests, once that has this health, and these words in its reason."""
    seen = []

    def has_it() -> bool:
        seen[:] = [entry(session, name)]
        return text(seen[0], "health") == health and reason in (text(seen[0], "reason") or "")

    try:
        wait_for(has_it, f"{name} to be {health}: {reason}")
    except AssertionError as error:
        raise AssertionError(f"{error}\n{etree.tostring(seen[0]).decode()}") from None
    return seen[0]
