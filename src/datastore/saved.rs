//! The rights to a configuration that is saved outside the datastores, in a file.
//!
//! Somebody with more rights may load that file. So putting data into one, or taking it out, needs the same right as
//! it does in a datastore.

use super::{Access, Client, Datastore, Query};
use crate::budget::Reservation;
use crate::yang::{Edit, Error, Node};

impl Datastore {
    /// What the client may put into a file of the `configuration` that it gives.
    pub fn admit_to_file(&self, client: &Client, configuration: &Edit) -> Result<Node, Error> {
        self.admit(self.whole(configuration)?, &self.access(client))
    }

    /// The same for a `configuration` that another file has. What the client may not read is left out.
    pub fn admit_from_file(
        &self,
        client: &Client,
        configuration: &Edit,
        memory: &Reservation,
    ) -> Result<Node, Error> {
        let access = self.access(client);
        let tree =
            self.select_configuration(&self.whole(configuration)?, &Query::default(), &access, memory)?;
        self.admit(tree, &access)
    }

    /// Whether the client may replace or delete a file that has this `configuration`.
    pub fn check_may_discard(&self, client: &Client, configuration: &Edit) -> Result<(), Error> {
        self.access(client).check_change(&self.whole(configuration)?, &Node::empty(&self.schema.root))
    }

    fn admit(&self, mut tree: Node, access: &Access) -> Result<Node, Error> {
        let empty = Node::empty(&self.schema.root);
        access.check_change(&empty, &tree)?;
        self.amend(&empty, &mut tree, Some(access)).map(|()| tree)
    }
}
