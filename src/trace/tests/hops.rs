use super::*;
use crate::trace::{Hop, Outcome};

fn options(probes: u8) -> Options {
    Options { probes, finds_mtu: false, ..Options::default() }
}

fn each<T>(path: &Path, figure: impl Fn(&Hop) -> T) -> Vec<T> {
    path.hops.iter().map(figure).collect()
}

fn losses(path: &Path) -> String {
    each(path, |hop| hop.loss_percent.map_or("-".to_owned(), |loss| loss.to_string())).join(" ")
}

#[test]
fn each_hop_has_its_address_and_delay_and_remarking_shows_once() {
    let mut lab = Lab::new(Service::ClosedPort, |nodes| nodes[1].remarks_to = Some(0));
    let path = lab.trace(&options(20));
    assert_eq!(each(&path, |hop| hop.address), [1, 2, 3, DESTINATION].map(|it| Some(address(it))));
    assert_eq!(each(&path, |hop| (hop.sent, hop.answered)), [(20, 20); 4]);
    assert_eq!(
        each(&path, |hop| [hop.min_ns, hop.avg_ns, hop.max_ns]),
        [1, 2, 3, 4].map(|it| [Some(it * MILLISECOND); 3])
    );
    assert_eq!(
        each(&path, |hop| (hop.dscp.unwrap(), hop.remarked.unwrap())),
        [(46, false), (0, true), (0, false), (0, false)]
    );
    assert_eq!((path.outcome, path.loss_from_ttl, lab.now.0 / SECOND), (Outcome::Reached, None, 19));
}

#[test]
fn loss_is_named_at_the_hop_from_which_it_persists() {
    let path = Lab::new(Service::ClosedPort, |nodes| nodes[1].loses_every = Some(4)).trace(&options(20));
    assert_eq!((losses(&path), path.loss_from_ttl), ("0.0 25.0 25.0 25.0".into(), Some(2)));
}

#[test]
fn a_router_that_limits_its_errors_has_no_loss() {
    let path =
        Lab::new(Service::ClosedPort, |nodes| nodes[1].error_interval = 10 * SECOND).trace(&options(20));
    assert_eq!(each(&path, |hop| hop.answered), [20, 7, 20, 20]);
    assert_eq!((losses(&path), path.loss_from_ttl), ("0.0 0.0 0.0 0.0".into(), None));
}

#[test]
fn the_last_hop_alone_shows_loss_only_if_it_replies() {
    let limited =
        Lab::new(Service::ClosedPort, |nodes| nodes[3].error_interval = 10 * SECOND).trace(&options(20));
    assert_eq!((losses(&limited), limited.loss_from_ttl), ("0.0 0.0 0.0 -".into(), None));
    let lossy = Lab::new(Service::Replies, |nodes| nodes[3].loses_every = Some(4)).trace(&options(20));
    assert_eq!((losses(&lossy), lossy.loss_from_ttl), ("0.0 0.0 0.0 25.0".into(), Some(4)));
}

#[test]
fn a_pace_that_all_routers_limit_is_not_loss() {
    let fast = Options { interval: 20 * MILLISECOND, ..options(20) };
    let path = Lab::new(Service::ClosedPort, |_| ()).trace(&fast);
    assert_eq!((each(&path, |hop| hop.answered), losses(&path)), (vec![6; 4], "- - - -".into()));
    assert_eq!(losses(&Lab::new(Service::Replies, |_| ()).trace(&fast)), "0.0 0.0 0.0 0.0");
}

#[test]
fn a_tighter_limit_at_every_router_is_not_loss() {
    let limit = |nodes: &mut [Node]| nodes.iter_mut().for_each(|node| node.error_interval = 2 * SECOND);
    let path = Lab::new(Service::ClosedPort, limit).trace(&options(25));
    assert_eq!((each(&path, |hop| hop.answered), losses(&path)), (vec![18; 4], "- - - -".into()));
}

#[test]
fn one_refusal_does_not_end_the_path_or_count_as_a_hops_answer() {
    for round in [1, 6] {
        let path =
            Lab::new(Service::Replies, |nodes| nodes[0].refuses_once = Some(round)).trace(&options(10));
        assert_eq!(each(&path, |hop| hop.address), [1, 2, 3, DESTINATION].map(|it| Some(address(it))));
        assert_eq!(
            (path.outcome, path.hops[1].answered, path.hops[1].unreachable),
            (Outcome::Reached, 9, None)
        );
    }
}

