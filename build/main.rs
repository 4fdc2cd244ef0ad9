//! Lists the YANG files of `schemas/` and `modules/`, generates their accessors, and compiles libyang and the
//! eBPF programs. The library embeds them all.

mod libyang;
mod model;
mod policy;
#[cfg(feature = "gnmi")]
mod protobuf;

use std::error::Error;
use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};
use std::{env, fs};

fn main() -> ExitCode {
    let Err(error) = build() else { return ExitCode::SUCCESS };
    eprintln!("{error}");
    ExitCode::FAILURE
}

fn build() -> Result<(), Box<dyn Error>> {
    let out = PathBuf::from(env::var("OUT_DIR")?);
    let files = yang_files()?;
    let mut list = String::from("&[\n");
    let mut sources = Vec::new();
    for file in files {
        let text = fs::read_to_string(&file)?;
        let stem = Path::new(&file).file_stem().unwrap_or_default().to_string_lossy();
        let (name, revision) =
            stem.split_once('@').ok_or(format!("{file} is not called NAME@REVISION.yang"))?;
        if policy::ONLY_WITH.iter().all(|(feature, modules)| has_feature(feature) || !modules.contains(&name))
        {
            let deflated = miniz_oxide::deflate::compress_to_vec(text.as_bytes(), 9);
            writeln!(list, "({name:?}, {revision:?}, b\"{}\"),", deflated.escape_ascii())?;
        }
        sources.push(model::Source { text, file });
    }
    fs::write(out.join("embedded.rs"), list + "]")?;

    let policy = model::Policy {
        features: policy::FEATURES,
        imported_only: policy::IMPORTED_ONLY,
        // A smaller build lacks some of the code that reads the configuration.
        requires_readers: has_feature("default"),
        unread: policy::UNREAD,
    };
    let generated = model::generate(&sources, &policy)?;
    fs::write(out.join("model.rs"), generated.code)?;
    fs::write(out.join("model.txt"), generated.outline)?;

    if has_feature("ssh") || !has_feature("without-ssh") {
        println!("cargo::rustc-cfg=ssh");
    }
    #[cfg(feature = "gnmi")]
    protobuf::generate(&out)?;
    libyang::compile(&out)?;
    compile_bpf("marking", "src/marking/bpf", "marking")?;
    compile_bpf("marking", "src/marking/bpf", "hook")?;
    compile_bpf("kernel-reflector", "src/stamp/offload/bpf", "reflector")?;
    Ok(())
}

fn has_feature(name: &str) -> bool {
    env::var_os(format!("CARGO_FEATURE_{}", name.to_uppercase().replace('-', "_"))).is_some()
}

fn yang_files() -> Result<Vec<String>, Box<dyn Error>> {
    let mut files = Vec::new();
    for folder in ["schemas", "modules"] {
        println!("cargo::rerun-if-changed={folder}");
        for entry in fs::read_dir(folder)? {
            let name = entry?.file_name().to_string_lossy().into_owned();
            if name.ends_with(".yang") {
                files.push(format!("{folder}/{name}"));
            }
        }
    }
    files.sort();
    Ok(files)
}

/// Makes `NAME.o` of `NAME.c` in `folder`, if the build has `feature`.
fn compile_bpf(feature: &str, folder: &str, name: &str) -> Result<(), Box<dyn Error>> {
    if !has_feature(feature) {
        return Ok(());
    }
    println!("cargo::rerun-if-changed={folder}");
    println!("cargo::rerun-if-changed=src/sys/bpf/linux.h");
    println!("cargo::rerun-if-env-changed=CLANG");
    let clang = env::var("CLANG").unwrap_or_else(|_| "clang".into());
    let target = if env::var("CARGO_CFG_TARGET_ENDIAN")? == "big" { "bpfeb" } else { "bpfel" };
    // The debug information holds the types, by which the kernel finds the meters' locks.
    let status = Command::new(&clang)
        .args(["-target", target, "-mcpu=v3", "-O2", "-g", "-fdebug-compilation-dir=.", "-Wall", "-nostdinc"])
        .args(["-I", "src/sys/bpf", "-c", &format!("{folder}/{name}.c"), "-o"])
        .arg(PathBuf::from(env::var("OUT_DIR")?).join(format!("{name}.o")))
        .status()
        .map_err(|cause| {
            format!("cannot run {clang} ({cause}); install clang, or leave out the feature {feature}")
        })?;
    if status.success() { Ok(()) } else { Err(format!("{clang} could not compile the eBPF program").into()) }
}
