//! The client's side of a control connection once it is set up, without I/O.
//!
//! A server speaks only when spoken to. So each command is written to the channel, and then its answer is
//! polled for as the channel is fed.

use std::collections::{HashMap, HashSet};

use super::Failure;
use crate::twamp::channel::Channel;
use crate::twamp::crypto::SessionKeys;
use crate::twamp::message::{
    self, Accept, AcceptSession, BLOCK, MAX_SIDS, Request, Sid, SidList, StopSessions, command,
};
use crate::twamp::mode::{Mode, Modes};
use crate::twamp::packet::{PacketFormat, Packets};

pub(in crate::twamp) struct Dialogue {
    pub channel: Channel,
    pub mode: Mode,
    keys: Option<SessionKeys>,
}

/// The answers to one start or stop, so far.
pub(in crate::twamp) struct Acks {
    expected: Expected,
    by_sid: HashMap<Sid, Accept>,
}

enum Expected {
    Nothing,
    /// One Start-Ack, for all of these.
    One(Vec<Sid>),
    /// This command number, until each of these has been named.
    Each(u8, HashSet<Sid>),
}

impl Dialogue {
    pub fn new(channel: Channel, mode: Mode, keys: Option<SessionKeys>) -> Self {
        Self { channel, mode, keys }
    }

    pub fn is_individual(&self) -> bool {
        self.mode.has(Modes::INDIVIDUAL)
    }

    pub fn packets(&self, format: PacketFormat, sid: Sid) -> Packets {
        Packets::new(format, self.keys.as_ref(), sid)
    }

    pub fn request(&mut self, request: &Request) {
        self.channel.write_signed(&request.encode());
    }

    pub fn poll_accept(&mut self, request: &Request) -> Result<Option<AcceptSession>, Failure> {
        let Some(message) = self.channel.read_signed(AcceptSession::LENGTH)? else { return Ok(None) };
        let answer = AcceptSession::parse(&message);
        if answer.accept == Accept::Ok && answer.port == 0 {
            return Err(Failure::Protocol("accepted a session on port zero"));
        }
        if answer.accept == Accept::Ok && self.mode.has(Modes::REFLECT_OCTETS) && answer.tag != request.tag {
            return Err(Failure::Protocol("did not reflect the octets of a request"));
        }
        Ok(Some(answer))
    }

    /// Without individual session control, `sids` must be all that were accepted.
    pub fn start(&mut self, sids: &[Sid]) -> Acks {
        if self.is_individual() {
            return self.name(command::START_N, command::START_N_ACK, sids);
        }
        self.channel.write_signed(&message::bare(command::START));
        Acks { expected: Expected::One(sids.to_vec()), by_sid: HashMap::new() }
    }

    /// Without individual session control, `sids` must be all that were started.
    pub fn stop(&mut self, sids: &[Sid]) -> Acks {
        if self.is_individual() {
            return self.name(command::STOP_N, command::STOP_N_ACK, sids);
        }
        self.channel.write_signed(&StopSessions { count: sids.len() as u32 }.encode());
        Acks { expected: Expected::Nothing, by_sid: HashMap::new() }
    }

    /// The server's answer for each session, once it has given them all.
    pub fn poll_acks(&mut self, acks: &mut Acks) -> Result<Option<HashMap<Sid, Accept>>, Failure> {
        match &mut acks.expected {
            Expected::Nothing => {}
            Expected::One(sids) => {
                let Some(message) = self.channel.read_signed(BLOCK)? else { return Ok(None) };
                acks.by_sid.extend(sids.iter().map(|&sid| (sid, Accept::from(message[0]))));
            }
            Expected::Each(command, sids) => {
                while !sids.is_empty() {
                    let Some(first) = self.channel.peek() else { return Ok(None) };
                    let length = SidList::length(&first).filter(|_| first[0] == *command);
                    let length = length.ok_or(Failure::Protocol("answered with no valid acknowledgement"))?;
                    let Some(message) = self.channel.read_signed(length)? else { return Ok(None) };
                    let ack = SidList::parse(&message);
                    for sid in ack.sids {
                        let sid = sids.take(&sid).ok_or(Failure::Protocol("acknowledged another session"))?;
                        acks.by_sid.insert(sid, ack.accept);
                    }
                }
            }
        }
        Ok(Some(std::mem::take(&mut acks.by_sid)))
    }

    fn name(&mut self, command: u8, ack: u8, sids: &[Sid]) -> Acks {
        for sids in sids.chunks(MAX_SIDS) {
            self.channel.write_signed(&SidList { command, accept: Accept::Ok, sids: sids.to_vec() }.encode());
        }
        Acks { expected: Expected::Each(ack, sids.iter().copied().collect()), by_sid: HashMap::new() }
    }
}
