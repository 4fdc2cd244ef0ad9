"""The device by NETCONF: its name, platform, clock and interfaces, against what the host's own tools say."""

import json
import os
import re
import shutil
import subprocess
from contextlib import ExitStack
from datetime import UTC, datetime
from pathlib import Path

import pytest
from lxml import etree
from ncclient.operations import RPCError
from ncclient.transport import AuthenticationError
from ncclient.xml_ import to_ele

from harness import IPPMD, ROOT, lint, run, standard_module, wait_for
from loopback import NETCONF
from namespaces import LINK
from results_model import samples
from stamp_model import commit, expect, leaves, text
from system_model import SYSTEM, authorized_key, public, system, user, users, without_user

INTERFACES = "urn:ietf:params:xml:ns:yang:ietf-interfaces"
ETHERNET = f"""<interfaces xmlns="{INTERFACES}"><interface><name>eth9</name>
    <type xmlns:t="urn:ietf:params:xml:ns:yang:iana-if-type">t:ethernetCsmacd</type></interface>
    </interfaces>"""
ORIGIN = "{urn:ietf:params:xml:ns:yang:ietf-origin}origin"


def operational(session, wanted, more=""):
    request = f"""<get-data xmlns="urn:ietf:params:xml:ns:yang:ietf-netconf-nmda">
        <datastore xmlns:ds="urn:ietf:params:xml:ns:yang:ietf-datastores">ds:operational</datastore>
        <subtree-filter>{wanted}</subtree-filter>{more}</get-data>"""
    return etree.fromstring(session.dispatch(to_ele(request)).xml.encode())[0]


def hostname(session):
    """The name in use, and its origin."""
    data = operational(session, system("<hostname/>"), "<with-origin/>")
    lint(data, "get")
    for leaf in data.iterfind(".//{*}hostname"):
        return leaf.text, leaf.get(ORIGIN, leaf.getparent().get(ORIGIN)).split(":")[1]


def named(name):
    """Goes before a command that is to run on a host of that name."""
    if subprocess.run(["unshare", "--uts", "true"]).returncode != 0:
        pytest.skip("cannot make a UTS namespace")
    return ["unshare", "--uts", "sh", "-c", 'printf %s "$0" >/proc/sys/kernel/hostname && exec "$@"', name]


def test_a_configured_name_is_the_agents_and_not_the_hosts(start_agent):
    agent = start_agent(prefix=named("box-7"), settings="[prometheus]\nlisten = ['127.0.0.1:0']")
    session = agent.connect()
    assert hostname(session) == ("box-7", "system")
    assert len(session.get_config("running").data_ele) == 0

    commit(session, system(leaves(hostname="probe.example.net", contact="NOC &lt;x&gt;", location="Zürich")))
    assert hostname(session) == ("probe.example.net", "intended")
    expect(operational(session, system()), {"contact": "NOC <x>", "location": "Zürich"})
    assert samples(agent)['ippmd_agent_info{hostname="probe.example.net"}'] == "1"
    assert run("nsenter", "--uts", "--target", str(agent.process.pid), "uname", "-n") == "box-7\n"

    commit(session, system('<hostname nc:operation="delete"/>'))
    assert hostname(session) == ("box-7", "system")


def test_a_host_name_that_is_no_domain_name_is_left_out(start_agent):
    session = start_agent(prefix=named("(none)")).connect()
    assert len(operational(session, system("<hostname/>"))) == 0


def test_the_platform_and_the_clock_are_the_kernels(session):
    before = datetime.now(UTC)
    data = session.get(("subtree", f'<system-state xmlns="{SYSTEM}"/>')).data_ele
    after = datetime.now(UTC)
    lint(data)
    names = os.uname()
    expect(
        data,
        {
            "os-name": "Linux",
            "os-release": names.release,
            "os-version": names.version,
            "machine": names.machine,
        },
    )
    assert before <= datetime.fromisoformat(text(data, "current-datetime")) <= after
    booted = int(re.search(r"btime (\d+)", Path("/proc/stat").read_text())[1])
    assert abs(datetime.fromisoformat(text(data, "boot-datetime")).timestamp() - booted) <= 1


def test_what_would_change_the_host_is_refused(session):
    for part in "<clock><timezone-utc-offset>60</timezone-utc-offset></clock>", "<ntp/>", "<dns-resolver/>":
        with pytest.raises(RPCError, match="has no child"):
            commit(session, system(part))
    for operation in "set-current-datetime", "system-restart", "system-shutdown":
        with pytest.raises(RPCError) as refusal:
            session.dispatch(to_ele(f'<{operation} xmlns="{SYSTEM}"/>'))
        assert refusal.value.tag == "operation-not-supported"
    with pytest.raises(RPCError, match="the interfaces are the host's") as refusal:
        commit(session, ETHERNET)
    assert refusal.value.tag == "operation-not-supported"


