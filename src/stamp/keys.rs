//! Keys with their lifetimes (RFC 8177), and STAMP's HMAC-SHA-256-128 (RFC 8762, Section 4.4).

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use hmac::{Hmac, KeyInit, Mac};
use parking_lot::RwLock;
use sha2::Sha256;

use crate::time::{Nanos, Timestamp};

pub(super) const HMAC_LENGTH: usize = 16;

/// The keys of one name. Its users share it, so that keys change under a running test.
#[derive(Clone, Default)]
pub(crate) struct KeyChain(Arc<RwLock<Keys>>);

#[derive(Clone, Default)]
pub(super) struct Keys {
    pub keys: Vec<Key>,
    /// How long before and after its accept lifetime a key is still accepted.
    pub tolerance: Nanos,
}

#[derive(Clone)]
pub(super) struct Key {
    pub id: u64,
    pub secret: Secret,
    pub send: Range<Timestamp>,
    pub accept: Range<Timestamp>,
}

/// A key, ready for use.
#[derive(Clone)]
pub(super) struct Secret(Hmac<Sha256>);

impl KeyChain {
    /// One key that never expires.
    pub fn of_one(secret: &[u8]) -> Self {
        let key = Key { id: 0, secret: Secret::new(secret), send: Key::ALWAYS, accept: Key::ALWAYS };
        Self(Arc::new(RwLock::new(Keys { keys: vec![key], tolerance: 0 })))
    }

    /// The lock is held only for a swap, so no packet thread is kept waiting.
    pub(super) fn replace(&self, keys: Keys) -> Keys {
        std::mem::replace(&mut self.0.write(), keys)
    }

    pub(super) fn keys(&self) -> Keys {
        self.0.read().clone()
    }

    /// Of the keys whose send lifetime holds `now`, the one that began last, and then the highest id.
    pub(super) fn sending(&self, now: Timestamp) -> Option<Secret> {
        let chain = self.0.read();
        let active = chain.keys.iter().filter(|key| key.send.contains(&now));
        active.max_by_key(|key| (key.send.start, key.id)).map(|key| key.secret.clone())
    }

    /// The accepted key that gives `text` this `hmac`.
    pub(super) fn verify(&self, now: Timestamp, text: &[&[u8]], hmac: &[u8]) -> Option<Key> {
        let chain = self.0.read();
        let mut accepted = chain.keys.iter().filter(|key| chain.accepts(key, now));
        accepted
            .find(|key| {
                hmac.len() == HMAC_LENGTH && key.secret.over(text).verify_truncated_left(hmac).is_ok()
            })
            .cloned()
    }

    /// The accepted key that signed this authenticated base packet.
    pub(super) fn verify_base(&self, now: Timestamp, base: &[u8]) -> Option<Key> {
        let (text, hmac) = base.split_last_chunk::<HMAC_LENGTH>()?;
        self.verify(now, &[text], hmac)
    }

    /// The key with which to answer a packet signed by `key`: the same while it may be sent, since the peer
    /// is sure to have it.
    pub(super) fn answering(&self, key: Key, now: Timestamp) -> Option<Secret> {
        if key.send.contains(&now) { Some(key.secret) } else { self.sending(now) }
    }
}

impl PartialEq for KeyChain {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl fmt::Debug for KeyChain {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("KeyChain")
    }
}

impl Keys {
    pub fn accepts(&self, key: &Key, now: Timestamp) -> bool {
        let Range { start, end } = key.accept;
        start < end && (start + -self.tolerance..end + self.tolerance).contains(&now)
    }
}

impl Key {
    pub const ALWAYS: Range<Timestamp> = Timestamp(Nanos::MIN)..Timestamp(Nanos::MAX);
}

impl Secret {
    pub fn new(secret: &[u8]) -> Self {
        Self(Hmac::new_from_slice(secret).expect("an HMAC takes a key of any length"))
    }

    pub fn sign(&self, text: &[&[u8]]) -> [u8; HMAC_LENGTH] {
        let digest = self.over(text).finalize().into_bytes();
        std::array::from_fn(|index| digest[index])
    }

    /// Ends an authenticated base packet with its HMAC.
    pub fn sign_base(&self, base: &mut [u8]) {
        if let Some((text, hmac)) = base.split_last_chunk_mut() {
            *hmac = self.sign(&[text]);
        }
    }

    fn over(&self, text: &[&[u8]]) -> Hmac<Sha256> {
        text.iter().fold(self.0.clone(), Mac::chain_update)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::packet::tests::hex;

    #[test]
    fn the_hmac_is_that_of_rfc_4231_truncated() {
        let hmac = Secret::new(b"Jefe").sign(&[b"what do ya want ", b"for nothing?"]);
        assert_eq!(hmac[..], hex("5bdcc146bf60754e6a042426089575c7"));
    }

    #[test]
    fn keys_follow_their_lifetimes() {
        let key = |id: u8, span: Range<Nanos>| {
            let span = Timestamp(span.start)..Timestamp(span.end);
            Key { id: id.into(), secret: Secret::new(&[id]), send: span.clone(), accept: span }
        };
        let chain = KeyChain::default();
        chain.replace(Keys { keys: vec![key(2, 0..100), key(1, 90..200)], tolerance: 5 });
        let sent = |at| chain.sending(Timestamp(at)).map(|secret| secret.sign(&[b"text"]));
        let signer = |sent_at, at| chain.verify(Timestamp(at), &[b"text"], &sent(sent_at)?).map(|key| key.id);
        assert_eq!([signer(89, 89), signer(90, 90), signer(200, 200)], [Some(2), Some(1), None]);
        assert_eq!(
            [signer(0, 104), signer(0, 105), signer(90, 85), signer(90, 84)],
            [Some(2), None, Some(1), None]
        );
        assert!(chain.verify(Timestamp(0), &[b"text"], &sent(0).unwrap()[..8]).is_none());
    }
}
