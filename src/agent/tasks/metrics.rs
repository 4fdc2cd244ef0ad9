//! A task for each method of the registry, whose functions are the metrics that share its stream.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::pin::Pin;
use std::sync::Arc;

use super::options::{KeyFile, resolve};
use super::twamp::Negotiation;
use crate::engine::Engine;
use crate::lmap::{self, Capability, Function, Options, Outcome, Run, Table, Task, VERSION};
use crate::metrics::{Carrier, Instrument, Report, Request, Value};
use crate::registry::{ENTRIES, Entry, Method, Traffic};
use crate::stamp::keys::KeyChain;
use crate::time::{Nanos, SECOND};

struct Metrics {
    method: &'static Method,
    instrument: Arc<Instrument>,
    settings: Arc<lmap::Settings>,
}

pub(super) fn all(engine: &Arc<Engine>, settings: &lmap::Settings) -> Vec<Arc<dyn Task>> {
    let instrument = Arc::new(Instrument::new(engine.clone()));
    let settings = Arc::new(settings.clone());
    let methods = ENTRIES.chunk_by(|a, b| a.method == b.method).map(|entries| entries[0].method);
    methods
        .map(|method| {
            Arc::new(Metrics { method, instrument: instrument.clone(), settings: settings.clone() }) as _
        })
        .collect()
}

