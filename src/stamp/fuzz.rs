//! The fuzz target for test packets and their TLVs.

use std::net::IpAddr;
use std::sync::Arc;

use super::keys::KeyChain;
use super::sender::{Extensions, Profile, Sender};
use super::tlv::Flagged;
use super::tlv::answer::{Context, Policy, answer};
use super::tlv::request::{AccessReport, Requests};
use super::tlv::routing::answer::{Path, Permitted};
use super::tlv::routing::request::{ReturnPath, Routing};
use crate::engine::Codec;
use crate::engine::packet::{Layout, Probe, Reply};
use crate::stats::{Meter, Method};
use crate::sys::udp::Datagram;
use crate::time::{Format, Monotonic, Now, SECOND, Timestamp};

/// Reads `payload` as a probe, and then as the replies to a run's first probes.
pub(crate) fn packets(payload: &[u8]) {
    let now = Now { monotonic: Monotonic(SECOND), wall: Timestamp(SECOND), ..Now::default() };
    // The length picks the family, since SRv6 needs the one and most seeds have the other.
    let source = ["192.0.2.1:862", "[2001:db8::1]:862"][payload.len() % 2].parse().unwrap();
    let node = IpAddr::from([198, 51, 100, 1]);
    let datagram = |payload| Datagram {
        payload,
        source,
        destination: source,
        to_group: false,
        is_reassembled: false,
        interface: 1,
        last_hop: None,
        traffic_class: 0,
        ttl: 64,
        arrived: now.wall,
        stamped_by_kernel: true,
    };
    for keys in [None, Some(KeyChain::of_one(b"key"))] {
        let layout = Layout::new(keys.is_some());
        _ = Probe::parse(payload, layout).map(|_| layout.is_stamp_probe(payload));
        _ = Reply::parse(payload, layout).map(|reply| reply.answers_our_reply(Format::Ptp, &now));
        let prefixes = Vec::from(["192.0.2.0/24", "2001:db8::/32"].map(|it| it.parse().unwrap()));
        let return_paths = Permitted { addresses: prefixes.clone(), segments: prefixes.clone() };
        let policy = &Policy { keys: keys.clone(), return_paths, ..Policy::default() };
        let datagram = &datagram(payload);
        let context = Context {
            policy,
            datagram,
            now: &now,
            probe_sequence: 0,
            reply_sequence: 0,
            counters: (1, 1),
            previous: Some((0, 1)),
            micro_session: super::tlv::micro_session_ids(payload.get(layout.length..).unwrap_or_default()),
            host: &node,
            is_retry: false,
        };
        let outcome = answer(
            &mut payload.get(Layout::new(false).length..).unwrap_or_default().to_vec(),
            &context,
            &mut Flagged::default(),
        );
        assert!(outcome.routing.source.is_none_or(|source| source == node));
        if let Some(Ok(Path::To { address, segments })) = outcome.routing.path {
            let mut visited = segments.into_iter().map(IpAddr::from).chain([address]);
            assert!(visited.all(|address| prefixes.iter().any(|prefix| prefix.contains(&address))));
        }
    }

    let path = ReturnPath { same_link: true, ..ReturnPath::default() };
    let tlvs = Requests {
        routing: Routing::new(Some(node), &path, node, 1).unwrap(),
        location: true,
        timestamp_information: true,
        class_of_service: Some(46),
        direct_measurement: true,
        access_report: Some(AccessReport::default()),
        follow_up: true,
        micro_session: true,
        keys: None,
    };
    let mut sender = Sender::new(Profile {
        dscp: 1,
        extensions: Some(Extensions { tlvs, ..Default::default() }),
        ..Profile::new(source)
    });
    let mut meter =
        Meter::new(Arc::new(Method { directional: true, ..Method::new(None) }), &Now::default(), true);
    sender.begin(&now);
    (0..8).for_each(|_| meter.probe(1, 0, 0, &Now::default()));
    for datagram in [payload].into_iter().chain(payload.chunks(44).skip(1)).map(datagram) {
        if let Ok(reply) = sender.decode(&datagram, &now) {
            _ = sender.refusal(&datagram, &now).filter(|_| meter.refuse(&reply));
            meter.reply(&reply, &now);
            _ = sender.inspect(&datagram, &now);
        }
    }
    meter.settle(&now, Monotonic(9 * SECOND), |_| (), |_| false);
    meter.finish(&now);
    let summary = meter.take_interval().unwrap().summarize();
    assert_eq!(summary.packets.received + summary.loss.two_way.unwrap().count, 8);
}
