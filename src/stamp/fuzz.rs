//! The fuzz target for test packets and their TLVs.

use std::sync::Arc;

use super::keys::KeyChain;
use super::sender::{Extensions, Profile, Sender};
use super::tlv::Flagged;
use super::tlv::answer::{Context, Policy, answer};
use super::tlv::request::{AccessReport, Requests};
use crate::engine::Codec;
use crate::engine::packet::{Layout, Probe, Reply};
use crate::stats::{Meter, Method};
use crate::sys::udp::Datagram;
use crate::time::{Format, Monotonic, Now, SECOND, Timestamp};

/// Reads `payload` as a probe, and then as the replies to a run's first probes.
pub(crate) fn packets(payload: &[u8]) {
    let now = Now { monotonic: Monotonic(SECOND), wall: Timestamp(SECOND), ..Now::default() };
    let source = ([192, 0, 2, 1], 862).into();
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
        let policy = &Policy { keys: keys.clone(), ..Policy::default() };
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
        };
        answer(
            &mut payload.get(Layout::new(false).length..).unwrap_or_default().to_vec(),
            &context,
            &mut Flagged::default(),
        );
    }

    let tlvs = Requests {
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
            meter.reply(&reply, &now);
            _ = sender.inspect(&datagram, &now);
        }
    }
    meter.settle(&now, Monotonic(9 * SECOND), |_| (), |_| false);
    meter.finish(&now);
    let summary = meter.take_interval().unwrap().summarize();
    assert_eq!(summary.packets.received + summary.loss.two_way.unwrap().count, 8);
}
