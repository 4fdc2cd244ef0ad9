//! Reads what the configurations of all tests share: addresses, and the groupings of `ippmd-results`.

use std::net::IpAddr;

use super::calendar::{RangeText, Zone};
use super::definition::{Definition, Ends, Label, SelfTrace};
use super::objectives::{Objective, Subject};
use super::thresholds::{Metric, Statistic, Threshold};
use crate::alarms::Severity;
use crate::engine::{BindError, StartError};
use crate::stats::{AvailabilityRule, Direction, Intervals, Method};
use crate::sys::scope::{Instance, Scope};
use crate::sys::udp::Treatment;
use crate::time::{MILLISECOND, Nanos, SECOND};
use crate::yang::model::ippmd_results as model;
use crate::yang::model::ippmd_results::groupings::objectives::{self, objective};
use crate::yang::model::ippmd_results::groupings::thresholds::{self, threshold};
use crate::yang::model::ippmd_results::groupings::{
    availability_parameters, identification, measurement_parameters, member_link, monitoring_parameters,
    network_instance, packet_steering, probe_treatment, time_range,
};
use crate::yang::typed::{Union, convert};
use crate::yang::{Error, Tag};

/// Completes with `measurement-parameters` the `method` that a system's own model gives.
pub(crate) fn method(test: measurement_parameters::Reader<'_>, mut method: Method) -> Result<Method, Error> {
    if let Some(millis) = test.loss_threshold() {
        method.loss_threshold = Nanos::from(millis) * MILLISECOND;
    }
    match (&mut method.intervals, test.align_intervals()) {
        (Some(Intervals { aligned, .. }), wanted) => *aligned = wanted,
        (None, true) => return Err(invalid("align-intervals needs a continuous test".into())),
        (None, false) => {}
    }
    method.bins = test.delay_bin().collect();
    if !method.bins.is_empty() {
        method.bins.push(0);
        method.bins.sort_unstable();
    }
    method.availability = availability(test.as_availability_parameters());
    Ok(method)
}

pub(crate) fn availability(test: availability_parameters::Reader<'_>) -> AvailabilityRule {
    let given = test.availability();
    AvailabilityRule {
        slot: Nanos::from(given.slot_length()) * MILLISECOND,
        loss_threshold: given.loss_ratio().parse().unwrap_or(AvailabilityRule::default().loss_threshold),
        window: given.consecutive_slots().into(),
    }
}

impl Definition {
    /// Reads `monitoring-parameters`. It refuses nothing, so that a test which cannot run is still named.
    pub fn read(test: monitoring_parameters::Reader<'_>, ends: Ends) -> Self {
        let history_size = test.history_size().into();
        let parts =
            Self::read_parts(test.as_identification(), test.as_thresholds(), test.as_objectives(), ends);
        let self_trace = test.self_trace().map(|given| SelfTrace {
            refresh: Nanos::from(given.refresh_interval()) * SECOND,
            probes: given.probes(),
            finds_mtu: given.find_mtu(),
        });
        Self { history_size, self_trace, ..parts }
    }

    /// As [`Self::read`], for a model that has its own history size.
    pub fn read_parts(
        test: identification::Reader<'_>,
        thresholds: thresholds::Reader<'_>,
        objectives: objectives::Reader<'_>,
        ends: Ends,
    ) -> Self {
        let labels = test.label().iter().map(|it| Label { name: it.name().into(), value: it.value().into() });
        let mut labels: Vec<_> = labels.collect();
        labels.sort_unstable();
        Self {
            description: test.description().filter(|text| !text.is_empty()).map(String::from),
            labels,
            ends,
            thresholds: thresholds.threshold().iter().map(read_threshold).collect(),
            objectives: objectives.objective().iter().map(read_objective).collect(),
            ..Self::default()
        }
    }

