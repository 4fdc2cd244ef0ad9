//! Works out from the schema which lists can be validated an entry at a time.
//!
//! That holds for an outermost list when no constraint ties its entries to anything else, apart from their
//! number and two that an index takes care of: `unique`, and a reference to an outermost list by its only key.
//! Modules are validated apart unless a constraint ties them. A node counts as of its top-level ancestor's module.
//! Whatever the analysis does not understand makes the lists that it might touch be validated whole.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use crate::yang::xpath::{self, Axis, Expr, Operator, Start, Test};
use crate::yang::{Kind, Path, SchemaNode, Step};

/// The nodes from the root, which is left out, down to one node.
type Chain = Vec<Arc<SchemaNode>>;

#[derive(Default)]
pub(in crate::yang) struct Scopes {
    /// The path of each outermost list of configuration, by id.
    pub(super) lists: HashMap<u32, Path>,
    /// The outermost lists that are always validated whole.
    pub(super) whole: HashSet<u32>,
    /// For each leaf that refers to an entry of an outermost list by its key, that list.
    pub(super) references: HashMap<u32, u32>,
    /// The modules that have configuration, in the groups that must be validated together.
    groups: Vec<BTreeSet<String>>,
}

impl Scopes {
    pub fn analyse(root: &Arc<SchemaNode>) -> Self {
        let mut analysis = Analysis { root, scopes: Self::default(), opaque: false };
        let modules =
            || root.children.iter().filter(|it| it.config && it.is_data()).map(|it| &*it.module.name);
        modules().for_each(|module| analysis.scopes.tie([module]));
        analysis.visit(&mut Vec::new());
        if analysis.opaque {
            analysis.scopes.whole.extend(analysis.scopes.lists.keys());
            analysis.scopes.tie(modules());
        }
        analysis.scopes
    }

    pub fn is_whole(&self, list: &SchemaNode) -> bool {
        self.whole.contains(&list.id)
    }

    /// The modules that are `touched`, and those tied to them.
    pub(super) fn modules(&self, touched: impl Fn(&str) -> bool) -> BTreeSet<&str> {
        let groups = self.groups.iter().filter(|group| group.iter().any(|module| touched(module)));
        groups.flatten().map(String::as_str).collect()
    }

    fn tie<'m>(&mut self, modules: impl IntoIterator<Item = &'m str>) {
        let mut tied: BTreeSet<_> = modules.into_iter().map(String::from).collect();
        let joined: Vec<_> = self.groups.extract_if(.., |group| !group.is_disjoint(&tied)).collect();
        tied.extend(joined.into_iter().flatten());
        self.groups.push(tied);
    }
}

struct Analysis<'a> {
    root: &'a Arc<SchemaNode>,
    scopes: Scopes,
    /// Whether some constraint can depend on anything at all.
    opaque: bool,
}

/// The nodes that an expression passes through, and those whose content it may read.
#[derive(Default)]
struct Dependencies {
    passed: Vec<Chain>,
    read: Vec<Chain>,
}

