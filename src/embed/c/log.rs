//! The log, by callback. `tracing-subscriber` would do this too, at several times the size.

use std::ffi::{c_char, c_int};
use std::fmt::{Debug, Write};

use tracing::field::Field;
use tracing::level_filters::LevelFilter;
use tracing::{Event, Level, Metadata, Subscriber, span};

use super::boundary::{Context, Outcome, Text, guard, required};
use crate::embed::RpcError;
use crate::yang::Tag;

type Callback = unsafe extern "C" fn(Context, c_int, *const c_char);

struct Log {
    callback: Callback,
    context: Context,
}

impl Subscriber for Log {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.is_event() && *metadata.level() <= Level::INFO && metadata.target().starts_with("ippmd")
    }

    fn max_level_hint(&self) -> Option<LevelFilter> {
        Some(LevelFilter::INFO)
    }

    fn event(&self, event: &Event<'_>) {
        let mut line = String::new();
        event.record(&mut |field: &Field, value: &dyn Debug| {
            let _ = match field.name() {
                "message" => write!(line, " {value:?}"),
                name => write!(line, " {name}={value:?}"),
            };
        });
        let priority = match *event.metadata().level() {
            Level::ERROR => libc::LOG_ERR,
            Level::WARN => libc::LOG_WARNING,
            _ => libc::LOG_INFO,
        };
        let line = Text::new(&line.trim_start().replace(char::is_control, " "));
        // SAFETY: the host keeps its callback usable for the life of the process.
        unsafe { (self.callback)(self.context, priority, line.as_ptr()) };
    }

    // No span is enabled.
    fn new_span(&self, _: &span::Attributes<'_>) -> span::Id {
        span::Id::from_u64(1)
    }
    fn record(&self, _: &span::Id, _: &span::Record<'_>) {}
    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}
    fn enter(&self, _: &span::Id) {}
    fn exit(&self, _: &span::Id) {}
}

#[unsafe(no_mangle)]
extern "C" fn ippmd_log_to(callback: Option<Callback>, context: Context) -> Outcome {
    guard(|| {
        tracing::subscriber::set_global_default(Log {
            callback: required(callback, "the log callback")?,
            context,
        })
        .map_err(|_| RpcError::new(Tag::InUse, "the log has its callback already"))
    })
}
