/* The little of Linux's stable BPF interface that our programs use, so that they build with no headers. */

typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned int u32;
typedef unsigned long long u64;

#define NULL ((void *)0)
#define INLINE static inline __attribute__((always_inline))
/* Not for a function without a result: the verifier refuses a pointer that is left in its place. */
#define NOINLINE static __attribute__((noinline))
#define SECTION(name) __attribute__((section(name), used))

#if __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__
#define BIG16(value) __builtin_bswap16(value)
#define BIG32(value) __builtin_bswap32(value)
#define BIG64(value) __builtin_bswap64(value)
#else
#define BIG16(value) (value)
#define BIG32(value) (value)
#define BIG64(value) (value)
#endif

struct __sk_buff {
    u32 len;
    u32 pkt_type;
    u32 mark;
    u32 unused_a;
    u32 protocol;
    u32 vlan_present;
    u32 vlan_tci;
    u32 vlan_proto;
    u32 priority;
    u32 unused_b;
    u32 ifindex;
    u32 unused_c[7];
    u32 tc_classid;
    u32 unused_d[19];
    u64 tstamp;
    u32 wire_len;
    u32 gso_segs;
    u64 unused_e;
    u32 gso_size;
};

struct bpf_redir_neigh {
    u32 family;
    u32 address[4];
};

struct bpf_spin_lock {
    u32 val;
};

enum { MAP_HASH = 1, MAP_ARRAY = 2, MAP_PROG_ARRAY = 3 };
enum { NO_PREALLOC = 1, MMAPABLE = 1 << 10, NOEXIST = 1 };
enum { RECOMPUTE_CSUM = 1, PSEUDO_HEADER = 1 << 4, KEEP_ZERO_CSUM = 1 << 5, CSUM_LEVEL_QUERY = 0 };
enum { PACKET_HOST = 0 };

/* The verdict that hands the packet to whatever comes next. */
#define TCX_NEXT (-1)
#define TCX_DROP 2

#define MAP(name, kind, key_type, value_type, size, flags) \
    struct {                                               \
        int (*type)[kind];                                 \
        key_type *key;                                     \
        value_type *value;                                 \
        int (*max_entries)[size];                          \
        int (*map_flags)[flags];                           \
    } name SECTION(".maps")

static void *(*const map_lookup)(void *map, const void *key) = (void *)1;
static long (*const map_update)(void *map, const void *key, const void *value, u64 flags) = (void *)2;
static u64 (*const monotonic_now)(void) = (void *)5;
static u32 (*const random_u32)(void) = (void *)7;
static u32 (*const processor_id)(void) = (void *)8;
static long (*const store_bytes)(struct __sk_buff *, u32 at, const void *from, u32 size, u64 flags) = (void *)9;
static long (*const l4_csum_replace)(struct __sk_buff *, u32 at, u64 from, u64 to, u64 flags) = (void *)11;
static long (*const tail_call)(struct __sk_buff *, void *programs, u32 index) = (void *)12;
static long (*const load_bytes)(const struct __sk_buff *, u32 at, void *to, u32 size) = (void *)26;
static long (*const csum_diff)(const void *from, u32 from_size, const void *to, u32 to_size, u32 seed) = (void *)28;
static long (*const change_tail)(struct __sk_buff *, u32 length, u64 flags) = (void *)38;
static long (*const spin_lock)(struct bpf_spin_lock *) = (void *)93;
static long (*const spin_unlock)(struct bpf_spin_lock *) = (void *)94;
static long (*const csum_level)(struct __sk_buff *, u64 level) = (void *)135;
static long (*const redirect_neigh)(u32 ifindex, const struct bpf_redir_neigh *, int size, u64 flags) = (void *)152;
static u64 (*const tai_now)(void) = (void *)208;
