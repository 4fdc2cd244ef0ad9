//! Back-pressure: clients that send too much, read too little, or do both at once.

use std::net::TcpStream;
use std::time::Duration;

use russh::client::Config;

use crate::common::{ADMIN, Agent, Client, Connection, Framing, PATIENCE, Xml};
use crate::{BULKY, LOCK, MIB, PING, assert_serves, rpc, wait_for_lock};

#[test]
fn a_client_that_sends_four_gigabytes_is_cut_off_at_the_limit() {
    let agent = Agent::start();
    let mut bystander = agent.connect();
    let filler = "x".repeat(MIB as usize);
    for (framing, piece) in
        [(Framing::EndOfMessage, filler.clone()), (Framing::Chunked, format!("\n#{MIB}\n{filler}"))]
    {
        let mut client = agent.connect_with(ADMIN, framing);
        let sent = (0..4096).take_while(|_| client.channel.send_while_open(&piece)).count();
        assert!(sent < 128, "the agent took {sent} MiB");
        assert_serves(&mut bystander);
    }
    assert!(agent.peak_memory() < 256 * MIB, "{} MiB", agent.peak_memory() / MIB);
}

#[test]
fn a_client_that_never_reads_is_made_to_wait_whatever_its_window() {
    for window_size in [4096, u32::MAX] {
        let agent = Agent::start();
        let mut bystander = agent.connect();
        bystander.rpc(BULKY);
        let memory_before = agent.peak_memory();

        let socket = TcpStream::connect(agent.address()).unwrap();
        let connection = Connection::over(socket, Config { window_size, ..Config::default() }).unwrap();
        let mut client = Client::greet(connection.logged_in(ADMIN).netconf(), Framing::Chunked);
        client.ok(LOCK);
        // Answered in full, these would come to gigabytes.
        let batch = Framing::Chunked.frame(&rpc(1, BULKY)).repeat(5000);
        let sent =
            (0..100).take_while(|_| client.channel.send_within(Duration::from_secs(2), &batch)).count();
        assert!(sent < 100, "the agent never pushed back");

        assert_serves(&mut bystander);
        let growth = agent.peak_memory() - memory_before;
        assert!(growth < 16 * MIB, "memory grew by {} MiB", growth / MIB);
        drop(client);
        wait_for_lock(&mut bystander);
    }
}

#[test]
fn a_client_that_was_made_to_wait_loses_nothing() {
    let agent = Agent::start();
    let mut client = agent.connect();
    let padded = |id, body| Framing::Chunked.frame(&rpc(id, &format!("{body}{}", " ".repeat(8000))));
    // The first replies fill every buffer on the way back, while megabytes of requests are still to come.
    let requests: String = (0..1200).map(|id| padded(id, if id < 800 { BULKY } else { PING })).collect();
    let sending = client.channel.send_in_background(requests);
    for id in 0..1200 {
        let reply = Xml::parse(&client.receive().expect("a reply"));
        assert!(reply.attribute("message-id") == Some(&id.to_string()) && reply.has("data"), "reply {id}");
    }
    sending.recv_timeout(PATIENCE).unwrap();
    assert_serves(&mut client);
}

#[test]
fn replies_still_go_out_after_the_clients_eof() {
    let agent = Agent::start();
    let mut client = agent.connect();
    let ids: Vec<_> = (0..50).map(|_| client.send_rpc(BULKY)).collect();
    client.channel.send_eof();
    for id in ids {
        assert_eq!(Xml::parse(&client.receive().unwrap()).attribute("message-id"), Some(&*id));
    }
    assert_eq!(client.receive(), None);
    assert_eq!(client.channel.exit_status(), Some(0));
}