def shown(top):
    """Each interface's status, link-layer address and IP addresses."""
    return {
        text(entry, "name"): (
            text(entry, "oper-status").replace("-", "").upper(),
            text(entry, "phys-address"),
            {(text(it, "ip"), int(text(it, "prefix-length"))) for it in entry.iterfind(".//{*}address")},
        )
        for entry in top
    }


def test_the_interfaces_are_those_of_ip(hosts, start_agent):
    host = hosts[0]
    session = host.connect(start_agent(prefix=host.prefix))
    host.ip("link add br&<0> mtu 1000 type bridge")
    host.ip("link add idle mtu 9000 type veth peer name other")
    host.ip("link set idle up")
    host.ip("address add 2001:db8:1::1/64 dev idle")
    host.ip(f"address add 198.51.100.1 peer 198.51.100.2 dev {LINK} label {LINK}:a")
    host.ip(f"address add 2001:db8:2::1/48 dev {LINK} nodad preferred_lft 0")
    # More than one netlink message holds.
    many = "".join(f"address add 10.0.{n // 250}.{n % 250 + 1}/32 dev other\n" for n in range(500))
    run("ip", "-netns", host.name, "-batch", "-", stdin=many)
    run(*host.prefix, "sysctl", "-w", "net.ipv6.conf.idle.mtu=1400")

    def by_ip():
        return {
            link["ifname"]: (
                link["operstate"],
                link.get("address"),
                {(it["local"], it["prefixlen"]) for it in link["addr_info"]},
            )
            for link in json.loads(run("ip", "-netns", host.name, "-j", "address"))
        }

    # The kernel takes up to a second to note a carrier.
    wait_for(lambda: (by_ip()[LINK][0], by_ip()["idle"][0]) == ("UP", "LOWERLAYERDOWN"), "the links' states")
    current = operational(session, f'<interfaces xmlns="{INTERFACES}"/>')
    deprecated = session.get(("subtree", f'<interfaces-state xmlns="{INTERFACES}"/>')).data_ele
    for data in current, deprecated:
        lint(data)
        assert shown(data[0]) == by_ip()

    entries = {text(entry, "name"): entry for entry in current[0]}
    kinds = {name: text(entries[name], "type").split(":")[1] for name in ("lo", LINK, "br&<0>")}
    assert kinds == {"lo": "softwareLoopback", LINK: "ethernetCsmacd", "br&<0>": "bridge"}
    expect(entries["lo"], {"ipv4/mtu": 65535, "ipv6/mtu": 65536})
    expect(entries["idle"], {"enabled": "true", "ipv4/mtu": 9000, "ipv6/mtu": 1400, "status": "tentative"})
    assert (text(entries["br&<0>"], "enabled"), entries["br&<0>"].find("{*}ipv6")) == ("false", None)
    statuses = {text(it, "ip"): text(it, "status") for it in entries[LINK].iterfind("{*}ipv6/{*}address")}
    assert statuses == {host.ipv6: "preferred", host.link_local: "preferred", "2001:db8:2::1": "deprecated"}

    host.ip("link delete idle")
    for name, count in (LINK, 1), ("idle", 0):
        wanted = f'<interfaces xmlns="{INTERFACES}"><interface><name>{name}</name></interface></interfaces>'
        assert len(operational(session, wanted).findall(".//{*}interface")) == count


def test_the_kernel_is_asked_only_for_a_read_that_selects_interfaces(agent, session, tmp_path):
    def requests(wanted):
        command = [
            "strace",
            "-f",
            "-e",
            "trace=socket",
            "-o",
            tmp_path / "calls",
            "-p",
            str(agent.process.pid),
        ]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as strace:
            assert "attached" in strace.stderr.readline()
            operational(session, wanted)
            strace.terminate()
        return (tmp_path / "calls").read_text().count("AF_NETLINK")

    assert requests(f'<system-state xmlns="{SYSTEM}"/>') == 0
    assert requests(f'<interfaces xmlns="{INTERFACES}"/><interfaces-state xmlns="{INTERFACES}"/>') == 1


def with_published(folder):
    """The arguments of an agent that has the published modules about the device in its `yang-dir`."""
    for name in "ietf-system", "iana-crypt-hash", "ietf-interfaces", "ietf-ip", "iana-if-type":
        shutil.copy(standard_module(f"{name}@*.yang"), folder)
    return ["--yang-dir", folder]


def test_the_published_modules_take_the_place_of_ours_beside_our_deviations(start_agent, tmp_path):
    for part in "system", "interfaces":
        shutil.copy(*ROOT.glob(f"modules/ippmd-{part}-deviations@*"), tmp_path)
    session = start_agent(arguments=with_published(tmp_path)).connect()
    commit(session, users(user("bob", password="$0$secret")))
    assert text(session.get_config("running").data_ele, "password").startswith("$6$")
    assert "lo" in shown(operational(session, f'<interfaces xmlns="{INTERFACES}"/>')[0])


