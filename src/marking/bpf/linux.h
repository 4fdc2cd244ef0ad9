/* The little of Linux's stable BPF interface that the program uses, so that it builds with no headers. */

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
#else
#define BIG16(value) (value)
#define BIG32(value) (value)
#endif

struct __sk_buff {
    u32 len;
    u32 unused_a[4];
    u32 vlan_present;
    u32 vlan_tci;
    u32 unused_b[3];
    u32 ifindex;
    u32 unused_c[27];
    u64 tstamp;
    u32 wire_len;
    u32 gso_segs;
    u64 unused_d;
    u32 gso_size;
};

struct bpf_spin_lock {
    u32 val;
};

enum { MAP_HASH = 1, MAP_ARRAY = 2 };
enum { NO_PREALLOC = 1, NOEXIST = 1, RECOMPUTE_CSUM = 1 };

/* The verdict that hands the packet to whatever comes next. */
#define TCX_NEXT (-1)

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
static u32 (*const processor_id)(void) = (void *)8;
static long (*const store_bytes)(struct __sk_buff *, u32 at, const void *from, u32 size, u64 flags) = (void *)9;
static long (*const load_bytes)(const struct __sk_buff *, u32 at, void *to, u32 size) = (void *)26;
static long (*const spin_lock)(struct bpf_spin_lock *) = (void *)93;
static long (*const spin_unlock)(struct bpf_spin_lock *) = (void *)94;
static u64 (*const tai_now)(void) = (void *)208;
