//! The state of `client` and `session-sender`.

use std::sync::Arc;

use super::interval::{self, Parameters};
use super::{binary, list};
use crate::results::{self, Record};
use crate::twamp::client::{Client, Link, Negotiated, Status, TestView};
use crate::twamp::component::Roles;
use crate::twamp::message::Accept;
use crate::twamp::mode::Modes;
use crate::yang::model::ippmd_results::groupings::{monitoring_state, recording_state};
use crate::yang::{Builder, Key};

pub(super) fn write(out: &mut Builder, roles: &Arc<Roles>) {
    let client = roles.client.lock();
    if client.has_connections() {
        out.container("client", |out| {
            list(out, "ctrl-connection", roles, |roles| roles.client.lock().connection_names(), connection);
        });
    }
    if client.has_sessions() {
        out.container("session-sender", |out| {
            out.container("history", |out| {
                results::state::recording_state(recording_state::Writer::of(out), &roles.services.results)
            });
            list(out, "test-session", roles, |roles| roles.client.lock().session_names(), session);
        });
    }
}

fn connection(roles: &Roles, key: &Key, out: &mut Builder) -> Option<()> {
    let link = roles.client.lock().link(key.values().next()?)?;
    let scheduler = link.scheduler.lock();
    out.leaf("state", if scheduler.connected > 0 { "active" } else { "idle" })
        .leaf("open-connections", scheduler.connected)
        .leaf("repeat-count", scheduler.repeat_count())
        .optional("reason", scheduler.reason());
    if let Some(Negotiated { local, mode, set_up, server_start_time }) = &scheduler.negotiated {
        out.leaf("client-tcp-port", local.port())
            .leaf("server-start-time", server_start_time)
            .leaf("selected-mode", mode.bits())
            .leaf("dscp-ecn-selected", mode.has(Modes::DSCP_ECN));
        if mode.protects_control() {
            out.leaf("token", binary(&set_up.token)).leaf("client-iv", binary(&set_up.iv));
        }
    }
    list(out, "test-session-request", &link, Link::request_names, request);
    Some(())
}

fn request(link: &Link, key: &Key, out: &mut Builder) -> Option<()> {
    let TestView { answer, parameters, reason, .. } = link.view(key.values().next()?)?;
    out.optional("state", answer.map(Accept::name)).optional("reason", reason);
    if let Some(parameters) = parameters {
        out.leaf("sid", parameters.sid).leaf("sender-udp-port", parameters.sender.port());
    }
    Some(())
}

fn session(roles: &Roles, key: &Key, out: &mut Builder) -> Option<()> {
    let name = key.values().next()?;
    let (registered, connection_name) = {
        let client = roles.client.lock();
        (client.test(name)?, client.link_of_request(name))
    };
    let view = connection_name.as_ref().and_then(|(_, link)| link.view(name));
    registered.catch_up();
    out.optional("ctrl-connection-name", connection_name.map(|(name, _)| name));
    match view {
        Some(view) => test(out, view),
        None => {
            out.container("results", |out| {
                out.leaf("status", "waiting").leaf("reason", Client::NO_REQUEST);
            });
        }
    }
    out.container("results", |out| {
        results::state::monitoring_state(monitoring_state::Writer::of(out), &registered);
        list(
            out,
            "history-stats",
            &registered,
            |test| test.series().ids().into_iter().map(Key::new).collect(),
            history,
        );
    });
    Some(())
}

fn test(out: &mut Builder, view: TestView) {
    // The model has no word for a test that has ended well.
    let (state, status) = match view.status {
        Status::Running => (Some("active"), "running"),
        Status::Scheduled => (Some("active"), "scheduled"),
        Status::Waiting => (view.has_failed.then_some("failure"), "waiting"),
        Status::Idle => (None, "idle"),
        Status::Disabled => (None, "disabled"),
    };
    out.optional("state", state).container("results", |out| {
        out.leaf("status", status).optional("reason", view.reason).leaf("completed-runs", view.completed);
    });
    let Some((progress, counters)) = view.counts else { return };
    out.leaf("sent-packets", progress.sent as u32)
        .leaf("rcv-packets", counters.received as u32)
        .optional("last-sent-seq", counters.last_sent)
        .optional("last-rcv-seq", counters.last_received);
    out.container("results", |out| {
        let has = |bits| view.parameters.as_ref().is_some_and(|it| Modes(it.mode).contains(bits));
        out.container("latest-run", |out| {
            out.leaf("late-packets", progress.late)
                .leaf("duplicate-packets", progress.duplicates)
                .leaf("bad-hmac", progress.unauthentic)
                .optional("wrong-padding", has(Modes::REFLECT_OCTETS).then_some(counters.wrong_padding))
                .optional("forward-ecn", counters.forward_ecn)
                .optional("ecn-changed", has(Modes::DSCP_ECN).then_some(counters.ecn_changed));
        });
        if let Some((tally, parameters)) = progress.current.zip(view.parameters) {
            out.container("current-stats", |out| interval::write(out, &parameters, &tally.summarize()));
        }
    });
}

fn history(test: &results::Test, key: &Key, out: &mut Builder) -> Option<()> {
    let record: Record<Parameters> = test.series().record(key.parse()?)?;
    interval::write(out, &record.parameters, &record.summary);
    Some(())
}
