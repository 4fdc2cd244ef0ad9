//! The server and the reflector, against clients that are not ours.

use std::mem::MaybeUninit;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;

use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg};
use socket2::SockRef;

use crate::common::{Agent, free_port};
use crate::model::{KEY, Lab, await_free, elements, own_address, role};
use crate::peers::{Control, message, request};
use crate::stamp::expect;
use crate::wire::{exchange, probe, socket, word};

fn at(server: SocketAddr, port: u16) -> SocketAddr {
    SocketAddr::new(server.ip(), port)
}

fn zero(port: u16) -> SocketAddr {
    (Ipv4Addr::UNSPECIFIED, port).into()
}

/// A client with a started session on port 50000, its socket, and the reflector's address.
fn running(server: SocketAddr) -> (Control, UdpSocket, SocketAddr) {
    let ((mut control, socket), reflector) = (Control::client(server), at(server, 50000));
    assert_eq!(control.request(socket.local_addr().unwrap(), reflector), (0, 50000));
    control.start();
    (control, socket, reflector)
}

fn is_empty(socket: &UdpSocket) -> bool {
    SockRef::from(socket).recv_with_flags(&mut [MaybeUninit::uninit()], libc::MSG_DONTWAIT).is_err()
}

#[test]
fn zero_addresses_are_those_of_the_connection_and_any_sender_port_will_do() {
    let (mut lab, server) = Lab::serving("");
    let (mut control, _) = Control::client(server);
    let sender = socket(&format!("{}:2000", control.ip()));
    assert_eq!(control.request(zero(2000), zero(50000)), (0, 50000));
    control.start();
    for (number, (length, answered)) in [(14, 41), (41, 41), (42, 42), (1400, 1400)].into_iter().enumerate() {
        let probe = probe(70 + number as u32, length);
        let reply = exchange(&sender, at(server, 50000), &probe);
        assert_eq!((reply.len(), word(&reply, 0), &reply[24..38]), (answered, number as u32, &probe[..14]));
    }
    let (state, ip, port) = (lab.state(), control.ip(), control.0.local_addr().unwrap().port());
    expect(
        state.at("session-reflector/test-session"),
        &format!(
            "sender-ip={ip} sender-udp-port=2000 reflector-ip={0} reflector-udp-port=50000 test-packet-dscp=46
             parent-connection-client-ip={ip} parent-connection-client-tcp-port={port}
             parent-connection-server-ip={0} parent-connection-server-tcp-port={1} status=running
             sent-packets=4 rcv-packets=4 last-sent-seq=3 last-rcv-seq=73",
            server.ip(),
            server.port()
        ),
    );
    let shown = format!("client-tcp-port={port} state=active selected-mode=unauthenticated count=10 key-id=");
    expect(state.at("server/ctrl-connection"), &shown);
}

#[test]
fn replies_have_the_dscp_of_type_p_whatever_the_probe_had() {
    let (_lab, server) = Lab::serving("");
    let (_control, sender, reflector) = running(server);
    SockRef::from(&sender).set_recv_tos_v4(true).unwrap();
    sender.send_to(&probe(0, 41), reflector).unwrap();
    let mut space = nix::cmsg_space!(u32);
    let reply = recvmsg::<()>(sender.as_raw_fd(), &mut [], Some(&mut space), MsgFlags::empty()).unwrap();
    assert_eq!(reply.cmsgs().unwrap().collect::<Vec<_>>(), [ControlMessageOwned::Ipv4Tos(46 << 2)]);
}

#[test]
fn foreign_addresses_are_refused_cleanly_and_the_connection_goes_on() {
    let (mut lab, server) = Lab::serving("");
    let ((mut control, own), other) = (Control::client(server), socket(&format!("{}:0", own_address())));
    let (own, third) = (own.local_addr().unwrap(), other.local_addr().unwrap());
    for (sender, receiver, cause) in [
        (own, "192.0.2.99:50000", "192.0.2.99 is not on this machine"),
        (own, "224.0.0.1:50000", "not two hosts"),
        (third, "0.0.0.0:50000", "allow-third-party-senders"),
    ] {
        assert_eq!(control.request(sender, receiver.parse().unwrap()), (3, 0));
        lab.await_server_failure(cause);
    }
    lab.set("server", "+allow-third-party-senders=true");
    assert_eq!(control.request(third, zero(50000)), (0, 50000));
    control.start();
    assert_eq!(exchange(&other, at(server, 50000), &probe(0, 41)).len(), 41);
    expect(&lab.state(), "server/statistics/refused-sessions=3 server/statistics/accepted-sessions=1");
}

