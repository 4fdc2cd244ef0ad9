//! The fuzz target for requests, from their framing to the commit.

use prost::Message;

use super::plan::Plan;
use super::proto::typed_value::Value;
use super::proto::{self, subscribe_request};
use super::request::{Context, Input, MAX_BYTES};
use super::{get, reflection, set, wire};
use crate::budget::Purpose;
use crate::datastore::{Client, Datastore, Transport};

/// The first byte chooses the RPC, and the rest is a message, or for `f` a stream of them.
pub(crate) fn request(datastore: &Datastore, input: &[u8]) {
    let client =
        &Client { is_owner: true, ..Client::new("fuzzer".into(), Default::default(), Transport::Gnmi, None) };
    let memory = &datastore.budget.reservation(Purpose::Request);
    let context = Context { datastore, client, memory };
    let get = |request| {
        let Ok(reply) = get::answer(context, request) else { return };
        let notifications = proto::GetResponse::decode(&reply[..]).unwrap().notification;
        for update in notifications.into_iter().flat_map(|it| it.update) {
            if let Value::JsonVal(text) | Value::JsonIetfVal(text) = update.val.unwrap().value.unwrap() {
                serde_json::from_slice::<serde::de::IgnoredAny>(&text).unwrap();
            }
        }
    };
    match input {
        [b'g', bytes @ ..] => Message::decode(bytes).into_iter().for_each(get),
        [b's', bytes @ ..] => drop(Message::decode(bytes).map(|request| set::answer(context, request))),
        [b'u', bytes @ ..] => drop(Message::decode(bytes).map(|request| Plan::read(context, request))),
        [b'f', bytes @ ..] => {
            let mut stream = Input::default();
            for part in bytes.chunks(7) {
                stream.push(part, memory).unwrap();
                while let Ok(Some(request)) = stream.take(MAX_BYTES, memory) {
                    reflection::answer(request);
                }
            }
        }
        _ => {}
    }
}

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let update = |text, value| proto::Update {
        path: Some(path(text)),
        val: Some(proto::TypedValue { value: Some(value) }),
    };
    let json = |text: &str| Value::JsonIetfVal(text.into());
    let decimal = proto::scalar::Value::DecimalVal(proto::Decimal64 { digits: -5, precision: 2 });
    let names = proto::ScalarArray { element: vec![proto::Scalar { value: Some(decimal) }] };
    let set = proto::SetRequest {
        prefix: Some(proto::Path { origin: "ietf-netconf-acm".into(), ..path("nacm") }),
        delete: vec![path("rule-list,name=*/.../comment"), path("groups")],
        replace: vec![update("rule-list", json(r#"[{"name":"l","rule":[{"name":"r","action":"deny"}]}]"#))],
        update: vec![
            update("groups/group,name=g/user-name", Value::LeaflistVal(names)),
            update("enable-nacm", Value::BoolVal(true)),
            update("rule-list,name=l/name", json("l")),
        ],
        ..Default::default()
    };
    let get = |encoding| proto::GetRequest {
        path: vec![path("ietf-netconf-acm:nacm"), path("netconf-state/*/.../schema,identifier=ietf-origin")],
        encoding,
        ..Default::default()
    };
    let subscription = |mode, text| proto::Subscription {
        path: Some(path(text)),
        mode,
        sample_interval: 1 << 30,
        ..Default::default()
    };
    let list = proto::SubscriptionList {
        subscription: vec![subscription(0, "nacm"), subscription(2, "tests/test,id=1/latest")],
        ..Default::default()
    };
    let subscribe = proto::SubscribeRequest {
        request: Some(subscribe_request::Request::Subscribe(list)),
        extension: Vec::new(),
    };
    let mut frames = b"f".to_vec();
    wire::framed(&mut frames, |out| out.extend(b"\x22\x09gnmi.gNMI"));
    wire::framed(&mut frames, |out| out.extend(b"\x3a\x00"));
    let seed = |rpc, message: Vec<u8>| [vec![rpc], message].concat();
    vec![
        seed(b's', set.encode_to_vec()),
        seed(b'g', get(2).encode_to_vec()),
        seed(b'g', get(4).encode_to_vec()),
        seed(b'u', subscribe.encode_to_vec()),
        frames,
    ]
}

/// Reads `name/name,key=value`.
fn path(text: &str) -> proto::Path {
    let elem = |text: &str| {
        let keys = text.split(',').filter_map(|key| key.split_once('='));
        proto::PathElem {
            name: text.split(',').next().unwrap().into(),
            key: keys
                .map(|(key, value)| proto::path_elem::KeyEntry { key: key.into(), value: value.into() })
                .collect(),
        }
    };
    proto::Path { elem: text.split('/').map(elem).collect(), ..Default::default() }
}
