//! Notifications, by callback.

use std::time::UNIX_EPOCH;

use super::agent::{Agent, session};
use super::boundary::{Context, Error, HostText, Out, Outcome, Text, free, give, required};
use crate::embed::{self, Subscription};

type Subscriber = unsafe extern "C" fn(Context, Option<&Notification>, Option<&Error>);

/// `ippmd_notification`, which has all but the last field.
#[repr(C)]
struct Notification {
    time_ns: i64,
    name: Text,
    content: Text,
    source: Box<embed::Notification>,
}

impl Notification {
    fn new(source: embed::Notification) -> Self {
        let time_ns = match source.time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i64,
            Err(before) => -(before.duration().as_nanos() as i64),
        };
        Self {
            time_ns,
            name: Text::new(&source.name),
            content: Text::new(&source.content),
            source: source.into(),
        }
    }
}

#[unsafe(no_mangle)]
extern "C" fn ippmd_subscribe(
    agent: Option<&Agent>,
    xpath: HostText,
    subscriber: Option<Subscriber>,
    context: Context,
    subscription: Out<'_, Box<Subscription>>,
) -> Outcome {
    give(subscription, || {
        let subscriber = required(subscriber, "the subscriber")?;
        let subscription = session(agent)?.subscribe(xpath.optional("the XPath")?, move |delivery| {
            let delivery = delivery.map(Notification::new).map_err(|error| Error::new(&error));
            // SAFETY: the host keeps its callback usable until the subscription has ended.
            unsafe { subscriber(context, delivery.as_ref().ok(), delivery.as_ref().err()) }
        })?;
        Ok(Some(Box::new(subscription)))
    })
}

#[unsafe(no_mangle)]
extern "C" fn ippmd_unsubscribe(subscription: Option<Box<Subscription>>) {
    free(subscription);
}

#[unsafe(no_mangle)]
extern "C" fn ippmd_notification_value(
    notification: Option<&Notification>,
    xpath: HostText,
    value: Out<'_, Text>,
) -> Outcome {
    give(value, || {
        let source = &required(notification, "the notification")?.source;
        Ok(source.value(xpath.required("the XPath")?)?.as_deref().map(Text::new))
    })
}
