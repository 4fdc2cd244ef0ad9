//! The server's side of connection setup (RFC 4656, Section 3.1), without I/O.

use std::collections::BTreeMap;

use super::Refusal;
use crate::twamp::channel::Channel;
use crate::twamp::crypto::{Secret, SessionKeys, TokenKey};
use crate::twamp::message::{Accept, BLOCK, Block, Greeting, ServerStart, SetUp};
use crate::twamp::mode::{Mode, Modes};

/// A client's answer to the greeting, found to be in order as far as can be told without a key.
pub(in crate::twamp) struct PendingClient {
    pub mode: Mode,
    /// The key id and its secret, unless the mode is open.
    pub key: Option<(String, Secret)>,
    set_up: SetUp,
    challenge: Block,
}

impl PendingClient {
    pub fn new(set_up: SetUp, greeting: &Greeting, keys: &BTreeMap<String, Secret>) -> Result<Self, Refusal> {
        let bits = set_up.mode.known();
        if bits.security().is_empty() {
            return Err(Refusal::unsupported("the client has no use for any mode that is offered"));
        }
        if bits.contains(Modes::IKEV2) {
            return Err(Refusal::unsupported("keys derived from IKEv2 are not supported"));
        }
        let Some(mode) = Mode::new(bits).filter(|_| greeting.modes.contains(bits)) else {
            return Err(Refusal::unsupported(format!("the mode {:#x} ({bits}) is not offered", bits.0)));
        };
        let key = mode.protects_control().then(|| {
            let key = str::from_utf8(&set_up.key_id).ok().and_then(|id| keys.get_key_value(id));
            key.map(|(id, secret)| (id.clone(), secret.clone())).ok_or_else(|| {
                let id = String::from_utf8_lossy(&set_up.key_id);
                Refusal::new(Accept::Failure, format!("there is no key {id:?}"))
            })
        });
        Ok(Self { mode, key: key.transpose()?, set_up, challenge: greeting.challenge })
    }

    /// Writes Server-Start and protects the channel. `derived` comes from the secret in [`Self::key`].
    pub fn admit(
        &self,
        derived: Option<TokenKey>,
        iv: Block,
        start_time: u64,
        channel: &mut Channel,
    ) -> Result<Option<SessionKeys>, Refusal> {
        let keys = self.key.as_ref().map(|(id, _)| {
            derived.and_then(|key| key.open(&self.set_up.token, self.challenge)).ok_or_else(|| {
                Refusal::new(Accept::Failure, format!("the client has another secret for the key {id:?}"))
            })
        });
        let keys = keys.transpose()?;
        channel.write(&ServerStart { accept: Accept::Ok, iv }.encode());
        if let Some(keys) = &keys {
            channel.protect(keys, iv, self.set_up.iv);
        }
        channel.write(&(u128::from(start_time) << 64).to_be_bytes());
        Ok(keys)
    }
}

/// Writes the Server-Start that turns a client away.
pub(in crate::twamp) fn refuse(accept: Accept, channel: &mut Channel) {
    channel.write(&ServerStart { accept, iv: [0; BLOCK] }.encode());
    channel.write(&[0; BLOCK]);
}
