//! The report task: sends its input to a collector, and takes off the queue only what that accepts.

use std::collections::BTreeMap;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use hyper::StatusCode;
use parking_lot::Mutex;
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use super::Error;
use super::channel::Channel;
use super::options::Options;
use super::report::Encoding;
use super::settings::ChannelSettings;
use super::task::{Capability, Function, Outcome, Run, Task};
use crate::time::Timestamp;

/// What the example of RFC 8194 calls it.
pub(super) const NAME: &str = "lmap-report";

pub(super) struct Reporter {
    pub channels: Channels,
}

/// The channels of the settings, by name. Its clones share them.
#[derive(Clone, Default)]
pub(crate) struct Channels(Arc<Mutex<BTreeMap<String, ChannelSettings>>>);

struct ReportOptions {
    channel: ChannelSettings,
    encoding: Encoding,
    max_results: usize,
    timeout: u64,
    send_empty: bool,
}

impl Channels {
    /// Tries the files of `channels`, and changes nothing. What it returns gives them to the next reports.
    pub fn prepare(
        &self,
        channels: &BTreeMap<String, ChannelSettings>,
    ) -> Result<impl FnOnce() + use<'_>, Error> {
        for (name, channel) in channels {
            Channel::open(channel)
                .map_err(|problem| Error::Setting { name: format!("channels.{name}"), problem })?;
        }
        let channels = channels.clone();
        Ok(move || *self.0.lock() = channels)
    }
}

impl Reporter {
    fn read_options(&self, run: &Run) -> Result<ReportOptions, String> {
        let mut options = Options::of(run)?;
        let channel = options.read("channel", |name| {
            self.channels.0.lock().get(name).cloned().ok_or("the settings have no such channel")
        })?;
        let collector =
            options.text("collector")?.map(|url| ChannelSettings { url, ..ChannelSettings::default() });
        let encoding = options.read("encoding", |text| match text {
            "json" => Ok(Encoding::Json),
            "xml" => Ok(Encoding::Xml),
            _ => Err("it is json or xml"),
        })?;
        let max_results = options.number("max-results", 1..=100_000)?.unwrap_or(1000);
        let timeout = options.number("timeout", 1..=3600)?.unwrap_or(60);
        let send_empty = options.flag("send-empty")?;
        options.finish()?;
        let channel =
            channel.xor(collector).ok_or("it needs one of the options \"channel\" and \"collector\"")?;
        Ok(ReportOptions {
            channel,
            encoding: encoding.unwrap_or(Encoding::Json),
            max_results,
            timeout,
            send_empty,
        })
    }

    async fn report(&self, run: &mut Run, accepted: &mut usize) -> Result<(), String> {
        let ReportOptions { channel, encoding, max_results: most, timeout: seconds, mut send_empty } =
            self.read_options(run)?;
        // Each run reads the files anew, so that certificates can be renewed.
        let mut channel =
            spawn_blocking(move || Channel::open(&channel)).await.map_err(|error| error.to_string())??;
        let collector = channel.authority.clone();
        let mut max_results = most;
        let mut too_large = 0;
        loop {
            let batch = Arc::new(run.input.peek(max_results).await?);
            let count = batch.records.len();
            if count == 0 && !send_empty {
                return match too_large {
                    0 => Ok(()),
                    _ => Err(format!("results that are too large for {collector} stay queued: {too_large}")),
                };
            }
            if run.stop.is_cancelled() {
                return Err("told to finish".into());
            }
            let agent = run.agent.clone();
            let results = batch.clone();
            let write = move || encoding.write(Timestamp::now(), &agent.origin, &results.records);
            let report = spawn_blocking(write).await.map_err(|error| error.to_string())?;
            let answer = timeout(Duration::from_secs(seconds), channel.post(encoding, report.into())).await;
            let answer = answer.unwrap_or_else(|_| Err(format!("no answer within {seconds} s")));
            let answer = answer.map_err(|cause| format!("cannot report to {collector}: {cause}"))?;
            match answer.status {
                StatusCode::PAYLOAD_TOO_LARGE if count > 1 => max_results = count / 2,
                // It must not hold up those behind it.
                StatusCode::PAYLOAD_TOO_LARGE if count == 1 => {
                    max_results = most;
                    too_large += 1;
                    send_empty = false;
                    run.input.defer(&batch).await?;
                }
                status if status.is_success() => {
                    *accepted += count;
                    send_empty = false;
                    run.input.take(&batch).await?;
                }
                status => {
                    let reason =
                        answer.error_message().map(|reason| format!(": {reason}")).unwrap_or_default();
                    return Err(format!("{collector} refused the report with {status}{reason}"));
                }
            }
        }
    }
}

impl Task for Reporter {
    fn capability(&self) -> Capability {
        let report = Function {
            uri: "urn:ietf:params:xml:ns:yang:ietf-lmap-report".into(),
            roles: vec!["client".into()],
        };
        Capability { name: NAME.into(), version: Some(super::VERSION.into()), functions: vec![report] }
    }

    fn run<'a>(&'a self, run: &'a mut Run) -> Pin<Box<dyn Future<Output = Outcome> + Send + 'a>> {
        Box::pin(async move {
            let mut accepted = 0;
            match self.report(run, &mut accepted).await {
                Ok(()) => Outcome { message: format!("results reported: {accepted}"), ..Outcome::default() },
                Err(cause) if accepted == 0 => Outcome::failure(cause),
                Err(cause) => Outcome::failure(format!("{cause} (results reported until then: {accepted})")),
            }
        })
    }
}
