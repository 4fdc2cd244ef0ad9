//! `stamp-session-sender-state`.

use std::sync::Arc;

use super::interval::{self, Parameters};
use super::{SYNCHRONIZATION_SOURCES, Status, SweepView, by_id, keys};
use crate::engine::Progress;
use crate::results::{self, Record};
use crate::stamp::component::StampState;
use crate::stamp::tlv::Flagged;
use crate::stamp::tlv::request::{Answers, Delivery};
use crate::stamp::tlv::routing::request::Verdict;
use crate::yang::Key;
use crate::yang::model::ietf_stamp::stamp_state::stamp_session_sender_state;
use crate::yang::model::ietf_stamp::stamp_state::stamp_session_sender_state::test_session_state::{
    self, SenderSessionState, extensions,
};
use crate::yang::model::ippmd_stamp::groupings::flagged_tlvs;
use crate::yang::model::ippmd_stamp::{RequestVerdict, TimestampMethod};
use crate::yang::typed::Union;

/// By their code points, from 1 (RFC 8972, Section 5.5).
const TIMESTAMP_METHODS: &[TimestampMethod] =
    &[TimestampMethod::Hardware, TimestampMethod::Software, TimestampMethod::ControlPlane];

/// A copy of one session's state, to be written without a lock.
pub(in crate::stamp) struct SenderView {
    pub status: Status,
    pub progress: Progress,
    pub parameters: Option<Arc<Parameters>>,
    /// The SSID and the answers to TLVs, unless it speaks TWAMP Light.
    pub extensions: Option<(u16, Answers)>,
    pub sweep: Option<SweepView>,
    pub results: Arc<results::Test>,
}

pub(super) fn write(out: &mut stamp_session_sender_state::Writer, stamp_state: &Arc<StampState>) {
    out.history(|out| results::state::recording_state(out, &stamp_state.services.results));
    out.lazy_test_session_state(
        keys(stamp_state, |tables| tables.senders.ids()),
        by_id(stamp_state, session),
    );
}

fn session(stamp_state: &Arc<StampState>, id: u32, out: &mut test_session_state::Writer) -> Option<()> {
    let SenderView { status, progress, parameters, extensions, sweep, results: test } =
        stamp_state.tables.read().senders.view(id)?;
    let is_active = progress.current.is_some() || progress.pending;
    test.catch_up(!is_active && status != Status::Waiting);
    let status = match status {
        Status::Disabled => test_session_state::Status::Disabled,
        Status::Waiting => test_session_state::Status::Waiting,
        Status::Attached if progress.current.is_some() => test_session_state::Status::Running,
        Status::Attached if progress.pending => test_session_state::Status::Scheduled,
        Status::Attached => test_session_state::Status::Idle,
    };
    out.sender_session_state(if is_active { SenderSessionState::Active } else { SenderSessionState::Ready })
        .status(status)
        .reason(progress.local_error);
    if let Some((tally, parameters)) = progress.current.zip(parameters) {
        out.current_stats(|out| interval::current(out, &parameters, &tally.summarize()));
    }
    out.totals(|out| {
        out.late_packets(progress.late).duplicate_packets(progress.duplicates).bad_hmac(progress.unauthentic);
    });
    if let Some(sweep) = sweep {
        out.sweep(|out| sweep.write(out));
    }
    if let Some((ssid, answered)) = extensions {
        out.extensions(|out| answers(out.ssid(ssid), &answered));
    }
    results::state::monitoring_state(out.as_monitoring_state(), &test);

    let listed = test.clone();
    out.lazy_history_stats(
        move || listed.series().ids().into_iter().map(Key::new).collect(),
        move |key, out| {
            let record: Option<Record<Parameters>> = key.parse().and_then(|id| test.series().record(id));
            record.map(|record| interval::history(out, &record.parameters, &record.summary)).is_some()
        },
    );
    Some(())
}

fn answers(out: &mut extensions::Writer, answers: &Answers) {
    flagged(out.as_flagged_tlvs(), answers.flagged);
    if let Some(location) = &answers.location {
        out.location(|out| {
            out.source_ip(location.source_ip)
                .source_port(location.source_port)
                .destination_ip(location.destination_ip)
                .destination_port(location.destination_port)
                .source_mac(location.source_mac.as_ref());
        });
    }
    if let Some(clocks) = answers.timestamp_information {
        out.timestamp_information(|out| {
            out.ingress_source(named(SYNCHRONIZATION_SOURCES, clocks.ingress_source))
                .ingress_method(named(TIMESTAMP_METHODS, clocks.ingress_method))
                .egress_source(named(SYNCHRONIZATION_SOURCES, clocks.egress_source))
                .egress_method(named(TIMESTAMP_METHODS, clocks.egress_method));
        });
    }
    if let Some(class) = answers.class_of_service {
        out.class_of_service(|out| {
            out.forward_dscp(class.forward_dscp)
                .forward_ecn(class.forward_ecn)
                .reply_dscp_refused(class.reply_dscp_refused);
        });
    }
    if let Some(counts) = answers.direct_measurement {
        out.direct_measurement(|out| {
            out.sender_sent(counts.sender_sent)
                .reflector_received(counts.reflector_received)
                .reflector_sent(counts.reflector_sent);
        });
    }
    if let Some(follow_up) = answers.follow_up {
        out.follow_up_telemetry(|out| {
            out.sequence_number(follow_up.sequence_number)
                .timestamp(follow_up.timestamp)
                .method(named(TIMESTAMP_METHODS, follow_up.method));
        });
    }
    let verdict = |verdict| match verdict {
        Verdict::Honoured => RequestVerdict::Honoured,
        Verdict::Refused => RequestVerdict::Refused,
    };
    out.destination_node(answers.destination_node.map(verdict))
        .return_path(answers.return_path.map(verdict))
        .refused_replies(answers.destination_node.or(answers.return_path).map(|_| answers.refused_replies));
    out.access_report(answers.access_report.map(|delivery| match delivery {
        Delivery::Pending => extensions::AccessReport::Pending,
        Delivery::Acknowledged => extensions::AccessReport::Acknowledged,
        Delivery::Abandoned => extensions::AccessReport::Abandoned,
    }));
}

pub(super) fn flagged(out: &mut flagged_tlvs::Writer, flagged: Flagged) {
    out.unrecognized(flagged.unrecognized)
        .malformed(flagged.malformed)
        .integrity_failed(flagged.integrity_failed);
}

/// A code point by its name, if it has one.
fn named<E: Copy>(names: &[E], code: u8) -> Union<E, u8> {
    names.get(usize::from(code).wrapping_sub(1)).map_or(Union::Other(code), |&name| Union::Named(name))
}
