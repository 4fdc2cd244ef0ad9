"""Fixtures that give each test its own agents, and check that they end cleanly."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import pytest
from ncclient.manager import Manager

from box import Box
from c_library import CLibrary
from checks_model import NO_RESOLVER
from guest import Guest, GuestAgent, booted
from harness import IPPMD, ROOT, STANDARD_YANG, USER, Agent, run
from lmap_model import Relay, relayed_collector
from manual import Manual
from namespaces import Host, two_hosts, unjoined
from secure import Authority, Curl
from stamp_model import commit, reflector


def pytest_report_header() -> list[str]:
    return [f"agent: {IPPMD}", f"standard modules: {', '.join(map(str, STANDARD_YANG))}"]


def pytest_collection_modifyitems(items: list[pytest.Item]) -> None:
    for item in items:
        if "booted_guest" in item.fixturenames:
            item.add_marker(pytest.mark.timeout(600))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item: pytest.Item) -> Iterator[None]:
    """A test that has passed must have taken every block of the manual that it claims."""
    yield
    if item.get_closest_marker("manual"):
        untaken = item.funcargs["manual"].untaken
        assert not untaken, f"the test does not run {', '.join(sorted(map(str, untaken)))}"


@pytest.fixture
def manual(request: pytest.FixtureRequest) -> Manual:
    """The blocks that the test's mark `manual` names."""
    return Manual(*request.node.get_closest_marker("manual").args)


@pytest.fixture(scope="session")
def key(tmp_path_factory: pytest.TempPathFactory) -> Path:
    """The administrator's private key, with its `.pub` beside it."""
    path = tmp_path_factory.mktemp("ssh") / "id_ed25519"
    run("ssh-keygen", "-q", "-t", "ed25519", "-C", "admin", "-N", "", "-f", path)
    return path


@pytest.fixture(scope="session")
def rsa_host_key(tmp_path_factory: pytest.TempPathFactory) -> Path:
    """One for all agents, since making one for each would be a third of the tests' processor time."""
    path = tmp_path_factory.mktemp("host-key") / "ssh_host_rsa_key"
    run("ssh-keygen", "-q", "-t", "rsa", "-b", "3072", "-N", "", "-f", path)
    return path


@pytest.fixture
def start_agent(
    request: pytest.FixtureRequest, tmp_path_factory: pytest.TempPathFactory, key: Path, rsa_host_key: Path
) -> Iterator[Callable[..., Agent]]:
    """Starts an agent at each call, which takes `Agent`'s keyword arguments, and the `guest` to run in."""

    with ExitStack() as cleanup:

        def start(guest: Guest | None = None, **options: object) -> Agent:
            folder = tmp_path_factory.mktemp("agent")
            if "state_dir" not in options and not request.node.get_closest_marker("first_start"):
                options["host_key"] = rsa_host_key
            agent = GuestAgent(guest, folder, key, **options) if guest else Agent(folder, key, **options)
            cleanup.callback(agent.finish)
            return agent

        yield start


@pytest.fixture
def agent(start_agent: Callable[..., Agent]) -> Agent:
    """An agent with an empty configuration."""
    return start_agent()


@pytest.fixture
def session(agent: Agent) -> Iterator[Manager]:
    """An ncclient session with `agent`."""
    session = agent.connect()
    yield session
    if session.connected and not agent.ended_by_test:
        session.close_session()


@pytest.fixture(scope="session")
def faulty(tmp_path_factory: pytest.TempPathFactory) -> list[str]:
    """What an agent runs under to have the faults that further variables name."""
    library = tmp_path_factory.mktemp("faults") / "faults.so"
    run("cc", "-shared", "-fPIC", ROOT / "interop/machine_faults.c", "-o", library)
    return ["env", f"LD_PRELOAD={library}"]


@pytest.fixture(scope="session")
def c_library(tmp_path_factory: pytest.TempPathFactory) -> CLibrary:
    return CLibrary(tmp_path_factory.mktemp("c"))


