//! The ways in for management clients: SSH, the local socket, and those that the settings turn on.
//!
//! Every server exists from the start. One that is off has no listener and calls nobody. The start and a reload
//! are the same two steps, [`Listeners::prepare`] and [`Listeners::apply`].

use std::net::SocketAddr;
use std::path::PathBuf;
#[cfg(feature = "tls-server")]
use std::sync::Arc;

use tokio::runtime::Handle;

use super::certificates::Certificates;
use super::{Core, Error, Settings};
#[cfg(feature = "tls-server")]
use crate::net::tls;
use crate::net::{self, Listen};
use crate::netconf::local;
#[cfg(ssh)]
use crate::netconf::ssh;

const NETCONF: &str = "NETCONF";
const NETCONF_TLS: &str = "NETCONF over TLS";
const RESTCONF: &str = "RESTCONF";
const GNMI: &str = "gNMI";
const PROMETHEUS: &str = "Prometheus";

/// Each protocol that is on, and where it listens. The first is always NETCONF over SSH.
pub(super) type Addresses = Vec<(&'static str, Vec<SocketAddr>)>;

pub(super) struct Listeners {
    tcp: net::Listeners,
    #[cfg(ssh)]
    ssh: Option<(ssh::Server, net::Calls)>,
    local: Option<local::Server>,
    default_socket: PathBuf,
    #[cfg(feature = "prometheus")]
    exporter: crate::web::prometheus::Exporter,
    #[cfg(feature = "restconf")]
    restconf: Option<Arc<crate::restconf::Restconf>>,
    #[cfg(feature = "tls-server")]
    tls: Vec<TlsServer>,
}

#[cfg(feature = "tls-server")]
struct TlsServer {
    name: &'static str,
    server: Arc<tls::Server>,
    calls: net::Calls,
}

/// All that could fail has been done. Dropping it changes nothing.
pub(super) struct Plan {
    addresses: Addresses,
    tcp: net::ListenPlan,
    #[cfg(ssh)]
    ssh: Option<Box<dyn FnOnce()>>,
    local: LocalSocket,
    /// One for each server.
    #[cfg(feature = "tls-server")]
    tls: Vec<tls::Config>,
}

enum LocalSocket {
    Keep,
    Replace(Option<local::Socket>),
}

impl Listeners {
    /// Lets nobody in yet.
    pub fn new(settings: &Settings, core: &Core) -> Result<Self, Error> {
        let netconf = core.netconf.clone().filter(|_| crate::netconf::IS_BUILT);
        #[cfg(ssh)]
        let ssh = netconf.clone().map(|netconf| {
            let budget = core.datastore.budget.clone();
            ssh::Server::new(&settings.state_dir, core.users.clone(), settings.ssh.clone(), netconf, budget)
        });
        #[cfg(feature = "tls-server")]
        let protocols: Vec<(_, Option<Arc<dyn tls::Protocol>>)> = vec![
            #[cfg(feature = "netconf-tls")]
            (NETCONF_TLS, netconf.clone().map(|it| it as _)),
            #[cfg(feature = "restconf")]
            (RESTCONF, core.restconf.clone().map(|it| it as _)),
            #[cfg(feature = "gnmi")]
            (GNMI, Some(Arc::new(crate::gnmi::Gnmi::new(core.datastore.clone(), core.users.clone())))),
        ];
        Ok(Self {
            tcp: net::Listeners::default(),
            #[cfg(ssh)]
            ssh: ssh.transpose()?.map(|server| {
                let calls = server.calls();
                (server, calls)
            }),
            local: netconf.map(|netconf| local::Server::new(netconf, core.users.clone())),
            default_socket: settings.state_dir.join(local::SOCKET),
            #[cfg(feature = "prometheus")]
            exporter: crate::web::prometheus::Exporter::new(
                &settings.prometheus,
                core.datastore.clone(),
                core.systems.results.clone(),
            ),
            #[cfg(feature = "restconf")]
            restconf: core.restconf.clone(),
            #[cfg(feature = "tls-server")]
            tls: protocols
                .into_iter()
                .filter_map(|(name, protocol)| {
                    let server = tls::Server::new(protocol?, core.users.clone());
                    Some(TlsServer { name, calls: net::Calls::new(server.clone()), server })
                })
                .collect(),
        })
    }

    /// The TCP ports come last, since clients can reach them from then on.
    #[cfg_attr(not(feature = "tls-server"), allow(unused_variables, unused_mut))]
    pub fn prepare(&self, settings: &Settings, certificates: &Certificates) -> Result<Plan, Error> {
        let mut wanted: Vec<Listen<'_>> = Vec::new();
        let mut protocols = vec![NETCONF];
        #[cfg(ssh)]
        let mut ssh = None;
        #[cfg(ssh)]
        if let Some((server, _)) = &self.ssh {
            ssh = Some(Box::new(server.prepare_reload(settings.ssh.clone())?) as _);
            wanted.push(Listen {
                protocol: NETCONF,
                acceptor: server.acceptor(),
                addresses: &settings.listen,
                instance: settings.network_instance.clone(),
            });
        }
        #[cfg(feature = "tls-server")]
        let mut tls = Vec::new();
        #[cfg(feature = "tls-server")]
        for TlsServer { name, server, .. } in &self.tls {
            let own = tls_settings(settings, name);
            tls.push(server.prepare(own, certificates.credentials.clone())?);
            protocols.extend(own.is_on().then_some(*name));
            wanted.push(Listen {
                protocol: name,
                acceptor: server.clone(),
                addresses: &own.listen,
                instance: own.network_instance.clone().unwrap_or_default(),
            });
        }
        #[cfg(feature = "prometheus")]
        if !settings.prometheus.listen.is_empty() {
            protocols.push(PROMETHEUS);
            wanted.push(Listen {
                protocol: PROMETHEUS,
                acceptor: self.exporter.acceptor(),
                addresses: &settings.prometheus.listen,
                instance: settings.prometheus.network_instance.clone().unwrap_or_default(),
            });
        }
        let local = self.prepare_local(settings)?;
        let tcp = self.tcp.prepare(&wanted)?;
        Ok(Plan {
            addresses: protocols.into_iter().map(|name| (name, tcp.addresses(name))).collect(),
            tcp,
            #[cfg(ssh)]
            ssh,
            local,
            #[cfg(feature = "tls-server")]
            tls,
        })
    }

    fn prepare_local(&self, settings: &Settings) -> Result<LocalSocket, Error> {
        let path = settings.socket.as_ref().unwrap_or(&self.default_socket);
        if !crate::netconf::IS_BUILT || self.local.as_ref().is_none_or(|server| server.listens_on(path)) {
            return Ok(LocalSocket::Keep);
        }
        match local::Socket::bind(path).map_err(|cause| Error::Socket(path.clone(), cause)) {
            // The state folder may have too long a path, or be on a file system without sockets.
            Err(error) if settings.socket.is_none() => {
                tracing::warn!("{error}");
                Ok(LocalSocket::Replace(None))
            }
            bound => Ok(LocalSocket::Replace(Some(bound?))),
        }
    }

    /// Blocks until the ports that are no longer wanted are free.
    #[cfg_attr(not(ssh), allow(unused_variables))]
    pub fn apply(&mut self, settings: &Settings, plan: Plan) -> Addresses {
        #[cfg(feature = "restconf")]
        if let Some(restconf) = &self.restconf {
            let own = plan.addresses.iter().find(|(name, _)| *name == RESTCONF);
            restconf.set_addresses(own.map(|(_, addresses)| &addresses[..]));
        }
        #[cfg(feature = "prometheus")]
        self.exporter.reload(&settings.prometheus);
        #[cfg(ssh)]
        if let Some(((_, calls), reload)) = self.ssh.as_mut().zip(plan.ssh) {
            reload();
            calls.set(&settings.call_home);
        }
        #[cfg(feature = "tls-server")]
        for (TlsServer { name, server, calls }, config) in self.tls.iter_mut().zip(plan.tls) {
            server.apply(config);
            calls.set(&tls_settings(settings, name).call_home);
        }
        // The constants let the linker leave out the servers that a build cannot use.
        if crate::netconf::IS_BUILT
            && let (Some(server), LocalSocket::Replace(socket)) = (&mut self.local, plan.local)
        {
            server.listen(socket);
        }
        if cfg!(any(ssh, feature = "tls-server", feature = "prometheus")) {
            Handle::current().block_on(self.tcp.apply(plan.tcp).wait());
        }
        plan.addresses
    }

    /// Ends every connection, and waits for the sessions to finish.
    pub async fn close(&mut self) {
        self.tcp.close().await;
        #[cfg(feature = "tls-server")]
        for TlsServer { server, calls, .. } in &mut self.tls {
            calls.close().await;
            server.shutdown().await;
        }
        #[cfg(feature = "prometheus")]
        self.exporter.shutdown().await;
        if let Some(local) = &self.local {
            local.shutdown().await;
        }
        #[cfg(ssh)]
        if let Some((server, calls)) = &mut self.ssh {
            calls.close().await;
            server.shutdown().await;
        }
    }
}

#[cfg(feature = "tls-server")]
impl Drop for TlsServer {
    fn drop(&mut self) {
        self.server.interrupt();
    }
}

#[cfg(feature = "tls-server")]
fn tls_settings<'a>(settings: &'a Settings, protocol: &str) -> &'a tls::Settings {
    let found = settings.tls_protocols().into_iter().find(|(name, _)| *name == protocol);
    found.expect("each server has its table").1
}

#[cfg(feature = "tls-server")]
impl Settings {
    /// The table of each protocol that runs inside TLS, by the protocol's name.
    pub(super) fn tls_protocols(&self) -> Vec<(&'static str, &tls::Settings)> {
        vec![
            #[cfg(feature = "netconf-tls")]
            (NETCONF_TLS, &self.netconf_tls),
            #[cfg(feature = "restconf")]
            (RESTCONF, &self.restconf),
            #[cfg(feature = "gnmi")]
            (GNMI, &self.gnmi),
        ]
    }
}
