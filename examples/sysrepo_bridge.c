/* ippmd behind sysrepo 4, and so behind netopeer2. sysrepo owns the configuration. ippmd has a vote in each commit,
 * measures, runs the RPCs, and supplies state and notifications. docs/embedding.md tells how to install the modules.
 *
 *   cc sysrepo_bridge.c $(pkg-config --cflags --libs ippmd sysrepo libyang) -o bridge
 *   ./bridge "$(cat settings.toml)" ietf-stamp ietf-key-chain ietf-alarms ippmd-results ippmd-reports
 *
 * It runs until SIGTERM or SIGINT. If the agent fails, it ends with status 1, for its supervisor to start it again.
 */
#define _GNU_SOURCE
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <ippmd.h>
#include <libyang/libyang.h>
#include <sysrepo.h>
#include <sysrepo/error_format.h>

/* sysrepo calls back on one thread at a time, so `edit` needs no lock. */
struct bridge {
    ippmd_agent *agent;
    sr_session_ctx_t *session;
    sr_session_ctx_t *notifying; /* A session is for one thread, and this one is the subscriber's. */
    sr_subscription_ctx_t *subscription;
    char *configuration_xpath;
    ippmd_edit *edit;
    uint32_t edit_operation;
};

static void print_log(void *context, int priority, const char *line)
{
    (void)context;
    fprintf(stderr, "<%d>%s\n", priority, line);
}

/* Logs an error that no client is there to take. Its message could quote a secret of the configuration. */
static int has_failed(const char *what, ippmd_error *error)
{
    if (!error)
        return 0;
    fprintf(stderr, "%s: %s at %s\n", what, error->tag, error->path ? error->path : "/");
    ippmd_error_free(error);
    return 1;
}

/* Hands ippmd's error, if there is one, to the NETCONF client. */
static int answer(sr_session_ctx_t *session, ippmd_error *error)
{
    if (!error)
        return SR_ERR_OK;
    sr_session_set_netconf_error(session, "application", error->tag, error->app_tag, error->path, error->message, 0);
    ippmd_error_free(error);
    return SR_ERR_OPERATION_FAILED;
}

/* All of ippmd's configuration, as `session` sees it. Free it with free(). */
static char *read_configuration(struct bridge *bridge, sr_session_ctx_t *session)
{
    sr_data_t *data = NULL;
    char *text = NULL;
    if (!sr_get_data(session, bridge->configuration_xpath, 0, 0, 0, &data))
        lyd_print_mem(&text, data ? data->tree : NULL, LYD_JSON, LYD_PRINT_SIBLINGS | LYD_PRINT_SHRINK);
    sr_release_data(data);
    return text;
}

/* A commit comes once for each module that it changes. The first call of each phase does the work for all. */
static int on_change(sr_session_ctx_t *session, uint32_t id, const char *module, const char *xpath, sr_event_t event,
                     uint32_t operation, void *context)
{
    (void)id, (void)module, (void)xpath;
    struct bridge *bridge = context;
    int status = SR_ERR_OK, is_prepared = bridge->edit && bridge->edit_operation == operation;
    if (event == SR_EV_CHANGE && !is_prepared) {
        /* A client that has died within its commit never ends it. */
        ippmd_abort(bridge->edit);
        bridge->edit = NULL;
        /* Tests that stay as they are go on undisturbed. */
        char *text = read_configuration(bridge, session);
        ippmd_edit *edit;
        status = text ? answer(session, ippmd_prepare(bridge->agent, text, IPPMD_REPLACE, &edit)) : SR_ERR_INTERNAL;
        free(text);
        if (!status) {
            bridge->edit = edit;
            bridge->edit_operation = operation;
        }
    } else if (event == SR_EV_DONE && is_prepared) {
        /* sysrepo cannot be refused now. A new start takes its configuration again. */
        if (has_failed("cannot apply the commit", ippmd_apply(bridge->edit)))
            kill(getpid(), SIGUSR1);
        bridge->edit = NULL;
    } else if (event == SR_EV_ABORT && is_prepared) {
        ippmd_abort(bridge->edit);
        bridge->edit = NULL;
    }
    return status;
}

