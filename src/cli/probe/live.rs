//! What is shown while a test runs, whatever its protocol.

use std::io::{self, Write};

use indicatif::{ProgressBar, ProgressStyle};
use tokio::sync::mpsc;

use super::summary::Span;
use crate::cli::interruption::Interruption;
use crate::engine::Event;
use crate::stats::{ReplyKind, Tally};

/// Lines that may wait for a slow terminal. Further ones are left out, and the summary still counts them.
const BACKLOG: usize = 1 << 16;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Style {
    Lines,
    Bar,
    Silent,
}

impl Style {
    pub fn is_traced(self) -> bool {
        self != Self::Silent
    }
}

pub(super) struct Live {
    style: Style,
    /// Who answers.
    peer: String,
    events: mpsc::Receiver<Event>,
    bar: ProgressBar,
    unanswered: u64,
}

impl Live {
    /// Also returns the sink for the test's prober.
    pub fn new(style: Style, count: Option<u64>, peer: String) -> (Self, impl FnMut(Event) + Send) {
        let (sender, events) = mpsc::channel(BACKLOG);
        let sink = move |event| {
            // The last place is kept for the result.
            if sender.capacity() > 1 || matches!(event, Event::Interval { .. }) {
                let _ = sender.try_send(event);
            }
        };
        let bar = match (style, count) {
            (Style::Bar, Some(count)) => styled(ProgressBar::new(count), "{bar:40} {pos}/{len} {msg}"),
            (Style::Bar, None) => styled(ProgressBar::no_length(), "{spinner} {pos} {msg}"),
            _ => ProgressBar::hidden(),
        };
        (Self { style, peer, events, bar, unanswered: 0 }, sink)
    }

    pub fn heading(&self, text: &str) {
        if self.style == Style::Lines {
            // A closed pipe shows again at the first reply.
            let _ = writeln!(io::stdout(), "{text}");
        }
    }

    /// Shows the test's events until its result comes. Calls `stop` if the user has seen enough.
    pub async fn follow(mut self, interruption: &mut Interruption, stop: impl Fn()) -> Option<Box<Tally>> {
        loop {
            let event = tokio::select! {
                event = self.events.recv() => event?,
                _ = interruption.wait() => {
                    stop();
                    continue;
                }
            };
            if let Event::Interval { tally, .. } = event {
                self.bar.finish_and_clear();
                return Some(tally);
            }
            if self.style == Style::Bar {
                self.advance(&event);
            } else if self.line(&event).is_some_and(|line| writeln!(io::stdout(), "{line}").is_err()) {
                stop();
            }
        }
    }

    fn line(&self, event: &Event) -> Option<String> {
        Some(match *event {
            Event::Reply { sequence, verdict, length, ttl } => {
                let remark = match verdict {
                    ReplyKind::Answer { delays: [delay, ..], reordered } => {
                        let time =
                            delay.map_or("(impossible timestamps)".into(), |it| format!("time={}", Span(it)));
                        time + if reordered { " (reordered)" } else { "" }
                    }
                    ReplyKind::Duplicate => "(duplicate)".into(),
                    ReplyKind::Late => "(late)".into(),
                    ReplyKind::Failed(failure) => return Some(format!("failed: seq={sequence} {failure}")),
                    ReplyKind::Unknown => return None,
                };
                match length {
                    // A connection has no one packet to tell of.
                    0 => format!("answer from {}: seq={sequence} {remark}", self.peer),
                    _ => format!("{length} bytes from {}: seq={sequence} ttl={ttl} {remark}", self.peer),
                }
            }
            Event::TimedOut { sequence } => format!("no reply: seq={sequence}"),
            Event::Unsent { sequence, ref cause } => format!("seq={sequence} {cause}"),
            Event::Interval { .. } | Event::Path { .. } | Event::State(_) | Event::Restart => return None,
        })
    }

    fn advance(&mut self, event: &Event) {
        match event {
            Event::Reply { verdict: ReplyKind::Answer { .. }, .. } => {}
            Event::Reply { verdict: ReplyKind::Failed(_), .. }
            | Event::TimedOut { .. }
            | Event::Unsent { .. } => {
                self.unanswered += 1;
                self.bar.set_message(format!("({} unanswered)", self.unanswered));
            }
            _ => return,
        }
        self.bar.inc(1);
    }
}

fn styled(bar: ProgressBar, template: &'static str) -> ProgressBar {
    bar.with_style(ProgressStyle::with_template(template).expect("the template is one of ours"))
}
