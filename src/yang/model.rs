//! The readers and writers that the build script generates from `schemas/` and `modules/`.
//!
//! [`super::typed`] is their manual, and `cargo doc --document-private-items` lists them.

#![allow(dead_code, unused_imports, reason = "each node has accessors, and only some must be called")]
#![allow(non_camel_case_types, clippy::all, reason = "the names and the signatures follow the modules")]

include!(concat!(env!("OUT_DIR"), "/model.rs"));
