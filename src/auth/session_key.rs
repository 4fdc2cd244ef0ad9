//! The key that seals the logins of browsers, so that the agent keeps no table of them and they outlast a restart.

use std::fs;
use std::path::{Path, PathBuf};

use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use tracing::warn;
use zeroize::Zeroizing;

use super::key_file::write_atomically;

const FILE: &str = "session_key";

pub(crate) struct SessionKey(LessSafeKey);

impl SessionKey {
    pub fn path(state_dir: &Path) -> PathBuf {
        state_dir.join(FILE)
    }

    /// Makes the file if it is missing or damaged, which costs no more than a new login for each browser.
    pub fn load(path: &Path) -> Self {
        let stored = fs::read(path).map(Zeroizing::new).ok();
        if let Some(key) = stored.and_then(|bytes| Some(Self::of(bytes[..].try_into().ok()?))) {
            return key;
        }
        let bytes = Zeroizing::new(rand::random::<[u8; 32]>());
        if let Err(cause) = write_atomically(path, &*bytes, 0o600) {
            warn!(
                "browsers will have to log in again after a restart: cannot write {}: {cause}",
                path.display()
            );
        }
        Self::of(&bytes)
    }

    pub fn of(bytes: &[u8; 32]) -> Self {
        Self(LessSafeKey::new(UnboundKey::new(&CHACHA20_POLY1305, bytes).expect("that is its key length")))
    }

    /// A random nonce, and then `secret` encrypted and authenticated.
    pub fn seal(&self, secret: &[u8]) -> Vec<u8> {
        let nonce: [u8; NONCE_LEN] = rand::random();
        let mut sealed = [&nonce, secret].concat();
        let tag = self
            .0
            .seal_in_place_separate_tag(
                Nonce::assume_unique_for_key(nonce),
                Aad::empty(),
                &mut sealed[NONCE_LEN..],
            )
            .expect("only 256 GiB are too long");
        sealed.extend(tag.as_ref());
        sealed
    }

    /// `None` unless this key sealed it.
    pub fn open(&self, sealed: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
        let (nonce, rest) = sealed.split_first_chunk()?;
        let mut secret = Zeroizing::new(rest.to_vec());
        let length =
            self.0.open_in_place(Nonce::assume_unique_for_key(*nonce), Aad::empty(), &mut secret).ok()?.len();
        secret.truncate(length);
        Some(secret)
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    #[test]
    fn the_key_is_kept_for_its_owner_and_replaced_if_damaged() {
        let folder = tempfile::tempdir().unwrap();
        let path = SessionKey::path(folder.path());
        let sealed = SessionKey::load(&path).seal(b"secret");
        assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
        assert_eq!(**SessionKey::load(&path).open(&sealed).unwrap(), *b"secret");

        fs::write(&path, "short").unwrap();
        assert_eq!(SessionKey::load(&path).open(&sealed), None);
        assert_eq!(fs::read(&path).unwrap().len(), 32);
    }

    #[test]
    fn nothing_that_was_changed_or_cut_opens() {
        let key = SessionKey::of(&[7; 32]);
        let sealed = key.seal(b"secret");
        for index in 0..sealed.len() {
            let mut changed = sealed.clone();
            changed[index] ^= 1;
            assert_eq!((key.open(&changed), key.open(&sealed[..index])), (None, None));
        }
    }
}
