//! Which tests a view is of.

use clap::builder::{PossibleValuesParser, TypedValueParser};

use crate::cli::columns::nest;
use crate::results::Health;
use crate::results::reply::labels;
use crate::yang::select::{all, text};
use crate::yang::xml::{self, Element};

const NAMESPACE: &str = "urn:ippmd:yang:ippmd-results";

#[derive(clap::Args)]
pub(super) struct Selection {
    /// Only the test with this id, or this schedule or user
    pub name: Option<String>,
    /// Only tests with this label. Given several times, they must have them all
    #[arg(long, value_name = "NAME[=VALUE]")]
    label: Vec<String>,
    /// Only tests of this health, or of any of several
    #[arg(long, value_delimiter = ',', value_parser = health_parser())]
    health: Vec<Health>,
    #[command(flatten)]
    pub range: crate::cli::time_range::Args,
}

impl Selection {
    /// Whether it selects by more than a name.
    pub fn needs_tests(&self) -> bool {
        !self.label.is_empty() || !self.health.is_empty()
    }

    pub fn is_everything(&self) -> bool {
        self.name.is_none() && !self.needs_tests()
    }

    /// A subtree filter for these `members` of each test, and for what the selection itself needs.
    pub fn filter(&self, members: &[&str]) -> String {
        let mut content = String::new();
        if let Some(name) = &self.name {
            xml::push_element(&mut content, "id", name);
        }
        content.extend(["health", "label"].iter().chain(members).map(|member| nest(member, "")));
        tests(&content)
    }

    /// In the order of protocols and ids, with numbers in their own.
    pub fn tests<'a>(&self, data: &'a Element) -> Vec<&'a Element> {
        let mut tests = all(data, "tests/test");
        tests.retain(|test| self.takes(test));
        tests.sort_by_cached_key(|test| {
            let id = text(test, "id");
            (text(test, "protocol"), id.and_then(|id| id.parse::<u64>().ok()), id)
        });
        tests
    }

    fn takes(&self, test: &Element) -> bool {
        let has = |wanted: &String| match wanted.split_once('=') {
            Some(wanted) => labels(test).any(|label| label == wanted),
            None => labels(test).any(|(name, _)| name == wanted),
        };
        self.label.iter().all(has) && (self.health.is_empty() || self.health.contains(&health(test)))
    }
}

/// `content` inside an entry of `/tests`.
pub(super) fn tests(content: &str) -> String {
    format!("<tests xmlns='{NAMESPACE}'><test>{content}</test></tests>")
}

/// One that this command does not know, or may not read, counts as failed.
pub(super) fn health(test: &Element) -> Health {
    text(test, "health").and_then(named).unwrap_or(Health::Failed)
}

fn named(name: &str) -> Option<Health> {
    Health::ALL.into_iter().find(|health| health.name() == name)
}

fn health_parser() -> impl TypedValueParser<Value = Health> {
    PossibleValuesParser::new(Health::ALL.map(Health::name))
        .try_map(|name| named(&name).ok_or("no such health"))
}
