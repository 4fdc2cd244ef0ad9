#!/usr/bin/env python3
"""Has every agent measure the path to every other one, with an alarm on loss.

Each AGENT is an IP address, with :PORT (and brackets, for IPv6) if NETCONF is not on 830. Or an inventory
lists them: see docs/guides/run-a-fleet.md. The agents' host keys must be in ~/.ssh/known_hosts. Needs
`pip install ncclient`.
"""

import argparse
import csv
import json
import sys
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from hashlib import sha256
from ipaddress import ip_address
from itertools import permutations
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit
from xml.sax.saxutils import escape

from ncclient import manager

STAMP = "urn:ietf:params:xml:ns:yang:ietf-stamp"
OURS = 'xmlns="urn:ippmd:yang:ippmd-stamp"'
COLUMNS = "id", "name", "site", "address"
AGENTS_AT_ONCE = 16


class Agent(NamedTuple):
    id: int
    name: str
    site: str
    address: str
    port: int


def endpoint(text: str) -> tuple[str, int]:
    url = urlsplit(f"//{text}")
    return str(ip_address(url.hostname)), url.port or 830


def positive(text: str) -> int:
    if int(text) < 1:
        raise ValueError(text)
    return int(text)


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    add = parser.add_argument
    add("agents", metavar="AGENT", nargs="*", type=endpoint)
    add("--inventory", type=Path, help=f"a CSV file with the columns {', '.join(COLUMNS)}")
    add("--site", action="append", help="configure only the agents of this site; may be repeated")
    add("--paths", type=positive, help="no full mesh: this many paths from each site to each other one")
    add("--targets", type=Path, help="a file to list the configured agents in, for Prometheus")
    add("--metrics-port", type=int, default=9862, help="the port that Prometheus is to scrape")
    add("--dry-run", action="store_true", help="count the tests, and change nothing")
    add("--user", default="admin", help="who to log in as")
    add("--key", help="a private key file, if not one of your usual ones")
    add("--role", default="mesh", help="the label `role`, which marks the tests of this mesh")
    add("--first-id", type=int, default=1000, help="the session-id of the test to the first agent, or id 0")
    add("--sender-port", type=int, default=50862, help="the port to send from")
    add("--reflector-port", type=int, default=862, help="the port to answer on")
    add("--interval", type=positive, default=100, help="milliseconds between probes")
    add("--measurement-interval", type=positive, default=60, help="seconds between results")
    args = parser.parse_args()
    if bool(args.agents) == bool(args.inventory):
        parser.error("give either agents or --inventory")
    return args


def read_inventory(path: Path) -> list[Agent]:
    agents, seen = [], set()
    # Spreadsheets begin the file with a byte order mark.
    with path.open(newline="", encoding="utf-8-sig") as file:
        header = file.readline()
        delimiter = max(",;\t", key=header.count)
        names = [name.strip().lower() for name in next(csv.reader([header], delimiter=delimiter), [])]
        if not set(COLUMNS) <= set(names):
            sys.exit(f"{path}, line 1: this must be the header, with the columns {', '.join(COLUMNS)}")
        rows = csv.reader(file, delimiter=delimiter, skipinitialspace=True)
        for cells in rows:
            row = {name: cell.strip() for name, cell in zip(names, cells, strict=False)}
            if not any(row.values()):
                continue
            try:
                if missing := [column for column in COLUMNS if not row.get(column)]:
                    raise ValueError(f"there is no {missing[0]}")
                if not row["id"].isdecimal():
                    raise ValueError(f"the id {row['id']} is not a whole number")
                address, port = str(ip_address(row["address"])), int(row.get("port") or 830)
                agent = Agent(int(row["id"]), row["name"], row["site"], address, port)
                unique = {(column, getattr(agent, column)) for column in ("id", "name", "address")}
                if repeated := unique & seen:
                    raise ValueError("the {} {} is used twice".format(*min(repeated)))
            except ValueError as error:
                sys.exit(f"{path}, line {rows.line_num + 1}: {error}")
            seen |= unique
            agents.append(agent)
    return sorted(agents)


def choose_peers(agents: list[Agent], paths: int | None) -> dict[Agent, list[Agent]]:
    """Whom each agent measures."""
    if paths is None:
        return {near: [far for far in agents if far != near] for near in agents}
    sites, peers = defaultdict(list), {}
    for agent in agents:
        sites[agent.site].append(agent)
    for members in sites.values():
        for place, near in enumerate(members):
            peers[near] = (members[place + 1 :] + members[:place])[:paths]

    def facing(site: str, other: str) -> list[Agent]:
        """Ranked by a hash, so that the work is spread and a new agent moves few tests."""
        return sorted(sites[site], key=lambda agent: sha256(f"{agent.id} {other}".encode()).digest())[:paths]

    for site, other in permutations(sites, 2):
        for near, far in zip(facing(site, other), facing(other, site), strict=False):
            peers[near].append(far)
    return peers


