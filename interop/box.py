"""The machine of the manual's reader, who is its root: it has the package's paths, and the source tree.

It has no systemd, so `Box.run` does what the unit would. guest_packages.py has the real one.
"""

import re
import shutil
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path

from ncclient.manager import Manager

from harness import ROOT, USER, Agent, log_in, needs, run, skip_unless_ci, wait_for
from namespaces import Host
from secure import Authority
from shell import PATH, SLOWLY, Terminal, shell, terminal
from shown import assert_shows
from system_model import public

SERVE = "ippmd serve --settings /etc/ippmd/ippmd.toml"
PACKAGED = (ROOT / "packaging/ippmd.toml").read_text()
ADMIN = f"[users.{USER}]\nauthorized-keys = 'admin.keys'\nadministrator = true\n"
# The host names of the examples, which all mean the box itself.
NAMES = "localhost agent agent.example.net nms.example.net probe1 site-12"
LINKED = ".cargo Cargo.lock Cargo.toml Makefile benches build interop modules packaging schemas scripts src"
# In a mount namespace of its own. Only the box sees its files in these places.
MOUNTS = """
    mount -t overlay overlay -o "lowerdir=$0/etc:/etc" /etc
    mount --bind "$0/settings" /etc/ippmd
    mount --bind "$0/lib" /var/lib
    mount --bind "$0/run" /run
    echo mounted
    exec sleep infinity
"""


