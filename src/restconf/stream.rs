//! Notifications as server-sent events (RFC 8040, Section 6).

use std::time::Duration;

use chrono::{DateTime, Utc};
use hyper::Method;
use tokio::runtime::Handle;

use super::encoding::{Encoding, not_acceptable, quality};
use super::exchange::Exchange;
use super::fault::Fault;
use super::options::Options;
use crate::datastore::Filter;
use crate::subscriptions::{Disconnected, Next, Policy, Receiver, Subscription};
use crate::time::date_and_time;
use crate::yang::{Error, cost};

const MEDIA_TYPE: &str = "text/event-stream";

struct EventSource<'e> {
    exchange: &'e mut Exchange,
    is_in_event: bool,
}

impl Exchange {
    pub(super) fn stream(&mut self, encoding: Encoding) -> Result<(), Fault> {
        self.negotiate_events()?;
        let policy = self.stream_policy(encoding)?;
        let waker = self.datastore.waker();
        let subscription =
            Subscription::new(&self.server.publisher, &waker, &self.client, None, None, policy)?;
        self.send_events(Some(subscription).filter(|_| self.request.method == Method::GET))
    }

    pub(super) fn negotiate_events(&mut self) -> Result<(), Fault> {
        if quality(&self.request.headers, "text/*", |name| name.eq_ignore_ascii_case(MEDIA_TYPE)) <= 0.0 {
            return Err(not_acceptable(MEDIA_TYPE));
        }
        self.set("content-type", MEDIA_TYPE);
        Ok(())
    }

    /// Goes on until the subscription ends, or its client or its user has gone.
    pub(super) fn send_events(&mut self, subscription: Option<Subscription>) -> Result<(), Fault> {
        // A comment, so that the client sees the stream begin.
        self.send(":\n\n".to_owned())?;
        match subscription.map_or(Ok(()), |subscription| {
            EventSource { exchange: self, is_in_event: false }.run(subscription)
        }) {
            Ok(()) => self.finish(String::new()),
            // Without its end, the reply does not pass for a whole one.
            Err(Disconnected) => Ok(()),
        }
    }

    fn stream_policy(&self, encoding: Encoding) -> Result<Policy, Fault> {
        let options = Options::parse(self.request.uri.query(), &["filter", "start-time", "stop-time"])?;
        let time = |name| {
            options.get(name, "a date and time, such as 2026-01-31T12:00:00Z", |text| {
                text.parse::<DateTime<Utc>>().ok()
            })
        };
        let start = time("start-time")?;
        let stop = time("stop-time")?;
        match (start, stop) {
            (Some(_), _) if self.datastore.notifier.replay().is_none() => {
                return Err(Fault::invalid("the agent keeps no events for replay"));
            }
            (Some(start), _) if start > Utc::now() => {
                return Err(Fault::invalid("start-time is in the future"));
            }
            (_, Some(stop)) if start.is_none_or(|start| stop < start) => {
                return Err(Fault::invalid("stop-time needs a start-time before it"));
            }
            _ => {}
        }
        self.memory
            .add(options.text("filter").map_or(0, |text| cost::of_xpath(text.len())))
            .map_err(Error::from)?;
        let filter = options
            .text("filter")
            .map(|text| Filter::xpath(&self.datastore.schema, text, None))
            .transpose()?;
        Ok(Policy::plain(filter.unwrap_or_default(), start, stop, encoding))
    }
}

impl EventSource<'_> {
    fn run(mut self, mut subscription: Subscription) -> Result<(), Disconnected> {
        while self.exchange.server.datastore.has_user(&self.exchange.client) {
            let wait = match subscription.deliver(&mut self)? {
                Next::Wait(Some(Duration::ZERO)) => continue,
                Next::Wait(wait) => wait,
                Next::Complete | Next::Ended => break,
                Next::Failed(cause) => return subscription.terminate(&mut self, &cause),
            };
            Handle::current().block_on(async {
                tokio::select! {
                    () = self.exchange.abandoned() => Err(Disconnected),
                    () = subscription.control.waker().wait(wait) => Ok(()),
                }
            })?;
        }
        Ok(())
    }
}

impl Receiver for EventSource<'_> {
    fn send(&mut self, text: &str, is_last: bool) -> Result<(), Disconnected> {
        let start = if std::mem::replace(&mut self.is_in_event, !is_last) { "" } else { "data: " };
        let end = if is_last { "\n\n" } else { "" };
        self.exchange.send([start, &text.replace('\n', "\ndata: "), end].concat()).map_err(|_| Disconnected)
    }

    fn skip(&mut self, time: DateTime<Utc>) -> Result<(), Disconnected> {
        let comment = format!(": the event of {} is only in XML\n\n", date_and_time(time));
        self.exchange.send(comment).map_err(|_| Disconnected)
    }
}
