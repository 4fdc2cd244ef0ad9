//! One TCP connection of a link, and the runs that it carries.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::control::AcceptedSession;
use super::scheduler::RoundSetup;
use super::test::Run;
use super::{Control, Failure, Link, SessionRequest};
use crate::engine::{Event, StartError};
use crate::sys::clock;
use crate::sys::scope::{Scope, StalenessCheck};
use crate::time::{Nanos, SECOND};
use crate::twamp::message::{Accept, Sid};
use crate::twamp::services::sleep_until;

/// How long a round whose target has changed may take to stop its sessions.
const GRACE: Duration = Duration::from_secs(2);
const LINK_CHECK_INTERVAL: Nanos = SECOND;

pub(super) struct Round {
    link: Arc<Link>,
    setup: RoundSetup,
    /// The runs that have not been given back.
    runs: Vec<Arc<Run>>,
    /// The sessions that the server has started and not been told to stop.
    started: Vec<(Sid, Arc<Run>)>,
}

impl Round {
    pub fn new(link: Arc<Link>, setup: RoundSetup) -> Self {
        Self { link, setup, runs: Vec::new(), started: Vec::new() }
    }

    pub async fn run(mut self) {
        let retired = self.setup.retired.clone();
        let file = self.link.context.services.engine.claim_file();
        let open = async {
            let file = file.map_err(StartError::from)?;
            Ok::<_, Failure>((Control::open(&self.setup.target).await?, file))
        };
        let (connected, failure) = match retired.run_until_cancelled(open).await {
            Some(Ok((control, _file))) => {
                self.link.change(|scheduler| scheduler.connect(control.negotiated.clone()));
                let overdue = async {
                    retired.cancelled().await;
                    tokio::time::sleep(GRACE).await;
                };
                tokio::select! {
                    outcome = self.run_sessions(control) => (true, outcome.err()),
                    () = overdue => (true, None),
                }
            }
            outcome => (false, outcome.and_then(Result::err)),
        };
        self.link.change(|scheduler| {
            let now = clock::now();
            scheduler.connected -= usize::from(connected);
            self.runs.iter().for_each(|run| scheduler.end_run(run, failure.as_ref(), now.monotonic));
            scheduler.end_round(&self.setup, failure.as_ref(), &now);
        });
    }

    async fn run_sessions(&mut self, mut control: Control) -> Result<(), Failure> {
        let link = self.link.clone();
        let id = self.setup.id;
        let individual = control.is_individual();
        let mut changes = link.changed.subscribe();
        let mut next_link_check = clock::monotonic() + LINK_CHECK_INTERVAL;
        loop {
            let due = link.scheduler.lock().begin_due_runs(id, &clock::now());
            if !due.is_empty() {
                if !individual {
                    link.change(|scheduler| scheduler.stop_taking_runs(id));
                }
                self.negotiate(&mut control, due).await?;
            }

            let all_over = self.runs.iter().all(|run| run.is_over());
            let over = self.started.extract_if(.., |(_, run)| all_over || individual && run.is_over());
            let (sids, stopped): (Vec<_>, Vec<_>) = over.unzip();
            if !sids.is_empty() {
                control.stop(&sids).await?;
            }
            let next = {
                let scheduler = link.scheduler.lock();
                let is_open = scheduler.is_open(id);
                let goes_on = !all_over || is_open && scheduler.stays_open_idle() && self.runs.is_empty();
                goes_on.then(|| is_open.then(|| scheduler.next_ready(&clock::now())).flatten())
            };
            let Some(next) = next else { break };
            // Without individual control a finished run waits for the rest, so that they repeat together.
            let ended = match individual {
                true => stopped,
                false => self.runs.iter().filter(|run| run.is_abandoned()).cloned().collect(),
            };
            self.end_runs(ended.into_iter().map(|run| (run, None)).collect());
            let has_micro_sessions = self.runs.iter().any(|run| run.plan.request.member_link.is_some());
            tokio::select! {
                () = sleep_until(has_micro_sessions.then_some(next_link_check)) => {
                    self.follow_member_links();
                    next_link_check = clock::monotonic() + LINK_CHECK_INTERVAL;
                }
                failure = control.broken() => return Err(failure),
                _ = changes.changed() => {}
                () = sleep_until(next) => {}
            }
        }
        link.change(|scheduler| scheduler.stop_taking_runs(id));
        control.close().await;
        Ok(())
    }

