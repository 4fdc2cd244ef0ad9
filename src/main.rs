//! The `ippmd` command.

fn main() -> std::process::ExitCode {
    ippmd::cli::main()
}
