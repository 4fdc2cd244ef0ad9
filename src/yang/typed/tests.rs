//! The generated accessors against the embedded modules. `tests/generator.rs` tests the generator on others.

use std::collections::BTreeSet;
use std::sync::LazyLock;

use super::Union;
use crate::yang::model::ietf_stamp::stamp::stamp_session_sender::{self, test_session};
use crate::yang::model::ietf_stamp::stamp_state::stamp_session_refl_state::listener;
use crate::yang::model::ippmd_results::groupings::{monitoring_parameters, path_event};
use crate::yang::model::{self, ietf_stamp, ietf_twamp, ippmd_marking, ippmd_results, ippmd_stamp};
use crate::yang::node::Member;
use crate::yang::value::Unquoted;
use crate::yang::{Builder, Key, Kind, Node, Schema, SchemaNode, testing};

static SCHEMA: LazyLock<Schema> = LazyLock::new(|| Schema::load(model::MODULES, None, Vec::new()).unwrap());

/// Describes the nodes below `parent` as the generator does in `model.txt`.
fn outline(parent: &SchemaNode, path: &str, lines: &mut BTreeSet<String>) {
    let children = parent.children.iter().map(|child| (&*child.name, format!("{:?}", child.kind), child));
    let output = parent.output.iter().map(|output| ("(output)", "Output".to_owned(), output));
    for (name, kind, node) in children.chain(output) {
        if model::MODULES.iter().all(|module| module.name != node.module.name) {
            continue;
        }
        let path = format!("{path}/{}:{name}", node.module.name);
        let config = node.config;
        let key = node.is_key;
        let default = !node.defaults.is_empty();
        let value_type = type_name(node);
        lines.insert(format!("{path} {kind} config={config} key={key} default={default} type={value_type}"));
        outline(node, &path, lines);
    }
}

fn type_name(node: &SchemaNode) -> String {
    let value_type = &node.value_type;
    match (&value_type.unquoted[..], value_type.forms.len()) {
        ([Unquoted::Boolean], 1) => "boolean".into(),
        ([Unquoted::Empty], 1) => "empty".into(),
        ([Unquoted::Number(range)], 1) => {
            let bits = (range.end() - range.start()).count_ones();
            format!("{}{bits}", if *range.start() < 0 { 'i' } else { 'u' })
        }
        ([], 1) if value_type.is_integer => "64".into(),
        _ => value_type.enums.iter().map(|(name, _)| name.as_str()).collect::<Vec<_>>().join("|"),
    }
}

#[test]
fn the_generator_sees_the_schema_that_libyang_compiles() {
    // The schema does not keep the sign of a 64-bit type.
    let unsigned = |line: &str| line.replace("type=i64", "type=64").replace("type=u64", "type=64");
    let generated: BTreeSet<_> =
        include_str!(concat!(env!("OUT_DIR"), "/model.txt")).lines().map(unsigned).collect();
    let mut compiled = BTreeSet::new();
    outline(&SCHEMA.root, "", &mut compiled);
    let only_generated = generated.difference(&compiled).map(|line| format!("generator: {line}\n"));
    let only_compiled = compiled.difference(&generated).map(|line| format!("libyang:   {line}\n"));
    let differences: String = only_generated.chain(only_compiled).collect();
    assert!(differences.is_empty(), "{differences}");
}

#[test]
fn the_generator_knows_the_features_that_the_agent_turns_on() {
    let agent = crate::agent::load_schema(None).unwrap();
    for generated in model::MODULES {
        let Some(module) = agent.module(generated.name).filter(|module| module.implemented) else { continue };
        // The settings decide on these.
        let expected: BTreeSet<_> =
            generated.features.iter().copied().filter(|it| !["startup", "url"].contains(it)).collect();
        let actual: BTreeSet<_> = module.features.iter().map(String::as_str).collect();
        assert_eq!(actual, expected, "FEATURES in build/policy.rs differs for {}", module.name);
    }
}

