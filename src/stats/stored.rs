//! The stored form of a [`Summary`].

use super::summary::{
    AvailableTime, Bin, Clock, Clocks, Delay, Direction, Headers, Instrument, Loss, Packets, Path,
    PerDirection, Percentile, Spread, Summary, TimestampSource,
};
use crate::compact::{Compact, Reader, Writer, compact_enum, compact_struct};

compact_struct!(Summary {
    start_time,
    end_time,
    packets,
    delay,
    exact_percentiles,
    loss,
    availability,
    clock,
    instrument,
    path
});
compact_struct!(Packets {
    sent,
    received,
    unsettled,
    lost_in_unknown_direction,
    duplicates,
    reordered,
    late,
    fragmented_replies,
    send_errors,
    receive_errors,
    last_sent,
    last_received
});
compact_struct!(Instrument {
    late_sends,
    missed_slots,
    max_send_lateness,
    local_drops,
    untimed_replies,
    send_timestamps,
    receive_timestamps
});
compact_struct!(Spread { min, avg, max });
compact_struct!(Bin { lower_bound, count });
compact_struct!(Loss { count, percent, bursts, burst_min, burst_max });
compact_struct!(AvailableTime { available, unavailable, high_loss_slots });
compact_struct!(Clocks { one_way_trusted, stepped, sender, reflector, reflector_format });
compact_struct!(Clock { synchronized, error });
compact_struct!(Path { forward, backward });
compact_struct!(Headers { ttl, dscp, remarked });
compact_enum!(TimestampSource { Kernel = 0, Application = 1, Mixed = 2 });
compact_enum!(Direction { TwoWay = 0, Forward = 1, Backward = 2 });

impl<T: Compact> Compact for PerDirection<T> {
    fn write(&self, out: &mut Writer) {
        out.put(&self.two_way).put(&self.forward).put(&self.backward);
    }

    fn read(input: &mut Reader<'_>) -> Option<Self> {
        Some(Self { two_way: input.take()?, forward: input.take()?, backward: input.take()? })
    }
}

/// Percentiles are stored as their distance from the greatest value, which the high ones often are.
impl Compact for Delay {
    fn write(&self, out: &mut Writer) {
        let Self { samples, min, avg, max, standard_deviation, variation, percentiles, bins } = self;
        out.put(samples).put(min).relative(*avg, *min).relative(*max, *min);
        out.put(standard_deviation).put(variation).put(bins).small(percentiles.len() as u64);
        let max_variation = variation.map_or(0, |it| it.max);
        for Percentile { percent, delay, variation, pdv } in percentiles {
            out.put(percent).relative(*delay, *max).relative(*pdv, delay.wrapping_sub(*min));
            out.put(&variation.map(|it| it.wrapping_sub(max_variation)));
        }
    }

    fn read(input: &mut Reader<'_>) -> Option<Self> {
        let (samples, min) = input.take()?;
        let (avg, max) = (input.relative(min)?, input.relative(min)?);
        let standard_deviation = input.take()?;
        let variation: Option<Spread> = input.take()?;
        let bins = input.take()?;
        let max_variation = variation.map_or(0, |it| it.max);
        let percentiles = input.list(|input| {
            let (percent, delay) = (input.take()?, input.relative(max)?);
            let pdv = input.relative(delay.wrapping_sub(min))?;
            let variation = input.take::<Option<i64>>()?.map(|it| it.wrapping_add(max_variation));
            Some(Percentile { percent, delay, variation, pdv })
        })?;
        Some(Self { samples, min, avg, max, standard_deviation, variation, percentiles, bins })
    }
}
