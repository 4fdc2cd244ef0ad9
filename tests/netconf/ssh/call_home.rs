//! Call Home (RFC 8071), with the test as the manager.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use russh::client::Config;

use crate::common::{ADMIN, Agent, Client, Connection, Framing, free_port, key_of, wait_for, wait_until};
use crate::{LOCK, assert_serves, wait_for_lock};

fn calling(host: &str, port: u16, more: &str) -> Agent {
    Agent::builder().settings(&format!("[[call-home]]\nhost = '{host}'\nport = {port}\n{more}")).start()
}

fn listen(port: u16) -> TcpListener {
    let listener = TcpListener::bind(("127.0.0.1", port)).unwrap();
    listener.set_nonblocking(true).unwrap();
    listener
}

fn next_call(listener: &TcpListener) -> TcpStream {
    wait_for("a call", || listener.accept().ok()).0
}

fn manage(socket: TcpStream) -> Client {
    let connection = Connection::over(socket, Config::default()).unwrap();
    Client::greet(connection.logged_in(ADMIN).netconf(), Framing::Chunked)
}

/// The waits that the agent has announced, in seconds.
fn waits(agent: &Agent) -> Vec<f64> {
    agent
        .log()
        .lines()
        .filter_map(|line| line.split_once("calling again in ")?.1.strip_suffix(" s")?.parse().ok())
        .collect()
}

#[test]
fn the_agent_calls_by_name_and_again_after_each_connection() {
    let port = free_port();
    let manager = listen(port);
    let agent = calling("localhost", port, "");

    let mut stranger = Connection::over(next_call(&manager), Config::default()).unwrap();
    assert_eq!(stranger.host_key(), Connection::open(agent.address()).host_key());
    assert!(!stranger.try_key(ADMIN, key_of("stranger")));
    drop(stranger);
    for _ in 0..2 {
        assert_serves(&mut manage(next_call(&manager)));
    }
}

#[test]
fn waits_grow_while_the_manager_is_away_and_shrink_after_a_login() {
    let port = free_port();
    let agent = calling("127.0.0.1", port, "max-backoff-seconds = 2");
    wait_until("three failed calls", || waits(&agent).len() >= 3);
    let client = manage(next_call(&listen(port)));
    let away = waits(&agent);
    assert!((0.5..=1.0).contains(&away[0]), "{away:?}");
    assert!(away[1..].iter().all(|wait| (1.0..=2.0).contains(wait)), "{away:?}");

    client.close();
    let after_login = wait_for("the next wait", || waits(&agent).get(away.len()).copied());
    assert!((0.5..=1.0).contains(&after_login), "{after_login}");
}

#[test]
fn keep_alives_find_a_manager_that_has_hung() {
    let port = free_port();
    let manager = listen(port);
    let agent = calling("127.0.0.1", port, "keepalive-interval-seconds = 2\nkeepalive-count = 2");
    let hung = Arc::new(AtomicBool::new(false));
    let mut client = manage(relay(next_call(&manager), hung.clone()));
    client.ok(LOCK);

    hung.store(true, Ordering::Relaxed);
    agent.wait_for_log("Keepalive timeout");
    let mut client = manage(next_call(&manager));
    wait_for_lock(&mut client);
}

/// Passes bytes both ways until `hung` is set, and then swallows them, so that TCP notices nothing.
fn relay(far: TcpStream, hung: Arc<AtomicBool>) -> TcpStream {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let outlet = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    let near = listener.accept().unwrap().0;
    for (from, to) in [(&far, &near), (&near, &far)] {
        let (mut from, mut to, hung) = (from.try_clone().unwrap(), to.try_clone().unwrap(), hung.clone());
        thread::spawn(move || {
            let mut buffer = [0; 4096];
            while let Ok(count @ 1..) = from.read(&mut buffer) {
                if !hung.load(Ordering::Relaxed) && to.write_all(&buffer[..count]).is_err() {
                    break;
                }
            }
        });
    }
    outlet
}
