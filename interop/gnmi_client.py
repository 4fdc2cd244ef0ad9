"""An agent with gNMI, pygnmi as its client, and a collector that keeps what a subscription says."""

import json
import os
import queue
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

# gRPC reads this when it is imported. No child process uses it.
os.environ["GRPC_ENABLE_FORK_SUPPORT"] = "0"

import grpc
import pytest
from pygnmi.client import gNMIclient, gNMIException
from pygnmi.create_gnmi_path import gnmi_path_degenerator, gnmi_path_generator
from pygnmi.spec.v080 import gnmi_pb2 as pb
from pygnmi.spec.v080.gnmi_pb2_grpc import gNMIStub

from harness import PATIENCE, USER, Agent
from secure import Authority, port_of

OPTIONS = [("grpc.enable_http_proxy", 0), ("grpc.use_local_subchannel_pool", 1)]
TENTH_OF_A_SECOND = 100_000_000


class Target:
    """An agent with gNMI and the `lab` module. `admin` is pygnmi, logged in as its administrator."""

    def __init__(self, agent: Agent, authority: Authority, cleanup: ExitStack) -> None:
        self.agent, self.authority, self.cleanup = agent, authority, cleanup
        self.port = port_of(agent, "gNMI")
        self.admin = self.pygnmi(USER)
        self.stub = gNMIStub(self.channel(USER))

    def pygnmi(self, user: str, password: str | None = None) -> gNMIclient:
        """Without a password, it has the user's certificate."""
        login = dict(username=user, password=password, path_cert=self.authority.certificate)
        if password is None:
            certificate, key = self.authority.issue(user)
            login = dict(path_cert=certificate, path_key=key, path_root=self.authority.certificate)
        client = gNMIclient(("127.0.0.1", self.port), gnmi_timeout=PATIENCE, grpc_options=OPTIONS, **login)
        return self.cleanup.enter_context(client)

    def channel(self, user: str | None, *options: tuple[str, int]) -> grpc.Channel:
        """A connection of its own, with the user's certificate or with none."""
        identity = [file.read_bytes() for file in reversed(self.authority.issue(user))] if user else []
        credentials = grpc.ssl_channel_credentials(self.authority.certificate.read_bytes(), *identity)
        channel = grpc.secure_channel(f"127.0.0.1:{self.port}", credentials, [*OPTIONS, *options])
        return self.cleanup.enter_context(channel)

    def get(self, path: str, **options: str) -> dict[str, object]:
        """The value at each path of the reply."""
        (notification,) = self.admin.get(path=[path], **options)["notification"]
        return {update["path"]: update["val"] for update in notification["update"]}

    def subscribe(
        self, *paths: str | pb.Subscription, stub: gNMIStub | None = None, **fields: object
    ) -> "Collector":
        subscriptions = [subscription(path) if isinstance(path, str) else path for path in paths]
        collector = Collector(stub or self.stub, pb.SubscriptionList(subscription=subscriptions, **fields))
        self.cleanup.callback(collector.close)
        return collector


class Collector:
    """One Subscribe RPC. `values` is the tree that its updates and deletes have made."""

    def __init__(self, stub: gNMIStub, subscriptions: pb.SubscriptionList) -> None:
        self.values: dict[str, object] = {}
        self.requests: queue.Queue[pb.SubscribeRequest | None] = queue.Queue()
        self.requests.put(pb.SubscribeRequest(subscribe=subscriptions))
        self.call = stub.Subscribe(iter(self.requests.get, None), timeout=PATIENCE)

    def next(self) -> tuple[dict[str, object], list[str]] | None:
        """The updates and deletes of the next message, or `None` for sync_response."""
        response = next(self.call)
        if response.sync_response:
            return None
        self.last = notification = response.update
        updates = {joined(notification.prefix, it.path): value(it.val) for it in notification.update}
        deletes = [joined(notification.prefix, path) for path in notification.delete]
        for gone in deletes:
            self.values = {at: it for at, it in self.values.items() if not f"{at}/".startswith(f"{gone}/")}
        self.values |= updates
        return updates, deletes

    def synced(self) -> dict[str, object]:
        """The updates up to the next sync_response."""
        return {path: it for updates, _ in iter(self.next, None) for path, it in updates.items()}

    def until(self, condition: Callable[[dict[str, object]], object]) -> None:
        while not condition(self.values):
            self.next()

    def poll(self) -> dict[str, object]:
        self.requests.put(pb.SubscribeRequest(poll=pb.Poll()))
        return self.synced()

    def close(self) -> None:
        self.requests.put(None)
        self.call.cancel()


def subscription(path: str, **fields: object) -> pb.Subscription:
    return pb.Subscription(path=gnmi_path_generator(path), **fields)


def joined(prefix: pb.Path, path: pb.Path) -> str:
    return gnmi_path_degenerator(pb.Path(elem=[*prefix.elem, *path.elem]))


def value(typed: pb.TypedValue) -> object:
    kind = typed.WhichOneof("value")
    if kind == "leaflist_val":
        return [value(element) for element in typed.leaflist_val.element]
    return json.loads(getattr(typed, kind)) if kind.startswith("json") else getattr(typed, kind)


@contextmanager
def refused(code: str, cause: str = "") -> Iterator[None]:
    """Expects the status `code`, with `cause` in its message."""
    with pytest.raises((gNMIException, grpc.RpcError)) as raised:
        yield
    error = getattr(raised.value, "orig_exc", raised.value)
    assert error.code().name == code and cause in error.details(), (error.code(), error.details())
