use super::*;
use crate::trace::fuzz::{as_received, samples, time_exceeded};
use crate::trace::packet::Packets;

fn read(packets: &Packets, message: &[u8]) -> Option<Answer> {
    packets.read_icmp(address(1), &as_received(packets, message))
}

#[test]
fn an_error_gives_the_number_the_dscp_and_the_ttl_that_it_quotes() {
    let expected = Answer {
        number: Some(7),
        from: address(1),
        kind: AnswerKind::TimeExceeded,
        dscp: Some(46),
        ttl: Some(1),
        age: 0,
    };
    for packets in samples() {
        let message = time_exceeded(&packets, 7);
        // RFC 792 asks for no more than eight bytes beyond the IP header.
        let shortest = if packets.is_ipv4() { 8 + 20 + 8 } else { message.len() };
        assert_eq!([read(&packets, &message), read(&packets, &message[..shortest])], [Some(expected); 2]);
        assert!((0..32).all(|length| read(&packets, &message[..length]).is_none()));
    }
}

#[test]
fn an_error_about_other_packets_is_no_answer() {
    for (index, packets) in samples().iter().enumerate() {
        let change = |change: fn(&mut Packets)| {
            let mut other = samples().remove(index);
            change(&mut other);
            read(packets, &time_exceeded(&other, 7))
        };
        assert_eq!(change(|other| other.flow.source.address.set_port(1)), None);
        assert_eq!(change(|other| other.flow.destination.set_ip(other.flow.source.address.ip())), None);
    }
    // A test packet, with the same addresses and ports.
    let udp = &samples()[0];
    assert_eq!(read(udp, &[&time_exceeded(udp, 7)[..36], &[0; 44]].concat()), None);
}

#[test]
fn probes_have_their_size_and_differ_in_nothing_that_routers_hash() {
    for packets in samples() {
        let packet = |number, size| packets.packet(number, Probe { flow: WhichFlow::Own, ttl: 3, size });
        let transport = if packets.is_ipv4() { 20 } else { 40 };
        assert_eq!(packet(1, None)[..transport + 4][8..], packet(500, None)[..transport + 4][8..]);
        assert_eq!([1281, 65_535].map(|size| packet(1, Some(size)).len()), [1281, 65_535]);
    }
}
