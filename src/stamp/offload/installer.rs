//! The thread that installs flows, keeps them true to the routes, and tells the program what it needs of the clock.
//!
//! The program's replies pass neither the firewall nor IPsec. So a change of either voids all flows, and none is
//! installed while IPsec has a policy.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::net::IpAddr;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, TryRecvError};
use std::{io, thread};

use aya::EbpfLoader;
use aya::maps::{self, Map, MapData};
use aya::programs::tc::SchedClassifierLink;
use aya::programs::{LinkOrder, TcAttachType};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::eventfd::{EfdFlags, EventFd};
use parking_lot::Mutex;

use super::layout::{self, Egress, MAX_ENTRIES, MAX_PEERS, control, peer};
use super::{MAX_OFFERS, Message, Offer, Offload, SharedState};
use crate::engine::{Engine, FileClaim, Files};
use crate::sys::mapping::{self, SharedArray};
use crate::sys::netlink::{Link, Netlink, RouteQuery};
use crate::sys::{bpf, clock};
use crate::time::{ErrorEstimate, Format, MILLISECOND, Monotonic, Nanos, SECOND};

static PROGRAM: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/reflector.o"));
const NAME: &str = "ippmd_reflect";
/// Linux 6.6 has tcx.
const PURPOSE: bpf::Purpose = bpf::Purpose { name: "the kernel reflector", oldest_kernel: [6, 6] };

/// How often the program is told of the clock, and for how long that holds. So an agent that hangs stops answering too.
const CLOCK_UPDATE: Nanos = SECOND;
const CLOCK_VALIDITY: Nanos = 3 * SECOND;

/// How often the routes are looked up even if no change was announced, as one of a path's MTU is not.
const ROUTE_CHECK: Nanos = 10 * SECOND;

struct Installer {
    shared: Arc<SharedState>,
    object: bpf::Object,
    map: maps::HashMap<MapData, layout::FlowKey, layout::Flow>,
    files: Arc<Files>,
    netlink: Netlink,
    routing_changes: Netlink,
    policy_changes: Vec<Netlink>,
    /// Why no flow can be installed.
    obstacle: Option<String>,
    /// Of the flows.
    generation: u64,
    flows: BTreeMap<FlowId, Installed>,
    /// By peer slot.
    ids: HashMap<u32, FlowId>,
    /// The program at each interface that has had a flow.
    hooks: HashMap<u32, (SchedClassifierLink, FileClaim)>,
    /// What the kernel has said of interfaces since the routes were last checked.
    links: HashMap<u32, Link>,
    next_clock_update: Monotonic,
    next_route_check: Monotonic,
    /// Checking takes at most a fifth of the time, however often the routes change.
    earliest_route_check: Monotonic,
}

/// The sender's address, the reflector's port, and the peer slot.
type FlowId = (IpAddr, u16, u32);

#[derive(Clone, Copy)]
struct Installed {
    offer: Offer,
    entry: u32,
    egress: Egress,
}

pub(super) fn start(engine: &Engine) -> Result<Offload, String> {
    mapping::check_atomics().map_err(|cause| format!("{} cannot run here: {cause}", PURPOSE.name))?;
    let mut object = bpf::Object::load(&mut EbpfLoader::new(), PROGRAM, PURPOSE)?;
    object.program(NAME)?;
    let explain = |action: &'static str| move |error: io::Error| PURPOSE.explain(action, &error);
    let shared = Arc::new(SharedState {
        control: map_array(&mut object, "control", 1)?,
        entries: map_array(&mut object, "entries", MAX_ENTRIES)?,
        peers: map_array(&mut object, "peers", MAX_PEERS)?,
        free_entries: Mutex::new((0..MAX_ENTRIES as u32).collect()),
        free_peers: Mutex::new((0..MAX_PEERS as u32).collect()),
        ends: Mutex::default(),
        refusals: Mutex::default(),
        generation_began: 0.into(),
        waiting_offers: 0.into(),
        wakeup: EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)
            .map_err(|error| explain("open an eventfd")(error.into()))?,
    });
    // Zero stands for none.
    shared.begin_generation();
    let installer = Installer {
        shared: shared.clone(),
        map: object.take_map("flows")?,
        object,
        files: engine.files(),
        netlink: Netlink::for_routes().map_err(explain("ask for routes"))?,
        routing_changes: Netlink::routing_changes().map_err(explain("follow the routes"))?,
        policy_changes: Netlink::policy_changes().map_err(explain("follow the firewall"))?,
        obstacle: find_obstacle(),
        generation: shared.generation(),
        flows: BTreeMap::new(),
        ids: HashMap::new(),
        hooks: HashMap::new(),
        links: HashMap::new(),
        next_clock_update: Monotonic::default(),
        next_route_check: Monotonic::default(),
        earliest_route_check: Monotonic::default(),
    };
    let (messages, inbox) = mpsc::channel();
    let thread = thread::Builder::new().name("offload".into());
    thread.spawn(move || installer.run(&inbox)).map_err(explain("start a thread"))?;
    Ok(Offload { shared, messages: Some(messages) })
}

