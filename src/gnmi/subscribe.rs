//! The Subscribe RPC (Section 3.5).

use std::time::{Duration, Instant};

use super::call::Call;
use super::changes::Changes;
use super::plan::{Detection, Group, Plan};
use super::proto::SubscribeRequest;
use super::proto::subscribe_request::Request;
use super::proto::subscription_list::Mode;
use super::request::{Context, refuse_extensions};
use super::status::{Code, Status};
use super::updates::{Rpc, Updates};
use super::wire;
use crate::budget::{Purpose, Reservation};
use crate::datastore::{Client, Datastore, Defaults, Filter, Query, Source, Watch};
use crate::time::Timestamp;
use crate::yang::{Error, Node, TreeWriter};

/// How much is gathered before it is sent.
const PART_BYTES: usize = 32 << 10;
/// As much as the call's own reservation covers.
const UNRESERVED_BYTES: usize = 64 << 10;
/// Changes that one group sends before the others have their turn.
const CHANGES_AT_ONCE: usize = 1000;
/// After changes have been sent, the next gather for this long. A write for each would cost more than the change.
const GATHERING_TIME: Duration = Duration::from_millis(20);

/// One group of a plan, as it is being sent.
struct Sender<'a> {
    datastore: &'a Datastore,
    client: &'a Client,
    query: Query,
    updates: Updates<'a>,
    /// When all is sent next.
    whole: Option<Schedule>,
    detector: Option<Detector>,
}

enum Detector {
    OnChange(Watch),
    Sampled {
        schedule: Schedule,
        /// What the client has.
        last: Node,
        memory: Reservation,
    },
}

struct Schedule {
    period: Duration,
    due: Instant,
}

pub(super) fn serve(call: &mut Call) -> Result<(), Status> {
    let (datastore, client) = (&*call.datastore.clone(), &call.client.clone());
    let memory = &datastore.budget.reservation(Purpose::Subscription);
    let context = Context { datastore, client, memory };
    let plan = Plan::read(context, call.first_message()?)?;
    call.release_request();
    match plan.mode {
        Mode::Stream => {
            datastore.check_as(client, "ietf-subscribed-notifications", "establish-subscription")?
        }
        Mode::Once | Mode::Poll => context.check_as("get")?,
    }
    let mut senders =
        plan.groups.iter().map(|group| Sender::new(context, group, call)).collect::<Result<Vec<_>, _>>()?;
    send_all(call, &mut senders, plan.updates_only)?;
    match plan.mode {
        Mode::Once => Ok(()),
        Mode::Stream => stream(call, &mut senders),
        Mode::Poll => {
            while let Some(request) = call.next_message::<SubscribeRequest>()? {
                refuse_extensions(&request.extension)?;
                if !matches!(request.request, Some(Request::Poll(_))) {
                    return Err(Status::invalid("this RPC has its subscription, and takes only `poll`"));
                }
                context.check_as("get")?;
                send_all(call, &mut senders, false)?;
            }
            Ok(())
        }
    }
}