@pytest.fixture
def hosts() -> Iterator[list[Host]]:
    """Two network namespaces, joined by a link."""
    with two_hosts() as pair:
        yield pair


@pytest.fixture
def make_box(
    tmp_path_factory: pytest.TempPathFactory, key: Path, rsa_host_key: Path
) -> Iterator[Callable[..., Box]]:
    """Makes a reader's machine at each call: of a host, or else with only loopback."""
    with ExitStack() as cleanup:

        def make(host: Host | None = None) -> Box:
            host = host or cleanup.enter_context(unjoined(1))[0]
            return Box(tmp_path_factory.mktemp("box"), host, key, rsa_host_key, cleanup)

        yield make


@pytest.fixture
def box(make_box: Callable[..., Box]) -> Box:
    return make_box()


@pytest.fixture
def link(hosts: list[Host], start_agent: Callable[..., Agent]) -> SimpleNamespace:
    """A session with an agent on each host. The near one is subscribed, and the far one reflects STAMP."""
    sessions = [host.connect(start_agent(prefix=host.prefix)) for host in hosts]
    sessions[0].create_subscription()
    commit(sessions[1], reflector())
    near, far = hosts
    ends = dict(sender_ip=near.ipv4, sender_udp_port=50000, reflector_ip=far.ipv4)
    return SimpleNamespace(near=near, far=far, sending=sessions[0], reflecting=sessions[1], ends=ends)


@pytest.fixture
def relay(tmp_path: Path) -> Iterator[Relay]:
    """The way to an LMAP collector."""
    with relayed_collector(tmp_path) as relay:
        yield relay


@pytest.fixture(scope="session")
def booted_guest(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Guest]:
    with booted(tmp_path_factory.getbasetemp()) as guest:
        yield guest


@pytest.fixture
def guest(booted_guest: Guest) -> Guest:
    """Linux 6.1 with the host's programs, and no link but `lo`. It shares `tmp_path` with the host."""
    booted_guest.reset()
    return booted_guest


@pytest.fixture(scope="session")
def authority(tmp_path_factory: pytest.TempPathFactory) -> Authority:
    """The authority that agents and their TLS clients trust."""
    return Authority(tmp_path_factory.mktemp("authority"))


@pytest.fixture
def start_restconf(
    start_agent: Callable[..., Agent], authority: Authority
) -> Callable[..., tuple[Agent, Curl]]:
    """Starts an agent with RESTCONF, the `lab` module and more settings. Also gives a curl for it."""

    def start(settings: str = "", top: str = "") -> tuple[Agent, Curl]:
        """`top` goes before the first table of the settings."""
        settings = f"{top}{authority.settings()}[restconf]\nlisten = ['127.0.0.1:0']\n{settings}"
        agent = start_agent(settings=settings, arguments=["--yang-dir", ROOT / "tests/netconf/lab"])
        return agent, Curl.with_certificate(agent, authority, USER)

    return start


@pytest.fixture
def curl(start_restconf: Callable[..., tuple[Agent, Curl]]) -> Curl:
    """The administrator's RESTCONF client, for an agent with an empty configuration."""
    return start_restconf()[1]


@pytest.fixture
def start_target(start_agent: Callable[..., Agent], authority: Authority) -> Iterator[Callable[..., object]]:
    """Starts a `gnmi_client.Target` at each call, with more settings and `Agent`'s keyword arguments."""
    # gRPC is slow to load, and few tests need it.
    from gnmi_client import Target

    with ExitStack() as cleanup:

        def start(settings: str = "", **options: object) -> Target:
            settings = f"{authority.settings()}{NO_RESOLVER}[gnmi]\nlisten = ['127.0.0.1:0']\n{settings}"
            agent = start_agent(
                settings=settings, arguments=["--yang-dir", ROOT / "tests/netconf/lab"], **options
            )
            return Target(agent, authority, cleanup)

        yield start


@pytest.fixture
def target(start_target: Callable[..., object]) -> object:
    """An agent with gNMI and an empty configuration, and its administrator's clients."""
    return start_target()
