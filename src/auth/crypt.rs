//! Password hashes in the form of `crypt(3)`, with SHA-256 or SHA-512 (RFC 7317, Section 5).

use sha_crypt::{Algorithm, Params, PasswordHasher, PasswordVerifier, ShaCrypt};

/// Anyone who can connect can make the agent compute a hash, so its cost is bounded. Ansible's default is 656,000.
const MAX_ROUNDS: u32 = 1_000_000;
/// Each round hashes the password again.
const MAX_PASSWORD_BYTES: usize = 256;
/// Of the hashes that the agent makes. They take about as long as its Argon2 ones.
const ROUNDS: u32 = 100_000;
const DEFAULT_ROUNDS: u32 = Params::RECOMMENDED_ROUNDS;
/// Twelve bytes fill the sixteen characters of a salt.
const SALT_BYTES: usize = 12;

/// A hash that is known to be usable.
#[derive(Clone)]
pub(crate) struct CryptHash(Box<str>);

impl CryptHash {
    /// No error quotes `text`.
    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        let malformed = || "the password is not a $5$ or $6$ hash".to_owned();
        let (function, rounds, salt, digest) = match text.split('$').collect::<Vec<_>>()[..] {
            ["", function, salt, digest] => (function, None, salt, digest),
            ["", function, rounds, salt, digest] => {
                (function, Some(rounds.strip_prefix("rounds=").ok_or_else(malformed)?), salt, digest)
            }
            _ => return Err(malformed()),
        };
        let is_base64 = |text: &str| text.bytes().all(|it| it.is_ascii_alphanumeric() || b"./".contains(&it));
        let has_lengths =
            matches!((function, salt.len(), digest.len()), ("5", 1..=16, 43) | ("6", 1..=16, 86));
        if !(has_lengths && is_base64(salt) && is_base64(digest)) {
            return Err(malformed());
        }
        match rounds.map_or(Ok(DEFAULT_ROUNDS), str::parse) {
            Ok(Params::ROUNDS_MIN..=MAX_ROUNDS) => Ok(Self(text.into())),
            _ => Err(format!("the hash must have from {} to {MAX_ROUNDS} rounds", Params::ROUNDS_MIN)),
        }
    }

    /// Whether a hash can be made of `password`.
    pub(crate) fn check_length(password: &str) -> Result<(), String> {
        match password.len() {
            1..=MAX_PASSWORD_BYTES => Ok(()),
            _ => Err(format!("a password must have from 1 to {MAX_PASSWORD_BYTES} bytes")),
        }
    }

    /// Hashes `password` with SHA-512 and a fresh salt.
    pub(crate) fn of(password: &str) -> Result<Self, String> {
        Self::check_length(password)?;
        let hasher = ShaCrypt::new(Algorithm::Sha512Crypt, Params::new(ROUNDS).expect("ROUNDS is in range"));
        let hash = hasher.hash_password_with_salt(password.as_bytes(), &rand::random::<[u8; SALT_BYTES]>());
        Ok(Self(hash.map_err(|cause| format!("the password cannot be hashed: {cause}"))?.as_str().into()))
    }

    /// For the configuration.
    pub(crate) fn expose(&self) -> &str {
        &self.0
    }

    /// Takes long, by design.
    pub(crate) fn matches(&self, password: &[u8]) -> bool {
        password.len() <= MAX_PASSWORD_BYTES
            && ShaCrypt::default().verify_password(password, &*self.0).is_ok()
    }
}

#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz(text: &[u8]) {
    let text = String::from_utf8_lossy(text);
    // More rounds would only slow the fuzzer.
    if let Some(hash) = CryptHash::parse(&text).ok().filter(|_| text.contains("$rounds=1000$")) {
        assert!(!hash.matches(b"no seed has this password"));
    }
}

#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz_seeds() -> Vec<Vec<u8>> {
    [format!("$5$rounds=1000$a./0${}", ".".repeat(43)), format!("$6$salt${}", "/".repeat(86))]
        .map(Vec::from)
        .into()
}
