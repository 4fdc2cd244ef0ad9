//! `stamp-session-sender-state`.

use std::sync::Arc;

use super::interval::{self, Parameters};
use super::{SYNCHRONIZATION_SOURCES, Status, sessions};
use crate::engine::Progress;
use crate::results::{self, Record};
use crate::stamp::component::StampState;
use crate::stamp::tlv::Flagged;
use crate::stamp::tlv::request::{Answers, Delivery};
use crate::yang::model::ippmd_results::groupings::{monitoring_state, recording_state};
use crate::yang::{Builder, Key};

/// By their code points, from 1 (RFC 8972, Section 5.5).
const TIMESTAMP_METHODS: &[&str] = &["hardware", "software", "control-plane"];

/// A copy of one session's state, to be written without a lock.
pub(in crate::stamp) struct SenderView {
    pub status: Status,
    pub progress: Progress,
    pub parameters: Option<Arc<Parameters>>,
    /// The SSID and the answers to TLVs, unless it speaks TWAMP Light.
    pub extensions: Option<(u16, Answers)>,
    pub results: Arc<results::Test>,
}

pub(super) fn write(out: &mut Builder, stamp_state: &Arc<StampState>) {
    out.container("history", |out| {
        results::state::recording_state(recording_state::Writer::of(out), &stamp_state.services.results)
    });
    sessions(out, "test-session-state", stamp_state, |tables| tables.senders.ids(), session);
}

fn session(stamp_state: &Arc<StampState>, id: u32, out: &mut Builder) -> Option<()> {
    let SenderView { status, progress, parameters, extensions, results: test } =
        stamp_state.tables.lock().senders.view(id)?;
    test.catch_up();
    let is_active = progress.current.is_some() || progress.pending;
    let status = match status {
        Status::Disabled => "disabled",
        Status::Waiting => "waiting",
        Status::Attached if progress.current.is_some() => "running",
        Status::Attached if progress.pending => "scheduled",
        Status::Attached => "idle",
    };
    out.leaf("sender-session-state", if is_active { "active" } else { "ready" })
        .leaf("status", status)
        .optional("reason", progress.local_error);
    if let Some((tally, parameters)) = progress.current.zip(parameters) {
        out.container("current-stats", |out| interval::write(out, &parameters, &tally.summarize()));
    }
    out.container("totals", |out| {
        out.leaf("late-packets", progress.late)
            .leaf("duplicate-packets", progress.duplicates)
            .leaf("bad-hmac", progress.unauthentic);
    });
    if let Some((ssid, answered)) = extensions {
        out.container("extensions", |out| answers(out.leaf("ssid", ssid), &answered));
    }
    results::state::monitoring_state(monitoring_state::Writer::of(out), &test);

    let listed = test.clone();
    let fill = move |key: &Key, out: &mut Builder| {
        let record: Option<Record<Parameters>> = key.parse().and_then(|id| test.series().record(id));
        record.map(|record| interval::write(out, &record.parameters, &record.summary)).is_some()
    };
    out.lazy_list("history-stats", move || listed.series().ids().into_iter().map(Key::new).collect(), fill);
    Some(())
}

fn answers(out: &mut Builder, answers: &Answers) {
    flagged(out, answers.flagged);
    if let Some(location) = &answers.location {
        out.container("location", |out| {
            out.optional("source-ip", location.source_ip)
                .optional("source-port", location.source_port)
                .optional("destination-ip", location.destination_ip)
                .optional("destination-port", location.destination_port)
                .optional("source-mac", location.source_mac.as_ref());
        });
    }
    if let Some(clocks) = answers.timestamp_information {
        out.container("timestamp-information", |out| {
            out.leaf("ingress-source", named(SYNCHRONIZATION_SOURCES, clocks.ingress_source))
                .leaf("ingress-method", named(TIMESTAMP_METHODS, clocks.ingress_method))
                .leaf("egress-source", named(SYNCHRONIZATION_SOURCES, clocks.egress_source))
                .leaf("egress-method", named(TIMESTAMP_METHODS, clocks.egress_method));
        });
    }
    if let Some(class) = answers.class_of_service {
        out.container("class-of-service", |out| {
            out.leaf("forward-dscp", class.forward_dscp)
                .leaf("forward-ecn", class.forward_ecn)
                .leaf("reply-dscp-refused", class.reply_dscp_refused);
        });
    }
    if let Some(counts) = answers.direct_measurement {
        out.container("direct-measurement", |out| {
            out.leaf("sender-sent", counts.sender_sent)
                .leaf("reflector-received", counts.reflector_received)
                .leaf("reflector-sent", counts.reflector_sent);
        });
    }
    if let Some(follow_up) = answers.follow_up {
        out.container("follow-up-telemetry", |out| {
            out.leaf("sequence-number", follow_up.sequence_number)
                .leaf("timestamp", follow_up.timestamp)
                .leaf("method", named(TIMESTAMP_METHODS, follow_up.method));
        });
    }
    let delivery = answers.access_report.map(|delivery| match delivery {
        Delivery::Pending => "pending",
        Delivery::Acknowledged => "acknowledged",
        Delivery::Abandoned => "abandoned",
    });
    out.optional("access-report", delivery);
}

/// The `flagged-tlvs` grouping.
pub(super) fn flagged(out: &mut Builder, flagged: Flagged) {
    out.leaf("unrecognized", flagged.unrecognized)
        .leaf("malformed", flagged.malformed)
        .leaf("integrity-failed", flagged.integrity_failed);
}

fn named(names: &[&str], code: u8) -> String {
    names.get(usize::from(code).wrapping_sub(1)).map_or_else(|| code.to_string(), |&name| name.to_owned())
}
