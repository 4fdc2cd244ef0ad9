//! The table of users, shared by every transport and replaceable while the agent runs.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use parking_lot::RwLock;
#[cfg(ssh)]
use russh::keys::PublicKey;
use serde::Deserialize;
use tokio::sync::Semaphore;
use tokio::time::Instant;
use zeroize::Zeroizing;

#[cfg(ssh)]
use super::authorized_keys::{self, AuthorizedKey};
#[cfg(feature = "system")]
use super::configured::{ConfiguredUsers, Credentials};
use super::{Authenticator, Error, PasswordHash};
use crate::budget::{Budget, Purpose};

/// Each check holds a core and the hash's memory, 19 MiB by default.
const PASSWORD_CHECKS_AT_ONCE: usize = 2;
/// How long a refused password takes. It slows guessing, and hides differences between users' hashes.
const REFUSAL_TIME: Duration = Duration::from_secs(1);

/// Everyone who may log in. A name means the user of the settings, or else the host's, or else the configured one.
pub(crate) struct Users {
    host: Option<Arc<dyn Authenticator>>,
    table: RwLock<BTreeMap<String, User>>,
    #[cfg(feature = "system")]
    configured: ConfiguredUsers,
    password_checks: Arc<Semaphore>,
    budget: Budget,
    reloads: AtomicU32,
}

/// One `[users.NAME]` table of the settings.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct UserSettings {
    /// A file of public keys, in OpenSSH's format.
    pub authorized_keys: Option<PathBuf>,
    pub password_hash: Option<PasswordHash>,
    pub administrator: bool,
    pub groups: Vec<String>,
}

/// What access control knows of a user.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Role {
    /// Exempt from access control.
    pub administrator: bool,
    /// The user's NACM groups.
    pub groups: Vec<String>,
}

/// Tells apart those who have one name at different times, so that a session never passes to another user. The default
/// is the account of that name in the settings, or the host's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Account(pub(super) u32);

impl Account {
    /// Whether it is that of a user of the configuration.
    pub(crate) fn is_configured(self) -> bool {
        self != Self::default()
    }
}

#[derive(Debug)]
struct User {
    #[cfg(ssh)]
    keys: Vec<AuthorizedKey>,
    password: Option<PasswordHash>,
    role: Role,
}

impl Users {
    /// Reads every user's key file.
    pub(crate) fn new(settings: &BTreeMap<String, UserSettings>, budget: Budget) -> Result<Self, Error> {
        Ok(Self {
            host: None,
            table: RwLock::new(load(settings)?),
            #[cfg(feature = "system")]
            configured: ConfiguredUsers::new(),
            password_checks: Arc::new(Semaphore::new(PASSWORD_CHECKS_AT_ONCE)),
            budget,
            reloads: AtomicU32::new(0),
        })
    }

    pub(crate) fn with_host(self, host: Option<Arc<dyn Authenticator>>) -> Self {
        Self { host, ..self }
    }

    /// The host's authenticator, if it is the one to ask about `name`.
    fn host_of(&self, name: &str) -> Option<&Arc<dyn Authenticator>> {
        self.host.as_ref().filter(|_| is_name(name) && !self.table.read().contains_key(name))
    }

