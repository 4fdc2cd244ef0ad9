//! The Get RPC (Section 3.3).

use super::path::{Resolver, check_count};
use super::proto::GetRequest;
use super::proto::get_request::DataType;
use super::request::{self, Context};
use super::status::{Code, Status};
use super::updates::{Rpc, Selection, Updates};
use crate::datastore::{Defaults, Filter, Query, Source, Store};
use crate::yang::{Error, Tag};

/// The reply is one message.
const MAX_REPLY_BYTES: usize = 32 << 20;
/// It is there as JSON, as an update and as a notification.
const REPLY_COPIES: usize = 3;

pub(super) fn answer(context: Context<'_>, request: GetRequest) -> Result<Vec<u8>, Status> {
    let Context { datastore, client, memory } = context;
    request::refuse_extensions(&request.extension)?;
    request::refuse_models(&request.use_models)?;
    let encoding = request::encoding(request.encoding)?;
    let (operation, source, config) = match request::known("type", request.r#type)? {
        DataType::All => ("get", Source::Operational, None),
        DataType::Config => ("get-config", Source::Config(Store::Running), Some(true)),
        DataType::State | DataType::Operational => ("get", Source::Operational, Some(false)),
    };
    context.check_as(operation)?;
    let prefix = request.prefix.unwrap_or_default();
    let mut resolver = Resolver::new(context, &prefix, Code::Unimplemented);
    // With no path, the prefix is all of it.
    let paths = if request.path.is_empty() { vec![Default::default()] } else { request.path };
    let mut selections = Vec::new();
    let mut count = 0;
    for path in &paths {
        let resolved = resolver.resolve(path)?;
        count += resolved.paths.len();
        check_count(count)?;
        selections.push(Selection { paths: resolved.paths, naming: resolved.naming, encoding });
    }

    let for_request = memory.bytes();
    let mut reply = Vec::new();
    for (path, selection) in paths.iter().zip(&selections) {
        let filter = Filter::paths(&datastore.schema, &selection.paths);
        let query = Query { filter, config, defaults: Defaults::All, ..Query::default() };
        let mut updates = Updates::new(&datastore.schema, selection, Rpc::Get);
        let mut reserve = |updates: &mut Updates<'_>| match reply.len() + updates.bytes() {
            bytes @ ..=MAX_REPLY_BYTES => Ok(memory.grow_to(for_request + REPLY_COPIES * bytes)?),
            _ => Err(Error::new(
                Tag::TooBig,
                "the reply is larger than 32 MiB; use Subscribe with the mode ONCE",
            )),
        };
        datastore.read(client, source, &query, &mut updates, &mut reserve)?;
        updates.finish();
        reserve(&mut updates)?;
        if updates.out.is_empty() {
            return Err(Status::new(
                Code::NotFound,
                format!("there is no data at {}", resolver.describe(path)),
            ));
        }
        reply.append(&mut updates.out);
    }
    Ok(reply)
}
