/* A host that uses every function of the header, and a libyang of its own beside ippmd's.
 *
 *   host SETTINGS GOOD_CONFIGURATION BAD_CONFIGURATION
 *
 * It checks what it can, and prints what test_c.py judges, as lines of "NAME TEXT".
 */
#include <semaphore.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <syslog.h>
#include <time.h>
#include <unistd.h>

#include <ippmd.h>
#include <libyang/libyang.h>

#define CHECK(condition) ((condition) ? (void)0 : fail(__LINE__, #condition))
#define OK(call) ok(__LINE__, call)
#define REFUSED(call, tag, cause) refused(__LINE__, call, tag, cause)

static const char FAN[] = "module f { yang-version 1.1; namespace urn:f; prefix f;"
                          "  container fan { leaf mode { type string; } leaf applied { type string; config false; } }"
                          "  rpc spin { input { leaf jam { type empty; } } output { leaf rpm { type uint16; } } }"
                          "  notification stalled { leaf rpm { type uint16; } } }";

static ippmd_agent *agent;
static sem_t notified;
static atomic_int has_ended, informed;

static void fail(int line, const char *what)
{
    fprintf(stderr, "line %d: %s\n", line, what);
    _exit(1);
}

static void ok(int line, ippmd_error *error)
{
    if (error)
        fail(line, error->message);
}

static void refused(int line, ippmd_error *error, const char *tag, const char *cause)
{
    if (!error || strcmp(error->tag, tag) || !strstr(error->message, cause))
        fail(line, error ? error->message : "no error");
    ippmd_error_free(error);
}

/* Compares text that ippmd has given, and frees it. */
static int is(char *text, const char *expected)
{
    int is_equal = text && !strcmp(text, expected);
    ippmd_free(text);
    return is_equal;
}

static void await_notification(void)
{
    CHECK(!sem_timedwait(&notified, &(struct timespec){.tv_sec = time(NULL) + 60}));
}

static void on_log(void *context, int priority, const char *line)
{
    *(atomic_int *)context += priority == LOG_INFO && *line;
}

/* LeakSanitizer finds a plan that gets neither `apply` nor `abort`. */
static int fan_prepare(void *context, const char *configuration, void **plan, ippmd_reply *reply)
{
    (void)context;
    if (strstr(configuration, "backwards")) {
        OK(ippmd_reply_set(reply, "the fan has no such mode"));
        return 1;
    }
    *plan = strdup(strstr(configuration, "quiet") ? "{\"f:fan\":{\"applied\":\"quiet\"}}" : "{}");
    return 0;
}

static void fan_apply(void *context, void *plan)
{
    char **state = context;
    free(*state);
    *state = plan;
}

static void fan_abort(void *context, void *plan)
{
    (void)context;
    free(plan);
}

static void fan_state(void *context, ippmd_reply *reply)
{
    OK(ippmd_reply_set(reply, *(char **)context));
}

static int fan_invoke(void *context, const char *path, const char *input, const char *user, ippmd_reply *reply)
{
    (void)context;
    CHECK(!strcmp(path, "/f:spin") && !strcmp(user, "host"));
    if (strstr(input, "jam"))
        return 7;
    OK(ippmd_notify(agent, "{\"f:stalled\":{\"rpm\":3}}"));
    OK(ippmd_reply_set(reply, "{\"f:spin\":{\"rpm\":900}}"));
    return 0;
}

static void on_stall(void *context, const ippmd_notification *notification, const ippmd_error *error)
{
    char *text;
    if (error) {
        CHECK(!notification && !strcmp(error->message, "the agent has stopped"));
        REFUSED(ippmd_check(agent), "operation-failed", "has stopped");
        has_ended = 1;
        return;
    }
    CHECK(llabs(notification->time_ns / 1000000000 - time(NULL)) < 600);
    OK(ippmd_notification_value(notification, "rpm", &text));
    CHECK(is(text, "3"));
    /* The host's libyang reads what ippmd's has written. */
    struct ly_in *input;
    struct lyd_node *tree;
    CHECK(!ly_in_new_memory(notification->content, &input));
    CHECK(!lyd_parse_op(context, NULL, input, LYD_JSON, LYD_TYPE_NOTIF_YANG, &tree, NULL));
    CHECK(!strcmp(lyd_get_value(lyd_child(tree)), "3"));
    lyd_free_all(tree);
    ly_in_free(input, 0);
    sem_post(&notified);
}

/* Takes one result, and ends its own subscription. */
static void on_result(void *context, const ippmd_notification *notification, const ippmd_error *error)
{
    CHECK(!error && !strcmp(notification->name, "ippmd-stamp:stamp-result"));
    printf("result %s\n", notification->content);
    ippmd_unsubscribe(*(ippmd_subscription **)context);
    sem_post(&notified);
}

