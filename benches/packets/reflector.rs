//! A reflector's CPU time for each packet, when it is never short of work.

use std::net::{SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use nix::sys::socket::{setsockopt, sockopt};

use crate::contender::Contender;
use crate::floor::{self, BATCH, Batch, LENGTH};

const ROUNDS: usize = 41;
const ROUND: Duration = Duration::from_millis(250);

/// Probes in flight. They fit a socket buffer of the default size, so that none is dropped.
const WINDOW: usize = 6 * BATCH;

pub fn run() {
    let contenders = Contender::all();
    let mut micros = vec![Vec::new(); contenders.len()];
    for _ in 0..ROUNDS {
        for (contender, micros) in contenders.iter().zip(&mut micros) {
            let reflector = contender.reflect();
            let before = reflector.cpu_seconds();
            let replies = flood(floor::loopback(reflector.port), ROUND, libc::MSG_DONTWAIT);
            micros.push((reflector.cpu_seconds() - before) * 1e6 / replies as f64);
        }
    }
    println!("\nReflector CPU a packet, {LENGTH} bytes, flooded (median of {ROUNDS} rounds)");
    for (contender, own) in contenders.iter().zip(&micros) {
        crate::print_against_floor(contender.name(), own, &micros[0]);
    }
}

/// Returns the number of replies, which it reads with `flags`. The kernel cuts each send into probes, which outruns
/// any reflector.
pub fn flood(reflector: SocketAddr, time: Duration, flags: libc::c_int) -> usize {
    const PATIENCE: Duration = Duration::from_millis(50);
    let socket = UdpSocket::bind("0.0.0.0:0").unwrap();
    socket.connect(reflector).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    setsockopt(&socket, sockopt::UdpGsoSegment, &(LENGTH as i32)).unwrap();
    let (probes, mut batch) = ((0..BATCH as u32).flat_map(floor::probe).collect::<Vec<_>>(), Batch::new());
    let (start, mut replies, mut in_flight) = (Instant::now(), 0, 0);
    let mut heard = start;
    while start.elapsed() < time {
        while in_flight + BATCH <= WINDOW {
            socket.send(&probes).unwrap();
            in_flight += BATCH;
        }
        let count = batch.receive(&socket, flags);
        (replies, in_flight) = (replies + count, in_flight.saturating_sub(count));
        if count > 0 {
            heard = Instant::now();
        } else if heard.elapsed() > PATIENCE {
            (heard, in_flight) = (Instant::now(), 0);
        }
    }
    replies
}
