"""What every kind of test has: thresholds, an entry in /tests, alarms and Prometheus series."""

import json
import shutil
import sqlite3
from collections.abc import Sequence
from contextlib import closing, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from xml.sax.saxutils import escape

from lxml import etree
from ncclient.manager import Manager

from harness import Agent, run, wait_for
from secure import port_of
from stamp_model import leaves, ours, text

RESULTS = "urn:ippmd:yang:ippmd-results"
REPORTS = "urn:ippmd:yang:ippmd-reports"
ALARMS = "urn:ietf:params:xml:ns:yang:ietf-alarms"
PROMETHEUS = "[prometheus]\nlisten = ['127.0.0.1:0']\n"
CURL = ["curl", "-q", "-s", "--noproxy", "*"]


def threshold(name: str, metric: str, level: float, **more: object) -> str:
    """The content of a `threshold`."""
    return leaves(name=name, metric=metric, **{"raise": level}, **more)


def label(name: str, value: str) -> str:
    return leaves(name=name, value=escape(value))


def objective(name: str, metric: str, limit: float, **more: object) -> str:
    """Of a STAMP session."""
    return ours("objective", leaves(name=name, metric=metric, limit=limit, **more))


def reporting(*content: str) -> str:
    return f'<reporting xmlns="{REPORTS}">{"".join(content)}</reporting>'


def printed(agent: Agent, *arguments: str) -> str:
    """What an `ippmd` command prints that asks this agent."""
    return agent.run(agent.program, *arguments, "--state-dir", agent.state_dir)


def rows(agent: Agent, *arguments: str) -> list[dict]:
    return json.loads(printed(agent, *arguments, "--json"))


def await_stored(folder: Path, series: str, number: int) -> None:
    """Waits until that record is on the disk. An agent shows and announces it before then."""

    def is_stored() -> bool:
        # A copy, since a reader's lock would hold up the agent. One that is torn is taken again.
        with TemporaryDirectory() as copy, suppress(sqlite3.DatabaseError):
            for file in sorted(folder.glob("history.db*")):
                shutil.copy(file, copy)
            with closing(sqlite3.connect(Path(copy, "history.db"))) as database:
                query = "SELECT 1 FROM series WHERE name = ? AND last_number >= ?"
                return bool(database.execute(query, (series, number)).fetchall())
        return False

    wait_for(is_stored, f"record {number} of {series} to be stored")


def entry(session: Manager, test_id: object) -> etree._Element:
    wanted = f'<tests xmlns="{RESULTS}"><test><id>{test_id}</id></test></tests>'
    return session.get(("subtree", wanted)).data_ele[0][0]


def alarms(session: Manager) -> etree._Element:
    return session.get(("subtree", f'<alarms xmlns="{ALARMS}"/>')).data_ele[0]


def certificate_alarms(session: Manager) -> dict[str, str]:
    """The severity of each that stands, by its setting."""
    return {
        text(alarm, "alarm-type-qualifier"): text(alarm, "perceived-severity")
        for alarm in alarms(session).iterfind("{*}alarm-list/{*}alarm")
        if text(alarm, "alarm-type-id").endswith(":certificate-expiring")
        and text(alarm, "is-cleared") == "false"
    }


def samples(agent: Agent, prefix: Sequence[str] = ()) -> dict[str, str]:
    """The value of each series, on a page that promtool accepts."""
    page = run(*prefix, *CURL, f"http://127.0.0.1:{port_of(agent, 'Prometheus')}/metrics")
    assert run("promtool", "check", "metrics", stdin=page) == ""
    return dict(line.rsplit(" ", 1) for line in page.splitlines() if not line.startswith("#"))