static void measure(const char *good, const char *bad)
{
    static ippmd_subscription *results;
    ippmd_edit *edit;
    char *text;
    OK(ippmd_subscribe(agent, "/ippmd-stamp:stamp-result", on_result, &results, &results));
    OK(ippmd_prepare(agent, good, IPPMD_REPLACE, &edit));
    OK(ippmd_apply(edit));

    ippmd_error *error = ippmd_prepare(agent, bad, IPPMD_REPLACE, &edit);
    CHECK(error && !edit);
    printf("refusal %s: %s at %s\n", error->tag, error->message, error->path);
    ippmd_error_free(error);

    await_notification();
    OK(ippmd_get(agent, IPPMD_STATE, "/ietf-stamp:stamp-state", &text));
    printf("state %s\n", text);
    ippmd_free(text);
    OK(ippmd_value(agent, "/ippmd-results:tests/test[protocol='stamp'][id='1']/health", &text));
    CHECK(is(text, "ok"));
    OK(ippmd_check(agent));
}

static void use_the_module(void)
{
    ippmd_edit *edit, *second;
    char *text;
    REFUSED(ippmd_prepare(agent, "{\"f:fan\":{\"mode\":\"backwards\"}}", IPPMD_MERGE, &edit), "invalid-value",
            "the fan has no such mode");
    OK(ippmd_prepare(agent, "{\"f:fan\":{\"mode\":\"quiet\"}}", IPPMD_MERGE, &edit));
    REFUSED(ippmd_prepare(agent, "{}", IPPMD_MERGE, &second), "in-use", "another edit");
    ippmd_abort(edit);
    OK(ippmd_value(agent, "/f:fan/applied", &text));
    CHECK(!text);
    OK(ippmd_prepare(agent, "<fan xmlns='urn:f'><mode>quiet</mode></fan>", IPPMD_MERGE, &edit));
    OK(ippmd_apply(edit));
    OK(ippmd_get(agent, IPPMD_CONFIG, "/f:fan", &text));
    CHECK(is(text, "{\"f:fan\":{\"mode\":\"quiet\"}}"));
    OK(ippmd_get(agent, IPPMD_ALL, "/f:fan", &text));
    CHECK(is(text, "{\"f:fan\":{\"mode\":\"quiet\",\"applied\":\"quiet\"}}"));

    REFUSED(ippmd_call(agent, "{\"f:spin\":{\"jam\":[null]}}", &text), "operation-failed", "failed with 7");
    OK(ippmd_call(agent, "{\"f:spin\":{}}", &text));
    CHECK(is(text, "{\"f:spin\":{\"rpm\":900}}"));
    await_notification();
}

static void give_bad_arguments(void)
{
    ippmd_agent *other = agent;
    ippmd_subscription *subscription;
    char *text = "not ippmd's";
    REFUSED(ippmd_start("no-such = 1", IPPMD_XML, NULL, 0, &other), "operation-failed", "unknown field `no-such`");
    CHECK(!other);
    REFUSED(ippmd_start("", 2, NULL, 0, &other), "invalid-value", "2 is no encoding");
    REFUSED(ippmd_start("", IPPMD_XML, NULL, 1, &other), "invalid-value", "the list of modules is NULL");
    REFUSED(ippmd_get(NULL, IPPMD_ALL, NULL, &text), "invalid-value", "the agent is NULL");
    CHECK(!text);
    REFUSED(ippmd_get(agent, -1, NULL, &text), "invalid-value", "-1 is no content");
    REFUSED(ippmd_get(agent, IPPMD_ALL, NULL, NULL), "invalid-value", "the place for the result is NULL");
    REFUSED(ippmd_call(agent, "\xff", &text), "malformed-message", "the operation is not UTF-8");
    REFUSED(ippmd_value(agent, NULL, &text), "invalid-value", "the XPath is NULL");
    REFUSED(ippmd_subscribe(agent, NULL, NULL, NULL, &subscription), "invalid-value", "the subscriber is NULL");
    REFUSED(ippmd_apply(NULL), "invalid-value", "the edit is NULL");
    REFUSED(ippmd_log_to(on_log, NULL), "in-use", "already");
    ippmd_abort(NULL), ippmd_unsubscribe(NULL), ippmd_stop(NULL), ippmd_free(NULL), ippmd_error_free(NULL);
}

int main(int argc, char **argv)
{
    struct ly_ctx *own;
    char *state = NULL;
    ippmd_module fan = {FAN, &state, fan_prepare, fan_apply, fan_abort, fan_state, fan_invoke};
    ippmd_subscription *stalls;
    ippmd_edit *late;
    CHECK(argc == 4 && !sem_init(&notified, 0, 0));
    CHECK(!ly_ctx_new(NULL, 0, &own) && !lys_parse_mem(own, FAN, LYS_IN_YANG, NULL));
    OK(ippmd_log_to(on_log, &informed));
    OK(ippmd_start(argv[1], IPPMD_JSON, &fan, 1, &agent));
    OK(ippmd_subscribe(agent, "/f:stalled", on_stall, own, &stalls));

    measure(argv[2], argv[3]);
    use_the_module();
    give_bad_arguments();

    OK(ippmd_prepare(agent, "{}", IPPMD_REPLACE, &late));
    ippmd_stop(agent);
    agent = NULL;
    CHECK(has_ended && informed);
    REFUSED(ippmd_apply(late), "operation-failed", "has stopped");
    ippmd_unsubscribe(stalls);
    free(state);
    ly_ctx_destroy(own);
    return 0;
}
