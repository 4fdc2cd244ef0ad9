"""The operations of ippmd-trace, and ways to read a trace."""

from lxml import etree
from ncclient.manager import Manager

from harness import lint
from results_model import RESULTS
from stamp_model import leaves

TRACE = "urn:ippmd:yang:ippmd-trace"


def trace_host(session: Manager, host: str, **values: object) -> etree._Element:
    return _call(session, f'<trace xmlns="{TRACE}">{leaves(host=host, **values)}</trace>')


def trace_test(session: Manager, protocol: str, test_id: object, **values: object) -> etree._Element:
    test = leaves(protocol=protocol, id=test_id) + f'<trace xmlns="{TRACE}">{leaves(**values)}</trace>'
    tests = f'<tests xmlns="{RESULTS}"><test>{test}</test></tests>'
    return _call(session, f'<action xmlns="urn:ietf:params:xml:ns:yang:1">{tests}</action>')


def hops(trace: etree._Element, leaf: str) -> list[str | None]:
    """One leaf of each hop."""
    return [hop.findtext(f"{{*}}{leaf}") for hop in trace.iterfind("{*}hop")]


def lint_output(reply: etree._Element) -> None:
    operation = etree.Element(f"{{{TRACE}}}trace")
    operation.extend(etree.fromstring(etree.tostring(reply)))
    lint([operation], "reply")


def _call(session: Manager, request: str) -> etree._Element:
    return etree.fromstring(session.dispatch(etree.fromstring(request)).xml.encode())
