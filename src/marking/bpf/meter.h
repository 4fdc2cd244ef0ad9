/* The colour-blind meters of RFC 2697 and RFC 2698. They colour packets, and never drop one. */

#define SECOND 1000000000ull
#define LESSER(a, b) ((a) < (b) ? (a) : (b))

NOINLINE u32 colour_of(struct meter *meter, u64 now, u64 bytes)
{
    u64 cost = bytes * 8 * SECOND, elapsed = 0;
    u32 colour = RED;
    spin_lock(&meter->lock);
    if (now > meter->last)
        elapsed = now - meter->last;
    /* Another processor may be slightly ahead. Only a step of the clock puts it far ahead. */
    if (elapsed || meter->last - now > SECOND)
        meter->last = now;

    u64 committed = meter->committed.tokens + meter->committed.rate * LESSER(elapsed, meter->committed.fill_time);
    u64 other = meter->other.tokens + meter->other.rate * LESSER(elapsed, meter->other.fill_time);
    if (committed > meter->committed.size) {
        if (!meter->has_two_rates)
            other += committed - meter->committed.size;
        committed = meter->committed.size;
    }
    other = LESSER(other, meter->other.size);

    if (meter->has_two_rates) {
        if (other >= cost) {
            other -= cost;
            colour = committed >= cost ? GREEN : YELLOW;
        }
    } else if (committed >= cost) {
        colour = GREEN;
    } else if (other >= cost) {
        other -= cost;
        colour = YELLOW;
    }
    meter->committed.tokens = colour == GREEN ? committed - cost : committed;
    meter->other.tokens = other;
    spin_unlock(&meter->lock);
    return colour;
}
