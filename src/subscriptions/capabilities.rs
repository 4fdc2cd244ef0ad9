//! What can be subscribed to, and how (RFC 9196).

use super::policy::MIN_PERIOD;
use crate::datastore::Datastore;
use crate::yang::Builder;
use crate::yang::model::ietf_notification_capabilities::groupings::subscription_capabilities::subscription_capabilities::SupportedExcludedChangeType;
use crate::yang::model::ietf_subscribed_notifications;
use crate::yang::model::ietf_system_capabilities::{self, system_capabilities::datastore_capabilities};

const CONFIGURATION: &str = "config-changes";
const EVERYTHING: &str = "config-changes state-changes";
const NOTHING: &str = "";

pub(super) fn write(root: &mut Builder, datastore: &Datastore) {
    ietf_system_capabilities::Writer::of(root).system_capabilities(|out| {
        out.subscription_capabilities(|out| {
            out.periodic_notifications_supported(EVERYTHING)
                .minimum_update_period(MIN_PERIOD)
                .on_change_supported(CONFIGURATION)
                .minimum_dampening_period(0)
                .supported_excluded_change_type([SupportedExcludedChangeType::All]);
        });
        out.datastore_capabilities("ietf-datastores:operational", |out| {
            let notifiable = datastore.notifiable();
            // The first entry that selects a node counts.
            notifiable.exceptions.iter().for_each(|path| on_change(out, path, NOTHING));
            // Its dynamic entries are not in the configuration.
            on_change(out, &format!("/{}", ietf_subscribed_notifications::SUBSCRIPTIONS), NOTHING);
            notifiable.subtrees.iter().for_each(|path| on_change(out, path, EVERYTHING));
        });
    });
}

fn on_change(out: &mut datastore_capabilities::Writer, selector: &dyn std::fmt::Display, support: &str) {
    out.per_node_capabilities(|out| {
        out.node_selector(selector.to_string()).subscription_capabilities(|out| {
            // The default of this leaf-list would say that no change can be excluded.
            out.on_change_supported(support)
                .supported_excluded_change_type([SupportedExcludedChangeType::All]);
        });
    });
}
