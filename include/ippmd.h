/* ippmd, a network measurement agent, inside a C or C++ program. docs/embedding.md is the guide.
 *
 * Errors
 *   A function that can fail returns NULL, or an error that the caller frees with ippmd_error_free(). Its last
 *   argument then points to NULL, if it is for a result. A panic of the Rust code is such an error: it never unwinds
 *   into the caller. Running out of memory ends the process.
 *
 * Ownership
 *   Text is UTF-8 and ends in a NUL. ippmd copies what it is given, and keeps only callbacks and their contexts.
 *   What a function gives is the caller's, and its comment says how to free it. What a callback is given is valid
 *   until it returns. Freeing NULL does nothing. NULL for any other pointer is an error, unless a comment allows it.
 *
 * Threads
 *   Any thread may call any function, several at once, and each may block. A calling thread needs 2 MiB of stack.
 *   Nothing may use a thing during or after the call that frees it, except that callbacks may use the agent until
 *   ippmd_stop() returns. Callbacks run on ippmd's threads or the caller's, and must return: no longjmp, exception or
 *   pthread_exit. Do not cancel a thread that is in a call. The child of a fork() must not use its parent's agent.
 *
 * The process
 *   ippmd handles no signals. Its threads inherit the signal mask of the thread that makes the call which starts
 *   them. Ignore SIGPIPE. The agent raises the soft limit on open files, so a descriptor can be too high for select().
 *
 * Data
 *   What ippmd is given may be XML or JSON (RFC 7951), of at most 32 MiB. An XPath has module names as its prefixes.
 *   A path with a name that the modules lack is an error, except in ippmd_notification_value().
 */
#ifndef IPPMD_H
#define IPPMD_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

typedef struct ippmd_agent ippmd_agent;
typedef struct ippmd_edit ippmd_edit;
typedef struct ippmd_reply ippmd_reply;
typedef struct ippmd_subscription ippmd_subscription;

/* An rpc-error (RFC 6241, Section 4.3). Only ippmd makes one. */
typedef struct ippmd_error {
    const char *tag;     /* Such as "invalid-value" */
    const char *app_tag; /* Or NULL */
    const char *path;    /* The node at fault, or NULL */
    const char *message; /* For whoever made the request. It may quote a secret of that request, so do not log it. */
} ippmd_error;

void ippmd_error_free(ippmd_error *error);

/* Frees text that a function has given. */
void ippmd_free(char *text);

/* Has `log` called with each line of the log of every agent, for the life of the process. It can be set once.
 * `priority` is LOG_ERR, LOG_WARNING or LOG_INFO of <syslog.h>. `log` must return at once, and call nothing here. */
ippmd_error *ippmd_log_to(void (*log)(void *context, int priority, const char *line), void *context);

/* --- The host's own YANG modules --- */

/* A module, and the code behind its top-level nodes. The agent validates, stores and serves its configuration.
 * The callbacks deal in JSON. They may run at once on several threads, and may call only ippmd_reply_set() and
 * ippmd_notify(), the latter once ippmd_start() has given the agent. Each may be NULL. Nodes that the module augments
 * into others do not reach them. */
typedef struct ippmd_module {
    const char *yang;
    void *context;
    /* Does all that can fail for a new configuration. It returns 0, or refuses with a message in `reply`.
     * After 0, exactly one of `apply` and `abort` gets what it has left in `plan`.
     * It also runs within ippmd_start(). A refusal there is logged, and each later commit offers it again. */
    int (*prepare)(void *context, const char *configuration, void **plan, ippmd_reply *reply);
    void (*apply)(void *context, void *plan);
    void (*abort)(void *context, void *plan);
    /* Puts the module's state in `reply`. If that does not fit the module, all of it is left out, and that is logged. */
    void (*state)(void *context, ippmd_reply *reply);
    /* Runs the RPC or action at `path`. It returns 0 with any output in `reply`, which has the form of `input`, or
     * fails with a message in `reply`. */
    int (*invoke)(void *context, const char *path, const char *input, const char *user, ippmd_reply *reply);
} ippmd_module;

ippmd_error *ippmd_reply_set(ippmd_reply *reply, const char *text);

/* Sends a notification of one of these modules, inside its ancestors if it has any. */
ippmd_error *ippmd_notify(ippmd_agent *agent, const char *notification);

