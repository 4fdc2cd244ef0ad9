//! The settings file: what concerns the agent itself, as opposed to the measurements that it is given.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::num::NonZeroU32;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use serde::Deserialize;

use crate::auth::UserSettings;
use crate::budget::Budget;
use crate::net::Within;
use crate::netconf;
use crate::store::{Retention, commits};
use crate::sys::clock;
use crate::sys::scope::Instance;
use crate::yang::file::{FileError, read_text};
use crate::yang::{Error, Tag};
use crate::{engine, net, results};

const DEFAULT_LISTEN: &[SocketAddr] =
    if cfg!(ssh) { &[SocketAddr::new(IpAddr::V6(Ipv6Addr::UNSPECIFIED), 830)] } else { &[] };

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct Settings {
    pub state_dir: PathBuf,
    /// For NETCONF over SSH.
    pub listen: Vec<SocketAddr>,
    /// Of that, and of each other listener and management connection that names none.
    pub network_instance: Instance,
    /// For NETCONF from this machine; by default in the state folder.
    pub socket: Option<PathBuf>,
    pub yang_dir: Option<PathBuf>,
    /// The configuration to start with, if none has ever been stored.
    pub init: Option<PathBuf>,
    pub users: BTreeMap<String, UserSettings>,
    pub management: ManagementSettings,
    pub netconf: netconf::Settings,
    #[cfg(ssh)]
    pub ssh: netconf::ssh::Limits,
    pub call_home: Vec<net::CallHome>,
    #[cfg(feature = "tls-server")]
    pub tls: Option<crate::auth::certificates::Settings>,
    #[cfg(feature = "netconf-tls")]
    pub netconf_tls: net::tls::Settings,
    #[cfg(feature = "restconf")]
    pub restconf: net::tls::Settings,
    #[cfg(feature = "gnmi")]
    pub gnmi: net::tls::Settings,
    #[cfg(feature = "prometheus")]
    pub prometheus: crate::web::prometheus::Settings,
    pub datastore: DatastoreSettings,
    pub clock: clock::Settings,
    pub engine: engine::Settings,
    pub history: results::Settings,
    #[cfg(feature = "targets")]
    pub targets: net::AllowedTargets,
    #[cfg(feature = "targets")]
    pub resolver: net::resolver::Settings,
    #[cfg(feature = "lmap")]
    pub lmap: crate::lmap::Settings,
    #[cfg(feature = "marking")]
    pub marking_peers: super::peers::Peers,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct DatastoreSettings {
    /// Whether the agent starts from a startup datastore, and not from running as it was left.
    pub startup: bool,
    /// Zero turns replay off.
    pub replay_events: u32,
    pub replay_mib: NonZeroU32,
    /// How many commits are kept. Zero turns their history off.
    pub commit_history: Within<0, 1000>,
    pub commit_history_mib: Within<1, 256>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct ManagementSettings {
    pub memory_mib: Within<8, 1_000_000>,
}

impl Settings {
    /// Paths in the file are taken from the folder that it is in.
    pub fn read(file: &Path) -> Result<Self, FileError> {
        let settings = Self::parse(&read_text(file)?, file)?;
        let url_dir = settings.netconf.url_dir.as_ref().and_then(|folder| folder.canonicalize().ok());
        if url_dir.is_some_and(|url_dir| file.canonicalize().is_ok_and(|it| it.parent() == Some(&url_dir))) {
            let message = "`netconf.url-dir` is the folder of the settings; give it a folder of its own";
            return Err(FileError::new(file, Error::new(Tag::InvalidValue, message)));
        }
        Ok(settings)
    }

    /// Reads the text that `file` has, or would have.
    pub fn parse(text: &str, file: &Path) -> Result<Self, FileError> {
        let mut settings: Self = toml::from_str(text).map_err(|mut fault| {
            // With its input the fault would quote the line, which may hold a secret. Without, it names the setting.
            fault.set_input(None);
            let message = fault.to_string().trim().replace("\nin `", ", in `").replace('\n', "; ");
            let mut error = Error::new(Tag::InvalidValue, message);
            error.line = fault
                .span()
                .map(|span| 1 + text.bytes().take(span.start).filter(|&byte| byte == b'\n').count() as u32);
            FileError::new(file, error)
        })?;
        settings.init.take_if(|path| path.as_os_str().is_empty());
        if let Some(name) = settings.empty_file_name() {
            let message = format!("`{name}` is empty; give the path of a file, or leave the setting out");
            return Err(FileError::new(file, Error::new(Tag::InvalidValue, message)));
        }
        settings
            .check_ways_in()
            .map_err(|message| FileError::new(file, Error::new(Tag::InvalidValue, message)))?;
        settings.inherit_network_instance();
        let folder = file.parent().unwrap_or(Path::new(""));
        settings.paths().for_each(|path| *path = folder.join(&path));
        Ok(settings)
    }

    /// Of the replay log, if there is to be one.
    pub(super) fn retention(&self) -> Option<Retention> {
        (self.datastore.replay_events > 0).then(|| Retention {
            records: self.datastore.replay_events.into(),
            bytes: u64::from(self.datastore.replay_mib.get()) << 20,
            flush_time: self.history.flush_time(),
        })
    }

    /// Makes the folder of `:url` if it is missing. Clients can delete what it holds, so it must hold nothing else.
    pub(super) fn prepare_url_dir(&self) -> Result<(), super::Error> {
        let Some(folder) = &self.netconf.url_dir else { return Ok(()) };
        let fault = |cause| super::Error::UrlFolder(folder.clone(), cause);
        std::fs::DirBuilder::new().recursive(true).mode(0o700).create(folder).map_err(fault)?;
        let real = folder.canonicalize().map_err(fault)?;
        let mut others = self.clone();
        others.netconf.url_dir = None;
        let paths = others.paths().filter_map(|path| path.canonicalize().ok());
        let mut in_use = paths.map(|path| if path.is_file() { path.with_file_name("") } else { path });
        if in_use.any(|other| other == real) {
            return Err(fault(std::io::Error::other(
                "the agent has other files there; give it a folder of its own",
            )));
        }
        Ok(())
    }

    pub(super) fn admits_nobody(&self) -> bool {
        self.netconf.enabled && self.users.is_empty() && self.socket.is_none()
    }

    /// Refuses a way in that is asked for, and that the agent would not open.
    pub fn check_ways_in(&self) -> Result<(), String> {
        let listen = ("listen", !self.listen.is_empty() && self.listen != DEFAULT_LISTEN);
        let call_home = ("call-home", !self.call_home.is_empty());
        let keys = ("authorized-keys", self.users.values().any(|user| user.authorized_keys.is_some()));
        if let Some((name, _)) = [listen, call_home, keys].into_iter().find(|&(_, is_on)| is_on && !cfg!(ssh))
        {
            return Err(format!("`{name}` is for SSH, and this build has the feature `without-ssh`"));
        }
        if !netconf::IS_BUILT && (self.netconf.enabled || self.socket.is_some()) {
            return Err("this build has no NETCONF, which `netconf.enabled` and `socket` ask for".to_owned());
        }
        #[cfg(feature = "gnmi")]
        if !self.gnmi.call_home.is_empty() {
            return Err("gNMI has no Call Home, which `gnmi.call-home` asks for".to_owned());
        }
        let ways_in = [
            listen,
            call_home,
            ("socket", self.socket.is_some()),
            #[cfg(feature = "netconf-tls")]
            ("netconf-tls", self.netconf_tls.is_on()),
            #[cfg(feature = "restconf")]
            ("restconf", self.restconf.is_on()),
            #[cfg(feature = "gnmi")]
            ("gnmi", self.gnmi.is_on()),
        ];
        match ways_in.into_iter().find(|&(_, is_on)| is_on && !self.netconf.enabled) {
            Some((name, _)) => {
                Err(format!("`{name}` lets a manager in, and `netconf.enabled = false` lets none in"))
            }
            None => Ok(()),
        }
    }

    fn inherit_network_instance(&mut self) {
        self.call_home.iter_mut().for_each(|manager| manager.inherit(&self.network_instance));
        #[cfg(feature = "netconf-tls")]
        self.netconf_tls.inherit(&self.network_instance);
        #[cfg(feature = "restconf")]
        self.restconf.inherit(&self.network_instance);
        #[cfg(feature = "gnmi")]
        self.gnmi.inherit(&self.network_instance);
        #[cfg(feature = "prometheus")]
        self.prometheus.network_instance.get_or_insert(self.network_instance.clone());
        #[cfg(feature = "lmap")]
        for channel in self.lmap.channels.values_mut() {
            channel.network_instance.get_or_insert(self.network_instance.clone());
        }
        #[cfg(feature = "marking")]
        for instance in self.marking_peers.network_instances() {
            instance.get_or_insert(self.network_instance.clone());
        }
    }

    /// A setting that must name a file, and would name the folder of the settings.
    fn empty_file_name(&self) -> Option<String> {
        let mut files = vec![("socket".to_owned(), self.socket.as_ref())];
        files.push(("netconf.url-dir".to_owned(), self.netconf.url_dir.as_ref()));
        for (name, user) in &self.users {
            files.push((format!("users.{name}.authorized-keys"), user.authorized_keys.as_ref()));
        }
        #[cfg(feature = "tls-server")]
        if let Some(tls) = &self.tls {
            files.push(("tls.certificate".to_owned(), Some(&tls.certificate)));
            files.push(("tls.key".to_owned(), Some(&tls.key)));
            files.push(("tls.client-ca".to_owned(), tls.client_ca.as_ref()));
        }
        files
            .into_iter()
            .find(|(_, path)| path.is_some_and(|it| it.as_os_str().is_empty()))
            .map(|(name, _)| name)
    }

    #[allow(clippy::let_and_return, reason = "what comes last depends on the features")]
    fn paths(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        let keys = self.users.values_mut().map(|user| &mut user.authorized_keys);
        let optional = [&mut self.socket, &mut self.yang_dir, &mut self.init, &mut self.history.dir]
            .into_iter()
            .chain([&mut self.netconf.url_dir])
            .chain(keys);
        let paths = optional.flatten().chain([&mut self.state_dir]);
        #[cfg(feature = "tls-server")]
        let paths = paths.chain(
            self.tls
                .iter_mut()
                .flat_map(|tls| [&mut tls.certificate, &mut tls.key].into_iter().chain(&mut tls.client_ca)),
        );
        #[cfg(feature = "lmap")]
        let paths = paths.chain(self.lmap.paths());
        #[cfg(feature = "marking")]
        let paths = paths.chain(self.marking_peers.paths());
        paths
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            state_dir: "/var/lib/ippmd".into(),
            listen: DEFAULT_LISTEN.into(),
            network_instance: Instance::default(),
            socket: None,
            #[cfg(feature = "prometheus")]
            prometheus: Default::default(),
            yang_dir: None,
            init: None,
            users: BTreeMap::new(),
            management: ManagementSettings::default(),
            netconf: netconf::Settings::default(),
            #[cfg(ssh)]
            ssh: Default::default(),
            call_home: Vec::new(),
            #[cfg(feature = "tls-server")]
            tls: None,
            #[cfg(feature = "netconf-tls")]
            netconf_tls: net::tls::Settings::default(),
            #[cfg(feature = "restconf")]
            restconf: net::tls::Settings::default(),
            #[cfg(feature = "gnmi")]
            gnmi: net::tls::Settings::default(),
            datastore: DatastoreSettings::default(),
            clock: clock::Settings::default(),
            engine: engine::Settings::default(),
            history: results::Settings::default(),
            #[cfg(feature = "targets")]
            targets: Default::default(),
            #[cfg(feature = "targets")]
            resolver: Default::default(),
            #[cfg(feature = "lmap")]
            lmap: crate::lmap::Settings::default(),
            #[cfg(feature = "marking")]
            marking_peers: super::peers::Peers::default(),
        }
    }
}

impl Default for DatastoreSettings {
    fn default() -> Self {
        let history = commits::Limits::default();
        Self {
            startup: false,
            replay_events: 100_000,
            replay_mib: const { NonZeroU32::new(64).unwrap() },
            commit_history: Within(history.commits as u32),
            commit_history_mib: Within((history.bytes >> 20) as u32),
        }
    }
}

impl DatastoreSettings {
    pub fn commit_limits(&self) -> commits::Limits {
        commits::Limits {
            commits: self.commit_history.count(),
            bytes: u64::from(self.commit_history_mib.0) << 20,
        }
    }
}

impl ManagementSettings {
    pub fn budget(&self) -> Budget {
        Budget::new(self.memory_bytes())
    }

    pub fn memory_bytes(&self) -> usize {
        self.memory_mib.count().saturating_mul(1 << 20)
    }
}

impl Default for ManagementSettings {
    fn default() -> Self {
        Self { memory_mib: Within(Budget::DEFAULT_MIB) }
    }
}