    /// Refuses what the schema cannot. `lacks` says why the test never gives a threshold's figure.
    pub fn check(&self, lacks: impl Fn(&Threshold) -> Option<String>) -> Result<(), Error> {
        if self.self_trace.is_some() && !cfg!(feature = "trace") {
            return Err(invalid("self-trace needs an agent that is built with the feature `trace`".into()));
        }
        if self.self_trace.is_some() && self.ends.member_link.is_some() {
            return Err(invalid("a micro session cannot be traced; remove self-trace".into()));
        }
        for (index, label) in self.labels.iter().enumerate() {
            if let Some(other) = self.labels[..index].iter().find(|it| it.identifier() == label.identifier())
            {
                let (first, second) = (&other.name, &label.name);
                return Err(invalid(format!("the labels {first:?} and {second:?} are one to Prometheus")));
            }
        }
        for objective in &self.objectives {
            let lacking = like_threshold(objective).and_then(|threshold| lacks(&threshold));
            if let Some(cause) = objective.fault().map(String::from).or(lacking) {
                return Err(invalid(format!("objective {:?}: {cause}", objective.name)));
            }
        }
        match self.thresholds.iter().find_map(|threshold| Some((&threshold.name, lacks(threshold)?))) {
            Some((name, cause)) => Err(invalid(format!("threshold {name:?}: {cause}"))),
            None => Ok(()),
        }
    }
}

/// Why probes that are measured by `method` never give a threshold's figure.
pub(crate) fn probes_lack(method: &Method, threshold: &Threshold) -> Option<String> {
    match threshold.metric {
        Metric::Delay(Statistic::Percentile(percent)) | Metric::Variation(Statistic::Percentile(percent))
            if !method.percentiles.contains(&percent) =>
        {
            Some(format!("the test does not report percentile {percent}"))
        }
        Metric::LossRatio if threshold.direction != Direction::TwoWay && !method.directional => {
            Some("one-way loss needs a stateful reflector".to_owned())
        }
        _ => None,
    }
}

/// Also gives the zone that its times are in.
pub(super) fn read_time_range<'a>(
    given: time_range::Reader<'a>,
    default_zone: &Zone,
) -> Result<(RangeText<'a>, Zone), Error> {
    let zone = given.time_zone().map_or_else(|| Ok(default_zone.clone()), Zone::parse).map_err(invalid)?;
    Ok((RangeText { from: given.from(), to: given.to(), period: given.period() }, zone))
}

fn read_threshold(entry: threshold::Reader<'_>) -> Threshold {
    let statistic = match entry.statistic() {
        Union::Named(model::Statistic::Average) => Statistic::Average,
        Union::Named(model::Statistic::Maximum) => Statistic::Maximum,
        Union::Other(percent) => percent.parse().map_or(Statistic::Average, Statistic::Percentile),
    };
    let raise = entry.raise().parse().unwrap_or_default();
    Threshold {
        name: entry.name().to_owned(),
        metric: match entry.metric() {
            model::ThresholdMetric::Delay => Metric::Delay(statistic),
            model::ThresholdMetric::DelayVariation => Metric::Variation(statistic),
            model::ThresholdMetric::LossRatio => Metric::LossRatio,
            model::ThresholdMetric::RemarkedPackets => Metric::RemarkedPackets,
        },
        direction: entry.direction().into(),
        raise,
        clear: entry.clear().and_then(|text| text.parse().ok()).unwrap_or(raise),
        severity: entry.severity().into(),
    }
}

fn read_objective(entry: objective::Reader<'_>) -> Objective {
    let direction = entry.direction().into();
    Objective {
        name: entry.name().to_owned(),
        subject: match entry.metric() {
            model::ObjectiveMetric::Availability => Subject::Availability,
            model::ObjectiveMetric::LossRatio => Subject::Loss(direction),
            model::ObjectiveMetric::Delay => {
                Subject::Delay(direction, entry.percentile().parse().unwrap_or_default())
            }
        },
        limit: entry.limit().parse().unwrap_or_default(),
        critical_limit: entry.critical_limit().and_then(|text| text.parse().ok()),
    }
}

