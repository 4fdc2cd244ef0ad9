//! Which socket of a group gets a datagram. The kernel is told by a classic BPF program, which needs no privilege.

use std::net::IpAddr;

use libc::{
    BPF_ABS, BPF_ADD, BPF_ALU, BPF_H, BPF_IND, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_LDX, BPF_LEN, BPF_MEM,
    BPF_MISC, BPF_MOD, BPF_MUL, BPF_RET, BPF_RSH, BPF_ST, BPF_SUB, BPF_X, BPF_XOR, SKF_NET_OFF, sock_filter,
};
use smallvec::SmallVec;

const BPF_A: u32 = 0x10;
const BPF_TAX: u32 = 0;

/// The golden ratio in 32 bits, which scatters numbers that rise in even steps.
const MULTIPLIER: u32 = 0x9e37_79b9;

/// Where datagrams come from: one port of an address, or any.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Peer {
    pub address: IpAddr,
    pub port: Option<u16>,
}

/// A datagram goes to the socket that a hash of its source picks. Sockets are numbered in the order of binding.
///
/// The hash must stay the same from release to release: inherited sockets hold datagrams that the one before steered.
#[derive(Clone, Debug)]
pub(crate) struct Steering {
    /// Any further ones get nothing.
    pub sockets: usize,
    /// Their datagrams go to the first socket.
    pub exceptions: Vec<Peer>,
}

impl Steering {
    pub const FIRST_ONLY: Self = Self { sockets: 1, exceptions: Vec::new() };

    /// Nothing if the peer's datagrams may go to several.
    pub fn socket_of(&self, peer: Peer) -> Option<usize> {
        let covers = |it: &Peer| it.address == peer.address && (it.port.is_none() || it.port == peer.port);
        if self.sockets == 1 || self.exceptions.iter().any(covers) {
            return Some(0);
        }
        let mix = |hash: u32, word| hash.wrapping_mul(MULTIPLIER) ^ word;
        let hash = words(peer.address).into_iter().fold(peer.port?.into(), mix);
        Some((hash.wrapping_mul(MULTIPLIER) >> 16) as usize % self.sockets)
    }

    /// The program sees only the payload, and reaches the headers from the start of the IP header. It keeps the source
    /// port in memory cell 0, and the words of the source address from cell 1 on.
    pub(super) fn program(&self, is_ipv4: bool) -> Vec<sock_filter> {
        if self.sockets == 1 {
            return vec![statement(BPF_RET | BPF_K, 0)];
        }
        let header = |offset: u32| (SKF_NET_OFF as u32).wrapping_add(offset);
        // IPv4's length counts its header, and IPv6's leaves 40 bytes out. The UDP header has 8.
        let (length_at, to_udp_header, source_at, word_count) =
            if is_ipv4 { (2, -8_i32 as u32, 12, 1) } else { (4, 40 - 8, 8, 4) };
        let mut program = vec![
            statement(BPF_LDX | BPF_LEN, 0),
            statement(BPF_LD | BPF_H | BPF_ABS, header(length_at)),
            statement(BPF_ALU | BPF_SUB | BPF_X, 0),
            statement(BPF_ALU | BPF_ADD | BPF_K, to_udp_header),
            statement(BPF_MISC | BPF_TAX, 0),
            statement(BPF_LD | BPF_H | BPF_IND, header(0)),
            statement(BPF_ST, 0),
        ];
        for word in 0..word_count {
            program.push(statement(BPF_LD | BPF_ABS, header(source_at + 4 * word)));
            program.push(statement(BPF_ST, 1 + word));
        }
        for peer in self.exceptions.iter().filter(|peer| peer.address.is_ipv4() == is_ipv4) {
            let port = peer.port.map(|port| (0, port.into()));
            let cells: Vec<_> = (1..).zip(words(peer.address)).chain(port).collect();
            for (done, &(cell, value)) in (1..).zip(&cells) {
                let past_return = 2 * (cells.len() as u8 - done) + 1;
                program.push(statement(BPF_LD | BPF_MEM, cell));
                program.push(sock_filter { jf: past_return, ..statement(BPF_JMP | BPF_JEQ | BPF_K, value) });
            }
            program.push(statement(BPF_RET | BPF_K, 0));
        }
        program.push(statement(BPF_LD | BPF_MEM, 0));
        for word in 0..word_count {
            program.push(statement(BPF_ALU | BPF_MUL | BPF_K, MULTIPLIER));
            program.push(statement(BPF_LDX | BPF_MEM, 1 + word));
            program.push(statement(BPF_ALU | BPF_XOR | BPF_X, 0));
        }
        program.extend([
            statement(BPF_ALU | BPF_MUL | BPF_K, MULTIPLIER),
            statement(BPF_ALU | BPF_RSH | BPF_K, 16),
            statement(BPF_ALU | BPF_MOD | BPF_K, self.sockets as u32),
            statement(BPF_RET | BPF_A, 0),
        ]);
        program
    }
}

pub(super) fn statement(code: u32, k: u32) -> sock_filter {
    sock_filter { code: code as u16, jt: 0, jf: 0, k }
}

pub(super) fn words(address: IpAddr) -> SmallVec<[u32; 4]> {
    match address {
        IpAddr::V4(address) => SmallVec::from_slice(&[address.to_bits()]),
        IpAddr::V6(address) => {
            address.octets().as_chunks().0.iter().copied().map(u32::from_be_bytes).collect()
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::{SocketAddr, UdpSocket};

    use super::*;
    use crate::sys::socket::wait_for_input;
    use crate::sys::udp::{Batch, Socket};
    use crate::time::SECOND;

    #[test]
    fn the_kernel_picks_the_socket_that_we_do() {
        for hosts in [&["127.0.0.1", "127.0.0.2", "127.9.8.7"][..], &["::1"]] {
            let bind = |host: &str| UdpSocket::bind((host, 0)).unwrap();
            let senders: Vec<_> = hosts.iter().cycle().take(90).map(|host| bind(host)).collect();
            let peer_of = |sender: &UdpSocket| {
                let address = sender.local_addr().unwrap();
                Peer { address: address.ip(), port: Some(address.port()) }
            };
            let mut exceptions: Vec<_> = senders[..6].iter().map(peer_of).collect();
            exceptions.push(Peer { address: [127, 0, 0, 2].into(), port: None });
            let steering = Steering { sockets: 3, exceptions };

            let first = Socket::new(peer_of(&senders[0]).address, &Default::default()).unwrap();
            let address = first.bind(SocketAddr::new(peer_of(&senders[0]).address, 0)).unwrap();
            first.allow_group(true).unwrap();
            let mut group = vec![first];
            group.extend((0..3).map(|_| Socket::join_group(address, &Default::default()).unwrap()));
            group[0].steer(&steering).unwrap();

            let (mut batch, mut counts) = (Batch::for_datagrams(), [0; 3]);
            for (length, sender) in senders.iter().enumerate() {
                sender.send_to(&vec![0xff; length], address).unwrap();
                let number = steering.socket_of(peer_of(sender)).unwrap();
                wait_for_input(&group[number], 10 * SECOND).unwrap();
                group[number].receive(&mut batch);
                assert_eq!(batch.lengths().collect::<Vec<_>>(), [length], "{:?}", peer_of(sender));
                counts[number] += 1;
            }
            assert!(counts.iter().all(|&count| count > 0), "{counts:?}");
        }
    }
}
