//! An instance identifier in the JSON form (RFC 7951, Section 6.11), read without a schema, since a stored
//! alarm may be of a module that is not loaded.

use super::tokens::Tokens;

pub(super) struct Instance<'a>(pub Vec<InstanceStep<'a>>);

pub(super) struct InstanceStep<'a> {
    pub module: &'a str,
    pub name: &'a str,
    /// The name and value of each.
    keys: Vec<(&'a str, &'a str)>,
}

impl<'a> Instance<'a> {
    pub fn parse(text: &'a str) -> Option<Self> {
        let mut tokens = Tokens::new(text);
        let mut steps: Vec<InstanceStep<'a>> = Vec::new();
        while tokens.take_symbol("/") {
            let name = tokens.take_name()?;
            let (module, name) = name.split_once(':').or_else(|| Some((steps.last()?.module, name)))?;
            let mut keys = Vec::new();
            while tokens.take_symbol("[") {
                let key = tokens.take_name()?;
                tokens.expect_symbol("=").ok()?;
                keys.push((key, tokens.take_literal()?));
                tokens.expect_symbol("]").ok()?;
            }
            steps.push(InstanceStep { module, name, keys });
        }
        (tokens.is_empty() && !steps.is_empty()).then_some(Self(steps))
    }
}

impl InstanceStep<'_> {
    pub fn key(&self, name: &str) -> Option<&str> {
        self.keys.iter().find(|(key, _)| *key == name).map(|(_, value)| *value)
    }
}