fn map_array<const WORDS: usize>(
    object: &mut bpf::Object,
    name: &str,
    length: usize,
) -> Result<SharedArray<WORDS>, String> {
    let Map::Array(array) = object.take_untyped_map(name)? else { return Err(format!("{name} is no array")) };
    SharedArray::map(array.fd(), length).map_err(|error| PURPOSE.explain(&format!("map {name}"), &error))
}

fn find_obstacle() -> Option<String> {
    match Netlink::has_ipsec_policies() {
        Ok(has_policies) => has_policies.then(|| "this host has IPsec policies".to_owned()),
        Err(error) => Some(format!("cannot ask for IPsec's policies: {error}")),
    }
}

impl Installer {
    fn run(mut self, inbox: &mpsc::Receiver<Message>) {
        loop {
            self.wait();
            let mut has_new_policy = false;
            for socket in &self.policy_changes {
                has_new_policy |= socket.take_changes();
            }
            if has_new_policy {
                self.shared.begin_generation();
                self.obstacle = find_obstacle();
            }
            if self.routing_changes.take_changes() {
                self.links.clear();
                self.next_route_check = self.next_route_check.min(self.earliest_route_check);
            }
            self.follow_generation();
            let now = clock::monotonic();
            if self.next_clock_update <= now {
                self.update_clock(now);
            }
            if self.next_route_check <= now {
                self.check_routes(now);
            }
            for count in 1.. {
                match inbox.try_recv() {
                    Ok(message) => self.take(message),
                    Err(TryRecvError::Empty) => break,
                    Err(TryRecvError::Disconnected) => return,
                }
                if count == MAX_OFFERS {
                    self.shared.wake();
                    break;
                }
            }
        }
    }

    /// It has no timer while the program is attached nowhere.
    fn wait(&self) {
        let left = self.next_clock_update.min(self.next_route_check) - clock::monotonic();
        let millis = (left.max(0) + MILLISECOND - 1) / MILLISECOND;
        let timeout = if self.hooks.is_empty() { PollTimeout::NONE } else { (millis as u16).into() };
        let sockets = self.policy_changes.iter().chain([&self.routing_changes]).map(AsFd::as_fd);
        let files = sockets.chain([self.shared.wakeup.as_fd()]);
        // A signal only ends the wait early, and the read fails if something else has ended it.
        let _ =
            poll(&mut files.map(|file| PollFd::new(file, PollFlags::POLLIN)).collect::<Vec<_>>(), timeout);
        let _ = self.shared.wakeup.read();
    }

    fn take(&mut self, message: Message) {
        match message {
            Message::Offer { offer, generation, entry, peer } => {
                self.shared.waiting_offers.fetch_sub(1, Relaxed);
                self.shared.ends.lock().insert(peer, (offer.sender, offer.reflector));
                self.follow_generation();
                if generation == self.generation {
                    self.install(offer, entry, peer);
                }
            }
            Message::Withdraw(sender, port) => {
                let flows = self.flows.range((sender, port, 0)..=(sender, port, u32::MAX));
                flows.map(|(id, _)| id.2).collect::<Vec<_>>().into_iter().for_each(|peer| self.remove(peer));
            }
            Message::ReleasePeer(peer) => {
                self.remove(peer);
                self.shared.ends.lock().remove(&peer);
                self.shared.refusals.lock().retain(|_, (refused, _)| *refused != peer);
                self.shared.free_peers.lock().push_back(peer);
            }
            Message::ReleaseEntry(entry) => self.shared.free_entries.lock().push_back(entry),
        }
    }

    fn follow_generation(&mut self) {
        let generation = self.shared.generation();
        if std::mem::replace(&mut self.generation, generation) != generation {
            self.ids.keys().copied().collect::<Vec<_>>().into_iter().for_each(|peer| self.remove(peer));
            self.shared.refusals.lock().clear();
        }
    }

    fn update_clock(&mut self, now: Monotonic) {
        let (quality, words) = (clock::quality(), &self.shared.control[0]);
        words[control::TAI_OFFSET].store((Nanos::from(quality.tai_offset) * SECOND) as u64, Relaxed);
        for (word, format) in words[control::ERROR_ESTIMATES..].iter().zip([Format::Ntp, Format::Ptp]) {
            word.store(ErrorEstimate::new(quality, format).0.into(), Relaxed);
        }
        words[control::VALID_UNTIL].store((now + CLOCK_VALIDITY).0 as u64, Relaxed);
        self.next_clock_update = now + CLOCK_UPDATE;
    }

