//! Who is asking.

use std::net::IpAddr;

use crate::auth::Account;
use crate::store::commits::Note;
use crate::yang::model::ietf_netconf_notifications::groupings::common_session_parms;
pub(crate) use crate::yang::model::ippmd_commits::Transport;

/// As in `ippmd-commits`.
const MAX_COMMENT_CHARACTERS: usize = 1000;

#[derive(Clone, Debug)]
pub(crate) struct Client {
    /// The NETCONF session; 0 for another protocol, which can hold no lock.
    pub session: u32,
    pub user: String,
    pub account: Account,
    pub transport: Transport,
    pub address: Option<IpAddr>,
    /// Whether the system knows it as root or as the agent's own account, which makes it an administrator.
    pub is_owner: bool,
    /// Whether it is the receiver of a configured subscription. That needs no account, and never gets a secret.
    pub is_receiver: bool,
    /// What the commit history is to say of the request in hand.
    pub comment: Option<String>,
}

impl Client {
    /// A user with no session.
    pub fn new(user: String, account: Account, transport: Transport, address: Option<IpAddr>) -> Self {
        Self {
            session: 0,
            user,
            account,
            transport,
            address,
            is_owner: false,
            is_receiver: false,
            comment: None,
        }
    }

    #[cfg(feature = "udp-notif")]
    pub fn receiver(name: &str) -> Self {
        Self { is_receiver: true, ..Self::new(name.to_owned(), Account::default(), Transport::Library, None) }
    }

    /// The client for one request. A comment that is too long is cut short.
    pub fn with_comment(&self, comment: Option<&str>) -> Self {
        let comment = comment.map(|text| text.chars().take(MAX_COMMENT_CHARACTERS).collect());
        Self { comment, ..self.clone() }
    }

    pub fn describe(&self, event: &mut common_session_parms::Writer) {
        event.username(&self.user).session_id(self.session).source_host(self.address);
    }

    pub(super) fn note(&self) -> Note {
        Note {
            user: Some(self.user.clone()),
            transport: Some(self.transport.name().to_owned()),
            address: self.address.map(|address| address.to_canonical().to_string()),
            comment: self.comment.clone(),
        }
    }
}
