//! Reads what the configurations of all active tests share: addresses, and the groupings of `ippmd-results`.

use std::net::IpAddr;

use super::alarms::{Metric, Rules, Statistic, Threshold};
use crate::engine::{self, BindError, StartError};
use crate::stats::{AvailabilityRule, Direction, Intervals, Method, Percent};
use crate::time::{MILLISECOND, Nanos};
use crate::yang::{Error, Node, Tag};

/// Completes with `measurement-parameters` the `method` that a system's own model gives.
pub(crate) fn method(test: &Node, mut method: Method) -> Result<Method, Error> {
    if let Some(millis) = test.get::<Nanos>("loss-threshold") {
        method.loss_threshold = millis * MILLISECOND;
    }
    match (&mut method.intervals, test.get("align-intervals") == Some(true)) {
        (Some(Intervals { aligned, .. }), wanted) => *aligned = wanted,
        (None, true) => return Err(invalid("align-intervals needs a continuous test".into())),
        (None, false) => {}
    }
    method.bins = test.entries("delay-bin").filter_map(|bound| bound.as_str().parse().ok()).collect();
    if !method.bins.is_empty() {
        method.bins.push(0);
        method.bins.sort_unstable();
    }
    let (given, default) = (test.container("availability"), method.availability);
    method.availability = AvailabilityRule {
        slot: given.get::<Nanos>("slot-length").map_or(default.slot, |millis| millis * MILLISECOND),
        loss_threshold: given.get("loss-ratio").unwrap_or(default.loss_threshold),
        window: given.get("consecutive-slots").unwrap_or(default.window),
    };
    Ok(method)
}

/// Reads `monitoring-parameters`. A threshold on a figure that `method` never gives is refused.
pub(crate) fn rules(test: &Node, method: &Method) -> Result<Rules, Error> {
    let thresholds = test.entries("threshold").map(|entry| threshold(entry, method));
    Ok(Rules {
        history_size: test.get("history-size").unwrap_or_default(),
        thresholds: thresholds.collect::<Result<_, _>>()?,
    })
}

fn threshold(entry: &Node, method: &Method) -> Result<Threshold, Error> {
    let name = entry.text("name").unwrap_or_default().to_owned();
    let statistic = match entry.get::<Percent>("statistic") {
        Some(percent) if method.percentiles.contains(&percent) => Statistic::Percentile(percent),
        Some(percent) => {
            return Err(invalid(format!(
                "threshold {name:?}: the test does not report percentile {percent}"
            )));
        }
        None if entry.text("statistic") == Some("maximum") => Statistic::Maximum,
        None => Statistic::Average,
    };
    let metric = match entry.text("metric") {
        Some("delay") => Metric::Delay(statistic),
        Some("delay-variation") => Metric::Variation(statistic),
        _ => Metric::LossRatio,
    };
    let direction =
        Direction::ALL.into_iter().find(|direction| entry.text("direction") == Some(direction.name()));
    let direction = direction.unwrap_or(Direction::TwoWay);
    if metric == Metric::LossRatio && direction != Direction::TwoWay && !method.directional {
        return Err(invalid(format!("threshold {name:?}: one-way loss needs a stateful reflector")));
    }
    let raise = entry.get("raise").unwrap_or_default();
    Ok(Threshold { name, metric, direction, raise, clear: entry.get("clear").unwrap_or(raise) })
}

/// The `inet:ip-address` leaf `name`, unless it is absent or `any`. A zone names the `interface`.
pub(crate) fn address(
    node: &Node,
    name: &str,
    interface: &mut Option<Box<str>>,
) -> Result<Option<IpAddr>, Error> {
    node.text(name).filter(|&text| text != "any").map(|text| parse_address(name, text, interface)).transpose()
}

/// As [`address`], for a value of the leaf or leaf-list `name`.
pub(crate) fn parse_address(
    name: &str,
    text: &str,
    interface: &mut Option<Box<str>>,
) -> Result<IpAddr, Error> {
    let (address, zone) = text.split_once('%').map_or((text, None), |(address, zone)| (address, Some(zone)));
    if let Some(zone) = zone {
        let zone = zone.parse().ok().and_then(engine::interface_name).unwrap_or_else(|| zone.into());
        let known = interface.get_or_insert(zone.clone());
        if *known != zone {
            return Err(invalid(format!("{name} is on {zone}, but the session is on {known}")));
        }
    }
    let address: IpAddr =
        address.parse().map_err(|_| invalid(format!("{name} {text} is not an IP address")))?;
    Ok(address.to_canonical())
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
