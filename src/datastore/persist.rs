//! Turns trees into the rows of the store, and back.

use tracing::{error, warn};

use crate::store::{self, ConfigStore, Row, Table, Write};
use crate::yang::xml::Element;
use crate::yang::{Error, Node, Path, Schema, Step, Tag, Unit, XmlWriter, changed_units};

pub(super) struct Persistence {
    store: ConfigStore,
    /// Rows that the loaded modules do not describe, as when a vendor's module is missing. They stay in
    /// the store, and come back with their module.
    unread: Vec<(Table, String)>,
}

impl Persistence {
    pub fn new(store: ConfigStore) -> Self {
        Self { store, unread: Vec::new() }
    }

    pub fn load(&mut self, schema: &Schema, table: Table) -> Result<Node, store::Error> {
        let mut tree = Node::empty(&schema.root);
        let mut renamed = Vec::new();
        let mut unread = Vec::new();
        self.store.read(table, |row| match read_row(schema, &row) {
            Ok((parent, node)) => {
                // The canonical form of a key can change, as that of a time does with the time zone.
                let path = parent.join(Step::to(&node)).to_string();
                if path != row.path {
                    renamed.push(Row { xml: None, ..row.clone() });
                    renamed.push(Row { path, ..row.clone() });
                }
                tree.insert(&parent, node, row.rank);
            }
            Err(_) => unread.push((table, row.path)),
        })?;
        if let Some((_, first)) = unread.first() {
            let count = unread.len();
            warn!(
                count,
                ?first,
                "stored configuration does not fit the loaded modules; it is kept, and unused until they are restored"
            );
        }
        self.unread.extend(unread);
        if !renamed.is_empty() {
            self.store.write(
                if table == Table::Startup { Write::Startup } else { Write::Final },
                renamed.into_iter(),
            )?;
        }
        Ok(tree)
    }

    pub fn is_new(&self) -> bool {
        self.store.is_new()
    }

    /// Whether some of the access rules could not be read, so that the rest may permit too much.
    pub fn lacks_access_rules(&self) -> bool {
        self.unread
            .iter()
            .any(|(table, path)| *table == Table::Running && path.starts_with("/ietf-netconf-acm:"))
    }

    pub fn save(&mut self, schema: &Schema, write: Write, before: &Node, after: &Node) -> Result<(), Error> {
        let units = changed_units(before, after);
        for (_, path) in self.unread.iter().filter(|(table, _)| *table == write.table()) {
            if let Some(unit) = units.iter().find(|unit| unit.path.to_string() == *path) {
                let message = "the store holds this node in a form that the loaded modules do not accept; \
                               start the agent with the modules that it was stored with to change it";
                return Err(Error::new(Tag::OperationFailed, message).at(unit.path.clone()));
            }
        }
        self.store.write(write, units.into_iter().map(|unit| row(schema, unit))).map_err(|cause| {
            error!("the configuration cannot be stored: {cause}");
            Error::new(
                Tag::ResourceDenied,
                format!("the configuration cannot be stored, and was not changed: {cause}"),
            )
        })
    }

    pub fn roll_back(&mut self) {
        if let Err(cause) = self.store.roll_back() {
            error!("the rollback cannot be stored yet; it is in effect, and a restart keeps it: {cause}");
        }
    }
}

fn row(schema: &Schema, Unit { mut path, after, rank, .. }: Unit) -> Row {
    let own = path.to_string();
    path.pop();
    Row {
        path: own,
        parent: path.to_string(),
        rank,
        xml: after.map(|node| XmlWriter::to_string(schema, &node)),
    }
}

fn read_row(schema: &Schema, row: &Row) -> Result<(Path, Node), Error> {
    let parent = Path::parse(schema, &row.parent, None)?;
    let node = schema.read_node(&parent, &Element::parse_own(row.xml.as_deref().unwrap_or_default())?)?;
    Ok((parent, node))
}
