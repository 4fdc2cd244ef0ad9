//! Query parameters (RFC 8040, Section 4.8).

use super::fault::Fault;
use super::resource::{child, decode};
use crate::yang::{Path, Schema, Step, shorten};

/// Nodes that one `fields` may name.
const MAX_FIELDS: usize = 1000;

pub(super) struct Options(Vec<(&'static str, String)>);

impl Options {
    /// A plus sign stays what it is, as RFC 3986 has it and as the offset of a time needs.
    pub fn parse(query: Option<&str>, allowed: &[&'static str]) -> Result<Self, Fault> {
        let mut options = Self(Vec::new());
        for parameter in query.unwrap_or_default().split('&').filter(|parameter| !parameter.is_empty()) {
            let (name, value) = parameter.split_once('=').unwrap_or((parameter, ""));
            let Some(name) = allowed.iter().find(|allowed| **allowed == name) else {
                let taken = if allowed.is_empty() { "none".to_owned() } else { allowed.join(", ") };
                return Err(Fault::invalid(format!(
                    "the query parameter \"{}\" is not expected; this request takes {taken}",
                    shorten(name)
                )));
            };
            if options.text(name).is_some() {
                return Err(Fault::invalid(format!("the query parameter \"{name}\" is given twice")));
            }
            options.0.push((name, decode(value)?.into_owned()));
        }
        Ok(options)
    }

    pub fn text(&self, name: &str) -> Option<&str> {
        self.0.iter().find(|(own, _)| *own == name).map(|(_, value)| value.as_str())
    }

    /// The parameter as `parse` reads it. `expected` completes the sentence "It must be".
    pub fn get<T>(
        &self,
        name: &str,
        expected: &str,
        parse: impl FnOnce(&str) -> Option<T>,
    ) -> Result<Option<T>, Fault> {
        self.text(name)
            .map(|text| parse(text).ok_or_else(|| Fault::invalid(format!("{name} must be {expected}"))))
            .transpose()
    }

    /// The nodes below `target` that `fields` selects, or `target` itself.
    pub fn fields(&self, schema: &Schema, target: &Path) -> Result<Vec<Path>, Fault> {
        let Some(mut rest) = self.text("fields") else { return Ok(vec![target.clone()]) };
        let malformed = || Fault::invalid("write fields as a;b/c;d(e;f)");
        // The path at each open parenthesis, and that of the field being read.
        let mut selected = Vec::new();
        let mut bases = vec![target.clone()];
        let mut path = target.clone();
        loop {
            let (name, after) = rest.split_at(rest.find(['/', ';', '(', ')']).unwrap_or(rest.len()));
            let parent = path.last().map_or(&schema.root, |step| &step.schema);
            let node = child(parent, name).ok().filter(|node| node.is_data());
            path.push(Step::any(node.ok_or_else(|| {
                Fault::invalid(format!("fields names \"{}\", which is no node there", shorten(name)))
            })?));
            if let Some(inner) = after.strip_prefix(['/', '(']) {
                bases.extend(after.starts_with('(').then(|| path.clone()));
                rest = inner;
                continue;
            }
            selected.push(path);
            if selected.len() > MAX_FIELDS {
                return Err(Fault::invalid(format!("fields names more than {MAX_FIELDS} nodes")));
            }
            let next = after.trim_start_matches(')');
            bases.truncate(bases.len().saturating_sub(after.len() - next.len()));
            path = bases.last().ok_or_else(malformed)?.clone();
            match next.strip_prefix(';') {
                Some(next) => rest = next,
                None if next.is_empty() && bases.len() == 1 => return Ok(selected),
                None => return Err(malformed()),
            }
        }
    }
}
