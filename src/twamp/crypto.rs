//! The keys of TWAMP (RFC 4656, Sections 3.1 and 4.1.2; RFC 5357, Section 4.2.1).
//!
//! A shared [`Secret`] gives a [`TokenKey`], which protects the token. The token carries the
//! [`SessionKeys`] of the control connection, and those give the [`TestKeys`] of each session.

use std::fmt;
use std::sync::Arc;

use aes::Aes128;
use aes::cipher::{Array, BlockModeDecrypt, BlockModeEncrypt, InnerIvInit};
use hmac::{Hmac, KeyInit, Mac};
use rand::Rng;
use sha1::Sha1;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;
use zeroize::Zeroizing;

use super::message::{BLOCK, Block, Sid, Token};
use crate::engine::packet::put;

/// Keys that are derived at once. The rest wait, so that strangers can keep at most two cores busy.
static DERIVATIONS: Semaphore = Semaphore::const_new(2);

/// A passphrase.
#[derive(Clone, PartialEq)]
pub(crate) struct Secret(Arc<Zeroizing<Vec<u8>>>);

impl Secret {
    pub fn new(octets: Vec<u8>) -> Self {
        Self(Arc::new(Zeroizing::new(octets)))
    }

    /// Derives on a thread for blocking work, which gives up when this future is dropped.
    pub(super) async fn derive(&self, salt: Block, count: u32) -> Option<TokenKey> {
        let turn = DERIVATIONS.acquire().await.ok()?;
        let secret = self.clone();
        let abandoned = CancellationToken::new();
        let _abandon = abandoned.clone().drop_guard();
        let work = move || {
            let _turn = turn;
            secret.pbkdf2(&salt, count, || abandoned.is_cancelled())
        };
        tokio::task::spawn_blocking(work).await.ok()?
    }

    /// The first block of PBKDF2 (RFC 8018, Section 5.2). A count of 2^31 takes many minutes, so unlike the
    /// usual implementations this one can be abandoned.
    pub(super) fn pbkdf2(&self, salt: &[u8], count: u32, abandoned: impl Fn() -> bool) -> Option<TokenKey> {
        let keyed = keyed_hmac(&self.0);
        let mut round = keyed.clone().chain_update(salt).chain_update(1_u32.to_be_bytes()).finalize();
        let mut key = Zeroizing::new([0; BLOCK]);
        for done in 0..count {
            if done % 1024 == 0 && abandoned() {
                return None;
            }
            key.iter_mut().zip(round.as_bytes()).for_each(|(sum, byte)| *sum ^= byte);
            round = keyed.clone().chain_update(round.as_bytes()).finalize();
        }
        Some(TokenKey(key))
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(secret)")
    }
}

pub(super) struct TokenKey(Zeroizing<Block>);

impl TokenKey {
    pub fn seal(&self, challenge: Block, keys: &SessionKeys) -> Token {
        let mut token = [0; _];
        put(&mut token, 0, challenge);
        token[BLOCK..].copy_from_slice(&*keys.0);
        encrypt(&cipher(&self.0), &mut token);
        token
    }

    /// Nothing if the token was not made with this key for this challenge.
    pub fn open(&self, token: &Token, challenge: Block) -> Option<SessionKeys> {
        let mut token = Zeroizing::new(*token);
        decrypt(&cipher(&self.0), &mut *token);
        // A challenge is public and is tried once, so the time that this takes gives nothing away.
        token.strip_prefix(&challenge)?.try_into().ok().map(|keys| SessionKeys(Zeroizing::new(keys)))
    }
}

/// The AES key of a control connection, and then its HMAC key.
#[derive(Clone)]
pub(super) struct SessionKeys(Zeroizing<[u8; 3 * BLOCK]>);

impl SessionKeys {
    pub fn random() -> Self {
        let mut keys = Self(Zeroizing::new([0; _]));
        rand::rng().fill_bytes(&mut *keys.0);
        keys
    }

    pub fn sealer(&self, iv: Block) -> Sealer {
        Stream {
            cipher: InnerIvInit::inner_iv_init(self.cipher(), &iv.into()),
            hmac: self.hmac(),
            fresh: self.hmac(),
        }
    }

    pub fn opener(&self, iv: Block) -> Opener {
        Stream {
            cipher: InnerIvInit::inner_iv_init(self.cipher(), &iv.into()),
            hmac: self.hmac(),
            fresh: self.hmac(),
        }
    }

    pub fn for_test(&self, sid: Sid) -> TestKeys {
        let mut keys = self.clone();
        let cipher = cipher(&sid.0);
        let (aes, hmac) = keys.0.split_at_mut(BLOCK);
        encrypt(&cipher, aes);
        encrypt(&cipher, hmac);
        TestKeys { cipher: keys.cipher(), hmac: keys.hmac() }
    }

