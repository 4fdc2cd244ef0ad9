//! PATCH with an ordered list of edits, and its `yang-patch-status` (RFC 8072).

mod request;

use hyper::StatusCode;
use serde_json::json;
use tracing::info;

pub(super) use request::Patch;

use super::encoding::Encoding;
use super::exchange::Exchange;
use super::fault::Fault;
use super::options::Options;
use crate::budget::Reservation;
use crate::datastore::{Client, Conditions, Datastore, Revision, Source, Store};
use crate::yang::{Path, Schema, Tag, shorten, xml};

const NAMESPACE: &str = "urn:ietf:params:xml:ns:yang:ietf-yang-patch";

/// Why a patch was not applied.
pub(super) struct Refusal {
    /// `None` for a fault of the patch as a whole.
    edit_id: Option<String>,
    fault: Fault,
}

impl Exchange {
    /// `resource` is what the URL names.
    pub(super) fn yang_patch(&mut self, source: Source, resource: &Path) -> Result<(), Fault> {
        self.check_as("edit-config")?;
        Options::parse(self.request.uri.query(), &[])?;
        let body = self.take_body()?.ok_or_else(|| Fault::invalid("this method needs a body"))?;
        let patch = Patch::read(body)?;
        let id = patch.id.clone();
        let store = if let Source::Config(store) = source { store } else { Store::Running };
        let encoding = Encoding::for_errors(&self.request.headers);
        let check = |revision, was_set| self.check_conditions(store, revision, was_set);
        let conditions = Conditions { exists: resource, target: resource, check: &check };
        let outcome = patch.apply(&self.datastore, &self.client, store, conditions, &self.memory);
        match &outcome {
            Ok(revision) => {
                info!(user = ?self.client.user, patch_id = ?shorten(&id), "applied a YANG Patch");
                if store == Store::Running {
                    self.set_revision(*revision, encoding);
                }
            }
            Err(refusal) => *self.head.status_mut() = refusal.status(),
        }
        self.set("content-type", encoding.media_type());
        self.finish(status(&self.datastore.schema, &id, outcome.as_ref().err(), encoding))
    }
}

impl Patch {
    /// Applies it to the target of the `conditions`.
    pub fn apply(
        self,
        datastore: &Datastore,
        client: &Client,
        store: Store,
        conditions: Conditions<'_>,
        memory: &Reservation,
    ) -> Result<Revision, Refusal> {
        let client = client.with_comment(self.comment.as_deref());
        let (mut ids, edits) = self.into_edits(&datastore.schema, conditions.target, memory)?;
        datastore.patch_resource(&client, store, edits, conditions).map_err(|(index, error)| Refusal {
            edit_id: index.map(|index| ids.swap_remove(index)),
            fault: error.into(),
        })
    }
}

impl Refusal {
    fn status(&self) -> StatusCode {
        // RFC 8072, Section 2.2.
        let lacks_target = self.edit_id.is_some() && self.fault.tag() == Tag::DataMissing;
        if lacks_target { StatusCode::NOT_FOUND } else { self.fault.status() }
    }
}

/// It lists only the edit that failed, since those before it have had no effect either.
pub(super) fn status(schema: &Schema, id: &str, refusal: Option<&Refusal>, encoding: Encoding) -> String {
    if encoding == Encoding::Json {
        let (name, outcome) = match refusal {
            None => ("ok", json!([null])),
            Some(Refusal { edit_id: None, fault }) => ("errors", fault.json_errors()),
            Some(Refusal { edit_id: Some(edit), fault }) => {
                ("edit-status", json!({ "edit": [{ "edit-id": edit, "errors": fault.json_errors() }] }))
            }
        };
        return json!({ "ietf-yang-patch:yang-patch-status": { "patch-id": id, name: outcome } }).to_string();
    }
    let mut out = format!("<yang-patch-status xmlns=\"{NAMESPACE}\">");
    xml::push_element(&mut out, "patch-id", id);
    match refusal {
        None => out += "<ok/>",
        Some(Refusal { edit_id: None, fault }) => out += &fault.xml_errors(schema, NAMESPACE),
        Some(Refusal { edit_id: Some(edit), fault }) => {
            out += "<edit-status><edit>";
            xml::push_element(&mut out, "edit-id", edit);
            out.extend([&fault.xml_errors(schema, NAMESPACE), "</edit></edit-status>"]);
        }
    }
    out + "</yang-patch-status>"
}
