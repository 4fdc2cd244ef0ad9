//! A sender's `sweep`.

use crate::engine::Endpoint;
use crate::results::config::invalid;
use crate::stamp::sender::Profile;
use crate::stats::{Sweep, SweptField};
use crate::sys::udp::MAX_FLOW_LABEL;
use crate::time::{MICROSECOND, Nanos};
use crate::yang::Error;
use crate::yang::model::ietf_stamp::stamp::stamp_session_sender::test_session::sweep::{Field, Reader};

pub(super) fn read(given: Reader<'_>) -> Sweep {
    Sweep {
        field: match given.field() {
            Field::SourcePort => SweptField::SourcePort,
            Field::FlowLabel => SweptField::FlowLabel,
        },
        flows: given.flows(),
        min_probes: given.min_probes().into(),
        delay_margin: Nanos::from(given.delay_margin()) * MICROSECOND,
    }
}

/// Zero in a sweep over ports.
pub(super) fn first_flow_label(given: Reader<'_>) -> u32 {
    if given.field() == Field::FlowLabel { given.first_flow_label() } else { 0 }
}

pub(super) fn check(sweep: Option<Sweep>, source: &Endpoint, profile: &Profile) -> Result<(), Error> {
    let Some(Sweep { field, flows, .. }) = sweep else { return Ok(()) };
    let tlvs = profile.extensions.as_ref().map(|extensions| &extensions.tlvs);
    let (name, first, most) = match field {
        SweptField::SourcePort => ("port", source.address.port().into(), u16::MAX.into()),
        SweptField::FlowLabel => ("label", profile.flow_label, MAX_FLOW_LABEL),
    };
    let fault = match field {
        _ if first + u32::from(flows) - 1 > most => {
            format!("{flows} flows from {name} {first} go beyond {most}")
        }
        _ if source.scope.member_link.is_some() => {
            "a micro session has one path; remove sweep or member-link".to_owned()
        }
        SweptField::FlowLabel if source.address.is_ipv4() => {
            "IPv4 has no flow label; sweep over source-port instead".to_owned()
        }
        SweptField::SourcePort if tlvs.is_some_and(|tlvs| tlvs.direct_measurement || tlvs.follow_up) => {
            "a reflector counts each source port apart, so direct-measurement and follow-up-telemetry mean \
             nothing in a sweep over ports"
                .to_owned()
        }
        _ => return Ok(()),
    };
    Err(invalid(fault))
}
