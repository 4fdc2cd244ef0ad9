//! RPCs and actions (RFC 8040, Section 3.6).

use hyper::StatusCode;

use super::encoding::Encoding;
use super::exchange::Exchange;
use super::fault::Fault;
use super::options::Options;
use super::site::Document;
use super::write::parent;
use crate::datastore::{Parameters, Source};
use crate::subscriptions;
use crate::yang::xml::Element;
use crate::yang::{Error, JsonWriter, Path, XmlWriter};

impl Exchange {
    pub(super) fn invoke(&mut self, path: &Path) -> Result<(), Fault> {
        let operation = &path[path.len() - 1].schema;
        let holder = parent(path);
        Options::parse(self.request.uri.query(), &[])?;
        let encoding = self.negotiate()?;
        let input = self.take_input(path)?;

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

    /// Invokes the RPC at `path`, and answers with the document that is made of its output.
    pub(super) fn render(&mut self, document: &Document, path: &Path) -> Result<(), Fault> {
        let (input, schema) = (self.take_input(path)?, self.datastore.schema.clone());
        let output =
            self.datastore.invoke(&self.client, &schema.read_call(&parent(path), &input)?, &self.memory)?;
        let text = XmlWriter::to_string(&schema, &output);
        drop(output);
        let page = (document.render)(&Element::parse(&text)?)?;
        self.set("content-type", "text/html; charset=utf-8");
        self.finish(page)
    }

    /// The parameters of the operation at `path`, if the client may invoke it.
    fn take_input(&mut self, path: &Path) -> Result<Element, Fault> {
        let (operation, holder) = (&path[path.len() - 1].schema, parent(path));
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
        Ok(input)
    }
}
