//! The users of the running configuration (RFC 7317, Section 3.5). They have no role but that of their NACM groups.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use parking_lot::RwLock;
use russh::keys::PublicKey;
use tokio::sync::Semaphore;
use zeroize::Zeroizing;

use super::users::{is_name, refuse_slowly};
use super::{Account, AuthorizedKey, CryptHash};

const MAX_NAME_BYTES: usize = 64;

pub(super) struct ConfiguredUsers {
    table: RwLock<Table>,
    /// Apart from that of the settings' users, who must not wait for hashes of a cost that others have chosen.
    password_check: Arc<Semaphore>,
}

#[derive(Default)]
struct Table {
    users: BTreeMap<String, (Account, Credentials)>,
    last_account: u32,
}

/// What a configured user logs in with.
#[derive(Clone, Default)]
pub(crate) struct Credentials {
    pub keys: Vec<AuthorizedKey>,
    pub password: Option<CryptHash>,
}

/// HTTP's Basic scheme ends a name at a colon, and white space could make one name look like another.
pub(crate) fn check_name(name: &str) -> Result<(), String> {
    if is_name(name)
        && name.len() <= MAX_NAME_BYTES
        && !name.contains(|c: char| c == ':' || c.is_whitespace())
    {
        return Ok(());
    }
    Err(format!(
        "a user's name must have from 1 to {MAX_NAME_BYTES} bytes, and no colon, space or control character"
    ))
}

impl ConfiguredUsers {
    pub fn new() -> Self {
        Self { table: RwLock::default(), password_check: Arc::new(Semaphore::new(1)) }
    }

    /// A user who stays keeps the account, and so the sessions.
    pub fn replace(&self, users: BTreeMap<String, Credentials>) {
        let mut table = self.table.write();
        let before = std::mem::take(&mut table.users);
        for (name, credentials) in users {
            let account = before.get(&name).map(|(account, _)| *account).unwrap_or_else(|| {
                table.last_account = table.last_account.wrapping_add(1).max(1);
                Account(table.last_account)
            });
            table.users.insert(name, (account, credentials));
        }
    }

    pub fn retain(&self, stays: &dyn Fn(&str) -> bool) {
        self.table.write().users.retain(|name, _| stays(name));
    }

    pub fn account(&self, name: &str) -> Option<Account> {
        self.table.read().users.get(name).map(|(account, _)| *account)
    }

    pub fn have_passwords(&self) -> bool {
        self.table.read().users.values().any(|(_, credentials)| credentials.password.is_some())
    }

    pub fn check_key(&self, name: &str, key: &PublicKey, address: IpAddr) -> Option<Account> {
        let table = self.table.read();
        let (account, credentials) = table.users.get(name)?;
        credentials.keys.iter().any(|known| known.admits(key, address)).then_some(*account)
    }

    pub async fn check_password(&self, name: &str, password: &[u8]) -> Option<Account> {
        let turn = self.password_check.clone().acquire_owned().await;
        let user = self.table.read().users.get(name).map(|(account, it)| (*account, it.password.clone()));
        let password = Zeroizing::new(password.to_vec());
        refuse_slowly(Box::new(move || {
            let _turn = turn;
            let (account, hash) = user?;
            hash?.matches(&password).then_some(account)
        }))
        .await
    }
}
