//! Answers a client's SSH requests: logins (RFC 4252, RFC 4256) and channels (RFC 4254).
//!
//! These run inside the connection's loop, which neither reads nor writes while one of them waits.

use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::Arc;

use russh::keys::{Algorithm, Certificate, HashAlg, PublicKey};
use russh::server::{Auth, ChannelOpenHandle, Msg, PublicKeyOffer, Response, Session, VerifiedPublicKey};
use russh::{ChannelId, ChannelOpenFailure, MethodKind, MethodSet, Pty};
use tracing::{debug, info, warn};

use super::channel::Channel;
use super::connection::{CloseReason, Link};
use super::{algorithms, inbox};
use crate::auth::{Account, Users};
use crate::net::Permit;
use crate::netconf::transport::Peer;

/// russh keeps a few kilobytes for each channel that we close, until the connection ends.
const MAX_CHANNELS_EVER: usize = 4096;
const MAX_LOGGED_NAME: usize = 64;

pub(super) struct Handler {
    link: Arc<Link>,
    permit: Option<Permit>,
    /// Empty until the login.
    user: String,
    account: Account,
    failed_logins: usize,
    /// The last name for which a key was turned down, to be logged if no login follows.
    refused_name: Option<String>,
    channels: HashMap<ChannelId, Channel>,
    channels_ever: usize,
}

impl Handler {
    pub(super) fn new(link: Arc<Link>, permit: Option<Permit>) -> Self {
        Self {
            link,
            permit,
            user: String::new(),
            account: Account::default(),
            failed_logins: 0,
            refused_name: None,
            channels: HashMap::new(),
            channels_ever: 0,
        }
    }

    fn users(&self) -> &Users {
        &self.link.context.users
    }

    fn begin_attempt(&self) -> Result<(), CloseReason> {
        self.link.login_refused.send_replace(false);
        let spent = self.failed_logins >= self.link.limits.max_login_attempts.count();
        if spent { Err(CloseReason::LoginAttempts) } else { Ok(()) }
    }

    fn accept(&mut self, user: &str, account: Account, means: &str) -> Result<Auth, CloseReason> {
        self.refused_name = None;
        if let Some(permit) = &mut self.permit {
            permit.log_in_as(account)?;
        }
        info!(user, address = %self.link.address, "logged in with {means}");
        user.clone_into(&mut self.user);
        self.account = account;
        self.link.logged_in.cancel();
        Ok(Auth::Accept)
    }

    /// Lists every method again; by default russh withdraws one that has failed.
    fn reject(&self) -> Auth {
        self.link.login_refused.send_replace(true);
        Auth::Reject { proceed_with_methods: Some(methods(self.users())), partial_success: false }
    }

    fn check_key(&self, user: &str, key: &PublicKey, algorithm: &Algorithm) -> Option<Account> {
        let account = self.users().check_key(user, key, self.link.address.ip());
        account.filter(|_| algorithms::SIGNATURES.contains(algorithm))
    }

    fn reject_key(&mut self, user: &str) -> Auth {
        self.failed_logins += 1;
        self.refused_name = Some(shorten(user).to_owned());
        self.reject()
    }

    async fn try_password(&mut self, user: &str, password: &[u8]) -> Result<Auth, CloseReason> {
        self.begin_attempt()?;
        if let Some(account) = self.users().check_password(user, password).await {
            return self.accept(user, account, "a password");
        }
        self.failed_logins += 1;
        warn!(user = shorten(user), address = %self.link.address, "login refused: wrong name or password");
        Ok(self.reject())
    }

    fn refuse_request(&self, id: ChannelId, what: &str, session: &mut Session) -> Result<(), CloseReason> {
        debug!(user = self.user, address = %self.link.address, "refused {what}: only netconf is offered");
        Ok(session.channel_failure(id)?)
    }
}

impl Drop for Handler {
    fn drop(&mut self) {
        if let Some(user) = &self.refused_name {
            warn!(user, address = %self.link.address, "login refused: no key was accepted");
        }
    }
}

impl russh::server::Handler for Handler {
    type Error = CloseReason;

    async fn auth_none(&mut self, _: &str) -> Result<Auth, CloseReason> {
        Ok(self.reject())
    }

    async fn auth_publickey_offered(
        &mut self,
        user: &str,
        offer: PublicKeyOffer<'_>,
    ) -> Result<Auth, CloseReason> {
        self.begin_attempt()?;
        let known = self.check_key(user, offer.public_key, offer.algorithm).is_some();
        Ok(if known { Auth::Accept } else { self.reject_key(user) })
    }

    async fn auth_publickey(&mut self, user: &str, key: VerifiedPublicKey<'_>) -> Result<Auth, CloseReason> {
        let Some(account) = self.check_key(user, key.public_key, key.algorithm) else {
            return Ok(self.reject_key(user));
        };
        self.accept(user, account, &format!("the key {}", key.public_key.fingerprint(HashAlg::Sha256)))
    }

    async fn auth_openssh_certificate(&mut self, user: &str, _: &Certificate) -> Result<Auth, CloseReason> {
        Ok(self.reject_key(user))
    }

    async fn auth_password(&mut self, user: &str, password: &str) -> Result<Auth, CloseReason> {
        self.try_password(user, password.as_bytes()).await
    }