/* sysrepo may have been edited while the bridge was not running. */
static int catch_up(struct bridge *bridge)
{
    char *text = read_configuration(bridge, bridge->session);
    ippmd_edit *edit;
    int is_done = text &&
                  !has_failed("sysrepo's configuration is refused", ippmd_prepare(bridge->agent, text, IPPMD_REPLACE, &edit)) &&
                  !has_failed("cannot apply sysrepo's configuration", ippmd_apply(edit));
    free(text);
    return is_done ? SR_ERR_OK : SR_ERR_OPERATION_FAILED;
}

static int on_read(sr_session_ctx_t *session, uint32_t id, const char *module, const char *path, const char *request,
                   uint32_t operation, struct lyd_node **tree, void *context)
{
    (void)id, (void)module, (void)request, (void)operation;
    struct bridge *bridge = context;
    char *text;
    int status = answer(session, ippmd_get(bridge->agent, IPPMD_STATE, path, &text));
    if (status)
        return status;
    struct lyd_node *state = NULL;
    const struct ly_ctx *modules = sr_session_acquire_context(session);
    if (lyd_parse_data_mem(modules, text, LYD_JSON, LYD_PARSE_ONLY | LYD_PARSE_STRICT, 0, &state) ||
        (state && lyd_merge_siblings(tree, state, 0)))
        status = SR_ERR_LY;
    lyd_free_all(state);
    sr_session_release_context(session);
    ippmd_free(text);
    return status;
}

/* Reads a reply or a notification. Free `*node` with lyd_free_all(), which also frees its ancestors. */
static int parse(const struct ly_ctx *modules, const char *text, enum lyd_type type, struct lyd_node **node)
{
    struct ly_in *input = NULL;
    *node = NULL;
    LY_ERR fault = ly_in_new_memory(text, &input);
    if (!fault)
        fault = lyd_parse_op(modules, NULL, input, LYD_JSON, type, LYD_PARSE_STRICT, NULL, node);
    ly_in_free(input, 0);
    return fault ? SR_ERR_LY : SR_ERR_OK;
}

static int on_call(sr_session_ctx_t *session, uint32_t id, const char *path, const struct lyd_node *input,
                   sr_event_t event, uint32_t operation, struct lyd_node *output, void *context)
{
    (void)id, (void)path, (void)operation;
    struct bridge *bridge = context;
    if (event != SR_EV_RPC)
        return SR_ERR_OK;
    while (lyd_parent(input))
        input = lyd_parent(input);
    char *request = NULL, *text = NULL;
    struct lyd_node *reply = NULL;
    int status = lyd_print_mem(&request, input, LYD_JSON, LYD_PRINT_SHRINK) ? SR_ERR_LY : SR_ERR_OK;
    if (!status)
        status = answer(session, ippmd_call(bridge->agent, request, &text));
    if (!status)
        status = parse(LYD_CTX(input), text, LYD_TYPE_REPLY_YANG, &reply);
    if (!status && lyd_child(reply) &&
        lyd_dup_siblings(lyd_child(reply), (struct lyd_node_inner *)output, LYD_DUP_RECURSIVE, NULL))
        status = SR_ERR_LY;
    lyd_free_all(reply);
    ippmd_free(text);
    free(request);
    return status;
}

static void on_notification(void *context, const ippmd_notification *notification, const ippmd_error *error)
{
    struct bridge *bridge = context;
    if (error) {
        fprintf(stderr, "notifications have ended: %s\n", error->message);
        kill(getpid(), SIGUSR1);
        return;
    }
    /* sysrepo announces the commits itself. */
    if (!strcmp(notification->name, "ietf-netconf-notifications:netconf-config-change"))
        return;
    struct lyd_node *node;
    int status = parse(sr_session_acquire_context(bridge->notifying), notification->content, LYD_TYPE_NOTIF_YANG, &node);
    if (!status)
        status = sr_notif_send_tree(bridge->notifying, node, 0, 0);
    if (status)
        fprintf(stderr, "cannot pass on %s: %s\n", notification->name, sr_strerror(status));
    lyd_free_all(node);
    sr_session_release_context(bridge->notifying);
}

