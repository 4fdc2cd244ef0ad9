//! What alternate marking costs a router. `docs/performance.md` explains each figure.
//!
//! It needs root, and makes network namespaces that end with it: the router's, a sink's and two senders'. Only
//! one sender's interface has flows, so that the two can take turns faster than the machine's speed drifts.

#[path = "../tests/common/mod.rs"]
pub mod common;
#[path = "common/host.rs"]
mod host;

use std::net::{Ipv4Addr, UdpSocket};
use std::time::Instant;

use common::Agent;
use host::{Host, enter_namespace, ip};

const FLOWS: u32 = 1000;
const PACKETS: u32 = 20_000;
const ROUNDS: usize = 151;
const MARKING: &str = "urn:ippmd:yang:ippmd-marking";

fn main() {
    if !enter_namespace("Marking") {
        return;
    }
    std::fs::write("/proc/sys/net/ipv4/ip_forward", "1").unwrap();
    let (sender, sink) = (Host::join("in", "192.0.2"), Host::join("out", "198.51.100"));
    let plain = Host::join("plain", "203.0.113");
    ip("route add 198.18.0.0/15 via 198.51.100.2");
    // It is never read, so the sink drops each packet as soon as it can.
    let _socket = sink.run(|| {
        ip("route add local 198.18.0.0/15 dev lo");
        UdpSocket::bind("0.0.0.0:9").unwrap()
    });

    let agent = Agent::start();
    let mut client = agent.connect();
    let flow = |n| {
        format!(
            "<flow><name>{n}</name><interface>in</interface><direction>ingress</direction><role>mark</role>\
             <match><destination-prefix>{}/32</destination-prefix></match></flow>",
            destination(18, n)
        )
    };
    let flows: String = (0..FLOWS).map(flow).collect();
    client.edit(&format!("<marking xmlns='{MARKING}'>{flows}</marking>"));
    let mut rounds = Vec::new();
    for _ in 0..ROUNDS {
        let bare = plain.run(|| rate(18));
        rounds.push([bare, sender.run(|| rate(18)) / bare, sender.run(|| rate(19)) / bare]);
    }
    let [bare, marked, passed] = [0, 1, 2].map(|column| {
        rounds.sort_by(|a, b| a[column].total_cmp(&b[column]));
        rounds[ROUNDS / 2][column]
    });
    println!("Forwarding packets of 64 bytes to {FLOWS} addresses, median of {ROUNDS} rounds");
    println!("  with no flow: {bare:.0} a second");
    println!("  with {FLOWS} flows that take none of them: {passed:.3} of that");
    println!("  with {FLOWS} flows that mark and count them all: {marked:.3} of that");
}

/// A send returns once the packet has crossed the router and reached the sink.
fn rate(network: u8) -> f64 {
    let (socket, start) = (UdpSocket::bind("0.0.0.0:0").unwrap(), Instant::now());
    for n in 0..PACKETS {
        socket.send_to(&[0; 36], (destination(network, n % FLOWS), 9)).unwrap();
    }
    f64::from(PACKETS) / start.elapsed().as_secs_f64()
}

fn destination(network: u8, n: u32) -> Ipv4Addr {
    Ipv4Addr::new(198, network, (n / 250) as u8, 1 + (n % 250) as u8)
}
