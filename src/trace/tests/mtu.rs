use super::*;

/// The path MTU, the hop after which more is lost, and whether that is a black hole.
fn found(lab: &mut Lab) -> (Option<u16>, Option<(u8, bool)>) {
    let path = lab.trace(&Options { probes: 4, ..Options::default() });
    (path.path_mtu, path.mtu_limit.map(|limit| (limit.after_ttl, limit.black_hole)))
}

#[test]
fn any_mtu_is_found_on_any_link_with_and_without_errors() {
    for service in [Service::ClosedPort, Service::OpenPort, Service::Replies] {
        for (link, mtu) in (1..4).flat_map(|link| [68, 577, 1279, 1400, 1401, 1499].map(|mtu| (link, mtu))) {
            for reported in [None, Some(mtu.into())] {
                let mut lab =
                    Lab::new(service, |nodes| (nodes[link].mtu, nodes[link].reported_mtu) = (mtu, reported));
                assert_eq!(found(&mut lab), (Some(mtu), Some((link as u8, reported.is_none()))));
                assert!(lab.delivered.iter().all(Option::is_none));
            }
        }
        assert_eq!(found(&mut Lab::new(service, |_| ())), (Some(1500), None));
    }
}

#[test]
fn a_black_hole_behind_a_link_that_reports_is_found() {
    let narrow =
        |nodes: &mut [Node]| (nodes[1].mtu, nodes[1].reported_mtu, nodes[2].mtu) = (1450, Some(1450), 1400);
    assert_eq!(found(&mut Lab::new(Service::ClosedPort, narrow)), (Some(1400), Some((2, true))));
}

#[test]
fn an_error_that_names_no_mtu_or_an_impossible_one_is_not_believed() {
    for reported in [0, 20, 1450, 1500, 70_000] {
        let mut lab = Lab::new(Service::ClosedPort, |nodes| {
            (nodes[2].mtu, nodes[2].reported_mtu) = (1400, Some(reported))
        });
        assert_eq!(found(&mut lab), (Some(1400), Some((2, false))), "{reported}");
    }
}

#[test]
fn loss_is_not_taken_for_a_small_mtu() {
    let mut lab = Lab::new(Service::Replies, |nodes| (nodes[0].loses_every, nodes[2].mtu) = (Some(4), 1400));
    assert_eq!(found(&mut lab), (Some(1400), Some((2, true))));
}

#[test]
fn the_narrower_branch_of_another_flow_does_not_count() {
    for last_link in [1500, 1450] {
        let lab = Lab::new(Service::OpenPort, |nodes| nodes[3].mtu = last_link);
        let mut lab = lab.beside(&[1, 12, 3], |nodes| (nodes[1].mtu, nodes[3].mtu) = (1300, last_link));
        assert_eq!(found(&mut lab).0, Some(last_link));
    }
}

#[test]
fn a_path_that_fails_during_the_search_has_no_mtu() {
    let mut lab = Lab::new(Service::ClosedPort, |nodes| nodes[2].mtu = 1400);
    lab.fails_at = Monotonic(5 * SECOND);
    let path = lab.trace(&Options { probes: 1, ..Options::default() });
    assert_eq!((path.path_mtu, path.partial_mtu), (None, None));
    assert_eq!(path.notes, ["the path MTU is not known: the path stopped answering during the search"]);
}

#[test]
fn a_limit_on_errors_is_not_taken_for_a_small_mtu() {
    let hasty =
        Options { probes: 6, interval: 20 * MILLISECOND, timeout: 20 * MILLISECOND, ..Options::default() };
    for mtu in [1400, 1433, 1500] {
        assert_eq!(
            Lab::new(Service::ClosedPort, |nodes| nodes[2].mtu = mtu).trace(&hasty).path_mtu,
            Some(mtu)
        );
    }
}
