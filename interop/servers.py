"""What checks are aimed at: dnsmasq and nginx, and servers that misbehave."""

import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from subprocess import Popen

from harness import needs
from namespaces import Host
from secure import Authority

# Of nginx, beside 80 and 443.
EXPIRED_PORT, OTHER_NAME_PORT = 444, 445
EXPIRED_ON = datetime(2020, 2, 1, tzinfo=UTC)

NGINX = """
daemon off; master_process off; pid nginx.pid; error_log stderr notice;
events {{}}
http {{
    access_log off;
    client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .; uwsgi_temp_path .; scgi_temp_path .;
    server {{
        listen 80; listen [::]:80; listen 443 ssl; listen [::]:443 ssl;
        ssl_certificate {good}; ssl_certificate_key {key};
        location / {{ return 200 "a secret body"; }}
        location /busy {{ return 503; }}
        location /loop {{ return 302 /loop; }}
        location /to {{ return 302 $arg_url; }}
    }}
    server {{ listen {expired_port} ssl; ssl_certificate {expired}; ssl_certificate_key {key}; }}
    server {{ listen {other_port} ssl; ssl_certificate {other}; ssl_certificate_key {other_key}; }}
}}
"""


@contextmanager
def dnsmasq(host: Host, *more: str) -> Iterator[Popen]:
    """It knows www.test as the host itself, denies the rest of .test, and refuses all else."""
    needs("dnsmasq")
    options = "--no-daemon --no-resolv --no-hosts --conf-file=/dev/null --local=/test/ --local-ttl=1"
    record = f"--host-record=www.test,{host.ipv4},{host.ipv6}"
    with host.running("dnsmasq", *options.split(), record, *more, ready="started") as process:
        yield process


@contextmanager
def nginx(host: Host, folder: Path, authority: Authority) -> Iterator[Path]:
    """Gives its certificate, which is for www.test and the host's addresses."""
    needs("nginx")
    good, key = authority.issue("www", f"DNS:www.test,IP:{host.ipv4},IP:{host.ipv6}")
    other, other_key = authority.issue("other", "DNS:other.test")
    (folder / "expired.crt").write_bytes(authority.ending(good, EXPIRED_ON))
    files = dict(good=good, key=key, other=other, other_key=other_key, expired=folder / "expired.crt")
    settings = NGINX.format(**files, expired_port=EXPIRED_PORT, other_port=OTHER_NAME_PORT)
    (folder / "nginx.conf").write_text(settings)
    with host.running("nginx", "-e", "stderr", "-p", folder, "-c", "nginx.conf", ready="getrlimit"):
        yield good


@contextmanager
def scripted(respond: Callable[[socket.socket], object], reads: bool = True) -> Iterator[int]:
    """A server on loopback that `reads` a request and has `respond` do the rest. Gives its port."""

    def serve(connection: socket.socket) -> None:
        with connection, suppress(OSError):
            if reads:
                connection.recv(4096)
            respond(connection)

    def accept() -> None:
        with suppress(OSError):
            while True:
                threading.Thread(target=serve, args=[listener.accept()[0]], daemon=True).start()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        thread = threading.Thread(target=accept)
        thread.start()
        try:
            yield listener.getsockname()[1]
        finally:
            listener.shutdown(socket.SHUT_RDWR)
            thread.join()