impl Analysis<'_> {
    fn visit(&mut self, chain: &mut Chain) {
        for child in self.node(chain).clone().children.iter().filter(|child| child.config && child.is_data())
        {
            chain.push(child.clone());
            if outermost_list(chain) == Some(child.id) {
                self.scopes.lists.insert(child.id, chain.iter().map(Step::any).collect());
                if chain
                    .iter()
                    .any(|node| !node.constraints.whens.is_empty() || !node.constraints.cases.is_empty())
                {
                    self.scopes.whole.insert(child.id);
                }
            }
            self.constraints(child, chain);
            self.visit(chain);
            chain.pop();
        }
    }

    fn constraints(&mut self, node: &SchemaNode, chain: &Chain) {
        for when in &node.constraints.whens {
            self.constraint(
                chain,
                when.condition.as_ref().map(|xpath| &xpath.0),
                &chain[..chain.len() - usize::from(when.on_parent)],
            );
        }
        for must in &node.constraints.musts {
            match must {
                Some(must) => self.must(chain, &must.0),
                None => self.opaque = true,
            }
        }
        let is_plain = node.value_type.forms.len() == 1 && node.constraints.references.len() == 1;
        for reference in node.constraints.references.iter().filter(|reference| reference.must_exist) {
            let path = reference.path.as_ref().map(|xpath| &xpath.0);
            let list = path.filter(|_| is_plain).and_then(|path| self.keyed_list(path, chain));
            if !list.is_some_and(|list| self.index_reference(chain, &list)) {
                self.constraint(chain, path, chain);
            }
        }
    }

    /// `/list[key = current()]` is a reference too, as long as only its absence can break the `must`.
    fn must(&mut self, owner: &Chain, condition: &Expr) {
        if let Expr::Chain(first, rest) = condition
            && rest.iter().all(|(operator, _)| matches!(operator, Operator::And | Operator::Or))
        {
            self.must(owner, first);
            return rest.iter().for_each(|(_, operand)| self.must(owner, operand));
        }
        let list = as_key_path(condition).and_then(|path| self.keyed_list(&path, owner));
        if !list.is_some_and(|list| self.index_reference(owner, &list)) {
            self.constraint(owner, Some(condition), owner);
        }
    }

    /// Leaves it to the index that the leaf at `owner` refers to `list`. False if the index cannot hold that.
    fn index_reference(&mut self, owner: &Chain, list: &Chain) -> bool {
        let leaf = self.node(owner).clone();
        let list_id = self.node(list).id;
        let is_indexed = leaf.is_terminal()
            && leaf.defaults.is_empty()
            && *self.scopes.references.entry(leaf.id).or_insert(list_id) == list_id;
        // The index has only what is in lists.
        if is_indexed && outermost_list(owner).is_none() {
            self.scopes.tie([owner, list].map(|chain| &*chain[0].module.name));
        }
        is_indexed
    }

    /// The outermost list whose only key `path` names, wherever it is evaluated.
    fn keyed_list(&self, path: &Expr, context: &Chain) -> Option<Chain> {
        let Expr::Path(_, steps) = path else { return None };
        let mut dependencies = Dependencies::default();
        let [target] = &self.follow(path, std::slice::from_ref(context), context, &mut dependencies)?[..]
        else {
            return None;
        };
        let [.., list, key] = &target[..] else { return None };
        let is_key = key.is_key && list.keys().len() == 1 && outermost_list(target) == Some(list.id);
        let from_outside = dependencies.passed.iter().any(|chain| outermost_list(chain).is_none());
        (is_key && from_outside && steps.iter().all(|step| step.predicates.is_empty()))
            .then(|| target[..target.len() - 1].to_vec())
    }

    /// Takes note of a constraint on the node at `owner`.
    fn constraint(&mut self, owner: &Chain, xpath: Option<&Expr>, context: &[Arc<SchemaNode>]) {
        let mut dependencies = Dependencies::default();
        let context = context.to_vec();
        dependencies.passed.push(context.clone());
        if xpath
            .and_then(|xpath| self.read(xpath, std::slice::from_ref(&context), &context, &mut dependencies))
            .is_none()
        {
            self.opaque = true;
            return;
        }
        let involved = [owner].into_iter().chain(&dependencies.passed);
        self.scopes.tie(involved.filter_map(|chain| Some(&*chain.first()?.module.name)));
        // The text of the root is that of everything.
        self.opaque |= dependencies.read.iter().any(Vec::is_empty);
        let home = outermost_list(owner);
        if home.is_some() && dependencies.passed.iter().all(|chain| outermost_list(chain) == home) {
            return;
        }
        self.scopes.whole.extend(home);
        self.scopes.whole.extend(dependencies.passed.iter().filter_map(|chain| outermost_list(chain)));
        for chain in &dependencies.read {
            add_lists_below(&self.node(chain).clone(), &mut self.scopes.whole);
        }
    }

    /// Follows an expression whose value is used. `None` if there is no telling where it leads.
    fn read(
        &self,
        expr: &Expr,
        context: &[Chain],
        current: &Chain,
        dependencies: &mut Dependencies,
    ) -> Option<()> {
        let ends = self.follow(expr, context, current, dependencies)?;
        dependencies.read.extend(ends);
        Some(())
    }

    /// The nodes that an expression can select.
    fn follow(
        &self,
        expr: &Expr,
        context: &[Chain],
        current: &Chain,
        dependencies: &mut Dependencies,
    ) -> Option<Vec<Chain>> {
        let operands: Vec<&Expr> = match expr {
            _ if expr.is_deref() => return None,
            _ if expr.is_current() => return Some(vec![current.clone()]),
            Expr::Number(_) | Expr::Literal(..) => Vec::new(),
            Expr::Call(_, arguments) => {
                // Without an argument, a function may read the context node.
                dependencies.read.extend(context.iter().filter(|_| arguments.is_empty()).cloned());
                arguments.iter().collect()
            }
            Expr::Negate(inner) => vec![inner],
            Expr::Chain(first, rest) => rest.iter().map(|(_, operand)| operand).chain([&**first]).collect(),
            Expr::Union(parts) => {
                let ends = parts.iter().map(|part| self.follow(part, context, current, dependencies));
                return Some(ends.collect::<Option<Vec<_>>>()?.concat());
            }
            Expr::Path(start, steps) => {
                let (mut at, predicates) = match start {
                    Start::Root => (vec![Chain::new()], &[][..]),
                    Start::Context => (context.to_vec(), &[][..]),
                    Start::Filter(inner, predicates) => {
                        (self.follow(inner, context, current, dependencies)?, &predicates[..])
                    }
                };
                dependencies.passed.extend(at.clone());
                predicates
                    .iter()
                    .try_for_each(|predicate| self.read(predicate, &at, current, dependencies))?;
                for step in steps {
                    at = at
                        .iter()
                        .map(|chain| self.step(chain, step.axis, &step.test))
                        .collect::<Option<Vec<_>>>()?
                        .concat();
                    dependencies.passed.extend(at.clone());
                    step.predicates
                        .iter()
                        .try_for_each(|predicate| self.read(predicate, &at, current, dependencies))?;
                }
                return Some(at);
            }
        };
        operands.into_iter().try_for_each(|operand| self.read(operand, context, current, dependencies))?;
        Some(Vec::new())
    }

    fn step(&self, from: &Chain, axis: Axis, test: &Test) -> Option<Vec<Chain>> {
        match (axis, test) {
            (Axis::Itself, _) | (Axis::Child, Test::Text) => Some(vec![from.clone()]),
            (Axis::Parent, _) => {
                Some(from.split_last().map(|(_, parent)| parent.to_vec()).into_iter().collect())
            }
            (Axis::Child, _) => {
                let children = self.node(from).children.iter().filter(|child| test.matches(child));
                Some(children.map(|child| from.iter().chain([child]).cloned().collect()).collect())
            }
            (Axis::Ancestor | Axis::AncestorOrSelf, _) => {
                let lengths = 0..from.len() + usize::from(axis == Axis::AncestorOrSelf);
                let chains = lengths.map(|length| from[..length].to_vec());
                Some(
                    chains
                        .filter(|chain| chain.last().map_or(*test == Test::Node, |node| test.matches(node)))
                        .collect(),
                )
            }
            _ => None,
        }
    }

    fn node<'c>(&'c self, chain: &'c Chain) -> &'c Arc<SchemaNode> {
        chain.last().unwrap_or(self.root)
    }
}

