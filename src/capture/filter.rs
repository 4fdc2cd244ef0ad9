//! The classic BPF program that keeps a busy interface's other traffic from a [`Tap`](super::Tap).

use std::net::IpAddr;

use libc::{BPF_ABS, BPF_B, BPF_H, BPF_IMM, BPF_IND, BPF_JEQ, BPF_JMP, BPF_JSET, BPF_K, BPF_LD, BPF_LDX};
use libc::{BPF_MSH, BPF_RET, BPF_W, ETH_P_IP, ETH_P_IPV6, SKF_AD_OFF, SKF_AD_PROTOCOL};
use socket2::SockFilter;

use super::decode::{TUNNEL_PORTS, TUNNEL_PROTOCOLS};
use super::packet::{AH, EXTENSIONS, UDP};

/// What passes beside the host's own packets of plain IP.
#[derive(Clone, Copy)]
pub(super) struct Scope {
    /// IP that may hold another packet.
    pub has_tunnels: bool,
    /// Frames that are not plain IP, such as MPLS and PPPoE.
    pub has_other_protocols: bool,
}

/// Passes the packets with the last four bytes of `host` in either address. It sees a frame after its link's header.
pub(super) fn program(host: IpAddr, Scope { has_tunnels, has_other_protocols }: Scope) -> Vec<SockFilter> {
    let (word, addresses) = match host {
        IpAddr::V4(host) => (host.to_bits(), [12, 16]),
        IpAddr::V6(host) => (host.to_bits() as u32, [20, 36]),
    };
    let mut program = Vec::new();
    for at in addresses {
        program.push(load(BPF_W | BPF_ABS, at));
        program.extend(pass_if(BPF_JEQ, word));
    }
    // A later fragment has no ports to tell a tunnel by.
    let mut ipv4 = vec![load(BPF_H | BPF_ABS, 6)];
    ipv4.extend(pass_if(BPF_JSET, 0x1fff));
    ipv4.extend(tunnels(9, &[AH], statement(BPF_LDX | BPF_B | BPF_MSH, 0)));
    let ipv6 = tunnels(6, &[&EXTENSIONS[..], &[AH]].concat(), statement(BPF_LDX | BPF_IMM, 40));
    let [ipv4, ipv6] = [ipv4, ipv6].map(|rest| if has_tunnels { rest } else { vec![verdict(false)] });
    program.push(load(BPF_H | BPF_ABS, (SKF_AD_OFF + SKF_AD_PROTOCOL) as u32));
    program.extend(only_if(ETH_P_IP as u32, ipv4));
    program.extend(only_if(ETH_P_IPV6 as u32, ipv6));
    program.push(verdict(has_other_protocols));
    program
}

/// Ends the program for an IP header whose protocol is `at`. `find_ports` loads where the transport starts.
fn tunnels(at: u32, extensions: &[u8], find_ports: SockFilter) -> Vec<SockFilter> {
    let mut udp = vec![find_ports];
    for port in [0, 2] {
        udp.push(load(BPF_H | BPF_IND, port));
        udp.extend(TUNNEL_PORTS.iter().flat_map(|tunnel| pass_if(BPF_JEQ, tunnel.number.into())));
    }
    let protocols = TUNNEL_PROTOCOLS.iter().map(|tunnel| tunnel.number).chain(extensions.iter().copied());
    let mut program = vec![load(BPF_B | BPF_ABS, at)];
    program.extend(protocols.flat_map(|protocol| pass_if(BPF_JEQ, protocol.into())));
    program.extend(only_if(UDP.into(), udp));
    program.push(verdict(false));
    program
}

fn only_if(value: u32, body: Vec<SockFilter>) -> impl Iterator<Item = SockFilter> {
    let skipped = u8::try_from(body.len()).expect("the tables of tunnels are short");
    [SockFilter::new((BPF_JMP | BPF_JEQ | BPF_K) as u16, 0, skipped, value)].into_iter().chain(body)
}

fn pass_if(test: u32, value: u32) -> [SockFilter; 2] {
    [SockFilter::new((BPF_JMP | test | BPF_K) as u16, 0, 1, value), verdict(true)]
}

fn verdict(passes: bool) -> SockFilter {
    statement(BPF_RET | BPF_K, if passes { u32::MAX } else { 0 })
}

fn load(mode: u32, at: u32) -> SockFilter {
    statement(BPF_LD | mode, at)
}

fn statement(code: u32, value: u32) -> SockFilter {
    SockFilter::new(code as u16, 0, 0, value)
}
