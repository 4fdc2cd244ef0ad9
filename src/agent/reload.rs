//! New settings for a running agent. Like a commit, a reload prepares all that can fail, and only then applies.

use std::sync::Arc;

use super::certificates::Certificates;
use super::listeners::{Addresses, Listeners};
use super::settings::DatastoreSettings;
use super::{Core, Error, Settings};
use crate::auth::Users;
use crate::datastore::Datastore;
use crate::netconf::{self, Netconf};

/// The parts of the agent that take new settings. Its methods block.
pub(super) struct Reloadable {
    pub listeners: Listeners,
    /// What the other parts still run on.
    started: Settings,
    certificates: Certificates,
    has_authenticator: bool,
    users: Arc<Users>,
    netconf: Option<Arc<Netconf>>,
    datastore: Arc<Datastore>,
    #[cfg(feature = "tls")]
    expiry: Arc<super::expiry::Expiry>,
    #[cfg(feature = "lmap")]
    channels: crate::lmap::Channels,
}

impl Reloadable {
    /// Lets clients in.
    pub fn start(
        settings: Settings,
        certificates: Certificates,
        has_authenticator: bool,
        core: &Core,
    ) -> Result<(Self, Addresses), Error> {
        let mut listeners = Listeners::new(&settings, core)?;
        let plan = listeners.prepare(&settings, &certificates)?;
        let addresses = listeners.apply(&settings, plan);
        let reloadable = Self {
            listeners,
            started: settings,
            certificates,
            has_authenticator,
            users: core.users.clone(),
            netconf: core.netconf.clone(),
            datastore: core.datastore.clone(),
            #[cfg(feature = "tls")]
            expiry: core.expiry.clone(),
            #[cfg(feature = "lmap")]
            channels: core.systems.channels.clone(),
        };
        Ok((reloadable, addresses))
    }

    /// On an error nothing has changed. Otherwise it names the settings that wait for a restart.
    pub fn reload(&mut self, settings: &Settings) -> Result<(Addresses, Vec<&'static str>), Error> {
        if settings.netconf.enabled != self.started.netconf.enabled {
            return Err(Error::NetconfSwitched);
        }
        if settings.admits_nobody() && !self.has_authenticator {
            return Err(Error::NoUsers);
        }
        // The `url-dir` in use stays, and clients could replace a key file that came to be in it.
        Settings { netconf: self.started.netconf.clone(), ..settings.clone() }.prepare_url_dir()?;
        let replace_users = self.users.prepare_reload(&settings.users)?;
        #[cfg(feature = "lmap")]
        let replace_channels = self.channels.prepare(&settings.lmap.channels)?;
        let certificates = Certificates::read(settings, &self.certificates)?;
        let listeners = self.listeners.prepare(settings, &certificates)?;

        // Before the servers, which ask whose each open connection's certificate is.
        replace_users();
        let addresses = self.listeners.apply(settings, listeners);
        if let Some(netconf) = &self.netconf {
            netconf.set_indent(settings.netconf.indent);
        }
        super::end_sessions_of_removed_users(self.netconf.as_deref(), &self.datastore);
        self.datastore.budget.set_capacity(settings.management.memory_bytes());
        #[cfg(feature = "lmap")]
        replace_channels();
        #[cfg(feature = "tls")]
        self.expiry.reload(&certificates.files);
        self.certificates = certificates;
        Ok((addresses, needing_restart(&self.started, settings)))
    }
}

/// The settings of `new` that differ from those at the start, and that a reload does not take.
///
/// The patterns have no `..`, so a new setting does not compile until it is either compared here, or taken by
/// [`Reloadable::reload`] and given a `_`. It also belongs in the table of `docs/agent.md`.
fn needing_restart(started: &Settings, new: &Settings) -> Vec<&'static str> {
    let Settings {
        state_dir,
        listen: _,
        network_instance: _,
        socket: _,
        yang_dir,
        init,
        users: _,
        management: super::settings::ManagementSettings { memory_mib: _ },
        netconf: netconf::Settings { indent: _, enabled: _, url_dir },
        #[cfg(ssh)]
            ssh: _,
        call_home: _,
        #[cfg(feature = "tls-server")]
            tls: _,
        #[cfg(feature = "netconf-tls")]
            netconf_tls: _,
        #[cfg(feature = "restconf")]
            restconf: _,
        #[cfg(feature = "gnmi")]
            gnmi: _,
        #[cfg(feature = "prometheus")]
        prometheus,
        datastore:
            DatastoreSettings { startup, replay_events, replay_mib, commit_history, commit_history_mib },
        clock,
        engine,
        history,
        #[cfg(feature = "targets")]
        targets,
        #[cfg(feature = "targets")]
        resolver,
        #[cfg(feature = "lmap")]
        lmap,
        #[cfg(feature = "marking")]
        marking_peers,
    } = new;
    #[cfg(feature = "prometheus")]
    let crate::web::prometheus::Settings {
        listen: _,
        network_instance: _,
        max_tests: _,
        delay_histogram,
        delay_buckets_us,
    } = prometheus;
    #[cfg(feature = "lmap")]
    let crate::lmap::Settings {
        queue_bytes,
        max_running,
        tags,
        programs,
        channels: _,
        keys,
        #[cfg(feature = "metrics")]
        capture_dir,
    } = lmap;
    let compared = [
        ("state-dir", *state_dir == started.state_dir),
        ("yang-dir", *yang_dir == started.yang_dir),
        ("init", *init == started.init),
        ("netconf.url-dir", *url_dir == started.netconf.url_dir),
        ("datastore.startup", *startup == started.datastore.startup),
        ("datastore.replay-events", *replay_events == started.datastore.replay_events),
        ("datastore.replay-mib", *replay_mib == started.datastore.replay_mib),
        ("datastore.commit-history", *commit_history == started.datastore.commit_history),
        ("datastore.commit-history-mib", *commit_history_mib == started.datastore.commit_history_mib),
        ("clock", *clock == started.clock),
        ("engine", *engine == started.engine),
        ("history", *history == started.history),
        #[cfg(feature = "prometheus")]
        ("prometheus.delay-histogram", *delay_histogram == started.prometheus.delay_histogram),
        #[cfg(feature = "prometheus")]
        ("prometheus.delay-buckets-us", *delay_buckets_us == started.prometheus.delay_buckets_us),
        #[cfg(feature = "targets")]
        ("targets", *targets == started.targets),
        #[cfg(feature = "targets")]
        ("resolver", *resolver == started.resolver),
        #[cfg(feature = "lmap")]
        ("lmap.queue-bytes", *queue_bytes == started.lmap.queue_bytes),
        #[cfg(feature = "lmap")]
        ("lmap.max-running", *max_running == started.lmap.max_running),
        #[cfg(feature = "lmap")]
        ("lmap.tags", *tags == started.lmap.tags),
        #[cfg(feature = "lmap")]
        ("lmap.programs", *programs == started.lmap.programs),
        #[cfg(feature = "lmap")]
        ("lmap.keys", *keys == started.lmap.keys),
        #[cfg(all(feature = "lmap", feature = "metrics"))]
        ("lmap.capture-dir", *capture_dir == started.lmap.capture_dir),
        #[cfg(feature = "marking")]
        ("marking-peers", *marking_peers == started.marking_peers),
    ];
    compared.into_iter().filter(|(_, is_same)| !is_same).map(|(name, _)| name).collect()
}
