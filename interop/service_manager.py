"""A stand-in for systemd's file descriptor store. guest_packages.py has the real one.

As a program, it runs its further arguments with the files of the manager whose folder is the first.
"""

import fcntl
import os
import select
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

FIRST_FILE = 3


class ServiceManager:
    """An agent that is started under `prefix` has this store."""

    def __init__(self, folder: os.PathLike) -> None:
        self.prefix = [sys.executable, "-I", "-S", __file__, str(folder)]
        # Whoever holds it keeps the manager from acting on messages.
        self.busy = threading.RLock()
        self._files: list[tuple[str, int]] = []
        self._notifications = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self._notifications.bind(f"{folder}/notify")
        self._notifications.setblocking(False)
        self._starts = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        self._starts.bind(f"{folder}/start")
        self._starts.listen()

    def files(self) -> list[tuple[str, int]]:
        """The names and descriptors, once all messages so far are acted on."""
        with self.busy, suppress(BlockingIOError):
            while True:
                message, files, _, _ = socket.recv_fds(self._notifications, 4096, 16)
                fields = dict(line.split("=", 1) for line in message.decode().splitlines())
                if "FDSTOREREMOVE" in fields:
                    self.remove(fields["FDNAME"])
                elif "FDSTORE" in fields:
                    name = fields["FDNAME"]
                    # systemd would rename the first, and close the second at its first error.
                    assert ":" not in name and len(name) < 256 and fields["FDPOLL"] == "0", fields
                    self._files += [(name, file) for file in files]
        return list(self._files)

    def names(self) -> list[str]:
        return sorted(name for name, _ in self.files())

    def add(self, name: str, file: int) -> None:
        with self.busy:
            self._files.append((name, os.dup(file)))

    def remove(self, name: str) -> None:
        with self.busy:
            for stored in [it for it in self._files if it[0] == name]:
                self._files.remove(stored)
                os.close(stored[1])

    @contextmanager
    def running(self) -> Iterator["ServiceManager"]:
        end, ended = socket.socketpair()
        thread = threading.Thread(target=self._serve, args=[ended])
        thread.start()
        with ended, self._notifications, self._starts:
            try:
                yield self
            finally:
                end.close()
                thread.join()
                for name in self.names():
                    self.remove(name)

    def _serve(self, ended: socket.socket) -> None:
        while ended not in (ready := select.select([self._notifications, self._starts, ended], [], [])[0]):
            files = self.files()
            if self._starts in ready:
                with self._starts.accept()[0] as start:
                    for name, file in files:
                        socket.send_fds(start, [name.encode()], [file])


def _start(folder: str, *command: str) -> None:
    received = []
    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as manager:
        manager.connect(f"{folder}/start")
        while (message := socket.recv_fds(manager, 256, 1))[0]:
            received.append((message[0].decode(), fcntl.fcntl(message[1][0], fcntl.F_DUPFD_CLOEXEC, 512)))
            os.close(message[1][0])
    for number, (_, file) in enumerate(received, FIRST_FILE):
        os.dup2(file, number)
    os.environ["NOTIFY_SOCKET"] = f"{folder}/notify"
    if received:
        names = ":".join(name for name, _ in received)
        os.environ.update(LISTEN_PID=str(os.getpid()), LISTEN_FDS=str(len(received)), LISTEN_FDNAMES=names)
    os.execvp(command[0], command)


if __name__ == "__main__":
    _start(*sys.argv[1:])
