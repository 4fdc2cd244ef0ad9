"""NETCONF over TLS (RFC 7589), the users that certificates stand for, and Call Home (RFC 8071)."""

import socket

import pytest

from harness import PATIENCE, USER, run, wait_for
from loopback import NETCONF, Loopback
from secure import Authority, port_of

LISTEN = "[netconf-tls]\nlisten = ['127.0.0.1:0']\n"
CONVERSATION = (
    f"<hello xmlns='{NETCONF}'><capabilities><capability>urn:ietf:params:netconf:base:1.0</capability>"
    f"</capabilities></hello>]]>]]><rpc xmlns='{NETCONF}' message-id='1'><get><filter type='xpath' "
    f"select='/netconf-state/sessions'/></get></rpc>]]>]]>"
    f"<rpc xmlns='{NETCONF}' message-id='2'><close-session/></rpc>]]>]]>"
)


def converse(connection, context, request):
    """Sends `request`, and reads until the agent ends TLS in good order."""
    with context.wrap_socket(connection, server_hostname="localhost", suppress_ragged_eofs=False) as tls:
        tls.settimeout(PATIENCE)
        tls.sendall(request.encode())
        return tls.makefile().read()


def user_of(agent, context):
    """Who the agent takes the client for, or None if it is turned away."""
    try:
        said = converse(socket.create_connection(("127.0.0.1", port_of(agent, "TLS"))), context, CONVERSATION)
    except OSError:
        return None
    return said.partition("<username>")[2].partition("<")[0] or None


def fingerprint(certificate):
    return (
        run("openssl", "x509", "-noout", "-sha256", "-fingerprint", "-in", certificate).strip().split("=")[1]
    )


def test_ncclient_commits_a_test_over_tls(start_agent, authority):
    agent = start_agent(settings=LISTEN + authority.settings())
    session = authority.connect(agent, authority.issue(USER))
    loopback = Loopback()
    session.edit_config(loopback.config, target="running")
    loopback.assert_running(session)
    assert session.get(("xpath", "//sessions")).data_ele.findtext(".//{*}transport").endswith(":netconf-tls")
    agent.stop()


def test_the_first_rule_that_gives_a_user_counts(start_agent, authority, tmp_path):
    pinned = authority.issue("pinned", "DNS:nms.example")
    stranger = Authority(tmp_path)
    rules = [
        f"fingerprint = '{fingerprint(stranger.certificate)}'\nmap-type = 'specified'\nname = '{USER}'",
        f"fingerprint = '04:{fingerprint(pinned[0])}'\nmap-type = 'specified'\nname = 'chosen'",
        "map-type = 'san-rfc822-name'",
        f"fingerprint = '{fingerprint(authority.certificate)}'\nmap-type = 'san-any'",
        "map-type = 'common-name'",
    ]
    users = ["chosen", "Ops@noc.example", "nms.example", "192.0.2.1", "20010db8" + "0" * 23 + "1", "plain"]
    settings = LISTEN + authority.settings("".join(f"[[tls.cert-to-name]]\n{rule}\n" for rule in rules))
    agent = start_agent(settings=settings + "".join(f"[users.'{user}']\n" for user in users))
    clients = [
        pinned,
        authority.issue("mail", "DNS:nms.example,email:Ops@NOC.example"),
        authority.issue("dns", "URI:urn:x,DNS:NMS.example,IP:192.0.2.1"),
        authority.issue("four", "IP:192.0.2.1"),
        authority.issue("six", "IP:2001:db8::1"),
        authority.issue("plain", "DNS:nobody.example"),
    ]
    assert [user_of(agent, authority.context(client)) for client in clients] == users
    for client in None, stranger.issue(USER), authority.issue("nobody"):
        assert user_of(agent, authority.context(client)) is None
    wait_for(lambda: "no cert-to-name rule gives a user" in agent.log.read_text(), "the reason")


@pytest.mark.parametrize(
    ("table", "request_text", "expected"),
    [
        ("netconf-tls", CONVERSATION, f"<username>{USER}</username>"),
        (
            "restconf",
            "GET /restconf HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n",
            "yang-library-version",
        ),
    ],
)
def test_the_agent_calls_home_and_calls_again(start_agent, authority, table, request_text, expected):
    with socket.create_server(("127.0.0.1", 0)) as home:
        home.settimeout(PATIENCE)
        calls = f"[[{table}.call-home]]\nhost = '127.0.0.1'\nport = {home.getsockname()[1]}\n"
        start_agent(settings=calls + authority.settings())
        for _ in range(2):
            assert expected in converse(
                home.accept()[0], authority.context(authority.issue(USER)), request_text
            )


def test_a_client_that_does_not_log_in_is_cut_off(start_agent, authority):
    agent = start_agent(
        settings=f"{authority.settings()}[restconf]\nlisten = ['127.0.0.1:0']\nlogin-timeout-seconds = 1"
    )
    with socket.create_connection(("127.0.0.1", port_of(agent, "RESTCONF")), PATIENCE) as silent:
        assert silent.recv(1) == b""


def test_settings_that_cannot_work_stop_the_start(start_agent, authority):
    for settings, cause in [
        (LISTEN, r"needs a \[tls\] table"),
        (LISTEN + authority.settings(""), "cert-to-name"),
        (LISTEN + authority.settings().replace("server.key", "ca.key"), "not the key of"),
        (authority.settings("[[tls.cert-to-name]]\nmap-type = 'specified'"), "a name goes with"),
        (authority.settings("[[tls.cert-to-name]]\nmap-type = 'san-any'\nfingerprint = 'ab'"), "SHA-256"),
    ]:
        with pytest.raises(AssertionError, match=cause):
            start_agent(settings=settings)