/* Is called for each node of a module's schema. */
static LY_ERR serve_node(struct lysc_node *node, void *context, ly_bool *skip_children)
{
    struct bridge *bridge = context;
    int is_operation = node->nodetype & (LYS_RPC | LYS_ACTION);
    *skip_children = is_operation || node->nodetype == LYS_NOTIF;
    if (node->nodetype == LYS_NOTIF || (node->parent && !is_operation))
        return LY_SUCCESS;
    char *path = lysc_path(node, LYSC_PATH_DATA, NULL, 0);
    int status = is_operation ? sr_rpc_subscribe_tree(bridge->session, path, on_call, bridge, 0,
                                                      SR_SUBSCR_THREAD_SUSPEND, &bridge->subscription)
                              : sr_oper_get_subscribe(bridge->session, node->module->name, path, on_read, bridge,
                                                      SR_SUBSCR_THREAD_SUSPEND | SR_SUBSCR_OPER_MERGE,
                                                      &bridge->subscription);
    free(path);
    return status ? LY_EOTHER : LY_SUCCESS;
}

static int serve_module(struct bridge *bridge, const char *name)
{
    const struct lys_module *module = ly_ctx_get_module_implemented(sr_session_acquire_context(bridge->session), name);
    int status = !module ? SR_ERR_NOT_FOUND : lysc_module_dfs_full(module, serve_node, bridge) ? SR_ERR_LY : SR_ERR_OK;
    sr_session_release_context(bridge->session);
    /* Each commit then shows the new data of the other modules too. */
    uint32_t options = SR_SUBSCR_THREAD_SUSPEND | SR_SUBSCR_CHANGE_ALL_MODULES;
    if (!status)
        status = sr_module_change_subscribe(bridge->session, name, NULL, on_change, bridge, 0, options,
                                            &bridge->subscription);
    if (status)
        fprintf(stderr, "cannot serve %s: %s\n", name, sr_strerror(status));
    return status;
}

/* "/a:* | /b:*" */
static char *select_modules(char **names)
{
    char *xpath = NULL;
    size_t size;
    FILE *text = open_memstream(&xpath, &size);
    if (!text)
        return NULL;
    for (char **name = names; *name; name++)
        fprintf(text, "%s/%s:*", name == names ? "" : " | ", *name);
    fclose(text);
    return xpath;
}

int main(int argc, char **argv)
{
    if (argc < 3) {
        fprintf(stderr, "usage: %s SETTINGS MODULE...\n", argv[0]);
        return 2;
    }
    /* Before any thread starts, so that only sigwait() gets them. SIGUSR1 stands for a failure. */
    sigset_t endings;
    sigemptyset(&endings);
    sigaddset(&endings, SIGINT);
    sigaddset(&endings, SIGTERM);
    sigaddset(&endings, SIGUSR1);
    sigprocmask(SIG_BLOCK, &endings, NULL);
    signal(SIGPIPE, SIG_IGN);
    sr_log_stderr(SR_LL_WRN);
    ippmd_error_free(ippmd_log_to(print_log, NULL));

    struct bridge bridge = {.configuration_xpath = select_modules(argv + 2)};
    sr_conn_ctx_t *connection = NULL;
    ippmd_subscription *notifications = NULL;
    ippmd_error *error = NULL;
    int ending = 0;
    if (!bridge.configuration_xpath || sr_connect(0, &connection) ||
        sr_session_start(connection, SR_DS_RUNNING, &bridge.session) ||
        sr_session_start(connection, SR_DS_OPERATIONAL, &bridge.notifying) ||
        (error = ippmd_start(argv[1], IPPMD_JSON, NULL, 0, &bridge.agent)) ||
        (error = ippmd_subscribe(bridge.agent, NULL, on_notification, &bridge, &notifications)))
        goto end;
    for (char **name = argv + 2; *name; name++)
        if (serve_module(&bridge, *name))
            goto end;
    if (catch_up(&bridge) || sr_subscription_thread_resume(bridge.subscription))
        goto end;
    puts("ready");
    fflush(stdout);
    sigwait(&endings, &ending);

end:
    if (error)
        fprintf(stderr, "cannot start ippmd: %s\n", error->message);
    ippmd_error_free(error);
    ippmd_unsubscribe(notifications);
    sr_unsubscribe(bridge.subscription);
    ippmd_abort(bridge.edit);
    ippmd_stop(bridge.agent);
    sr_disconnect(connection);
    free(bridge.configuration_xpath);
    return ending != SIGINT && ending != SIGTERM;
}
