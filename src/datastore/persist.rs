//! Turns trees into the rows of the store, and back.

use std::sync::Arc;

use tracing::{error, warn};

use crate::store::commits::Note;
use crate::store::{self, ConfigStore, Outcome, Row, Table, Write};
use crate::sys::process;
use crate::yang::xml::Element;
use crate::yang::{Error, Node, Path, Schema, Step, Tag, Unit, Validated, XmlWriter, changed_units, cost};

/// The rows that are read at a time, by up to so many threads.
const ROWS: usize = 2048;
const MAX_READERS: usize = 4;

/// A larger configuration, of some thousands of tests, is validated while it already runs.
const MAX_VALIDATED_AT_START: usize = 8 << 20;

/// The parent of the rows that let someone log in.
const LOGINS: &str = "/ietf-system:system/authentication";
/// Starts each of those that was written for logins to the agent. The others were stored for a vendor's `ietf-system`,
/// and must not become the agent's users when that module goes.
const OWN_LOGIN: &str = "<!--login-->";

pub(super) struct Persistence {
    pub store: ConfigStore,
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
        let mut take = |row: Row, read: Result<(Path, Node), Error>| match read {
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
        };
        let mut rows = Vec::new();
        let mut take_all = |rows: &mut Vec<Row>| {
            let read = read_rows(schema, rows);
            rows.drain(..).zip(read).for_each(|(row, read)| take(row, read));
        };
        self.store.read(table, |row| {
            rows.push(row);
            if rows.len() == ROWS {
                take_all(&mut rows);
            }
        })?;
        take_all(&mut rows);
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
                None,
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

    pub fn save(
        &mut self,
        schema: &Schema,
        write: Write,
        before: &Node,
        after: &Node,
        note: Option<&Note>,
    ) -> Result<(), Error> {
        let units = changed_units(before, after);
        for (_, path) in self.unread.iter().filter(|(table, _)| *table == write.table()) {
            if let Some(unit) = units.iter().find(|unit| unit.path.to_string() == *path) {
                let message = "the store holds this node in a form that the loaded modules do not accept; \
                               start the agent with the modules that it was stored with to change it";
                return Err(Error::new(Tag::OperationFailed, message).at(unit.path.clone()));
            }
        }
        self.store.write(write, units.iter().map(|unit| row(schema, unit)), note).map_err(|cause| {
            error!("the configuration cannot be stored: {cause}");
            Error::new(
                Tag::ResourceDenied,
                format!("the configuration cannot be stored, and was not changed: {cause}"),
            )
        })
    }

    pub fn lend(&self) -> store::LentFile<'_> {
        self.store.lend()
    }

    /// Deletes the stored configuration that no datastore shows.
    pub fn erase_unused(&mut self) -> Result<(), store::Error> {
        self.store.erase_unused(&self.unread).map(|()| self.unread.clear())
    }

    /// Makes final what was saved provisionally.
    pub fn confirm(&mut self) -> Result<(), Error> {
        self.store.conclude(Outcome::Confirmed).map_err(|cause| {
            let message =
                format!("the edit is in effect, but a restart before the next commit undoes it: {cause}");
            error!("{message}");
            Error::new(Tag::ResourceDenied, message)
        })
    }

    pub fn roll_back(&mut self, outcome: Outcome) {
        if let Err(cause) = self.store.conclude(outcome) {
            error!("the rollback cannot be stored yet; it is in effect, and a restart keeps it: {cause}");
        }
    }
}

fn row(schema: &Schema, Unit { path, after, rank, .. }: &Unit) -> Row {
    let mut parent = path.clone();
    parent.pop();
    let parent = parent.to_string();
    let mut xml = after.as_ref().map(|node| XmlWriter::to_string(schema, node));
    if let Some(xml) = xml.as_mut().filter(|_| are_own_logins(schema, &parent)) {
        xml.insert_str(0, OWN_LOGIN);
    }
    Row { path: path.to_string(), parent, rank: *rank, xml }
}

fn are_own_logins(schema: &Schema, parent: &str) -> bool {
    cfg!(feature = "system") && parent == LOGINS && schema.module("ippmd-system-deviations").is_some()
}

/// Warns if the stored configuration is not valid. It runs either way, so only its first edit needs the verdict.
pub(super) fn validate(stored: Validated, schema: Arc<Schema>) {
    let is_large = cost::of_tree(&stored.tree) > MAX_VALIDATED_AT_START;
    let validate = move || {
        if let Some(fault) = stored.fault(&schema) {
            let place = fault.path.clone().unwrap_or_default();
            warn!(at = ?place.to_string(), "the stored configuration is not valid under the loaded modules; it is kept, and the next edit must mend it");
        }
    };
    if !is_large {
        return validate();
    }
    // Without a thread it is left to that edit.
    let _ = std::thread::Builder::new().name("validation".into()).spawn(move || {
        process::lower_priority();
        validate();
    });
}

/// The parent and the node of each. Only a full load of rows is worth further threads.
pub(super) fn read_rows(schema: &Schema, rows: &[Row]) -> Vec<Result<(Path, Node), Error>> {
    let read = |rows: &[Row]| {
        let parents = rows.chunk_by(|a, b| a.parent == b.parent);
        let read = parents.flat_map(|rows| {
            let parent = Path::parse(schema, &rows[0].parent, None);
            rows.iter().map(move |row| read_row(schema, parent.clone()?, row))
        });
        read.collect::<Vec<_>>()
    };
    if rows.len() < ROWS {
        return read(rows);
    }
    let readers = std::thread::available_parallelism().map_or(1, usize::from).min(MAX_READERS);
    std::thread::scope(|scope| {
        let start = |rows| (rows, std::thread::Builder::new().spawn_scoped(scope, move || read(rows)));
        let started: Vec<_> = rows.chunks(ROWS.div_ceil(readers)).map(start).collect();
        let finished = started.into_iter().flat_map(|(rows, thread)| match thread {
            Ok(thread) => thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)),
            Err(_) => read(rows),
        });
        finished.collect()
    })
}

fn read_row(schema: &Schema, parent: Path, row: &Row) -> Result<(Path, Node), Error> {
    let xml = row.xml.as_deref().unwrap_or_default();
    let own_login = xml.strip_prefix(OWN_LOGIN);
    if own_login.is_none() && are_own_logins(schema, &row.parent) {
        return Err(Error::new(Tag::InvalidValue, "it was stored for a vendor's ietf-system"));
    }
    let node = schema.read_node(&parent, &Element::parse_own(own_login.unwrap_or(xml))?)?;
    Ok((parent, node))
}
