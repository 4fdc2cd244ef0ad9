//! Hands the target that `IPPMD_FUZZ` names to libFuzzer. `fuzz/run` builds and runs this.

#![no_main]

use std::sync::LazyLock;

use ippmd::fuzz::{TARGETS, Target};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let name = std::env::var("IPPMD_FUZZ").unwrap_or_default();
    let Some(target) = TARGETS.iter().find(|target| target.name == name) else {
        TARGETS.iter().for_each(|target| println!("{}", target.name));
        std::process::exit(0)
    };
    for (number, seed) in (target.seeds)().iter().enumerate() {
        std::fs::write(format!("corpus/seed-{number}"), seed).expect("fuzz/run has made the folder");
    }
    // A panic on any thread is a finding.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort()
    }));
    target
});

#[unsafe(no_mangle)]
extern "C" fn LLVMFuzzerInitialize() -> i32 {
    LazyLock::force(&TARGET);
    0
}

#[unsafe(no_mangle)]
extern "C" fn LLVMFuzzerTestOneInput(bytes: *const u8, length: usize) -> i32 {
    // SAFETY: libFuzzer passes a live buffer of this length, and never a null one.
    (TARGET.run)(unsafe { std::slice::from_raw_parts(bytes, length) });
    0
}
