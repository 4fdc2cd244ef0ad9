//! Password hashes: Argon2, as PHC strings.

use std::fmt;

use argon2::password_hash::{self, PasswordHasher, PasswordVerifier, phc};
use argon2::{Algorithm, Argon2, Params, Version};
use serde::Deserialize;

/// Anyone who can connect can make the agent compute a hash, so its cost is bounded.
const MAX_MEMORY_KIB: u32 = 256 * 1024;
const MAX_PASSES: u32 = 16;

/// A hash that is known to be usable. `Debug` does not show it.
#[derive(Clone, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct PasswordHash(Box<phc::PasswordHash>);

impl PasswordHash {
    /// Hashes `password` with Argon2id and a fresh salt.
    pub(crate) fn of(password: &[u8]) -> Result<Self, password_hash::Error> {
        Argon2::default().hash_password(password).map(|hash| Self(Box::new(hash)))
    }

    /// The PHC string, for the settings file.
    pub(crate) fn expose(&self) -> String {
        self.0.to_string()
    }

    /// What a check allocates.
    pub(super) fn memory_bytes(&self) -> usize {
        Params::try_from(&*self.0).map_or(0, |params| params.m_cost() as usize * 1024)
    }

    /// Takes tens of milliseconds, by design.
    pub(super) fn matches(&self, password: &[u8]) -> bool {
        Argon2::default().verify_password(password, &*self.0).is_ok()
    }
}

impl TryFrom<String> for PasswordHash {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let parsed = phc::PasswordHash::new(text.trim()).ok().and_then(|hash| {
            Algorithm::try_from(hash.algorithm.as_str()).ok()?;
            hash.version.map(Version::try_from).transpose().ok()?;
            let params = Params::try_from(&hash).ok()?;
            (hash.salt.is_some() && hash.hash.is_some()).then_some((hash, params))
        });
        let (hash, params) = parsed.ok_or("not an Argon2 hash; make one with `ippmd hash-password`")?;
        if params.m_cost() > MAX_MEMORY_KIB || params.t_cost() > MAX_PASSES {
            return Err(format!("the hash is too costly: at most m={MAX_MEMORY_KIB} and t={MAX_PASSES}"));
        }
        Ok(Self(Box::new(hash)))
    }
}

impl fmt::Debug for PasswordHash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("PasswordHash(..)")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hash_survives_the_settings_file() {
        let hash = PasswordHash::try_from(PasswordHash::of("pä ss".as_bytes()).unwrap().expose()).unwrap();
        assert!(hash.matches("pä ss".as_bytes()));
        assert!(!hash.matches(b"pa ss"));
    }

    #[test]
    fn unusable_hashes_are_refused_without_being_quoted() {
        let good = PasswordHash::of(b"x").unwrap().expose();
        for (text, expected) in [
            ("hunter2".to_owned(), "not an Argon2 hash"),
            (good.replace("argon2id", "scrypt"), "not an Argon2 hash"),
            (good.replace("v=19", "v=7"), "not an Argon2 hash"),
            (good.rsplit_once('$').unwrap().0.to_owned(), "not an Argon2 hash"),
            (good.replace("m=19456", "m=4000000"), "the hash is too costly"),
            (good.replace("t=2", "t=1000"), "the hash is too costly"),
        ] {
            let error = PasswordHash::try_from(text.clone()).unwrap_err();
            assert!(error.starts_with(expected) && !error.contains(&text), "{error}");
        }
    }
}
