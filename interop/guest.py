"""Debian's Linux 6.1 under qemu, for tests that need what a router's kernel has and the host's may lack.

A guest is emulated, and many times slower than the host: assert counts, not times.
"""

import os
import re
import secrets
import shlex
import shutil
import signal
import socket
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from ncclient.manager import Manager

from harness import PATIENCE, ROOT, USER, Agent, run, skip_unless_ci, wait_for

PEERS = Path(os.environ.get("IPPMD_PEERS") or Path.home() / ".cache/ippmd/peers")
# For each of Debian's architectures: the emulator, and the console.
MACHINES = {
    "amd64": ("qemu-system-x86_64 -cpu qemu64,+rdrand", "ttyS0"),
    "armhf": ("qemu-system-arm -machine virt,highmem=off", "ttyAMA0"),
}
# What it takes to reach the host. The kernel loads others when they are first used.
BOOT_MODULES = ["virtio_pci", "virtio_net", "9pnet_virtio", "9p", "overlay"]
# Ends every process that a test can have started, and takes away what it made of the network.
RESET = """
    for process in $(cat /sys/fs/cgroup/*/cgroup.procs 2>/dev/null); do kill -KILL $process || true; done
    ip -all netns delete
    ip -brief link show | while read -r link _; do echo "link delete dev ${link%@*}"; done |
        ip -force -batch - 2>/dev/null || true
    nft flush ruleset
"""


class Guest:
    """A running guest. Its files are those of a folder of the host, with its own changes kept in memory."""

    def __init__(self, port: int, token: str) -> None:
        self._port, self._token = port, token

    def sh(self, script: str) -> str:
        """Runs a script, every command of which must succeed, and returns all that it printed."""
        status, output = self.attempt(script)
        assert status == 0, f"{script}\nended with status {status}\n{output}"
        return output

    def attempt(self, script: str) -> tuple[int, str]:
        """Runs a script up to its first failure, and returns its status and all that it printed."""
        with self.open(f'(set -e\n{script}\n) </dev/null; printf "\\n%s" $?') as connection:
            output, _, status = connection.makefile().read().rpartition("\n")
        assert status.isdigit(), f"{script}\ngave no status\n{output}\n{status}"
        return int(status), output

    def run(self, *command: str | Path) -> str:
        """As `sh`, for one command."""
        return self.sh(_quoted(command))

    def open(self, script: str) -> socket.socket:
        """Starts a script, and returns the other end of its input and output."""
        connection = socket.create_connection(("127.0.0.1", self._port), 2 * PATIENCE)
        connection.sendall(f"{self._token}\n{script}\0".encode())
        return connection

    def dial(self, address: str, port: int, prefix: Sequence[str] = ()) -> socket.socket:
        """A TCP connection that the guest makes, under `prefix`. If that fails, the socket is closed."""
        return self.open(f"exec {_quoted([*prefix, '/busybox/nc', '-w', '10', address, port])} 2>/dev/null")

    def reset(self) -> None:
        self.sh(RESET)


class Process:
    """A program in a guest, with as much of `subprocess.Popen` as the tests use."""

    def __init__(self, guest: Guest, command: Sequence[str | Path], errors: Path) -> None:
        self._guest, self.returncode = guest, None
        enter = "echo $$ >/sys/fs/cgroup/tests/cgroup.procs"
        program = _quoted(["sh", "-c", f'{enter} && echo $$ && exec "$@"', "sh", *command])
        self._connection = guest.open(f"{program} </dev/null 2>>{_quoted([errors])}; echo status $?")
        self.stdout = self._connection.makefile()
        self.pid = int(self.stdout.readline())
        # `stdout` keeps it open.
        self._connection.close()

    def send_signal(self, number: int) -> None:
        if self.returncode is None:
            self._guest.attempt(f"kill -{int(number)} {self.pid}")

    def terminate(self) -> None:
        self.send_signal(signal.SIGTERM)

    def kill(self) -> None:
        self.send_signal(signal.SIGKILL)

    def wait(self, timeout: float = PATIENCE) -> int:
        """The status as a shell gives it. What the program has printed and nobody has read is dropped."""
        if self.returncode is None:
            self._connection.settimeout(timeout)
            self.returncode = int(self.stdout.read().rpartition("status ")[2] or -1)
        return self.returncode


