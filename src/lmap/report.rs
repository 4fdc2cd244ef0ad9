//! The operation `ietf-lmap-report:report` as RESTCONF carries it (RFC 8040, Section 3.6).

use std::sync::LazyLock;

use super::config::Origin;
use super::record::Record;
use crate::time::Timestamp;
use crate::yang::model::ietf_lmap_report::{self, report};
use crate::yang::{Builder, JsonWriter, Schema, XmlWriter};

/// Where the operation is, below the root of a RESTCONF server.
pub(super) const OPERATION: &str = "/operations/ietf-lmap-report:report";

pub(super) const USUAL_ROOT: &str = "/restconf";

/// Where a server says what its root is (RFC 8040, Section 3.1).
pub(super) const HOST_META: &str = "/.well-known/host-meta";

/// The agent's own schema lacks the module, since the agent does not serve the operation.
pub(super) static SCHEMA: LazyLock<Schema> = LazyLock::new(|| {
    Schema::load(&[ietf_lmap_report::MODULE], None, Vec::new()).expect("the embedded module is valid")
});

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Encoding {
    Json,
    Xml,
}

impl Encoding {
    pub fn media_type(self) -> &'static str {
        match self {
            Self::Json => "application/yang-data+json",
            Self::Xml => "application/yang-data+xml",
        }
    }

    /// What a `Content-Type` names. The types of plain JSON and XML count too.
    #[cfg(feature = "cli")]
    pub fn of(content_type: &str) -> Option<Self> {
        match content_type.split(';').next()?.trim().to_ascii_lowercase().as_str() {
            "application/yang-data+json" | "application/json" => Some(Self::Json),
            "application/yang-data+xml" | "application/xml" => Some(Self::Xml),
            _ => None,
        }
    }

    /// The body of a request.
    pub fn write(self, date: Timestamp, origin: &Origin, results: &[Record]) -> String {
        let operation = SCHEMA.root.child(ietf_lmap_report::REPORT).expect("the module has this operation");
        let mut report = Builder::new(operation);
        let input = report::Writer::of(&mut report);
        input.date(date).agent_id(origin.agent_id.as_ref()).group_id(origin.group_id.as_ref());
        input.measurement_point(origin.measurement_point.as_ref());
        for result in results {
            input.result(|out| result.write_result(out));
        }
        // RESTCONF calls the outermost node "input".
        match self {
            Self::Json => {
                JsonWriter::to_string(&SCHEMA, &report.finish()).replacen(":report\"", ":input\"", 1)
            }
            Self::Xml => {
                let xml = XmlWriter::to_string(&SCHEMA, &report.finish());
                format!("<input{}</input>", &xml["<report".len()..xml.len() - "</report>".len()])
            }
        }
    }
}
