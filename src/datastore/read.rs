//! Reads a datastore into a [`Sink`], building only the state that is selected and holding little of it.

use std::iter::Peekable;

use super::{Access, Client, Datastore, Filter, Store, View};
use crate::budget::Reservation;
use crate::yang::model::ietf_factory_default::identities::FACTORY_DEFAULT;
use crate::yang::model::ietf_netconf_with_defaults::WithDefaultsMode;
use crate::yang::xpath::{Visible, XPath};
use crate::yang::{
    Annotations, Builder, Error, Kind, Node, Origin, Place, Schema, Sink, Step, Tag, TreeWriter,
};

/// Something that can be read.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Source {
    Config(Store),
    /// The same as running, since there are no templates and nothing is inactive.
    Intended,
    Operational,
    FactoryDefault,
    /// What `<get>` gives.
    RunningAndState,
}

/// What a reader wants of a datastore. A node must pass every part.
#[derive(Clone, Default)]
pub(crate) struct Query {
    pub filter: Filter,
    /// Only configuration, or only state.
    pub config: Option<bool>,
    pub origins: Option<Origins>,
    /// The levels to give of each selected node, counting that node.
    pub depth: Option<usize>,
    /// Whether an entry at the last level comes without its keys, as RESTCONF has it (RFC 8040, Section 4.8.2).
    pub depth_cuts_keys: bool,
    pub defaults: Defaults,
    pub with_origin: bool,
    /// Of the operational datastore, only what an on-change subscription has.
    pub only_notifiable: bool,
}

/// The origins that configuration must have, or must not have.
#[derive(Clone)]
pub(crate) struct Origins {
    /// Identities, as `module:name`.
    pub named: Vec<String>,
    pub negated: bool,
}

/// The modes of RFC 6243.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Defaults {
    #[default]
    Explicit,
    Trim,
    All,
    AllTagged,
}

impl Datastore {
    /// Writes what the client may see of `source`. `drain` is called after each list entry, and can end the read.
    ///
    /// If the query itself is at fault, that is found before anything is written.
    pub fn read<S: Sink>(
        &self,
        client: &Client,
        source: Source,
        query: &Query,
        sink: &mut S,
        drain: Drain<'_, S>,
    ) -> Result<(), Error> {
        self.check_available(source)?;
        let view = self.view();
        let access = self.access_in(&view, client);
        // RFC 8526, Section 3.1.1.2: the operational datastore has every value that is in use.
        let in_use = source == Source::Operational && query.defaults == Defaults::Explicit;
        let defaults = if in_use { Defaults::All } else { query.defaults };
        let notifiable = query.only_notifiable.then(|| self.notifiable());
        let root = if query.only_notifiable { self.notifiable_root(&view) } else { self.root(&view, source) };
        let visible =
            |place: &Place<'_>| notifiable.is_none_or(|it| it.has(place.schema())) && access.sees(place);
        Output::new(query, defaults, &visible, sink, drain).run(&root.within(&self.budget)?)
    }

    /// The value of the one leaf of the operational datastore that `xpath` selects, if the client may see it.
    pub fn read_leaf(&self, client: &Client, xpath: &str) -> Result<Option<String>, Error> {
        let view = self.view();
        let access = self.access_in(&view, client);
        let root = self.root(&view, Source::Operational).within(&self.budget)?;
        leaf_value(&root, xpath, &|place| access.sees(place))
    }

    /// Writes a tree of configuration whole, as [`Self::read`] would.
    pub fn write<S: Sink>(&self, tree: &Node, sink: &mut S, drain: Drain<'_, S>) -> Result<(), Error> {
        self.write_with(tree, Defaults::Explicit, sink, drain)
    }

    pub fn write_with<S: Sink>(
        &self,
        tree: &Node,
        defaults: Defaults,
        sink: &mut S,
        drain: Drain<'_, S>,
    ) -> Result<(), Error> {
        let root = Place::root(&self.schema, Some(tree.clone()), None, false).within(&self.budget)?;
        Output::new(&Query::default(), defaults, &|_| true, sink, drain).run(&root)
    }

