//! A collector (RFC 8194, Section 4.3): takes reports over HTTPS, keeps each result once, and exports them.

mod export;
pub(super) mod intake;
mod server;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::config::Origin;
use super::queue::json;
use super::record::Record;
use crate::time::Timestamp;
pub(crate) use export::{Export, ExportError};
pub(crate) use server::Collector;

/// One result with the heading of its report. Its serialised form is stored and exported.
#[derive(Serialize, Deserialize)]
pub(super) struct Collected {
    received: Timestamp,
    date: Timestamp,
    #[serde(flatten)]
    origin: Origin,
    #[serde(flatten)]
    record: Record,
}

impl Collected {
    /// The same for a result that is sent again, in whichever report and encoding.
    fn digest(&self) -> [u8; 32] {
        let Origin { agent_id, group_id, measurement_point } = &self.origin;
        // An agent that has changed its group between two tries is still the same agent.
        let permit = agent_id.is_none().then_some((group_id, measurement_point));
        Sha256::digest(json(&(agent_id, permit, &self.record))).into()
    }
}
