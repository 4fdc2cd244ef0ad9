//! The subscriptions and their receiver instances, as typed values.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use super::message::Segmentation;
use super::socket::Endpoints;
use crate::datastore::{Notifiable, Store};
use crate::results::config::instance;
use crate::subscriptions::configured::{Capabilities, Definition, Definitions, invalid};
use crate::sys::scope::Scope;
use crate::sys::udp::{MAX_PAYLOAD, is_unicast};
use crate::yang::model::ietf_subscribed_notifications;
use crate::yang::model::ietf_subscribed_notifications::subscriptions::receiver_instances::receiver_instance;
use crate::yang::model::ietf_udp_notif_transport::identities::UDP_NOTIF;
use crate::yang::{Error, Node, Schema};

/// It leaves 52 bytes of an Ethernet MTU for a tunnel, after the IPv6 and UDP headers.
const DEFAULT_SEGMENT_SIZE: u16 = 1400;

#[derive(Debug, PartialEq)]
pub(super) struct Instance {
    pub endpoints: Endpoints,
    pub segmentation: Segmentation,
    pub dscp: u8,
    pub max_rate: u32,
}

/// All of `/subscriptions`.
#[derive(Default)]
pub(super) struct Config {
    pub definitions: Definitions,
    /// Each by its name, or what is wrong with it.
    pub instances: BTreeMap<String, Result<Arc<Instance>, Error>>,
    /// The names of each subscription's receivers, be it valid or not.
    pub receivers: BTreeMap<u32, Vec<String>>,
}

/// Refuses what a commit of `configuration` would, in an agent whose settings leave nothing out.
pub(crate) fn check(schema: &Schema, notifiable: &Notifiable, configuration: &Node) -> Result<(), Error> {
    let agent = Capabilities {
        schema,
        notifiable,
        has_replay: true,
        stores: &[Store::Running, Store::Candidate, Store::Startup],
    };
    Config::read(&agent, configuration).faults().next().cloned().map_or(Ok(()), Err)
}

impl Config {
    pub fn read(agent: &Capabilities<'_>, configuration: &Node) -> Self {
        let definitions = Definition::read_all(agent, configuration, UDP_NOTIF);
        let all = ietf_subscribed_notifications::Reader::of(configuration).subscriptions();
        let read = |entry: receiver_instance::Reader<'_>| {
            let users = definitions.values().flatten().filter(|it| it.uses(entry.name()));
            let path = [all.to_step(), all.receiver_instances().to_step(), entry.to_step()];
            let instance = Instance::read(entry, users.map(|it| it.source_address)).map(Arc::new);
            (entry.name().to_owned(), instance.map_err(|error| error.at(path.into_iter().collect())))
        };
        let instances = all.receiver_instances().receiver_instance().iter().map(read).collect();
        let receivers = all.subscription().iter().map(|entry| {
            (entry.id(), entry.receivers().receiver().iter().map(|it| it.name().to_owned()).collect())
        });
        Self { definitions, instances, receivers: receivers.collect() }
    }

    pub fn faults(&self) -> impl Iterator<Item = &Error> {
        let of_instances = self.instances.values().filter_map(|it| it.as_ref().err());
        self.definitions.values().filter_map(|it| it.as_ref().err()).chain(of_instances)
    }
}

impl Instance {
    /// `sources` has the `source-address` of each subscription that uses it.
    fn read(
        entry: receiver_instance::Reader<'_>,
        mut sources: impl Iterator<Item = Option<IpAddr>>,
    ) -> Result<Self, Error> {
        let given =
            entry.udp_notif_receiver().ok_or_else(|| invalid("the only transport is udp-notif-receiver"))?;
        let standard = given.as_udp_notif_receiver();
        let client = standard.as_udp_client();
        // Section 7.1: `local-address` goes first.
        let local_address = match client.local_address() {
            Some(text) => Some(text.parse().map_err(|_| invalid("local-address is not an IP address"))?),
            None => {
                let first = sources.next().flatten();
                if sources.any(|other| other != first) {
                    return Err(invalid(
                        "the subscriptions that share this instance differ in source-address; \
                         give each its own instance, or set local-address",
                    ));
                }
                first
            }
        };
        let local_address =
            local_address.map(|it: IpAddr| it.to_canonical()).filter(|it| !it.is_unspecified());
        let host = client.remote_address();
        let (host, zone) =
            host.split_once('%').map_or((host, None), |(host, zone)| (host, Some(zone.into())));
        if let Ok(remote) = host.parse::<IpAddr>() {
            check_addresses(remote.to_canonical(), zone.is_some(), local_address)?;
        }
        let is_enabled = standard.enable_segmentation();
        let default_size = if is_enabled { DEFAULT_SEGMENT_SIZE } else { MAX_PAYLOAD as u16 };
        Ok(Self {
            endpoints: Endpoints {
                host: host.to_owned(),
                port: client.remote_port(),
                local_address,
                local_port: client.local_port(),
                scope: Scope::of(instance(given.as_network_instance())).or_interface(zone),
            },
            segmentation: Segmentation {
                is_enabled,
                max_size: standard.max_segment_size().unwrap_or(default_size),
            },
            dscp: given.dscp(),
            max_rate: given.max_rate(),
        })
    }
}

fn check_addresses(remote: IpAddr, has_zone: bool, local: Option<IpAddr>) -> Result<(), Error> {
    if !is_unicast(remote) {
        return Err(invalid(format!("remote-address {remote} is not the address of one host")));
    }
    if matches!(remote, IpAddr::V6(address) if address.is_unicast_link_local()) && !has_zone {
        return Err(invalid(format!(
            "remote-address {remote} is link-local; name its interface, as in {remote}%eth0"
        )));
    }
    match local {
        Some(local) if local.is_ipv4() != remote.is_ipv4() || !is_unicast(local) => {
            Err(invalid(format!("nothing can be sent from {local} to {remote}")))
        }
        _ => Ok(()),
    }
}