class GuestAgent(Agent):
    """An `Agent` in a guest. Its state is in the guest's memory, unless `state_dir` says otherwise."""

    def __init__(self, guest: Guest, folder: Path, key: Path, **options: object) -> None:
        self.guest = guest
        super().__init__(folder, key, **{"state_dir": Path("/run", folder.name), **options})

    def connect(
        self, user: str = USER, *, prefix: Sequence[str] | None = None, address: str = "", port: int = 0
    ) -> Manager:
        """By default to where the agent listens, from under its own `prefix`."""
        prefix = self.prefix if prefix is None else prefix
        return self.log_in(user, sock=self.guest.dial(address or self.address, port or self.port, prefix))

    def run(self, *command: str | Path) -> str:
        return self.guest.run(*command)

    def spawn(self) -> str:
        self.process = Process(self.guest, self.command, self.log)
        return self.process.stdout.readline()


@contextmanager
def booted(
    shared: Path, *, root: Path = Path("/"), architecture: str = "amd64", init: str = ""
) -> Iterator[Guest]:
    """A guest with the files of `root`. It can write to the host's folder `shared`, at the same path."""
    emulator, console = MACHINES[architecture]
    kernel = PEERS / f"kernel-{architecture}"
    if not (shutil.which(emulator.split()[0]) and (kernel / "complete").exists()):
        skip_unless_ci(f"qemu or the kernel for {architecture} is missing: `make guest-test` unpacks them")
    token = secrets.token_hex(16)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        _write_initramfs(kernel, folder / "initramfs", token)
        settings = f'console={console} quiet panic=-1 mitigations=off shared="{shared}" next={init}'
        # There is no udev, so systemd would wait for the console's device.
        settings += " systemd.getty_auto=no"
        command = ["setpriv", "--pdeathsig=KILL", *emulator.split(), "-m", "1024"]
        command += ["-nodefaults", "-no-reboot", "-display", "none", "-monitor", "stdio"]
        command += ["-kernel", *kernel.glob("boot/vmlinuz-*"), "-initrd", folder / "initramfs"]
        command += ["-append", settings, "-serial", f"file:{folder}/console"]
        # The guest can reach nothing, and the host only its port 7.
        network = "restrict=on,ipv6=off,net=198.51.100.0/24,host=198.51.100.1"
        command += ["-netdev", f"user,id=host,{network},hostfwd=tcp:127.0.0.1:0-198.51.100.2:7"]
        command += ["-device", "virtio-net-pci,netdev=host,romfile="]
        for tag, path in ("root", root), ("modules", kernel / "lib/modules"), ("shared", shared):
            access = f"security_model=none,multidevs=remap,readonly={'off' if tag == 'shared' else 'on'}"
            command += ["-virtfs", f"local,mount_tag={tag},path={path},{access}"]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as qemu:
            try:
                guest = Guest(_forwarded_port(qemu), token)
                _await_boot(qemu, folder / "console")
                yield guest
            finally:
                qemu.kill()
                print((folder / "console").read_text(errors="replace"))


def _forwarded_port(qemu: subprocess.Popen) -> int:
    print("info usernet", file=qemu.stdin, flush=True)
    for line in qemu.stdout:
        if found := re.search(r"HOST_FORWARD.* 127\.0\.0\.1 +(\d+)", line):
            return int(found[1])
    raise AssertionError("qemu did not start")


def _await_boot(qemu: subprocess.Popen, console: Path) -> None:
    wait_for(lambda: qemu.poll() is not None or b"guest ready" in console.read_bytes(), "the guest to boot")
    assert qemu.returncode is None, "the guest did not boot"


def _write_initramfs(kernel: Path, archive: Path, token: str) -> None:
    tree = archive.with_suffix(".d")
    for folder in "bin", "modules":
        (tree / folder).mkdir(parents=True)
    shutil.copy(kernel / "bin/busybox", tree / "bin")
    shutil.copy(ROOT / "interop/guest_init.sh", tree / "init")
    (tree / "token").write_text(token)
    for number, module in enumerate(_in_load_order(kernel, BOOT_MODULES)):
        shutil.copy(module, tree / f"modules/{number:02}.ko")
    names = "".join(f"{path.relative_to(tree)}\n" for path in sorted(tree.rglob("*")))
    run(PEERS / "kernel-amd64/bin/busybox", "cpio", "-o", "-H", "newc", "-F", archive, stdin=names, cwd=tree)


def _in_load_order(kernel: Path, names: Sequence[str]) -> list[Path]:
    """The files of these modules, each after those that it needs. A module that is built in has none."""
    (index,) = kernel.glob("lib/modules/*/modules.dep")
    needs = {file: rest.split() for file, rest in (it.split(":") for it in index.read_text().splitlines())}

    def ordered(file: str) -> list[str]:
        return [*(earlier for needed in needs[file] for earlier in ordered(needed)), file]

    files = [it for file in needs if Path(file).stem in names for it in ordered(file)]
    return [index.parent / file for file in dict.fromkeys(files)]


def _quoted(command: Sequence[object]) -> str:
    return shlex.join(map(str, command))
