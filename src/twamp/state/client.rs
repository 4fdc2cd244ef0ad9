//! The state of `client` and `session-sender`.

use std::sync::Arc;

use super::interval::{self, Parameters};
use super::{binary, entries, keys};
use crate::results::state::{monitoring_state, recording_state};
use crate::results::{Record, Test};
use crate::twamp::client::{Client, Link, Negotiated, Status, TestView};
use crate::twamp::component::Roles;
use crate::twamp::mode::Modes;
use crate::yang::Key;
use crate::yang::model::ietf_twamp::twamp::client::ctrl_connection::{self, test_session_request};
use crate::yang::model::ietf_twamp::twamp::session_sender::test_session::{self, results};
use crate::yang::model::ietf_twamp::{ControlClientConnectionState, SenderSessionState, twamp};

pub(super) fn write(out: &mut twamp::Writer, roles: &Arc<Roles>) {
    let client = &roles.client;
    if client.has_connections() {
        out.client(|out| {
            out.lazy_ctrl_connection(
                keys(roles, |roles| roles.client.connection_names()),
                entries(roles, connection),
            );
        });
    }
    if client.has_sessions() {
        out.session_sender(|out| {
            out.history(|out| recording_state(out, &roles.services.results));
            out.lazy_test_session(keys(roles, |roles| roles.client.session_names()), entries(roles, session));
        });
    }
}

fn connection(roles: &Roles, key: &Key, out: &mut ctrl_connection::Writer) -> Option<()> {
    let link = roles.client.link(key.values().next()?)?;
    let scheduler = link.scheduler.lock();
    let state = match scheduler.connected {
        0 => ControlClientConnectionState::Idle,
        _ => ControlClientConnectionState::Active,
    };
    out.state(state)
        .open_connections(scheduler.connected)
        .repeat_count(scheduler.repeat_count())
        .reason(scheduler.reason());
    if let Some(Negotiated { local, mode, set_up, server_start_time }) = &scheduler.negotiated {
        out.client_tcp_port(local.port())
            .server_start_time(server_start_time)
            .selected_mode(mode.bits())
            .dscp_ecn_selected(mode.has(Modes::DSCP_ECN));
        if mode.protects_control() {
            out.token(binary(&set_up.token)).client_iv(binary(&set_up.iv));
        }
    }
    out.lazy_test_session_request(keys(&link, Link::request_names), entries(&link, request));
    Some(())
}

fn request(link: &Link, key: &Key, out: &mut test_session_request::Writer) -> Option<()> {
    let TestView { answer, parameters, reason, .. } = link.view(key.values().next()?)?;
    out.state(answer).reason(reason);
    if let Some(parameters) = parameters {
        out.sid(parameters.sid).sender_udp_port(parameters.sender.port());
    }
    Some(())
}

fn session(roles: &Roles, key: &Key, out: &mut test_session::Writer) -> Option<()> {
    let name = key.values().next()?;
    let registered = roles.client.test(name)?;
    let connection_name = roles.client.link_of_request(name);
    let view = connection_name.as_ref().and_then(|(_, link)| link.view(name));
    registered
        .catch_up(view.as_ref().is_some_and(|view| matches!(view.status, Status::Idle | Status::Disabled)));
    out.ctrl_connection_name(connection_name.map(|(name, _)| name));
    match view {
        Some(view) => test(out, view),
        None => _ = out.results(|out| _ = out.status(results::Status::Waiting).reason(Client::NO_REQUEST)),
    }
    out.results(|out| {
        monitoring_state(out.as_monitoring_state(), &registered);
        out.lazy_history_stats(
            keys(&registered, |test| test.series().ids().into_iter().map(Key::new).collect()),
            entries(&registered, history),
        );
    });
    Some(())
}

fn test(out: &mut test_session::Writer, view: TestView) {
    // The model has no word for a test that has ended well.
    let (state, status) = match view.status {
        Status::Running => (Some(SenderSessionState::Active), results::Status::Running),
        Status::Scheduled => (Some(SenderSessionState::Active), results::Status::Scheduled),
        Status::Waiting => (view.has_failed.then_some(SenderSessionState::Failure), results::Status::Waiting),
        Status::Idle => (None, results::Status::Idle),
        Status::Disabled => (None, results::Status::Disabled),
    };
    out.state(state).results(|out| _ = out.status(status).reason(view.reason).completed_runs(view.completed));
    let Some((progress, counters)) = view.counts else { return };
    out.sent_packets(progress.sent as u32)
        .rcv_packets(counters.received as u32)
        .last_sent_seq(counters.last_sent)
        .last_rcv_seq(counters.last_received);
    out.results(|out| {
        let has = |bits| view.parameters.as_ref().is_some_and(|it| Modes(it.mode).contains(bits));
        out.latest_run(|out| {
            out.late_packets(progress.late)
                .duplicate_packets(progress.duplicates)
                .bad_hmac(progress.unauthentic)
                .wrong_padding(has(Modes::REFLECT_OCTETS).then_some(counters.wrong_padding))
                .forward_ecn(counters.forward_ecn)
                .ecn_changed(has(Modes::DSCP_ECN).then_some(counters.ecn_changed));
        });
        if let Some((tally, parameters)) = progress.current.zip(view.parameters) {
            out.current_stats(|out| interval::write(out, &parameters, &tally.summarize()));
        }
    });
}

fn history(test: &Test, key: &Key, out: &mut results::history_stats::Writer) -> Option<()> {
    let record: Record<Parameters> = test.series().record(key.parse()?)?;
    interval::write(out.as_interval(), &record.parameters, &record.summary);
    Some(())
}
