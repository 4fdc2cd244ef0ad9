//! The alarm for a certificate near its end, or past it.
//!
//! Each file has one alarm, for the certificate in it that ends first. One timer waits for the next moment at
//! which any alarm would change, or for a step of the clock.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use rustls::pki_types::CertificateDer;
use tokio_util::task::AbortOnDropHandle;
use tracing::warn;

use crate::alarms::{AGENT, AlarmKey, AlarmType, Alarms, Declaration, Severity, Update};
use crate::auth::{tls, x509};
use crate::datastore::{Component, MetricFamily};
use crate::sys::clock;
use crate::time::{DAY, Nanos, SECOND, Timestamp};
use crate::yang::Builder;

const ALARM: AlarmType = AlarmType::CertificateExpiring;
/// How long before its end a certificate has a warning.
const NOTICE: Nanos = 30 * DAY;
/// After a timer could not be had, as when the process is out of files.
const RETRY: Duration = Duration::from_secs(60);

pub(super) struct Expiry {
    this: Weak<Self>,
    /// `None` once the agent has stopped.
    state: Mutex<Option<State>>,
}

struct State {
    alarms: Arc<Alarms>,
    files: Vec<(CertificateFile, Declaration)>,
    timer: Option<AbortOnDropHandle<()>>,
}

#[derive(Clone)]
pub(super) struct CertificateFile {
    /// The one that names it, and the qualifier of its alarm.
    setting: String,
    path: PathBuf,
    /// Of each certificate, in the order of the file.
    ends: Vec<Timestamp>,
    /// Whether a new file counts even without a reload.
    is_read_at_each_use: bool,
}

impl Expiry {
    /// It raises nothing until the agent is ready.
    pub fn new(alarms: Arc<Alarms>, files: &[CertificateFile]) -> Arc<Self> {
        let mut state = State { alarms, files: Vec::new(), timer: None };
        state.set(files);
        Arc::new_cyclic(|this| Self { this: this.clone(), state: Mutex::new(Some(state)) })
    }

    pub fn reload(&self, files: &[CertificateFile]) {
        self.review(&|state| state.set(files));
    }

    /// Brings the alarms and the timer up to date, after `change`.
    fn review(&self, change: &dyn Fn(&mut State)) {
        let Some(state) = &mut *self.state.lock() else { return };
        change(state);
        let now = Timestamp::now();
        let files = || state.files.iter().map(|(file, _)| file);
        let mut updates: Vec<_> = files().map(|file| file.alarm(now)).collect();
        for key in state.alarms.raised() {
            if key.alarm_type == ALARM && !files().any(|file| file.setting == key.qualifier) {
                updates.push(Update::Clear { key, text: "The file is no longer in use.".to_owned() });
            }
        }
        state.alarms.update(updates);
        // Even when all have ended, a clock that is set back can clear the alarms.
        let next = files().map(|file| file.next_change(now)).min();
        state.timer =
            next.map(|next| AbortOnDropHandle::new(tokio::spawn(review_at(self.this.clone(), next))));
    }
}

impl Component for Expiry {
    fn state(&self, _: &mut Builder) {}

    fn metrics(&self) -> Vec<MetricFamily> {
        let state = self.state.lock();
        let sample = |(file, _): &(CertificateFile, _)| {
            Some((file.setting.clone(), (file.ends.iter().min()?.0 / SECOND).unsigned_abs()))
        };
        vec![MetricFamily {
            name: "ippmd_certificate_expiry_timestamp_seconds",
            help: "When the first certificate ends, of those in the file that a setting names.",
            label: "setting",
            samples: state.iter().flat_map(|state| &state.files).filter_map(sample).collect(),
        }]
    }

    fn ready(&self) {
        self.review(&|_| ());
    }

    fn stop(&self) {
        *self.state.lock() = None;
    }
}

impl State {
    fn set(&mut self, files: &[CertificateFile]) {
        self.files =
            files.iter().map(|file| (file.clone(), self.alarms.declare(ALARM, &file.setting))).collect();
    }
}

