//! The ways in for management clients: SSH, the local socket, and those that the settings turn on.

use std::net::SocketAddr;

use super::{Core, Error, Settings};
use crate::netconf::local;
#[cfg(ssh)]
use crate::netconf::ssh;

pub(super) struct Listeners {
    /// Each protocol that is on, and where it listens.
    pub addresses: Vec<(&'static str, Vec<SocketAddr>)>,
    #[cfg(ssh)]
    ssh: Option<ssh::Server>,
    local: Option<local::Server>,
    #[cfg(feature = "prometheus")]
    exporter: Option<crate::web::prometheus::Exporter>,
    #[cfg(feature = "tls-server")]
    tls: Vec<crate::net::tls::Server>,
}

impl Listeners {
    /// Lets nobody in yet.
    #[cfg_attr(not(ssh), expect(unused_variables))]
    pub fn new(settings: &Settings, core: &Core) -> Result<Self, Error> {
        #[cfg(ssh)]
        let ssh = core.netconf.clone().map(|netconf| {
            let budget = core.datastore.budget.clone();
            ssh::Server::new(&settings.state_dir, core.users.clone(), settings.ssh.clone(), netconf, budget)
        });
        Ok(Self {
            addresses: vec![("NETCONF", Vec::new())],
            local: None,
            #[cfg(feature = "prometheus")]
            exporter: None,
            #[cfg(ssh)]
            ssh: ssh.transpose()?,
            #[cfg(feature = "tls-server")]
            tls: Vec::new(),
        })
    }

    pub fn open(&mut self, settings: &Settings, core: &Core) -> Result<(), Error> {
        #[cfg(ssh)]
        if let Some(ssh) = &self.ssh {
            self.addresses[0].1 = ssh.listen(&settings.listen, &settings.network_instance)?;
        }
        #[cfg(feature = "netconf-tls")]
        if let Some(netconf) = core.netconf.clone().filter(|_| settings.netconf_tls.is_on()) {
            self.open_tls("NETCONF over TLS", settings, &settings.netconf_tls, netconf, core)?;
        }
        #[cfg(feature = "restconf")]
        if let Some(restconf) = &core.restconf {
            let first = self.open_tls("RESTCONF", settings, &settings.restconf, restconf.clone(), core)?;
            if let Some(address) = first {
                restconf.set_address(address);
            }
        }
        #[cfg(feature = "gnmi")]
        if settings.gnmi.is_on() {
            let gnmi = crate::gnmi::Gnmi::new(core.datastore.clone(), core.users.clone());
            self.open_tls("gNMI", settings, &settings.gnmi, std::sync::Arc::new(gnmi), core)?;
        }
        #[cfg(feature = "prometheus")]
        if !settings.prometheus.listen.is_empty() {
            let exporter = crate::web::prometheus::Exporter::start(
                &settings.prometheus,
                core.datastore.clone(),
                core.systems.results.clone(),
            )?;
            self.addresses.push(("Prometheus", self.exporter.insert(exporter).addresses.clone()));
        }
        let (true, Some(netconf)) = (crate::netconf::IS_BUILT, &core.netconf) else { return Ok(()) };
        let socket = settings.socket.clone().unwrap_or_else(|| settings.state_dir.join(local::SOCKET));
        match local::Server::listen(&socket, netconf.clone(), core.users.clone()) {
            Ok(server) => self.local = Some(server),
            // The state folder may have too long a path, or be on a file system without sockets.
            Err(cause) if settings.socket.is_none() => tracing::warn!("{}", Error::Socket(socket, cause)),
            Err(cause) => return Err(Error::Socket(socket, cause)),
        }
        #[cfg(ssh)]
        if let Some(ssh) = &self.ssh {
            settings.call_home.iter().for_each(|manager| ssh.call_home(manager.clone()));
        }
        Ok(())
    }

    /// Ends every connection, and waits for the sessions to finish.
    pub async fn close(&self) {
        #[cfg(feature = "tls-server")]
        for server in &self.tls {
            server.shutdown().await;
        }
        #[cfg(feature = "prometheus")]
        if let Some(exporter) = &self.exporter {
            exporter.shutdown().await;
        }
        if let Some(local) = &self.local {
            local.shutdown().await;
        }
        #[cfg(ssh)]
        if let Some(ssh) = &self.ssh {
            ssh.shutdown().await;
        }
    }

    /// Returns the first address that it listens on.
    #[cfg(feature = "tls-server")]
    fn open_tls(
        &mut self,
        name: &'static str,
        settings: &Settings,
        own: &crate::net::tls::Settings,
        protocol: std::sync::Arc<dyn crate::net::tls::Protocol>,
        core: &Core,
    ) -> Result<Option<SocketAddr>, Error> {
        let credentials = crate::auth::certificates::Credentials::load(
            settings.tls.as_ref().ok_or(Error::NoCertificate(name))?,
        );
        let server = crate::net::tls::Server::start(
            own,
            protocol,
            credentials.map_err(crate::net::tls::Error::from)?.into(),
            core.users.clone(),
        )?;
        self.addresses.push((name, server.addresses.clone()));
        Ok(self.tls.push_mut(server).addresses.first().copied())
    }
}
