"""A wire with a known delay, for kernels that have no netem."""

import select
import socket
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager

from namespaces import Host

ALL_PROTOCOLS = 3
SO_RCVBUFFORCE = 33


@contextmanager
def delay_line(middle: Host, delay: float) -> Iterator[None]:
    """Passes each frame between the interfaces `near` and `far`, at least `delay` seconds after it came."""
    with middle.entered():
        near, far = (socket.socket(socket.AF_PACKET, socket.SOCK_RAW) for _ in range(2))
    for end, name in (near, "near"), (far, "far"):
        end.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 1 << 24)
        end.bind((name, ALL_PROTOCOLS))
    stopped = threading.Event()

    def carry() -> None:
        waiting: deque[tuple[float, socket.socket, bytes]] = deque()
        while not stopped.is_set():
            patience = max(0, waiting[0][0] - time.monotonic()) if waiting else 0.05
            for end in select.select([near, far], [], [], patience)[0]:
                frame = end.recv(65536)
                waiting.append((time.monotonic() + delay, far if end is near else near, frame))
            while waiting and waiting[0][0] <= time.monotonic():
                _, end, frame = waiting.popleft()
                end.send(frame)

    thread = threading.Thread(target=carry)
    with near, far:
        thread.start()
        try:
            yield
        finally:
            stopped.set()
            thread.join()
