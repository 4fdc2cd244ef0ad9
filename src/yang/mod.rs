//! YANG schemas and data. No other part calls libyang.
//!
//! libyang compiles the modules, judges every value and validates every configuration. Everything else
//! works on Rust values: a mirror of the compiled [`Schema`], and immutable trees of [`Node`]s that share
//! whatever an edit did not touch. libyang never sees a client's XML and never evaluates a client's XPath.
//!
//! Code that knows a module reads and writes it through [`model`]. The manual is in [`typed`].

mod builder;
pub(crate) mod cost;
mod diff;
mod edit;
mod entries;
mod error;
pub(crate) mod file;
pub(crate) mod json;
mod libyang;
mod merge;
pub(crate) mod model;
mod module_text;
mod node;
pub(crate) mod patch;
mod path;
mod pattern;
mod place;
mod requirement;
#[cfg(feature = "gnmi")]
mod scalar;
mod schema;
#[cfg(any(feature = "cli", feature = "status-page"))]
pub(crate) mod select;
mod sources;
pub(crate) mod string;
#[cfg(test)]
pub(crate) mod testing;
pub(crate) mod typed;
mod validate;
mod value;
mod write;
pub(crate) mod xml;
pub(crate) mod xpath;

pub(crate) use builder::Builder;
pub(crate) use diff::{Difference, Unit, changed_units, differences};
#[cfg(feature = "restconf")]
pub(crate) use edit::resource::Position;
pub(crate) use edit::{Edit, Faults, Operation};
pub(crate) use entries::Key;
pub(crate) use error::{Error, Layer, Tag, shorten};
pub(crate) use merge::Versions;
pub(crate) use node::Node;
pub(crate) use path::{Path, Step};
pub(crate) use pattern::Pattern;
pub(crate) use place::{Origin, Place};
pub(crate) use requirement::Requirement;
#[cfg(feature = "gnmi")]
pub(crate) use scalar::{Scalar, ScalarType};
pub(crate) use schema::{Kind, Module, Schema, SchemaNode};
pub(crate) use sources::{ImplementedModule, LoadError, module_name};
pub(crate) use validate::Validated;
pub(crate) use write::{Annotations, Content, Encoding, JsonWriter, Sink, TreeWriter, XmlWriter};