/// A configuration with a STAMP session for each id and its further members.
fn sessions(sessions: &[(u32, &str)]) -> Node {
    let ends = r#""sender-ip": "192.0.2.1", "sender-udp-port": 50000, "reflector-ip": "192.0.2.2""#;
    let entries = sessions.iter().map(|(id, members)| format!(r#"{{"session-id": {id}, {ends} {members}}}"#));
    let sender = format!(r#"{{"test-session": [{}]}}"#, entries.collect::<Vec<_>>().join(", "));
    testing::tree(&SCHEMA, &format!(r#"{{"ietf-stamp:stamp": {{"stamp-session-sender": {sender}}}}}"#))
}

fn sender(root: &Node) -> stamp_session_sender::Reader<'_> {
    ietf_stamp::Reader::of(root).stamp().stamp_session_sender()
}

#[test]
fn a_getter_gives_what_was_set_or_else_the_default() {
    let set = r#", "ippmd-stamp:ttl": 9, "number-of-packets": "forever", "ippmd-stamp:protocol": "twamp-light",
        "interval": 20, "ippmd-stamp:delay-bin": ["5", "7"], "security": {"key-chain": "k"}"#;
    let root = sessions(&[(1, ""), (2, set)]);
    let [plain, full] = [1, 2].map(|id| sender(&root).test_session().get(&test_session::key(id)).unwrap());

    assert_eq!((plain.ttl(), plain.has_ttl(), plain.interval()), (255, false, None));
    assert_eq!((full.ttl(), full.has_ttl(), full.interval()), (9, true, Some(20)));
    assert_eq!(plain.number_of_packets(), Union::Other(10));
    assert_eq!(full.number_of_packets(), Union::Named(test_session::NumberOfPackets::Forever));
    assert_eq!(full.protocol(), test_session::Protocol::TwampLight);
    assert_eq!(full.as_session_parameters().sender_ip(), "192.0.2.1");
    assert_eq!(full.as_measurement_parameters().delay_bin().collect::<Vec<_>>(), [5, 7]);
    assert!(plain.as_session_security().security().is_none());
    assert_eq!(full.as_session_security().security().unwrap().key_chain(), "k");

    let availability = plain.as_measurement_parameters().as_availability_parameters().availability();
    assert_eq!((availability.is_present(), availability.loss_ratio()), (false, "50.0"));
}

#[test]
fn a_default_in_a_case_holds_only_while_the_case_does() {
    let excess_burst = |more| {
        let flow = format!(r#"{{"name": "f", "meter": {{"committed-rate": "1" {more}}}}}"#);
        let root = testing::tree(&SCHEMA, &format!(r#"{{"ippmd-marking:marking": {{"flow": [{flow}]}}}}"#));
        let flow = ippmd_marking::Reader::of(&root).marking().flow().iter().next().unwrap();
        flow.as_meter().meter().unwrap().excess_burst()
    };
    assert_eq!([excess_burst(""), excess_burst(r#", "peak-rate": "2""#)], [Some(0), None]);
}

#[test]
fn changed_entries_leaves_out_those_that_are_equal() {
    let before = sessions(&[(1, ""), (2, ""), (3, "")]);
    let after = sessions(&[(2, ""), (3, r#", "interval": 20"#), (4, "")]);
    let changed = sender(&before).test_session().changed_entries(sender(&after).test_session());
    let changed = changed.iter().map(|(key, old, new)| (key.parse().unwrap(), old.is_some(), new.is_some()));
    assert_eq!(changed.collect::<Vec<_>>(), [(1, true, false), (3, true, true), (4, false, true)]);
}

#[test]
fn a_module_loaded_at_run_time_is_read_through_its_groupings() {
    let schema = testing::schema(
        "import ippmd-results { prefix results; }
        container own { uses results:monitoring-parameters { refine history-size { default 5; } } }
        container other { leaf history-size { type uint16; } }",
    );
    let root = Node::empty(&schema.root);
    let history_size =
        |name| monitoring_parameters::Reader::try_of(&root.container(name)).map(|it| it.history_size());
    assert_eq!([history_size("own"), history_size("other")], [Some(5), None]);
    // This schema has no ietf-stamp.
    assert!(sender(&root).sender_enable() && sender(&root).test_session().is_empty());
}

#[test]
fn a_setter_leaves_out_none_and_what_the_leaf_cannot_hold() {
    let mut root = Builder::new(&SCHEMA.root);
    ietf_stamp::Writer::of(&mut root).stamp_state(|out| {
        out.stamp_session_refl_state(|out| {
            out.peers(u64::MAX).reflector_light_admin_status(Some(true));
            out.listener(7, |out| {
                out.status(listener::Status::Waiting)
                    .reason(None::<&str>)
                    .rcv_packets(3_usize)
                    .sent_packets(-1);
            });
        });
    });
    assert_eq!(
        format!("{:?}", root.finish().container("stamp-state/stamp-session-refl-state")),
        r#"stamp-session-refl-state[reflector-light-admin-status="true", listener[session-id="7", status="waiting", rcv-packets="3"]]"#
    );
}

#[test]
fn a_grouping_is_written_into_its_user() {
    let write = |out: &mut path_event::Writer| _ = out.path_state(ippmd_results::PathState::Down);
    let mut root = Builder::new(&SCHEMA.root);
    ippmd_stamp::Writer::of(&mut root).stamp_path_change(|out| write(out.session_id(1).as_path_event()));
    let root = root.finish();
    assert_eq!(
        format!("{:?}", root.event().unwrap().1),
        r#"stamp-path-change[session-id="1", path-state="down"]"#
    );
}

#[test]
fn a_lazy_list_builds_the_entry_that_is_asked_for() {
    let mut root = Builder::new(&SCHEMA.root);
    ietf_stamp::Writer::of(&mut root).stamp_state(|out| {
        out.stamp_session_refl_state(|out| {
            let fill = |key: &Key, out: &mut listener::Writer| {
                out.rcv_packets(key.parse::<u64>());
                true
            };
            out.lazy_listener(|| vec![listener::key(4)], fill);
        });
    });
    let state = root.finish().container("stamp-state/stamp-session-refl-state");
    let [Member::Lazy(schema, list)] = state.members() else { panic!("{state:?}") };
    let entry = list.entry(schema, &list.keys()[0]).unwrap();
    assert_eq!(format!("{entry:?}"), r#"listener[session-id="4", rcv-packets="4"]"#);
}

#[test]
fn an_operation_is_known_by_its_whole_path() {
    use ietf_twamp::twamp::session_sender::test_session::{self, control};

    let mut root = Builder::new(&SCHEMA.root);
    ietf_stamp::Writer::of(&mut root).stamp_sender_start(|input| _ = input.session_id(3));
    let rpc = root.finish();
    let (path, input) = rpc.event().unwrap();
    assert_eq!(ietf_stamp::stamp_sender_start::called(&path, input).map(|it| it.session_id()), Some(3));
    assert!(ietf_stamp::stamp_sender_stop::called(&path, input).is_none());

    let mut root = Builder::new(&SCHEMA.root);
    ietf_twamp::Writer::of(&mut root).twamp(|out| {
        out.session_sender(|out| {
            _ = out.test_session("a", |out| _ = out.control(|out| _ = out.stop(|_| ())))
        });
    });
    let action = root.finish();
    let (path, input) = action.event().unwrap();
    assert_eq!(input.schema.kind, Kind::Operation);
    assert!(control::stop::called(&path, input).is_some() && control::start::called(&path, input).is_none());
    assert!(control::stop::called(&path[1..], input).is_none());
    assert_eq!(test_session::Reader::key_in(&path), Some(test_session::key("a")));
}