    /// Reads the key files again, and changes nothing. What it returns replaces all users.
    pub(crate) fn prepare_reload(
        &self,
        settings: &BTreeMap<String, UserSettings>,
    ) -> Result<impl FnOnce() + use<'_>, Error> {
        let table = load(settings)?;
        Ok(move || {
            *self.table.write() = table;
            self.reloads.fetch_add(1, Ordering::SeqCst);
        })
    }

    /// Replaces the users of the configuration.
    #[cfg(feature = "system")]
    pub(crate) fn configure(&self, users: BTreeMap<String, Credentials>) {
        self.configured.replace(users);
        self.reloads.fetch_add(1, Ordering::SeqCst);
    }

    #[cfg(feature = "system")]
    pub(crate) fn retain_configured(&self, stays: &dyn Fn(&str) -> bool) {
        self.configured.retain(stays);
    }

    /// Changes with each change of the users, after which a password that was accepted must be checked again.
    #[cfg(any(feature = "gnmi", feature = "restconf"))]
    pub(crate) fn generation(&self) -> u32 {
        self.reloads.load(Ordering::SeqCst)
    }

    /// Whoever has that name now.
    pub(crate) fn account(&self, name: &str) -> Option<Account> {
        #[cfg(feature = "system")]
        if let Some(account) = self.configured_account(name) {
            return Some(account);
        }
        self.is_reserved(name).then(Account::default)
    }

    #[cfg(feature = "system")]
    fn configured_account(&self, name: &str) -> Option<Account> {
        self.configured.account(name).filter(|_| !self.is_reserved(name))
    }

    /// Whether the settings or the host have a user of that name.
    pub(crate) fn is_reserved(&self, name: &str) -> bool {
        self.role(name, Account::default()).is_some()
    }

    /// The present role of one who has logged in, or `None` if there is no such user any more.
    pub(crate) fn role(&self, name: &str, account: Account) -> Option<Role> {
        if account.is_configured() {
            return (self.account(name) == Some(account)).then(Role::default);
        }
        let own = self.table.read().get(name).map(|user| user.role.clone());
        own.or_else(|| self.host_of(name)?.role(name))
    }

    /// Whether anyone has a password, and so whether asking for one makes sense.
    pub(crate) fn have_passwords(&self) -> bool {
        #[cfg(feature = "system")]
        if self.configured.have_passwords() {
            return true;
        }
        self.host.is_some() || self.table.read().values().any(|user| user.password.is_some())
    }

    /// The account, if the holder of `key` may log in as `name` from `address`.
    #[cfg(ssh)]
    pub(crate) fn check_key(&self, name: &str, key: &PublicKey, address: IpAddr) -> Option<Account> {
        #[cfg(feature = "system")]
        if self.configured_account(name).is_some() {
            return self.configured.check_key(name, key, address);
        }
        self.accepts_key(name, key, address).then(Account::default)
    }

    /// The account, if `password` is that of `name`. A refusal takes as long whether or not the user exists.
    pub(crate) async fn check_password(&self, name: &str, password: &[u8]) -> Option<Account> {
        #[cfg(feature = "system")]
        if self.configured_account(name).is_some() {
            return self.configured.check_password(name, password).await;
        }
        let turn = self.password_checks.clone().acquire_owned().await;
        let (own, any) = {
            let table = self.table.read();
            let own = table.get(name).and_then(|user| user.password.clone());
            (own, table.values().find_map(|user| user.password.clone()))
        };
        // A name without a password costs the same work, on another user's hash, to no effect.
        let host = self
            .host_of(name)
            .filter(|host| host.role(name).is_some())
            .map(|host| (host.clone(), name.to_owned()));
        let has_password = own.is_some() || host.is_some();
        let password = Zeroizing::new(password.to_vec());
        let memory = self.budget.reservation(Purpose::PasswordCheck);
        refuse_slowly(Box::new(move || {
            let _turn = turn;
            let matches = match host {
                Some((host, name)) => host.accepts_password(&name, &password),
                None => own.or(any).is_some_and(|hash| {
                    memory.set(hash.memory_bytes());
                    hash.matches(&password)
                }),
            };
            (matches && has_password).then(Account::default)
        }))
        .await
    }

    #[cfg(ssh)]
    fn accepts_key(&self, name: &str, key: &PublicKey, address: IpAddr) -> bool {
        if let Some(host) = self.host_of(name) {
            let text = PublicKey::from(key.key_data().clone()).to_openssh();
            return host.role(name).is_some() && text.is_ok_and(|text| host.accepts_key(name, &text));
        }
        let table = self.table.read();
        table.get(name).is_some_and(|user| user.keys.iter().any(|known| known.admits(key, address)))
    }
}

