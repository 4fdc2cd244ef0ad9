//! Runs a request, and sends its reply unless it fails.

mod change;
mod partial_lock;
mod read;
mod url;

pub(super) use read::filter_parameter;

use super::reply::{Envelope, Failure};
use super::request::Request;
use super::session::{Session, TerminationReason};
use crate::datastore::{Parameters, Source, Store, missing};
use crate::subscriptions;
use crate::yang::model::ietf_netconf_partial_lock::{self as partial, partial_unlock};
use crate::yang::model::{ietf_netconf, ietf_netconf_monitoring, ietf_netconf_nmda, notifications};
use crate::yang::{Error, Layer, Node, Sink, Tag, XmlWriter};

impl Session {
    pub(super) fn perform(&mut self, request: Request, envelope: &Envelope) -> Result<(), Failure> {
        let parameters = match request {
            Request::Call(call) => {
                let content = self.output(&self.datastore.invoke(&self.client, &call, self.wire.memory())?);
                return Ok(self.wire.send(&envelope.wrap(&content))?);
            }
            Request::Own(parameters) => parameters,
        };
        let path = &parameters.path.clone();
        let node = &parameters.input.clone();
        let content = if let Some(input) = ietf_netconf::get::called(path, node) {
            return self.get(input, parameters, envelope);
        } else if let Some(input) = ietf_netconf::get_config::called(path, node) {
            return self.get_config(input, parameters, envelope);
        } else if let Some(input) = ietf_netconf_nmda::get_data::called(path, node) {
            return self.get_data(input, parameters, envelope);
        } else if let Some(input) = ietf_netconf_monitoring::get_schema::called(path, node) {
            self.get_schema(input, &parameters)?
        } else if partial::partial_lock::called(path, node).is_some() {
            self.output(&self.partial_lock(parameters)?)
        } else if subscriptions::has_operation(&node.schema) {
            self.manage_subscription(parameters)?.map(|output| self.output(&output)).unwrap_or_default()
        } else {
            self.command(parameters)?;
            String::new()
        };
        Ok(self.wire.send(&envelope.wrap(&content))?)
    }

    /// Runs an operation whose reply is `<ok/>`.
    fn command(&mut self, parameters: Parameters) -> Result<(), Failure> {
        let path = &parameters.path.clone();
        let node = &parameters.input.clone();
        if let Some(input) = ietf_netconf::edit_config::called(path, node) {
            self.edit_config(input, parameters)?;
        } else if let Some(input) = ietf_netconf_nmda::edit_data::called(path, node) {
            self.edit_data(input, parameters)?;
        } else if let Some(input) = ietf_netconf::copy_config::called(path, node) {
            self.copy_config(input, parameters)?;
        } else if let Some(input) = ietf_netconf::delete_config::called(path, node) {
            match input.target().url() {
                Some(url) => self.delete_url(url)?,
                None => self.datastore.delete_startup(&self.client)?,
            }
        } else if let Some(input) = ietf_netconf::validate::called(path, node) {
            self.validate(input, parameters)?;
        } else if let Some(input) = ietf_netconf::lock::called(path, node) {
            self.lock(input)?;
        } else if let Some(input) = ietf_netconf::unlock::called(path, node) {
            self.unlock(input)?;
        } else if let Some(input) = partial_unlock::called(path, node) {
            let id = input.lock_id().ok_or_else(|| missing(partial_unlock::LOCK_ID))?;
            self.datastore.partial_unlock(&self.client, id)?;
        } else if let Some(input) = ietf_netconf::commit::called(path, node) {
            self.commit(input)?;
        } else if let Some(input) = ietf_netconf::cancel_commit::called(path, node) {
            self.datastore.cancel_commit(&self.client, input.persist_id())?;
        } else if ietf_netconf::discard_changes::called(path, node).is_some() {
            self.datastore.discard_changes(&self.client)?;
        } else if ietf_netconf::close_session::called(path, node).is_some() {
            self.end(TerminationReason::Closed);
        } else if let Some(input) = ietf_netconf::kill_session::called(path, node) {
            self.kill_session(input.session_id())?;
        } else if let Some(input) = notifications::create_subscription::called(path, node) {
            self.create_subscription(input, parameters)?;
        } else {
            let message = format!("\"{}\" is not supported", parameters.name());
            return Err(Error::new(Tag::OperationNotSupported, message).layer(Layer::Protocol).into());
        }
        Ok(())
    }

    /// The datastore that an identity names (RFC 8526).
    fn source(&self, identity: &str) -> Result<Source, Error> {
        self.datastore
            .source(identity)
            .ok_or_else(|| invalid(format!("the agent has no datastore {identity}")))
    }

    /// The parameters in the output of an operation, as XML.
    fn output(&self, output: &Node) -> String {
        let mut writer = XmlWriter::new(&self.datastore.schema);
        output.children().for_each(|child| writer.tree(child));
        writer.out
    }

    /// Returns once the other session's locks are free.
    fn kill_session(&self, id: u32) -> Result<(), Error> {
        if id == self.client.session {
            return Err(invalid("a session cannot kill itself; use close-session"));
        }
        let other = self.server.sessions.lock().get(&id).cloned();
        let other = other.ok_or_else(|| invalid(format!("there is no session {id}")))?;
        other.end(Some(self.client.session));
        self.wire.wait_for(&other.ended);
        Ok(())
    }
}

/// The datastore that the empty leaves of the parameter `name` choose (RFC 6241).
fn chosen(name: &str, running: bool, candidate: bool, startup: bool) -> Result<Store, Error> {
    let stores = [(running, Store::Running), (candidate, Store::Candidate), (startup, Store::Startup)];
    stores.into_iter().find(|&(is_chosen, _)| is_chosen).map(|(_, store)| store).ok_or_else(|| missing(name))
}

fn invalid(message: impl Into<String>) -> Error {
    Error::new(Tag::InvalidValue, message).layer(Layer::Protocol)
}
