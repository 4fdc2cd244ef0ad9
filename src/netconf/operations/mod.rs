//! Runs a request, and sends its reply unless it fails.

mod change;
mod read;

pub(super) use read::filter_parameter;

use super::reply::{Envelope, Failure};
use super::request::{Parameters, Request};
use super::session::{Session, TerminationReason};
use crate::yang::{Error, Layer, Node, Sink, Tag, XmlWriter};

impl Session {
    pub(super) fn perform(&mut self, request: Request, envelope: &Envelope) -> Result<(), Failure> {
        let content = match request {
            Request::Call(call) => self.output(&self.datastore.invoke(&self.client, &call)?),
            Request::Own(parameters) => match parameters.name() {
                "get" | "get-config" | "get-data" => return self.get(parameters, envelope),
                "get-schema" => self.get_schema(&parameters)?,
                "establish-subscription" => self.establish_subscription(parameters)?,
                _ => self.command(parameters).map(|()| String::new())?,
            },
        };
        Ok(self.wire.send(&envelope.wrap(&content))?)
    }

    /// Runs an operation whose reply is `<ok/>`.
    fn command(&mut self, parameters: Parameters) -> Result<(), Failure> {
        let datastore = &self.datastore;
        let client = &self.client;
        Ok(match parameters.name() {
            "edit-config" | "edit-data" => return self.edit(parameters),
            "copy-config" => self.copy_config(parameters),
            "delete-config" => datastore.delete_startup(client),
            "validate" => self.validate(parameters),
            "lock" => datastore.lock(client, self.store(&parameters, "target")?),
            "unlock" => datastore.unlock(client, self.store(&parameters, "target")?),
            "commit" => self.commit(&parameters),
            "cancel-commit" => datastore.cancel_commit(client, parameters.input.text("persist-id")),
            "discard-changes" => datastore.discard_changes(client),
            "close-session" => {
                self.end(TerminationReason::Closed);
                Ok(())
            }
            "kill-session" => self.kill_session(parameters.require("session-id")?),
            "create-subscription" => self.create_subscription(parameters),
            "modify-subscription" => self.modify_subscription(parameters),
            "delete-subscription" => self.delete_subscription(parameters.require("id")?),
            "kill-subscription" => self.kill_subscription(parameters.require("id")?),
            "resync-subscription" => self.resync_subscription(parameters.require("id")?),
            name => Err(Error::new(Tag::OperationNotSupported, format!("\"{name}\" is not supported"))
                .layer(Layer::Protocol)),
        }?)
    }

    /// The parameters in the output of an operation, as XML.
    pub(super) fn output(&self, output: &Node) -> String {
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

fn invalid(message: impl Into<String>) -> Error {
    Error::new(Tag::InvalidValue, message).layer(Layer::Protocol)
}
