//! Who is making the requests on an HTTP connection: the user of its certificate, or that of a password.

use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use hyper::HeaderMap;
use hyper::header::AUTHORIZATION;
use tokio::sync::Mutex;
use tracing::info;
use zeroize::Zeroizing;

use super::Full;
use super::tls::Caller;
use crate::auth::{Account, Users};

pub(crate) struct Login {
    pub caller: Caller,
    /// For the log.
    protocol: &'static str,
    users: Arc<Users>,
    /// Checking a password takes long on purpose, so it is done once for each connection and generation of the users.
    accepted: Mutex<Option<((Password, u32), Account)>>,
}

/// A user name and a password, as a client gave them.
#[derive(Clone, PartialEq)]
pub(crate) struct Password {
    user: Zeroizing<String>,
    password: Zeroizing<String>,
}

impl Login {
    pub fn new(protocol: &'static str, users: Arc<Users>, caller: Caller) -> Self {
        Self { caller, protocol, users, accepted: Mutex::default() }
    }

    /// `None` if the client showed no certificate, or its user has been removed since.
    pub fn by_certificate(&self) -> Option<(String, Account)> {
        let (user, _) = self.caller.user.as_ref()?;
        Some((user.clone(), self.users.account(user)?))
    }

    /// The user, if that is their password. The requests of one connection take turns.
    pub async fn by_password(&self, given: Password) -> Result<Option<(String, Account)>, Full> {
        let mut accepted = self.accepted.lock().await;
        let attempt = (given, self.users.generation());
        let Password { user, password } = &attempt.0;
        let account = match &*accepted {
            Some((earlier, account)) if *earlier == attempt => Some(*account),
            _ => self.users.check_password(user, password.as_bytes()).await,
        };
        let Some(account) = account else {
            // What is no user's name may be a password in the wrong field.
            let user = self.users.account(user).map(|_| user.as_str());
            info!(user, address = %self.caller.address, "{} login refused", self.protocol);
            return Ok(None);
        };
        let user = user.to_string();
        if let Err(full) = self.caller.log_in(account) {
            info!(user, address = %self.caller.address, "{} login refused: {full}", self.protocol);
            return Err(full);
        }
        *accepted = Some((attempt, account));
        Ok(Some((user, account)))
    }
}

impl Password {
    pub fn new(user: &[u8], password: &[u8]) -> Option<Self> {
        let text = |bytes| str::from_utf8(bytes).ok().map(|text| Zeroizing::new(text.to_owned()));
        Some(Self { user: text(user)?, password: text(password)? })
    }

    /// RFC 7617.
    pub fn basic(headers: &HeaderMap) -> Option<Self> {
        let (scheme, encoded) = headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
        let decoded = scheme.eq_ignore_ascii_case("basic").then(|| STANDARD.decode(encoded.trim()).ok())?;
        Self::split(&Zeroizing::new(decoded?))
    }

    /// From `user:password`.
    pub fn split(joined: &[u8]) -> Option<Self> {
        let colon = joined.iter().position(|&byte| byte == b':')?;
        Self::new(&joined[..colon], &joined[colon + 1..])
    }

    #[cfg(feature = "restconf")]
    pub fn joined(&self) -> Zeroizing<String> {
        Zeroizing::new([self.user.as_str(), ":", &self.password].concat())
    }
}
