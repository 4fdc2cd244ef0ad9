"""Two hosts with three routers between them, the second of which is one of two ECMP branches.

::

                  +- left --+
    near -- fork -+         +- join -- far
                  +- right -+

Each has one address of each family, on all its links. A link is named after the host at its other end.
What goes to `near` always takes the right branch.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from harness import run
from namespaces import Host, unjoined

# The addresses, the protocol, the flow label and the ports. The policy for layer 4 would take the hash that a
# sender's socket has left on the packet, which a veth keeps.
HASH = {"fib_multipath_hash_policy": 3, "fib_multipath_hash_fields": 0x3F}
LINKS = ["near fork", "fork left", "fork right", "left join", "right join", "join far"]
NEXT_HOPS = {
    "near": {"default": "fork"},
    "fork": {"near": "near", "default": "left right"},
    "left": {"far": "join", "default": "fork"},
    "right": {"far": "join", "default": "fork"},
    "join": {"far": "far", "default": "right"},
    "far": {"default": "join"},
}


@dataclass
class Routed:
    near: Host
    far: Host
    fork: Host
    left: Host
    right: Host
    join: Host

    def limit_errors(self, milliseconds: int) -> None:
        """How long each host waits between ICMP errors, after a burst of six. At first they do not."""
        for host in vars(self).values():
            _set(host, {"ipv4/icmp_ratelimit": milliseconds, "ipv6/icmp/ratelimit": milliseconds})

    def set_mtu(self, one: str, other: str, mtu: int) -> None:
        getattr(self, one).ip(f"link set to-{other} mtu {mtu}")
        getattr(self, other).ip(f"link set to-{one} mtu {mtu}")


@contextmanager
def routed() -> Iterator[Routed]:
    with unjoined(1, 2, 11, 12, 13, 14) as made:
        network = Routed(*made)
        hosts: dict[str, Host] = vars(network)
        commands: dict[str, list[str]] = {name: [] for name in hosts}
        for host in made:
            _set(host, {"ipv4/ip_forward": 1, "ipv6/conf/all/forwarding": 1})
            _set(host, {"ipv4/conf/all/rp_filter": 0, "ipv4/conf/default/rp_filter": 0})
            _set(
                host,
                {f"{family}/{name}": value for family in ("ipv4", "ipv6") for name, value in HASH.items()},
            )
        for one, other in map(str.split, LINKS):
            hosts[one].ip(f"link add to-{other} type veth peer name to-{one} netns {hosts[other].name}")
            commands[one] += _link(hosts[one], other, hosts[other])
            commands[other] += _link(hosts[other], one, hosts[one])
        for name, host in hosts.items():
            for target, next_hops in NEXT_HOPS[name].items():
                commands[name] += _routes(hosts.get(target), {it: hosts[it] for it in next_hops.split()})
            run("ip", "-netns", host.name, "-batch", "-", stdin="\n".join(commands[name]))
        network.limit_errors(0)
        yield network


def _link(host: Host, name: str, peer: Host) -> list[str]:
    """Neighbours are fixed, so that no first packet waits or is lost."""
    device = f"dev to-{name}"
    return [
        f"link set {device} address {_mac(host)} addrgenmode none",
        f"link set {device} up",
        f"address add {host.ipv4}/32 {device}",
        f"address add {host.ipv6}/128 {device} nodad",
        f"address add {host.link_local}/64 {device} nodad",
        *(
            f"neighbour add {address} lladdr {_mac(peer)} {device}"
            for address in (peer.ipv4, peer.link_local)
        ),
        f"route add {peer.ipv4} {device} metric 9",
    ]


def _routes(target: Host | None, next_hops: dict[str, Host]) -> list[str]:
    ipv4 = " ".join(f"nexthop via {host.ipv4} dev to-{name}" for name, host in next_hops.items())
    ipv6 = " ".join(f"nexthop via {host.link_local} dev to-{name}" for name, host in next_hops.items())
    return [
        f"route add {target.ipv4 if target else '0.0.0.0/0'} {ipv4}",
        f"route add {target.ipv6 if target else '::/0'} {ipv6}",
    ]


def _mac(host: Host) -> str:
    return f"02:00:00:00:00:{host.ipv4.rpartition('.')[2]:0>2}"


def _set(host: Host, values: dict[str, int]) -> None:
    with host.entered():
        for name, value in values.items():
            Path("/proc/sys/net", name).write_text(str(value))
