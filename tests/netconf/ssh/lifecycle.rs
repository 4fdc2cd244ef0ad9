//! How sessions, connections and the agent end, and what they cost while nothing happens.

use std::fs;
use std::net::TcpStream;
use std::thread::sleep;
use std::time::Duration;

use crate::common::{ADMIN, Agent, Client, Connection, Framing, free_port, wait_until};
use crate::{BULKY, LOCK, assert_serves, rpc, wait_for_lock};

#[test]
fn close_session_ends_the_channel_with_status_zero() {
    let agent = Agent::start();
    let mut client = agent.connect();
    client.ok("<close-session/>");
    assert_eq!(client.receive(), None);
    assert_eq!(client.channel.exit_status(), Some(0));
}

#[test]
fn a_dropped_connection_ends_all_its_sessions() {
    let agent = Agent::start();
    let connection = agent.log_in(ADMIN);
    let mut sessions = [(); 2].map(|()| Client::greet(connection.netconf(), Framing::Chunked));
    sessions[1].ok(LOCK);
    let mut other = agent.connect();
    assert_eq!(other.error(LOCK).tag, "lock-denied");
    drop((connection, sessions));
    wait_for_lock(&mut other);
}

#[test]
fn sigterm_stops_the_agent_whatever_its_clients_are_doing() {
    let manager = format!("[[call-home]]\nhost = '127.0.0.1'\nport = {}", free_port());
    let mut agent = Agent::builder().settings(&manager).start();
    let mut idle = agent.connect();
    assert_serves(&mut idle);
    let _mute = TcpStream::connect(agent.address()).unwrap();
    let _not_logged_in = Connection::open(agent.address());
    let _no_hello = agent.log_in(ADMIN).netconf();
    let deaf = agent.connect();
    let requests = Framing::Chunked.frame(&rpc(1, BULKY)).repeat(5000);
    while deaf.channel.send_within(Duration::from_secs(1), &requests) {}

    agent.stop();
    assert_eq!(idle.receive(), None);
}

#[test]
fn a_silent_client_does_not_wake_the_agent() {
    let agent = Agent::builder().settings("[ssh]\nkeepalive-interval-seconds = 1").start();
    let mut client = agent.connect();
    assert_serves(&mut client);
    let switches = || -> Vec<String> {
        let threads = fs::read_dir(format!("/proc/{}/task", agent.pid())).unwrap();
        let statuses =
            threads.filter_map(|thread| fs::read_to_string(thread.ok()?.path().join("status")).ok());
        statuses
            .map(|status| status.lines().filter(|line| line.contains("ctxt_switches")).collect())
            .collect()
    };
    wait_until("three keep-alive intervals without a wake-up", || {
        let before = switches();
        sleep(Duration::from_secs(3));
        switches() == before
    });
    assert_serves(&mut client);
}
