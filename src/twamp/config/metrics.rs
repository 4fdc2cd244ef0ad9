//! `pm-reg-list`: holds a test to the fixed parameters of the registered metrics that it is to give.

use std::sync::Arc;

use crate::engine::Stream;
use crate::registry::{Entry, Traffic};
use crate::results::registered::{MAX_PROBES, PERCENTILE};
use crate::sys::udp::DEFAULT_TTL;
use crate::time::{MILLISECOND, Nanos};
use crate::twamp::client::{Padding, SessionRequest};
use crate::yang::model::ietf_twamp::twamp::client::ctrl_connection::test_session_request;
use crate::yang::model::ietf_twamp::twamp::session_sender::test_session;

/// The headers of a probe without protection and with it (RFC 5357, Section 4.1.2).
const HEADERS: [usize; 2] = [14, 48];

/// Fills in what the configuration leaves open, and refuses what it contradicts.
pub(super) fn apply(
    request_node: test_session_request::Reader<'_>,
    session: test_session::Reader<'_>,
    request: &mut SessionRequest,
) -> Result<(), String> {
    let ids = request_node.pm_reg_list().iter().map(|entry| entry.pm_index().to_string());
    let entries = ids.map(|id| Entry::find(&id)).collect::<Result<Vec<_>, _>>()?;
    let Some(first) = entries.first() else { return Ok(()) };
    let method = Entry::common_method(&entries)?;
    let Traffic::Udp { payload, spacing, .. } = method.traffic else {
        return Err(format!("metric {} is not measured with TWAMP", first.id));
    };
    let schedule = &mut request.schedule;
    let stream = Stream::from(spacing);
    let threshold =
        session.as_measurement_parameters().loss_threshold().map(|millis| Nanos::from(millis) * MILLISECOND);
    let is_uncut = |mean| stream.interval() == mean && matches!(stream, Stream::Poisson { .. });
    let conflicts = [
        (test_session_request::TEST_PACKET_DSCP, request.dscp != 0),
        (test_session::TTL, request.ttl != DEFAULT_TTL),
        (test_session::ECN, request.ecn != 0),
        (
            test_session_request::PADDING_LENGTH,
            matches!(request.padding, Padding::Octets(it) if !HEADERS.map(|size| payload - size).contains(&it)),
        ),
        (test_session::LOSS_THRESHOLD, threshold.is_some_and(|it| it != method.loss_threshold)),
        (
            "the packet distribution",
            match schedule.stream {
                Stream::Poisson { mean, longest: None } => !is_uncut(mean),
                given => given != stream,
            },
        ),
    ];
    if let Some((leaf, _)) = conflicts.iter().find(|(_, conflicts)| *conflicts) {
        return Err(format!(
            "{leaf} departs from the fixed parameters of metric {0}; see `ippmd metrics {0}`",
            first.id
        ));
    }
    let in_interval = schedule.method.intervals.map(|it| (it.length / stream.interval()).unsigned_abs());
    if schedule.count.into_iter().chain(in_interval).min().is_none_or(|most| most > MAX_PROBES.unsigned_abs())
    {
        return Err(format!("for registered metrics, a run or an interval has at most {MAX_PROBES} probes"));
    }

    let measuring = Arc::make_mut(&mut schedule.method);
    measuring.loss_threshold = method.loss_threshold;
    measuring.exact = true;
    if let Err(place) = measuring.percentiles.binary_search(&PERCENTILE.into()) {
        measuring.percentiles.insert(place, PERCENTILE.into());
    }
    if request.padding == Padding::Even {
        request.padding = Padding::UpTo(payload);
    }
    schedule.stream = stream;
    request.metrics = entries.iter().map(|entry| entry.id).collect();
    Ok(())
}
