//! A collector of UDP-notif (draft-ietf-netconf-udp-notif-22), with a configured subscription to `stamp-result`.

use std::net::{SocketAddr, UdpSocket};
use std::sync::mpsc;
use std::thread;

use nix::sys::socket::{setsockopt, sockopt};
use serde_json::Value;

use crate::common::{Agent, Client, wait_until};
use crate::receiver::{IntervalIds, Receiver};
use crate::sessions::OURS;

const SUBSCRIPTIONS: &str = "urn:ietf:params:xml:ns:yang:ietf-subscribed-notifications";
const RECEIVERS: &str = "urn:ietf:params:xml:ns:yang:ietf-subscribed-notif-receivers";
const TRANSPORT: &str = "urn:ietf:params:xml:ns:yang:ietf-udp-notif-transport";
const RECEIVE_BUFFER: usize = 16 << 20;

pub struct Collector {
    client: Client,
    address: SocketAddr,
    /// They are decoded only after the measurement, so that the socket is always read in time.
    inbox: mpsc::Receiver<Vec<u8>>,
    /// The Message ID and the segment number that must come next.
    expected: Option<(u32, u16)>,
    payload: Vec<u8>,
    messages: usize,
    datagrams: usize,
    bytes: usize,
}

impl Collector {
    /// Returns when `subscription-started` has come.
    pub fn configure(agent: &Agent) -> Self {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        // Only root may pass the system's limit.
        setsockopt(&socket, sockopt::RcvBufForce, &RECEIVE_BUFFER)
            .or_else(|_| setsockopt(&socket, sockopt::RcvBuf, &RECEIVE_BUFFER))
            .unwrap();
        let (address, (arrivals, inbox)) = (socket.local_addr().unwrap(), mpsc::channel());
        thread::spawn(move || {
            let mut buffer = [0; 1 << 16];
            while let length @ 1.. = socket.recv(&mut buffer).unwrap()
                && arrivals.send(buffer[..length].to_vec()).is_ok()
            {}
        });
        let mut collector = Self {
            client: agent.connect(),
            address,
            inbox,
            expected: None,
            payload: Vec::new(),
            messages: 0,
            datagrams: 0,
            bytes: 0,
        };
        collector.client.edit(&subscription(address));
        wait_until("the first UDP-notif message", || {
            collector.take();
            collector.messages > 0
        });
        collector
    }

    /// The message that this datagram completes. Loopback keeps the order, so any other number is a gap.
    fn reassemble(&mut self, datagram: &[u8]) -> Option<Value> {
        let (header, part) = datagram.split_at(usize::from(datagram[1]));
        assert_eq!(usize::from(u16::from_be_bytes([header[2], header[3]])), datagram.len());
        let id = u32::from_be_bytes(header[8..12].try_into().unwrap());
        let (segment, is_last) = match header[12..] {
            [] => (0, true),
            [1, 4, high, low] => (u16::from_be_bytes([high, low]) >> 1, low & 1 == 1),
            _ => panic!("unknown options in {header:?}"),
        };
        assert_eq!((id, segment), self.expected.unwrap_or((id, 0)), "a gap in the Message IDs or segments");
        self.expected = Some(if is_last { (id.wrapping_add(1), 0) } else { (id, segment + 1) });
        self.messages += usize::from(is_last);
        self.datagrams += 1;
        self.bytes += datagram.len();
        self.payload.extend(part);
        is_last.then(|| serde_json::from_slice(&std::mem::take(&mut self.payload)).unwrap())
    }
}

impl Receiver for Collector {
    fn name(&self) -> &'static str {
        "UDP-notif"
    }

    fn take(&mut self) -> Vec<IntervalIds> {
        let mut results = Vec::new();
        for datagram in self.inbox.try_iter().collect::<Vec<_>>() {
            results.extend(self.reassemble(&datagram).as_ref().and_then(stamp_result));
        }
        results
    }

    fn summary(&self) -> String {
        let Self { messages, datagrams, bytes, .. } = *self;
        let segments = datagrams as f64 / messages as f64;
        format!(
            "no gap in {messages} Message IDs; {} bytes in {segments:.1} datagrams each",
            bytes / messages
        )
    }
}

impl Drop for Collector {
    fn drop(&mut self) {
        if !thread::panicking() {
            self.client.edit(&format!("<subscriptions xmlns='{SUBSCRIPTIONS}' nc:operation='delete'/>"));
        }
        // An empty datagram ends the thread.
        UdpSocket::bind("127.0.0.1:0").unwrap().send_to(&[], self.address).unwrap();
    }
}

fn stamp_result(message: &Value) -> Option<IntervalIds> {
    let result = message["ietf-notification:notification"].get("ippmd-stamp:stamp-result")?;
    let number = |leaf: &str| u32::try_from(result[leaf].as_u64().unwrap()).unwrap();
    Some(IntervalIds { test: number("session-id"), interval: number("interval-id") })
}

fn subscription(address: SocketAddr) -> String {
    let (ip, port) = (address.ip(), address.port());
    format!(
        "<subscriptions xmlns='{SUBSCRIPTIONS}'>
           <subscription>
             <id>1</id><stream>NETCONF</stream>
             <stream-subtree-filter><stamp-result xmlns='{OURS}'/></stream-subtree-filter>
             <transport xmlns:t='{TRANSPORT}'>t:udp-notif</transport><encoding>encode-json</encoding>
             <receivers><receiver>
               <name>bench</name><receiver-instance-ref xmlns='{RECEIVERS}'>bench</receiver-instance-ref>
             </receiver></receivers>
           </subscription>
           <receiver-instances xmlns='{RECEIVERS}'><receiver-instance>
             <name>bench</name>
             <udp-notif-receiver xmlns='{TRANSPORT}'>
               <remote-address>{ip}</remote-address><remote-port>{port}</remote-port>
             </udp-notif-receiver>
           </receiver-instance></receiver-instances>
         </subscriptions>"
    )
}
