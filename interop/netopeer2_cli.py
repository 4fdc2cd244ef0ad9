"""netopeer2-cli as a client. No registry has it, so tests that use it carry `needs_netopeer2_cli`."""

import fcntl
import os
import pwd
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pytest

from harness import USER, Agent, run

needs_netopeer2_cli = pytest.mark.skipif(
    not shutil.which("netopeer2-cli"), reason="netopeer2-cli is not on PATH"
)


def netopeer2_cli(
    agent: Agent, folder: Path, *commands: str, user: str = USER, local: bool = False, errors: int = 0
) -> str:
    """Runs the commands in one session, in `folder`, and returns all that was printed.

    A command that is XML is sent as an RPC. The agent must refuse exactly `errors` of the commands, and the
    client must have no complaint of its own. With `local` it uses the agent's socket, and not SSH.
    """
    lines = [f"connect --unix --socket {agent.state_dir}/netconf.sock"]
    if not local:
        lines = ["knownhosts --mode skip", f"auth keys add {agent.key}.pub {agent.key}"]
        lines += ["auth pref publickey 9", f"connect --host 127.0.0.1 --port {agent.port} --login {user}"]
    for number, command in enumerate(commands):
        if command.lstrip().startswith("<"):
            (folder / f"rpc-{number}.xml").write_text(command)
            command = f"user-rpc --content rpc-{number}.xml"
        lines.append(command)
    return netopeer2_script(lines, folder, errors)


def netopeer2_script(lines: list[str], folder: Path, errors: int = 0) -> str:
    """As `netopeer2_cli`, for lines that begin with the login."""
    with _settings_restored():
        output = run("netopeer2-cli", stdin="\n".join([*lines, "disconnect\n"]), cwd=folder)
    # Its exit status is 0 whatever happens, so only its output tells.
    assert len(re.findall(r"\bERROR$", output, re.MULTILINE)) == errors, output
    assert not re.search(r"ERROR:|WARNING|No such command|^\w+: .*(?i:failed)", output, re.MULTILINE), output
    return output


@contextmanager
def _settings_restored() -> Iterator[None]:
    """It ignores $HOME, and saves its keys and history in the user's real one. So one runs at a time."""
    folder = Path(pwd.getpwuid(os.getuid()).pw_dir, ".netopeer2-cli")
    folder.mkdir(mode=0o700, exist_ok=True)
    with (folder / "ippmd-tests.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        files = folder / "config.xml", folder / "history"
        saved = {path: path.read_bytes() for path in files if path.exists()}
        try:
            yield
        finally:
            for path in files:
                if path in saved:
                    path.write_bytes(saved[path])
                else:
                    path.unlink(missing_ok=True)
