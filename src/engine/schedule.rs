//! What a test sends, and how long its results take.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::pacer::Stream;
use crate::stats::Method;
use crate::time::Nanos;

/// What to send, and how to measure it.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Schedule {
    pub stream: Stream,
    /// The probes in a run, unless it never ends.
    pub count: Option<u64>,
    /// How long a run sends for, at most.
    pub span: Option<Nanos>,
    /// The runs after the first, unless they never end.
    pub repeats: Option<u32>,
    /// From the end of one run to the start of the next.
    pub pause: Nanos,
    pub method: Arc<Method>,
}

impl Schedule {
    /// One run.
    pub fn once(stream: Stream, count: Option<u64>, method: Method) -> Self {
        Self { stream, count, span: None, repeats: Some(0), pause: 0, method: Arc::new(method) }
    }

    /// Takes an equal method that another test has lately been given, if there is one. Thousands of tests have only
    /// a few methods between them, which then stay in the cache.
    pub fn share_method(&mut self) {
        const REMEMBERED: usize = 32;
        static LATEST: Mutex<VecDeque<Weak<Method>>> = Mutex::new(VecDeque::new());
        let mut latest = LATEST.lock();
        match latest.iter().filter_map(Weak::upgrade).find(|known| *known == self.method) {
            Some(known) => self.method = known,
            None => {
                latest.truncate(REMEMBERED - 1);
                latest.push_front(Arc::downgrade(&self.method));
            }
        }
    }

    /// The longest that a run sends for, unless it never ends.
    pub fn sending_time(&self) -> Option<Nanos> {
        self.count.map(|count| self.stream.longest_time_for(count)).into_iter().chain(self.span).min()
    }

    /// The longest that it sends before an interval with a probe in it ends.
    pub fn interval_time(&self) -> Nanos {
        let gap = self.stream.longest_time_for(1);
        let interval = self.method.intervals.map(|intervals| intervals.length.saturating_add(gap));
        interval.into_iter().chain(self.sending_time()).min().unwrap_or(Nanos::MAX)
    }
}
