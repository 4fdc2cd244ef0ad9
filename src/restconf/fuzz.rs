//! The fuzz targets for URLs, for cookies and for YANG Patch.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use hyper::header::{COOKIE, HOST, HeaderValue};

use super::Restconf;
use super::cookie::Cookie;
use super::encoding::Encoding;
use super::options::Options;
use super::resource::Resource;
use super::yang_patch::{Patch, status};
use crate::auth::session_key::SessionKey;
use crate::budget::Purpose;
use crate::datastore::{Client, Conditions, Source, Store, Transport};
use crate::time::Timestamp;
use crate::yang::json;
use crate::yang::xml::Element;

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

/// The input is tried as both headers, where it must log nobody in, and then as what the agent has sealed.
pub(crate) fn cookie(input: &[u8]) {
    let key = SessionKey::of(&[0; 32]);
    if let Ok(value) = HeaderValue::from_bytes(input) {
        let request = [(HOST, value.clone()), (COOKIE, value)].into_iter().collect();
        assert!(Cookie::read(&request, &key, Timestamp(0)).is_none());
    }
    let pair = format!("__Host-ippmd-443={}", URL_SAFE_NO_PAD.encode(key.seal(input)));
    let request = [(COOKIE, pair.parse().unwrap())].into_iter().collect();
    if let Some(cookie) = Cookie::read(&request, &key, Timestamp(0)) {
        assert_eq!(cookie.password.joined().as_bytes(), &input[8..]);
    }
}

pub(crate) fn cookie_seeds() -> Vec<Vec<u8>> {
    vec![
        b"a=b; __Host-ippmd-8443=AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA; c=[::1]:8443".into(),
        b"\0\0\0\0\0\0\0\0noc:secret".into(),
    ]
}

/// A URL, a line feed, and a patch in XML or JSON, which is applied to running.
pub(crate) fn yang_patch(server: &Restconf, request: &str) {
    let datastore = &server.datastore;
    let schema = &datastore.schema;
    let (url, body) = request.split_once('\n').unwrap_or(("/restconf/data", request));
    let Ok(Resource::Data { source: Source::RunningAndState, path }) = Resource::parse(server, url) else {
        return;
    };
    let body = if body.starts_with('<') { Element::parse_all(body) } else { json::parse(schema, body) };
    let Some(Ok(patch)) = body.unwrap_or_default().pop().map(Patch::read) else { return };
    let client = &Client {
        is_owner: true,
        ..Client::new("fuzzer".into(), Default::default(), Transport::Restconf, None)
    };
    let id = patch.id.clone();
    let before = datastore.revision();
    let conditions = Conditions { exists: &path, target: &path, check: &|_, _| Ok(()) };
    let memory = datastore.budget.reservation(Purpose::Request);
    let refusal = patch.apply(datastore, client, Store::Running, conditions, &memory).err();
    assert!(refusal.is_none() || datastore.revision() == before, "a refused patch has changed running");
    Element::parse(&status(schema, &id, refusal.as_ref(), Encoding::Xml)).unwrap();
    json::parse(schema, &status(schema, &id, refusal.as_ref(), Encoding::Json)).unwrap();
}

pub(crate) fn yang_patch_seeds() -> Vec<Vec<u8>> {
    let json = r#"/restconf/data/ietf-netconf-acm:nacm
        {"ietf-yang-patch:yang-patch": {"patch-id": "p", "comment": "c", "edit": [
        {"edit-id": "1", "operation": "replace", "target": "/", "value": {"nacm": {"rule-list": [{"name": "a"}]}}},
        {"edit-id": "2", "operation": "insert", "target": "/rule-list=b", "where": "before", "point": "/rule-list=a",
         "value": {"rule-list": [{"name": "b", "group": ["*"]}]}},
        {"edit-id": "3", "operation": "move", "target": "/rule-list=a", "where": "first"},
        {"edit-id": "4", "operation": "delete", "target": "/rule-list=b/group=%2A"}]}}"#;
    let xml = "/restconf/data\n<yang-patch xmlns='urn:ietf:params:xml:ns:yang:ietf-yang-patch'><patch-id>p</patch-id>\
        <edit><edit-id>1</edit-id><operation>remove</operation><target>/ietf-netconf-acm:nacm/groups</target></edit>\
        <edit><edit-id>2</edit-id><operation>create</operation><target>/ietf-netconf-acm:nacm/groups/group=g</target>\
        <value><group xmlns='urn:ietf:params:xml:ns:yang:ietf-netconf-acm'><name>g</name></group></value></edit>\
        <edit><edit-id>3</edit-id><operation>merge</operation><target>/ietf-netconf-acm:nacm/enable-nacm</target>\
        <value><enable-nacm>false</enable-nacm></value></edit></yang-patch>";
    vec![json.into(), xml.into(), json.replace("group=%2A", "group%1A").into()]
}
