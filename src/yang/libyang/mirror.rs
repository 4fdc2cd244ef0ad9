//! Copies libyang's compiled schema into Rust values.
//!
//! Every function here requires pointers into a compiled context that is not changed while it runs. A
//! pointer is cast to the structure of one kind of node or type only after its kind has been read.

#![allow(unsafe_op_in_unsafe_fn, reason = "nearly every line follows a pointer, on the one promise above")]

use std::collections::{HashMap, HashSet};
use std::ffi::c_char;
use std::hash::Hash;
use std::ptr;
use std::sync::Arc;

use yang2::ffi::{self, LY_DATA_TYPE as Base};

use super::{array, string};
use crate::yang::module_text::ModuleText;
use crate::yang::schema::{Case, Constraints, Reference, Submodule, When};
use crate::yang::sources::Sources;
use crate::yang::value::{Form, Type, Unquoted, Value};
use crate::yang::xpath::XPath;
use crate::yang::{Kind, Module, SchemaNode};

type RawNode = *const ffi::lysc_node;
type RawModule = *const ffi::lys_module;

/// Modules that libyang implements for its own purposes, and that the agent does not.
const INTERNAL: [&str; 2] = ["yang", "ietf-yang-schema-mount"];

/// Modules that libyang implements because a disabled part of RFC 8639 refers to them. The agent has them only
/// if it asks for them, or for a vendor's module that imports them.
const INCIDENTAL: [&str; 3] = ["ietf-interfaces", "ietf-ip", "ietf-network-instance"];

/// Nodes that hold keys, and that their standard module fails to mark with `nacm:default-deny-all`.
const UNMARKED_SECRETS: [(&str, &str); 3] =
    [("ietf-system", "password"), ("ietf-twamp", "secret-key"), ("ietf-twamp", "token")];

pub(in crate::yang) struct Mirror {
    pub root: Arc<SchemaNode>,
    pub modules: Vec<Arc<Module>>,
    pub derived: HashMap<String, HashSet<String>>,
}

impl Mirror {
    /// Reads the `loaded` modules and what they import. `nodes` gets libyang's node for each id.
    pub(super) unsafe fn read(
        context: *const ffi::ly_ctx,
        loaded: &[RawModule],
        sources: &Sources,
        nodes: &mut Vec<RawNode>,
    ) -> Self {
        let raw = with_imports(loaded);
        let is_vendors =
            |&module: &RawModule| sources.find(&text((*module).name), None).is_some_and(|it| it.vendor);
        let for_vendors = with_imports(&loaded.iter().copied().filter(is_vendors).collect::<Vec<_>>());
        let mut modules: Vec<Arc<Module>> = Vec::new();
        for raw in &raw {
            let mut module = read_module(&**raw, sources, &modules);
            module.implemented &= loaded.contains(raw)
                || for_vendors.contains(raw)
                || !INCIDENTAL.contains(&module.name.as_str());
            modules.push(Arc::new(module));
        }
        let mut derived = HashMap::new();
        for identity in raw.iter().flat_map(|&module| array((*module).identities)) {
            if !array(identity.derived).is_empty() {
                add_derived(identity, derived.entry(identity_name(identity)).or_default());
            }
        }

        nodes.push(ptr::null());
        let mut reader = Reader {
            context,
            modules: raw.iter().copied().zip(modules.clone()).collect(),
            nodes,
            names: HashSet::new(),
            types: HashSet::new(),
            no_constraints: Arc::default(),
            has_own_interfaces: modules.iter().any(|module| module.name == "ippmd-interfaces-deviations"),
        };
        let mut root = SchemaNode { config: true, ..SchemaNode::default() };
        for (&raw, _) in raw.iter().zip(&modules).filter(|(_, module)| module.implemented) {
            let Some(compiled) = (*raw).compiled.as_ref() else { continue };
            for first in [compiled.data.cast_const(), compiled.rpcs.cast(), compiled.notifs.cast()] {
                reader.add_children(&mut root, first, &[], &[]);
            }
        }
        Self { root: Arc::new(root), modules, derived }
    }
}

