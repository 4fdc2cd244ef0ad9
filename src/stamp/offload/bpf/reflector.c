/* Answers at tc the probes of the flows that the agent has installed, by turning each into its reply.
 *
 * Whatever is not plainly such a probe goes on unchanged, and reflector.rs decides about it. The two must give the
 * same replies.
 */

#include "linux.h"
#include "maps.h"

char license_name[] SECTION("license") = "Apache-2.0";

#define SECOND 1000000000ull
#define NTP_TO_UNIX 2208988800ull

enum { ETHERNET = 14, UDP = 17, SHORTEST_PROBE = 14, SHORTEST_REPLY = 38, LONGEST_PAYLOAD = 1472 };

/* The socket lets a longer reply be fragmented: see Treatment::for_reply. */
enum { ALWAYS_FITS = 512 };

struct ipv4 {
    u8 version_and_length, traffic_class;
    u16 length, identification, fragment;
    u8 ttl, protocol;
    u16 checksum;
    u32 source, destination;
};

struct ipv6 {
    u32 version_class_and_label;
    u16 payload_length;
    u8 next_header, hop_limit;
    u32 source[4], destination[4];
};

struct udp {
    u16 source, destination, length, checksum;
};

/* RFC 8762, Section 4.3.1. A probe has the first four fields, and then zeros or padding. */
struct base {
    u32 sequence, timestamp[2];
    u16 error_estimate, ssid;
    u32 received[2];
    u32 probe_sequence, probe_timestamp[2];
    u16 probe_error_estimate, zero;
    u8 ttl, zeros[3];
};

struct probe {
    union {
        struct ipv4 ipv4;
        struct ipv6 ipv6;
    };
    /* These three follow each other in the packet. What it lacks of them is zero. */
    struct udp udp;
    struct base base;
    u32 first_tlv;
    struct flow_key key;
    /* Where the UDP header starts, and the length of its payload. */
    u32 udp_at, length;
    u8 ttl;
};

INLINE u16 fold(u32 sum)
{
    sum = (sum & 0xffff) + (sum >> 16);
    return sum + (sum >> 16);
}

/* Returns the length of the UDP datagram, or zero. */
INLINE u32 read_ip(struct __sk_buff *skb, struct probe *probe)
{
    struct flow_key *key = &probe->key;
    if (skb->protocol == BIG16(0x0800)) {
        struct ipv4 *ip = &probe->ipv4;
        if (load_bytes(skb, ETHERNET, ip, sizeof *ip) || ip->version_and_length != 0x45 || ip->protocol != UDP ||
            ip->fragment & BIG16(0x3fff))
            return 0;
        key->sender[0] = ip->source;
        key->reflector[0] = ip->destination;
        key->dscp = ip->traffic_class >> 2;
        probe->ttl = ip->ttl;
        probe->udp_at = ETHERNET + sizeof *ip;
        return BIG16(ip->length) - sizeof *ip;
    }
    struct ipv6 *ip = &probe->ipv6;
    if (skb->protocol != BIG16(0x86dd) || load_bytes(skb, ETHERNET, ip, sizeof *ip) || ip->next_header != UDP ||
        BIG32(ip->version_class_and_label) >> 28 != 6)
        return 0;
    __builtin_memcpy(key->sender, ip->source, sizeof ip->source);
    __builtin_memcpy(key->reflector, ip->destination, sizeof ip->destination);
    key->dscp = BIG32(ip->version_class_and_label) >> 22 & 0x3f;
    key->is_ipv6 = 1;
    probe->ttl = ip->hop_limit;
    probe->udp_at = ETHERNET + sizeof *ip;
    return BIG16(ip->payload_length);
}

/* Copies up to `most` bytes, and at least one. */
INLINE int load_some(struct __sk_buff *skb, u32 at, void *to, u64 size, u64 most)
{
    if (size > most)
        size = most;
    /* The compiler must not drop the test, which the verifier needs. */
    asm volatile("" : "+r"(size));
    return size >= 1 && size <= most && !load_bytes(skb, at, to, size);
}

