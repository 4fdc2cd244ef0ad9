"""examples/mesh.py, as an operator runs it."""

import os
import re
import subprocess
import sys
from collections.abc import Iterable
from pathlib import Path

from harness import PATIENCE, ROOT, USER, Agent


def outer_address(agent: Agent) -> tuple[str, str]:
    """Where it listens by an `--listen` among its arguments, which comes after the harness's own."""
    return re.search(r", (\S+):(\d+)", agent.ready).groups()


def trust(home: Path, agents: Iterable[Agent]) -> None:
    """Puts their host keys into that home's known_hosts."""
    (home / ".ssh").mkdir()
    with (home / ".ssh/known_hosts").open("w") as file:
        for agent in agents:
            host_key = (agent.state_dir / "ssh_host_ed25519_key.pub").read_text().strip()
            print("[{}]:{}".format(*outer_address(agent)), host_key, file=file)


def mesh(home: Path, key: Path, *arguments: str, status: int = 0) -> str:
    """Runs it in that home, and returns all that it printed."""
    done = subprocess.run(
        [sys.executable, ROOT / "examples/mesh.py", f"--user={USER}", f"--key={key}", *arguments],
        cwd=home,
        env={**os.environ, "HOME": str(home), "SSH_AUTH_SOCK": ""},
        capture_output=True,
        text=True,
        timeout=2 * PATIENCE,
    )
    assert done.returncode == status, done.stderr
    return done.stdout + done.stderr
