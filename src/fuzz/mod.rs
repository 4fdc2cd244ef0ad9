//! A fuzz target for each parser. `make fuzz` gives them to libFuzzer, and the tests run each for a moment.
//!
//! A target takes any bytes, and panics if the parser does or if one of its promises is broken. It sends no
//! packet. An input that found a fault joins its target's seeds.

pub(crate) mod seeds;

use std::sync::LazyLock;

use crate::datastore::Filter;
use crate::yang::file::parse_configuration;
use crate::yang::xpath::XPath;
use crate::yang::{Node, Pattern, Place, Schema};
use crate::{agent, datastore, results, store};

/// A parser, and inputs that it takes.
pub struct Target {
    /// How `make fuzz` names it.
    pub name: &'static str,
    /// Tries one input.
    pub run: fn(&[u8]),
    /// Where the fuzzer starts.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

/// All of them.
pub const TARGETS: &[Target] = &[
    Target { name: "framing", run: crate::netconf::fuzz::framing, seeds: seeds::framing },
    Target { name: "netconf", run: agent::fuzz::netconf, seeds: seeds::netconf },
    Target { name: "configuration", run: agent::fuzz::configuration, seeds: seeds::configuration },
    Target { name: "event", run: agent::fuzz::event, seeds: seeds::event },
    Target { name: "xpath", run: xpath, seeds: seeds::xpath },
    Target { name: "pattern", run: pattern, seeds: seeds::pattern },
    Target { name: "history", run: results::fuzz::stored, seeds: results::fuzz::stored_seeds },
    Target { name: "commits", run: store::commits::fuzz, seeds: seeds::commits },
    Target { name: "times", run: results::fuzz::times, seeds: results::fuzz::time_seeds },
    #[cfg(feature = "backup")]
    Target {
        name: "backup",
        run: crate::store::backup::fuzz::backup,
        seeds: crate::store::backup::fuzz::seeds,
    },
    Target { name: "url", run: crate::netconf::fuzz::url, seeds: crate::netconf::fuzz::url_seeds },
    #[cfg(feature = "restconf")]
    Target { name: "restconf", run: agent::fuzz::restconf, seeds: seeds::restconf },
    #[cfg(feature = "restconf")]
    Target {
        name: "yang-patch",
        run: agent::fuzz::yang_patch,
        seeds: crate::restconf::fuzz::yang_patch_seeds,
    },
    #[cfg(feature = "restconf")]
    Target { name: "cookie", run: crate::restconf::fuzz::cookie, seeds: crate::restconf::fuzz::cookie_seeds },
    #[cfg(feature = "gnmi")]
    Target { name: "gnmi", run: agent::fuzz::gnmi, seeds: crate::gnmi::fuzz::seeds },
    #[cfg(feature = "stamp")]
    Target { name: "stamp", run: crate::stamp::fuzz::packets, seeds: seeds::stamp },
    #[cfg(feature = "stamp")]
    Target { name: "handover", run: crate::stamp::saved::fuzz, seeds: crate::stamp::saved::fuzz_seeds },
    Target { name: "netlink", run: crate::sys::netlink::fuzz, seeds: crate::sys::netlink::fuzz_seeds },
    Target { name: "udp", run: crate::sys::udp::fuzz, seeds: crate::sys::udp::fuzz_seeds },
    #[cfg(feature = "system")]
    Target { name: "crypt", run: crate::auth::crypt::fuzz, seeds: crate::auth::crypt::fuzz_seeds },
    #[cfg(feature = "checks")]
    Target { name: "checks", run: crate::checks::fuzz::answers, seeds: crate::checks::fuzz::seeds },
    #[cfg(feature = "trace")]
    Target { name: "trace", run: crate::trace::fuzz::answers, seeds: crate::trace::fuzz::seeds },
    #[cfg(feature = "twamp")]
    Target { name: "twamp", run: crate::twamp::fuzz::conversation, seeds: seeds::twamp },
    #[cfg(all(feature = "marking", feature = "metrics"))]
    Target { name: "captures", run: captures, seeds: seeds::captures },
    #[cfg(feature = "capture")]
    Target { name: "frames", run: crate::capture::fuzz::frames, seeds: crate::capture::fuzz::seeds },
    #[cfg(all(feature = "cli", feature = "lmap", feature = "marking"))]
    Target { name: "texts", run: texts, seeds: seeds::texts },
];

/// A regular expression, a line feed, and a text.
fn pattern(input: &[u8]) {
    let input = String::from_utf8_lossy(input);
    let (pattern, text) = input.split_once('\n').unwrap_or((&input, ""));
    _ = Pattern::parse(pattern).map(|pattern| pattern.matches(text));
}

fn xpath(input: &[u8]) {
    static SAMPLE: LazyLock<(Schema, Node)> = LazyLock::new(|| {
        let schema = agent::load_schema(None).unwrap();
        let edit = parse_configuration(&schema, seeds::ACCESS_RULES).unwrap();
        let tree = datastore::check(&schema, &edit).unwrap().tree;
        (schema, tree)
    });
    let (schema, tree) = &*SAMPLE;
    let text = String::from_utf8_lossy(input);
    let parsed = XPath::parse_in(schema, &text, None);
    assert!(parsed.is_ok() || Filter::xpath(schema, &text, None).is_err());
    let Ok(parsed) = parsed else { return };
    let root = Place::root(schema, Some(tree.clone()), None, false);
    _ = parsed.select(&root, &|_| true);
    _ = parsed.as_paths().map(|paths| paths.select(&root, &|_| true, &mut |_| Ok(())));
    _ = parsed.judges_entries_alone(&schema.root);
    // As state, the tree has no defaults.
    let holds = parsed.holds(&Place::root(schema, None, Some(tree.clone()), true), &|_| true);
    assert!(parsed.requirement(&schema.root).is_met_by(tree) || !holds.unwrap_or(false));
}

#[cfg(all(feature = "marking", feature = "metrics"))]
fn captures(input: &[u8]) {
    use std::os::fd::AsRawFd;

    use nix::sys::memfd::{MFdFlags, memfd_create};

    use crate::marking::{Flow, Matrix, Method, compare};

    let file = std::fs::File::from(memfd_create("capture", MFdFlags::empty()).unwrap());
    std::io::Write::write_all(&mut &file, input).unwrap();
    let path = std::path::PathBuf::from(format!("/proc/self/fd/{}", file.as_raw_fd()));
    crate::metrics::fuzz::watch(&path);
    for method in [Method::FirstPacket, Method::Multiplexed, Method::Pulse] {
        let flow = Flow::in_low_bits(crate::time::SECOND, None, method, Matrix::Cos).unwrap();
        for compared in compare(flow, [&path, &path], Some(100)).into_iter().flatten().take(100) {
            assert!(
                compared.outcome.total.lost.is_none_or(|lost| lost == 0),
                "a capture differs from itself"
            );
        }
    }
}

/// The first byte chooses among the small parsers.
#[cfg(all(feature = "cli", feature = "lmap", feature = "marking"))]
fn texts(input: &[u8]) {
    match input {
        [b'k', file @ ..] => crate::auth::fuzz_keys(file),
        [b'g', pattern @ ..] => crate::lmap::fuzz::glob(&String::from_utf8_lossy(pattern)),
        [b'r', report @ ..] => crate::lmap::fuzz::report(report),
        [b'b', block @ ..] => crate::marking::fuzz::block(&String::from_utf8_lossy(block)),
        _ => {}
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::SmallRng;
    use rand::seq::IndexedRandom;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn every_target_survives_its_seeds_and_some_changes_to_them() {
        for target in TARGETS {
            let seeds = (target.seeds)();
            let mut random = SmallRng::seed_from_u64(11);
            seeds.iter().for_each(|seed| (target.run)(seed));
            for _ in 0..300 {
                let [mut input, donor] = [(); 2].map(|()| seeds.choose(&mut random).unwrap().clone());
                let at = random.random_range(0..input.len());
                let from = random.random_range(0..donor.len());
                match random.random_range(0..4) {
                    0 => input[at] = random.random(),
                    1 => input.truncate(at),
                    2 => _ = input.drain(at..input.len().min(at + 9)),
                    _ => _ = input.splice(at..at, donor[from..].iter().copied().take(30)),
                }
                let outcome = std::panic::catch_unwind(|| (target.run)(&input));
                assert!(outcome.is_ok(), "{} failed on {}", target.name, input.escape_ascii());
            }
        }
    }
}
