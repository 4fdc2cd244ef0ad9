//! Starts, reloads and stops the agent. This is the one place where its parts are wired together.

mod certificates;
#[cfg(feature = "tls")]
mod expiry;
mod extensions;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod listeners;
#[cfg(feature = "marking")]
pub(crate) mod peers;
mod reload;
mod settings;
mod systems;
#[cfg(feature = "lmap")]
mod tasks;
#[cfg(test)]
mod tests;
mod unused_log;

use std::io;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use tokio::sync::Mutex;
use tracing::{error, info};

use certificates::Certificates;
pub(crate) use extensions::Extensions;
use listeners::Addresses;
use reload::Reloadable;
pub(crate) use settings::Settings;

use crate::auth::{self, Users};
use crate::datastore::{self, Component, Datastore, Notifier};
use crate::netconf::{self, Netconf};
use crate::store::{self, ConfigStore, EventLog, Folder};
use crate::subscriptions::{self, Publisher};
use crate::yang::file::{self, FileError};
use crate::yang::{ImplementedModule, LoadError, Schema};

/// A running agent. End it with [`Self::stop`].
pub(crate) struct Agent {
    addresses: Addresses,
    /// A reload holds it to its end, even if nobody waits for that any more.
    reloadable: Arc<Mutex<Reloadable>>,
    core: Core,
}

/// All but the transports. Making it and dropping it may block.
struct Core {
    users: Arc<Users>,
    /// `None` if the settings turn it off.
    netconf: Option<Arc<Netconf>>,
    #[cfg(feature = "restconf")]
    restconf: Option<Arc<crate::restconf::Restconf>>,
    #[cfg(feature = "tls")]
    expiry: Arc<expiry::Expiry>,
    datastore: Arc<Datastore>,
    systems: systems::Systems,
    #[cfg(feature = "backup")]
    backups: Arc<crate::backup::Backups>,
    _folder: Folder,
}

