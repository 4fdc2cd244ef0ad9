//! The stored alarm list.
