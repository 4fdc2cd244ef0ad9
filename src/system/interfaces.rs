//! The host's interfaces and their addresses (RFC 8343, RFC 8344), which can only be read.

use std::collections::BTreeMap;
use std::io;
use std::net::IpAddr;
use std::sync::{Arc, LazyLock};

use tracing::warn;

use crate::auth::is_name;
use crate::datastore::{Change, Component, Plan};
use crate::sys::netlink::{Address, Link, LinkState, Netlink};
use crate::yang::model::iana_if_type::identities as types;
use crate::yang::model::ietf_interfaces::interfaces::interface::ipv6::address::Status;
use crate::yang::model::ietf_interfaces::interfaces::interface::{self, OperStatus};
use crate::yang::model::ietf_interfaces::{self, interfaces};
use crate::yang::model::ietf_ip::IpAddressOrigin;
use crate::yang::{Builder, Error, Key, Node, Tag};

pub(super) struct Interfaces;

struct Interface {
    link: Link,
    state: LinkState,
    addresses: BTreeMap<IpAddr, Address>,
}

impl Component for Interfaces {
    fn prepare(&self, change: &Change) -> Result<Box<dyn Plan + '_>, Error> {
        if !change.forced {
            check_change(&change.before, &change.after)?;
        }
        Ok(Box::new(|| ()))
    }

    /// The kernel is asked once for each read, when that reaches one of the lists.
    fn state(&self, root: &mut Builder) {
        let found = Arc::new(LazyLock::new(|| {
            read().inspect_err(|cause| warn!("the interfaces cannot be read: {cause}")).unwrap_or_default()
        }));
        for top in [ietf_interfaces::INTERFACES, ietf_interfaces::INTERFACES_STATE] {
            let listed = found.clone();
            let found = found.clone();
            // The deprecated tree has the same names, and is the only one that `<get>` can show.
            let fill = move |key: &Key, entry: &mut Builder| {
                found.get(key).zip(interface::Writer::try_of(entry)).map(|(it, out)| it.write(out)).is_some()
            };
            root.container(top, |top| {
                top.lazy_list(interfaces::INTERFACE, move || listed.keys().cloned().collect(), fill);
            });
        }
    }
}

/// Entries that were stored while a vendor had the module may stay, or be deleted.
pub(super) fn check_change(before: &Node, after: &Node) -> Result<(), Error> {
    let [before, after] = [before, after].map(|root| ietf_interfaces::Reader::of(root).interfaces());
    let Some(entry) = before.interface().changed_entries(after.interface()).into_iter().find_map(|it| it.2)
    else {
        return Ok(());
    };
    let message = "the interfaces are the host's, and the agent only shows them";
    Err(Error::new(Tag::OperationNotSupported, message)
        .at([after.to_step(), entry.to_step()].into_iter().collect()))
}

fn read() -> io::Result<BTreeMap<Key, Interface>> {
    let netlink = Netlink::for_routes()?;
    let mut addresses = BTreeMap::<u32, BTreeMap<_, _>>::new();
    for address in netlink.addresses()? {
        // An interface can have an IPv4 address twice, with two prefixes. The model has room for one.
        addresses.entry(address.link).or_default().entry(address.ip).or_insert(address);
    }
    let mut interfaces = BTreeMap::new();
    for (link, state) in netlink.links()? {
        // The kernel takes names that are no text.
        if is_name(&link.name) {
            let addresses = addresses.remove(&link.index).unwrap_or_default();
            interfaces.insert(interface::key(&*link.name), Interface { link, state, addresses });
        }
    }
    Ok(interfaces)
}

impl Interface {
    fn write(&self, out: &mut interface::Writer) {
        let Self { link, state, addresses } = self;
        let octets: Vec<_> = state.address.iter().map(|octet| format!("{octet:02x}")).collect();
        out.r#type(self.kind())
            .enabled(state.is_enabled)
            .oper_status(self.status())
            .phys_address((!octets.is_empty()).then(|| octets.join(":")));
        if state.has_ipv4 {
            out.ipv4(|out| {
                out.mtu(Some(link.mtu.min(u16::MAX.into())).filter(|&mtu| mtu >= 68));
                for address in addresses.values().filter(|it| it.ip.is_ipv4()) {
                    out.address(address.ip, |out| _ = out.prefix_length(address.prefix_length));
                }
            });
        }
        if let Some(mtu) = state.ipv6_mtu {
            out.ipv6(|out| {
                out.mtu(Some(mtu).filter(|&mtu| mtu >= 1280));
                for address in addresses.values().filter(|it| it.ip.is_ipv6()) {
                    let is_temporary = address.flags & libc::IFA_F_TEMPORARY != 0;
                    out.address(address.ip, |out| {
                        out.prefix_length(address.prefix_length)
                            .origin(is_temporary.then_some(IpAddressOrigin::Random))
                            .status(status(address));
                    });
                }
            });
        }
    }

    fn kind(&self) -> &'static str {
        match (self.link.driver.as_deref(), self.link.kind) {
            (Some("bridge"), _) => types::BRIDGE,
            (Some("bond" | "team"), _) => types::IEEE8023AD_LAG,
            (Some("vlan"), _) => types::L2VLAN,
            (Some("dummy" | "vrf"), _) => types::PROP_VIRTUAL,
            (Some("geneve" | "gretap" | "ip6gre" | "ip6gretap" | "vxlan" | "wireguard"), _)
            | (Some("tun"), libc::ARPHRD_NONE)
            | (_, libc::ARPHRD_TUNNEL | libc::ARPHRD_TUNNEL6 | libc::ARPHRD_SIT | libc::ARPHRD_IPGRE) => {
                types::TUNNEL
            }
            (_, libc::ARPHRD_ETHER) => types::ETHERNET_CSMACD,
            (_, libc::ARPHRD_LOOPBACK) => types::SOFTWARE_LOOPBACK,
            (_, libc::ARPHRD_PPP) => types::PPP,
            (_, libc::ARPHRD_INFINIBAND) => types::INFINIBAND,
            _ => types::OTHER,
        }
    }

    fn status(&self) -> OperStatus {
        match self.state.operation.into() {
            libc::IF_OPER_UP => OperStatus::Up,
            libc::IF_OPER_DOWN => OperStatus::Down,
            libc::IF_OPER_TESTING => OperStatus::Testing,
            libc::IF_OPER_DORMANT => OperStatus::Dormant,
            libc::IF_OPER_NOTPRESENT => OperStatus::NotPresent,
            libc::IF_OPER_LOWERLAYERDOWN => OperStatus::LowerLayerDown,
            _ => OperStatus::Unknown,
        }
    }
}

/// An address that has one of these flags may have later ones too.
fn status(address: &Address) -> Status {
    let flags = [
        (libc::IFA_F_DADFAILED, Status::Duplicate),
        (libc::IFA_F_OPTIMISTIC, Status::Optimistic),
        (libc::IFA_F_TENTATIVE, Status::Tentative),
        (libc::IFA_F_DEPRECATED, Status::Deprecated),
    ];
    flags
        .into_iter()
        .find(|(flag, _)| address.flags & flag != 0)
        .map_or(Status::Preferred, |(_, status)| status)
}