/// A threshold that needs the same figure, unless every test has that.
fn like_threshold(objective: &Objective) -> Option<Threshold> {
    let (metric, direction) = match objective.subject {
        Subject::Availability => return None,
        Subject::Loss(direction) => (Metric::LossRatio, direction),
        Subject::Delay(direction, _) => (Metric::Delay(Statistic::Average), direction),
    };
    let (name, limit) = (objective.name.clone(), objective.limit);
    Some(Threshold { name, metric, direction, raise: limit, clear: limit, severity: Severity::Minor })
}

convert!(model::Direction => Direction: TwoWay, Forward, Backward);
convert!(Direction => model::Direction: TwoWay, Forward, Backward);
convert!(model::Severity => Severity: Indeterminate, Warning, Minor, Major, Critical);
convert!(Severity => model::Severity: Indeterminate, Warning, Minor, Major, Critical);

/// An address as it was configured, with its port if it has one.
pub(crate) fn end(address: &str, port: Option<u16>) -> String {
    match port {
        Some(port) if address.contains(':') => format!("[{address}]:{port}"),
        Some(port) => format!("{address}:{port}"),
        None => address.to_owned(),
    }
}

/// A value of the `inet:ip-address` leaf or leaf-list `name`. A zone names the interface of `scope`.
pub(crate) fn parse_address(name: &str, text: &str, scope: &mut Scope) -> Result<IpAddr, Error> {
    // What a mandatory leaf reads as in a stored configuration that lacks it.
    if text.is_empty() {
        return Err(invalid(format!("{name} is missing")));
    }
    let (address, zone) = text.split_once('%').map_or((text, None), |(address, zone)| (address, Some(zone)));
    if let Some(zone) = zone {
        let zone =
            zone.parse().ok().and_then(|index| scope.interface_name(index)).unwrap_or_else(|| zone.into());
        let known = scope.interface.get_or_insert(zone.clone());
        if *known != zone {
            return Err(invalid(format!("{name} is on {zone}, but the session is on {known}")));
        }
    }
    let address: IpAddr =
        address.parse().map_err(|_| invalid(format!("{name} {text} is not an IP address")))?;
    Ok(address.to_canonical())
}

pub(crate) fn instance(given: network_instance::Reader<'_>) -> Instance {
    Instance::named(given.network_instance())
}

pub(crate) fn member_link(given: member_link::Reader<'_>) -> Option<&str> {
    Some(given.member_link()).filter(|name| !name.is_empty())
}

/// Refuses what cannot be done on a member link.
pub(crate) fn check_treatment(treatment: Treatment, scope: &Scope) -> Result<(), Error> {
    match treatment.may_fragment && scope.member_link.is_some() {
        true => Err(invalid("the probes of a micro session cannot be fragmented".into())),
        false => Ok(()),
    }
}

pub(crate) fn packet_steering(given: packet_steering::Reader<'_>) -> Treatment {
    Treatment { fwmark: given.fwmark().unwrap_or(0), priority: given.priority(), may_fragment: false }
}

pub(crate) fn probe_treatment(given: probe_treatment::Reader<'_>) -> Treatment {
    Treatment { may_fragment: given.fragment(), ..packet_steering(given.as_packet_steering()) }
}

impl From<BindError> for Error {
    fn from(error: BindError) -> Self {
        let tag = match error {
            BindError::InUse(_) => Tag::InUse,
            BindError::TooManyFiles(_) => Tag::ResourceDenied,
            _ => Tag::OperationFailed,
        };
        Self::new(tag, error.to_string())
    }
}

impl From<StartError> for Error {
    fn from(error: StartError) -> Self {
        match error {
            StartError::Bind(error) => error.into(),
            error => invalid(error.to_string()),
        }
    }
}

pub(crate) fn invalid(message: String) -> Error {
    Error::new(Tag::InvalidValue, message)
}
