/* What the program shares with the agent. kernel/layout.rs is the other half. */

enum role { MARK, OBSERVE, CLEAR };
enum method { FIRST_PACKET, MEAN, DOUBLE, MULTIPLEXED, PULSE, HASHED_PULSE, HASHED_DOUBLE, MIXED_HASHED };
enum field { NO_FIELD, DSCP, FLOW_LABEL };
enum colour { GREEN, YELLOW, RED };
enum kind { TALLY, SAMPLE, GATE, UNMARKED, FOREIGN };

#define MAX_SHAPES 32
#define MAX_ALIKE 16
#define MAX_SAMPLES 64
#define NONE 0xff
#define UNTAGGED 8

/* A code is class << 4 | colour << 2 | mark. A mark's low bit is the step, and its high one the delay flag. */
#define CODE_BITS 10
#define NO_CODE 0xffff

/* The fields that choose a flow. */
union selector {
    struct {
        u32 addresses[8];
        u16 ports[2];
        u8 protocol, version;
    };
    u64 words[5];
};

struct control {
    /* TAI less UTC. */
    u64 clock_offset;
    u64 shapes_used;
    /* Each shape is the mask of the bits that some flows compare. A free one is all ones. */
    union selector shapes[MAX_SHAPES];
};

struct bucket_key {
    union selector selector;
    u32 hook, shape;
};

/* The flows that differ only in port ranges, DSCP or VLAN priority: their slots plus one, or zero. */
struct bucket {
    u16 slots[MAX_ALIKE];
};

struct flow {
    u64 period, guard_band, dscps;
    u32 serial, label_prefix;
    u16 lowest_ports[2], highest_ports[2], priorities;
    u8 needs_ports, role, method, field, overwrites_label, cell_mask, colours, hash_bits, step_bit, unused[5];
    u64 flag_from, flag_until, flag_gap, sample_span;
    u8 class_of[UNTAGGED + 1][64];
    u8 original[64];
    u8 meter_of[64];
    u16 decode[64];
    u8 encode[1 << CODE_BITS];
};

/* A token is a billionth of a bit, so a rate in bit/s adds that many each nanosecond. */
struct meter {
    struct bpf_spin_lock lock;
    u32 has_two_rates;
    u64 last;
    struct {
        u64 rate, size, fill_time, tokens;
    } committed, other;
};

struct entry_key {
    u64 block;
    u32 serial, tag;
    u32 processor;
    u16 cell, kind;
};

/* Times count from one period before the block's start. */
struct tally {
    u64 packets, bytes, time_sum_low, time_sum_high, first, last, strays, samples;
};

/* What the processors must agree on within one period. */
struct gate {
    u64 next, opener, passed, spoiled;
};

union entry {
    struct tally tally;
    struct gate gate;
};

MAP(control, MAP_ARRAY, u32, struct control, 1, 0);
MAP(buckets, MAP_HASH, struct bucket_key, struct bucket, 4096, NO_PREALLOC);
MAP(flows, MAP_ARRAY, u32, struct flow, 4096, 0);
MAP(meters, MAP_HASH, u64, struct meter, 8192, NO_PREALLOC);
/* The agent sets the size, and takes out the entries of blocks that are over. */
MAP(entries, MAP_HASH, struct entry_key, union entry, 1, 0);
/* When `entries` was last found full. */
MAP(full_at, MAP_ARRAY, u32, u64, 1, 0);
