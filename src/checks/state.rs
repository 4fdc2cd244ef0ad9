//! What checks have measured, in the form of `ippmd-checks` and as metrics.

use std::sync::Arc;

use super::component::{Entry, Table};
use super::kind::{CheckKind, Details, TargetState};
use crate::datastore::{MetricFamily, StateLock};
use crate::results::{self, Record};
use crate::stats::{Cause, Phase, Spread, Summary};
use crate::time::SECOND;
use crate::yang::model::ippmd_checks;
use crate::yang::model::ippmd_checks::checks::check;
use crate::yang::model::ippmd_checks::groupings::{failures, phase, result, target_state};
use crate::yang::{Builder, Key};

/// The name and the help of each cause's counter, in the order of [`Cause::ALL`].
const COUNTERS: [(&str, &str); Cause::ALL.len()] = [
    ("ippmd_check_timeouts_total", "Probes that were not answered in time."),
    ("ippmd_check_unreachable_total", "Probes that met an ICMP error, or had no route."),
    ("ippmd_check_refused_total", "Probes that found the port closed."),
    ("ippmd_check_rcode_failures_total", "DNS responses with an RCODE that is not expected."),
    ("ippmd_check_status_failures_total", "HTTP responses with a status that is not expected."),
    ("ippmd_check_certificate_failures_total", "Probes that did not accept the server's certificate."),
    ("ippmd_check_tls_failures_total", "Probes whose TLS handshake failed for another reason."),
    ("ippmd_check_protocol_failures_total", "Probes whose connection broke, or whose response was not HTTP."),
    ("ippmd_check_redirect_failures_total", "Probes that met a redirect which they may not follow."),
];

pub(super) fn write(root: &mut Builder, table: &Arc<StateLock<Table>>) {
    let (for_keys, table) = (table.clone(), table.clone());
    ippmd_checks::Writer::of(root).checks(|out| {
        out.lazy_check(
            move || for_keys.read().keys().map(Key::new).collect(),
            move |key, out| {
                let entry = key.parse::<String>().and_then(|name| table.read().get(&name).cloned());
                entry.map(|entry| _ = out.state(|out| state(out, &entry))).is_some()
            },
        );
    });
}

fn state(out: &mut check::state::Writer, entry: &Entry) {
    entry.test.catch_up(false);
    let target = *entry.target_state.lock();
    write_target(out.as_target_state(), &target);
    out.failures(|out| write_failures(out, entry.kind, |cause| entry.failures.get(cause)));
    let series = entry.test.series().clone();
    if let Some(id) = entry.test.snapshot().latest.map(|latest| latest.id)
        && let Some(Record { parameters, summary }) = series.record(id)
    {
        out.latest(|out| result(out.interval_id(id).as_result(), &parameters, &summary));
    }
    let for_keys = series.clone();
    out.lazy_history(
        move || for_keys.ids().into_iter().map(Key::new).collect(),
        move |key, out| {
            let record = key.parse().and_then(|id| series.record::<Record<Details>>(id));
            record.map(|record| result(out.as_result(), &record.parameters, &record.summary)).is_some()
        },
    );
}

pub(super) fn result(out: &mut result::Writer, details: &Details, summary: &Summary) {
    let Details { kind, target, outcomes } = details;
    write_target(out.as_target_state(), target);
    results::state::interval_figures(out.as_interval_figures(), summary);
    out.failures(|out| write_failures(out, *kind, |cause| outcomes.failures[cause as usize]))
        .last_failure(outcomes.last_failure.as_deref());
    if matches!(kind, CheckKind::Tcp | CheckKind::Http) {
        out.syn_retransmissions(outcomes.syn_retransmissions);
    }
    if *kind == CheckKind::Http {
        let of = |phase: Phase| outcomes.phases[phase as usize];
        out.phases(|out| {
            out.connect(|out| write_phase(out, of(Phase::Connect)))
                .tls(|out| write_phase(out, of(Phase::Tls)))
                .first_byte(|out| write_phase(out, of(Phase::FirstByte)))
                .transfer(|out| write_phase(out, of(Phase::Transfer)));
        });
    }
}

fn write_target(out: &mut target_state::Writer, target: &TargetState) {
    out.address(target.destination.map(|it| it.ip()))
        .lookup_time(target.lookup_time)
        .status_code(target.status)
        .certificate_expiry(target.certificate_expiry);
}

fn write_failures(out: &mut failures::Writer, kind: CheckKind, count: impl Fn(Cause) -> u64) {
    let of = |cause| kind.can_have(cause).then(|| count(cause));
    out.timeout(of(Cause::Timeout))
        .unreachable(of(Cause::Unreachable))
        .refused(of(Cause::Refused))
        .rcode(of(Cause::Rcode))
        .status(of(Cause::Status))
        .certificate(of(Cause::Certificate))
        .tls(of(Cause::Tls))
        .protocol(of(Cause::Protocol))
        .redirect(of(Cause::Redirect));
}

fn write_phase(out: &mut phase::Writer, time: Option<Spread>) {
    if let Some(time) = time {
        out.min(time.min).avg(time.avg).max(time.max);
    }
}

pub(super) fn metrics(table: &Table) -> Vec<MetricFamily> {
    let family = |(name, help), figure: &dyn Fn(&Entry) -> Option<u64>| {
        let samples = table.iter().filter_map(|(name, entry)| Some((name.clone(), figure(entry)?))).collect();
        MetricFamily { name, help, label: "test", samples }
    };
    let counters = Cause::ALL.into_iter().zip(COUNTERS).map(|(cause, counter)| {
        family(counter, &|entry| entry.kind.can_have(cause).then(|| entry.failures.get(cause)))
    });
    let expiry = family(
        (
            "ippmd_check_certificate_expiry_timestamp_seconds",
            "When the first of the server's certificates ends.",
        ),
        &|entry| u64::try_from(entry.target_state.lock().certificate_expiry?.0 / SECOND).ok(),
    );
    counters.chain([expiry]).filter(|family| !family.samples.is_empty()).collect()
}
