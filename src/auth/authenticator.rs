//! Users whom a host program knows.

use super::Role;

/// The host's own accounts. It is asked only about names that the settings do not have.
pub trait Authenticator: Send + Sync + 'static {
    /// What the user is, or `None` if there is no such user. It is asked at every request, and must not block.
    fn role(&self, user: &str) -> Option<Role>;

    /// Whether the holder of a key may log in. It has the form `ssh-ed25519 AAAA…`. This must not block.
    fn accepts_key(&self, _user: &str, _key: &str) -> bool {
        false
    }

    /// Whether this is the user's password. This may block; at most two are checked at once.
    fn accepts_password(&self, _user: &str, _password: &[u8]) -> bool {
        false
    }
}
