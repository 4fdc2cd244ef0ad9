//! The YANG library (RFC 8525), and its older form (RFC 7895), which many clients still read.

use std::hash::{DefaultHasher, Hash, Hasher};

use crate::yang::model::ietf_factory_default::identities::FACTORY_DEFAULT;
use crate::yang::{Builder, Module, Node, Schema};

/// The name of the one module set, and of the one schema that every datastore has.
const ALL: &str = "all";

pub(crate) struct Library {
    /// Changes whenever the modules, their features or the datastores do.
    pub content_id: String,
    /// A root that holds both trees.
    pub(super) state: Node,
}

impl Library {
    pub(super) fn new(schema: &Schema, has_startup: bool) -> Self {
        let mut hasher = DefaultHasher::new();
        for module in &schema.modules {
            (module.text.read(), &module.features, module.implemented, has_startup).hash(&mut hasher);
            module.submodules.iter().for_each(|submodule| submodule.text.read().hash(&mut hasher));
        }
        let content_id = format!("{:016x}", hasher.finish());
        let datastores = ["running", "candidate", "intended", "operational"]
            .into_iter()
            .chain(has_startup.then_some("startup"))
            .map(|name| format!("ietf-datastores:{name}"))
            .chain([FACTORY_DEFAULT.to_owned()]);

        let mut root = Builder::new(&schema.root);
        root.container("yang-library", |library| {
            library.leaf("content-id", &content_id).entry("module-set", |set| {
                set.leaf("name", ALL);
                schema.modules.iter().for_each(|module| add_module(set, module));
            });
            library.entry("schema", |entry| _ = entry.leaf("name", ALL).leaf_list("module-set", [ALL]));
            for name in datastores {
                library.entry("datastore", |entry| _ = entry.leaf("name", &name).leaf("schema", ALL));
            }
        });
        root.container("modules-state", |state| {
            state.leaf("module-set-id", &content_id);
            schema.modules.iter().for_each(|module| add_legacy_module(state, module, schema));
        });
        Self { content_id, state: root.finish() }
    }
}

fn add_module(set: &mut Builder, module: &Module) {
    set.entry(if module.implemented { "module" } else { "import-only-module" }, |entry| {
        entry.leaf("name", &module.name).leaf("namespace", &module.namespace);
        if module.implemented {
            entry.optional("revision", module.revision.as_ref());
            entry.leaf_list("feature", &module.features).leaf_list("deviation", &module.deviated_by);
        } else {
            entry.leaf("revision", as_key(&module.revision));
        }
        for submodule in &module.submodules {
            entry.entry("submodule", |entry| {
                _ = entry.leaf("name", &submodule.name).optional("revision", submodule.revision.as_ref())
            });
        }
    });
}

fn add_legacy_module(state: &mut Builder, module: &Module, schema: &Schema) {
    let identify = |entry: &mut Builder, name: &str, revision| {
        _ = entry.leaf("name", name).leaf("revision", as_key(revision))
    };
    state.entry("module", |entry| {
        identify(entry, &module.name, &module.revision);
        entry.leaf("namespace", &module.namespace).leaf_list("feature", &module.features);
        entry.leaf("conformance-type", if module.implemented { "implement" } else { "import" });
        for deviation in module.deviated_by.iter().filter_map(|name| schema.module(name)) {
            entry.entry("deviation", |entry| identify(entry, &deviation.name, &deviation.revision));
        }
        for submodule in &module.submodules {
            entry.entry("submodule", |entry| identify(entry, &submodule.name, &submodule.revision));
        }
    });
}

/// Where a revision is a key, the empty string stands for none.
fn as_key(revision: &Option<String>) -> &str {
    revision.as_deref().unwrap_or_default()
}