/// Why the agent cannot start, reload or go on.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error(
        "nobody could log in: give --user NAME=AUTHORIZED_KEYS_FILE, or a [users.NAME] table in the settings"
    )]
    NoUsers,
    #[error("`netconf.enabled` needs a restart, and the other settings depend on it")]
    NetconfSwitched,
    #[error(transparent)]
    Auth(#[from] auth::Error),
    #[error(transparent)]
    File(#[from] FileError),
    #[cfg(feature = "lmap")]
    #[error(transparent)]
    Lmap(#[from] crate::lmap::Error),
    #[error(transparent)]
    Modules(#[from] LoadError),
    #[error(transparent)]
    Listen(#[from] crate::net::ListenError),
    #[cfg(feature = "tls-server")]
    #[error("{0} needs a [tls] table in the settings, with a certificate and a key")]
    NoCertificate(&'static str),
    #[cfg(feature = "tls-server")]
    #[error(transparent)]
    Tls(#[from] auth::tls::Error),
    #[error("cannot listen on the `socket` {path}: {1}", path = .0.display())]
    Socket(std::path::PathBuf, io::Error),
    #[error("cannot use the `url-dir` {path}: {1}", path = .0.display())]
    UrlFolder(std::path::PathBuf, io::Error),
    #[error("{0} has panicked, so the agent must start anew")]
    Panicked(&'static str),
    #[error(transparent)]
    Store(#[from] store::Error),
    #[error(transparent)]
    System(#[from] io::Error),
}

impl Agent {
    /// Resumes the stored configuration, and then lets clients in.
    pub async fn start(settings: Settings, extensions: Extensions) -> Result<Self, Error> {
        blocking(move || {
            let has_authenticator = extensions.authenticator.is_some();
            let certificates = Certificates::read(&settings, &Certificates::default())?;
            let core = Core::start(&settings, &certificates, extensions)?;
            let (reloadable, addresses) = Reloadable::start(settings, certificates, has_authenticator, &core)
                .inspect_err(|_| core.datastore.interrupt())?;
            Ok(Self { addresses, reloadable: Arc::new(Mutex::new(reloadable)), core })
        })
        .await
    }

    /// Each management protocol that is on, and where it listens.
    pub fn addresses(&self) -> &[(&'static str, Vec<SocketAddr>)] {
        &self.addresses
    }

    pub fn datastore(&self) -> &Arc<Datastore> {
        &self.core.datastore
    }

    /// Takes all that it can of `settings` and of the files that they name, or on an error nothing. Returns the
    /// names of those that wait for a restart.
    pub async fn reload(&mut self, settings: Settings) -> Result<Vec<&'static str>, Error> {
        let mut reloadable = self.reloadable.clone().lock_owned().await;
        let waiting;
        (self.addresses, waiting) = blocking(move || reloadable.reload(&settings)).await?;
        Ok(waiting)
    }

    pub fn engine(&self) -> &Arc<crate::engine::Engine> {
        &self.core.systems.engine
    }

    /// Blocks, when it is called, until the packet threads, the recorder and the systems' own threads have shown
    /// that they are not stuck.
    pub fn heartbeat(&self) -> impl Fn() + Send + use<> {
        let engine = Arc::downgrade(self.engine());
        let datastore = Arc::downgrade(&self.core.datastore);
        move || {
            engine.upgrade().inspect(|engine| engine.flush());
            datastore.upgrade().inspect(|datastore| datastore.heartbeat());
        }
    }

    #[cfg(feature = "simulation")]
    pub fn results(&self) -> &Arc<crate::results::Results> {
        &self.core.systems.results
    }

    /// Waits until all results so far are announced, written and rolled up.
    #[cfg(feature = "simulation")]
    pub fn settle(&self) {
        self.results().settle();
        self.core.datastore.notifier.flush();
    }

    /// Completes if a part that the agent cannot do without has panicked.
    pub async fn failure(&self) -> Error {
        Error::Panicked(self.core.datastore.panic_monitor.failure().await)
    }

    /// Ends every session, and then every test, whose last results are recorded.
    pub async fn stop(self) {
        self.core.datastore.interrupt();
        self.reloadable.lock().await.listeners.close().await;
        blocking(move || drop(self)).await;
    }
}

impl Core {
    #[cfg_attr(not(feature = "tls"), expect(unused_variables))]
    fn start(
        settings: &Settings,
        certificates: &Certificates,
        mut extensions: Extensions,
    ) -> Result<Self, Error> {
        if settings.admits_nobody() && extensions.authenticator.is_none() {
            return Err(Error::NoUsers);
        }
        let budget = settings.management.budget();
        let users = Users::new(&settings.users, budget.clone())?.with_host(extensions.authenticator.take());
        let users = Arc::new(users);
        let has_startup = settings.datastore.startup;
        let management = management_modules(has_startup, settings.netconf.url_dir.is_some());
        let schema = Arc::new(compile(
            settings.yang_dir.as_deref(),
            if settings.netconf.enabled { &management } else { &[] },
            std::mem::take(&mut extensions.yang),
        )?);
        let folder = Folder::claim(&settings.state_dir)?;
        #[cfg(feature = "backup")]
        store::backup::Destination::open(&folder, settings.history.dir.as_deref())?;
        settings.prepare_url_dir()?;
        let store = ConfigStore::open(&folder, has_startup, settings.datastore.commit_limits())?;
        // Replay is not worth the measurements that a refusal to start would cost.
        let log = settings.retention().and_then(|retention| {
            EventLog::open(&folder, retention)
                .inspect_err(|cause| error!("there will be no replay: {cause}"))
                .ok()
        });
        let unused_log = log.is_none().then(|| unused_log::UnusedLog { folder: folder.to_path_buf() });
        let notifier = Notifier::new(schema.clone(), log);
        let datastore =
            Arc::new(Datastore::open(store, has_startup, schema, notifier, users.clone(), budget)?);
        let publisher =
            (netconf::IS_BUILT && settings.netconf.enabled).then(|| Publisher::new(datastore.clone()));
        let netconf =
            publisher.clone().map(|publisher| Arc::new(Netconf::new(publisher, settings.netconf.clone())));

        let mut components: Vec<Arc<dyn Component>> = Vec::new();
        if let Some((publisher, netconf)) = publisher.clone().zip(netconf.clone()) {
            components.extend([publisher as Arc<dyn Component>, netconf]);
        }
        #[cfg(feature = "restconf")]
        let restconf = publisher.clone().map(|publisher| {
            Arc::new(crate::restconf::Restconf::new(
                publisher,
                users.clone(),
                &netconf::modules(has_startup, false),
                cfg_select! {
                    feature = "status-page" => Some(crate::web::status_page::site(&settings.state_dir)),
                    _ => None,
                },
            ))
        });
        #[cfg(feature = "restconf")]
        components.extend(restconf.clone().map(|restconf| restconf as _));
        #[cfg(feature = "udp-notif")]
        components.extend(publisher.map(|publisher| {
            let any_host = crate::net::Targets::new(Default::default(), settings.resolver.clone());
            Arc::new(crate::udp_notif::UdpNotif::new(publisher, any_host)) as _
        }));
        #[cfg(feature = "system")]
        components.extend(crate::system::components(&datastore.schema, users.clone(), {
            let netconf = netconf.clone();
            let datastore = datastore.clone();
            Box::new(move || end_sessions_of_removed_users(netconf.as_deref(), &datastore))
        }));
        let mut systems = systems::start(settings, &datastore, &mut extensions)?;
        components.append(&mut systems.components);
        #[cfg(feature = "tls")]
        let expiry = expiry::Expiry::new(systems.alarms.clone(), &certificates.files);
        #[cfg(feature = "tls")]
        components.push(expiry.clone());
        components
            .extend(extensions.components.into_iter().map(|make| make(&datastore.schema, &systems.results)));
        #[cfg(feature = "backup")]
        let backups = Arc::new(crate::backup::Backups::new(&datastore));
        #[cfg(feature = "backup")]
        components.push(backups.clone());
        components.extend(unused_log.map(|log| Arc::new(log) as _));
        datastore.set_factory_default(settings.init.clone());
        datastore.start(components.clone());
        let core = Self {
            users,
            netconf,
            #[cfg(feature = "restconf")]
            restconf,
            #[cfg(feature = "tls")]
            expiry,
            datastore,
            systems,
            #[cfg(feature = "backup")]
            backups,
            _folder: folder,
        };
        if let Some(file) = &settings.init {
            core.initialise(file)?;
        }
        components.iter().for_each(|component| component.ready());
        Ok(core)
    }

    fn initialise(&self, file: &Path) -> Result<(), FileError> {
        if !self.datastore.is_new() {
            info!(?file, "the initial configuration is not used, since one has been stored");
            return Ok(());
        }
        let configuration = file::read_configuration(&self.datastore.schema, file)?;
        self.datastore.initialise(&configuration).map_err(|error| FileError::new(file, error))
    }
}

impl Drop for Core {
    fn drop(&mut self) {
        #[cfg(feature = "backup")]
        self.backups.cancel();
        self.systems.results.begin_closing();
        self.datastore.stop();
    }
}

fn end_sessions_of_removed_users(netconf: Option<&Netconf>, datastore: &Datastore) {
    netconf.inspect(|netconf| netconf.end_sessions_of_removed_users());
    // Event streams look whether their user is still there.
    datastore.wake_subscribers();
}

/// The agent's modules, and those in `yang_dir`.
pub(crate) fn load_schema(yang_dir: Option<&Path>) -> Result<Schema, LoadError> {
    compile(yang_dir, &management_modules(false, false), Vec::new())
}

/// Those of the management protocols.
fn management_modules(has_startup: bool, has_url: bool) -> Vec<ImplementedModule> {
    [
        &netconf::modules(has_startup, has_url)[..],
        &[crate::yang::model::ietf_nmda_compare::MODULE],
        subscriptions::MODULES,
        #[cfg(feature = "udp-notif")]
        crate::udp_notif::MODULES,
        #[cfg(feature = "restconf")]
        crate::restconf::MODULES,
    ]
    .concat()
}

fn compile(
    yang_dir: Option<&Path>,
    management: &[ImplementedModule],
    texts: Vec<String>,
) -> Result<Schema, LoadError> {
    Schema::load(&[management, datastore::MODULES, &systems::modules()].concat(), yang_dir, texts)
}

/// Finds the faults of a configuration file that do not depend on the machine.
pub(crate) fn check(schema: &Schema, file: &Path) -> Result<(), FileError> {
    let configuration = file::read_configuration(schema, file)?;
    let verdict = datastore::check(schema, &configuration)
        .and_then(|validated| systems::check(schema, &validated.tree));
    verdict.map_err(|error| FileError::new(file, configuration.locate(error)))
}

async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    tokio::task::spawn_blocking(work)
        .await
        .unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()))
}
