//! `ippmd collect`: an LMAP collector, and the export of what it has stored.

use std::io::{BufWriter, ErrorKind, Write, stdout};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, ensure};
use tracing::level_filters::LevelFilter;

use super::interruption::Interruption;
use crate::auth::tls::{self, ClientCertificates, Identity};
use crate::lmap::collector::{Collector, Export, ExportError};
use crate::lmap::read_authorization;
use crate::net::Listener;
use crate::store::Folder;
use crate::store::collection::Collection;

#[derive(clap::Args)]
pub(super) struct Args {
    /// The folder that holds the results
    dir: PathBuf,
    #[command(flatten, next_help_heading = "To collect")]
    serving: ServeArgs,
    #[command(flatten, next_help_heading = "To export")]
    exporting: ExportArgs,
}

#[derive(clap::Args)]
#[group(conflicts_with = "export")]
struct ServeArgs {
    /// Where HTTPS listens; port 0 picks a free one
    #[arg(long, value_name = "ADDR:PORT", default_value = "[::]:8443")]
    listen: SocketAddr,
    /// The collector's certificate, and after it any intermediate ones, in PEM
    #[arg(long, value_name = "FILE")]
    certificate: Option<PathBuf>,
    /// Its private key [default: in the certificate's file]
    #[arg(long, value_name = "FILE")]
    key: Option<PathBuf>,
    /// Agents need a certificate from one of these authorities
    #[arg(long, value_name = "FILE")]
    client_ca: Option<PathBuf>,
    /// Agents need the Authorization header that this file holds, such as "Bearer" and a token
    #[arg(long, value_name = "FILE")]
    authorization_file: Option<PathBuf>,
    /// Take reports from whoever can connect
    #[arg(long, conflicts_with_all = ["client_ca", "authorization_file"])]
    trust_anyone: bool,
}

#[derive(clap::Args)]
struct ExportArgs {
    /// Print the stored results. A collector may be running meanwhile
    #[arg(long, value_name = "FORMAT")]
    export: Option<Format>,
    /// Only those with a higher id
    #[arg(long, value_name = "ID", requires = "export")]
    after: Option<i64>,
    /// Only those of this task
    #[arg(long, value_name = "NAME", requires = "export")]
    task: Option<String>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    Csv,
    Jsonl,
}

pub(super) fn run(Args { dir, serving, exporting }: Args) -> anyhow::Result<ExitCode> {
    let ExportArgs { export: Some(format), after, task } = exporting else {
        return serve(dir, serving).map(|()| ExitCode::SUCCESS);
    };
    let export = Export { collection: Collection::snapshot(&dir)?, after: after.unwrap_or(0), task };
    let out = BufWriter::new(stdout().lock());
    let written = match format {
        Format::Csv => export.csv(out),
        Format::Jsonl => export.json_lines(out),
    };
    match written {
        Err(ExportError::Write(cause)) if cause.kind() == ErrorKind::BrokenPipe => {}
        written => written?,
    }
    Ok(ExitCode::SUCCESS)
}

#[tokio::main(worker_threads = 2)]
async fn serve(dir: PathBuf, args: ServeArgs) -> anyhow::Result<()> {
    super::start_logging(LevelFilter::INFO)?;
    let certificate = args.certificate.context("give --certificate to collect, or --export")?;
    ensure!(
        args.client_ca.is_some() || args.authorization_file.is_some() || args.trust_anyone,
        "say who may report: give --client-ca, --authorization-file or --trust-anyone"
    );
    let identity = Identity { certificate: &certificate, key: args.key.as_ref().unwrap_or(&certificate) };
    let clients = args.client_ca.as_deref().map_or(ClientCertificates::Ignored, ClientCertificates::Required);
    let tls = tls::server(identity, clients)?;
    let authorization = args.authorization_file.as_deref().map(read_authorization).transpose();
    let authorization = authorization.map_err(anyhow::Error::msg)?;

    let folder = Folder::claim(&dir)?;
    let collector = Collector::new(Collection::open(&folder)?, tls, authorization.as_ref());
    let mut interruption = Interruption::catch()?;
    let listener = Listener::bind(args.listen)?;
    // Nobody may be reading.
    _ = writeln!(stdout(), "ippmd ready: collecting on {}", listener.address);
    tokio::select! {
        never = collector.serve(listener) => match never {},
        _ = interruption.wait() => Ok(()),
    }
}