    async fn auth_keyboard_interactive<'a>(
        &'a mut self,
        user: &str,
        _submethods: &str,
        response: Option<Response<'a>>,
    ) -> Result<Auth, CloseReason> {
        self.begin_attempt()?;
        match response.map(|mut answers| answers.next().unwrap_or_default()) {
            Some(password) => self.try_password(user, &password).await,
            None if !self.users().have_passwords() => Ok(self.reject()),
            None => Ok(Auth::Partial {
                name: Cow::Borrowed(""),
                instructions: Cow::Borrowed(""),
                prompts: Cow::Borrowed(&[(Cow::Borrowed("Password: "), false)]),
            }),
        }
    }

    async fn channel_open_session(
        &mut self,
        channel: russh::Channel<Msg>,
        reply: ChannelOpenHandle,
        _: &mut Session,
    ) -> Result<(), CloseReason> {
        if self.channels_ever == MAX_CHANNELS_EVER {
            return Err(CloseReason::ChannelsUsedUp(MAX_CHANNELS_EVER));
        }
        self.channels_ever += 1;
        self.channels.retain(|_, channel| !channel.is_closed());
        let limit = self.link.limits.max_channels_per_connection.count();
        if self.channels.len() >= limit {
            let user = &self.user;
            let address = self.link.address;
            warn!(user, %address, "refused a channel: max-channels-per-connection is {limit}");
            reply.reject(ChannelOpenFailure::ResourceShortage).await;
        } else if self.users().role(&self.user, self.account).is_none() {
            reply.reject(ChannelOpenFailure::AdministrativelyProhibited).await;
        } else {
            self.channels.insert(channel.id(), Channel::new(channel, &self.link));
            reply.accept().await;
        }
        Ok(())
    }

    async fn subsystem_request(
        &mut self,
        id: ChannelId,
        name: &str,
        session: &mut Session,
    ) -> Result<(), CloseReason> {
        let wanted = name == "netconf" && !self.link.context.stopping.is_cancelled();
        let Some(channel) = self.channels.get_mut(&id).filter(|channel| wanted && !channel.is_started())
        else {
            return self.refuse_request(id, "a subsystem", session);
        };
        session.channel_success(id)?;
        channel.start(&self.link, Peer::over_ssh(self.user.clone(), self.account, self.link.address));
        Ok(())
    }

    async fn data(&mut self, id: ChannelId, data: &[u8], _: &mut Session) -> Result<(), CloseReason> {
        let Some(channel) = self.channels.get(&id) else { return Ok(()) };
        channel.inbox.push(data)?;
        if data.len() <= inbox::MIN_WINDOW as usize && channel.inbox.is_congested() {
            tokio::time::sleep(channel.inbox.next_pause()).await;
        }
        Ok(())
    }

    /// russh has one window size for all of a connection's channels.
    fn adjust_window(&mut self, _: ChannelId, _: u32) -> u32 {
        let congested = self.channels.values().any(|channel| channel.inbox.is_congested());
        if congested { inbox::MIN_WINDOW } else { inbox::window(&self.link.context.budget) }
    }

    async fn channel_eof(&mut self, id: ChannelId, _: &mut Session) -> Result<(), CloseReason> {
        if let Some(channel) = self.channels.get(&id) {
            channel.inbox.finish();
        }
        Ok(())
    }

    async fn channel_close(&mut self, id: ChannelId, _: &mut Session) -> Result<(), CloseReason> {
        self.channels.remove(&id);
        Ok(())
    }

    /// Agrees, because `ssh -tt` gives up otherwise, but makes no terminal: nothing is echoed or changed.
    async fn pty_request(
        &mut self,
        id: ChannelId,
        _term: &str,
        _columns: u32,
        _rows: u32,
        _width: u32,
        _height: u32,
        _modes: &[(Pty, u32)],
        session: &mut Session,
    ) -> Result<(), CloseReason> {
        Ok(session.channel_success(id)?)
    }

    async fn shell_request(&mut self, id: ChannelId, session: &mut Session) -> Result<(), CloseReason> {
        self.refuse_request(id, "a shell", session)
    }

    async fn exec_request(
        &mut self,
        id: ChannelId,
        _: &[u8],
        session: &mut Session,
    ) -> Result<(), CloseReason> {
        self.refuse_request(id, "a command", session)
    }

    async fn env_request(
        &mut self,
        id: ChannelId,
        _: &str,
        _: &str,
        session: &mut Session,
    ) -> Result<(), CloseReason> {
        self.refuse_request(id, "an environment variable", session)
    }

    async fn x11_request(
        &mut self,
        id: ChannelId,
        _single_connection: bool,
        _protocol: &str,
        _cookie: &str,
        _screen: u32,
        session: &mut Session,
    ) -> Result<(), CloseReason> {
        self.refuse_request(id, "X11 forwarding", session)
    }
}

/// The same for every name, so that the list does not tell who exists.
pub(super) fn methods(users: &Users) -> MethodSet {
    let all = [MethodKind::PublicKey, MethodKind::Password, MethodKind::KeyboardInteractive];
    MethodSet::from(if users.have_passwords() { &all[..] } else { &all[..1] })
}

/// A name that a client claims, for a log field, where it is quoted and escaped.
fn shorten(name: &str) -> &str {
    &name[..name.floor_char_boundary(MAX_LOGGED_NAME)]
}