/// Sends the present values, unless `is_silent`, and then `sync_response`.
fn send_all(call: &mut Call, senders: &mut [Sender<'_>], is_silent: bool) -> Result<(), Status> {
    for sender in senders {
        sender.send_whole(call, is_silent)?;
    }
    let mut out = Vec::new();
    wire::sync_response(&mut out);
    Ok(call.send(out)?)
}

/// It goes on after the client has sent its last message, until the client cancels it.
fn stream(call: &mut Call, senders: &mut [Sender<'_>]) -> Result<(), Status> {
    loop {
        if call.arrived_message::<SubscribeRequest>()?.is_some() {
            return Err(Status::invalid(
                "this RPC has its subscription, and a STREAM takes no other message",
            ));
        }
        let mut most_changes = 0;
        for sender in &mut *senders {
            let changes = sender.send_changes(call)?;
            most_changes = most_changes.max(changes);
            // A heartbeat would overtake the changes that still wait.
            if changes < CHANGES_AT_ONCE {
                sender.send_due(call)?;
            }
        }
        match most_changes {
            0 => {}
            CHANGES_AT_ONCE => call.waker.wake(),
            _ => std::thread::sleep(GATHERING_TIME),
        }
        let due = senders.iter().filter_map(Sender::due).min();
        call.wait(due.map(|due| due.saturating_duration_since(Instant::now())))?;
    }
}

impl<'a> Sender<'a> {
    fn new(context: Context<'a>, group: &'a Group, call: &Call) -> Result<Self, Status> {
        let Context { datastore, client, .. } = context;
        let filter = Filter::paths(&datastore.schema, &group.selection.paths);
        let only_notifiable = group.timing.changes == Some(Detection::OnChange);
        let query = Query { filter, only_notifiable, defaults: Defaults::All, ..Query::default() };
        let detector = match group.timing.changes {
            None => None,
            Some(Detection::OnChange) => Some(Detector::OnChange(Watch::new(
                datastore,
                client,
                Source::Operational,
                &query,
                call.waker.clone(),
            )?)),
            Some(Detection::Sampled(period)) => Some(Detector::Sampled {
                schedule: Schedule::new(period),
                last: Node::empty(&datastore.schema.root),
                memory: datastore.budget.reservation(Purpose::Subscription),
            }),
        };
        Ok(Self {
            datastore,
            client,
            query,
            updates: Updates::new(&datastore.schema, &group.selection, Rpc::Subscribe),
            whole: group.timing.whole.map(Schedule::new),
            detector,
        })
    }

    fn due(&self) -> Option<Instant> {
        let sample = match &self.detector {
            Some(Detector::Sampled { schedule, .. }) => Some(schedule),
            _ => None,
        };
        self.whole.iter().chain(sample).map(|schedule| schedule.due).min()
    }

    /// Returns how many changes it has looked at.
    fn send_changes(&mut self, call: &mut Call) -> Result<usize, Status> {
        let Self { datastore, client, query, updates, detector: Some(Detector::OnChange(watch)), .. } = self
        else {
            return Ok(0);
        };
        let mut count = 0;
        let mut end = None;
        let mut drain = drain(call);
        while count < CHANGES_AT_ONCE
            && let Some(change) = watch.next(datastore, client, query)?
        {
            if change.is_incomplete {
                end =
                    Some((Code::DataLoss, "the client fell behind, and changes were lost; subscribe again"));
                break;
            } else if change.needs_sync {
                end = Some((Code::Aborted, "the access rules have changed; subscribe again"));
                break;
            }
            // Section 3.5.2.3.
            updates.time = Some(change.time);
            let changes = Changes { updates, record: change.record.as_ref(), drain: &mut drain };
            changes.write(&change.before, &change.after)?;
            count += 1;
        }
        drop(drain);
        call.send(std::mem::take(&mut updates.out))?;
        end.map_or(Ok(count), |(code, message)| Err(Status::new(code, message)))
    }

    fn send_due(&mut self, call: &mut Call) -> Result<(), Status> {
        let is_sample_due = match &mut self.detector {
            Some(Detector::Sampled { schedule, .. }) => schedule.take(),
            _ => false,
        };
        if self.whole.as_mut().is_some_and(Schedule::take) {
            self.send_whole(call, false)?;
        } else if is_sample_due {
            self.send_sample(call, false)?;
        }
        Ok(())
    }

    /// If it `is_silent`, it only notes what later samples are compared with.
    fn send_whole(&mut self, call: &mut Call, is_silent: bool) -> Result<(), Error> {
        match (&self.detector, is_silent) {
            (Some(Detector::Sampled { .. }), true) => self.sample().map(drop),
            (Some(Detector::Sampled { .. }), false) => self.send_sample(call, true),
            (_, true) => Ok(()),
            (_, false) => {
                let Self { datastore, client, query, updates, detector, .. } = self;
                // A change during the read must not seem older than the value that it replaces.
                updates.time = detector.is_some().then(Timestamp::now);
                datastore.read(client, Source::Operational, query, updates, &mut drain(call))?;
                updates.finish();
                call.send(std::mem::take(&mut updates.out))
            }
        }
    }

    /// Sends the deletes since the last sample, and the values that have changed or else all.
    fn send_sample(&mut self, call: &mut Call, is_whole: bool) -> Result<(), Error> {
        let Some((before, after)) = self.sample()? else { return Ok(()) };
        let root = Default::default();
        let record = is_whole.then_some(&root);
        Changes { updates: &mut self.updates, record, drain: &mut drain(call) }.write(&before, &after)?;
        call.send(std::mem::take(&mut self.updates.out))
    }

    /// The last sample and a new one, which takes its place.
    fn sample(&mut self) -> Result<Option<(Node, Node)>, Error> {
        let Some(Detector::Sampled { last, memory, .. }) = &mut self.detector else { return Ok(None) };
        let mut writer = TreeWriter::new(&self.datastore.schema.root);
        let mut reserve = |writer: &mut TreeWriter| Ok(memory.grow_to(2 * writer.bytes)?);
        self.datastore.read(self.client, Source::Operational, &self.query, &mut writer, &mut reserve)?;
        reserve(&mut writer)?;
        let sample = writer.finish();
        Ok(Some((std::mem::replace(last, sample.clone()), sample)))
    }
}

/// Sends what has been written once it is long enough to be worth it.
fn drain(call: &mut Call) -> impl FnMut(&mut Updates<'_>) -> Result<(), Error> {
    let memory = call.datastore.budget.reservation(Purpose::Request);
    move |updates| {
        memory.grow_to(2 * updates.bytes().saturating_sub(UNRESERVED_BYTES))?;
        if updates.out.len() < PART_BYTES { Ok(()) } else { call.send(std::mem::take(&mut updates.out)) }
    }
}

impl Schedule {
    fn new(period: Duration) -> Self {
        Self { period, due: Instant::now() + period }
    }

    /// Whether its time has come. If so it moves on, past the times that were missed.
    fn take(&mut self) -> bool {
        let Some(late) = Instant::now().checked_duration_since(self.due) else { return false };
        self.due +=
            late + self.period - Duration::from_nanos((late.as_nanos() % self.period.as_nanos()) as u64);
        true
    }
}
