//! What the two ends of any test must be like.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use super::{BindError, Endpoint};
use crate::sys::udp::{MAX_PAYLOAD, is_unicast};

/// Why a sender cannot start.
#[derive(Debug, thiserror::Error)]
pub(crate) enum StartError {
    #[error("{0} is not the address of one host")]
    NotUnicast(IpAddr),
    #[error("{0} and {1} are of different address families")]
    Families(IpAddr, IpAddr),
    #[error("{0} is link-local, so it needs a zone or an interface")]
    NoZone(IpAddr),
    #[error("a micro session needs an address of its own, and not {0}")]
    Unspecified(IpAddr),
    #[error("a probe of {0} bytes is longer than the {MAX_PAYLOAD} that UDP can carry")]
    TooLong(usize),
    #[error(transparent)]
    Bind(#[from] BindError),
}

/// Whether probes of `size` bytes could ever be sent from `source` to `reflector`, and be answered.
pub(crate) fn check_ends(source: &Endpoint, reflector: SocketAddr, size: usize) -> Result<(), StartError> {
    let from = source.address.ip();
    let to = reflector.ip();
    if from.is_ipv4() != to.is_ipv4() {
        return Err(StartError::Families(from, to));
    }
    if !is_unicast(to) {
        return Err(StartError::NotUnicast(to));
    }
    if !is_unicast(from) && !from.is_unspecified() {
        return Err(StartError::NotUnicast(from));
    }
    if from.is_unspecified() && source.scope.member_link.is_some() {
        return Err(StartError::Unspecified(from));
    }
    let ends = [source.address, reflector];
    let has_zone = |end: &SocketAddr| matches!(end, SocketAddr::V6(end) if end.scope_id() != 0);
    if let Some(end) = ends.iter().find(|end| is_link_local(end.ip()))
        && source.scope.interface.is_none()
        && source.scope.member_link.is_none()
        && !ends.iter().any(has_zone)
    {
        return Err(StartError::NoZone(end.ip()));
    }
    match size {
        ..=MAX_PAYLOAD => Ok(()),
        size => Err(StartError::TooLong(size)),
    }
}

pub(crate) fn is_link_local(address: IpAddr) -> bool {
    matches!(address, IpAddr::V6(address) if address.is_unicast_link_local())
}

pub(crate) fn unspecified(family: IpAddr) -> IpAddr {
    if family.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() }
}
