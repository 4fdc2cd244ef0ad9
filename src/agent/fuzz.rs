//! Fuzz targets that need the agent's modules, or its datastore. That has no measurement system behind it.

use std::cell::RefCell;
use std::sync::{Arc, LazyLock};

use super::{load_schema, systems};
use crate::auth::Users;
use crate::budget::Budget;
use crate::datastore::{self, Datastore, Notifier};
use crate::netconf::{self, Netconf};
use crate::store::ConfigStore;
use crate::subscriptions::Publisher;
use crate::yang::Schema;
use crate::yang::file::{parse_configuration, parse_event};

static SCHEMA: LazyLock<Arc<Schema>> = LazyLock::new(|| Arc::new(load_schema(None).unwrap()));

thread_local! {
    static FIXTURE: RefCell<Fixture> = RefCell::new(Fixture::new());
}

struct Fixture {
    netconf: Arc<Netconf>,
    #[cfg(feature = "restconf")]
    restconf: crate::restconf::Restconf,
    datastore: Arc<Datastore>,
    runtime: tokio::runtime::Runtime,
}

impl Fixture {
    fn new() -> Self {
        // In memory, so that a commit waits for no disk. The files stay open once they are removed.
        let folder = std::path::PathBuf::from(format!("/dev/shm/ippmd-fuzz-{}", rand::random::<u64>()));
        std::fs::create_dir(&folder).unwrap();
        let store = ConfigStore::open(&folder, false, Default::default()).unwrap();
        std::fs::remove_dir_all(folder).unwrap();
        let users = Arc::new(Users::new(&Default::default(), Budget::default()).unwrap());
        let notifier = Notifier::new(SCHEMA.clone(), None);
        let datastore = Arc::new(
            Datastore::open(store, false, SCHEMA.clone(), notifier, users.clone(), Budget::default())
                .unwrap(),
        );
        let publisher = Publisher::new(datastore.clone());
        let netconf = Arc::new(Netconf::new(
            publisher.clone(),
            netconf::Settings { indent: true, enabled: true, url_dir: None },
        ));
        datastore.start(vec![publisher.clone(), netconf.clone()]);
        Self {
            netconf,
            #[cfg(feature = "restconf")]
            restconf: crate::restconf::Restconf::new(publisher, users, &[], None),
            datastore,
            runtime: tokio::runtime::Builder::new_multi_thread()
                .worker_threads(1)
                .enable_all()
                .build()
                .unwrap(),
        }
    }
}

impl Drop for Fixture {
    fn drop(&mut self) {
        self.datastore.stop();
    }
}

/// Requests, from their XML through libyang to the store.
pub(crate) fn netconf(input: &[u8]) {
    const RESET: &[u8] = b"<discard-changes/>\x0c<copy-config><target><running/></target><source><config/></source></copy-config>\x0c";
    FIXTURE.with_borrow_mut(|fixture| {
        fixture.runtime.block_on(netconf::fuzz::run_session(&fixture.netconf, &[RESET, input].concat()));
        // Such a commit would outlive its session.
        if input.windows(7).any(|word| word == b"persist") {
            *fixture = Fixture::new();
        }
    });
}

/// A configuration file, through libyang to each system's own reading of it.
pub(crate) fn configuration(input: &[u8]) {
    let edit = parse_configuration(&SCHEMA, &String::from_utf8_lossy(input));
    _ = edit
        .and_then(|edit| datastore::check(&SCHEMA, &edit))
        .and_then(|valid| systems::check(&SCHEMA, &valid.tree));
}

/// An operation or notification from a host program.
pub(crate) fn event(input: &[u8]) {
    if let Ok(tree) = parse_event(&SCHEMA, &String::from_utf8_lossy(input)) {
        assert!(tree.event().is_some(), "there is no operation or notification in {tree:?}");
    }
}

#[cfg(feature = "restconf")]
pub(crate) fn restconf(input: &[u8]) {
    FIXTURE.with_borrow(|fixture| {
        crate::restconf::fuzz::url(&fixture.restconf, &String::from_utf8_lossy(input))
    });
}

#[cfg(feature = "restconf")]
pub(crate) fn yang_patch(input: &[u8]) {
    FIXTURE.with_borrow(|fixture| {
        crate::restconf::fuzz::yang_patch(&fixture.restconf, &String::from_utf8_lossy(input))
    });
}

#[cfg(feature = "gnmi")]
pub(crate) fn gnmi(input: &[u8]) {
    FIXTURE.with_borrow(|fixture| crate::gnmi::fuzz::request(&fixture.datastore, input));
}
