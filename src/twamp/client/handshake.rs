//! The client's side of connection setup (RFC 4656, Section 3.1; RFC 8913, Section 4.1), without I/O.

use super::Failure;
use super::dialogue::Dialogue;
use crate::twamp::channel::Channel;
use crate::twamp::crypto::{Secret, SessionKeys, TokenKey};
use crate::twamp::message::{Accept, BLOCK, Block, Greeting, ServerStart, SetUp};
use crate::twamp::mode::{Mode, Modes};

/// A smaller count would make the token easier to crack.
const MIN_COUNT: u32 = 1024;

/// What a client will agree to.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct ModePolicy {
    /// The best first. If there are none, a key rules the open mode out.
    pub preferences: Vec<Modes>,
    /// Added to whichever is chosen, if it is offered.
    pub dscp_ecn: bool,
    /// The key id and its secret.
    pub key: Option<(String, Secret)>,
    pub max_count_exponent: u8,
}

impl ModePolicy {
    pub(in crate::twamp) fn choose(&self, greeting: &Greeting) -> Result<Mode, Failure> {
        let offered = greeting.modes.known();
        let count = greeting.count;
        if greeting.modes.is_empty() {
            return Err(Failure::NoModeOffered);
        }
        if u64::from(count) > 1 << self.max_count_exponent {
            return Err(Failure::CountTooHigh { count, exponent: self.max_count_exponent });
        }
        let preferences: &[Modes] = match (&self.preferences[..], &self.key) {
            ([], None) => &[Modes::OPEN],
            ([], Some(_)) => &Modes::KEYED,
            (given, _) => given,
        };
        let mut common = preferences.iter().filter(|&&bits| offered.contains(bits)).peekable();
        let none = if common.peek().is_some() { Failure::NoKey } else { Failure::NoMode(offered) };
        let &bits = common.find(|bits| self.key.is_some() || !bits.needs_key()).ok_or(none)?;
        let mode = Mode::new(bits.with(Modes::DSCP_ECN, self.dscp_ecn && offered.contains(Modes::DSCP_ECN)));
        match mode.ok_or(Failure::Contradictory(bits))? {
            mode if mode.protects_control() && count < MIN_COUNT => Err(Failure::CountTooLow(count)),
            mode => Ok(mode),
        }
    }
}

/// A client that has chosen its mode, and awaits Server-Start.
pub(in crate::twamp) struct Offer {
    pub set_up: SetUp,
    mode: Mode,
    keys: Option<SessionKeys>,
    accepted: bool,
}

impl Offer {
    pub fn open(mode: Mode) -> Self {
        Self { set_up: SetUp::keyless(mode.bits()), mode, keys: None, accepted: false }
    }

    pub fn keyed(
        mode: Mode,
        key_id: &str,
        derived: &TokenKey,
        challenge: Block,
        keys: SessionKeys,
        iv: Block,
    ) -> Self {
        let set_up =
            SetUp { mode: mode.bits(), key_id: key_id.into(), token: derived.seal(challenge, &keys), iv };
        Self { set_up, mode, keys: Some(keys), accepted: false }
    }

    /// Reads Server-Start, and returns the server's start time once it is whole.
    pub fn poll(&mut self, channel: &mut Channel) -> Result<Option<u64>, Failure> {
        if !self.accepted {
            let Some(ServerStart { accept, iv }) = channel.read().as_ref().map(ServerStart::parse) else {
                return Ok(None);
            };
            match (accept, &self.keys) {
                (Accept::Ok, Some(keys)) => channel.protect(keys, self.set_up.iv, iv),
                (Accept::Ok, None) => {}
                (Accept::Failure, Some(_)) => return Err(Failure::KeyRefused),
                _ => return Err(Failure::ConnectionRefused(accept)),
            }
            self.accepted = true;
        }
        Ok(channel.read::<BLOCK>().map(|block| (u128::from_be_bytes(block) >> 64) as u64))
    }

    pub fn into_dialogue(self, channel: Channel) -> Dialogue {
        Dialogue::new(channel, self.mode, self.keys)
    }
}