impl Metrics {
    fn offered(&self) -> impl Iterator<Item = &'static Entry> {
        ENTRIES.iter().filter(|entry| entry.method == self.method)
    }

    /// An active method's other role is played by a reflector or a server.
    fn roles(&self) -> Vec<String> {
        let played = if self.method.traffic == Traffic::Tcp { 2 } else { 1 };
        self.method.roles[..played].iter().map(ToString::to_string).collect()
    }

    /// A task that is chosen by its program alone measures all that it can.
    fn chosen(&self, run: &Run) -> Result<Vec<&'static Entry>, String> {
        let find = |Function { uri, roles }: &Function| {
            let entry = self
                .offered()
                .find(|entry| entry.uri() == *uri && roles.iter().all(|it| self.roles().contains(it)));
            entry.ok_or_else(|| format!("{} does not offer {uri:?} in these roles", self.method.name))
        };
        match run.functions() {
            [] => Ok(self.offered().collect()),
            functions => functions.iter().map(find).collect(),
        }
    }

    async fn request(&self, run: &Run) -> Result<Request, String> {
        let mut options = Options::of(run)?;
        let is_calibration = options.flag("calibrate")?;
        let host = options.text("target")?;
        let source: Option<IpAddr> = options.read("source", str::parse)?;
        let [port, source_port] = ["port", "source-port"].map(|name| options.number(name, 1..=u16::MAX));
        let host = host
            .or(is_calibration.then(|| Ipv4Addr::LOCALHOST.to_string()))
            .ok_or("it needs the option \"target\"")?;
        let scope = super::options::scope(&mut options)?;
        let target = resolve(&host, port?.unwrap_or(0), source, &scope).await?;
        let source = SocketAddr::new(
            source.unwrap_or(crate::engine::unspecified(target.ip())),
            source_port?.unwrap_or(0),
        );
        let request = Request {
            entries: self.chosen(run)?,
            source: Some(source),
            target,
            scope,
            start: options.read("start", str::parse)?,
            duration: options.read("duration", seconds)?,
            interval: options.read("interval", seconds)?,
            trunc: options.read("trunc", seconds)?,
            count: options.number("count", 1..=u16::MAX)?,
            qname: options.text("qname")?,
            qtype: options.number("qtype", 1..=u16::MAX)?,
            file: options.read("file", |name| self.capture(name))?,
            carrier: self.carrier(&mut options).await?,
            is_calibration,
        };
        options.finish().map(|()| request)
    }

    /// A controller may name only the files of one folder.
    fn capture(&self, name: &str) -> Result<PathBuf, &'static str> {
        let folder = self.settings.capture_dir.as_ref().ok_or("the settings have no capture-dir")?;
        let is_plain = Path::new(name).file_name().is_some_and(|plain| plain == name);
        is_plain.then(|| folder.join(name)).ok_or("it is the name of a file in capture-dir, with no path")
    }

    async fn carrier(&self, options: &mut Options) -> Result<Option<Carrier>, String> {
        let protocol = options.text("protocol")?;
        let key = KeyFile::read(options, &self.settings.keys)?;
        let secret = key.secret().await?;
        if protocol.as_deref() == Some("twamp") {
            let Negotiation { mode_policy, is_stateless, reflector_port, zero_addresses } =
                Negotiation::read(options, secret)?;
            return Ok(Some(Carrier::Twamp { mode_policy, is_stateless, reflector_port, zero_addresses }));
        }
        let is_stateful = options.flag("stateful")?;
        let keys = secret.map(|secret| KeyChain::of_one(&secret));
        match protocol.as_deref() {
            None if !is_stateful && keys.is_none() => Ok(None),
            None | Some("stamp") => Ok(Some(Carrier::Stamp { is_light: false, is_stateful, keys })),
            Some("twamp-light") if keys.is_none() => {
                Ok(Some(Carrier::Stamp { is_light: true, is_stateful, keys }))
            }
            Some(_) => Err("the protocol is stamp, twamp, or without a key twamp-light".into()),
        }
    }

    async fn measure(&self, run: &Run) -> Result<Outcome, String> {
        let report = self.instrument.measure(self.request(run).await?, run.stopped()).await?;
        let tables =
            report.values.iter().flat_map(|(entry, value)| self.tables(run, &report, entry, value)).collect();
        let verdict = match (report.local_error, report.departure) {
            (Some(local_error), _) => Outcome::failure(local_error),
            (None, departure) => Outcome { message: departure.unwrap_or_default(), ..Outcome::default() },
        };
        Ok(Outcome { tables, ..verdict })
    }

    /// One row with the value and the parameters. Raw values follow in a table of their own.
    fn tables(&self, run: &Run, report: &Report, entry: &Entry, value: &Value) -> Vec<Table> {
        let configured = run.functions().iter().find(|function| function.uri == entry.uri()).cloned();
        let function = configured.unwrap_or_else(|| Function { uri: entry.uri(), roles: Vec::new() });
        let functions = Vec::from_iter(report.departure.is_none().then_some(function));
        let (text, note) = match value {
            Value::Single(text) => (text.as_str(), report.departure.as_deref()),
            Value::Undefined(reason) => ("", Some(*reason)),
            Value::Raw { .. } => ("", report.departure.as_deref()),
        };
        let name = report.name(entry);
        let own = [("metric", name.as_str()), ("value", text), ("note", note.unwrap_or_default())];
        let cells =
            own.into_iter().chain(report.parameters.iter().map(|(name, value)| (*name, value.as_str())));
        let (columns, row) = cells.map(|(name, value)| (name.to_owned(), value.to_owned())).unzip();
        let mut tables = vec![Table { functions: functions.clone(), columns, rows: vec![row] }];
        if let Value::Raw { columns, rows } = value {
            tables.push(Table {
                functions,
                columns: columns.iter().map(ToString::to_string).collect(),
                rows: rows.clone(),
            });
        }
        tables
    }
}

impl Task for Metrics {
    fn capability(&self) -> Capability {
        let functions =
            self.offered().map(|entry| Function { uri: entry.uri(), roles: self.roles() }).collect();
        Capability { name: self.method.name.into(), version: Some(VERSION.into()), functions }
    }

    fn run<'a>(&'a self, run: &'a mut Run) -> Pin<Box<dyn Future<Output = Outcome> + Send + 'a>> {
        Box::pin(async move { self.measure(run).await.unwrap_or_else(Outcome::failure) })
    }
}

fn seconds(text: &str) -> Result<Nanos, &'static str> {
    let seconds = text.parse::<f64>().ok().filter(|seconds| seconds.is_finite());
    seconds.map(|seconds| (seconds * SECOND as f64).round() as Nanos).ok_or("it is a number of seconds")
}
