//! What a reflected packet costs the whole machine over a veth pair, since the kernel's reflector runs in no process.

use std::net::SocketAddr;
use std::time::Duration;

use crate::contender::Contender;
use crate::floor::LENGTH;
use crate::host::{Host, enter_namespace, ip};
use crate::machine::busy_seconds;
use crate::reflector::flood;

const ROUNDS: usize = 15;
const ROUND: Duration = Duration::from_secs(1);

pub fn run() {
    // A thread of its own, so that the other benchmarks stay where they are.
    std::thread::spawn(measure).join().unwrap();
}

fn measure() {
    if !enter_namespace("The kernel reflector") {
        return;
    }
    let sender = Host::join("in", "192.0.2");
    // Otherwise a whole send would cross the link as one packet.
    sender.run(|| ip("link set wire gso_max_segs 1"));
    let contenders = [
        ("floor", Contender::Floor, &[][..]),
        ("ippmd, socket", Contender::Ippmd, &[]),
        ("ippmd, kernel", Contender::Ippmd, &["--kernel"]),
    ];
    let address = SocketAddr::from(([192, 0, 2, 1], 862));
    let mut micros = contenders.map(|_| Vec::new());
    for _ in 0..ROUNDS {
        for ((_, contender, flags), micros) in contenders.iter().zip(&mut micros) {
            let _reflector = contender.reflect_at(address, flags);
            let before = busy_seconds();
            let replies = sender.run(move || flood(address, ROUND, libc::MSG_WAITFORONE));
            micros.push((busy_seconds() - before) * 1e6 / replies as f64);
        }
    }
    println!(
        "\nThe machine's CPU a packet over veth, {LENGTH} bytes, the sender included (median of {ROUNDS} rounds)"
    );
    for ((name, ..), own) in contenders.iter().zip(&micros) {
        crate::print_against_floor(name, own, &micros[0]);
    }
}
