//! The server's side of a control connection once it is set up, without I/O: commands and timers.

use std::collections::BTreeMap;

use super::Refusal;
use crate::sys::udp::MAX_PAYLOAD;
use crate::time::{Format, Monotonic, Nanos, Now, SECOND};
use crate::twamp::channel::{Channel, Forged};
use crate::twamp::crypto::SessionKeys;
use crate::twamp::message::{
    self, Accept, AcceptSession, BLOCK, Request, Sid, SidList, StopSessions, command,
};
use crate::twamp::mode::{Mode, Modes};
use crate::twamp::packet::{PacketFormat, Packets};

/// The Session-Reflector, as one connection sees it.
pub(in crate::twamp) trait Reflectors {
    /// Dropping one ends the session at once.
    type Session;

    /// Sets a session up, and returns it with its identifier and port.
    fn open(
        &self,
        request: &Request,
        packets: impl Fn(Sid) -> Packets,
    ) -> Result<(Self::Session, Sid, u16), Refusal>;

    /// Notes a request that was refused.
    fn refused(&self, refusal: &Refusal);

    /// The sessions answer probes by the time this returns.
    fn start(&self, sessions: &[&Self::Session]);

    fn last_heard(&self, session: &Self::Session) -> Option<Monotonic>;

    /// Leaves the session to answer until `end`, whatever becomes of its connection.
    fn stop(&self, session: Self::Session, end: Monotonic);
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::twamp) struct Timers {
    pub servwait: Nanos,
    pub refwait: Nanos,
    /// For the handshake, and for the rest of a message that has begun.
    pub message: Nanos,
}

/// Why the server closes a connection that was set up.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub(in crate::twamp) enum ProtocolViolation {
    #[error(transparent)]
    Forged(#[from] Forged),
    #[error("command {0} is not one of this mode")]
    Command(u8),
    #[error("a command names no session, or more than {}", message::MAX_SIDS)]
    SidCount,
    #[error("Stop-Sessions counts {said} sessions, but {started} were started")]
    StopCount { said: u32, started: u32 },
    #[error("the rest of a message did not come in time")]
    Truncated,
    #[error("the client was silent for servwait")]
    Servwait,
}

pub(in crate::twamp) struct Dialogue<R: Reflectors> {
    pub channel: Channel,
    pub timers: Timers,
    reflectors: R,
    mode: Mode,
    keys: Option<SessionKeys>,
    waiting: BTreeMap<Sid, Session<R::Session>>,
    running: BTreeMap<Sid, Session<R::Session>>,
    /// What Stop-Sessions must count. The client does not know which sessions REFWAIT has ended.
    started: u32,
    /// No running session has been silent for longer than since this moment.
    all_heard: Monotonic,
    /// When the last command came, or the last session ended.
    idle_since: Monotonic,
    /// When the incomplete message began.
    partial_since: Option<Monotonic>,
}

struct Session<S> {
    reflector: S,
    timeout: Nanos,
    /// Its silence counts from here, unless it has been heard since.
    quiet_since: Monotonic,
}

impl<R: Reflectors> Dialogue<R> {
    pub fn new(
        channel: Channel,
        mode: Mode,
        keys: Option<SessionKeys>,
        reflectors: R,
        timers: Timers,
        now: Monotonic,
    ) -> Self {
        Self {
            channel,
            timers,
            reflectors,
            mode,
            keys,
            waiting: BTreeMap::new(),
            running: BTreeMap::new(),
            started: 0,
            all_heard: now,
            idle_since: now,
            partial_since: None,
        }
    }

    /// SERVWAIT is suspended while a session runs (RFC 5357, Section 3.1).
    pub fn is_testing(&self) -> bool {
        !self.running.is_empty()
    }

    pub fn has_sessions(&self) -> bool {
        self.is_testing() || !self.waiting.is_empty()
    }

    /// Obeys the commands that the channel has been fed, and the timers. Answers are left in the channel,
    /// also with an error.
    pub fn advance(&mut self, now: &Now) -> Result<(), ProtocolViolation> {
        while self.handle_command(now)? {
            self.idle_since = now.monotonic;
            self.partial_since = None;
        }
        let now = now.monotonic;
        if self.channel.has_input() && now - *self.partial_since.get_or_insert(now) >= self.timers.message {
            return Err(ProtocolViolation::Truncated);
        }
        if self.is_testing() && now - self.all_heard >= self.timers.refwait {
            self.end_silent_sessions(now);
        }
        if !self.is_testing() && now - self.idle_since >= self.timers.servwait {
            return Err(ProtocolViolation::Servwait);
        }
        Ok(())
    }

    /// When to advance, if nothing arrives.
    pub fn deadline(&self) -> Monotonic {
        let Timers { servwait, refwait, message } = self.timers;
        let silence = if self.is_testing() { self.all_heard + refwait } else { self.idle_since + servwait };
        self.partial_since.map_or(silence, |since| silence.min(since + message))
    }

