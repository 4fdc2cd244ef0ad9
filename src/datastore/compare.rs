//! What differs between two datastores (RFC 9144), or between two configurations.

use super::{Call, Datastore, Filter, Query, Source};
use crate::budget::Reservation;
use crate::yang::model::ietf_nmda_compare::compare;
use crate::yang::model::ietf_yang_patch::groupings::yang_patch::yang_patch::edit::Operation;
use crate::yang::model::ippmd_commits::groupings::difference;
use crate::yang::patch::{self, MAX_EDITS, PatchEdit};
use crate::yang::xml::Element;
use crate::yang::{Builder, Error, Node, Place, Tag};

impl Datastore {
    pub(super) fn compare(
        &self,
        input: compare::Reader<'_>,
        call: &Call<'_>,
        output: &mut Builder,
    ) -> Result<(), Error> {
        let [source, target] = [input.source(), input.target()].map(|identity| {
            let absent = || Error::new(Tag::InvalidValue, format!("the agent has no datastore {identity}"));
            self.source(identity).ok_or_else(absent)
        });
        let (source, target) = (source?, target?);
        let filter = match (input.subtree_filter(), input.xpath_filter()) {
            (Some(text), _) => Filter::subtree(&self.schema, &Element::holding(text)?)?,
            (_, Some(text)) => Filter::xpath(&self.schema, text, None)?,
            (None, None) => Filter::All,
        };
        let has_state = input.all() || source == target;
        let query = Query { filter, config: (!has_state).then_some(true), ..Query::default() };

        let view = self.view();
        let visible = |place: &Place<'_>| call.access.sees(place);
        let select = |which| match which {
            // This can keep what the two share, and so need not look at it.
            Source::Config(store) => {
                self.select_configuration(view.tree(store), &query, call.access, call.memory)
            }
            Source::FactoryDefault => {
                self.select_configuration(&self.factory_default()?, &query, call.access, call.memory)
            }
            _ => self.select(self.root(&view, which), &query, &visible, call.memory),
        };
        let before = select(source)?;
        // State changes from one reading to the next.
        let after = if source == target { before.clone() } else { select(target)? };
        let output = compare::output::Writer::of(output);
        if before.is_empty() && after.is_empty() && !matches!(query.filter, Filter::All) {
            output.no_matches(true);
            return Ok(());
        }
        let mut edits = edits_between(&before, &after, call.memory)?;
        if input.report_origin() && [source, target].contains(&Source::Operational) {
            let root = self.root(&view, Source::Operational);
            for edit in &mut edits {
                let value =
                    if target == Source::Operational { &mut edit.value } else { &mut edit.source_value };
                value.iter_mut().for_each(|value| value.add_origins(root.find(&edit.target)));
            }
        }
        let id = format!("{} to {}", input.source(), input.target());
        output.differences(|out| _ = out.yang_patch(|out| patch::write(out.as_builder(), &id, edits)));
        Ok(())
    }

    /// Writes what the caller may know of the way from one configuration to another. That is never a secret.
    pub(super) fn write_difference(
        &self,
        id: &str,
        [before, after]: [&Node; 2],
        call: &Call<'_>,
        output: &mut difference::Writer,
    ) -> Result<(), Error> {
        let before = self.readable(before, call)?;
        let after = self.readable(after, call)?;
        let mut edits = edits_between(&before, &after, call.memory)?;
        edits.iter_mut().for_each(PatchEdit::hide_secrets);
        output.difference(|out| _ = out.yang_patch(|out| patch::write(out.as_builder(), id, edits)));
        Ok(())
    }

    /// What the caller may read of a configuration.
    pub(super) fn readable(&self, tree: &Node, call: &Call<'_>) -> Result<Node, Error> {
        self.select_configuration(tree, &Query::default(), call.access, call.memory)
    }
}

fn edits_between(before: &Node, after: &Node, memory: &Reservation) -> Result<Vec<PatchEdit>, Error> {
    let mut edits = Vec::new();
    let mut outcome = Ok(());
    patch::for_each_edit(before, after, &mut |edit| {
        if outcome.is_ok() {
            outcome = match edits.len() {
                MAX_EDITS => {
                    Err(Error::new(Tag::TooBig, format!("there are more than {MAX_EDITS} differences")))
                }
                _ => memory.add(edit.cost()).map_err(Error::from),
            };
            edits.push(edit);
        }
    });
    // A node of another case would remove what is yet to be deleted (RFC 7950, Section 7.9).
    edits.sort_by_key(|edit| edit.operation != Operation::Delete);
    outcome.map(|()| edits)
}
