/* The smallest host in C. It commits a configuration, and prints each STAMP result until its standard input ends.
 *
 *   cc in_process.c $(pkg-config --cflags --libs ippmd) -o host
 *   ./host "state-dir = 'state'" "$(cat loopback.xml)"
 */
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>

#include <ippmd.h>

static void or_exit(const ippmd_error *error)
{
    if (error) {
        fprintf(stderr, "%s%s%s\n", error->message, error->path ? " at " : "", error->path ? error->path : "");
        exit(1);
    }
}

static void print_result(void *context, const ippmd_notification *result, const ippmd_error *error)
{
    (void)context;
    or_exit(error);
    char *sent, *received;
    or_exit(ippmd_notification_value(result, "sent-packets", &sent));
    or_exit(ippmd_notification_value(result, "rcv-packets", &received));
    printf("%s of %s probes were answered\n", received, sent);
    fflush(stdout);
    ippmd_free(sent);
    ippmd_free(received);
}

int main(int argc, char **argv)
{
    if (argc != 3) {
        fprintf(stderr, "usage: %s SETTINGS CONFIGURATION\n", argv[0]);
        return 2;
    }
    signal(SIGPIPE, SIG_IGN);
    ippmd_agent *agent;
    ippmd_subscription *results;
    ippmd_edit *edit;
    or_exit(ippmd_start(argv[1], IPPMD_JSON, NULL, 0, &agent));
    or_exit(ippmd_subscribe(agent, "/ippmd-stamp:stamp-result", print_result, NULL, &results));
    or_exit(ippmd_prepare(agent, argv[2], IPPMD_REPLACE, &edit));
    /* Here the firmware's other parts would prepare theirs. If one refused, ippmd_abort() would end the edit. */
    or_exit(ippmd_apply(edit));
    while (getchar() != EOF)
        continue;
    ippmd_unsubscribe(results);
    ippmd_stop(agent);
    return 0;
}