#[test]
fn a_translated_source_port_is_accepted_only_by_the_setting_and_only_one() {
    let (mut lab, server) = Lab::serving("");
    let (mut control, translated) = Control::client(server);
    assert_eq!(control.request(zero(2000), zero(50000)), (0, 50000));
    lab.set("server", "+allow-translated-senders=true");
    assert_eq!(control.request("10.0.0.1:2000".parse().unwrap(), zero(50001)), (0, 50001));
    control.start();
    translated.send_to(&probe(1, 41), at(server, 50000)).unwrap();
    assert_eq!(word(&exchange(&translated, at(server, 50001), &probe(2, 41)), 24), 2);
    let latecomer = socket(&format!("{}:0", control.ip()));
    latecomer.send_to(&probe(3, 41), at(server, 50001)).unwrap();
    let sessions = "session-reflector/test-session";
    lab.await_state(&format!(
        "{sessions}[reflector-udp-port=50001]/discards/bad-address=1 {sessions}[reflector-udp-port=50000]/rcv-packets=0"
    ));
    assert!(is_empty(&translated) && is_empty(&latecomer));
}

#[test]
fn a_port_that_will_not_do_gets_a_dynamic_one_instead() {
    let (_lab, server) = Lab::serving("");
    let (mut control, sender, _) = running(server);
    let _busy = UdpSocket::bind(at(server, 50001)).unwrap();
    for asked in [0, 53, 50000, 50001] {
        let (accept, port) = control.request(sender.local_addr().unwrap(), zero(asked));
        assert!(accept == 0 && port != asked && port >= 49152, "{asked} gave {accept} and {port}");
    }
}

#[test]
fn probes_are_answered_from_the_start_until_the_timeout_after_the_stop() {
    let (mut lab, server) = Lab::serving("");
    let ((mut control, sender), reflector) = (Control::client(server), at(server, 50000));
    let mut brief = request(sender.local_addr().unwrap(), at(server, 50001));
    brief[79] = 1;
    control.ask(&brief, 48);
    control.request(sender.local_addr().unwrap(), reflector);
    sender.send_to(&probe(1, 41), reflector).unwrap();
    lab.await_state(
        "session-reflector/test-session/discards/not-running=1 server/ctrl-connection/state=servwait",
    );
    control.start();
    control.stop(2);
    drop(control);
    await_free(at(server, 50001));
    assert_eq!(word(&exchange(&sender, reflector, &probe(2, 41)), 24), 2);
    lab.await_state(
        "session-reflector/test-session/status=stopped server/ctrl-connection= */*/broken-connections=0",
    );
}

#[test]
fn a_stop_that_counts_zero_stops_the_sessions_and_closes_the_connection() {
    let (mut lab, server) = Lab::serving("");
    let (mut control, ..) = running(server);
    control.stop(0);
    control.expect_end();
    expect(&lab.state(), "session-reflector/test-session/status=stopped");
    lab.await_server_failure("Stop-Sessions counts 0 sessions, but 1 were started");
}

#[test]
fn a_cut_connection_or_a_truncated_message_frees_the_port() {
    let (mut lab, server) = Lab::serving("");
    for (sent, cause) in [(0, "without stopping its sessions"), (50, "within a message")] {
        let (mut control, _, reflector) = running(server);
        control.write(&request(zero(1), zero(1))[..sent]);
        drop(control);
        lab.await_server_failure(cause);
        lab.await_state("server/ctrl-connection= session-reflector/test-session=");
        await_free(reflector);
    }
}

