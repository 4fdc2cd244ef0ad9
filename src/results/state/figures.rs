//! [`Figures`] as YANG data.

use crate::results::{DirectionFigures, Figures};
use crate::yang::model::ippmd_results::groupings::{brief_figures, figures, loss_and_delay, one_way_figures};

pub(super) fn write(out: &mut figures::Writer, figures: &Figures) {
    brief(out.as_brief_figures(), figures);
    out.start_time(figures.start_time)
        .forward(|out| one_way(out, &figures.directions.forward))
        .backward(|out| one_way(out, &figures.directions.backward))
        .available_time(figures.availability.map(|time| time.available))
        .unavailable_time(figures.availability.map(|time| time.unavailable))
        .doubt(figures.doubt.as_ref());
    for &(percent, delay) in &figures.directions.two_way.delay.percentiles {
        out.percentile(percent, |out| _ = out.delay(delay));
    }
}

pub(super) fn brief(out: &mut brief_figures::Writer, figures: &Figures) {
    let sent = figures.doubt.is_none().then_some(figures.sent);
    out.end_time(figures.end_time).reflector(figures.reflector).sent_packets(sent);
    loss_and_delay(out.as_loss_and_delay(), figures.overall(), &figures.directions.two_way);
}

fn one_way(out: &mut one_way_figures::Writer, figures: &DirectionFigures) {
    loss_and_delay(out.as_loss_and_delay(), figures, figures);
    out.dscp(figures.dscp).remarked_packets(figures.remarked);
}

fn loss_and_delay(out: &mut loss_and_delay::Writer, loss: &DirectionFigures, delay: &DirectionFigures) {
    // Without a ratio nothing came back to tell the direction, and a count of 0 would be a lie.
    out.loss_count(loss.lost.filter(|_| loss.loss.is_some()))
        .loss_ratio(loss.loss)
        .min_delay(delay.delay.min)
        .avg_delay(delay.delay.avg)
        .max_delay(delay.delay.max)
        .avg_variation(delay.variation.avg);
}
