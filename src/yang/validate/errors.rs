//! Turns libyang's diagnostics into the errors of RFC 7950, Sections 8.3 and 15.

use crate::yang::error::shorten;
use crate::yang::libyang::Diagnostic;
use crate::yang::{Error, Path, Schema, Step, Tag, XmlWriter, xml};

impl Error {
    /// The error for a node that was given although its `when` is false.
    pub fn inapplicable(path: &Path) -> Self {
        let Some(Step { schema, .. }) = path.last() else {
            return Self::new(Tag::UnknownElement, "nothing applies");
        };
        let conditions = schema
            .constraints
            .whens
            .iter()
            .map(|when| when.text.split_whitespace().collect::<Vec<_>>().join(" "));
        let message =
            format!("\"{}\" applies only when {}", schema.name, conditions.collect::<Vec<_>>().join(" and "));
        Self::element(Tag::UnknownElement, &schema.name, message).at(path.clone())
    }
}

impl Diagnostic {
    pub(super) fn into_error(self, schema: &Schema) -> Error {
        let Self { message, app_tag, path, .. } = self;
        // A key with both kinds of quote cannot be written in a path.
        let parsed = path.map(|path| Path::parse(schema, &path, None));
        let mut is_unplaced = matches!(parsed, Some(Err(_)));
        let mut path = parsed.and_then(Result::ok);
        let quoted = message.split('"').nth(1).unwrap_or_default();
        let mut error = Error::new(Tag::OperationFailed, shorten(&message));
        match app_tag.as_deref() {
            Some("instance-required") => error.tag = Tag::DataMissing,
            Some("missing-choice") => {
                error.tag = Tag::DataMissing;
                error.info = format!("<missing-choice xmlns=\"{}\">{quoted}</missing-choice>", xml::YANG);
            }
            // RFC 7950, Section 15.2: the fault is the list's, not one entry's.
            Some("too-many-elements")
                if let Some(path) = &mut path
                    && let Some(list) = path.last().map(|step| Step::any(&step.schema)) =>
            {
                if let Some(max) = list.schema.constraints.max_elements {
                    error.message = format!("there can be at most {max} of \"{}\"", list.schema.name);
                }
                path.pop();
                path.push(list);
            }
            Some("data-not-unique") => match not_unique(schema, &message) {
                Some(better) => error = better,
                None => is_unplaced = true,
            },
            None if message.starts_with("Mandatory node") => {
                error = Error::element(
                    Tag::MissingElement,
                    quoted,
                    format!("the mandatory \"{quoted}\" is missing"),
                );
            }
            None if message.starts_with("When condition") => {
                error = path.as_ref().map_or(error, Error::inapplicable)
            }
            _ => {}
        }
        (error.app_tag, error.path, error.is_unplaced) = (app_tag, path, is_unplaced);
        error
    }
}

/// Reads `Unique data leaf(s) "a b" not satisfied in "/one" and "/other".`
fn not_unique(schema: &Schema, message: &str) -> Option<Error> {
    let (leaves, entries) = message.split_once('"')?.1.split_once("\" not satisfied in \"")?;
    let (one, other) = entries.strip_suffix("\".")?.split_once("\" and \"")?;
    let related = vec![Path::parse(schema, one, None).ok()?, Path::parse(schema, other, None).ok()?];
    let mut writer = XmlWriter::new(schema);
    for leaf in
        leaves.split(' ').filter_map(|leaf| Path::parse(schema, &format!("{other}/{leaf}"), None).ok())
    {
        writer.data_path("non-unique", &format!(" xmlns=\"{}\"", xml::YANG), &leaf);
    }
    let message = format!(
        "{} and {} must differ in one of: {}",
        shorten(one),
        shorten(other),
        leaves.replace(' ', ", ")
    );
    let mut error = Error::new(Tag::OperationFailed, message);
    (error.info, error.related) = (writer.out, related);
    Some(error)
}
