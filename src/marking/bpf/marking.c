/* Marks, counts and clears packets at tc. It never drops a packet, and never copies one out. */

#include "linux.h"
#include "maps.h"
#include "packet.h"
#include "meter.h"
#include "count.h"

char license_name[] SECTION("license") = "Apache-2.0";

/* Set at loading to run recorded packets, whose time is their own and not the clock's. */
const volatile u32 replays = 0;

INLINE int takes(const struct flow *flow, const struct packet *packet)
{
    const u16 *ports = packet->selector.ports;
    if (!(flow->dscps >> packet->dscp & 1) || !(flow->priorities >> packet->priority & 1))
        return 0;
    return !flow->needs_ports ||
           (packet->has_ports && ports[0] >= flow->lowest_ports[0] && ports[0] <= flow->highest_ports[0] &&
            ports[1] >= flow->lowest_ports[1] && ports[1] <= flow->highest_ports[1]);
}

/* One look-up for each shape, however many flows there are. The agent sees to it that no two flows overlap. */
NOINLINE const struct flow *find_flow(const struct control *control, const struct packet *packet, u32 hook)
{
    struct bucket_key key = { .hook = hook };
    for (u32 shape = 0; shape < MAX_SHAPES && shape < control->shapes_used; shape++) {
        if (control->shapes[shape].words[4] == ~0ull)
            continue;
        for (int i = 0; i < 5; i++)
            key.selector.words[i] = packet->selector.words[i] & control->shapes[shape].words[i];
        key.shape = shape;
        const struct bucket *bucket = map_lookup(&buckets, &key);
        for (int i = 0; bucket && i < MAX_ALIKE && bucket->slots[i]; i++) {
            u32 slot = bucket->slots[i] - 1;
            const struct flow *flow = map_lookup(&flows, &slot);
            if (flow && takes(flow, packet))
                return flow;
        }
    }
    return NULL;
}

INLINE u32 class_of(const struct flow *flow, const struct packet *packet)
{
    u64 priority = packet->priority;
    asm volatile("" : "+r"(priority));
    return priority <= UNTAGGED ? flow->class_of[priority][packet->dscp & 63] : NONE;
}

/* The code that a packet carries. Where the flow rewrites nothing, that is only its class. */
INLINE u32 read_code(const struct flow *flow, const struct packet *packet)
{
    if (flow->field == DSCP)
        return flow->decode[packet->dscp & 63];
    if (flow->field == FLOW_LABEL) {
        u32 code = packet->label & ((1 << CODE_BITS) - 1);
        return packet->label >> CODE_BITS == flow->label_prefix && flow->encode[code] != NONE ? code : NO_CODE;
    }
    u32 class = class_of(flow, packet);
    return class == NONE ? NO_CODE : class << 4;
}

/* Whether this packet is the next to be timed. One processor wins it. */
INLINE u32 claim_flag(const struct sighting *seen)
{
    const struct flow *flow = seen->flow;
    if (seen->offset < flow->flag_from || seen->offset >= flow->flag_until)
        return 0;
    struct gate *gate = gate_of(seen);
    if (!gate)
        return 0;
    u64 next = gate->next;
    return seen->offset >= next && __sync_val_compare_and_swap(&gate->next, next, seen->offset + flow->flag_gap) == next;
}

INLINE u32 choose_mark(const struct sighting *seen)
{
    u32 step = seen->period & 1, method = seen->flow->method;
    if (method == HASHED_PULSE || method == HASHED_DOUBLE)
        return 0;
    if (method != DOUBLE && method != MULTIPLEXED && method != PULSE)
        return step;
    u32 flag = claim_flag(seen);
    return method == DOUBLE ? step | flag << 1 : method == MULTIPLEXED ? step ^ flag : flag;
}

/* Returns the code that it wrote, if any. */
NOINLINE u32 mark(struct __sk_buff *skb, struct packet *packet, struct sighting *seen)
{
    const struct flow *flow = seen->flow;
    u32 class = class_of(flow, packet), colour = GREEN;
    if (class > 63 || (flow->field == FLOW_LABEL && packet->label && !flow->overwrites_label))
        return NO_CODE;
    if (flow->colours > 1) {
        u64 key = (u64)flow->serial << 8 | flow->meter_of[class & 63];
        struct meter *meter = map_lookup(&meters, &key);
        if (!meter)
            return NO_CODE;
        colour = colour_of(meter, packet->now, packet->bytes);
        if (colour >= flow->colours)
            return NO_CODE;
    }
    seen->cell = (class << 2 | colour) & flow->cell_mask;
    u32 code = (class << 4 | colour << 2 | choose_mark(seen)) & ((1 << CODE_BITS) - 1);
    u32 value = flow->field == DSCP ? flow->encode[code] : flow->label_prefix << CODE_BITS | code;
    return rewrite(skb, packet, flow->field, value) ? code : NO_CODE;
}

INLINE void handle(struct __sk_buff *skb, int is_ethernet)
{
    struct packet packet = {};
    /* See hook.c. */
    u32 zero = 0, hook = skb->tc_classid;
    skb->tc_classid = 0;
    const struct control *settings = map_lookup(&control, &zero);
    if (!settings || !read_packet(skb, &packet, is_ethernet))
        return;
    const struct flow *flow = find_flow(settings, &packet, hook);
    if (!flow)
        return;
    count_segments(skb, &packet);
    packet.now = replays ? skb->tstamp : tai_now() - settings->clock_offset;
    struct sighting seen = { .flow = flow, .period = packet.now / flow->period };
    seen.offset = packet.now - seen.period * flow->period;
    seen.block = seen.period;

    u32 code = flow->role == MARK && flow->field != NO_FIELD ? mark(skb, &packet, &seen) : read_code(flow, &packet);
    if (code == NO_CODE) {
        /* A packet that only looks marked will be counted downstream, though it was not here. */
        u32 kind = read_code(flow, &packet) == NO_CODE ? UNMARKED : FOREIGN;
        seen.cell = 0;
        union entry *left = entry(&seen, kind, 0, 1);
        if (left)
            left->tally.packets += packet.segments;
        return;
    }
    seen.cell = code >> 2 & flow->cell_mask;
    seen.mark = code & 3;
    count(skb, &packet, &seen);
    if (flow->role == CLEAR && flow->field != NO_FIELD)
        rewrite(skb, &packet, flow->field, flow->field == DSCP ? flow->original[code >> 4 & 63] : 0);
}

SECTION("classifier") int ippmd_ether(struct __sk_buff *skb)
{
    handle(skb, 1);
    return TCX_NEXT;
}

SECTION("classifier") int ippmd_ip(struct __sk_buff *skb)
{
    handle(skb, 0);
    return TCX_NEXT;
}
