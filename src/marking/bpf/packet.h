/* Reads and rewrites headers. packet.rs reads captured packets in the same way. */

enum { TCP = 6, UDP = 17, DCCP = 33, SCTP = 132, UDP_LITE = 136 };
enum { HOP_BY_HOP = 0, ROUTING = 43, FRAGMENT = 44, DESTINATION_OPTIONS = 60 };

#define MAX_TAGS 2
#define MAX_EXTENSIONS 4

struct packet {
    union selector selector;
    /* The start of the IP header, as it is on the wire. */
    union {
        u8 bytes[40];
        u16 halves[20];
        u32 words[10];
    } header;
    u64 now;
    /* Offsets into the frame. `end` leaves out the link's padding. */
    u32 network, transport, end;
    u32 segments, bytes, label;
    u16 identification;
    u8 dscp, priority, has_ports, is_later_fragment;
};

INLINE int skip_ethernet(struct __sk_buff *skb, struct packet *packet)
{
    u16 tag[2];
    u32 at = 12;
    for (int tags = 0; tags <= MAX_TAGS; tags++, at += 4) {
        if (load_bytes(skb, at, tag, sizeof tag))
            return 0;
        u16 type = BIG16(tag[0]);
        if (type != 0x8100 && type != 0x88a8) {
            packet->network = at + 2;
            return type == 0x0800 || type == 0x86dd;
        }
        packet->priority = BIG16(tag[1]) >> 13;
    }
    return 0;
}

INLINE int read_ipv4(struct packet *packet)
{
    u32 size = (packet->header.bytes[0] & 15) * 4;
    packet->dscp = packet->header.bytes[1] >> 2;
    packet->bytes = BIG16(packet->header.halves[1]);
    packet->identification = BIG16(packet->header.halves[2]);
    packet->is_later_fragment = (BIG16(packet->header.halves[3]) & 0x1fff) != 0;
    packet->selector.protocol = packet->header.bytes[9];
    packet->selector.addresses[0] = packet->header.words[3];
    packet->selector.addresses[4] = packet->header.words[4];
    packet->transport = packet->network + size;
    return size >= 20;
}

INLINE int read_ipv6(struct __sk_buff *skb, struct packet *packet)
{
    if (load_bytes(skb, packet->network + 20, &packet->header.words[5], 20))
        return 0;
    u32 first = BIG32(packet->header.words[0]), at = packet->network + 40;
    u8 next = packet->header.bytes[6];
    packet->dscp = first >> 22 & 63;
    packet->label = first & 0xfffff;
    packet->bytes = 40 + BIG16(packet->header.halves[2]);
    __builtin_memcpy(packet->selector.addresses, &packet->header.words[2], 32);
    for (int count = 0; count < MAX_EXTENSIONS && !packet->is_later_fragment; count++) {
        u8 extension[4];
        if (next != HOP_BY_HOP && next != ROUTING && next != FRAGMENT && next != DESTINATION_OPTIONS)
            break;
        if (load_bytes(skb, at, extension, sizeof extension))
            break;
        if (next == FRAGMENT)
            packet->is_later_fragment = (extension[2] | (extension[3] & 0xf8)) != 0;
        at += next == FRAGMENT ? 8 : 8 + 8 * extension[1];
        next = extension[0];
    }
    packet->selector.protocol = next;
    packet->transport = at;
    return 1;
}

/* Says whether this is an IP packet. `packet` starts as zeroes. */
NOINLINE int read_packet(struct __sk_buff *skb, struct packet *packet, int is_ethernet)
{
    packet->priority = skb->vlan_present ? skb->vlan_tci >> 13 & 7 : UNTAGGED;
    if (is_ethernet && !skip_ethernet(skb, packet))
        return 0;
    if (load_bytes(skb, packet->network, &packet->header, 20))
        return 0;
    u8 version = packet->selector.version = packet->header.bytes[0] >> 4;
    if (!(version == 4 ? read_ipv4(packet) : version == 6 && read_ipv6(skb, packet)))
        return 0;
    /* The length in the header of an offloaded packet can be zero. */
    if (skb->gso_size)
        packet->bytes = skb->len - packet->network;
    packet->end = packet->network + packet->bytes;

    u8 protocol = packet->selector.protocol;
    u16 ports[2];
    if (protocol != TCP && protocol != UDP && protocol != DCCP && protocol != SCTP && protocol != UDP_LITE)
        return 1;
    if (packet->is_later_fragment || packet->transport + sizeof ports > packet->end)
        return 1;
    if (load_bytes(skb, packet->transport, ports, sizeof ports))
        return 1;
    packet->selector.ports[0] = BIG16(ports[0]);
    packet->selector.ports[1] = BIG16(ports[1]);
    packet->has_ports = 1;
    return 1;
}