INLINE int read_probe(struct __sk_buff *skb, struct probe *probe)
{
    if (skb->pkt_type != PACKET_HOST || skb->vlan_present || skb->gso_size)
        return 0;
    u32 size = read_ip(skb, probe);
    probe->length = size - sizeof probe->udp;
    if (probe->length < SHORTEST_PROBE || probe->length > LONGEST_PAYLOAD || probe->udp_at + size > skb->len)
        return 0;
    u32 wanted = sizeof probe->udp + sizeof probe->base + sizeof probe->first_tlv;
    if (!load_some(skb, probe->udp_at, &probe->udp, size, wanted) || BIG16(probe->udp.length) != size)
        return 0;

    const struct base *base = &probe->base;
    struct flow_key *key = &probe->key;
    key->sender_port = probe->udp.source;
    key->reflector_port = probe->udp.destination;
    key->ifindex = skb->ifindex;
    key->is_stamp = probe->length >= sizeof *base &&
                    !(base->received[0] | base->received[1] | base->probe_sequence | base->probe_timestamp[0] |
                      base->probe_timestamp[1] | base->probe_error_estimate | base->zero);
    key->ssid = key->is_stamp ? base->ssid : 0;
    return 1;
}

/* The stack has checked nothing yet. A damaged probe must not be counted as having arrived. */
INLINE int is_intact(struct __sk_buff *skb, struct probe *probe)
{
    if (!probe->key.is_ipv6 && fold(csum_diff(NULL, 0, &probe->ipv4, sizeof probe->ipv4, 0)) != 0xffff)
        return 0;
    if (!probe->udp.checksum)
        return !probe->key.is_ipv6;
    u32 sum = csum_diff(NULL, 0, &probe->key, 2 * sizeof probe->key.sender, probe->udp.length + BIG16(UDP));
    /* A packet from this machine has only the sum of its pseudo-header so far. A card may have checked another. */
    if (fold(sum) == probe->udp.checksum || csum_level(skb, CSUM_LEVEL_QUERY) >= 0)
        return 1;
    u32 size = sizeof probe->udp + probe->length;
    for (u32 done = 0; done < size && done < sizeof probe->udp + LONGEST_PAYLOAD; done += 64) {
        u32 part[16] = {};
        if (!load_some(skb, probe->udp_at + done, part, size - done, sizeof part))
            return 0;
        sum = csum_diff(NULL, 0, part, sizeof part, sum);
    }
    return fold(sum) == 0xffff;
}

/* It echoes an error estimate like ours, so it may answer one of our replies. */
INLINE int may_loop(const struct probe *probe, u16 error_estimate)
{
    const struct base *base = &probe->base;
    return probe->length >= SHORTEST_REPLY && base->probe_error_estimate == error_estimate &&
           (base->probe_timestamp[0] | base->probe_timestamp[1]);
}

/* A burst may take a tenth of a second's allowance. */
INLINE int is_within_rate(struct entry *entry, u64 gap, u64 now)
{
    u64 allowed = entry->allowed;
    if (allowed > now + SECOND / 10)
        return 0;
    /* If another processor comes first, it has done the same. */
    if (allowed < now)
        __sync_val_compare_and_swap(&entry->allowed, allowed, now);
    __sync_fetch_and_add(&entry->allowed, gap);
    return 1;
}

INLINE void encode_time(u32 wire[2], u64 utc, u64 tai_offset, int is_ptp)
{
    u64 time = is_ptp ? utc + tai_offset : utc + NTP_TO_UNIX * SECOND;
    u64 nanos = time % SECOND;
    wire[0] = BIG32(time / SECOND);
    wire[1] = BIG32(is_ptp ? nanos : ((nanos << 32) + SECOND - 1) / SECOND);
}

INLINE int write_ip(struct __sk_buff *skb, struct probe *probe, u8 traffic_class, u32 length)
{
    if (probe->key.is_ipv6) {
        struct ipv6 *ip = &probe->ipv6;
        ip->version_class_and_label = BIG32(6u << 28 | traffic_class << 20);
        ip->payload_length = BIG16(sizeof(struct udp) + length);
        ip->hop_limit = 255;
        __builtin_memcpy(ip->source, probe->key.reflector, sizeof ip->source);
        __builtin_memcpy(ip->destination, probe->key.sender, sizeof ip->destination);
        return !store_bytes(skb, ETHERNET, ip, sizeof *ip, RECOMPUTE_CSUM);
    }
    struct ipv4 *ip = &probe->ipv4;
    ip->traffic_class = traffic_class;
    ip->length = BIG16(sizeof *ip + sizeof(struct udp) + length);
    ip->identification = length > ALWAYS_FITS ? random_u32() : 0;
    ip->fragment = length > ALWAYS_FITS ? 0 : BIG16(0x4000);
    ip->ttl = 255;
    ip->source = probe->key.reflector[0];
    ip->destination = probe->key.sender[0];
    ip->checksum = 0;
    ip->checksum = ~fold(csum_diff(NULL, 0, ip, sizeof *ip, 0));
    return !store_bytes(skb, ETHERNET, ip, sizeof *ip, 0);
}

