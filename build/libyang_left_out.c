/* Takes the place of the files that build/libyang.rs leaves out. ippmd gives libyang modules only as YANG, and data only
 * node by node, and it never asks what a validation has changed. But libyang decides all that at run time, so the linker
 * would keep the code. */

#include "libyang.h"
#include "diff.h"
#include "lyb.h"
#include "parser_internal.h"
#include "printer_internal.h"

#define LEFT_OUT(function, ...) \
    LY_ERR function(__VA_ARGS__) { return LY_EINVAL; }

#define PARSER \
    const struct ly_ctx *context, const struct lysc_ext_instance *extension, struct lyd_node *parent, \
    struct lyd_node **first, struct ly_in *in, uint32_t parsing, uint32_t validation
#define DATA_PARSER PARSER, uint32_t internal, struct ly_set *parsed, ly_bool *has_sibling, struct lyd_ctx **state
#define ENVELOPE_PARSER PARSER, enum lyd_type type, struct lyd_node **envelope, struct ly_set *parsed, struct lyd_ctx **state

LEFT_OUT(yin_parse_module, struct lysp_yin_ctx **state, struct ly_in *in, struct lys_module *module)
LEFT_OUT(yin_parse_submodule, struct lysp_yin_ctx **state, struct ly_ctx *context, struct lysp_ctx *owner,
         struct ly_in *in, struct lysp_submodule **submodule)
LEFT_OUT(yin_print_parsed_module, struct ly_out *out, const struct lysp_module *module, uint32_t options)
LEFT_OUT(yin_print_parsed_submodule, struct ly_out *out, const struct lysp_submodule *submodule, uint32_t options)

LEFT_OUT(tree_print_module, struct ly_out *out, const struct lys_module *module, uint32_t options, size_t width)
LEFT_OUT(tree_print_parsed_submodule, struct ly_out *out, const struct lysp_submodule *submodule, uint32_t options,
         size_t width)
LEFT_OUT(tree_print_compiled_node, struct ly_out *out, const struct lysc_node *node, uint32_t options, size_t width)

LEFT_OUT(lyd_parse_xml, DATA_PARSER)
LEFT_OUT(lyd_parse_xml_netconf, ENVELOPE_PARSER)

LEFT_OUT(lyd_parse_json, DATA_PARSER)
LEFT_OUT(lyd_parse_json_restconf, ENVELOPE_PARSER)
LEFT_OUT(json_print_data, struct ly_out *out, const struct lyd_node *root, uint32_t options)

LEFT_OUT(lyd_parse_lyb, DATA_PARSER)
LEFT_OUT(lyb_print_data, struct ly_out *out, const struct lyd_node *root, uint32_t options)

int lyd_lyb_data_length(const char *data) { return -1; }

LEFT_OUT(lyd_diff_add, const struct lyd_node *node, enum lyd_diff_op operation, const char *old_default,
         const char *old_value, const char *key, const char *value, const char *position, const char *old_key,
         const char *old_position, struct lyd_node **diff)
LEFT_OUT(lyd_diff_merge_all, struct lyd_node **diff, const struct lyd_node *other, uint16_t options)
/* The crate yang2 names these. */
LEFT_OUT(lyd_diff_apply_all, struct lyd_node **data, const struct lyd_node *diff)
LEFT_OUT(lyd_diff_reverse_all, const struct lyd_node *diff, struct lyd_node **reversed)
LEFT_OUT(lyd_diff_siblings, const struct lyd_node *old, const struct lyd_node *new, uint16_t options,
         struct lyd_node **diff)
