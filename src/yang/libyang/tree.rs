//! Builds one of our trees in libyang, and has libyang validate it.

use std::collections::BTreeSet;
use std::ffi::{CStr, CString};
use std::ptr;

use yang2::ffi;

use super::{Context, terminated};
use crate::yang::{Kind, Node, Path, Step};

/// What libyang finds wrong, in its own words.
pub(in crate::yang) struct Diagnostic {
    pub message: String,
    pub app_tag: Option<String>,
    pub path: Option<String>,
    pub line: u64,
}

impl Diagnostic {
    pub(super) fn new(message: &str) -> Self {
        Self { message: message.to_owned(), app_tag: None, path: None, line: 0 }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(in crate::yang) enum Check {
    /// Every constraint on configuration.
    All,
    /// `when` statements alone, for a tree that need not be valid yet.
    Conditions,
}

impl Context {
    /// Validates the `modules` of a configuration as if the nodes whose `when` is false were gone, and returns the
    /// paths of those.
    pub fn validate(
        &self,
        root: &Node,
        modules: &BTreeSet<&str>,
        check: Check,
    ) -> Result<Vec<Path>, Diagnostic> {
        let mut tree = Tree::build(self, root, true)?;
        let options = match check {
            Check::All => 0,
            Check::Conditions => ffi::LYD_VALIDATE_NOT_FINAL | ffi::LYD_VALIDATE_MULTI_ERROR,
        } | ffi::LYD_VALIDATE_NO_STATE;
        let mut position = 0;
        // SAFETY: the context's modules live as long as it does. The tree is ours, and libyang keeps `first`
        // pointing at its first node.
        unsafe {
            while let Some(module) = ffi::ly_ctx_get_module_iter(self.raw, &mut position).as_ref() {
                let is_wanted = module.implemented != 0
                    && CStr::from_ptr(module.name).to_str().is_ok_and(|name| modules.contains(name));
                if is_wanted
                    && ffi::lyd_validate_module(&mut tree.first, module, options, ptr::null_mut()) != 0
                {
                    let diagnostic = self.last_diagnostic();
                    if check == Check::All {
                        return Err(diagnostic);
                    }
                }
            }
        }
        Ok(tree.removed())
    }

    /// Validates the operation in `root`, which may refer to what is in `configuration`.
    pub fn validate_call(&self, root: &Node, configuration: &Node) -> Result<(), Diagnostic> {
        let call = Tree::build(self, root, false)?;
        let data = Tree::build(self, configuration, false)?;
        let kind = ffi::lyd_type::LYD_TYPE_RPC_YANG;
        // SAFETY: both trees are ours, and libyang leaves them apart.
        match unsafe { ffi::lyd_validate_op(call.first, data.first, kind, ptr::null_mut()) } {
            0 => Ok(()),
            _ => Err(self.last_diagnostic()),
        }
    }
}

struct Tree<'a> {
    context: &'a Context,
    first: *mut ffi::lyd_node,
    /// Whether libyang is to remove a node whose `when` is false, instead of refusing the tree.
    prune: bool,
    /// The paths of the nodes that have a `when`. Each carries its position here, plus one, in `priv`.
    conditional: Vec<Option<Path>>,
}

impl<'a> Tree<'a> {
    fn build(context: &'a Context, root: &Node, prune: bool) -> Result<Self, Diagnostic> {
        let mut tree = Self { context, first: ptr::null_mut(), prune, conditional: Vec::new() };
        root.children().try_for_each(|child| tree.add(ptr::null_mut(), child, &mut Vec::new()))?;
        Ok(tree)
    }

    fn add<'n>(
        &mut self,
        parent: *mut ffi::lyd_node,
        node: &'n Node,
        above: &mut Vec<&'n Node>,
    ) -> Result<(), Diagnostic> {
        let raw = self.create(parent, node)?;
        above.push(node);
        if self.prune && !node.schema.constraints.whens.is_empty() {
            self.conditional.push(Some(above.iter().map(|node| Step::to(node)).collect()));
            // SAFETY: the node was just made. libyang removes a node whose `when` it believes was true.
            unsafe {
                (*raw).flags |= ffi::LYD_WHEN_TRUE;
                (*raw).priv_ = ptr::without_provenance_mut(self.conditional.len());
            }
        }
        node.children()
            .filter(|child| !child.schema.is_key)
            .try_for_each(|child| self.add(raw, child, above))?;
        above.pop();
        Ok(())
    }

    /// Makes the node alone, or an entry with its keys, and links it into the tree.
    fn create(&mut self, parent: *mut ffi::lyd_node, node: &Node) -> Result<*mut ffi::lyd_node, Diagnostic> {
        let value = |leaf: &Node| terminated(leaf.as_str()).map_err(|error| Diagnostic::new(&error.message));
        let mut raw = ptr::null_mut();
        // SAFETY: `parent` is null or in this tree, every string ends in a NUL, and `keys` has as many
        // values as the list has keys.
        let result = unsafe {
            let &ffi::lysc_node { module, name, .. } = &*self.context.node(&node.schema);
            let result = match node.schema.kind {
                Kind::Leaf | Kind::LeafList => {
                    ffi::lyd_new_term(parent, module, name, value(node)?.as_ptr(), 0, &mut raw)
                }
                Kind::List => {
                    let keys: Vec<CString> = node.key_leaves().map(value).collect::<Result<_, _>>()?;
                    let mut keys: Vec<_> = keys.iter().map(|key| key.as_ptr()).collect();
                    keys.resize(node.schema.keys().len(), ptr::null());
                    ffi::lyd_new_list3(parent, module, name, keys.as_mut_ptr(), ptr::null_mut(), 0, &mut raw)
                }
                // No constraint can see what `anydata` holds.
                Kind::Any => {
                    let empty = ffi::LYD_ANYDATA_VALUETYPE::LYD_ANYDATA_DATATREE;
                    ffi::lyd_new_any(parent, module, name, ptr::null(), empty, 0, &mut raw)
                }
                _ => ffi::lyd_new_inner(parent, module, name, 0, &mut raw),
            };
            if result == 0 && parent.is_null() {
                ffi::lyd_insert_sibling(self.first, raw, &mut self.first)
            } else {
                result
            }
        };
        if result == 0 { Ok(raw) } else { Err(self.context.last_diagnostic()) }
    }

    /// The paths of the nodes with a `when` that are no longer in the tree.
    fn removed(mut self) -> Vec<Path> {
        let mut pending = if self.conditional.is_empty() { Vec::new() } else { vec![self.first] };
        while let Some(raw) = pending.pop() {
            // SAFETY: the nodes are those of this tree; all but leaves and `anydata` are inner nodes.
            unsafe {
                let Some(node) = raw.as_ref() else { continue };
                if let Some(position) = node.priv_.addr().checked_sub(1) {
                    self.conditional[position] = None;
                }
                pending.push(node.next);
                if u32::from((*node.schema).nodetype) & (ffi::LYS_CONTAINER | ffi::LYS_LIST) != 0 {
                    pending.push((*raw.cast::<ffi::lyd_node_inner>()).child);
                }
            }
        }
        self.conditional.drain(..).flatten().collect()
    }
}

impl Drop for Tree<'_> {
    fn drop(&mut self) {
        // SAFETY: `first` is null or the first node of a tree that nothing else refers to.
        unsafe { ffi::lyd_free_all(self.first) }
    }
}
