//! Columns whose cells are leaves of a reply, and the list views that are made of nothing else.

use super::table::{Cell, Kind, Table};
use crate::results::reply::labels;
use crate::yang::select::{all, text};
use crate::yang::xml::Element;

/// A column's name and kind, and the path of its leaf. In a path, `list[key]` is one entry.
pub(super) type Column = (&'static str, Kind, &'static str);

/// What tells one test from another.
pub(super) const KEYS: &[Column] = &[("protocol", Kind::Text, "protocol"), ("test", Kind::Text, "id")];

/// Where a test runs.
pub(super) const PLACE: &[Column] =
    &[("network-instance", Kind::Text, "network-instance"), ("member-link", Kind::Text, "member-link")];

/// A row for each entry of a list. The first column is what a name picks by.
pub(super) struct ListView {
    pub list: &'static str,
    pub columns: &'static [Column],
}

impl ListView {
    pub(super) fn filter(&self) -> String {
        nest(self.list, &self.columns.iter().map(|(.., path)| nest(path, "")).collect::<String>())
    }

    pub(super) fn table(&self, data: &Element, name: Option<&str>) -> Table {
        let mut rows: Vec<_> =
            all(data, self.list).into_iter().map(|entry| cells(entry, self.columns)).collect();
        rows.retain(|row| name.is_none_or(|name| row[0].as_deref() == Some(name)));
        Table { columns: headings(self.columns), rows, for_people: None }
    }
}

pub(super) fn headings(columns: &[Column]) -> Vec<(&'static str, Kind)> {
    columns.iter().map(|&(name, kind, _)| (name, kind)).collect()
}

pub(super) fn cells(entry: &Element, columns: &[Column]) -> Vec<Cell> {
    let cell = |&(_, kind, path): &Column| match kind {
        Kind::Labels => {
            let labels = labels(entry).map(|(name, value)| (name.to_owned(), value.into()));
            Some(serde_json::Value::Object(labels.collect()).to_string())
        }
        Kind::Identity => text(entry, path)?.rsplit(':').next().map(String::from),
        Kind::RaisedCount => Some(all(entry, path).iter().filter(|it| it.text == "true").count().to_string()),
        _ => text(entry, path).map(String::from),
    };
    columns.iter().map(cell).collect()
}

/// A subtree filter for `path`. It has no namespaces, and so matches in any.
pub(super) fn nest(path: &str, content: &str) -> String {
    path.rsplit('/').fold(content.to_owned(), |inner, name| format!("<{name}>{inner}</{name}>"))
}