def test(near: Agent, far: Agent) -> str:
    labels = {"role": args.role} | ({"peer": far.name, "peer-site": far.site} if args.inventory else {})
    label = f"<label {OURS}><name>{{}}</name><value>{{}}</value></label>".format
    return f"""
      <test-session nc:operation="replace">
        <session-id>{args.first_id + far.id}</session-id>
        <number-of-packets>forever</number-of-packets>
        <interval>{args.interval * 1000}</interval>
        <measurement-interval>{args.measurement_interval}</measurement-interval>
        <test-session-reflector-mode>stateful</test-session-reflector-mode>
        <sender-ip>{near.address}</sender-ip>
        <sender-udp-port>{args.sender_port}</sender-udp-port>
        <reflector-ip>{far.address}</reflector-ip>
        <reflector-udp-port>{args.reflector_port}</reflector-udp-port>
        <description {OURS}>Mesh, to {escape(far.name)}</description>
        {"".join(label(name, escape(value)) for name, value in labels.items())}
        <threshold {OURS}>
          <name>loss</name><metric>loss-ratio</metric><raise>1</raise><clear>0.1</clear>
        </threshold>
      </test-session>"""


def connect(agent: Agent) -> None:
    login = {"username": args.user, "key_filename": args.key}
    sessions[agent] = manager.connect(host=agent.address, port=agent.port, **login)
    sessions[agent].lock("running")
    sessions[agent].lock("candidate")


def commit_reflector(agent: Agent) -> None:
    reflector = f"""
      <stamp-session-reflector>
        <reflector-mode-state>stateful</reflector-mode-state>
        <test-session nc:operation="replace">
          <session-id>{args.first_id}</session-id>
          <reflector-ip>{agent.address}</reflector-ip>
          <reflector-udp-port>{args.reflector_port}</reflector-udp-port>
        </test-session>
      </stamp-session-reflector>"""
    commit_unconfirmed(agent, reflector)


def commit_senders(agent: Agent) -> None:
    tests = [test(agent, far) for far in peers[agent]]
    if args.inventory:
        unwanted = mesh_tests(agent) - {args.first_id + far.id for far in peers[agent]}
        removal = '<test-session nc:operation="delete"><session-id>{}</session-id></test-session>'
        tests += map(removal.format, unwanted)
    commit_unconfirmed(agent, f"<stamp-session-sender>{''.join(tests)}</stamp-session-sender>")


def mesh_tests(agent: Agent) -> set[int]:
    """The ids of the tests that it has with this mesh's role."""
    senders = f'<stamp xmlns="{STAMP}"><stamp-session-sender/></stamp>'
    config = sessions[agent].get_config("running", ("subtree", senders)).data_ele
    return {
        int(label.getparent().findtext("{*}session-id"))
        for label in config.iterfind(".//{*}test-session/{*}label")
        if (label.findtext("{*}name"), label.findtext("{*}value")) == ("role", args.role)
    }


def commit_unconfirmed(agent: Agent, content: str) -> None:
    config = f"""
      <config xmlns:nc="urn:ietf:params:xml:ns:netconf:base:1.0">
        <stamp xmlns="{STAMP}">{content}</stamp>
      </config>"""
    sessions[agent].edit_config(config, target="candidate")
    sessions[agent].commit(confirmed=True)


def confirm(agent: Agent) -> None:
    sessions[agent].commit()


def close(agent: Agent) -> None:
    with suppress(Exception):
        sessions[agent].close_session()


def on_each(agents: list[Agent], step: Callable[[Agent], None]) -> None:
    """Ends the script if any agent fails, and names them all."""
    with ThreadPoolExecutor(AGENTS_AT_ONCE) as pool:
        outcomes = {agent: pool.submit(step, agent) for agent in agents}
    if failures := [f"{agent.name}: {it.exception()}" for agent, it in outcomes.items() if it.exception()]:
        sys.exit("\n".join(failures))


def write_targets(path: Path, agents: list[Agent]) -> None:
    def target(agent: Agent) -> dict:
        host = f"[{agent.address}]" if ":" in agent.address else agent.address
        labels = {"instance": agent.name, "site": agent.site}
        return {"targets": [f"{host}:{args.metrics_port}"], "labels": labels}

    # Prometheus watches the file, and must not see half of it.
    draft = path.with_name(f"{path.name}.new")
    draft.write_text(json.dumps([target(agent) for agent in agents], indent=2))
    draft.replace(path)


args = arguments()
if args.inventory:
    try:
        fleet = read_inventory(args.inventory)
    except (OSError, UnicodeError, csv.Error) as error:
        sys.exit(f"cannot read {args.inventory}: {error}")
else:
    fleet = [Agent(place, address, "", address, port) for place, (address, port) in enumerate(args.agents)]
if unknown := set(args.site or ()) - {agent.site for agent in fleet}:
    sys.exit(f"no agent is at the site {min(unknown)}")
if not fleet:
    sys.exit(f"{args.inventory} lists no agent")
chosen = [agent for agent in fleet if not args.site or agent.site in args.site]
peers = choose_peers(fleet, args.paths)
counts = [len(peers[agent]) for agent in chosen]
if args.dry_run:
    print(f"{sum(counts)} tests would run on {len(chosen)} agents, {min(counts)} to {max(counts)} on each")
    sys.exit()

sessions: dict[Agent, manager.Manager] = {}
try:
    # Every reflector first, so that no probe is lost. Until the last step, an agent undoes it all if this
    # script fails.
    for step in connect, commit_reflector, commit_senders, confirm:
        on_each(chosen, step)
finally:
    on_each(list(sessions), close)
if args.targets:
    write_targets(args.targets, chosen)
print(f"{sum(counts)} tests run {'on' if args.site else 'between'} {len(chosen)} agents")
