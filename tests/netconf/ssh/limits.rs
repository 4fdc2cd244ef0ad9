//! Each limit refuses what is past it, says so, and leaves other clients alone.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::thread;

use russh::client::Config;

use crate::assert_serves;
use crate::common::{ADMIN, Agent, Client, Connection, Framing, PATIENCE, key_of, wait_for, wait_until};

fn agent_with(limit: &str) -> Agent {
    Agent::builder().settings(&format!("[ssh]\n{limit}")).start()
}

fn dial(agent: &Agent) -> TcpStream {
    let socket = TcpStream::connect(agent.address()).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket
}

fn read_to_end(mut socket: TcpStream) -> String {
    let mut bytes = Vec::new();
    if let Err(error) = socket.read_to_end(&mut bytes) {
        assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset);
    }
    String::from_utf8_lossy(&bytes).into_owned()
}

fn wait_for_room(agent: &Agent) -> Client {
    let connection = wait_for("room", || Connection::over(dial(agent), Config::default()).ok());
    Client::greet(connection.logged_in(ADMIN).netconf(), Framing::Chunked)
}

#[test]
fn two_hundred_clients_are_served_at_once() {
    let agent = Agent::start();
    let mut clients: Vec<_> = thread::scope(|scope| {
        let arrivals: Vec<_> = (0..200).map(|_| scope.spawn(|| agent.connect())).collect();
        arrivals.into_iter().map(|arrival| arrival.join().unwrap()).collect()
    });
    clients.iter_mut().for_each(assert_serves);
    let ids: std::collections::BTreeSet<_> = clients.iter().map(Client::session_id).collect();
    assert_eq!(ids.len(), 200);
}

#[test]
fn connections() {
    let agent = agent_with("max-connections = 2");
    let (mut first, second) = (agent.connect(), agent.connect());
    assert!(read_to_end(dial(&agent)).contains("too many connections (max-connections is 2)"));
    assert_serves(&mut first);
    drop(second);
    assert_serves(&mut wait_for_room(&agent));
}

#[test]
fn pending_logins() {
    let agent = agent_with("max-pending-logins = 2");
    let mut logged_in = agent.connect();
    let [first, _second] = [(); 2].map(|()| Connection::open(agent.address()));
    assert!(read_to_end(dial(&agent)).contains("max-pending-logins is 2"));
    assert_serves(&mut logged_in);
    let _first = first.logged_in(ADMIN);
    assert_serves(&mut agent.connect());
}

#[test]
fn channels_per_connection() {
    let agent = agent_with("max-channels-per-connection = 2");
    let connection = agent.log_in(ADMIN);
    let [mut first, second] = [(); 2].map(|()| Client::greet(connection.netconf(), Framing::Chunked));
    assert_ne!(first.session_id(), second.session_id());
    assert!(matches!(connection.subsystem("netconf"), Err(russh::Error::ChannelOpenFailure(_))));
    second.close();
    assert_serves(&mut Client::greet(connection.netconf(), Framing::Chunked));
    assert_serves(&mut first);
}

#[test]
fn login_attempts() {
    let agent = agent_with("max-login-attempts = 3");
    for (wrong, accepted) in [(2, true), (3, false)] {
        for asks_methods in [false, true] {
            let mut connection = Connection::open(agent.address());
            if asks_methods {
                connection.methods(ADMIN);
            }
            (0..wrong).for_each(|_| assert!(!connection.try_key(ADMIN, key_of("stranger"))));
            assert_eq!(connection.try_key(ADMIN, key_of(ADMIN)), accepted);
            wait_until("the verdict to hold", || connection.is_closed() != accepted);
        }
    }
}

#[test]
fn login_time() {
    let agent = agent_with("login-timeout-seconds = 3");
    let mut logged_in = agent.connect();
    let (mute, dawdler) = (dial(&agent), Connection::open(agent.address()));
    assert!(read_to_end(mute).starts_with("SSH-2.0-ippmd"));
    wait_until("the connection to end", || dawdler.is_closed());
    agent.wait_for_log("no login within 3 s");
    assert_serves(&mut logged_in);
}

#[test]
fn a_nonsense_limit_stops_the_start() {
    let said = Agent::builder().settings("[ssh]\nmax-connections = 0").refusal();
    assert!(said.contains("0 is not between 1 and 100000"), "{said}");
}

#[test]
fn running_out_of_files_does_not_end_the_listener() {
    let agent = Agent::builder().under(["prlimit", "--nofile=64"]).start();
    let mut logged_in = agent.connect();
    let crowd: Vec<_> = (0..80).map(|_| dial(&agent)).collect();
    agent.wait_for_log("cannot accept a connection: Too many open files");
    assert_serves(&mut logged_in);
    drop(crowd);
    assert_serves(&mut wait_for_room(&agent));
}

#[test]
fn what_is_not_ssh_is_dropped() {
    let agent = Agent::start();
    for opening in [&b"GET / HTTP/1.1\r\n\r\n"[..], b"SSH-2.0-x\r\n\xff\xff\xff\xff\0\0\0\0", &[b'x'; 1000]] {
        let mut socket = dial(&agent);
        socket.write_all(opening).unwrap();
        read_to_end(socket);
    }
    assert!(!agent.log().contains("no login within"));
    assert_serves(&mut agent.connect());
}
