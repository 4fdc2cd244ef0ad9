//! The filter of a subscription, given in it or by the name of one in `/filters` (RFC 8639, Section 2.2).

use std::collections::HashMap;
use std::sync::Arc;

use super::refusal::Reason;
use crate::datastore::Filter;
use crate::yang::model::ietf_subscribed_notifications::{self, groupings::stream_filter_elements};
use crate::yang::model::ietf_yang_push::groupings::selection_filter_types;
use crate::yang::xml::Element;
use crate::yang::{Error, Node, Schema, Step, Tag, shorten};

/// A filter is kept as text too, for the list of subscriptions.
const MAX_FILTER_BYTES: usize = 1 << 20;

#[derive(Clone, Default)]
pub(crate) struct Selection {
    pub compiled: Filter,
    pub text: Option<FilterText>,
    /// Its name in `/filters`, if the subscription refers to it.
    pub name: Option<String>,
}

/// A filter as the client gave it. XPath has module names for prefixes.
#[derive(Clone, PartialEq, Eq)]
pub(crate) enum FilterText {
    Subtree(Arc<str>),
    XPath(Arc<str>),
}

/// What a filter is applied to.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Target {
    Stream,
    Datastore,
}

/// The filters of a configuration.
#[derive(Default)]
pub(crate) struct NamedFilters(HashMap<(Target, String), Selection>);

impl Selection {
    /// Reads the children of `element`.
    pub fn subtree(schema: &Schema, element: &Element) -> Result<Self, Error> {
        Self::new(Filter::subtree(schema, element)?, FilterText::Subtree(element.inner_xml()?.into()))
    }

    pub fn xpath(schema: &Schema, text: &str, scope: Option<&Element>) -> Result<Self, Error> {
        let compiled = Filter::xpath(schema, text, scope)?;
        Self::new(compiled, FilterText::XPath(schema.with_module_names(text, scope).into()))
    }

    /// Reads the filter of a stream from configuration.
    pub fn of_stream(schema: &Schema, spec: stream_filter_elements::Reader<'_>) -> Result<Self, Error> {
        Self::configured(schema, spec.stream_subtree_filter(), spec.stream_xpath_filter())
    }

    /// Reads the filter of a datastore from configuration.
    pub fn of_datastore(schema: &Schema, spec: selection_filter_types::Reader<'_>) -> Result<Self, Error> {
        Self::configured(schema, spec.datastore_subtree_filter(), spec.datastore_xpath_filter())
    }

    fn configured(schema: &Schema, subtree: Option<&str>, xpath: Option<&str>) -> Result<Self, Error> {
        match (subtree, xpath) {
            (Some(text), _) => Self::subtree(schema, &Element::holding(text)?),
            (_, Some(text)) => Self::xpath(schema, text, None),
            (None, None) => Ok(Self::default()),
        }
    }

    fn new(compiled: Filter, text: FilterText) -> Result<Self, Error> {
        let (FilterText::Subtree(given) | FilterText::XPath(given)) = &text;
        if given.len() > MAX_FILTER_BYTES {
            return Err(Error::new(Tag::InvalidValue, "the filter is larger than 1 MiB"));
        }
        Ok(Self { compiled, text: Some(text), name: None })
    }
}

impl NamedFilters {
    /// The part of a configuration that [`Self::read`] depends on.
    pub fn node_in(configuration: &Node) -> Node {
        ietf_subscribed_notifications::Reader::of(configuration).filters().to_node()
    }

    /// Also returns the first fault. A filter that has one is left out.
    pub fn read(schema: &Schema, configuration: &Node) -> (Self, Option<Error>) {
        let filters = ietf_subscribed_notifications::Reader::of(configuration).filters();
        let (mut all, mut fault) = (Self::default(), None);
        let mut add = |target, name: &str, step: Step, selection: Result<Selection, Error>| match selection {
            Ok(selection) => {
                all.0.insert(
                    (target, name.to_owned()),
                    Selection { name: Some(name.to_owned()), ..selection },
                );
            }
            Err(error) => _ = fault.get_or_insert(error.at([filters.to_step(), step].into_iter().collect())),
        };
        for filter in filters.stream_filter() {
            let selection = Selection::of_stream(schema, filter.as_stream_filter_elements());
            add(Target::Stream, filter.name(), filter.to_step(), selection);
        }
        for filter in filters.selection_filter() {
            let selection = Selection::of_datastore(schema, filter.as_selection_filter_types());
            add(Target::Datastore, filter.filter_id(), filter.to_step(), selection);
        }
        (all, fault)
    }

    pub fn get(&self, target: Target, name: &str) -> Result<&Selection, Error> {
        self.0.get(&(target, name.to_owned())).ok_or_else(|| {
            let list = if target == Target::Stream { "stream-filter" } else { "selection-filter" };
            Reason::FilterUnsupported.error(format!("/filters has no {list} \"{}\"", shorten(name)))
        })
    }
}

impl Target {
    pub fn name(self) -> &'static str {
        match self {
            Self::Stream => "stream",
            Self::Datastore => "datastore",
        }
    }
}
