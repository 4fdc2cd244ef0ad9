//! The fuzz target for URLs.

use super::Restconf;
use super::options::Options;
use super::resource::Resource;

pub(crate) fn url(server: &Restconf, url: &str) {
    let (path, query) = url.split_once('?').unwrap_or((url, ""));
    let Ok(resource) = Resource::parse(server, path) else { return };
    assert!(resource.methods().starts_with("OPTIONS"));
    if let (Resource::Data { path, .. }, Ok(options)) =
        (resource, Options::parse(Some(query), &["fields", "depth"]))
    {
        let fields = options.fields(&server.datastore.schema, &path).unwrap_or_default();
        assert!(
            fields.iter().all(|field| field.to_string().starts_with(&path.to_string()) || path.is_empty())
        );
    }
}
