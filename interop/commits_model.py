"""The commit history and `compare` through ncclient, and `ippmd config`."""

import os
import subprocess
from pathlib import Path

from lxml import etree
from ncclient.manager import Manager

from harness import IPPMD, PATIENCE, Agent, lint

COMMITS = "urn:ippmd:yang:ippmd-commits"
COMPARE = "urn:ietf:params:xml:ns:yang:ietf-nmda-compare"
DATASTORES = "urn:ietf:params:xml:ns:yang:ietf-datastores"


def call(session: Manager, name: str, parameters: str = "", namespace: str = COMMITS) -> etree._Element:
    """The operation's element, with its output inside. That is valid under the modules."""
    request = etree.fromstring(f'<{name} xmlns="{namespace}" xmlns:ds="{DATASTORES}">{parameters}</{name}>')
    output = etree.Element(request.tag, nsmap={None: namespace})
    reply = etree.fromstring(session.dispatch(request).xml.encode())
    output.extend(child for child in reply if etree.QName(child).localname != "ok")
    lint([output], "reply")
    return output


def history(session: Manager) -> list[dict[str, str]]:
    """The leaves of each commit, the oldest first."""
    commits = session.get(("subtree", f'<commits xmlns="{COMMITS}"/>')).data_ele.iterfind("*/{*}commit")
    return [{etree.QName(leaf).localname: leaf.text or "" for leaf in commit} for commit in commits]


def edits(output: etree._Element) -> list[str]:
    """The operation, target, old and new texts of each edit of a patch."""

    def describe(edit: etree._Element) -> str:
        words = [edit.findtext(f"{{*}}{name}") for name in ("operation", "target", "where", "point")]
        for sign, side in [("-", "source-value"), ("+", "value")]:
            words += [sign + ",".join(value.itertext()) for value in edit.findall(f"{{*}}{side}")]
        return " ".join(filter(None, words))

    return [describe(edit) for edit in output.iter("{*}edit")]


def config(
    agent: Agent,
    *arguments: str | Path,
    status: int = 0,
    where: list[str | Path] | None = None,
    **variables: str,
) -> str:
    """All that `ippmd config` prints. By default it uses the agent's local socket."""
    command = [IPPMD, "config", *arguments, *(where or ["--state-dir", agent.state_dir])]
    environment = {name: value for name, value in os.environ.items() if name != "VISUAL"} | variables
    options = dict(stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    done = subprocess.run(command, **options, env=environment, text=True, timeout=PATIENCE)
    assert done.returncode == status, done.stdout
    return done.stdout