/// The modules and all that they import, by name, an implemented revision first.
unsafe fn with_imports(loaded: &[RawModule]) -> Vec<RawModule> {
    let mut all = Vec::new();
    let mut pending = loaded.to_vec();
    while let Some(module) = pending.pop() {
        if all.contains(&module) {
            continue;
        }
        all.push(module);
        let parsed = &*(*module).parsed;
        let of_submodules =
            array(parsed.includes).iter().flat_map(|include| array((*include.submodule).imports));
        pending.extend(
            array(parsed.imports).iter().chain(of_submodules).map(|import| import.module.cast_const()),
        );
    }
    all.sort_by_key(|&module| (string((*module).name), (*module).implemented == 0));
    all
}

unsafe fn read_module(module: &ffi::lys_module, sources: &Sources, earlier: &[Arc<Module>]) -> Module {
    let name = text(module.name);
    let revision = string(module.revision);
    let parsed = &*module.parsed;
    let submodules = || array(parsed.includes).iter().map(|include| &*include.submodule);
    let features = array(parsed.features).iter().chain(submodules().flat_map(|sub| array(sub.features)));
    let source =
        |name: &str, revision: Option<&str>| sources.find(name, revision).map(|source| source.text.clone());
    let prefix = text(module.prefix);
    // The annotations in a reply are written with these two.
    let is_reserved = prefix == "wd" || prefix == "or" && name != "ietf-origin";
    Module {
        namespace: text(module.ns).into(),
        #[cfg(feature = "gnmi")]
        organization: string(module.org).unwrap_or_default(),
        prefix: if is_reserved || earlier.iter().any(|other| other.prefix == prefix) {
            name.clone()
        } else {
            prefix
        },
        implemented: module.implemented != 0 && !INTERNAL.contains(&name.as_str()),
        is_yang_1_1: parsed.version == 2,
        features: features
            .filter(|f| u32::from(f.flags) & ffi::LYS_FENABLED != 0)
            .map(|f| text(f.name))
            .collect(),
        deviated_by: array(module.deviated_by).iter().map(|&other| text((*other).name)).collect(),
        submodules: submodules()
            .map(|submodule| {
                let name = text(submodule.name);
                let revision = array(submodule.revs).first().map(|r| text(r.date.as_ptr()));
                Submodule { text: source(&name, revision.as_deref()).unwrap_or_default(), name, revision }
            })
            .collect(),
        text: source(&name, revision.as_deref()).unwrap_or_else(|| print(module)),
        name,
        revision,
    }
}

/// The text of a module that is built into libyang.
unsafe fn print(module: RawModule) -> ModuleText {
    let mut printed = ptr::null_mut();
    ffi::lys_print_mem(&mut printed, module, ffi::LYS_OUTFORMAT::LYS_OUT_YANG, 0);
    let copy = text(printed);
    libc::free(printed.cast());
    copy.as_str().into()
}

unsafe fn identity_name(identity: &ffi::lysc_ident) -> String {
    format!("{}:{}", text((*identity.module).name), text(identity.name))
}

unsafe fn add_derived(base: &ffi::lysc_ident, names: &mut HashSet<String>) {
    for &identity in array(base.derived) {
        if names.insert(identity_name(&*identity)) {
            add_derived(&*identity, names);
        }
    }
}

struct Reader<'a> {
    context: *const ffi::ly_ctx,
    modules: HashMap<RawModule, Arc<Module>>,
    nodes: &'a mut Vec<RawNode>,
    names: HashSet<Arc<str>>,
    types: HashSet<Arc<Type>>,
    no_constraints: Arc<Constraints>,
    /// A vendor's interfaces have what the incidental modules add to them, and may be stored with that.
    has_own_interfaces: bool,
}

