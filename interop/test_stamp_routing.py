"""The TLVs of RFC 9503 between ippmd and stamp-suite, with nftables to say which way each reply really came.

The hosts have two links. A probe can go by the second, while the ordinary way back is the first.
"""

import json
import subprocess
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass

import pytest
from ncclient.operations import RPCError

from harness import IPPMD, PATIENCE, lint, run, wait_for
from loopback import free_udp_ports
from namespaces import LINK, Host, two_hosts
from results_model import entry
from stamp_model import commit, expect, leaves, ours, reflector, sender, state, text

NEAR, FAR, NEAR6, FAR6 = "192.0.2.1", "192.0.2.2", "2001:db8::1", "2001:db8::2"
# Further addresses of the near host, and of the far one.
RETURN, RETURN6, SEGMENTS = "192.0.2.9", "2001:db8::9", ["2001:db8::a1", "2001:db8::a2"]
NODE, NODE6 = "203.0.113.2", "2001:db8:1::2"
SECOND_LINK, FAR_BY_SECOND = "wire1", "198.51.100.2"
FIRST_PORT, PROBES = 50000, 3
PERMITTED = ours(
    "extensions",
    "".join(leaves(permitted_return_address=it) for it in (f"{RETURN}/32", f"{RETURN6}/128", "10.0.0.0/8"))
    + leaves(permitted_return_segment="2001:db8::a0/124"),
)
THEIR_FLAGS = {
    "--destination-node": "--dest-node-addr",
    "--return-same-link": "--return-path-cc 1",
    "--return-segments": "--return-srv6-sids",
    "--return-labels": "--return-sr-mpls-labels",
}


@dataclass
class Case:
    """The flags of `ippmd probe`, and the nftables match for their replies where all is permitted."""

    target: str
    flags: str
    reply: str
    is_honoured: bool = True

    @property
    def source(self) -> str:
        return NEAR6 if ":" in self.target else NEAR

    @property
    def ordinary_reply(self) -> str:
        family = "ip6" if ":" in self.target else "ip"
        return f"iifname {LINK} {family} saddr {self.target} {family} daddr {self.source}"

    @property
    def needs_permission(self) -> bool:
        return "--return-address" in self.flags or "--return-segments" in self.flags


BY_SEGMENTS = f"--return-segments {','.join(SEGMENTS)}"
CASES = [
    Case(FAR, f"--destination-node {FAR}", f"ip saddr {FAR}"),
    Case(FAR, f"--destination-node {NODE}", f"ip saddr {NODE}"),
    Case(FAR6, f"--destination-node {NODE6}", f"ip6 saddr {NODE6}"),
    Case(FAR, "--destination-node 203.0.113.3", f"ip saddr {FAR}", is_honoured=False),
    Case(FAR_BY_SECOND, "--return-same-link", f"iifname {SECOND_LINK}"),
    Case(FAR6, "--return-same-link", f"iifname {LINK}"),
    Case(FAR, f"--return-address {RETURN}", f"ip daddr {RETURN}"),
    Case(FAR6, f"--return-address {RETURN6}", f"ip6 daddr {RETURN6}"),
    Case(FAR6, BY_SEGMENTS, f"ip6 daddr {SEGMENTS[0]} srh last-entry 2"),
    Case(FAR6, f"{BY_SEGMENTS} --return-address {RETURN6}", f"ip6 daddr {SEGMENTS[0]} srh last-entry 2"),
    Case(FAR, "--return-labels 16,17", f"ip daddr {NEAR}", is_honoured=False),
]


@pytest.fixture
def hosts():
    with two_hosts() as (near, far):
        near.ip(f"link add {SECOND_LINK} type veth peer name {SECOND_LINK} netns {far.name}")
        for number, host in enumerate((near, far), 1):
            host.ip(f"address add 198.51.100.{number}/24 dev {SECOND_LINK}")
            host.ip(f"link set {SECOND_LINK} up")
            filters = [f"net.ipv4.conf.{name}.rp_filter=0" for name in ("all", LINK, SECOND_LINK)]
            segments = [f"net.ipv6.conf.{name}.seg6_enabled=1" for name in ("all", LINK)]
            run(*host.prefix, "sysctl", *filters, *segments)
        for address in RETURN, RETURN6, *SEGMENTS:
            near.ip(f"address add {address} dev {LINK}" + " nodad" * (":" in address))
        for address in NODE, NODE6:
            far.ip(f"address add {address} dev lo")
        far.ip("route add 192.0.2.0/24 via 198.51.100.1 metric 50")
        yield near, far