/* An offloaded packet counts as the segments that it is on the wire, each with its headers. */
INLINE void count_segments(struct __sk_buff *skb, struct packet *packet)
{
    u32 size = skb->gso_size, headers = packet->transport - packet->network;
    u8 data_offset = 0;
    packet->segments = 1;
    if (!size)
        return;
    if (packet->selector.protocol == TCP && !load_bytes(skb, packet->transport + 12, &data_offset, 1))
        headers += (data_offset >> 4) * 4;
    else if (packet->selector.protocol == UDP)
        headers += 8;
    if (packet->bytes <= headers)
        return;
    /* A virtual machine's packets come without their count. */
    packet->segments = skb->gso_segs ?: (packet->bytes - headers + size - 1) / size;
    packet->bytes += (packet->segments - 1) * headers;
}

INLINE u64 mix(u64 hash, u32 word)
{
    hash = (hash ^ word) * 0x9e3779b97f4a7c15;
    return hash ^ hash >> 32;
}

/* Covers nothing that a router, a mark, checksum offload or segmentation changes. */
NOINLINE u64 hash_packet(struct __sk_buff *skb, const struct packet *packet)
{
    u32 content[4] = {};
    u64 at = packet->transport, size = sizeof content, hash = 1;
    if (packet->has_ports && packet->selector.protocol == TCP)
        size = 12;
    else if (packet->has_ports)
        at += packet->selector.protocol == SCTP ? 12 : 8;
    if (at < packet->end) {
        if (size > packet->end - at)
            size = packet->end - at;
        /* The verifier must see the bounds on the very register that is passed. That of Linux 6.1 learns nothing from
         * a test for zero, so the one is added afterwards. */
        u64 last = size - 1;
        asm volatile("" : "+r"(last));
        if (last < sizeof content)
            load_bytes(skb, at, content, last + 1);
    }
    for (int i = 0; i < 8; i++)
        hash = mix(hash, BIG32(packet->selector.addresses[i]));
    hash = mix(hash, (u32)packet->selector.ports[0] << 16 | packet->selector.ports[1]);
    hash = mix(hash, (u32)packet->selector.protocol << 16 | packet->identification);
    for (int i = 0; i < 4; i++)
        hash = mix(hash, BIG32(content[i]));
    return mix(hash, 0);
}

/* Sets the DSCP or the flow label in one write, so that a failure leaves the packet as it was. */
NOINLINE int rewrite(struct __sk_buff *skb, struct packet *packet, u32 field, u32 value)
{
    if (packet->selector.version == 6) {
        u32 first = BIG32(packet->header.words[0]);
        first = field == DSCP ? (first & ~(63u << 22)) | value << 22 : (first & ~0xfffffu) | value;
        packet->header.words[0] = BIG32(first);
        return !store_bytes(skb, packet->network, &packet->header, 4, RECOMPUTE_CSUM);
    }
    /* RFC 1624, equation 3. The header's sum stays the same, and so does one that the device worked out. */
    u32 sum = (u16)~packet->header.halves[5] + (u16)~packet->header.halves[0];
    packet->header.bytes[1] = value << 2 | (packet->header.bytes[1] & 3);
    sum += packet->header.halves[0];
    sum = (sum & 0xffff) + (sum >> 16);
    packet->header.halves[5] = ~(sum + (sum >> 16));
    return !store_bytes(skb, packet->network, &packet->header, 12, 0);
}
