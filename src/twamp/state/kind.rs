//! TWAMP sessions as a kind of test: where the model has them, and its notifications about them.

use std::net::SocketAddr;

use super::interval::{self, Parameters};
use crate::datastore::Notifier;
use crate::results::{self, Figures, Kind, Model, PathChange, Record, SessionParameters, ThresholdChange};
use crate::stats::Summary;
use crate::yang::model::ietf_twamp::TWAMP;
use crate::yang::model::ietf_twamp::twamp::SESSION_SENDER;
use crate::yang::model::ietf_twamp::twamp::session_sender::{TEST_SESSION, test_session};
use crate::yang::model::ippmd_twamp;

pub(in crate::twamp) struct TwampKind;

impl Kind for TwampKind {
    fn protocol(&self) -> &'static str {
        "twamp"
    }

    fn model(&self) -> Model {
        Model {
            configuration: &[TWAMP, SESSION_SENDER, TEST_SESSION],
            results: &[
                TWAMP,
                SESSION_SENDER,
                TEST_SESSION,
                test_session::RESULTS,
                test_session::results::LATEST,
            ],
        }
    }

    fn read_record(&self, record: &[u8]) -> Option<Figures> {
        Some(results::from_record::<Record<Parameters>>(record)?.figures())
    }

    fn announce_threshold(&self, test: &str, change: &ThresholdChange, notifier: &Notifier) {
        notifier.publish(|root| {
            ippmd_twamp::Writer::of(root).twamp_alarm(|out| {
                results::state::alarm_event(out.test_session(test).as_alarm_event(), change)
            });
        });
    }

    fn announce_path(&self, test: &str, change: &PathChange, notifier: &Notifier) {
        notifier.publish(|root| {
            ippmd_twamp::Writer::of(root).twamp_path_change(|out| {
                results::state::path_event(out.test_session(test).as_path_event(), change)
            });
        });
    }
}

impl SessionParameters for Parameters {
    fn reflector(&self) -> SocketAddr {
        self.reflector
    }

    fn announce(&self, test: &str, id: u32, summary: &Summary, notifier: &Notifier) {
        notifier.publish_result(|root| {
            ippmd_twamp::Writer::of(root).twamp_result(|out| {
                interval::write(out.test_session(test).interval_id(id).as_interval(), self, summary)
            });
        });
    }
}

pub(in crate::twamp) fn announce_failure(notifier: &Notifier, test: &str, reason: &str) {
    notifier.publish(|root| {
        ippmd_twamp::Writer::of(root).twamp_failure(|out| _ = out.test_session(test).reason(reason));
    });
}