impl Reader<'_> {
    /// Adds `first` and its siblings, which stand in `cases` and under `whens`.
    unsafe fn add_children(
        &mut self,
        parent: &mut SchemaNode,
        first: RawNode,
        cases: &[Case],
        whens: &[When],
    ) {
        for raw in siblings(first) {
            let module = self.modules.get(&(*raw).module.cast_const());
            if self.has_own_interfaces
                && module
                    .is_some_and(|module| !module.implemented && INCIDENTAL.contains(&module.name.as_str()))
            {
                continue;
            }
            let whens = [whens, &read_whens(raw)].concat();
            if u32::from((*raw).nodetype) != ffi::LYS_CHOICE {
                let node = self.node(parent, raw, cases, whens);
                parent.children.push(Arc::new(node));
                continue;
            }
            let choice = &*raw.cast::<ffi::lysc_node_choice>();
            let choice_id = self.number(raw);
            for case in siblings(choice.cases.cast()) {
                let here = Case {
                    choice: choice_id,
                    case: self.number(case),
                    is_default: case == choice.dflt.cast(),
                };
                let cases = [cases, &[here]].concat();
                let whens = [&whens[..], &read_whens(case)].concat();
                self.add_children(parent, ffi::lysc_node_child(case), &cases, &whens);
            }
        }
    }

    unsafe fn node(
        &mut self,
        parent: &SchemaNode,
        raw: RawNode,
        cases: &[Case],
        whens: Vec<When>,
    ) -> SchemaNode {
        let flag = |bit: u32| u32::from((*raw).flags) & bit != 0;
        let marked = |extension: &str| {
            let mut definitions = array((*raw).exts).iter().map(|instance| &*instance.def);
            definitions
                .any(|def| text(def.name) == extension && text((*def.module).name) == "ietf-netconf-acm")
        };
        let mut node = SchemaNode {
            id: self.number(raw),
            name: intern(&mut self.names, text((*raw).name).into()),
            module: self.modules.get(&(*raw).module.cast_const()).cloned().unwrap_or_default(),
            config: flag(ffi::LYS_CONFIG_W),
            deny_write: parent.deny_write || marked("default-deny-write"),
            deny_all: parent.deny_all || marked("default-deny-all"),
            ..SchemaNode::default()
        };
        let mut value_type = Type::default();
        let mut references = Vec::new();
        let mut constraints = Constraints {
            cases: cases.into(),
            whens: whens.into(),
            musts: array(ffi::lysc_node_musts(raw))
                .iter()
                .map(|must| parse(must.cond, must.prefixes))
                .collect(),
            ..Constraints::default()
        };
        node.deny_all |= UNMARKED_SECRETS.contains(&(&*node.module.name, &*node.name));
        node.kind = match u32::from((*raw).nodetype) {
            ffi::LYS_CONTAINER if flag(ffi::LYS_PRESENCE) => Kind::Presence,
            ffi::LYS_CONTAINER => Kind::Container,
            ffi::LYS_LIST => Kind::List,
            ffi::LYS_LEAF => Kind::Leaf,
            ffi::LYS_LEAFLIST => Kind::LeafList,
            ffi::LYS_RPC | ffi::LYS_ACTION => Kind::Operation,
            ffi::LYS_NOTIF => Kind::Notification,
            _ => Kind::Any,
        };
        node.is_key = node.kind == Kind::Leaf && flag(ffi::LYS_KEY);
        node.user_ordered = node.is_multiple() && flag(ffi::LYS_ORDBY_USER);
        match node.kind {
            Kind::Leaf => {
                let leaf = &*raw.cast::<ffi::lysc_node_leaf>();
                add_type(leaf.type_, &mut value_type, &mut references);
                node.defaults = leaf.dflt.as_ref().map(|value| self.value(value)).into_iter().collect();
            }
            Kind::LeafList => {
                let list = &*raw.cast::<ffi::lysc_node_leaflist>();
                add_type(list.type_, &mut value_type, &mut references);
                node.defaults = array(list.dflts).iter().map(|&value| self.value(&*value)).collect();
                constraints.max_elements = Some(list.max).filter(|&max| max < u32::MAX);
            }
            Kind::Any => value_type.forms.push(Form::Xml),
            Kind::Operation => {
                let ffi::lysc_node_action { input, output, .. } = &*raw.cast();
                self.add_children(&mut node, input.child, &[], &[]);
                let id = self.number(raw);
                let name = node.name.clone();
                let module = node.module.clone();
                let mut reply =
                    SchemaNode { id, name, module, kind: Kind::Operation, ..SchemaNode::default() };
                self.add_children(&mut reply, output.child, &[], &[]);
                node.output = Some(Arc::new(reply));
            }
            _ => {
                let actions = ffi::lysc_node_actions(raw);
                let notifications = ffi::lysc_node_notifs(raw);
                for first in [ffi::lysc_node_child(raw), actions.cast(), notifications.cast()] {
                    self.add_children(&mut node, first, &[], &[]);
                }
            }
        }
        if node.kind == Kind::List {
            let list = &*raw.cast::<ffi::lysc_node_list>();
            constraints.min_elements = list.min;
            constraints.max_elements = Some(list.max).filter(|&max| max < u32::MAX);
            let paths = |leaves| {
                array(leaves)
                    .iter()
                    .filter_map(|&leaf: &*mut _| self.path_to(&node, leaf as RawNode))
                    .collect()
            };
            constraints.uniques = array(list.uniques).iter().map(|&leaves| paths(leaves)).collect();
        }
        constraints.references = references.into();
        node.constraints =
            if constraints.is_empty() { self.no_constraints.clone() } else { Arc::new(constraints) };
        node.value_type = intern(&mut self.types, Arc::new(value_type));
        node.children.shrink_to_fit();
        node
    }

    fn number(&mut self, raw: RawNode) -> u32 {
        self.nodes.push(raw);
        self.nodes.len() as u32 - 1
    }

    fn path_to(&self, from: &SchemaNode, target: RawNode) -> Option<Vec<Arc<SchemaNode>>> {
        from.children.iter().find_map(|child| {
            let rest = if self.nodes[child.id as usize] == target {
                Vec::new()
            } else {
                self.path_to(child, target)?
            };
            Some([vec![child.clone()], rest].concat())
        })
    }

    unsafe fn value(&self, value: &ffi::lyd_value) -> Value {
        let real_type = match (*value.realtype).basetype {
            Base::LY_TYPE_UNION => (*value.__bindgen_anon_1.subvalue).value.realtype,
            _ => value.realtype,
        };
        Value { text: text(ffi::lyd_value_get_canonical(self.context, value)).into(), form: form(real_type) }
    }
}