    /// Asks for a session for each run, and starts those that are granted.
    async fn negotiate(&mut self, control: &mut Control, due: Vec<Arc<Run>>) -> Result<(), Failure> {
        self.runs.extend(due.iter().cloned());
        let mut accepted = Vec::new();
        let mut dropped = Vec::new();
        for run in due {
            if run.is_abandoned() {
                dropped.push((run, None));
                continue;
            }
            match control.request(&run.plan.request, &self.link.context.services.engine).await {
                Ok(session) => accepted.push((run, session)),
                Err(failure) if failure.leaves_connection_usable() => dropped.push((run, Some(failure))),
                Err(failure) => return Err(failure),
            }
        }
        if !accepted.is_empty() {
            let answers =
                control.start(&accepted.iter().map(|(_, session)| session.sid).collect::<Vec<_>>()).await?;
            for (run, session) in accepted {
                match answers.get(&session.sid).copied().unwrap_or(Accept::Failure) {
                    Accept::Ok => {
                        self.started.push((session.sid, run.clone()));
                        self.launch(run, session);
                    }
                    refusal => dropped.push((run, Some(Failure::StartRefused(refusal)))),
                }
            }
        }
        self.link.report(&mut self.link.scheduler.lock());
        self.end_runs(dropped);
        Ok(())
    }

    fn launch(&self, run: Arc<Run>, session: AcceptedSession) {
        let context = &self.link.context;
        let mut scheduler = self.link.scheduler.lock();
        let Some(test) = scheduler.test_of(&run).filter(|_| !run.is_abandoned()) else { return };
        let Some(results) = context.tests.lock().get(&run.name).cloned() else { return };
        results.set_flow(Some(session.flow()));
        let parameters = session.parameters.clone();
        let start = run.plan.request.start(&clock::now()).map(|start| start + run.plan.request.start_delay());
        let (index, total) = test.stagger;
        let has_successor = test.launch();
        let window = results.take_window();
        let is_available = results.is_available();
        let stored_parameters = Arc::new(parameters.clone());
        let prober_state = test.prober_state.clone();
        let changed = self.link.changed.clone();
        let for_sink = results.clone();
        let sink = move |event| {
            let is_last = matches!(event, Event::Interval { last: true, .. });
            match for_sink.take_event(event, &stored_parameters) {
                Some(state) if !run.is_over() => *prober_state.lock() = state,
                _ if is_last => run.finished.store(true, SeqCst),
                _ => return,
            }
            changed.send_replace(());
        };
        let prober = session.launch(&context.services.engine, sink, |prober| {
            let prober = prober.on_path(is_available).in_succession(window, has_successor);
            match start {
                Some(start) => prober.starting_at(start),
                None => prober.spread(index, total),
            }
        });
        test.attach(parameters, prober, results);
    }

    /// Ends each micro session whose link has left its aggregate, since the rest of its probes would pass for loss.
    fn follow_member_links(&mut self) {
        let mut check = StalenessCheck::default();
        let mut ended = Vec::new();
        for run in &self.runs {
            let SessionRequest { interface, member_link: member_link @ Some(_), .. } = &run.plan.request
            else {
                continue;
            };
            let instance = self.setup.target.scope.instance.clone();
            let scope = Scope { instance, interface: interface.clone(), member_link: member_link.clone() };
            let mut scheduler = self.link.scheduler.lock();
            let Some((prober, reflector)) = scheduler.test_of(run).and_then(|test| test.sending()) else {
                continue;
            };
            if check.is_stale(&scope, prober.binding().scope()) {
                ended.push((run.clone(), Some(Failure::MemberLinkGone(scope))));
            } else {
                prober.follow_next_hop(reflector);
            }
        }
        self.end_runs(ended);
    }

    fn end_runs(&mut self, ended: Vec<(Arc<Run>, Option<Failure>)>) {
        if ended.is_empty() {
            return;
        }
        self.link.change(|scheduler| {
            let now = clock::monotonic();
            ended.iter().for_each(|(run, failure)| scheduler.end_run(run, failure.as_ref(), now));
            self.runs.retain(|run| scheduler.test_of(run).is_some());
        });
    }
}