/* Swapping the addresses and the ports leaves the checksum as it is. Only the kernel knows whether that is complete. */
INLINE int write_udp(struct __sk_buff *skb, const struct probe *probe, const struct base *reply, u32 length)
{
    const struct udp *old = &probe->udp;
    struct udp udp = { old->destination, old->source, BIG16(sizeof udp + length), old->checksum };
    u32 checksum_at = probe->udp_at + 6;
    u32 change = csum_diff(&probe->base, sizeof *reply, reply, sizeof *reply, udp.length + (u16)~old->length);
    if (store_bytes(skb, probe->udp_at, &udp, sizeof udp, 0) ||
        store_bytes(skb, probe->udp_at + sizeof udp, reply, sizeof *reply, 0) ||
        l4_csum_replace(skb, checksum_at, 0, change, KEEP_ZERO_CSUM))
        return 0;
    return udp.length == old->length ||
           !l4_csum_replace(skb, checksum_at, old->length, udp.length, KEEP_ZERO_CSUM | PSEUDO_HEADER | 2);
}

SECTION("classifier") int ippmd_reflect(struct __sk_buff *skb)
{
    struct probe probe = {};
    if (!read_probe(skb, &probe))
        return TCX_NEXT;
    const struct flow *flow = map_lookup(&flows, &probe.key);
    if (!flow)
        return TCX_NEXT;
    u32 zero = 0;
    const struct control *settings = map_lookup(&control, &zero);
    struct entry *entry = map_lookup(&entries, &flow->entry);
    struct peer *peer = map_lookup(&peers, &flow->peer);
    if (!settings || !entry || !peer)
        return TCX_NEXT;

    u64 now = monotonic_now(), tai_offset = settings->tai_offset, utc = tai_now() - tai_offset;
    u64 arrived = skb->tstamp ? skb->tstamp : utc;
    u16 error_estimate = BIG16(flow->is_ptp ? settings->error_estimates[1] : settings->error_estimates[0]);
    /* If the two times are far apart, the clock has stepped, or the agent has yet to learn of another offset. */
    if (flow->generation != settings->generation || now >= settings->valid_until || utc - arrived > SECOND / 2 ||
        now >= peer->last_heard + flow->ref_wait)
        return TCX_NEXT;
    if (probe.length > flow->longest_payload || (probe.first_tlv && !flow->copies_tail) ||
        may_loop(&probe, error_estimate) || !is_intact(skb, &probe))
        return TCX_NEXT;
    if (flow->gap && !is_within_rate(entry, flow->gap, now)) {
        __sync_fetch_and_add(&entry->rate_limited, 1);
        return TCX_DROP;
    }
    u32 length = probe.length < sizeof probe.base ? sizeof probe.base : probe.length;
    u32 frame = probe.udp_at + sizeof probe.udp + length;
    if (skb->len != frame && change_tail(skb, frame, 0))
        return TCX_NEXT;

    u32 count = __sync_fetch_and_add(&peer->received, 1), probe_sequence = BIG32(probe.base.sequence);
    u32 sequence = flow->is_stateful ? count : probe_sequence;
    __sync_fetch_and_add(&entry->received, 1);
    entry->last_heard = peer->last_heard = now;
    entry->last_received = peer->last_received = probe_sequence;
    entry->last_sent = sequence;
    entry->last_peer = flow->peer;

    struct base reply = {
        .sequence = BIG32(sequence),
        .error_estimate = error_estimate,
        .ssid = probe.length >= 16 ? probe.base.ssid : 0,
        .probe_sequence = probe.base.sequence,
        .probe_timestamp = { probe.base.timestamp[0], probe.base.timestamp[1] },
        .probe_error_estimate = probe.base.error_estimate,
        .ttl = probe.ttl,
    };
    encode_time(reply.received, arrived, tai_offset, flow->is_ptp);
    if (!write_ip(skb, &probe, flow->traffic_class, length))
        return TCX_DROP;
    encode_time(reply.timestamp, tai_now() - tai_offset, tai_offset, flow->is_ptp);
    if (!write_udp(skb, &probe, &reply, length))
        return TCX_DROP;
    skb->mark = flow->fwmark;
    skb->priority = flow->priority;
    if (!flow->next_hop.family)
        return redirect_neigh(flow->egress, NULL, 0, 0);
    return redirect_neigh(flow->egress, &flow->next_hop, sizeof flow->next_hop, 0);
}