    fn cipher(&self) -> Aes128 {
        cipher(&self.0.as_chunks().0[0])
    }

    fn hmac(&self) -> Hmac<Sha1> {
        keyed_hmac(&self.0[BLOCK..])
    }
}

/// One direction of a control connection. It is one chain of blocks, and each HMAC covers the plain text
/// since the one before (RFC 4656, Section 3.2).
pub(super) struct Stream<C> {
    cipher: C,
    hmac: Hmac<Sha1>,
    fresh: Hmac<Sha1>,
}

pub(super) type Sealer = Stream<cbc::Encryptor<Aes128>>;
pub(super) type Opener = Stream<cbc::Decryptor<Aes128>>;

impl<C> Stream<C> {
    /// Adds plain text to what the next HMAC covers.
    pub fn cover(&mut self, text: &[u8]) {
        self.hmac.update(text);
    }

    fn take_hmac(&mut self) -> Hmac<Sha1> {
        std::mem::replace(&mut self.hmac, self.fresh.clone())
    }
}

impl Sealer {
    pub fn sign(&mut self, field: &mut [u8]) {
        field.copy_from_slice(&self.take_hmac().finalize().as_bytes()[..BLOCK]);
    }

    pub fn encrypt(&mut self, blocks: &mut [u8]) {
        self.cipher.encrypt_blocks(Array::slice_as_chunks_mut(blocks).0);
    }
}

impl Opener {
    pub fn verify(&mut self, field: &[u8]) -> bool {
        self.take_hmac().verify_truncated_left(field).is_ok()
    }

    pub fn decrypt(&mut self, blocks: &mut [u8]) {
        self.cipher.decrypt_blocks(Array::slice_as_chunks_mut(blocks).0);
    }
}

/// The keys of one session, ready for use. Each packet is a chain of its own.
pub(super) struct TestKeys {
    cipher: Aes128,
    hmac: Hmac<Sha1>,
}

impl TestKeys {
    /// Signs the first `covered` bytes of `header` into its last block, and then encrypts them.
    pub fn seal(&self, header: &mut [u8], covered: usize) {
        let hmac = self.hmac.clone().chain_update(&header[..covered]).finalize();
        let field = header.len() - BLOCK;
        header[field..].copy_from_slice(&hmac.as_bytes()[..BLOCK]);
        encrypt(&self.cipher, &mut header[..covered]);
    }

    /// Undoes [`Self::seal`], and says whether the HMAC is right.
    pub fn open(&self, header: &mut [u8], covered: usize) -> bool {
        decrypt(&self.cipher, &mut header[..covered]);
        let hmac = self.hmac.clone().chain_update(&header[..covered]);
        hmac.verify_truncated_left(&header[header.len() - BLOCK..]).is_ok()
    }
}

fn keyed_hmac(key: &[u8]) -> Hmac<Sha1> {
    Hmac::new_from_slice(key).expect("HMAC takes a key of any length")
}

fn cipher(key: &Block) -> Aes128 {
    Aes128::new(key.into())
}

/// CBC with an IV of zero, which for one block is ECB.
fn encrypt(cipher: &Aes128, blocks: &mut [u8]) {
    cbc::Encryptor::inner_iv_init(cipher, &Array::default())
        .encrypt_blocks(Array::slice_as_chunks_mut(blocks).0);
}

fn decrypt(cipher: &Aes128, blocks: &mut [u8]) {
    cbc::Decryptor::inner_iv_init(cipher, &Array::default())
        .decrypt_blocks(Array::slice_as_chunks_mut(blocks).0);
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The value is that of Python's `hashlib.pbkdf2_hmac`.
    #[test]
    fn a_key_is_derived_as_openssl_derives_it() {
        let key = Secret::new(b"two ways".to_vec()).pbkdf2(b"0123456789abcdef", 1024, || false).unwrap();
        assert_eq!(u128::from_be_bytes(*key.0), 0x005e_5b4d_6b7f_265f_8e3a_4553_a364_4506);
    }

    #[test]
    fn an_abandoned_derivation_frees_its_thread() {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
        let secret = Secret::new(b"two ways".to_vec());
        runtime.block_on(async {
            for _ in 0..3 {
                let endless = secret.derive([0; BLOCK], u32::MAX);
                assert!(tokio::time::timeout(std::time::Duration::from_millis(5), endless).await.is_err());
            }
            assert!(secret.derive([0; BLOCK], 1024).await.is_some());
        });
    }
}
