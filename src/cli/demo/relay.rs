//! A UDP relay that stands in for a WAN: it delays packets both ways, and can impair the forward direction.

use std::collections::VecDeque;
use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use tokio::net::UdpSocket;
use tokio::time::{Instant, sleep_until};

/// Each way, at least.
pub(super) const DELAY: Duration = Duration::from_millis(5);
const MAX_JITTER_MICROS: u64 = 2000;

/// While it is impaired, a link adds this delay and drops one packet in so many.
pub(super) const ADDED_DELAY: Duration = Duration::from_millis(80);
pub(super) const DROP_ONE_IN: u32 = 10;

/// It runs for as long as the runtime does.
pub(super) struct Relay {
    pub port: u16,
    impaired: Arc<AtomicBool>,
}

impl Relay {
    /// Relays between these two ports of 127.0.0.1, and for nobody else.
    pub(super) async fn start(sender: u16, reflector: u16) -> io::Result<Self> {
        let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        let relay = Self { port: socket.local_addr()?.port(), impaired: Arc::default() };
        let [sender, reflector] = [sender, reflector].map(|port| (Ipv4Addr::LOCALHOST, port).into());
        tokio::spawn(run(socket, sender, reflector, relay.impaired.clone()));
        Ok(relay)
    }

    pub(super) fn set_impaired(&self, impaired: bool) {
        self.impaired.store(impaired, Ordering::Relaxed);
    }
}

async fn run(socket: UdpSocket, sender: SocketAddr, reflector: SocketAddr, impaired: Arc<AtomicBool>) {
    let mut forward = Link::default();
    let mut backward = Link::default();
    let mut buffer = [0; 1500];
    loop {
        let deadline = forward.next_deadline().into_iter().chain(backward.next_deadline()).min();
        tokio::select! {
            received = socket.recv_from(&mut buffer) => {
                let Ok((length, from)) = received else { continue };
                let jitter = Duration::from_micros(rand::random_range(0..MAX_JITTER_MICROS));
                if from == sender {
                    forward.push(&buffer[..length], Instant::now(), jitter, impaired.load(Ordering::Relaxed));
                } else if from == reflector {
                    backward.push(&buffer[..length], Instant::now(), jitter, false);
                }
            }
            () = sleep_until(deadline.unwrap_or_else(Instant::now)), if deadline.is_some() => {}
        }
        for (link, to) in [(&mut forward, reflector), (&mut backward, sender)] {
            while let Some(packet) = link.pop_due(Instant::now()) {
                // The test counts a packet that cannot be sent as lost.
                let _ = socket.send_to(&packet, to).await;
            }
        }
    }
}

/// One direction. Packets leave in the order in which they came.
#[derive(Default)]
struct Link {
    queue: VecDeque<(Instant, Vec<u8>)>,
    /// The packets since the impairment began or last dropped one.
    since_drop: u32,
}

impl Link {
    fn push(&mut self, packet: &[u8], now: Instant, jitter: Duration, impaired: bool) {
        self.since_drop = if impaired { (self.since_drop + 1) % DROP_ONE_IN } else { 0 };
        if impaired && self.since_drop == 0 {
            return;
        }
        let added = if impaired { ADDED_DELAY } else { Duration::ZERO };
        self.queue.push_back((now + DELAY + jitter + added, packet.to_vec()));
    }

    fn next_deadline(&self) -> Option<Instant> {
        self.queue.front().map(|&(due, _)| due)
    }

    fn pop_due(&mut self, now: Instant) -> Option<Vec<u8>> {
        self.queue.pop_front_if(|(due, _)| *due <= now).map(|(_, packet)| packet)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Sends a packet each 20 ms with 1 ms of jitter. Gives the number and the delay in ms of each that leaves.
    fn delays(impaired: &[bool]) -> Vec<(u8, u64)> {
        let start = Instant::now();
        let mut link = Link::default();
        let mut left = Vec::new();
        for millis in 0..1000 {
            let now = start + Duration::from_millis(millis);
            let number = (millis / 20) as u8;
            if let (0, Some(&impaired)) = (millis % 20, impaired.get(usize::from(number))) {
                link.push(&[number], now, Duration::from_millis(1), impaired);
            }
            let is_due = link.next_deadline() == Some(now);
            let before = left.len();
            while let Some(packet) = link.pop_due(now) {
                left.push((packet[0], millis - 20 * u64::from(packet[0])));
            }
            assert_eq!(left.len() > before, is_due);
        }
        left
    }

    #[test]
    fn a_healthy_link_delays_every_packet_and_drops_none() {
        assert_eq!(delays(&[false; 25]), Vec::from_iter((0..25).map(|number| (number, 6))));
    }

    #[test]
    fn an_impaired_link_adds_its_delay_and_drops_every_tenth_packet() {
        let kept = (0..25).filter(|number| ![9, 19].contains(number));
        assert_eq!(delays(&[true; 25]), Vec::from_iter(kept.map(|number| (number, 86))));
    }

    #[test]
    fn no_packet_overtakes_another_after_a_repair() {
        assert_eq!(
            delays(&[false, true, false, false, false, false, false]),
            [(0, 6), (1, 86), (2, 66), (3, 46), (4, 26), (5, 6), (6, 6)]
        );
    }
}