async fn review_at(expiry: Weak<Expiry>, time: Timestamp) {
    if let Err(cause) = clock::until_time_or_step(time).await {
        warn!("cannot wait for the end of a certificate: {cause}; trying again in {} s", RETRY.as_secs());
        tokio::time::sleep(RETRY).await;
    }
    tokio::task::spawn_blocking(move || {
        if let Some(expiry) = expiry.upgrade() {
            expiry.review(&|state| state.files.iter_mut().for_each(|(file, _)| file.refresh()));
        }
    });
}

impl CertificateFile {
    /// For a file whose `certificates` are in use until the next reload.
    pub fn loaded(setting: &str, path: &Path, certificates: &[CertificateDer<'_>]) -> Self {
        let (setting, path) = (setting.to_owned(), path.to_owned());
        Self { setting, path, ends: ends(certificates), is_read_at_each_use: false }
    }

    /// Whoever uses the file reports its faults.
    #[cfg(feature = "lmap")]
    pub fn read_at_each_use(setting: &str, path: &Path) -> Self {
        let mut file = Self { is_read_at_each_use: true, ..Self::loaded(setting, path, &[]) };
        file.refresh();
        file
    }

    fn refresh(&mut self) {
        if self.is_read_at_each_use
            && let Ok(certificates) = tls::certificates(&self.path)
        {
            self.ends = ends(&certificates);
        }
    }

    fn alarm(&self, now: Timestamp) -> Update {
        let key = AlarmKey { resource: AGENT.to_owned(), alarm_type: ALARM, qualifier: self.setting.clone() };
        let path = self.path.display();
        let ending: Vec<_> = self.ends.iter().zip(1..).filter(|&(&end, _)| end - now <= NOTICE).collect();
        let Some(&(&end, number)) = ending.iter().min() else {
            return Update::Clear { key, text: format!("No certificate in {path} ends within 30 days.") };
        };
        let which =
            if self.ends.len() == 1 { "The certificate".to_owned() } else { format!("Certificate {number}") };
        let (severity, verb) =
            if end <= now { (Severity::Major, "expired") } else { (Severity::Warning, "expires") };
        let others = match ending.len() - 1 {
            0 => String::new(),
            count => format!(" Others there with less than 30 days left: {count}."),
        };
        let text =
            format!("{which} in {path} {verb} at {end}.{others} Renew the file, and reload the agent.");
        Update::Raise { key, severity, text, alt_resource: None }
    }

    /// When its alarm will next be another, which may be never.
    fn next_change(&self, now: Timestamp) -> Timestamp {
        let changes = self.ends.iter().flat_map(|&end| [end + -NOTICE, end]);
        changes.filter(|&time| time > now).min().unwrap_or(Timestamp(Nanos::MAX))
    }
}

/// An end that cannot be read, or is beyond the year 2262, is taken as none.
fn ends(certificates: &[CertificateDer<'_>]) -> Vec<Timestamp> {
    let end = |certificate: &[u8]| Nanos::try_from(x509::not_after(certificate)?).ok()?.checked_mul(SECOND);
    certificates.iter().map(|certificate| Timestamp(end(certificate).unwrap_or(Nanos::MAX))).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_alarm_changes_at_each_moment_that_the_timer_is_set_for() {
        let ends = vec![Timestamp(110 * DAY), Timestamp(100 * DAY), Timestamp(Nanos::MAX)];
        let file =
            CertificateFile { ends, ..CertificateFile::loaded("tls.client-ca", "ca.crt".as_ref(), &[]) };
        let said = |now| match file.alarm(now) {
            Update::Raise { severity, text, .. } => {
                format!("{severity}: {}", text.split(" Renew").next().unwrap())
            }
            Update::Clear { .. } => "clear".to_owned(),
        };
        let expires = "warning: Certificate 2 in ca.crt expires at 1970-04-11T00:00:00Z.";
        let others = " Others there with less than 30 days left: 1.";
        let expired = format!("major: Certificate 2 in ca.crt expired at 1970-04-11T00:00:00Z.{others}");
        let mut now = Timestamp(0);
        for (day, expected) in [(70, expires), (80, &format!("{expires}{others}")), (100, &expired)] {
            let before = said(now);
            now = file.next_change(now);
            assert_eq!((now.0, said(now + -1), said(now)), (day * DAY, before, expected.to_owned()));
        }
        assert_eq!(said(Timestamp(0)), "clear");
    }
}
