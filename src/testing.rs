//! What the unit tests of several rooms share.

use std::io::{self, Write};
use std::{env, thread};

/// Says that the running test is skipped for want of a tool or a privilege. CI has them all, so there it fails.
#[track_caller]
pub(crate) fn skip_outside_ci(reason: &str) {
    assert!(env::var("CI").as_deref() != Ok("true"), "this test must run under CI=true: {reason}");
    skip(reason);
}

/// Says that the running test is skipped for want of something that no package registry has.
pub(crate) fn skip(reason: &str) {
    let thread = thread::current();
    // Not `eprintln!`, which the test harness hides when a test passes.
    writeln!(io::stderr(), "skipped {}: {reason}", thread.name().unwrap_or("a test")).unwrap();
}