/// The first of the values that have been equal to `value`.
fn intern<T: Eq + Hash + ?Sized>(known: &mut HashSet<Arc<T>>, value: Arc<T>) -> Arc<T> {
    known.get(&value).cloned().unwrap_or_else(|| {
        known.insert(value.clone());
        value
    })
}

unsafe fn add_type(raw: *const ffi::lysc_type, to: &mut Type, references: &mut Vec<Reference>) {
    match (*raw).basetype {
        Base::LY_TYPE_UNION => {
            return array((*raw.cast::<ffi::lysc_type_union>()).types)
                .iter()
                .for_each(|&member| add_type(member, to, references));
        }
        Base::LY_TYPE_LEAFREF => {
            let leafref = &*raw.cast::<ffi::lysc_type_leafref>();
            let path = parse(leafref.path, leafref.prefixes);
            references.push(Reference { path, must_exist: leafref.require_instance != 0 });
            return add_type(leafref.realtype, to, references);
        }
        Base::LY_TYPE_INST => {
            let must_exist = (*raw.cast::<ffi::lysc_type_instanceid>()).require_instance != 0;
            references.push(Reference { path: None, must_exist });
        }
        Base::LY_TYPE_ENUM => {
            let items = array((*raw.cast::<ffi::lysc_type_enum>()).enums);
            to.enums.extend(items.iter().map(|item| (text(item.name), item.__bindgen_anon_1.value)));
        }
        _ => {}
    }
    let unquoted = match (*raw).basetype {
        Base::LY_TYPE_UINT8 => Some(Unquoted::Number(0..=u8::MAX.into())),
        Base::LY_TYPE_UINT16 => Some(Unquoted::Number(0..=u16::MAX.into())),
        Base::LY_TYPE_UINT32 => Some(Unquoted::Number(0..=u32::MAX.into())),
        Base::LY_TYPE_INT8 => Some(Unquoted::Number(i8::MIN.into()..=i8::MAX.into())),
        Base::LY_TYPE_INT16 => Some(Unquoted::Number(i16::MIN.into()..=i16::MAX.into())),
        Base::LY_TYPE_INT32 => Some(Unquoted::Number(i32::MIN.into()..=i32::MAX.into())),
        Base::LY_TYPE_BOOL => Some(Unquoted::Boolean),
        Base::LY_TYPE_EMPTY => Some(Unquoted::Empty),
        _ => None,
    };
    let is_wide = matches!((*raw).basetype, Base::LY_TYPE_UINT64 | Base::LY_TYPE_INT64);
    to.is_integer = (is_wide || matches!(unquoted, Some(Unquoted::Number(_)))) && to.forms.is_empty();
    to.unquoted.extend(unquoted);
    #[cfg(feature = "gnmi")]
    to.scalars.extend(scalar_type(raw));
    to.forms.push(form(raw));
}

