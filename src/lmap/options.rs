//! The options of a built-in task, read by name.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::str::FromStr;

use super::task::Run;
use crate::yang::shorten;

/// Of options with one name the last counts, so an action overrides its task.
pub(crate) struct Options {
    unread: BTreeMap<String, Option<String>>,
    known: Vec<&'static str>,
}

impl Options {
    pub fn of(run: &Run) -> Result<Self, String> {
        let named = run.options.iter().map(|option| match &option.name {
            Some(name) => Ok((name.clone(), option.value.clone())),
            None => Err(format!("the option with the id {:?} has no name", shorten(&option.id))),
        });
        Ok(Self { unread: named.collect::<Result<_, _>>()?, known: Vec::new() })
    }

    /// `parse` says what is wrong with a value.
    pub fn read<T, E: Display>(
        &mut self,
        name: &'static str,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Result<Option<T>, String> {
        let Some(value) = self.take(name) else { return Ok(None) };
        let value = value.ok_or_else(|| format!("the option {name:?} needs a value"))?;
        parse(value.trim())
            .map(Some)
            .map_err(|cause| format!("the option {name:?} cannot be {:?}: {cause}", shorten(&value)))
    }

    pub fn text(&mut self, name: &'static str) -> Result<Option<String>, String> {
        self.read(name, str::parse)
    }

    pub fn number<T: FromStr + PartialOrd + Display>(
        &mut self,
        name: &'static str,
        range: RangeInclusive<T>,
    ) -> Result<Option<T>, String> {
        let wrong = || format!("it is a whole number from {} to {}", range.start(), range.end());
        self.read(name, |text| text.parse().ok().filter(|number| range.contains(number)).ok_or_else(wrong))
    }

    /// True if it is given with no value.
    pub fn flag(&mut self, name: &'static str) -> Result<bool, String> {
        match self.take(name).map(|value| value.unwrap_or_default()).as_deref().map(str::trim) {
            None | Some("false") => Ok(false),
            Some("" | "true") => Ok(true),
            Some(_) => Err(format!("the option {name:?} is true or false")),
        }
    }

    /// Refuses an option that nothing has read.
    pub fn finish(self) -> Result<(), String> {
        let Some(name) = self.unread.keys().next() else { return Ok(()) };
        Err(format!("there is no option {:?}, only {}", shorten(name), self.known.join(", ")))
    }

    fn take(&mut self, name: &'static str) -> Option<Option<String>> {
        self.known.push(name);
        self.unread.remove(name)
    }
}
