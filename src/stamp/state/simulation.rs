//! The parameters of a made-up session.

use std::net::Ipv4Addr;
use std::sync::Arc;

use super::interval::Parameters;
use crate::results::SessionParameters;
use crate::time::{Format, MICROSECOND, Nanos};

pub(crate) fn simulated_parameters(session: u32, interval: Nanos) -> Arc<impl SessionParameters> {
    Arc::new(Parameters {
        sender: ([192, 0, 2, 1], 50_000).into(),
        reflector: (Ipv4Addr::from_bits(0xc612_0001 + session), 862).into(),
        zone: None,
        padding: 30,
        interval: (interval / MICROSECOND) as u32,
        dscp: 46,
        format: Format::Ntp,
        percentiles: [95.0, 99.0, 99.9].map(|percent| Some(percent.into())),
    })
}
