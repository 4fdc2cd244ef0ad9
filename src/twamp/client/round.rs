//! One TCP connection of a link, and the runs that it carries.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::control::Grant;
use super::roster::Ticket;
use super::test::Run;
use super::{Control, Failure, Link};
use crate::engine::{Event, StartError};
use crate::results::Report;
use crate::sys::clock;
use crate::twamp::message::{Accept, Sid};
use crate::twamp::services::{now, sleep_until};
use crate::twamp::state::Announcer;

/// How long a round whose target has changed may take to stop its sessions.
const GRACE: Duration = Duration::from_secs(2);

pub(super) struct Round {
    link: Arc<Link>,
    ticket: Ticket,
    /// The runs that have not been given back.
    runs: Vec<Arc<Run>>,
    /// The sessions that the server has started and not been told to stop.
    started: Vec<(Sid, Arc<Run>)>,
}

impl Round {
    pub fn new(link: Arc<Link>, ticket: Ticket) -> Self {
        Self { link, ticket, runs: Vec::new(), started: Vec::new() }
    }

    pub async fn run(mut self) {
        let retired = self.ticket.retired.clone();
        let file = self.link.shared.services.engine.claim_file();
        let open = async {
            let file = file.map_err(StartError::from)?;
            Ok::<_, Failure>((Control::open(&self.ticket.target).await?, file))
        };
        let (connected, failure) = match retired.run_until_cancelled(open).await {
            Some(Ok((control, _file))) => {
                self.link.change(|roster| roster.connect(control.facts.clone()));
                let overdue = async {
                    retired.cancelled().await;
                    tokio::time::sleep(GRACE).await;
                };
                tokio::select! {
                    outcome = self.converse(control) => (true, outcome.err()),
                    () = overdue => (true, None),
                }
            }
            outcome => (false, outcome.and_then(Result::err)),
        };
        self.link.change(|roster| {
            let now = now();
            roster.connected -= usize::from(connected);
            self.runs.iter().for_each(|run| roster.end_run(run, failure.as_ref(), now.monotonic));
            roster.end_round(&self.ticket, failure.as_ref(), &now);
        });
    }

    async fn converse(&mut self, mut control: Control) -> Result<(), Failure> {
        let (link, id, individual) = (self.link.clone(), self.ticket.id, control.is_individual());
        let mut changes = link.changed.subscribe();
        loop {
            let due = link.roster.lock().take_on(id, &now());
            if !due.is_empty() {
                if !individual {
                    link.change(|roster| roster.seal(id));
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
                let roster = link.roster.lock();
                let is_open = roster.is_open(id);
                let goes_on = !all_over || is_open && roster.is_standing() && self.runs.is_empty();
                goes_on.then(|| is_open.then(|| roster.next_ready(&now())).flatten())
            };
            let Some(next) = next else { break };
            // Without individual control a finished run waits for the rest, so that they repeat together.
            let ended = match individual {
                true => stopped,
                false => self.runs.iter().filter(|run| run.is_abandoned()).cloned().collect(),
            };
            self.give_back(ended.into_iter().map(|run| (run, None)).collect());
            tokio::select! {
                failure = control.broken() => return Err(failure),
                _ = changes.changed() => {}
                () = sleep_until(next) => {}
            }
        }
        link.change(|roster| roster.seal(id));
        control.close().await;
        Ok(())
    }

    /// Asks for a session for each run, and starts those that are granted.
    async fn negotiate(&mut self, control: &mut Control, due: Vec<Arc<Run>>) -> Result<(), Failure> {
        self.runs.extend(due.iter().cloned());
        let (mut granted, mut dropped) = (Vec::new(), Vec::new());
        for run in due {
            if run.is_abandoned() {
                dropped.push((run, None));
                continue;
            }
            match control.request(&run.plan.wish, &self.link.shared.services.engine).await {
                Ok(grant) => granted.push((run, grant)),
                Err(failure) if failure.spares_connection() => dropped.push((run, Some(failure))),
                Err(failure) => return Err(failure),
            }
        }
        if !granted.is_empty() {
            let answers =
                control.start(&granted.iter().map(|(_, grant)| grant.sid).collect::<Vec<_>>()).await?;
            for (run, grant) in granted {
                match answers.get(&grant.sid).copied().unwrap_or(Accept::Failure) {
                    Accept::Ok => {
                        self.started.push((grant.sid, run.clone()));
                        self.launch(run, grant);
                    }
                    refusal => dropped.push((run, Some(Failure::StartRefused(refusal)))),
                }
            }
        }
        self.give_back(dropped);
        Ok(())
    }

    fn launch(&self, run: Arc<Run>, grant: Grant) {
        let (shared, mut roster) = (&self.link.shared, self.link.roster.lock());
        let Some(test) = roster.test_of(&run).filter(|_| !run.is_abandoned()) else { return };
        let Some(series) = shared.series.lock().get(&run.name).cloned() else { return };
        let (parameters, notifier) = (grant.parameters.clone(), shared.services.notifier.clone());
        let report: Arc<dyn Report> =
            Arc::new(Announcer { name: run.name.clone(), parameters: Some(parameters.clone()), notifier });
        let (start, (index, total)) =
            (run.plan.wish.start(&now()).map(|start| start + run.plan.wish.start_delay()), test.turn);
        let (mut record, changed) = (series.sink(&report), self.link.changed.clone());
        let sink = move |event| {
            let is_last = matches!(event, Event::Interval { last: true, .. });
            record(event);
            if is_last {
                run.finished.store(true, SeqCst);
                changed.send_replace(());
            }
        };
        let prober = grant.launch(&shared.services.engine, sink, |prober| {
            let prober = prober.on_path(series.is_available());
            match start {
                Some(start) => prober.starting_at(start),
                None => prober.spread(index, total),
            }
        });
        test.launched(parameters, prober);
    }

    fn give_back(&mut self, ended: Vec<(Arc<Run>, Option<Failure>)>) {
        if ended.is_empty() {
            return;
        }
        self.link.change(|roster| {
            let now = clock::monotonic();
            ended.iter().for_each(|(run, failure)| roster.end_run(run, failure.as_ref(), now));
            self.runs.retain(|run| roster.test_of(run).is_some());
        });
    }
}
