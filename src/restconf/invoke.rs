//! RPCs and actions (RFC 8040, Section 3.6).

use hyper::StatusCode;

use super::encoding::Encoding;
use super::exchange::Exchange;
use super::fault::Fault;
use super::options::Options;
use super::write::parent;
use crate::datastore::{Parameters, Source};
use crate::subscriptions;
use crate::yang::{Error, JsonWriter, Path, XmlWriter};

impl Exchange {
    pub(super) fn invoke(&mut self, path: &Path) -> Result<(), Fault> {
        let operation = &path[path.len() - 1].schema;
        let holder = parent(path);
        Options::parse(self.request.uri.query(), &[])?;
        let encoding = self.negotiate()?;
        self.datastore.access(&self.client).check_execute(path)?;
        if self.datastore.count(&self.client, Source::Operational, &holder) == 0 {
            return Err(Error::absent(&holder).into());
        }
        let body = self.take_body()?;
        if body.as_ref().is_some_and(|body| {
            body.name != "input" || !body.namespace.is_empty() && body.namespace != operation.module.namespace
        }) {
            return Err(Fault::invalid(format!("the parameters go inside {}:input", operation.module.name)));
        }
        let mut input = body.unwrap_or_default();
        input.name = (*operation.name).into();
        input.set_default_namespace(&operation.module.namespace);

        let schema = self.datastore.schema.clone();
        let output = if path.len() == 1 && subscriptions::has_operation(operation) {
            match self.manage_subscription(Parameters::read(&schema, operation, input)?, encoding)? {
                Some(output) => output,
                // RFC 8650, Section 3.3.
                None => return self.finish_empty(StatusCode::OK),
            }
        } else {
            self.datastore.invoke(&self.client, &schema.read_call(&holder, &input)?, &self.memory)?
        };
        if output.is_empty() {
            return self.finish_empty(StatusCode::NO_CONTENT);
        }
        // The writers call the node after its operation, and RESTCONF calls it "output".
        let name = &operation.name;
        self.finish(match encoding {
            Encoding::Json => {
                JsonWriter::to_string(&schema, &output).replacen(&format!(":{name}\""), ":output\"", 1)
            }
            Encoding::Xml => {
                let text = XmlWriter::to_string(&schema, &output);
                format!(
                    "<output{}</output>",
                    &text["<".len() + name.len()..text.len() - "</>".len() - name.len()]
                )
            }
        })
    }
}
