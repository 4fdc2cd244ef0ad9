"""Network namespaces joined by veth pairs, for tests that need a real link and a real firewall."""

import ctypes
import re
import secrets
import shutil
import socket
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest
from ncclient.manager import Manager

from harness import PATIENCE, Agent, run, wait_for

CLONE_NEWNET = 0x40000000
# What the veth is called, at both ends.
LINK = "wire0"
# Goes before a command that is to have no capabilities.
UNPRIVILEGED = ["setpriv", "--bounding-set=-all", "--inh-caps=-all"]
# Of the EtherType for local experiments.
LAST_FRAME = bytes.fromhex("020000000001 020000000002 88b5") + b"the capture ends here"


class Host:
    """One end of the link, with an IPv4, an IPv6 and a link-local address."""

    def __init__(self, number: int) -> None:
        self.name = f"ippmd-{secrets.token_hex(4)}"
        self.ipv4, self.ipv6 = f"192.0.2.{number}", f"2001:db8::{number}"
        self.link_local = f"fe80::{number}"
        self.prefix = ["ip", "netns", "exec", self.name]

    def ip(self, arguments: str) -> None:
        run("ip", "-netns", self.name, *arguments.split())

    def tc(self, arguments: str) -> str:
        return run("tc", "-netns", self.name, *arguments.split())

    def filter(self, *rules: str, sets: str = "") -> None:
        """Replaces the nftables rules by these, for the packets that arrive here. They may use `sets`."""
        self._set_rules("inet", "prerouting", rules, sets)

    def filter_sent(self, *rules: str) -> None:
        """Replaces the nftables rules by these, for the packets that this host's sockets send."""
        self._set_rules("inet", "output", rules)

    def filter_leaving(self, *rules: str) -> None:
        """Replaces the nftables rules by these, for the frames that leave by the link."""
        self._set_rules("netdev", f"egress device {LINK}", rules)

    def _set_rules(self, family: str, hook: str, rules: Sequence[str], sets: str = "") -> None:
        chain = "\n".join([f"type filter hook {hook} priority 0", *rules])
        ruleset = f"flush ruleset\ntable {family} test {{\n{sets}\nchain packets {{\n{chain}\n}}\n}}\n"
        run(*self.prefix, "nft", "--file", "-", stdin=ruleset)

    def allow_ping_sockets(self) -> None:
        run(*self.prefix, "sysctl", "-w", "net.ipv4.ping_group_range=0 0")

    @contextmanager
    def own_file(self, name: str, content: str) -> Iterator[None]:
        """What takes the place of /etc/`name` here."""
        file = Path("/etc/netns", self.name, name)
        file.parent.mkdir(parents=True)
        file.write_text(content)
        try:
            yield
        finally:
            shutil.rmtree(file.parent)

    def connect(self, agent: Agent) -> Manager:
        """Opens a session with an agent that runs here."""
        with self.entered():
            return agent.connect()

    def udp_socket(self, address: str, port: int = 0) -> socket.socket:
        with self.entered():
            made = socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET, socket.SOCK_DGRAM)
        made.bind((address, port))
        made.settimeout(PATIENCE)
        return made

    def counters(self) -> list[int]:
        """The packets that each rule with a counter has matched."""
        return [
            int(count) for count in re.findall(r"packets (\d+)", run(*self.prefix, "nft", "list", "ruleset"))
        ]

    def tap_filters(self) -> list[str]:
        """The BPF program of each packet socket that is bound to the link, and so gets its frames."""
        listed = run(*self.prefix, "ss", "--packet", "--bpf")
        return re.findall(rf"\*:{LINK} .*\n\s*bpf filter \(\d+\):(.*)", listed)

    @contextmanager
    def running(self, *command: str | Path, ready: str = "") -> Iterator[subprocess.Popen]:
        """A program that has printed `ready`. It gets SIGTERM at the end."""
        output = dict(stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
        with subprocess.Popen([*self.prefix, *command], **output) as process:
            try:
                assert not ready or any(ready in line for line in process.stdout), (
                    f"{command[0]} did not start"
                )
                yield process
            finally:
                process.terminate()

    @contextmanager
    def capturing(self, path: Path, interface: str = LINK) -> Iterator[None]:
        """The file is complete at the end: it has a last frame that is sent for the purpose."""
        options = "-Z root -U -B 32768 -s 400 --immediate-mode --time-stamp-precision=nano"
        with self.running("tcpdump", "-i", interface, "-w", path, *options.split(), ready="listening on"):
            yield
            with self.entered(), socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as link:
                link.sendto(LAST_FRAME, (interface, 0))
            wait_for(lambda: LAST_FRAME in path.read_bytes(), "the end of the capture")

    @contextmanager
    def entered(self) -> Iterator[None]:
        """Sockets that this thread makes meanwhile belong to the namespace, and stay there."""
        with Path("/proc/thread-self/ns/net").open() as home, Path("/run/netns", self.name).open() as there:
            _enter(there.fileno())
            try:
                yield
            finally:
                _enter(home.fileno())


@contextmanager
def unjoined(*numbers: int) -> Iterator[list[Host]]:
    """Skips the test where namespaces cannot be made."""
    hosts = [Host(number) for number in numbers]
    with ExitStack() as cleanup:
        for host in hosts:
            made = subprocess.run(["ip", "netns", "add", host.name], capture_output=True, text=True)
            if made.returncode != 0:
                pytest.skip(f"cannot make a network namespace: {made.stderr.strip()}")
            cleanup.callback(run, "ip", "netns", "delete", host.name)
            host.ip("link set lo up")
        yield hosts


@contextmanager
def two_hosts() -> Iterator[list[Host]]:
    with unjoined(1, 2) as hosts:
        join(*hosts)
        yield hosts


@contextmanager
def three_hosts() -> Iterator[list[Host]]:
    """The middle one has no address, and the interfaces `near` and `far`. Offloads are off."""
    with unjoined(1, 3, 2) as (near, middle, far):
        for host, name in (near, "near"), (far, "far"):
            host.ip(f"link add {LINK} type veth peer name {name} netns {middle.name}")
            middle.ip(f"link set {name} addrgenmode none up")
            run(*host.prefix, "ethtool", "--offload", LINK, "tx", "off")
            _address(host)
        yield [near, middle, far]


def join(near: Host, far: Host) -> None:
    """Makes the link, with its addresses."""
    near.ip(f"link add {LINK} type veth peer name {LINK} netns {far.name}")
    _address(near)
    _address(far)


def leave_host_network() -> None:
    """Moves this thread, and whatever it starts from now on, to a new and unnamed network namespace."""
    _call("unshare", CLONE_NEWNET)


def _address(host: Host) -> None:
    host.ip(f"link set {LINK} addrgenmode none")
    host.ip(f"link set {LINK} up")
    host.ip(f"address add {host.ipv4}/24 dev {LINK}")
    for address in host.ipv6, host.link_local:
        host.ip(f"address add {address}/64 dev {LINK} nodad")


def _enter(namespace: int) -> None:
    _call("setns", namespace, CLONE_NEWNET)


def _call(function: str, *arguments: int) -> None:
    if getattr(ctypes.CDLL(None, use_errno=True), function)(*arguments) != 0:
        raise OSError(ctypes.get_errno(), function)
