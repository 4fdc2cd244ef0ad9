//! RESTCONF (RFC 8040 and RFC 8527), over the datastores that NETCONF has.
//!
//! A connection's task does TLS, HTTP and the login. Each request then runs on a thread of its own, and
//! hands its reply back a part at a time.

mod body;
mod connection;
mod cookie;
mod discovery;
mod encoding;
mod exchange;
mod fault;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod invoke;
mod options;
mod read;
mod resource;
pub(crate) mod site;
mod stream;
mod subscriptions;
mod write;
mod yang_patch;

use std::sync::Arc;

use parking_lot::Mutex;

use self::site::Site;
use crate::auth::Users;
use crate::datastore::Datastore;
use crate::subscriptions::Publisher;
use crate::yang::ImplementedModule;
use crate::yang::model::{ietf_restconf, ietf_restconf_monitoring, ietf_restconf_subscribed_notifications};

pub(crate) const MODULES: &[ImplementedModule] = &[
    ietf_restconf::MODULE,
    ietf_restconf_monitoring::MODULE,
    ietf_restconf_subscribed_notifications::MODULE,
];

const NAMESPACE: &str = "urn:ietf:params:xml:ns:yang:ietf-restconf";
/// The host in URLs, when nothing gives a better one.
const NO_ADDRESS: &str = "localhost";

/// The RESTCONF server: a protocol for TLS, and a component for the datastore.
pub(crate) struct Restconf {
    datastore: Arc<Datastore>,
    publisher: Arc<Publisher>,
    unfetched: subscriptions::Unfetched,
    users: Arc<Users>,
    /// Modules whose operations belong to another protocol.
    foreign: Vec<&'static str>,
    site: Option<Site>,
    /// The host and port in the URLs that other protocols are shown. `None` while RESTCONF is off.
    authority: Mutex<Option<String>>,
}

impl Restconf {
    pub fn new(
        publisher: Arc<Publisher>,
        users: Arc<Users>,
        foreign: &[ImplementedModule],
        site: Option<Site>,
    ) -> Self {
        Self {
            datastore: publisher.datastore.clone(),
            publisher,
            unfetched: subscriptions::Unfetched::default(),
            users,
            foreign: foreign.iter().map(|module| module.name).collect(),
            site,
            authority: Mutex::default(),
        }
    }

    /// Notes where the server listens, which may be nowhere if it calls home. `None` if it is off.
    pub fn set_addresses(&self, addresses: Option<&[std::net::SocketAddr]>) {
        let authority =
            |all: &[std::net::SocketAddr]| all.first().map_or(NO_ADDRESS.to_owned(), ToString::to_string);
        *self.authority.lock() = addresses.map(authority);
    }

    /// The site, if one of its scripts has made the request with these headers.
    fn site_of(&self, request: &hyper::HeaderMap) -> Option<&Site> {
        self.site.as_ref().filter(|_| Site::is_marked(request))
    }

    fn default_authority(&self) -> Option<String> {
        self.authority.lock().clone()
    }
}
