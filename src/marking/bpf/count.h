/* Puts a packet in its block. observer.rs does the same for captures. */

/* Set in a gate's `opener` and `next`, so that zero means none. */
#define SET (1ull << 32)

/* A packet of a flow, as it is worked out. */
struct sighting {
    const struct flow *flow;
    /* The period that the clock is in, and how far. */
    u64 period, offset;
    u64 block;
    u32 cell, mark, hash;
    u8 is_sample, is_stray;
};

/* Finds or makes an entry. All but the gates are one processor's own, so they need no lock. */
NOINLINE union entry *entry(const struct sighting *seen, u32 kind, u32 tag, int may_add)
{
    struct entry_key key = { seen->block, seen->flow->serial, tag, 0, seen->cell, kind };
    if (kind == GATE)
        key.block = seen->period;
    else
        key.processor = processor_id();
    union entry *found = map_lookup(&entries, &key);
    if (found || !may_add)
        return found;
    union entry empty = {};
    map_update(&entries, &key, &empty, NOEXIST);
    found = map_lookup(&entries, &key);
    if (!found) {
        u32 zero = 0;
        u64 *time = map_lookup(&full_at, &zero);
        if (time)
            *time = seen->period * seen->flow->period + seen->offset;
    }
    return found;
}

INLINE struct gate *gate_of(const struct sighting *seen)
{
    return (struct gate *)entry(seen, GATE, 0, 1);
}

/* A packet of the other colour belongs to the nearest block of that colour (RFC 9341, Section 5). */
INLINE void place_by_step(struct sighting *seen)
{
    u64 length = seen->flow->period, guard_band = seen->flow->guard_band, offset = seen->offset;
    if ((seen->mark & 1) == (seen->period & 1))
        return;
    if (seen->flow->method == MULTIPLEXED && offset >= length / 4 && offset < length - length / 4) {
        seen->is_sample = 1;
        return;
    }
    seen->block += offset < length / 2 ? -1 : 1;
    seen->is_stray = offset > guard_band && offset < length - guard_band;
}

/* A block runs from the first pulse of its period to the first of the next. */
INLINE void place_by_pulse(struct sighting *seen)
{
    struct gate *gate = gate_of(seen);
    if (!gate)
        return;
    if (seen->is_sample)
        __sync_val_compare_and_swap(&gate->opener, 0, SET | seen->hash);
    else if (!gate->opener)
        seen->block--;
}

/* A block starts where the chosen bit of the IPv4 identification first flips within its period. */
INLINE void place_by_identification(struct sighting *seen, const struct packet *packet)
{
    struct gate *gate = gate_of(seen);
    if (!gate || gate->passed)
        return;
    u16 step = (packet->identification | ((1 << (seen->flow->step_bit & 15)) - 1)) + 1;
    if (!gate->next)
        __sync_val_compare_and_swap(&gate->next, 0, SET | step);
    u16 ahead = packet->identification - gate->next;
    if (ahead < 0x8000) {
        gate->opener = gate->next;
        /* From here on nothing is late, and the identification may wrap. */
        if (ahead >= 0x4000)
            gate->passed = 1;
        return;
    }
    seen->block--;
    if (ahead + packet->segments > 0x10000)
        gate->spoiled = 1;
}

INLINE void note(struct tally *tally, u64 time, u64 packets)
{
    if (!tally->packets || time < tally->first)
        tally->first = time;
    if (time > tally->last)
        tally->last = time;
    tally->packets += packets;
}

INLINE void count(struct __sk_buff *skb, const struct packet *packet, struct sighting *seen)
{
    const struct flow *flow = seen->flow;
    u32 method = flow->method, is_hashed = method >= HASHED_PULSE;
    if (is_hashed) {
        u64 hash = hash_packet(skb, packet);
        seen->hash = hash;
        seen->is_sample = (hash >> 32 & ((1ull << (flow->hash_bits & 31)) - 1)) == 0;
    } else {
        seen->is_sample = method == PULSE ? seen->mark : seen->mark >> 1;
    }
    if (method == PULSE || method == HASHED_PULSE)
        place_by_pulse(seen);
    else if (method == HASHED_DOUBLE)
        place_by_identification(seen, packet);
    else
        place_by_step(seen);

    struct tally *tally = (struct tally *)entry(seen, TALLY, 0, 1);
    if (!tally)
        return;
    u64 time = (seen->period + 1 - seen->block) * flow->period + seen->offset, sum = time * packet->segments;
    note(tally, time, packet->segments);
    tally->bytes += packet->bytes;
    tally->time_sum_low += sum;
    if (tally->time_sum_low < sum)
        tally->time_sum_high++;
    if (seen->is_stray)
        tally->strays += packet->segments;
    if (!seen->is_sample)
        return;

    /* Flagged packets that come close together, as the segments of one do, share an entry. */
    u32 tag = is_hashed ? seen->hash : time / flow->sample_span;
    struct tally *sample = (struct tally *)entry(seen, SAMPLE, tag, tally->samples < MAX_SAMPLES);
    if (!sample)
        return;
    if (!sample->packets)
        tally->samples++;
    note(sample, time, is_hashed ? 1 : packet->segments);
}