    /// Finds now the fault that a read would meet in its filter.
    pub fn check_filter(&self, client: &Client, source: Source, filter: &Filter) -> Result<(), Error> {
        filter.check(&self.root(&self.view(), source).within(&self.budget)?, &self.access(client))
    }

    /// The part of a configuration that is selected and readable, with `memory` as for [`Self::select`].
    pub(super) fn select_configuration(
        &self,
        tree: &Node,
        query: &Query,
        access: &Access,
        memory: &Reservation,
    ) -> Result<Node, Error> {
        if access.is_unrestricted() && matches!(query.filter, Filter::All) {
            return Ok(tree.clone());
        }
        let root = Place::root(&self.schema, Some(tree.clone()), None, false);
        self.select(root, query, &|place| access.sees(place), memory)
    }

    /// What is selected and visible below `root`. `memory` is made to cover it, and one more such.
    pub(super) fn select(
        &self,
        root: Place<'_>,
        query: &Query,
        visible: Visible<'_>,
        memory: &Reservation,
    ) -> Result<Node, Error> {
        let root = root.filtered_within(&self.budget);
        let mut writer = TreeWriter::new(root.schema());
        let mut reserve = |writer: &mut TreeWriter| Ok(memory.grow_to(2 * writer.bytes)?);
        Output::new(query, query.defaults, visible, &mut writer, &mut reserve).run(&root)?;
        reserve(&mut writer)?;
        Ok(writer.finish())
    }

    /// The operational datastore with no state but that of the components which announce changes.
    fn notifiable_root(&self, view: &View) -> Place<'_> {
        let mut state = Builder::new(&self.schema.root);
        for component in self.components().iter().filter(|component| !component.notifiable().is_empty()) {
            component.state(&mut state);
        }
        Place::root(&self.schema, Some(view.running.clone()), Some(state.finish()), true)
    }

    pub(super) fn root(&self, view: &View, source: Source) -> Place<'_> {
        let state = matches!(source, Source::Operational | Source::RunningAndState).then(|| {
            let mut root = Builder::resume(self.library.state.clone());
            self.denials.state(&mut root);
            view.commits_state(&mut root);
            self.components().iter().for_each(|component| component.state(&mut root));
            root.finish()
        });
        let configuration =
            self.configuration(view, source).unwrap_or_else(|_| Node::empty(&self.schema.root));
        Place::root(&self.schema, Some(configuration), state, source == Source::Operational)
    }

    pub(super) fn configuration(&self, view: &View, source: Source) -> Result<Node, Error> {
        match source {
            Source::FactoryDefault => self.factory_default(),
            _ => Ok(view.tree(source.store()).clone()),
        }
    }

    /// The datastore that an identity names, if the agent has it.
    pub fn source(&self, identity: &str) -> Option<Source> {
        Source::named(identity, self.stores())
            .or((identity == FACTORY_DEFAULT).then_some(Source::FactoryDefault))
    }
}

impl Query {
    /// Whether it takes whatever state its filter selects.
    pub(super) fn is_only_a_filter(&self) -> bool {
        self.config != Some(true) && self.depth.is_none() && self.defaults != Defaults::Trim
    }
}

impl Source {
    /// What an identity of `ietf-datastores` names in an agent that has these `stores`.
    pub fn named(identity: &str, stores: &[Store]) -> Option<Self> {
        match identity.strip_prefix("ietf-datastores:")? {
            "intended" => Some(Self::Intended),
            "operational" => Some(Self::Operational),
            name => stores.iter().find(|store| store.name() == name).copied().map(Self::Config),
        }
    }

    /// Where its configuration comes from.
    pub(super) fn store(self) -> Store {
        if let Self::Config(store) = self { store } else { Store::Running }
    }
}

impl From<WithDefaultsMode> for Defaults {
    fn from(mode: WithDefaultsMode) -> Self {
        match mode {
            WithDefaultsMode::Explicit => Self::Explicit,
            WithDefaultsMode::Trim => Self::Trim,
            WithDefaultsMode::ReportAll => Self::All,
            WithDefaultsMode::ReportAllTagged => Self::AllTagged,
        }
    }
}

