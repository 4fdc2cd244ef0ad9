"""Shell functions that make VRFs and lossy links in a guest, and what those links have lost."""

import json

from guest import Guest
from instances import STAMP_PORT, TWAMP_PORT

FUNCTIONS = f"""
    vrf() {{ ip link add $1 up type vrf table $2; }}
    join() {{
        ip link add $1 up type veth peer name $2
        ip link set $2 up
    }}
    # Gives an interface to a VRF, and an address to the interface.
    place() {{
        ip link set $1 master $2
        ip address add $3/24 dev $1
    }}
    # Has netem lose a share of each test's probes, and nothing else.
    lose() {{
        tc qdisc add dev $1 root handle 1: prio priomap {"0 " * 16}
        tc qdisc add dev $1 parent 1:2 netem loss $2
        tc qdisc add dev $1 parent 1:3 netem loss $2
        for test in {STAMP_PORT}:2 {TWAMP_PORT}:3; do
            tc filter add dev $1 protocol ip u32 match ip protocol 17 0xff \\
                match ip sport ${{test%:*}} 0xffff flowid 1:${{test#*:}}
        done
    }}
"""


def dropped(guest: Guest, link: str) -> list[int]:
    """By netem, of the STAMP test and of the TWAMP test."""
    queues = json.loads(guest.run("tc", "-json", "-statistics", "qdisc", "show", "dev", link))
    return [
        it["drops"] for it in sorted(queues, key=lambda it: it.get("parent", "")) if it["kind"] == "netem"
    ]
