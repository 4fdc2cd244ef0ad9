/* One copy sits at each interface and direction, and hands its packets to the program of marking.c.
 *
 * It says where the packet is, as the index of an interface cannot: each namespace counts its own. And the kernel
 * empties `next` when the agent ends, so that a tc filter which is left behind does nothing. */

#include "linux.h"

char license_name[] SECTION("license") = "Apache-2.0";

MAP(number, MAP_ARRAY, u32, u32, 1, 0);
MAP(next, MAP_PROG_ARRAY, u32, u32, 1, 0);

SECTION("classifier") int ippmd_hook(struct __sk_buff *skb)
{
    u32 zero = 0;
    const u32 *hook = map_lookup(&number, &zero);
    if (hook) {
        /* Unlike cb or mark, this field carries nothing from one of others' programs to the next. */
        skb->tc_classid = *hook;
        tail_call(skb, &next, 0);
        skb->tc_classid = 0;
    }
    return TCX_NEXT;
}