class Box:
    """Scripts start in `tree`, which is ~/ippmd. `etc` is its /etc/ippmd, and `state` its /var/lib/ippmd."""

    def __init__(self, folder: Path, host: Host, key: Path, host_key: Path, cleanup: ExitStack) -> None:
        self.folder, self.host, self.key = folder, host, key
        self._host_key, self._cleanup = host_key, cleanup
        self.home, self.etc, self.state = folder / "home", folder / "settings", folder / "lib/ippmd"
        self.tree = self.home / "ippmd"
        self._furnish()
        self._enter = ["nsenter", f"--target={self._mount()}", "--mount", "--net"]

    def prefix(self, folder: str = "ippmd") -> list[str]:
        """Goes before a command that is to run here, in that folder of the home."""
        return [*self._enter, "env", f"--chdir={self.home / folder}"]

    def run(self, script: str, folder: str = "ippmd") -> str:
        """Returns what it printed. Of `systemctl status`, that is what its `Status` line would have."""
        script = re.sub(r"(?m)^sudo ", "", script)
        printed = ""
        for number, part in enumerate(re.split(r"(?m)^systemctl (\w+) ippmd$", script)):
            if number % 2:
                printed += self._systemctl(part)
            elif part.strip():
                printed += shell(part, self.home, self.prefix(folder))
        return printed

    def terminal(
        self, script: str, folder: str = "ippmd", ready: str = ""
    ) -> AbstractContextManager[Terminal]:
        return terminal(script, self.home, self.prefix(folder), ready)

    def await_text(self, script: str, text: str, folder: str = "ippmd") -> None:
        """Runs the script until it prints that."""
        wait_for(lambda: text in self.run(script, folder), f"{text!r} from {script!r}", SLOWLY)

    def await_shown(self, script: str, shown: str, *, abridged: bool = False) -> None:
        """Runs the script until it succeeds, and prints what the manual shows."""

        def shows() -> bool:
            try:
                assert_shows(shown, self.run(script), abridged=abridged)
            except AssertionError as difference:
                print(difference)  # pytest shows this only if the test failed
                return False
            return True

        wait_for(shows, f"the manual's output of {script!r}", SLOWLY)

    def save(self, name: str, text: str) -> None:
        (self.tree / name).write_text(text)

    def make_state_dir(self, folder: Path) -> None:
        """With an RSA host key, which would take an agent a second of processor time to make."""
        folder.mkdir(mode=0o700, parents=True)
        shutil.copy(self._host_key, folder)

    def serve(self, settings: str = PACKAGED + ADMIN, command: str = SERVE) -> Agent:
        """Starts the agent that `systemctl` acts on. ssh knows its host key."""
        (self.etc / "ippmd.toml").write_text(settings)
        (self.home / ".ssh/known_hosts").write_text(f"* {' '.join(public(self._host_key))}\n")
        self.agent = _Served(self, command)
        self._cleanup.callback(self.agent.finish)
        return self.agent

    def add_settings(self, text: str) -> None:
        self.agent.settings.write_text(self.agent.settings.read_text() + text)

    def connect(self, user: str = USER, key: Path | None = None) -> Manager:
        with self.host.entered():
            return log_in(key or self.key, user, host="127.0.0.1", port=830)

    def certify(self) -> Authority:
        """Installs the files that restconf.md names, and returns their authority."""
        (self.folder / "authority").mkdir()
        authority = Authority(self.folder / "authority")
        for file in authority.issue("agent", "DNS:agent"):
            shutil.copy(file, self.etc)
        for file in *authority.issue("nms", "DNS:nms.example.net"), authority.certificate:
            shutil.copy(file, self.tree)
        shutil.copy(authority.certificate, self.etc / "managers.crt")
        return authority

    def _systemctl(self, verb: str) -> str:
        assert verb in ("reload", "restart", "start", "status", "stop"), verb
        if verb == "reload":
            assert "are reloaded" in self.agent.reload()
        if verb in ("stop", "restart"):
            self.agent.stop()
        if verb in ("start", "restart"):
            self.agent.start()
        return re.findall("the settings .*\n", self.agent.log.read_text())[-1] if verb == "status" else ""

    def _furnish(self) -> None:
        for name in "etc/ippmd", "run/ippmd", "run/sshd", "home", "settings":
            (self.folder / name).mkdir(parents=True)
        install_key(self.home, self.key)
        shutil.copy(f"{self.key}.pub", self.etc / "admin.keys")
        _source_tree(self.tree)
        self.make_state_dir(self.state)
        self.make_state_dir(self.tree / "state")
        files = {
            "hosts": f"127.0.0.1 {NAMES}\n",
            # ssh finds its files by the account, whatever HOME says. sshd wants an account of its own.
            "passwd": f"root:x:0:0::{self.home}:/bin/sh\nsshd:x:65533:65534::/:/bin/false\n",
            # The host's own, which the overlay would hide.
            "resolv.conf": run(*self.host.prefix, "cat", "/etc/resolv.conf"),
            "group": "root:x:0:\nippmd:x:0:\n",
        }
        for name, content in files.items():
            (self.folder / "etc" / name).write_text(content)

    def _mount(self) -> int:
        """Returns the process that holds the namespaces."""
        needs("unshare", "nsenter")
        command = ["unshare", "--mount", "sh", "-ec", MOUNTS, self.folder]
        holder = self._cleanup.enter_context(self.host.running(*command))
        if (said := holder.stdout.readline()) != "mounted\n":
            skip_unless_ci(f"cannot give a box its own /etc and /run: {said.strip()}")
        return holder.pid


class _Served(Agent):
    """An agent that a command line starts."""

    def __init__(self, box: Box, command: str) -> None:
        self.log, self.settings = box.folder / "agent.log", box.etc / "ippmd.toml"
        self.command = [*box.prefix(), f"HOME={box.home}", f"PATH={PATH}", "bash", "-c", f"exec {command}"]
        self.start()


def install_key(home: Path, key: Path) -> None:
    (home / ".ssh").mkdir()
    for suffix in "", ".pub":
        shutil.copy(f"{key}{suffix}", home / f".ssh/id_ed25519{suffix}")


def _source_tree(folder: Path) -> None:
    """Its examples are copies. loopback.xml and checks.xml have a result each second, not every ten."""
    shutil.copytree(ROOT / "examples", folder / "examples")
    for name in LINKED.split():
        (folder / name).symlink_to(ROOT / name)
    for example in folder / "examples/loopback.xml", folder / "examples/checks.xml":
        example.write_text(example.read_text().replace("interval>10<", "interval>1<"))
