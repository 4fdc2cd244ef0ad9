//! What a reflector asks of its host's addresses and routes, for the TLVs of RFC 9503.

use std::cell::RefCell;
use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};

use super::tlv::routing::answer::Host;
use crate::engine::{is_link_local, unspecified};
use crate::sys::netlink::{Netlink, RouteQuery};
use crate::sys::scope::ResolvedScope;
use crate::sys::udp::Datagram;
use crate::time::{Monotonic, SECOND};

/// The answers that are kept. A further question goes to the kernel each time.
const MAX_KEPT: usize = 4096;

/// The kernel's answers, each kept for up to a second. A route look-up takes none of its locks.
pub(super) struct HostRoutes {
    scope: ResolvedScope,
    /// That of the replies.
    fwmark: u32,
    answers: RefCell<HashMap<Question, bool>>,
    expires: Monotonic,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Question {
    HasAddress { address: IpAddr, interface: Option<u32> },
    LeadsBack { source: SocketAddr, destination: SocketAddr, dscp: u8, interface: u32 },
}

impl HostRoutes {
    pub fn new(scope: ResolvedScope) -> Self {
        Self { scope, fwmark: 0, answers: RefCell::default(), expires: Monotonic::default() }
    }

    /// Without the answers that are too old, or that were for another mark.
    pub fn at(&mut self, now: Monotonic, fwmark: u32) -> &Self {
        if now >= self.expires || fwmark != self.fwmark {
            *self.answers.get_mut() = HashMap::new();
            (self.expires, self.fwmark) = (now + SECOND, fwmark);
        }
        self
    }

    /// What cannot be found out is not so.
    fn ask(&self, question: Question) -> bool {
        let mut answers = self.answers.borrow_mut();
        if let Some(&answer) = answers.get(&question) {
            return answer;
        }
        let answer = self.scope.netlink().is_ok_and(|netlink| self.look_up(question, &netlink));
        if answers.len() < MAX_KEPT {
            answers.insert(question, answer);
        }
        answer
    }

    fn look_up(&self, question: Question, netlink: &Netlink) -> bool {
        match question {
            Question::HasAddress { address, interface } => {
                let [source, destination] = [unspecified(address), address].map(|it| (it, 0).into());
                let query = RouteQuery { interface, ..RouteQuery::udp(source, destination) };
                netlink.route(&query).is_ok_and(|route| route.kind == libc::RTN_LOCAL)
            }
            Question::LeadsBack { source, destination, dscp, interface } => {
                let (traffic_class, fwmark) = (dscp << 2, self.fwmark);
                let query = RouteQuery {
                    traffic_class,
                    fwmark,
                    interface: Some(interface),
                    ..RouteQuery::udp(source, destination)
                };
                netlink.route(&query).is_ok_and(|route| {
                    route.kind == libc::RTN_LOCAL
                        || (route.interface == interface && netlink.has_route(&query))
                })
            }
        }
    }
}

impl Host for HostRoutes {
    fn has_address(&self, address: IpAddr, probe: &Datagram<'_>) -> bool {
        let interface = if is_link_local(address) { probe.interface } else { self.scope.id.network.vrf };
        self.ask(Question::HasAddress { address, interface: Some(interface).filter(|&index| index != 0) })
    }

    fn leads_back(&self, source: IpAddr, probe: &Datagram<'_>) -> bool {
        self.ask(Question::LeadsBack {
            source: (source, probe.destination.port()).into(),
            destination: probe.source,
            dscp: probe.dscp(),
            interface: probe.interface,
        })
    }
}
