//! What a transport implements, and the notifications that are written to it in either encoding.

use chrono::{DateTime, Utc};

use crate::datastore::{Client, Datastore, Drain, Event, Query, Source};
use crate::time::date_and_time;
use crate::yang::model::ietf_yang_push;
use crate::yang::patch::{self, PatchEdit};
use crate::yang::{Builder, Encoding, Error, JsonWriter, Node, Sink, Tag, XmlWriter};

/// How much of a long notification is gathered before it is handed over.
const PART_BYTES: usize = 32 << 10;

/// Takes whole notifications. It may block, which holds up only the subscriptions of its own thread.
pub(crate) trait Receiver {
    /// Takes the next part of a notification. Most have only one.
    fn send(&mut self, text: &str, is_last: bool) -> Result<(), Disconnected>;

    /// What comes before and after an event. In JSON the event is one member of an object.
    fn envelope(&self, encoding: Encoding, time: DateTime<Utc>) -> (String, &'static str) {
        let time = date_and_time(time);
        match encoding {
            // RFC 5277, Section 4.
            Encoding::Xml => (
                format!(
                    "<notification xmlns=\"urn:ietf:params:xml:ns:netconf:notification:1.0\"><eventTime>{time}</eventTime>"
                ),
                "</notification>",
            ),
            // RFC 8040, Section 6.4.
            Encoding::Json => (format!("{{\"ietf-restconf:notification\":{{\"eventTime\":\"{time}\","), "}}"),
        }
    }

    /// Whether XML data has a line for each element.
    fn indents(&self) -> bool {
        false
    }

    /// Hears that the next notification is a `push-update`.
    fn begin_whole_update(&mut self) {}

    /// Hears of a stored event that has no JSON form, since its module is no longer loaded.
    fn skip(&mut self, _time: DateTime<Utc>) -> Result<(), Disconnected> {
        Ok(())
    }
}

/// The receiver has gone, or has a part of a notification that cannot be finished.
#[derive(Debug)]
pub(crate) struct Disconnected;

/// Why a `push-update` was not sent.
pub(super) enum Unsent {
    /// Nothing of it has gone out.
    Refused(Error),
    Disconnected,
}

/// The content of a `push-update`.
#[derive(Clone, Copy)]
pub(super) enum Content<'a> {
    Read(&'a Client, Source, &'a Query),
    Tree(&'a Node),
}

/// Writes notifications to one receiver.
pub(crate) struct Output<'a> {
    pub datastore: &'a Datastore,
    pub receiver: &'a mut dyn Receiver,
    pub encoding: Encoding,
}

impl Output<'_> {
    pub fn event(&mut self, event: &Event) -> Result<(), Disconnected> {
        match self.encoding {
            Encoding::Xml => self.send(event.time(), event.xml()),
            Encoding::Json => match event.json(&self.datastore.schema) {
                Some(object) => self.send(event.time(), &object[1..object.len() - 1]),
                None => self.receiver.skip(event.time()),
            },
        }
    }

    /// Sends a notification that is for this receiver alone.
    pub fn notify(&mut self, fill: impl FnOnce(&mut Builder)) -> Result<(), Disconnected> {
        let mut root = Builder::new(&self.datastore.schema.root);
        fill(&mut root);
        self.event(&Event::new(&self.datastore.schema, Utc::now(), root.finish()))
    }

    pub(super) fn push_update(&mut self, id: u32, content: Content<'_>) -> Result<(), Unsent> {
        let (datastore, indents) = (self.datastore, self.receiver.indents());
        let (start, end) = self.receiver.envelope(self.encoding, Utc::now());
        self.receiver.begin_whole_update();
        let mut has_begun = false;
        let mut drain = |text: &mut String| {
            if text.len() >= PART_BYTES {
                has_begun = true;
                self.receiver
                    .send(text, false)
                    .map_err(|_| Error::new(Tag::OperationFailed, "the receiver has gone"))?;
                text.clear();
            }
            Ok(())
        };
        let rest = match self.encoding {
            Encoding::Xml => {
                let mut writer = XmlWriter::new(&datastore.schema);
                let namespace = "urn:ietf:params:xml:ns:yang:ietf-yang-push";
                writer.out =
                    format!("{start}<push-update xmlns=\"{namespace}\"><id>{id}</id><datastore-contents>");
                writer.indents = indents;
                content.write(datastore, &mut writer, &mut |writer| drain(&mut writer.out)).map(|()| {
                    writer.break_line(0);
                    writer.out + "</datastore-contents></push-update>"
                })
            }
            Encoding::Json => {
                let mut writer = JsonWriter::new(&datastore.schema);
                let name = ietf_yang_push::PUSH_UPDATE;
                writer.out.insert_str(0, &format!("{start}\"{name}\":{{\"id\":{id},\"datastore-contents\":"));
                content
                    .write(datastore, &mut writer, &mut |writer| drain(&mut writer.out))
                    .map(|()| writer.finish() + "}")
            }
        };
        match rest {
            Ok(rest) => Ok(self.receiver.send(&(rest + end), true)?),
            Err(_) if has_begun => Err(Unsent::Disconnected),
            Err(cause) => Err(Unsent::Refused(cause)),
        }
    }

    pub(super) fn push_change_update(
        &mut self,
        id: u32,
        number: u32,
        edits: Vec<PatchEdit>,
        incomplete: bool,
    ) -> Result<(), Disconnected> {
        self.notify(|root| {
            ietf_yang_push::Writer::of(root).push_change_update(|event| {
                event.id(id).incomplete_update(incomplete).datastore_changes(|changes| {
                    changes.yang_patch(|out| patch::write(out.as_builder(), &number.to_string(), edits));
                });
            });
        })
    }

    fn send(&mut self, time: DateTime<Utc>, event: &str) -> Result<(), Disconnected> {
        let (start, end) = self.receiver.envelope(self.encoding, time);
        self.receiver.send(&[&start, event, end].concat(), true)
    }
}

impl Content<'_> {
    fn write<S: Sink>(self, datastore: &Datastore, sink: &mut S, drain: Drain<'_, S>) -> Result<(), Error> {
        match self {
            Self::Read(client, source, query) => datastore.read(client, source, query, sink, drain),
            Self::Tree(tree) => datastore.write(tree, sink, drain),
        }
    }
}

impl From<Disconnected> for Unsent {
    fn from(_: Disconnected) -> Self {
        Self::Disconnected
    }
}
