//! Generates the messages of gNMI and of server reflection, and the descriptor that reflection gives out.

use std::error::Error;
use std::fs;
use std::path::Path;

use protox::prost::Message;
use protox::prost_reflect::prost_types::FileDescriptorProto;

const FOLDER: &str = "src/gnmi/proto";

pub fn generate(out: &Path) -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed={FOLDER}");
    let mut set = protox::compile(["gnmi.proto", "reflection.proto"], [FOLDER])?;
    for file in &mut set.file {
        file.source_code_info = None;
        if file.name() == "gnmi.proto" {
            fs::write(out.join("gnmi.descriptor"), file.encode_to_vec())?;
            fs::write(out.join("gnmi.symbols"), symbols(file).join("\n"))?;
        }
        // A map is read as the list of pairs that it is on the wire, which takes less memory and shows repeats.
        for nested in file.message_type.iter_mut().flat_map(|message| &mut message.nested_type) {
            nested.options = None;
        }
    }
    Ok(prost_build::Config::new().out_dir(out).compile_fds(set)?)
}

/// The full names of its services, methods and types.
fn symbols(file: &FileDescriptorProto) -> Vec<String> {
    let mut names: Vec<String> = file.enum_type.iter().map(|it| it.name().to_owned()).collect();
    for service in &file.service {
        names.push(service.name().to_owned());
        names.extend(service.method.iter().map(|it| format!("{}.{}", service.name(), it.name())));
    }
    for message in &file.message_type {
        names.push(message.name().to_owned());
        names.extend(message.enum_type.iter().map(|it| format!("{}.{}", message.name(), it.name())));
    }
    names.iter().map(|name| format!("{}.{name}", file.package())).collect()
}