/// Rewrites `path[name = current()]` as `path/name`, the form of a leafref.
fn as_key_path(expr: &Expr) -> Option<Expr> {
    let Expr::Path(start, steps) = expr else { return None };
    let mut steps = steps.clone();
    let [predicate] = &std::mem::take(&mut steps.last_mut()?.predicates)[..] else { return None };
    let (key, _) = predicate.as_equality().filter(|(_, value)| value.is_current())?;
    steps.push(xpath::Step { axis: Axis::Child, test: key?.clone(), predicates: Vec::new() });
    Some(Expr::Path(start.clone(), steps))
}

fn outermost_list(chain: &[Arc<SchemaNode>]) -> Option<u32> {
    chain.iter().find(|node| node.kind == Kind::List).map(|list| list.id)
}

fn add_lists_below(node: &SchemaNode, lists: &mut HashSet<u32>) {
    for child in &node.children {
        if child.kind == Kind::List {
            lists.insert(child.id);
        }
        add_lists_below(child, lists);
    }
}

#[cfg(test)]
impl crate::yang::Schema {
    /// The lists in which an edit costs as much as the whole list.
    pub(crate) fn lists_validated_whole(&self) -> Vec<String> {
        let mut paths: Vec<_> = self
            .scopes
            .whole
            .iter()
            .filter_map(|id| self.scopes.lists.get(id))
            .map(Path::to_string)
            .collect();
        paths.sort_unstable();
        paths
    }
}
