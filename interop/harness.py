"""Real agents for the tests to talk to, and yanglint to judge what they say."""

import json
import os
import re
import select
import shutil
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NoReturn, TypeVar

import pytest
from lxml import etree
from ncclient import manager

ROOT = Path(__file__).resolve().parent.parent
IPPMD = Path(os.environ.get("IPPMD") or ROOT / "target/debug/ippmd").resolve()
# The folders of standard modules. They may hold others too, which need not compile.
STANDARD_YANG = [
    Path(folder).resolve()
    for folder in (os.environ.get("IPPMD_PUBLISHED_YANG") or str(ROOT / "schemas")).split(os.pathsep)
]
STANDARD_YANG_OPTIONS = [
    argument for folder in [*STANDARD_YANG, ROOT / "tests/stand_ins"] for argument in ("--path", folder)
]
USER = "admin"
# Seconds to wait for anything. Long enough for a loaded machine; a passing test never uses it up.
PATIENCE = 60

T = TypeVar("T")


class Agent:
    """One `ippmd serve` on a free loopback port, with `USER` as its administrator.

    `prefix` goes before the command (`ip netns exec NAME`, say), and `arguments` after it.
    With `listen=None`, the settings say where it listens. A `host_key` is put into the state folder first.
    """

    def __init__(
        self,
        folder: Path,
        key: Path,
        *,
        settings: str | None = None,
        arguments: Sequence[str | Path] = (),
        prefix: Sequence[str] = (),
        state_dir: Path | None = None,
        listen: str | None = "127.0.0.1:0",
        program: Path = IPPMD,
        host_key: Path | None = None,
    ) -> None:
        self.key, self.prefix, self.program = key, prefix, program
        self.state_dir = state_dir or folder / "state"
        self.log, self.settings = folder / "agent.log", folder / "settings.toml"
        self.command = [*prefix, program, "serve", "--state-dir", self.state_dir]
        self.command += ["--listen", listen] if listen else []
        self.command += ["--user", f"{USER}={key}.pub", *arguments]
        if settings is not None:
            self.settings.write_text(settings)
            self.command += ["--settings", self.settings]
        if host_key:
            self.run("install", "--directory", "--mode=700", self.state_dir)
            self.run("install", "--mode=600", host_key, self.state_dir)
        self.start()

    def start(self) -> None:
        """Starts the agent, on a new port if it has run before, and waits until it is ready."""
        line = self.spawn()
        ready = re.match(r"ippmd ready: NETCONF on (\S+):(\d+)", line)
        if not ready:
            self.kill()
            raise AssertionError(f"no ready line, but {line!r}\n{self.log.read_text()}")
        self.ready = line
        self.address, self.port = ready[1].strip("[]"), int(ready[2])

    def spawn(self) -> str:
        """Starts the process, and returns the first line that it prints."""
        with self.log.open("a") as log:
            self.process = subprocess.Popen(self.command, stdout=subprocess.PIPE, stderr=log, text=True)
        readable, _, _ = select.select([self.process.stdout], [], [], PATIENCE)
        return self.process.stdout.readline() if readable else ""

    def run(self, *command: str | Path) -> str:
        """Runs a command on the agent's machine."""
        return run(*command)

    def reload(self, settings: str | None = None) -> str:
        """Writes `settings`, if there are any, and sends SIGHUP. Returns what the agent says of it."""

        def verdicts() -> list[str]:
            return re.findall(
                r"the settings (?:are reloaded|stay as they were): .*(?=\n)", self.log.read_text()
            )

        if settings is not None:
            self.settings.write_text(settings)
        earlier = len(verdicts())
        self.process.send_signal(signal.SIGHUP)
        (verdict,) = wait_for(lambda: verdicts()[earlier:], "the reload")
        if "are reloaded" in verdict:
            self.ready = verdict
        return verdict

    def stop(self) -> None:
        """Stops the agent with SIGTERM, and fails unless it was alive and ends cleanly."""
        self.process.terminate()
        try:
            status = self.process.wait(PATIENCE)
        finally:
            self.kill()
        log = self.log.read_text()
        assert status == 0 and "panicked at" not in log, f"the agent ended with status {status}\n{log}"

    def finish(self) -> None:
        """At the end of a test."""
        print(self.log.read_text())  # pytest shows this only if the test failed
        if not self.ended_by_test:
            self.stop()

    def kill(self) -> None:
        """Ends the agent with SIGKILL."""
        self.process.kill()
        self.process.wait()
        self.process.stdout.close()

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Every thread of the agent stands still meanwhile."""
        self.process.send_signal(signal.SIGSTOP)
        try:
            # The other threads run on until the one that takes the signal has had its turn.
            os.waitid(os.P_PID, self.process.pid, os.WSTOPPED | os.WEXITED | os.WNOWAIT)
            yield
        finally:
            self.process.send_signal(signal.SIGCONT)

    @property
    def ended_by_test(self) -> bool:
        """Whether `stop` or `kill` has been called since the last start."""
        return self.process.stdout.closed

    def connect(self, user: str = USER) -> manager.Manager:
        """Opens an ncclient session, by default as the administrator."""
        return self.log_in(user)

    def log_in(self, user: str, **transport: object) -> manager.Manager:
        return log_in(self.key, user, host=self.address, port=self.port, **transport)


def log_in(key: Path, user: str = USER, **where: object) -> manager.Manager:
    return manager.connect(
        username=user,
        key_filename=str(key),
        hostkey_verify=False,
        allow_agent=False,
        look_for_keys=False,
        timeout=PATIENCE,
        **where,
    )


def run(*command: str | Path, stdin: str = "", **options: object) -> str:
    """Runs a command that must succeed, and returns all that it printed."""
    done = subprocess.run(
        command,
        input=stdin,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=2 * PATIENCE,
        **options,
    )
    assert done.returncode == 0, f"{command[0]} ended with status {done.returncode}\n{done.stdout}"
    return done.stdout


def memory_of(process: subprocess.Popen, file: str = "status") -> dict[str, int]:
    """The bytes of each figure in that file of its /proc folder."""
    content = Path(f"/proc/{process.pid}/{file}").read_text()
    return {name: int(kib) << 10 for name, kib in re.findall(r"(\w+):\s+(\d+) kB", content)}


def skip_unless_ci(reason: str) -> NoReturn:
    """For a test that lacks something which CI has."""
    assert os.environ.get("CI") != "true", f"this test must run under CI=true: {reason}"
    pytest.skip(reason)


def needs(*programs: str | Path) -> None:
    """Skips the test, except in CI, unless each of these names or paths can be run."""
    if missing := [str(program) for program in programs if not shutil.which(program)]:
        skip_unless_ci(f"there is no {', '.join(missing)}")


def wait_for(condition: Callable[[], T], what: str, pause: float = 0.05) -> T:
    """Returns the first true value that `condition` gives. It is asked again after `pause` seconds."""
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, f"still waiting for {what}"
        time.sleep(pause)
    return value


def lint(
    nodes: Iterable[etree._Element] | dict,
    kind: str = "data",
    context: Iterable[etree._Element] = (),
    modules: Iterable[Path] = (),
) -> None:
    """Fails unless yanglint accepts these top-level nodes, in XML or JSON, under all the modules.

    `kind` is yanglint's `--type`: `data` for configuration with its state, `config`, `get` for
    a part of either, `reply` for an operation with its output, or `nc-notif` for a
    `<notification>`. `context` is the data that a notification's `when` and leafref statements refer to.
    `modules` are loaded beside the agent's own.
    """
    nodes, context = nodes if isinstance(nodes, dict) else list(nodes), list(context)
    assert nodes, "there is nothing to lint"
    with tempfile.TemporaryDirectory() as folder:
        options = ["--type", kind]
        if context:
            options += ["--operational", _save(context, Path(folder, "context.xml"))]
        data = _save(nodes, Path(folder, "data.xml"))
        folders = [*STANDARD_YANG_OPTIONS, "--path", ROOT / "modules"]
        # yanglint reports some faults and still ends with status 0.
        output = run(
            "yanglint", "--yang-library", "--present", *folders, *options, *_modules(), *modules, data
        )
        assert "err" not in output.lower(), f"{output}\n{data.read_text()}"


def standard_module(pattern: str) -> Path:
    """The first file of that name among the standard modules."""
    found = [path for folder in STANDARD_YANG for path in folder.glob(pattern)]
    assert found, f"there is no {pattern} in {STANDARD_YANG}"
    return found[0]


def _modules() -> list[Path]:
    standard = [standard_module(path.name) for path in sorted(ROOT.glob("schemas/*.yang"))]
    return standard + sorted(ROOT.glob("modules/*.yang"))


def _save(nodes: list[etree._Element] | dict, path: Path) -> Path:
    if isinstance(nodes, dict):
        path.with_suffix(".json").write_text(json.dumps(nodes))
        return path.with_suffix(".json")
    path.write_bytes(b"".join(etree.tostring(node, with_tail=False) for node in nodes))
    return path
