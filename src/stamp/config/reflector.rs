//! `stamp-session-reflector`.

use std::num::NonZeroU32;

use super::{parse, security, tlv_keys};
use crate::engine::{BindError, Binding, Engine, StartError, is_link_local};
use crate::results::config::{instance, invalid, packet_steering, parse_address};
use crate::stamp::chains::Lookup;
use crate::stamp::keys::KeyChain;
use crate::stamp::peers;
use crate::stamp::reflector::{Behaviour, Pattern};
use crate::stamp::state::SYNCHRONIZATION_SOURCES;
use crate::stamp::tlv::answer::Policy;
use crate::stamp::tlv::routing::answer::Permitted;
use crate::sys::scope::Scope;
use crate::sys::udp::{Socket, is_unicast};
use crate::time::{Nanos, SECOND};
use crate::yang::Error;
use crate::yang::model::ietf_stamp::stamp::stamp_session_reflector::{self, test_session};
use crate::yang::model::ietf_stamp::{SessionDscpMode, SessionReflectorMode};
use crate::yang::typed::Union;

/// A reflector's `test-session`.
#[derive(Clone, Debug, PartialEq)]
pub(in crate::stamp) struct Entry {
    pub pattern: Pattern,
    pub behaviour: Behaviour,
}

impl Entry {
    pub fn read(session: test_session::Reader<'_>, chains: &Lookup<'_>) -> Result<Self, Error> {
        let keys = security(session.as_session_security(), chains);
        let dscp = match session.dscp_handling_mode() {
            SessionDscpMode::CopyReceivedValue => None,
            SessionDscpMode::UseConfiguredValue => Some(session.dscp_value()),
        };
        let tlvs = session.process_tlvs().then(|| policy(session.extensions(), dscp, keys.as_ref(), chains));
        let behaviour = Behaviour {
            dscp,
            format: session.reflector_timestamp_format().into(),
            tlvs: tlvs.transpose()?,
            keys,
            ssid: session.ssid(),
            rate_limit: session.rate_limit().and_then(NonZeroU32::new),
            uses_kernel: cfg!(feature = "kernel-reflector") && session.kernel(),
            treatment: packet_steering(session.as_packet_steering()),
        };
        Ok(Self { pattern: pattern(session)?, behaviour })
    }

    pub fn bind(&self, engine: &Engine) -> Result<Vec<Binding>, BindError> {
        self.behaviour.treatment.check_permission().map_err(BindError::Treatment)?;
        if self.pattern.micro_sessions {
            Socket::check_member_permission().map_err(BindError::Treatment)?;
        }
        self.pattern.bind(engine)
    }
}

pub(in crate::stamp) fn reflector_options(reflector: stamp_session_reflector::Reader<'_>) -> peers::Options {
    peers::Options {
        stateful: reflector.reflector_mode_state() == SessionReflectorMode::Stateful,
        ref_wait: Nanos::from(reflector.ref_wait()) * SECOND,
        max_peers: reflector.max_peers() as usize,
    }
}

fn pattern(session: test_session::Reader<'_>) -> Result<Pattern, Error> {
    let instance = instance(session.as_network_instance());
    let mut scope = Scope::of(instance).or_interface(session.interface().map(Box::from));
    let mut address =
        |name, text: Option<&str>| text.map(|text| parse_address(name, text, &mut scope)).transpose();
    let local = address(test_session::REFLECTOR_IP, session.reflector_ip().other())?;
    let peer = address(test_session::SENDER_IP, session.sender_ip().other())?;
    if let Some(group) = local.into_iter().chain(peer).find(|&it| !is_unicast(it) && !it.is_unspecified()) {
        return Err(StartError::NotUnicast(group).into());
    }
    if let Some((local, peer)) = local.zip(peer).filter(|(local, peer)| local.is_ipv4() != peer.is_ipv4()) {
        return Err(StartError::Families(peer, local).into());
    }
    if let Some(local) = local.filter(|&local| is_link_local(local) && scope.interface.is_none()) {
        return Err(StartError::NoZone(local).into());
    }
    let micro_sessions = session.micro_sessions();
    let has_address = local.is_some_and(|local| !local.is_unspecified());
    if micro_sessions && !(has_address && scope.interface.is_some() && session.process_tlvs()) {
        return Err(invalid("micro-sessions needs an interface, a reflector-ip and process-tlvs".into()));
    }
    let port = session.reflector_udp_port();
    Ok(Pattern { port, local, peer, peer_port: session.sender_udp_port().other(), scope, micro_sessions })
}

fn policy(
    extensions: test_session::extensions::Reader<'_>,
    dscp: Option<u8>,
    keys: Option<&KeyChain>,
    chains: &Lookup<'_>,
) -> Result<Policy, Error> {
    let listed = extensions.permitted_dscp().map(|dscp| 1 << dscp).reduce(|set: u64, dscp| set | dscp);
    let synchronization_source = match extensions.synchronization_source() {
        Union::Named(named) => {
            SYNCHRONIZATION_SOURCES.iter().zip(1..).find(|(it, _)| **it == named).map_or(0, |(_, code)| code)
        }
        Union::Other(code) => code,
    };
    Ok(Policy {
        keys: tlv_keys(extensions.hmac_key_chain(), keys, chains)?,
        report_location: extensions.report_location(),
        permitted_dscp: listed.or(dscp.map(|dscp| 1 << dscp)).unwrap_or(u64::MAX),
        synchronization_source,
        return_paths: Permitted {
            addresses: extensions.permitted_return_address().map(parse).collect::<Result<_, _>>()?,
            segments: extensions.permitted_return_segment().map(parse).collect::<Result<_, _>>()?,
        },
    })
}