/// The top-level nodes that `module` has in a configuration, with the defaults in use.
pub(crate) fn with_defaults(schema: &Schema, configuration: &Node, module: &str) -> Result<Node, Error> {
    let root = Place::root(schema, Some(configuration.clone()), None, false);
    let query = Query { defaults: Defaults::All, ..Query::default() };
    gather(&root, &query, &|place| place.depth() > 1 || place.schema().module.name == module)
}

/// The operation's node in `call`, with the defaults in use.
pub(crate) fn input_with_defaults(schema: &Schema, path: &[Step], input: &Node) -> Result<Node, Error> {
    let mut call = Node::empty(&schema.root);
    call.insert(&path[..path.len() - 1], input.clone(), 0);
    let root = Place::root(schema, Some(call), None, false);
    let query = Query { defaults: Defaults::All, ..Query::default() };
    let is_on_the_way =
        |place: &Place<'_>| path.get(place.depth() - 1).is_none_or(|step| step.schema == *place.schema());
    Ok(gather(&root, &query, &is_on_the_way)?.find(path).unwrap_or(input).clone())
}

/// The value of the one leaf that `xpath` selects from `context`, if it selects any.
pub(crate) fn leaf_value(
    context: &Place<'_>,
    xpath: &str,
    visible: Visible<'_>,
) -> Result<Option<String>, Error> {
    let refuse = |cause| {
        Err(Error::new(Tag::InvalidValue, format!("the XPath must select one leaf, and selects {cause}")))
    };
    match &XPath::parse_in(context.modules(), xpath, None)?.select(context, visible)?[..] {
        [] => Ok(None),
        [leaf] if leaf.schema().is_terminal() => Ok(leaf.node().map(|leaf| leaf.as_str().to_owned())),
        [inner] => refuse(format!("\"{}\", which holds other nodes", inner.schema().name)),
        several => refuse(format!("{} nodes", several.len())),
    }
}

/// What is selected and visible below `root`, as a tree.
pub(crate) fn gather(
    root: &Place<'_>,
    query: &Query,
    visible: &dyn Fn(&Place<'_>) -> bool,
) -> Result<Node, Error> {
    let mut writer = TreeWriter::new(root.schema());
    Output::new(query, query.defaults, visible, &mut writer, &mut |_| Ok(())).run(root)?;
    Ok(writer.finish())
}

pub(crate) type Drain<'d, S> = &'d mut dyn FnMut(&mut S) -> Result<(), Error>;

/// Writes nodes in document order. A container or a mere ancestor is opened only when something goes in it.
struct Output<'o, 'a, S> {
    query: &'o Query,
    defaults: Defaults,
    visible: &'o dyn Fn(&Place<'_>) -> bool,
    sink: &'o mut S,
    drain: Drain<'o, S>,
    /// The nodes that are open, outermost first.
    open: Vec<Place<'a>>,
    /// What an XPath filter selected, and the output has not come to yet.
    selected: Peekable<std::vec::IntoIter<Place<'a>>>,
}

