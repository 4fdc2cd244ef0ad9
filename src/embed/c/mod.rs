//! The functions of `include/ippmd.h`, which states the contract that each `unsafe` here relies on.
//!
//! A pointer to one thing is an `Option` of a reference, or of a `Box` where the call frees it. Each function does its
//! work inside [`boundary::guard`].

mod agent;
mod boundary;
mod log;
mod module;
mod subscription;