#[cfg(feature = "gnmi")]
unsafe fn scalar_type(raw: *const ffi::lysc_type) -> Option<crate::yang::ScalarType> {
    use crate::yang::ScalarType::*;

    Some(match (*raw).basetype {
        Base::LY_TYPE_UINT8 | Base::LY_TYPE_UINT16 | Base::LY_TYPE_UINT32 | Base::LY_TYPE_UINT64 => Unsigned,
        Base::LY_TYPE_INT8 | Base::LY_TYPE_INT16 | Base::LY_TYPE_INT32 | Base::LY_TYPE_INT64 => Signed,
        Base::LY_TYPE_DEC64 => Decimal,
        Base::LY_TYPE_BOOL => Boolean,
        Base::LY_TYPE_BINARY => Binary,
        Base::LY_TYPE_EMPTY => Empty,
        _ => return None,
    })
}

/// The form of the values of a type that is neither a union nor a leafref.
pub(super) unsafe fn form(raw: *const ffi::lysc_type) -> Form {
    match (*raw).basetype {
        Base::LY_TYPE_IDENT => Form::Identity,
        Base::LY_TYPE_INST => Form::Path,
        Base::LY_TYPE_STRING => {
            // A type derived from one with a plugin inherits the plugin, whose first field is its name.
            let plugin = std::ffi::CStr::from_ptr(*(*raw).plugin.cast::<*const c_char>()).to_string_lossy();
            match plugin {
                _ if plugin.contains("node-instance-identifier") => Form::Path,
                _ if plugin.contains("xpath1.0") => Form::XPath,
                _ => Form::Text,
            }
        }
        _ => Form::Text,
    }
}

unsafe fn read_whens(raw: RawNode) -> Vec<When> {
    let is_data = !matches!(u32::from((*raw).nodetype), ffi::LYS_CHOICE | ffi::LYS_CASE);
    let read = |when: &ffi::lysc_when| When {
        text: text(ffi::lyxp_get_expr(when.cond)),
        condition: parse(when.cond, when.prefixes),
        on_parent: !is_data || when.context.cast_const() != raw,
    };
    array(ffi::lysc_node_when(raw)).iter().map(|&when| read(&*when)).collect()
}

unsafe fn parse(expression: *const ffi::lyxp_expr, prefixes: *const ffi::lysc_prefix) -> Option<XPath> {
    let module = |wanted: &str| {
        let found = array(prefixes).iter().find(|prefix| text(prefix.prefix) == wanted)?;
        Some(text(found.mod_.as_ref()?.name))
    };
    XPath::parse(&text(ffi::lyxp_get_expr(expression)), &module).ok()
}

unsafe fn siblings(first: RawNode) -> impl Iterator<Item = RawNode> {
    std::iter::successors(first.as_ref(), |node| node.next.as_ref()).map(ptr::from_ref)
}

unsafe fn text(raw: *const c_char) -> String {
    string(raw).unwrap_or_default()
}