def run_together(host: Host, commands: Iterable[str]) -> list[dict]:
    """The JSON that each prints."""
    with ExitStack() as cleanup:
        started = [subprocess.Popen([*host.prefix, *it.split()], stdout=subprocess.PIPE) for it in commands]
        return [json.loads(cleanup.enter_context(it).communicate(timeout=PATIENCE)[0]) for it in started]


def count_replies(near: Host, matches: Iterable[str]) -> None:
    near.filter(*(f"udp dport {port} {match} counter" for port, match in enumerate(matches, FIRST_PORT)))


def our_probes(near: Host, cases: Iterable[Case], ports: tuple[int, int] = (862, 862)) -> list[tuple]:
    """For each: the probes that were answered, and what the replies said. `ports` are for IPv4 and IPv6."""
    results = run_together(
        near,
        (
            f"{IPPMD} probe [{it.target}]:{ports[':' in it.target]} -S [{it.source}]:{port} {it.flags}"
            f" -c {PROBES} -i 10ms -W 2 --json"
            for port, it in enumerate(cases, FIRST_PORT)
        ),
    )
    said = [it["extensions"]["destination-node"] or it["extensions"]["return-path"] for it in results]
    return [(it["packets"]["received"], verdict) for it, verdict in zip(results, said, strict=True)]


def outcome(is_honoured: bool) -> tuple:
    return (PROBES, "honoured") if is_honoured else (0, "refused")


@pytest.mark.parametrize("is_permitted", [True, False])
@pytest.mark.parametrize("program", ["ippmd", "stamp-suite"])
def test_our_sender_is_answered_as_it_asks_or_says_that_it_is_not(hosts, program, is_permitted):
    near, far = hosts
    with ExitStack() as reflectors:
        if program == "ippmd":
            flags = "--permit-return-address 192.0.2.8/29 --permit-return-address 2001:db8::8/125"
            flags += " --permit-return-segment 2001:db8::a0/124"
            command = f"{IPPMD} reflect -l 0.0.0.0:862 -l [::]:863 {flags * is_permitted}"
            reflectors.enter_context(far.running(*command.split(), ready="ippmd ready"))
        else:
            flags = "--return-path-allow-alternate --srv6-return-forwarding"
            for address, port in ("0.0.0.0", 862), ("::", 863):
                command = f"stamp-suite --is-reflector -S {address} -o {port} {flags * is_permitted}"
                reflectors.enter_context(far.running(*command.split()))
            wait_for(lambda: run(*far.prefix, "ss", "-Hlun").count(":86") == 2, "stamp-suite")
        is_open = [is_permitted or not it.needs_permission for it in CASES]
        count_replies(
            near, (it.reply if ok else it.ordinary_reply for it, ok in zip(CASES, is_open, strict=True))
        )
        found = our_probes(near, CASES, ports=(862, 863))
    assert found == [outcome(it.is_honoured and ok) for it, ok in zip(CASES, is_open, strict=True)]
    assert near.counters() == [PROBES] * len(CASES)


def test_their_sender_is_answered_as_it_asks(hosts, start_agent):
    near, far = hosts
    session = far.connect(start_agent(prefix=far.prefix))
    commit(session, reflector(PERMITTED))
    cases = [*CASES, Case(FAR, "--return-path-cc 0", "")]
    count_replies(near, (it.reply for it in cases))
    results = run_together(
        near,
        (
            f"stamp-suite -S {it.source} -o {port} -r {it.target} -c {PROBES} -d 10 -L 2 --ssid 7"
            f" --output-format json {' '.join(THEIR_FLAGS.get(word, word) for word in it.flags.split())}"
            for port, it in enumerate(cases, FIRST_PORT)
        ),
    )
    assert near.counters() == [PROBES] * len(CASES) + [0]
    for case, result in zip(CASES, results, strict=False):
        # Its socket is connected, so it sees no reply from another address or to one.
        if NODE in case.flags or NODE6 in case.flags or "--return-address" in case.flags:
            continue
        flags = result["measurements"]["tlv_validation"]["flags"]
        flagged = {name for name, count in flags.items() if count}
        assert (result["packets_received"], flagged) == (
            PROBES,
            set() if case.is_honoured else {"unrecognized"},
        )
    counts = {"followed": 6, "no-reply": 1, "unsupported": 1, "not-permitted": 0, "wrong-destination-node": 1}
    expect(state(session), {name: count * PROBES for name, count in counts.items()})
    lint(session.get().data_ele)


