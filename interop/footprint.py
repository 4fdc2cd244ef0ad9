"""What the program takes with every feature. `make footprint` builds that and runs this."""

import os
import re
import time
from pathlib import Path

import pytest

from harness import IPPMD, Agent, memory_of

MIB = 1 << 20
# Until the threads that started the agent have gone, and freed memory has been given back. Each takes 10 s.
SETTLING_SECONDS = 12
IDLE_SECONDS = 10


def test_it_is_at_most_16_mib_on_disk():
    size = IPPMD.stat().st_size
    print(f"on disk: {size / MIB:.2f} MiB")
    assert size <= 16 * MIB


@pytest.mark.parametrize("beside_ssh", [[], ["restconf", "gnmi"]], ids=["ssh", "all"])
def test_with_a_silent_client_it_has_at_most_5_mib_of_its_own_and_never_wakes(
    start_agent, authority, beside_ssh
):
    # The pages of a program that has just been linked count as dirty until they are on the disk.
    with IPPMD.open("rb") as program:
        os.fsync(program.fileno())
    listeners = "".join(f"[{table}]\nlisten = ['127.0.0.1:0']\n" for table in beside_ssh)
    agent = start_agent(settings=authority.settings() + listeners if listeners else None)
    with agent.connect():
        time.sleep(SETTLING_SECONDS)
        before = switches(agent)
        time.sleep(IDLE_SECONDS)
        after = switches(agent)
        memory = memory_of(agent.process, "smaps_rollup")
    print(agent.ready, end="")
    print(
        f"wake-ups in {IDLE_SECONDS} s: {sum(count - before.get(name, 0) for name, count in after.items())}"
    )
    for name in "Rss", "Anonymous", "Private_Dirty":
        print(f"{name}: {memory[name] / MIB:.2f} MiB")
    assert after == before
    assert max(memory["Anonymous"], memory["Private_Dirty"]) <= 5 * MIB


def switches(agent: Agent) -> dict[str, int]:
    """How often each thread has left the processor, by its name and id."""
    counts = {}
    for thread in Path(f"/proc/{agent.process.pid}/task").iterdir():
        found = re.findall(r"ctxt_switches:\s+(\d+)", (thread / "status").read_text())
        counts[f"{(thread / 'comm').read_text().strip()} {thread.name}"] = sum(map(int, found))
    return counts