#[test]
fn each_timer_ends_what_it_watches() {
    let (mut lab, server) = Lab::serving("");
    let (mut silent, _, reflector) = running(server);
    lab.set("session-reflector", "refwait=1");
    await_free(reflector);
    lab.await_state("server/ctrl-connection/state=servwait");
    lab.set("server", "servwait=1");
    silent.expect_end();
    lab.await_server_failure("servwait");

    lab.set("server", "+handshake-timeout=1");
    let (mut slow, _) = Control::greeted(server);
    slow.write(&[0; 100]);
    slow.expect_end();
    lab.await_server_failure("handshake-timeout");
}

#[test]
fn clients_beyond_a_limit_or_off_the_list_are_turned_away() {
    let (mut lab, server) = Lab::serving(
        "+max-connections=2 +max-connections-per-client=1 +max-sessions=3 +max-sessions-per-client=2",
    );
    let turned_away = |lab: &mut Lab, ip, cause| {
        let (mut control, greeting) = Control::greeted_at(ip, server);
        assert_eq!(greeting, [0; 64]);
        control.expect_end();
        lab.await_server_failure(cause);
    };
    let (mut first, _) = Control::client(server);
    turned_away(&mut lab, first.ip(), "max-connections-per-client (1)");
    let (mut second, _) = Control::client(server);
    turned_away(&mut lab, own_address().into(), "max-connections (2)");

    assert_eq!([1, 2, 3].map(|port| first.request(zero(port), zero(50000)).0), [0, 0, 5]);
    lab.await_server_failure("max-sessions-per-client (2)");
    assert_eq!([1, 2].map(|port| second.request(zero(port), zero(50000)).0), [0, 5]);
    lab.await_server_failure("max-sessions (3)");

    lab.set("server", &format!("+allowed-client={}/32 +allowed-client=2001:db8::/32", second.ip()));
    first.expect_end();
    turned_away(&mut lab, own_address().into(), "allowed-client");
    assert_eq!(second.request(zero(2), zero(50000)).0, 0);
}

#[test]
fn clients_cannot_take_the_files_that_management_needs() {
    let mut lab = Lab::of(Agent::builder().under(["prlimit", "--nofile=128:128"]).start());
    let server = (own_address(), free_port()).into();
    lab.serve(server, "");
    let clients: Vec<_> = (0..128).map(|_| Control::greeted(server)).collect();
    // With the listener, that is half of the files.
    assert_eq!(clients.iter().filter(|(_, greeting)| word(greeting, 12) != 0).count(), 63);
    lab.client = lab.agent.connect();
    lab.await_server_failure("limit of 128 open files");
    drop(clients);
    lab.await_state("server/ctrl-connection=");
    running(server);
}

#[test]
fn the_greeting_follows_the_configuration_and_connections_outlive_a_change() {
    let (mut lab, server) = (Lab::new(), SocketAddr::from((own_address(), free_port())));
    lab.set("server", &format!("server-tcp-port={}", server.port()));
    let (mut old, greeting) = Control::greeted(server);
    assert_eq!((word(&greeting, 12), word(&greeting, 48)), (1, 1 << 15));

    let leaves =
        format!("+listen-address={} count=12 control-packet-dscp=8 +dscp-ecn-monitoring=true", server.ip());
    lab.commit(&role("server", &(elements(&leaves) + KEY)));
    let (mut new, greeting) = Control::greeted(server);
    assert_eq!((word(&greeting, 12), word(&greeting, 48)), (0x10e, 1 << 12));
    let state = lab.state();
    for (control, shown) in
        [(&old, "count=15 control-packet-dscp=0"), (&new, "count=12 control-packet-dscp=8")]
    {
        expect(state.at(&format!("server/ctrl-connection[client-ip={}]", control.ip())), shown);
    }
    assert_eq!([&mut old, &mut new].map(|it| it.ask(&message(164, &[(3, &[1])]), 48)[15]), [0, 3]);
    new.expect_end();

    lab.set("server", "admin-state=false");
    assert!(std::net::TcpStream::connect(server).is_err());
    old.expect_end();
}
