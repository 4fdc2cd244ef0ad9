"""`ietf-system` to commit with ncclient."""

from html import escape
from pathlib import Path

from harness import run
from loopback import NETCONF
from stamp_model import leaves

SYSTEM = "urn:ietf:params:xml:ns:yang:ietf-system"


def system(*content: str) -> str:
    return f'<system xmlns="{SYSTEM}" xmlns:nc="{NETCONF}">{"".join(content)}</system>'


def users(*entries: str) -> str:
    return system(leaves(authentication="".join(entries)))


def user(name: str, *keys: str, password: str | None = None) -> str:
    secret = "" if password is None else leaves(password=escape(password))
    return leaves(user=leaves(name=name) + secret + "".join(keys))


def without_user(name: str) -> str:
    return users(f'<user nc:operation="delete">{leaves(name=name)}</user>')


def authorized_key(algorithm: str, data: str, name: str = "key") -> str:
    return leaves(authorized_key=f"<name>{name}</name>" + leaves(algorithm=algorithm, key_data=data))


def public(key: Path) -> list[str]:
    """The algorithm and the data of a private key's `.pub`."""
    return Path(f"{key}.pub").read_text().split()[:2]


def new_key(path: Path, *options: str) -> Path:
    run("ssh-keygen", "-q", "-N", "", "-f", path, *(options or ["-t", "ed25519"]))
    return path


def crypt(password: str, function: int = 6) -> str:
    """As OpenSSL hashes it."""
    return run("openssl", "passwd", f"-{function}", "-stdin", stdin=password).strip()