/* --- Start and stop --- */

/* The form in which an agent gives data. */
enum { IPPMD_XML = 0, IPPMD_JSON = 1 };

/* Starts an agent, which resumes its stored configuration. `settings` is the text of a settings file. With
 * "netconf.enabled = false" in it, the host is the only manager. `modules` may be NULL if `module_count` is 0. */
ippmd_error *ippmd_start(const char *settings, int encoding, const ippmd_module *modules, size_t module_count,
                         ippmd_agent **agent);

/* Ends every test, records the last results, and frees the agent. No callback may call it, and none but `log` runs
 * after it. It aborts a prepared edit and ends the subscriptions, which the caller still has to free. They first get
 * what has been published. The results of the intervals that the stop cuts short go only to the history. */
void ippmd_stop(ippmd_agent *agent);

/* For a watchdog. It returns once the threads that measure and record have shown that they are not stuck. After an
 * error, stop the agent and start another: all that was applied is stored. */
ippmd_error *ippmd_check(ippmd_agent *agent);

/* --- Edits --- */

/* The edit is added to the configuration, or is the whole of it. Tests that it leaves alone go on undisturbed. */
enum { IPPMD_MERGE = 0, IPPMD_REPLACE = 1 };

/* Does all of an edit that can fail, and changes nothing that can be seen. `config` has top-level nodes, as the
 * <config> of an <edit-config> does. While one edit is prepared, another is refused as "in-use". */
ippmd_error *ippmd_prepare(ippmd_agent *agent, const char *config, int default_operation, ippmd_edit **edit);

/* Puts the edit into effect, and frees it even on an error. Nothing can refuse it: an error says that the agent has
 * stopped or failed, or that the edit is in effect and the disk has failed. */
ippmd_error *ippmd_apply(ippmd_edit *edit);

/* Leaves everything as it was, and frees the edit. */
void ippmd_abort(ippmd_edit *edit);

/* --- Reads and calls. Free what they give with ippmd_free(). --- */

/* The configuration as it was set; state; or state and the configuration with its defaults. */
enum { IPPMD_CONFIG = 0, IPPMD_STATE = 1, IPPMD_ALL = 2 };

/* The nodes that `xpath` selects, with their ancestors. With NULL, all. */
ippmd_error *ippmd_get(ippmd_agent *agent, int content, const char *xpath, char **data);

/* The value of one leaf, or NULL if it is not there. A test's health is at
 * "/ippmd-results:tests/test[protocol='stamp'][id='1']/health". */
ippmd_error *ippmd_value(ippmd_agent *agent, const char *xpath, char **value);

/* Runs an RPC, or an action inside its ancestors. The reply has the same form, with the output for the input. */
ippmd_error *ippmd_call(ippmd_agent *agent, const char *operation, char **reply);

/* --- Notifications: results, alarms and changes of health --- */

/* Only ippmd makes one. */
typedef struct ippmd_notification {
    int64_t time_ns;     /* Its eventTime, since 1970 */
    const char *name;    /* Such as "ippmd-stamp:stamp-result" */
    const char *content; /* The notification, inside its ancestors if it has any */
} ippmd_notification;

/* One of `notification` and `error` is NULL. An error is the last call: the agent has stopped or failed, or the
 * subscriber has fallen so far behind that it would miss one. It may call any function but ippmd_stop(), and may
 * end no subscription but its own. */
typedef void ippmd_subscriber(void *context, const ippmd_notification *notification, const ippmd_error *error);

/* Has `subscriber` called, in order and on a thread of its own, with each later notification for which `xpath`
 * holds. With NULL, with all. An agent can have 64 subscriptions. */
ippmd_error *ippmd_subscribe(ippmd_agent *agent, const char *xpath, ippmd_subscriber *subscriber, void *context,
                             ippmd_subscription **subscription);

/* Ends the subscription and frees it. It waits for a call of the subscriber that is under way on another thread. */
void ippmd_unsubscribe(ippmd_subscription *subscription);

/* The value of one leaf, or NULL if it is not there. `xpath` starts at the notification, as "health" does.
 * Free it with ippmd_free(). */
ippmd_error *ippmd_notification_value(const ippmd_notification *notification, const char *xpath, char **value);

#ifdef __cplusplus
}
#endif

#endif
