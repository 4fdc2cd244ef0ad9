//! The entries of the IANA Performance Metrics Registry that RFC 8912 defines, as one table.
//!
//! An [`Entry`] is a statistic of the packets of a [`Method`]. Entries with one method share a run.

mod decimal;
mod methods;

pub(crate) use decimal::Decimal;
pub(crate) use methods::{Method, PERIODIC_START_WINDOW, Spacing, Traffic};

use self::methods::{DNS, ICMP, ONE_WAY_PERIODIC, ONE_WAY_POISSON, ROUND_TRIP, TCP, VARIATION};

const URI_PREFIX: &str = "https://www.iana.org/assignments/performance-metrics/";

#[derive(Debug, PartialEq)]
pub(crate) struct Entry {
    pub id: u16,
    pub name: &'static str,
    pub method: &'static Method,
    pub output: Output,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Output {
    Percentile95,
    /// Of each delay less the least one (RFC 5481, Section 4.2).
    Variation95,
    Mean,
    Min,
    Max,
    StdDev,
    LossRatio,
    ResponseTimes,
    ResponseLosses,
    Handshake,
    LossCount,
}

#[rustfmt::skip]
pub(crate) static ENTRIES: [Entry; 26] = {
    use Output::*;
    const fn entry(id: u16, name: &'static str, method: &'static Method, output: Output) -> Entry {
        Entry { id, name, method, output }
    }
    [
        entry(1, "RTDelay_Active_IP-UDP-Periodic_RFC8912sec4_Seconds_95Percentile", &ROUND_TRIP, Percentile95),
        entry(2, "RTLoss_Active_IP-UDP-Periodic_RFC8912sec4_Percent_LossRatio", &ROUND_TRIP, LossRatio),
        entry(3, "OWPDV_Active_IP-UDP-Periodic_RFC8912sec5_Seconds_95Percentile", &VARIATION, Variation95),
        entry(4, "RTDNS_Active_IP-UDP-Poisson_RFC8912sec6_Seconds_Raw", &DNS, ResponseTimes),
        entry(5, "RLDNS_Active_IP-UDP-Poisson_RFC8912sec6_Logical_Raw", &DNS, ResponseLosses),
        entry(6, "OWDelay_Active_IP-UDP-Poisson-Payload250B_RFC8912sec7_Seconds_95Percentile", &ONE_WAY_POISSON, Percentile95),
        entry(7, "OWDelay_Active_IP-UDP-Poisson-Payload250B_RFC8912sec7_Seconds_Mean", &ONE_WAY_POISSON, Mean),
        entry(8, "OWDelay_Active_IP-UDP-Poisson-Payload250B_RFC8912sec7_Seconds_Min", &ONE_WAY_POISSON, Min),
        entry(9, "OWDelay_Active_IP-UDP-Poisson-Payload250B_RFC8912sec7_Seconds_Max", &ONE_WAY_POISSON, Max),
        entry(10, "OWDelay_Active_IP-UDP-Poisson-Payload250B_RFC8912sec7_Seconds_StdDev", &ONE_WAY_POISSON, StdDev),
        entry(11, "OWLoss_Active_IP-UDP-Poisson-Payload250B_RFC8912sec7_Percent_LossRatio", &ONE_WAY_POISSON, LossRatio),
        entry(12, "OWDelay_Active_IP-UDP-Periodic20m-Payload142B_RFC8912sec8_Seconds_95Percentile", &ONE_WAY_PERIODIC, Percentile95),
        entry(13, "OWDelay_Active_IP-UDP-Periodic20m-Payload142B_RFC8912sec8_Seconds_Mean", &ONE_WAY_PERIODIC, Mean),
        entry(14, "OWDelay_Active_IP-UDP-Periodic20m-Payload142B_RFC8912sec8_Seconds_Min", &ONE_WAY_PERIODIC, Min),
        entry(15, "OWDelay_Active_IP-UDP-Periodic20m-Payload142B_RFC8912sec8_Seconds_Max", &ONE_WAY_PERIODIC, Max),
        entry(16, "OWDelay_Active_IP-UDP-Periodic20m-Payload142B_RFC8912sec8_Seconds_StdDev", &ONE_WAY_PERIODIC, StdDev),
        entry(17, "OWLoss_Active_IP-UDP-Periodic20m-Payload142B_RFC8912sec8_Percent_LossRatio", &ONE_WAY_PERIODIC, LossRatio),
        entry(18, "RTDelay_Active_IP-ICMP-SendOnRcv_RFC8912sec9_Seconds_Mean", &ICMP, Mean),
        entry(19, "RTDelay_Active_IP-ICMP-SendOnRcv_RFC8912sec9_Seconds_Min", &ICMP, Min),
        entry(20, "RTDelay_Active_IP-ICMP-SendOnRcv_RFC8912sec9_Seconds_Max", &ICMP, Max),
        entry(21, "RTLoss_Active_IP-ICMP-SendOnRcv_RFC8912sec9_Percent_LossRatio", &ICMP, LossRatio),
        entry(22, "RTDelay_Passive_IP-TCP_RFC8912sec10_Seconds_Mean", &TCP, Mean),
        entry(23, "RTDelay_Passive_IP-TCP_RFC8912sec10_Seconds_Min", &TCP, Min),
        entry(24, "RTDelay_Passive_IP-TCP_RFC8912sec10_Seconds_Max", &TCP, Max),
        entry(25, "RTDelay_Passive_IP-TCP-HS_RFC8912sec10_Seconds_Singleton", &TCP, Handshake),
        entry(26, "RTLoss_Passive_IP-TCP_RFC8912sec10_Packet_Count", &TCP, LossCount),
    ]
};

impl Entry {
    /// By its ID, its name or its URI.
    pub fn find(text: &str) -> Result<&'static Self, String> {
        let name = text.strip_prefix(URI_PREFIX).unwrap_or(text);
        let found = ENTRIES.iter().find(|entry| entry.name == name || text.parse() == Ok(entry.id));
        found.ok_or_else(|| format!("{text:?} is none of the registered metrics 1 to 26"))
    }

