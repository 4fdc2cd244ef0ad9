//! Generates `yang::model` from the texts of the modules. `src/yang/typed/mod.rs` describes the result.
//!
//! This reads only as much of YANG as decides what an accessor looks like. Judging a module is left to
//! libyang, and a test holds the tree that is made here to the one that libyang compiles.

mod accessors;
mod coverage;
mod emit;
mod expand;
mod groupings;
mod modules;
mod names;
mod statement;
mod tree;
mod types;

use self::groupings::Groupings;
use self::modules::Modules;

type Result<T> = std::result::Result<T, String>;

pub struct Source {
    pub file: String,
    pub text: String,
}

/// `build/policy.rs` describes each of the lists.
#[derive(Default)]
pub struct Policy<'a> {
    pub features: &'a [(&'a str, &'a [&'a str])],
    pub imported_only: &'a [&'a str],
    /// Whether a node of configuration or input that nothing reads fails the build.
    pub requires_readers: bool,
    pub unread: &'a [(&'a str, &'a str)],
}

pub struct Generated {
    pub code: String,
    /// A line for each node, to compare with libyang's schema.
    pub outline: String,
}

pub fn generate(sources: &[Source], policy: &Policy<'_>) -> Result<Generated> {
    let modules = Modules::parse(sources, policy)?;
    let mut root = expand::schema_tree(&modules)?;
    root.finish();
    coverage::mark(&mut root, policy)?;
    let groupings = Groupings::collect(&root, &modules)?;
    Ok(Generated { code: emit::model(&root, &groupings, &modules)?, outline: root.outline() })
}
