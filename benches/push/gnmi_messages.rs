//! The fields of gNMI's messages that the benchmark needs.

use std::collections::BTreeMap;

use prost::Message;

use crate::receiver::IntervalIds;

const STREAM: i32 = 0;
const ON_CHANGE: i32 = 1;
const PROTO: i32 = 2;

#[derive(Message)]
pub struct SubscribeRequest {
    #[prost(message, tag = "1")]
    subscribe: Option<SubscriptionList>,
}

#[derive(Message)]
struct SubscriptionList {
    #[prost(message, repeated, tag = "2")]
    subscription: Vec<Subscription>,
    #[prost(int32, tag = "5")]
    mode: i32,
    #[prost(int32, tag = "8")]
    encoding: i32,
}

#[derive(Message)]
struct Subscription {
    #[prost(message, tag = "1")]
    path: Option<Path>,
    #[prost(int32, tag = "2")]
    mode: i32,
}

#[derive(Message)]
pub struct SubscribeResponse {
    #[prost(message, tag = "1")]
    pub update: Option<Notification>,
    #[prost(bool, tag = "3")]
    pub sync_response: bool,
}

#[derive(Message)]
pub struct Notification {
    #[prost(message, tag = "2")]
    prefix: Option<Path>,
    #[prost(message, repeated, tag = "4")]
    pub update: Vec<Update>,
}

#[derive(Message)]
pub struct Update {
    #[prost(message, tag = "1")]
    path: Option<Path>,
    #[prost(message, tag = "3")]
    val: Option<TypedValue>,
}

#[derive(Message)]
struct Path {
    #[prost(message, repeated, tag = "3")]
    elem: Vec<PathElem>,
}

#[derive(Message)]
struct PathElem {
    #[prost(string, tag = "1")]
    name: String,
    #[prost(btree_map = "string, string", tag = "2")]
    key: BTreeMap<String, String>,
}

#[derive(Message)]
struct TypedValue {
    #[prost(uint64, optional, tag = "3")]
    uint_val: Option<u64>,
}

impl SubscribeRequest {
    pub fn latest_intervals() -> Self {
        let names = ["ippmd-results:tests", "test", "latest"];
        let elem = names.map(|name| PathElem { name: name.into(), key: BTreeMap::new() }).into();
        let subscription = vec![Subscription { path: Some(Path { elem }), mode: ON_CHANGE }];
        Self { subscribe: Some(SubscriptionList { subscription, mode: STREAM, encoding: PROTO }) }
    }
}

impl Notification {
    /// One for each update of an `interval-id`.
    pub fn results(&self) -> Vec<IntervalIds> {
        let result = |update: &Update| {
            let mut path = self.prefix.iter().chain(&update.path).flat_map(|path| &path.elem);
            path.next_back().filter(|leaf| leaf.name == "interval-id")?;
            let test = path.find_map(|elem| elem.key.get("id")).expect("a test's key");
            let interval = update.val.as_ref().and_then(|value| value.uint_val).expect("a typed number");
            Some(IntervalIds { test: test.parse().unwrap(), interval: interval.try_into().unwrap() })
        };
        self.update.iter().filter_map(result).collect()
    }
}
