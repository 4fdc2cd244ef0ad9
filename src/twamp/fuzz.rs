//! The fuzz target for TWAMP-Control and TWAMP-Test.

use super::channel::Channel;
use super::client;
use super::crypto::SessionKeys;
use super::message::{Greeting, Request, SetUp, Sid};
use super::mode::{Mode, Modes};
use super::packet::{PacketFormat, Packets, ReplyExtras};
use super::server::Refusal;
use super::server::dialogue::{Dialogue, Reflectors, Timers};
use super::server::handshake::PendingClient;
use crate::engine::packet::Reply;
use crate::time::{Monotonic, Now, SECOND, Timestamp};

/// Grants every request, with its DSCP for an identifier.
struct AcceptAll;

/// The first byte chooses the extensions. The rest is read as what each end might be sent.
pub(crate) fn conversation(input: &[u8]) {
    let Some((&extensions, bytes)) = input.split_first() else { return };
    let Some(mode) = Mode::new(Modes(1 | u32::from(extensions & 0x17) << 4)) else { return };
    let is_micro = extensions & 0x80 != 0;
    let fed = || {
        let mut channel = Channel::default();
        channel.feed(bytes);
        channel
    };

    let timers = Timers { servwait: 9 * SECOND, refwait: 5 * SECOND, message: SECOND };
    let mut server = Dialogue::new(fed(), mode, None, AcceptAll, timers, Monotonic(0));
    let at = |seconds| Now { monotonic: Monotonic(seconds * SECOND), ..Now::default() };
    assert!(
        [0, 10, 20].into_iter().any(|seconds| server.advance(&at(seconds)).is_err()),
        "the connection outlives its timers"
    );

    let mut client = client::dialogue::Dialogue::new(fed(), mode, None);
    let sender = ([192, 0, 2, 1], 1).into();
    let receiver = ([192, 0, 2, 2], 2).into();
    let request = Request {
        is_micro,
        sender,
        receiver,
        padding: 0,
        start_time: 0,
        timeout: 0,
        dscp: 0,
        tag: 0,
        reflected_length: 0,
    };
    _ = client.poll_accept(&request);
    let mut acks = client.start(&[Sid([0; 16])]);
    _ = client.poll_acks(&mut acks);

    let greeting =
        Greeting { modes: Modes(0x17f), ..bytes.first_chunk().map(Greeting::parse).unwrap_or_default() };
    _ = bytes
        .first_chunk()
        .map(|set_up| PendingClient::new(SetUp::parse(set_up), &greeting, &Default::default()));
    _ = client::handshake::Offer::open(mode).poll(&mut fed());

    let secured = Mode::new(Modes(4 | u32::from(extensions & 0x17) << 4)).unwrap_or(mode);
    for packets in [
        Packets::new(PacketFormat { mode, is_micro }, None, Sid([0; 16])),
        Packets::new(PacketFormat { mode: secured, is_micro }, Some(&SessionKeys::random()), Sid([0; 16])),
    ] {
        _ = packets.read_reply(bytes);
        if let Ok((probe, micro_session)) = packets.read_probe(bytes) {
            let reply = Reply { header: probe, ssid: 0, received: 1, probe, ttl: Some(1) };
            let extras = ReplyExtras { traffic_class: Some(0), micro_session };
            let length =
                packets.write_reply(&reply, bytes, extras, || Timestamp(0), &mut vec![0; bytes.len() + 200]);
            assert_eq!(length, bytes.len().max(packets.format.reply_header()));
        }
    }
}

impl Reflectors for AcceptAll {
    type Session = ();

    fn open(&self, request: &Request, _: impl Fn(Sid) -> Packets) -> Result<((), Sid, u16), Refusal> {
        let mut sid = [0; 16];
        sid[15] = request.dscp;
        Ok(((), Sid(sid), 862))
    }

    fn refused(&self, _: &Refusal) {}

    fn start(&self, _: &[&()]) {}

    fn last_heard(&self, (): &()) -> Option<Monotonic> {
        None
    }

    fn stop(&self, (): (), _: Monotonic) {}
}
