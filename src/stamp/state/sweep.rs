//! The `sweep` in a sender's state.

use crate::results::state::headers;
use crate::stamp::config::Test;
use crate::stats::{FlowFigures, Spread, Sweep, SweepSummary, SweepTallies, SweptField};
use crate::yang::model::ietf_stamp::stamp_state::stamp_session_sender_state::test_session_state::sweep::{
    self, flow,
};

/// A copy of a sweep's counts, to be compared and written without a lock.
pub(in crate::stamp) struct SweepView {
    sweep: Sweep,
    is_directional: bool,
    first_port: u16,
    first_label: u32,
    tallies: SweepTallies,
}

impl SweepView {
    /// Nothing if the test has no sweep.
    pub fn new(test: &Test, tallies: SweepTallies) -> Option<Self> {
        Some(Self {
            sweep: test.schedule.method.sweep?,
            is_directional: test.schedule.method.directional,
            first_port: test.source.address.port(),
            first_label: test.profile.flow_label,
            tallies,
        })
    }

    pub(super) fn write(&self, out: &mut sweep::Writer) {
        let Some(SweepSummary { time, flows }) = self.tallies.summarize(&self.sweep, self.is_directional)
        else {
            return;
        };
        out.start_time(time.start).end_time(time.end);
        let worse = (0..).zip(&flows).filter(|(_, flow)| flow.is_worse_in_loss || flow.is_worse_in_delay);
        match self.sweep.field {
            SweptField::SourcePort => out.worse_source_port(worse.map(|(index, _)| self.port(index))),
            SweptField::FlowLabel => out.worse_flow_label(worse.filter_map(|(index, _)| self.label(index))),
        };
        for (index, flow) in (0..).zip(&flows) {
            out.flow(index, |out| {
                figures(out.source_port(self.port(index)).flow_label(self.label(index)), flow)
            });
        }
    }

    fn port(&self, index: u16) -> u16 {
        self.first_port + if self.sweep.field == SweptField::SourcePort { index } else { 0 }
    }

    fn label(&self, index: u16) -> Option<u32> {
        (self.sweep.field == SweptField::FlowLabel).then(|| self.first_label + u32::from(index))
    }
}

fn figures(out: &mut flow::Writer, flow: &FlowFigures) {
    let worse_in = [
        flow.is_worse_in_loss.then_some(flow::WorseIn::Loss),
        flow.is_worse_in_delay.then_some(flow::WorseIn::Delay),
    ];
    let (forward_lost, backward_lost) = flow.directed_lost.unzip();
    out.worse_in(worse_in.into_iter().flatten())
        .sent_packets(flow.sent)
        .refused_packets(flow.refused)
        .rcv_packets(flow.received)
        .loss_count(flow.lost)
        .loss_ratio(flow.loss)
        .forward_loss_count(forward_lost)
        .backward_loss_count(backward_lost)
        .forward(|out| headers(out, flow.path.forward))
        .backward(|out| headers(out, flow.path.backward));
    if let Some(Spread { min, avg, max }) = flow.delay {
        out.two_way_delay(|out| _ = out.min(min).avg(avg).max(max));
    }
}
