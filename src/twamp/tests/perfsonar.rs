//! Conversations with another implementation, which are the proof of the cryptography.
//!
//! In each, one side was perfSONAR's. Both of our sides must read the other's bytes, and write the same again.

use std::collections::{BTreeMap, HashMap};

use crate::engine::packet::tests::hex;
use crate::time::{Format, Timestamp};
use crate::twamp::channel::Channel;
use crate::twamp::client::handshake::Offer;
use crate::twamp::crypto::Secret;
use crate::twamp::message::{Accept, Greeting, Request, ServerStart, SetUp};
use crate::twamp::mode::Modes;
use crate::twamp::packet::{PacketFormat, ReplyExtras};
use crate::twamp::server::handshake::PendingClient;

/// The parts of each conversation by their names, under its title.
fn conversations() -> Vec<(&'static str, HashMap<&'static str, Vec<u8>>)> {
    let conversation = |text: &'static str| {
        let (title, parts) = text.split_once("]\n").unwrap();
        let parts = parts.split("- ").filter_map(|part| part.split_once(':'));
        (title, parts.map(|(name, digits)| (name, hex(digits))).collect())
    };
    include_str!("perfsonar.txt").split("\n[").skip(1).map(conversation).collect()
}

#[test]
fn both_sides_agree_with_perfsonar_in_every_mode() {
    let mut modes = Vec::new();
    for (title, parts) in conversations() {
        println!("{title}");
        modes.push(replay(&parts).0);
    }
    assert_eq!(modes, [1, 2, 4, 8, 1, 2, 4, 8]);
}

fn replay(parts: &HashMap<&str, Vec<u8>>) -> Modes {
    let secret = Secret::new(b"two ways".to_vec());
    let greeting = Greeting::parse(parts["greeting"].first_chunk().unwrap());
    let set_up = SetUp::parse(parts["set-up"].first_chunk().unwrap());
    let derive = || secret.pbkdf2(&greeting.salt, greeting.count, || false);
    let keys = BTreeMap::from([("alice".to_owned(), secret.clone())]);
    let pending_client = PendingClient::new(set_up.clone(), &greeting, &keys).unwrap();
    let mode = pending_client.mode;

    let session_keys = derive().unwrap().open(&set_up.token, greeting.challenge);
    assert_eq!(session_keys.is_some(), mode.protects_control());
    let mut offer = match session_keys {
        Some(keys) => {
            let offer = Offer::keyed(mode, "alice", &derive().unwrap(), greeting.challenge, keys, set_up.iv);
            assert_eq!(offer.set_up.encode()[..], parts["set-up"]);
            offer
        }
        None => Offer::open(mode),
    };
    let mut client = Channel::default();
    let mut server = Channel::default();
    client.feed(&parts["server-start"]);
    let start_time = offer.poll(&mut client).unwrap().unwrap();
    let iv = ServerStart::parse(parts["server-start"].first_chunk().unwrap()).iv;
    pending_client.admit(derive(), iv, start_time, &mut server).unwrap();
    assert_eq!(server.take_output(), parts["server-start"]);

    let mut client = offer.into_dialogue(client);
    server.feed(&parts["request"]);
    let request = Request::parse(&server.read_signed(Request::LENGTH).unwrap().unwrap()).unwrap();
    let format = PacketFormat::ordinary(mode);
    assert_eq!((request.dscp, request.padding as usize), (46, format.least_padding(0)));
    client.request(&request);
    assert_eq!(client.channel.take_output(), parts["request"]);
    client.channel.feed(&parts["accept"]);
    let accepted = client.poll_accept(&request).unwrap().unwrap();
    server.write_signed(&accepted.encode());
    assert_eq!(server.take_output(), parts["accept"]);

    let mut acks = client.start(&[accepted.sid]);
    assert_eq!(client.channel.take_output(), parts["start"]);
    client.channel.feed(&parts["start-ack"]);
    assert_eq!(client.poll_acks(&mut acks).unwrap().unwrap()[&accepted.sid], Accept::Ok);
    client.stop(&[accepted.sid]);
    assert_eq!(client.channel.take_output(), parts["stop"]);

    let packets = client.packets(format, accepted.sid);
    let mut buffer = [0; 256];
    let (probe, _) = packets.read_probe(&parts["probe"]).unwrap();
    packets.write_probe(probe, None, &mut buffer);
    assert_eq!(buffer[..format.probe_header()], parts["probe"][..format.probe_header()]);
    let (reply, _) = packets.read_reply(&parts["reply"]).unwrap();
    assert_eq!((probe.sequence, reply.header.sequence, reply.probe), (1, 1, probe));
    // The clock's nanoseconds cannot give back every fraction of another clock, so compare what is read.
    let sent = Format::Ntp.decode(reply.header.timestamp, Timestamp::now(), 0);
    let length = packets.write_reply(&reply, &parts["probe"], ReplyExtras::default(), || sent, &mut buffer);
    let (again, _) = packets.read_reply(&buffer[..length]).unwrap();
    assert_eq!(
        (length, &buffer[..4], again.received),
        (parts["reply"].len(), &parts["reply"][..4], reply.received)
    );
    mode.bits()
}