    fn check_routes(&mut self, start: Monotonic) {
        for id in self.flows.keys().copied().collect::<Vec<_>>() {
            let Installed { offer, entry, egress } = self.flows[&id];
            if self.egress(&offer) != Ok(egress) {
                self.install(offer, entry, id.2);
            }
        }
        let in_use: HashSet<_> = self.flows.values().map(|flow| flow.offer.interface).collect();
        self.hooks.retain(|interface, _| in_use.contains(interface));
        let now = clock::monotonic();
        self.earliest_route_check = now + 4 * (now - start);
        self.next_route_check = now + ROUTE_CHECK;
    }

    /// Takes the place of the peer's earlier flow.
    fn install(&mut self, offer: Offer, entry: u32, peer: u32) {
        let key = layout::flow_key(&offer);
        let id = (offer.sender.ip(), offer.reflector.port(), peer);
        // One with the same key is replaced at one stroke, so that no probe takes the slower way meanwhile.
        if self.flows.get(&id).is_some_and(|old| layout::flow_key(&old.offer) != key) {
            self.remove(peer);
        }
        let installed = self.egress(&offer).and_then(|egress| {
            self.attach(offer.interface)?;
            let flow = layout::flow(&offer, self.generation, [entry, peer], &egress);
            self.map.insert(key, flow, 0).map_err(|error| PURPOSE.explain("add a flow", &error))?;
            Ok(egress)
        });
        match installed {
            Ok(egress) => {
                self.flows.insert(id, Installed { offer, entry, egress });
                self.ids.insert(peer, id);
                self.shared.peers[peer as usize][peer::GENERATION].store(self.generation, Relaxed);
                self.shared.refusals.lock().retain(|_, (refused, _)| *refused != peer);
            }
            Err(cause) => {
                self.remove(peer);
                let reason = format!("{} is left to the socket: {cause}", offer.sender);
                self.shared.refusals.lock().insert(entry, (peer, reason));
            }
        }
    }

    fn remove(&mut self, peer: u32) {
        let Some(flow) = self.ids.remove(&peer).and_then(|id| self.flows.remove(&id)) else { return };
        self.shared.peers[peer as usize][peer::GENERATION].store(0, Relaxed);
        // It is missing if another peer with the same key, which has since been forgotten, came first.
        let _ = self.map.remove(&layout::flow_key(&flow.offer));
    }

    /// The way that the socket's reply would take.
    fn egress(&mut self, offer: &Offer) -> Result<Egress, String> {
        self.obstacle.clone().map_or(Ok(()), Err)?;
        self.link(offer.interface)?;
        let back = RouteQuery {
            traffic_class: offer.traffic_class,
            fwmark: offer.treatment.fwmark,
            interface: offer.is_bound.then_some(offer.interface),
            ..RouteQuery::udp(offer.reflector, offer.sender)
        };
        let own = self.netlink.route(&RouteQuery { destination: offer.reflector, fwmark: 0, ..back });
        if !own.is_ok_and(|route| route.kind == libc::RTN_LOCAL) {
            return Err(format!("{} is not an address of this host", offer.reflector.ip()));
        }
        let route = self.netlink.route(&back).map_err(|error| format!("it has no route: {error}"))?;
        let link = self.link(route.interface)?;
        let is_loopback = link.kind == libc::ARPHRD_LOOPBACK;
        if route.is_encapsulated
            || route.kind != if is_loopback { libc::RTN_LOCAL } else { libc::RTN_UNICAST }
        {
            return Err("its route is not a plain one".to_owned());
        }
        let mtu = route.mtu.unwrap_or(u32::MAX).min(link.mtu);
        // No router fragments IPv6, so there only the socket hears of a smaller MTU on the way.
        let longest_payload = if offer.sender.is_ipv4() { mtu.saturating_sub(28) } else { 1280 - 48 };
        let next_hop = (!is_loopback).then(|| route.gateway.unwrap_or(offer.sender.ip()));
        Ok(Egress { interface: route.interface, next_hop, longest_payload })
    }

    /// Fails unless its frames have Ethernet headers.
    fn link(&mut self, index: u32) -> Result<Link, String> {
        let link = match self.links.entry(index) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => {
                new.insert(self.netlink.link(index).map_err(|it| format!("interface {index}: {it}"))?)
            }
        };
        match link.kind {
            libc::ARPHRD_ETHER | libc::ARPHRD_LOOPBACK => Ok(link.clone()),
            _ => Err(format!("{} is not an Ethernet interface", link.name)),
        }
    }

    fn attach(&mut self, index: u32) -> Result<(), String> {
        if let Entry::Vacant(hook) = self.hooks.entry(index) {
            let name = self.netlink.link(index).map_err(|_| "its interface has gone")?.name;
            let file = self.files.claim().map_err(|error| error.to_string())?;
            // Last, so that the programs of others, which may filter, come first.
            let link = bpf::link(self.object.program(NAME)?, &name, TcAttachType::Ingress, LinkOrder::last());
            hook.insert((link.map_err(|error| PURPOSE.explain(&format!("attach to {name}"), &error))?, file));
        }
        Ok(())
    }
}