def test_the_published_modules_alone_are_a_vendors_whose_users_never_log_in(start_agent, key, tmp_path):
    arguments = with_published(tmp_path)
    agent = start_agent(arguments=arguments)
    session = agent.connect()
    ipv4 = '<ipv4 xmlns="urn:ietf:params:xml:ns:yang:ietf-ip"><mtu>1400</mtu></ipv4></interface>'
    bob, eve = (user(name, authorized_key(*public(key))) for name in ("bob", "eve"))
    commit(session, users(bob), system("<ntp/>"), ETHERNET.replace("</interface>", ipv4))
    with pytest.raises(AuthenticationError):
        agent.connect("bob")
    commit(session, without_user("bob"))
    commit(session, users(bob))
    agent.stop()

    agent = start_agent(state_dir=agent.state_dir)
    session = agent.connect()
    commit(session, users(eve))
    agent.connect("eve")
    with pytest.raises(RPCError, match="the loaded modules do not accept"):
        session.dispatch(to_ele('<rollback xmlns="urn:ippmd:yang:ippmd-commits"><id>1</id></rollback>'))
    with pytest.raises(AuthenticationError):
        agent.connect("bob")
    agent.stop()

    data = (
        start_agent(state_dir=agent.state_dir, arguments=arguments).connect().get_config("running").data_ele
    )
    assert {text(it, "name") for it in data.iterfind(".//{*}user")} == {"bob", "eve"}
    assert text(data, "ipv4/mtu") == "1400"


def test_a_bare_name_in_gnmi_stays_the_vendors(start_agent, authority, tmp_path):
    from gnmi_client import Target

    module = 'module acme { namespace "urn:acme"; prefix a; container system { leaf rack { type string; } } }'
    (tmp_path / "acme.yang").write_text(module)
    settings = f"{authority.settings()}[gnmi]\nlisten = ['127.0.0.1:0']"
    with ExitStack() as cleanup:
        target = Target(
            start_agent(settings=settings, arguments=["--yang-dir", tmp_path]), authority, cleanup
        )
        target.admin.set(update=[("/system", {"rack": "4"}), ("/ietf-system:system", {"location": "here"})])
        assert target.get("/system") == {"system": {"acme:rack": "4"}}
        assert list(target.get("/ietf-system:system/location").values()) == ["here"]


def test_a_vendor_keeps_the_parts_of_the_device_that_its_modules_use(start_agent, tmp_path):
    types = (ROOT / "schemas/iana-if-type@2014-05-08.yang").read_text()
    (tmp_path / "iana-if-type.yang").write_text(types.replace("2014-05-08", "2023-01-26"))
    (tmp_path / "acme.yang").write_text("""module acme { namespace "urn:acme"; prefix a;
        import ietf-interfaces { prefix if; } import ietf-system { prefix sys; }
        leaf uplink { type if:interface-ref; } augment /sys:system { leaf rack { type string; } } }""")
    agent = start_agent(arguments=["--yang-dir", tmp_path])
    session = agent.connect()
    ntp = "<ntp><enabled>false</enabled></ntp>"
    commit(
        session,
        ETHERNET,
        '<uplink xmlns="urn:acme">eth9</uplink>',
        system(ntp, '<rack xmlns="urn:acme">4</rack>'),
    )
    (entry,) = operational(session, f'<interfaces xmlns="{INTERFACES}"/>')[0]
    assert text(entry, "name") == "eth9"

    # Without the vendor's modules, what was stored stands in the way of nothing.
    agent.stop()
    session = start_agent(state_dir=agent.state_dir).connect()
    commit(session, system(leaves(location="here")))
    commit(
        session, ETHERNET.replace("<interface>", f'<interface xmlns:nc="{NETCONF}" nc:operation="delete">')
    )
    assert "lo" in shown(operational(session, f'<interfaces xmlns="{INTERFACES}"/>')[0])


def test_validate_finds_the_faults_and_quotes_no_password(tmp_path):
    file = tmp_path / "config.xml"
    file.write_text(users(user("bob", password="$0$hunter2")))
    run(IPPMD, "validate", file)
    for content, cause in [
        (ETHERNET, "the interfaces are the host's"),
        (users(user("bob", password="hunter2")), "must be a $5$ or $6$ hash"),
        (users(user("bob", password="$0$" + "hunter2" * 40)), "from 1 to 256 bytes"),
    ]:
        file.write_text(content)
        done = subprocess.run([IPPMD, "validate", file], capture_output=True, text=True)
        said = done.stdout + done.stderr
        assert done.returncode == 1 and cause in said and "hunter2" not in said, said
