//! Writes the state and notifications of `ippmd-results`: `/tests`, and the groupings that the systems' own
//! models use.

mod figures;
mod interval;
mod monitoring;
mod test_list;

pub(crate) use interval::{address, headers, interval_detail, interval_figures};
pub(super) use monitoring::threshold_value;
pub(crate) use monitoring::{alarm_event, monitoring_state, path_event, recording_state};
pub(super) use test_list::{TEST_LIST, announce_entry, get_history, health_change, test_key, test_list};
