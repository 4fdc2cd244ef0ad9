//! Who may log in, and how the agent proves who it is. Knows no protocol.

mod authenticator;
#[cfg(ssh)]
mod authorized_keys;
#[cfg(feature = "tls-server")]
pub(crate) mod certificates;
#[cfg(feature = "system")]
mod configured;
#[cfg(feature = "system")]
pub(crate) mod crypt;
#[cfg(ssh)]
mod host_keys;
#[cfg(any(ssh, feature = "restconf"))]
mod key_file;
mod password;
#[cfg(feature = "restconf")]
pub(crate) mod session_key;
pub(crate) mod shared_key;
mod source;
#[cfg(feature = "tls")]
pub(crate) mod tls;
mod users;
#[cfg(feature = "tls")]
pub(crate) mod x509;

use std::io;
use std::path::PathBuf;

pub use authenticator::Authenticator;
#[cfg(feature = "system")]
pub(crate) use authorized_keys::AuthorizedKey;
#[cfg(feature = "system")]
pub(crate) use configured::{Credentials, check_name};
#[cfg(feature = "system")]
pub(crate) use crypt::CryptHash;
#[cfg(ssh)]
pub(crate) use host_keys::HostKeys;
pub(crate) use password::PasswordHash;
#[cfg(feature = "twamp")]
pub(crate) use source::Sources;
pub use users::Role;
#[cfg(feature = "system")]
pub(crate) use users::is_name;
pub(crate) use users::{Account, UserSettings, Users};

/// A fault in the users' settings or in a key file. No message holds a secret.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("user {name:?}: {problem}")]
    User { name: String, problem: String },
    #[error("cannot read {}: {cause}", path.display())]
    Read { path: PathBuf, cause: io::Error },
    #[error("cannot write {}: {cause}", path.display())]
    Write { path: PathBuf, cause: io::Error },
    #[error("{}, line {line}: {problem}", path.display())]
    AuthorizedKey { path: PathBuf, line: usize, problem: String },
    #[error(
        "the host key {} is unusable: {problem}. Restore it, or delete it to have a new one made, \
         which clients will have to accept",
        path.display()
    )]
    HostKey { path: PathBuf, problem: String },
}

/// The fuzz target for files of authorized keys.
#[cfg(all(ssh, any(test, fuzzing)))]
pub(crate) fn fuzz_keys(file: &[u8]) {
    _ = authorized_keys::parse(file);
}
