//! The two byte streams of a control connection: cuts one into messages, and protects both.
//!
//! The owner feeds it only while a message is incomplete, which bounds what it holds.

use super::crypto::{Opener, Sealer, SessionKeys};
use super::message::{BLOCK, Block};

#[derive(Default)]
pub(super) struct Channel {
    input: Vec<u8>,
    /// How much of the input has been decrypted.
    decrypted: usize,
    output: Vec<u8>,
    protection: Option<Box<(Sealer, Opener)>>,
}

#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
#[error("a control message has a wrong HMAC")]
pub(crate) struct Forged;

impl Channel {
    pub fn feed(&mut self, bytes: &[u8]) {
        self.input.extend_from_slice(bytes);
    }

    pub fn has_input(&self) -> bool {
        !self.input.is_empty()
    }

    /// What is to be written to the peer.
    pub fn take_output(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.output)
    }

    /// Protects all that has not been read or written yet.
    pub fn protect(&mut self, keys: &SessionKeys, own_iv: Block, peer_iv: Block) {
        self.protection = Some(Box::new((keys.sealer(own_iv), keys.opener(peer_iv))));
    }

    /// The first block of the next message, which is not authenticated yet.
    pub fn peek(&mut self) -> Option<Block> {
        self.decrypt();
        self.input.first_chunk().copied()
    }

    /// The next message, if it is one without an HMAC field.
    pub fn read<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.take_covered(N, N)?.try_into().ok()
    }

    /// The next message, which has `length` bytes before its HMAC field.
    pub fn read_signed(&mut self, length: usize) -> Result<Option<Vec<u8>>, Forged> {
        let Some(mut message) = self.take_covered(length + BLOCK, length) else { return Ok(None) };
        let hmac = message.split_off(length);
        let authentic = self.protection.as_deref_mut().is_none_or(|(_, opener)| opener.verify(&hmac));
        if authentic { Ok(Some(message)) } else { Err(Forged) }
    }

    /// Writes a message without an HMAC field.
    pub fn write(&mut self, message: &[u8]) {
        let start = self.output.len();
        self.output.extend_from_slice(message);
        if let Some((sealer, _)) = self.protection.as_deref_mut() {
            sealer.cover(message);
            sealer.encrypt(&mut self.output[start..]);
        }
    }

    pub fn write_signed(&mut self, message: &[u8]) {
        self.write(message);
        let mut hmac = [0; BLOCK];
        if let Some((sealer, _)) = self.protection.as_deref_mut() {
            sealer.sign(&mut hmac);
            sealer.encrypt(&mut hmac);
        }
        self.output.extend(hmac);
    }

    /// Takes `length` bytes, of which the first `covered` count toward the next HMAC.
    fn take_covered(&mut self, length: usize, covered: usize) -> Option<Vec<u8>> {
        self.decrypt();
        let bytes: Vec<_> = (self.input.len() >= length).then(|| self.input.drain(..length).collect())?;
        if let Some((_, opener)) = self.protection.as_deref_mut() {
            // Every protected message is made of whole blocks.
            self.decrypted -= length;
            opener.cover(&bytes[..covered]);
        }
        Some(bytes)
    }

    fn decrypt(&mut self) {
        if let Some((_, opener)) = self.protection.as_deref_mut() {
            let whole = self.input.len() / BLOCK * BLOCK;
            opener.decrypt(&mut self.input[self.decrypted..whole]);
            self.decrypted = whole;
        }
    }
}
