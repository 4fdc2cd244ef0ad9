//! STAMP sessions as a kind of test: where the model has them, and its notifications about them.

use std::net::SocketAddr;

use super::interval::{self, Parameters};
use crate::datastore::Notifier;
use crate::results::{self, Figures, Kind, Model, PathChange, Record, SessionParameters, ThresholdChange};
use crate::stats::Summary;
use crate::yang::model::ietf_stamp::stamp::stamp_session_sender as sender;
use crate::yang::model::ietf_stamp::stamp_state::stamp_session_sender_state as sender_state;
use crate::yang::model::{ietf_stamp, ippmd_stamp};

pub(crate) struct StampKind;

impl Kind for StampKind {
    fn protocol(&self) -> &'static str {
        "stamp"
    }

    fn model(&self) -> Model {
        Model {
            configuration: &[
                ietf_stamp::STAMP,
                ietf_stamp::stamp::STAMP_SESSION_SENDER,
                sender::TEST_SESSION,
            ],
            results: &[
                ietf_stamp::STAMP_STATE,
                ietf_stamp::stamp_state::STAMP_SESSION_SENDER_STATE,
                sender_state::TEST_SESSION_STATE,
                sender_state::test_session_state::LATEST,
            ],
        }
    }

    fn read_record(&self, record: &[u8]) -> Option<Figures> {
        Some(results::from_record::<Record<Parameters>>(record)?.figures())
    }

    fn announce_threshold(&self, test: &str, change: &ThresholdChange, notifier: &Notifier) {
        notifier.publish(|root| {
            ippmd_stamp::Writer::of(root).stamp_alarm(|out| {
                results::state::alarm_event(out.session_id(session_id(test)).as_alarm_event(), change);
            });
        });
    }

    fn announce_path(&self, test: &str, change: &PathChange, notifier: &Notifier) {
        notifier.publish(|root| {
            ippmd_stamp::Writer::of(root).stamp_path_change(|out| {
                results::state::path_event(out.session_id(session_id(test)).as_path_event(), change);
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
            ippmd_stamp::Writer::of(root).stamp_result(|out| {
                interval::result(out.session_id(session_id(test)).interval_id(id), self, summary);
            });
        });
    }
}

fn session_id(test: &str) -> Option<u32> {
    test.parse().ok()
}
