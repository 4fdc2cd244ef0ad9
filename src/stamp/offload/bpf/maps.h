/* What the program and the agent share. layout.rs has the same. */

enum { MAX_ENTRIES = 1024, MAX_PEERS = 65536 };

/* The probes of one peer that arrive alike. An IPv4 address fills the first word. */
struct flow_key {
    u32 sender[4], reflector[4];
    u16 sender_port, reflector_port;
    u32 ifindex;
    u16 ssid;
    u8 dscp, is_ipv6;
    /* Not TWAMP Light, whose padding lies where the SSID would. */
    u32 is_stamp;
};

/* How they are answered. */
struct flow {
    u64 generation;
    /* Between two packets at the rate limit, or zero. */
    u64 gap;
    u64 ref_wait;
    u32 entry, peer;
    u32 egress, longest_payload;
    u32 fwmark, priority;
    /* Without a family the kernel looks it up. */
    struct bpf_redir_neigh next_hop;
    u8 traffic_class, is_stateful, is_ptp, copies_tail;
};

struct control {
    /* Flows of another generation are void. */
    u64 generation;
    /* The rest is not to be trusted from then on. */
    u64 valid_until;
    u64 tai_offset;
    /* For NTP's format and for PTP's. */
    u64 error_estimates[2];
};

struct entry {
    u64 received, rate_limited;
    /* When the rate limit would next allow a packet, if there were no bursts. */
    u64 allowed;
    u64 last_heard, last_received, last_sent, last_peer;
    u64 unused;
};

struct peer {
    /* Also the next sequence number of a stateful reflector. */
    u64 received;
    u64 last_heard, last_received;
    /* Only for the agent. */
    u64 generation;
};

MAP(flows, MAP_HASH, struct flow_key, struct flow, MAX_PEERS, NO_PREALLOC);
MAP(control, MAP_ARRAY, u32, struct control, 1, MMAPABLE);
MAP(entries, MAP_ARRAY, u32, struct entry, MAX_ENTRIES, MMAPABLE);
MAP(peers, MAP_ARRAY, u32, struct peer, MAX_PEERS, MMAPABLE);