    pub fn with_id(id: u16) -> Option<&'static Self> {
        ENTRIES.iter().find(|entry| entry.id == id)
    }

    /// The method that all of `entries` have.
    pub fn common_method(entries: &[&Self]) -> Result<&'static Method, String> {
        let first = entries.first().ok_or("no metric is chosen")?;
        match entries.iter().find(|other| other.method != first.method) {
            None => Ok(first.method),
            Some(other) => Err(format!(
                "metrics {} and {} have different streams, so they cannot share a run",
                first.id, other.id
            )),
        }
    }

    pub fn uri(&self) -> String {
        format!("{URI_PREFIX}{}", self.name)
    }

    /// For a run that departs from a fixed parameter (RFC 8911, Section 7.1.2).
    pub fn private_name(&self) -> String {
        format!("Priv_{}", self.name.replace(&format!("RFC8912sec{}", self.method.section), ""))
    }

    pub fn unit(&self) -> &'static str {
        self.name.rsplit('_').nth(1).unwrap_or_default()
    }

    /// What the registry calls the output.
    pub fn statistic(&self) -> &'static str {
        self.name.rsplit('_').next().unwrap_or_default()
    }
}

impl Output {
    pub fn meaning(self) -> &'static str {
        match self {
            Self::Percentile95 => "the least delay that 95% of the packets do not exceed",
            Self::Variation95 => "the 95th percentile of delay, less the least delay",
            Self::Mean => "the mean delay",
            Self::Min => "the least delay",
            Self::Max => "the greatest delay",
            Self::StdDev => "the standard deviation of delay, in its population form",
            Self::LossRatio => "the share of the packets sent that did not arrive within Tmax",
            Self::ResponseTimes => "for each query, its time, the delay of its response and the RCODE",
            Self::ResponseLosses => "for each query, the same as metric 4, and 1 if it was lost",
            Self::Handshake => "the delay from the SYN to the ACK that ends the handshake",
            Self::LossCount => "the segments lost in both directions",
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_entry_is_found_by_id_name_or_uri() {
        for (entry, id) in ENTRIES.iter().zip(1..) {
            for text in [id.to_string(), entry.name.to_owned(), entry.uri()] {
                assert_eq!(Entry::find(&text).map(|found| found.id), Ok(id));
            }
            assert!(entry.name.contains(&format!("_RFC8912sec{}_", entry.method.section)));
        }
        for text in ["0", "27", "", &ENTRIES[0].name.to_lowercase()] {
            assert!(Entry::find(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_private_name_has_no_specification() {
        assert_eq!(ENTRIES[3].private_name(), "Priv_RTDNS_Active_IP-UDP-Poisson__Seconds_Raw");
    }
}
