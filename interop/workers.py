"""How `pytest --numprocesses=auto` runs test files side by side. A new test file needs to do nothing for it.

Each worker has a network namespace of its own, so ports, addresses and sysctls are never shared. The tests of
one file run in one worker, in their order. A test that fails on a busy machine, or that changes something
host-wide outside the network, gets `@pytest.mark.alone`: `make test` runs those afterwards, one at a time.
"""

import os
import subprocess

import pytest

from harness import run
from namespaces import leave_host_network

# With more, the longest file alone decides when the run ends.
MAX_WORKERS = 6


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers() -> int:
    """One more than there are processors, since tests mostly wait. None if no namespace can be made."""
    if subprocess.run(["unshare", "--net", "true"], capture_output=True).returncode != 0:
        return 0
    return min(len(os.sched_getaffinity(0)) + 1, MAX_WORKERS)


def pytest_configure(config: pytest.Config) -> None:
    if hasattr(config, "workerinput"):
        leave_host_network()
        run("ip", "link", "set", "lo", "up")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items: list[pytest.Item]) -> None:
    """The tests in a guest share one boot, and start first since they take longest."""
    items.sort(key=lambda item: not _needs_guest(item))
    for item in items:
        item.add_marker(pytest.mark.xdist_group("guest" if _needs_guest(item) else item.path.stem))


def _needs_guest(item: pytest.Item) -> bool:
    return "booted_guest" in item.fixturenames
