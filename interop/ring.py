"""Five sites whose routers form a ring, with fixed routes that take the shorter way round.

::

         a -- operator
       /   \\
      e     b
      |     |
      d --- c

Each host has a link of its own to its site's router. All namespaces share one neighbour table, which by
default holds 1,024 entries: a host then takes two, where on a LAN it would take one for each of its peers.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from harness import run
from namespaces import Host, unjoined

SITES = "abcde"
ROUTER, OPERATOR = 254, 253


@dataclass
class Ring:
    routers: dict[str, Host]
    hosts: dict[str, list[Host]]
    operator: Host

    def cut(self, site: str, neighbour: str) -> None:
        """The first site's router then refuses what would cross. The other's loses it silently."""
        self.routers[site].ip(f"link set to-{neighbour} down")

    def repair(self, site: str, neighbour: str) -> None:
        self.routers[site].ip(f"link set to-{neighbour} up")
        self.add_routes(site)

    def add_routes(self, site: str) -> None:
        for distance in -2, -1, 1, 2:
            target, next_hop = _along(site, distance), self.routers[_along(site, distance // abs(distance))]
            self.routers[site].ip(f"route replace {_address(target, 0)}/24 via {next_hop.ipv4}")


@contextmanager
def ring(hosts_per_site: int) -> Iterator[Ring]:
    numbers = [ROUTER, *range(1, hosts_per_site + 1)]
    with unjoined(OPERATOR, *numbers * len(SITES)) as (operator, *others):
        network, unplaced = Ring({}, {}, operator), iter(others)
        for site in SITES:
            router, *hosts = (_place(next(unplaced), site, number) for number in numbers)
            network.routers[site], network.hosts[site] = router, hosts
            run(*router.prefix, "sysctl", "-w", "net.ipv4.ip_forward=1")
            for number, host in enumerate(hosts):
                _attach(host, router, f"host-{number}")
        _attach(_place(operator, "a", OPERATOR), network.routers["a"], "operator")
        for site in SITES:
            following = _along(site, 1)
            _join(network.routers[site], f"to-{following}", network.routers[following], f"to-{site}")
        for site in SITES:
            network.add_routes(site)
        yield network


def _along(site: str, distance: int) -> str:
    return SITES[(SITES.index(site) + distance) % len(SITES)]


def _address(site: str, number: int) -> str:
    return f"198.18.{SITES.index(site)}.{number}"


def _place(host: Host, site: str, number: int) -> Host:
    host.ipv4 = _address(site, number)
    return host


def _attach(host: Host, router: Host, router_interface: str) -> None:
    _join(host, "uplink", router, router_interface)
    host.ip(f"route add default via {router.ipv4}")


def _join(one: Host, one_interface: str, other: Host, other_interface: str) -> None:
    one.ip(f"link add {one_interface} type veth peer name {other_interface} netns {other.name}")
    for host, interface, peer in (one, one_interface, other), (other, other_interface, one):
        host.ip(f"link set {interface} addrgenmode none")
        host.ip(f"link set {interface} up")
        host.ip(f"address add {host.ipv4} peer {peer.ipv4} dev {interface}")