#[test]
fn traces_that_share_a_router_take_turns() {
    let pacer = Pacer::default();
    let turn = |router, millis: Nanos| {
        pacer.reserve(address(router), Monotonic(millis * MILLISECOND), SECOND).0 / MILLISECOND
    };
    assert_eq!([turn(1, 0), turn(1, 10), turn(2, 20), turn(1, 30), turn(1, 5000)], [0, 1000, 20, 2000, 5000]);
}

#[test]
fn an_open_port_gets_one_small_probe_a_round_and_its_host_is_found_by_another_flow() {
    let mut lab = Lab::new(Service::OpenPort, |_| ());
    let path = lab.trace(&Options::default());
    assert_eq!(each(&path, |hop| (hop.ttl, hop.other_flow)), [(1, false), (2, false), (3, false), (4, true)]);
    assert_eq!(
        (path.outcome, losses(&path), path.path_mtu),
        (Outcome::Reached, "0.0 0.0 0.0 -".into(), Some(1500))
    );
    assert_eq!(lab.delivered, [None; 10]);
    assert!(path.notes[0].contains("may still drop this one") && path.hops[3].remarked.is_none());
}

#[test]
fn a_dead_branch_is_not_reached_though_another_flow_gets_there() {
    let path = Lab::new(Service::OpenPort, |nodes| nodes[1].loses_every = Some(1))
        .beside(&[1, 12, 3], |_| ())
        .trace(&Options::default());
    assert_eq!(each(&path, |hop| hop.answered), [10, 0, 0, 10]);
    assert_eq!(
        (path.outcome, path.path_mtu, path.partial_mtu),
        (Outcome::ReachedByOtherFlow, None, Some(1500))
    );
}

#[test]
fn a_branch_is_followed_beyond_the_length_of_another() {
    let path = Lab::new(Service::OpenPort, |_| ()).beside(&[1], |_| ()).trace(&options(2));
    assert_eq!(
        (each(&path, |hop| hop.answered), path.outcome),
        (vec![2, 2, 2, 0], Outcome::ReachedByOtherFlow)
    );
}

#[test]
fn a_path_ends_in_silence_in_a_refusal_or_at_the_highest_ttl() {
    let silent =
        Lab::new(Service::ClosedPort, |nodes| (nodes[0].is_silent, nodes[2].loses_every) = (true, Some(1)))
            .trace(&options(3));
    assert_eq!((each(&silent, |hop| hop.answered), silent.outcome), (vec![0, 3, 0], Outcome::NoAnswer));

    let slow =
        |nodes: &mut [Node]| (nodes[1].refuses, nodes[1].delay) = (Some(Unreachable::Host), 3 * SECOND);
    let refused = Lab::new(Service::ClosedPort, slow).trace(&options(5));
    assert_eq!(each(&refused, |hop| hop.unreachable), [None, Some(Unreachable::Host)]);
    assert_eq!((refused.outcome, losses(&refused)), (Outcome::Unreachable, "0.0 -".into()));

    let long = Lab::new(Service::ClosedPort, |_| ()).trace(&Options { max_ttl: 2, ..options(1) });
    assert_eq!((long.hops.len(), long.outcome), (2, Outcome::TtlExceeded));
}

#[test]
fn a_loop_is_traced_at_its_routers_pace_until_the_limit_of_time() {
    let mut lab = Lab::new(Service::ClosedPort, |_| ());
    lab.branches = vec![branch(&[1, 2].repeat(20))];
    let path = lab.trace(&options(10));
    assert_eq!((path.outcome, path.loss_from_ttl), (Outcome::TtlExceeded, None));
    assert_eq!(path.notes, ["not all probes were sent within the limit of 60 s"]);
    assert!(lab.now.0 < 62 * SECOND);
}

#[test]
fn answers_that_quote_no_number_are_never_given_to_the_wrong_hop() {
    let mut lab = Lab::new(Service::ClosedPort, |nodes| {
        (nodes[0].is_silent, nodes[2].delay) = (true, 300 * MILLISECOND)
    });
    lab.quotes_numbers = false;
    let path = lab.trace(&options(3));
    assert_eq!(
        each(&path, |hop| hop.address),
        [None, Some(address(2)), Some(address(3)), Some(address(DESTINATION))]
    );
    assert_eq!(each(&path, |hop| hop.max_ns.unwrap_or(0) / MILLISECOND), [0, 2, 302, 303]);
    assert_eq!(losses(&path), "- 0.0 0.0 0.0");
}