    /// Returns false if the next command is not whole yet.
    fn handle_command(&mut self, now: &Now) -> Result<bool, ProtocolViolation> {
        let Some(first) = self.channel.peek() else { return Ok(false) };
        let length = match (first[0], self.mode.has(Modes::INDIVIDUAL)) {
            (command::REQUEST | command::REQUEST_MICRO, _) => Request::LENGTH,
            (command::START | command::STOP, false) => BLOCK,
            (command::START_N | command::STOP_N, true) => {
                SidList::length(&first).ok_or(ProtocolViolation::SidCount)?
            }
            (other, _) => {
                // RFC 5357, Section 3.5. Its length is unknown, so nothing after it can be read.
                self.channel.write_signed(
                    &AcceptSession { accept: Accept::NotSupported, ..Default::default() }.encode(),
                );
                return Err(ProtocolViolation::Command(other));
            }
        };
        let said = StopSessions::parse(&first).count;
        // Some clients send a Stop-Sessions that is too short, with no count. Nothing is gained by waiting.
        if first[0] == command::STOP && said != self.started && !self.mode.protects_control() {
            self.stop_all(said, now.monotonic)?;
        }
        let Some(message) = self.channel.read_signed(length)? else { return Ok(false) };
        match first[0] {
            command::REQUEST | command::REQUEST_MICRO => self.request(&message, now),
            command::START => self.start_all(now.monotonic),
            command::STOP => self.stop_all(said, now.monotonic)?,
            _ => self.start_or_stop(SidList::parse(&message), now.monotonic),
        }
        Ok(true)
    }

    fn request(&mut self, message: &[u8], now: &Now) {
        let request = Request::parse(message);
        let tag =
            request.map_or(0, |request| if self.mode.has(Modes::REFLECT_OCTETS) { request.tag } else { 0 });
        let answer = match request.map_err(Refusal::unsupported).and_then(|request| self.open(&request, now))
        {
            Ok((sid, port)) => AcceptSession { sid, port, tag, ..Default::default() },
            Err(refusal) => {
                self.reflectors.refused(&refusal);
                AcceptSession { accept: refusal.accept, tag, ..Default::default() }
            }
        };
        self.channel.write_signed(&answer.encode());
    }

    fn open(&mut self, request: &Request, now: &Now) -> Result<(Sid, u16), Refusal> {
        let mode = self.mode;
        let format = PacketFormat { mode, is_micro: request.is_micro };
        let padding = request.padding as usize;
        if padding > MAX_PAYLOAD - format.probe_header() {
            return Err(Refusal::unsupported(format!("{padding} octets of padding do not fit a datagram")));
        }
        // RFC 6038, Section 4.3.
        let least = format.least_padding(request.reflected_length.into());
        if mode.has(Modes::REFLECT_OCTETS) && padding < least {
            return Err(Refusal::unsupported(format!(
                "the padding must have at least {least} octets to be reflected"
            )));
        }
        let (reflector, sid, port) =
            self.reflectors.open(request, |sid| Packets::new(format, self.keys.as_ref(), sid))?;
        // Both times are the client's word, so neither may hold a session for longer than REFWAIT.
        let timeout =
            (((u128::from(request.timeout) * SECOND as u128) >> 32) as Nanos).min(self.timers.refwait);
        let delay = match request.start_time {
            0 => 0,
            time => (Format::Ntp.decode(time, now.wall, 0) - now.wall).clamp(0, self.timers.refwait),
        };
        self.waiting.insert(sid, Session { reflector, timeout, quiet_since: now.monotonic + delay });
        Ok((sid, port))
    }

    fn start_all(&mut self, now: Monotonic) {
        let sessions = std::mem::take(&mut self.waiting);
        self.started = self.started.wrapping_add(sessions.len() as u32);
        self.start(sessions, now);
        self.channel.write_signed(&message::bare(Accept::Ok as u8));
    }

    fn start(&mut self, sessions: BTreeMap<Sid, Session<R::Session>>, now: Monotonic) {
        self.reflectors.start(&sessions.values().map(|session| &session.reflector).collect::<Vec<_>>());
        self.all_heard = if self.is_testing() { self.all_heard.min(now) } else { now };
        for (sid, session) in sessions {
            self.running.insert(sid, Session { quiet_since: session.quiet_since.max(now), ..session });
        }
    }

    /// A wrong count stops the sessions all the same (RFC 5357, Section 3.8).
    fn stop_all(&mut self, said: u32, now: Monotonic) -> Result<(), ProtocolViolation> {
        for session in std::mem::take(&mut self.running).into_values() {
            self.reflectors.stop(session.reflector, now + session.timeout);
        }
        let started = std::mem::take(&mut self.started);
        if said == started { Ok(()) } else { Err(ProtocolViolation::StopCount { said, started }) }
    }

    /// RFC 5938, Sections 3.2 to 3.5.
    fn start_or_stop(&mut self, SidList { command, sids, .. }: SidList, now: Monotonic) {
        let (known, unknown): (Vec<_>, Vec<_>) = sids
            .into_iter()
            .partition(|sid| self.waiting.contains_key(sid) || self.running.contains_key(sid));
        let waiting = known.iter().filter_map(|sid| self.waiting.remove_entry(sid)).collect();
        let command = if command == command::START_N {
            self.start(waiting, now);
            command::START_N_ACK
        } else {
            for sid in &known {
                let Some(session) = self.running.remove(sid) else { continue };
                self.reflectors.stop(session.reflector, now + session.timeout);
            }
            command::STOP_N_ACK
        };
        for (accept, sids) in [(Accept::Ok, known), (Accept::Failure, unknown)] {
            if !sids.is_empty() {
                self.channel.write_signed(&SidList { command, accept, sids }.encode());
            }
        }
    }

    /// REFWAIT (RFC 5357, Section 4.2). A reflector is asked only when its session looks silent.
    fn end_silent_sessions(&mut self, now: Monotonic) {
        let is_silent = |since: Monotonic| now - since >= self.timers.refwait;
        self.running.retain(|_, session| {
            if is_silent(session.quiet_since) {
                session.quiet_since =
                    self.reflectors.last_heard(&session.reflector).unwrap_or(session.quiet_since);
            }
            !is_silent(session.quiet_since)
        });
        self.all_heard = self.running.values().map(|session| session.quiet_since).min().unwrap_or(now);
        self.idle_since = now;
    }
}