/// Runs the check of a password on a thread that may block.
pub(super) async fn refuse_slowly(check: Box<dyn FnOnce() -> Option<Account> + Send>) -> Option<Account> {
    let refuse_at = Instant::now() + REFUSAL_TIME;
    let account = tokio::task::spawn_blocking(check).await.ok().flatten();
    if account.is_none() {
        tokio::time::sleep_until(refuse_at).await;
    }
    account
}

fn load(settings: &BTreeMap<String, UserSettings>) -> Result<BTreeMap<String, User>, Error> {
    settings.iter().map(|(name, user)| Ok((name.clone(), User::load(name, user)?))).collect()
}

impl User {
    fn load(name: &str, settings: &UserSettings) -> Result<Self, Error> {
        let fault = |problem: String| Error::User { name: name.to_owned(), problem };
        if !is_name(name) {
            return Err(fault("a name must not be empty or hold control characters".to_owned()));
        }
        // RFC 8341's group-name-type keeps a leading asterisk for "all groups".
        if let Some(group) = settings.groups.iter().find(|group| !is_name(group) || group.starts_with('*')) {
            return Err(fault(format!(
                "the group name {group:?} is empty, starts with '*' or holds control characters"
            )));
        }
        #[cfg(ssh)]
        let keys = settings.authorized_keys.as_deref().map(authorized_keys::read).transpose();
        Ok(Self {
            #[cfg(ssh)]
            keys: keys.map_err(|error| fault(error.to_string()))?.unwrap_or_default(),
            password: settings.password_hash.clone(),
            role: Role { administrator: settings.administrator, groups: settings.groups.clone() },
        })
    }
}

/// Names appear in XML (RFC 6242, Section 3) and in logs.
pub(crate) fn is_name(name: &str) -> bool {
    !name.is_empty() && !name.chars().any(|c| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}'))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn settings(text: &str) -> BTreeMap<String, UserSettings> {
        toml::from_str(text).unwrap()
    }

    #[test]
    fn a_failed_reload_changes_nothing() {
        let users = Users::new(&settings("ops = { groups = ['noc'] }"), Budget::default()).unwrap();
        let error = users
            .prepare_reload(&settings("a = {}\nb = { authorized-keys = '/no/such/file' }"))
            .err()
            .unwrap();
        assert!(error.to_string().starts_with("user \"b\": cannot read /no/such/file"), "{error}");
        let role = |name| users.role(name, Account::default());
        assert_eq!(role("ops"), Some(Role { administrator: false, groups: vec!["noc".to_owned()] }));
        assert_eq!(role("a"), None);

        users.prepare_reload(&settings("a = { administrator = true }")).unwrap()();
        assert_eq!(role("ops"), None);
        assert!(role("a").unwrap().administrator);
    }

    #[test]
    fn names_that_xml_or_access_control_cannot_hold_are_refused() {
        for text in ["'' = {}", r#""a\nb" = {}"#, "a = { groups = ['*'] }", "a = { groups = [''] }"] {
            assert!(Users::new(&settings(text), Budget::default()).is_err(), "{text}");
        }
    }

    #[tokio::test]
    async fn a_password_opens_only_its_own_account() {
        let hash = PasswordHash::of(b"right").unwrap();
        let users = Users::new(
            &settings(&format!("a.password-hash = '{}'\nb = {{}}", hash.expose())),
            Budget::default(),
        )
        .unwrap();
        let verdicts = tokio::join!(
            users.check_password("a", b"right"),
            users.check_password("a", b"wrong"),
            users.check_password("b", b"right"),
            users.check_password("nobody", b"right"),
        );
        assert_eq!(verdicts, (Some(Account::default()), None, None, None));
        assert!(!format!("{:?}", users.table).contains("argon2"));
    }
}