impl<'o, 'a, S: Sink> Output<'o, 'a, S> {
    fn new(
        query: &'o Query,
        defaults: Defaults,
        visible: &'o dyn Fn(&Place<'_>) -> bool,
        sink: &'o mut S,
        drain: Drain<'o, S>,
    ) -> Self {
        Self {
            query,
            defaults,
            visible,
            sink,
            drain,
            open: Vec::new(),
            selected: Vec::new().into_iter().peekable(),
        }
    }

    fn run(mut self, root: &Place<'a>) -> Result<(), Error> {
        let query = self.query;
        let visible = self.visible;
        match &query.filter {
            // With a depth, a node that is selected below another gets levels of its own.
            Filter::XPath(xpath)
                if xpath.as_paths().is_none_or(|it| query.depth.is_some() && it.may_nest()) =>
            {
                self.selected = xpath.select(root, visible)?.into_iter().peekable();
                while let Some(place) = self.selected.next() {
                    self.write(&place, None)?;
                }
            }
            filter => filter.select(root, visible, &mut |place| self.write(place, None))?,
        }
        self.open.drain(..).for_each(|_| self.sink.close());
        Ok(())
    }

    /// Writes that many levels from `place` down; `None` for a node that is selected in its own right.
    fn write(&mut self, place: &Place<'a>, levels: Option<usize>) -> Result<(), Error> {
        let is_selected = self.selected.next_if(|next| next.order(place).is_eq()).is_some();
        let all_levels =
            self.query.depth.unwrap_or(usize::MAX).saturating_add(usize::from(place.depth() == 0));
        let levels = levels.filter(|_| !is_selected).unwrap_or(all_levels);
        let schema = place.schema();
        if !self.is_left_out(place) {
            if self.passes(place) && (schema.kind != Kind::Container || levels == 1) {
                let is_bare = levels == 1 && self.query.depth_cuts_keys;
                self.put(place, is_bare);
            }
            for child in schema.children.iter().filter(|_| levels > 1) {
                for instance in place.instances(child) {
                    if (self.visible)(&instance) {
                        self.write(&instance, Some(levels - 1))?;
                    }
                }
            }
        }
        while let Some(below) =
            self.selected.next_if(|next| next.ancestry().any(|above| above.order(place).is_eq()))
        {
            self.write(&below, None)?;
        }
        if schema.is_multiple() { (self.drain)(self.sink) } else { Ok(()) }
    }

    /// Whether neither the node nor anything below it is wanted.
    fn is_left_out(&self, place: &Place<'a>) -> bool {
        let schema = place.schema();
        let by_kind = match self.query.config {
            Some(true) => !schema.config,
            Some(false) => schema.config && !schema.any_descendant(&|below| below.is_data() && !below.config),
            None => false,
        };
        by_kind
            || place.is_withdrawn()
            || match self.defaults {
                Defaults::Explicit => place.is_implied(),
                Defaults::Trim => place.is_implied() || !schema.is_key && place.has_default_value(),
                Defaults::All | Defaults::AllTagged => false,
            }
    }

    /// Whether the node is wanted for itself, and not only as the way to another.
    fn passes(&self, place: &Place<'a>) -> bool {
        let by_origin = self.query.origins.as_ref().zip(place.origin()).is_none_or(|(wanted, origin)| {
            let own = format!("ietf-origin:{}", origin.name());
            wanted.named.iter().any(|named| *named == own || place.modules().is_derived(&own, named))
                != wanted.negated
        });
        by_origin && self.query.config.is_none_or(|config| config == place.schema().config)
    }

    fn put(&mut self, place: &Place<'a>, is_bare: bool) {
        match (place.parent(), place.schema().is_terminal()) {
            (Some(parent), true) => {
                self.enter(parent, false);
                if let Some(leaf) = place.node().filter(|leaf| !leaf.schema.is_key) {
                    self.sink.leaf(leaf, self.annotations(place));
                }
            }
            _ => self.enter(place, is_bare),
        }
    }

    /// Makes `place` the innermost open node. An entry gets its keys unless it `is_bare`.
    fn enter(&mut self, place: &Place<'a>, is_bare: bool) {
        let depth = place.depth();
        match place.parent() {
            Some(parent) if self.open.get(depth - 1).is_none_or(|open| open.order(place).is_ne()) => {
                self.enter(parent, false);
                self.sink.open(place.schema(), self.annotations(place));
                if !is_bare {
                    place.step().keys.iter().for_each(|key| self.sink.leaf(key, Annotations::default()));
                }
                self.open.push(place.clone());
            }
            _ => self.open.drain(depth..).for_each(|_| self.sink.close()),
        }
    }

    fn annotations(&self, place: &Place<'a>) -> Annotations {
        let inherited = || place.parent().filter(|parent| parent.depth() > 0).and_then(Place::origin);
        let differs = |origin: &Origin| inherited() != Some(*origin);
        Annotations {
            origin: self.query.with_origin.then(|| place.origin().filter(differs)).flatten(),
            // RFC 6243, Section 2.3: a value that a client set is not default data, whatever it is. In the
            // operational datastore it is (RFC 8526, Section 3.1.1.2).
            is_default: self.defaults == Defaults::AllTagged
                && place.has_default_value()
                && (place.is_implied() || !place.schema().config || place.is_operational()),
        }
    }
}
