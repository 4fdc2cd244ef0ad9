//! Notifications as server-sent events (RFC 8040, Section 6).

use std::future::pending;

use chrono::{DateTime, Utc};
use hyper::Method;
use tokio::runtime::Handle;
use tracing::warn;

use super::encoding::{Encoding, not_acceptable, quality};
use super::exchange::Exchange;
use super::fault::Fault;
use super::options::Options;
use crate::datastore::{Delivery, Feed, Filter, Notification};
use crate::time::date_and_time;
use crate::yang::model::ietf_subscribed_notifications::{self, identities};
use crate::yang::model::nc_notifications;
use crate::yang::{Builder, Error, JsonWriter, XmlWriter, cost};

const MEDIA_TYPE: &str = "text/event-stream";

impl Exchange {
    pub(super) fn stream(&mut self, encoding: Encoding) -> Result<(), Fault> {
        if quality(&self.request.headers, "text/*", |name| name.eq_ignore_ascii_case(MEDIA_TYPE)) <= 0.0 {
            return Err(not_acceptable(MEDIA_TYPE));
        }
        let mut activity = self.datastore.notifier.activity();
        let mut feed = self.subscribe()?;
        self.set("content-type", MEDIA_TYPE);
        // A comment, so that the client sees the stream begin.
        self.send(":\n\n".to_owned())?;
        while self.request.method == Method::GET && self.server.users.role(&self.client.user).is_some() {
            activity.mark_unchanged();
            match feed.next(&self.datastore.schema, &self.datastore.access(&self.client)) {
                Some(Delivery::Event(event)) => self.notify(encoding, event)?,
                Some(Delivery::Excluded) => {}
                Some(Delivery::ReplayComplete) => self.notify_subscriber(encoding, |root| {
                    nc_notifications::Writer::of(root).replay_complete(|_| {});
                })?,
                Some(Delivery::Complete) => {
                    self.notify_subscriber(encoding, |root| {
                        nc_notifications::Writer::of(root).notification_complete(|_| {});
                    })?;
                    break;
                }
                Some(Delivery::Failed(cause)) => {
                    warn!(user = ?self.client.user, "an event stream is ended: {}", cause.message);
                    self.notify_subscriber(encoding, |root| {
                        ietf_subscribed_notifications::Writer::of(root).subscription_terminated(|event| {
                            event.id(0).reason(identities::SUSPENSION_TIMEOUT);
                        });
                    })?;
                    break;
                }
                None => {
                    let stop = async {
                        match feed.wait() {
                            Some(wait) => tokio::time::sleep(wait).await,
                            None => pending().await,
                        }
                    };
                    let is_abandoned = Handle::current().block_on(async {
                        tokio::select! {
                            () = self.abandoned() => true,
                            _ = activity.changed() => false,
                            () = stop => false,
                        }
                    });
                    if is_abandoned {
                        break;
                    }
                }
            }
        }
        self.finish(String::new())
    }

    fn subscribe(&self) -> Result<Feed, Fault> {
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
        Ok(Feed::new(&self.datastore, filter.unwrap_or_default(), start, stop)?)
    }

    fn notify_subscriber(
        &mut self,
        encoding: Encoding,
        fill: impl FnOnce(&mut Builder),
    ) -> Result<(), Error> {
        let mut root = Builder::new(&self.datastore.schema.root);
        fill(&mut root);
        let tree = root.finish();
        self.notify(
            encoding,
            Notification {
                time: Utc::now(),
                xml: XmlWriter::to_string(&self.datastore.schema, &tree),
                tree: Some(tree),
            },
        )
    }

    fn notify(
        &mut self,
        encoding: Encoding,
        Notification { time, xml, tree }: Notification,
    ) -> Result<(), Error> {
        let time = date_and_time(time);
        let text = match (encoding, tree) {
            (Encoding::Xml, _) => {
                format!(
                    "<notification xmlns=\"urn:ietf:params:xml:ns:netconf:notification:1.0\"><eventTime>{time}</eventTime>{xml}</notification>"
                )
            }
            (Encoding::Json, Some(tree)) => {
                let event = JsonWriter::to_string(&self.datastore.schema, &tree);
                format!("{{\"ietf-restconf:notification\":{{\"eventTime\":\"{time}\",{}}}", &event[1..])
            }
            // A stored event of a module that is no longer loaded has no JSON form.
            (Encoding::Json, None) => {
                return self.send(format!(": the event of {time} is only in the XML stream\n\n"));
            }
        };
        self.send(format!("data: {}\n\n", text.replace('\n', "\ndata: ")))
    }
}
