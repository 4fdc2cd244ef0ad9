//! `partial-lock` (RFC 5717, Section 2.4.1).

use crate::datastore::Parameters;
use crate::netconf::session::Session;
use crate::yang::model::ietf_netconf_partial_lock::partial_lock;
use crate::yang::xpath::{self, XPath};
use crate::yang::{Error, Layer, Node, Path, Tag, cost};

impl Session {
    /// Returns the operation's output.
    pub(super) fn partial_lock(&self, mut parameters: Parameters) -> Result<Node, Error> {
        let schema = &self.datastore.schema;
        let mut select = Vec::new();
        let mut texts = Vec::new();
        let mut bytes = 0;
        while let Some(element) = parameters.take(partial_lock::SELECT) {
            let text = element.text.trim_ascii();
            bytes += text.len();
            if bytes > xpath::MAX_BYTES {
                let message = format!("the expressions are longer than {} bytes together", xpath::MAX_BYTES);
                return Err(Error::new(Tag::TooBig, message).layer(Layer::Protocol));
            }
            select.push(XPath::parse_in(schema, text, Some(&element))?);
            texts.push(schema.with_module_names(text, Some(&element)));
        }
        let (id, nodes) = self.datastore.partial_lock(&self.client, &select, texts)?;
        // A client that is not told the id could never release the lock.
        if let Err(denied) = self.wire.memory().grow_to(nodes.iter().map(cost::of_path).sum()) {
            self.datastore.partial_unlock(&self.client, id)?;
            return Err(denied.into());
        }
        let mut output = parameters.output();
        partial_lock::output::Writer::of(&mut output)
            .lock_id(id)
            .locked_node(nodes.iter().map(Path::to_string));
        Ok(output.finish())
    }
}