def test_a_path_that_the_host_lacks_is_refused_and_the_kernel_answers_no_request(hosts, start_agent):
    near, far = hosts
    session = far.connect(start_agent(prefix=far.prefix))
    commit(session, reflector(PERMITTED, ours("kernel", "true")))
    far.ip("route del 192.0.2.0/24 via 198.51.100.1 metric 50")
    far.ip(f"route add unreachable {SEGMENTS[0]}")
    near.ip("address add 10.0.0.1 dev lo")
    cases = [CASES[4], CASES[8], Case(FAR, "--return-address 10.0.0.1", ""), CASES[6]]
    for port, case in enumerate(cases, FIRST_PORT):
        plain = f"probe {case.target} -S [{case.source}]:{port} --ssid 7 -c 5 -i 10ms".split()

        def is_handed_over(plain: list[str] = plain) -> bool:
            before = text(state(session), "kernel-sent-packets")
            return (
                bool(run(*near.prefix, IPPMD, *plain))
                and text(state(session), "kernel-sent-packets") != before
            )

        wait_for(is_handed_over, "the kernel to answer")
    by_kernel = text(state(session), "kernel-sent-packets")

    count_replies(near, [*(it.ordinary_reply for it in cases[:3]), cases[3].reply])
    found = our_probes(near, [Case(it.target, f"{it.flags} --ssid 7", "") for it in cases])
    assert (found, near.counters()) == ([outcome(it) for it in (False, False, False, True)], [PROBES] * 4)
    expect(state(session), {"unusable": 3 * PROBES, "followed": PROBES, "kernel-sent-packets": by_kernel})


def test_a_test_is_down_while_its_request_is_refused(hosts, start_agent):
    near, far = hosts
    there = far.connect(start_agent(prefix=far.prefix))
    here = near.connect(start_agent(prefix=near.prefix, settings="[engine]\nthreads = 3\n"))
    segments = "".join(
        f"<srv6-segment>{leaves(index=index, sid=SEGMENTS[index])}</srv6-segment>" for index in (1, 0)
    )
    path = f"<return-path>{leaves(address=RETURN6)}{segments}</return-path>"
    asks = ours("extensions", leaves(destination_node=NODE6) + path) + ours("sweep", leaves(flows=4))
    ends = dict(sender_ip=NEAR6, sender_udp_port=FIRST_PORT, reflector_ip=FAR6)
    runs = dict(number_of_packets=8, interval=10_000, session_timeout=1, repeat="forever")

    def shows(**wanted: str) -> bool:
        return all(text(entry(here, 1), name) == value for name, value in wanted.items())

    far.ip(f"address del {NODE6} dev lo")
    commit(there, reflector())
    commit(here, sender(asks, **ends, **runs))
    reason = "the reflector does not confirm that it is the destination node"
    wait_for(lambda: shows(health="down", reason=reason), "the wrong node")

    far.ip(f"address add {NODE6} dev lo")
    reason = "the reflector does not follow the return path"
    wait_for(lambda: shows(health="down", reason=reason), "the refusal")
    refused = state(here)
    expect(refused, {"reason": reason, "destination-node": "honoured", "return-path": "refused"})
    assert int(text(refused, "refused-replies")) > 0 and text(refused, "two-way-delay/delay") is None

    near.filter(f"ip6 saddr {NODE6} ip6 daddr {SEGMENTS[0]} counter")
    commit(there, reflector(PERMITTED))

    def has_answers_on_every_port() -> bool:
        flows = state(here).findall(".//{*}sweep/{*}flow")
        return len(flows) == 4 and all(text(flow, "rcv-packets") != "0" for flow in flows)

    wait_for(lambda: shows(health="ok") and has_answers_on_every_port(), "the return path")
    expect(state(here), {"destination-node": "honoured", "return-path": "honoured"})
    assert near.counters()[0] >= 4
    lint(here.get().data_ele)


def test_a_request_that_cannot_be_made_is_refused(session):
    (port,) = free_udp_ports(1)
    ends = dict(sender_ip="127.0.0.1", reflector_ip="127.0.0.1", sender_udp_port=port)
    with pytest.raises(RPCError, match="needs an SSID"):
        commit(session, sender(ours("extensions", leaves(ssid=0, destination_node="127.0.0.1")), **ends))
    for protocol in "--light", "--twamp":
        done = subprocess.run(
            [IPPMD, "probe", "127.0.0.1", "--return-same-link", protocol], capture_output=True
        )
        assert done.returncode == 2 and b"cannot be used with" in done.stderr
