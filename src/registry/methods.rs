//! The seven methods of RFC 8912, with their fixed parameters.

use crate::time::{MILLISECOND, Nanos, SECOND};

/// dT: a periodic stream starts at a random moment within this time (RFC 3432, Section 3).
pub(crate) const PERIODIC_START_WINDOW: Nanos = SECOND;

/// Every active method also fixes DSCP 0, a TTL of 255 and flow label 0.
#[derive(Debug, PartialEq)]
pub(crate) struct Method {
    /// Of RFC 8912.
    pub section: u8,
    /// Ours, since the registry has none.
    pub name: &'static str,
    pub traffic: Traffic,
    /// Tmax: a packet that takes longer is lost. A passive method has none, and this is zero.
    pub loss_threshold: Nanos,
    pub run_time_parameters: &'static [&'static str],
    pub roles: [&'static str; 2],
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Traffic {
    Udp {
        payload: usize,
        spacing: Spacing,
        is_one_way: bool,
    },
    /// A Poisson stream of queries, from this port and to it.
    Dns {
        port: u16,
    },
    /// Echo requests, each sent once the one before is settled.
    Icmp {
        payload: usize,
    },
    /// One connection that is only watched.
    Tcp,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Spacing {
    Periodic { interval: Nanos },
    Poisson { mean: Nanos, longest: Nanos },
}

const EVERY_20_MS: Spacing = Spacing::Periodic { interval: 20 * MILLISECOND };

const fn udp(section: u8, name: &'static str, payload: usize, spacing: Spacing, is_one_way: bool) -> Method {
    Method {
        section,
        name,
        traffic: Traffic::Udp { payload, spacing, is_one_way },
        loss_threshold: 3 * SECOND,
        run_time_parameters: &["Src", "Dst", "T0", "Tf"],
        roles: ["Src", "Dst"],
    }
}

pub(super) static ROUND_TRIP: Method = udp(4, "udp-round-trip", 100, EVERY_20_MS, false);
pub(super) static VARIATION: Method = udp(5, "udp-variation", 200, EVERY_20_MS, true);
pub(super) static ONE_WAY_POISSON: Method =
    udp(7, "udp-poisson", 250, Spacing::Poisson { mean: SECOND, longest: 30 * SECOND }, true);
pub(super) static ONE_WAY_PERIODIC: Method = udp(8, "udp-periodic", 142, EVERY_20_MS, true);

pub(super) static DNS: Method = Method {
    section: 6,
    name: "dns",
    traffic: Traffic::Dns { port: 53 },
    loss_threshold: 5 * SECOND,
    run_time_parameters: &["Src", "Dst", "T0", "Tf", "Reciprocal_lambda", "Trunc", "ID", "QNAME", "QTYPE"],
    roles: ["Src", "Dst"],
};

pub(super) static ICMP: Method = Method {
    section: 9,
    name: "icmp",
    traffic: Traffic::Icmp { payload: 32 },
    loss_threshold: 3 * SECOND,
    run_time_parameters: &["Src", "Dst", "T0", "incT", "Count"],
    roles: ["Src", "Dst"],
};

pub(super) static TCP: Method = Method {
    section: 10,
    name: "passive-tcp",
    traffic: Traffic::Tcp,
    loss_threshold: 0,
    run_time_parameters: &["Src", "Dst", "T0", "Tf", "TTL"],
    roles: ["host A", "host B"],
};

impl Method {
    /// Each with its value, in words.
    pub fn fixed_parameters(&self) -> Vec<(&'static str, String)> {
        let seconds = |span: Nanos| format!("{} s", span as f64 / SECOND as f64);
        let (packets, stream) = match self.traffic {
            Traffic::Udp { payload, spacing, .. } => (
                format!("UDP with {payload} bytes of payload"),
                match spacing {
                    Spacing::Periodic { interval } => {
                        format!("periodic, incT {}, dT {}", seconds(interval), seconds(PERIODIC_START_WINDOW))
                    }
                    Spacing::Poisson { mean, longest } => {
                        format!("Poisson, Reciprocal_lambda {}, Trunc {}", seconds(mean), seconds(longest))
                    }
                },
            ),
            Traffic::Dns { port } => (
                format!("one recursive DNS query of class IN, from and to UDP port {port}"),
                "Poisson".into(),
            ),
            Traffic::Icmp { payload } => {
                (format!("ICMP echo with {payload} random bytes of payload"), "send on receive".into())
            }
            Traffic::Tcp => return vec![("Packets", "one TCP connection with DSCP 0 and timestamps".into())],
        };
        vec![
            ("Packets", packets + "; DSCP 0, TTL 255, flow label 0"),
            ("Stream", stream),
            ("Tmax", seconds(self.loss_threshold)),
        ]
    }
}
