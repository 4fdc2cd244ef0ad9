/*
 * A NETCONF client on libnetconf2, the library under netopeer2-cli.
 *
 *     libnetconf2_client PORT USER PRIVATE_KEY CONFIG_XML FILTER_XML
 *
 * Connects to 127.0.0.1, loads the server's schemas, commits CONFIG_XML through candidate, and
 * prints what FILTER_XML selects. It then takes a partial lock on the STAMP tests, prints the reply,
 * and releases it. Any warning from libnetconf2 or libyang makes the exit status 1.
 */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <libssh/libssh.h>
#include <libyang/libyang.h>
#include <nc_client.h>

#define TIMEOUT_MS 60000
#define PARTIAL_LOCK "xmlns='urn:ietf:params:xml:ns:netconf:partial-lock:1.0'"

static int complaints;

static void complain(NC_VERB_LEVEL level, const char *message)
{
    (void)level;
    fprintf(stderr, "libnetconf2: %s\n", message);
    complaints++;
}

static void require(int condition, const char *step)
{
    if (!condition) {
        fprintf(stderr, "could not %s\n", step);
        exit(1);
    }
}

/* Logs in with libssh itself, which keeps the user's ~/.ssh out of the test. */
static ssh_session log_in(const char *port, const char *user, const char *key_file)
{
    ssh_session ssh = ssh_new();
    ssh_key key;
    int no = 0;

    ssh_options_set(ssh, SSH_OPTIONS_PROCESS_CONFIG, &no);
    ssh_options_set(ssh, SSH_OPTIONS_HOST, "127.0.0.1");
    ssh_options_set(ssh, SSH_OPTIONS_PORT_STR, port);
    ssh_options_set(ssh, SSH_OPTIONS_USER, user);
    require(ssh_connect(ssh) == SSH_OK, "connect");
    require(ssh_pki_import_privkey_file(key_file, NULL, NULL, NULL, &key) == SSH_OK, "read the key");
    require(ssh_userauth_publickey(ssh, NULL, key) == SSH_AUTH_SUCCESS, "log in");
    ssh_key_free(key);
    return ssh;
}

/* Runs one operation, and returns its output, which is NULL for <ok/>. */
static struct lyd_node *call(struct nc_session *session, struct nc_rpc *rpc, const char *step)
{
    struct lyd_node *envelope, *output;
    uint64_t id;

    require(nc_send_rpc(session, rpc, TIMEOUT_MS, &id) == NC_MSG_RPC, step);
    require(nc_recv_reply(session, rpc, id, TIMEOUT_MS, &envelope, &output) == NC_MSG_REPLY, step);
    if (!output && strcmp(LYD_NAME(lyd_child(envelope)), "ok") != 0) {
        lyd_print_file(stderr, envelope, LYD_XML, 0);
        require(0, step);
    }
    lyd_free_all(envelope);
    nc_rpc_free(rpc);
    return output;
}

/* Prints the <data> of a reply, once libyang has accepted every node under the server's schemas. */
static void print_data(const struct ly_ctx *schemas, const struct lyd_node *output)
{
    struct lyd_node *data;
    char *xml;

    require(output && !lyd_any_value_str(lyd_child(output), &xml) && xml, "find data in the reply");
    require(!lyd_parse_data_mem(schemas, xml, LYD_XML, LYD_PARSE_ONLY | LYD_PARSE_STRICT, 0, &data),
            "parse the data");
    lyd_print_file(stdout, data, LYD_XML, LYD_PRINT_WITHSIBLINGS);
    lyd_free_all(data);
    free(xml);
}

static void lock_and_unlock_tests(struct nc_session *session)
{
    const char *lock = "<partial-lock " PARTIAL_LOCK "><select>/stamp/*/test-session</select></partial-lock>";
    struct lyd_node *output = call(session, nc_rpc_act_generic_xml(lock, NC_PARAMTYPE_CONST), "lock a part");
    struct lyd_node *id;
    char unlock[200];

    require(output && !lyd_find_path(output, "lock-id", 1, &id), "find the lock-id");
    lyd_print_file(stdout, output, LYD_XML, 0);
    snprintf(unlock, sizeof unlock, "<partial-unlock " PARTIAL_LOCK "><lock-id>%s</lock-id></partial-unlock>",
             lyd_get_value(id));
    call(session, nc_rpc_act_generic_xml(unlock, NC_PARAMTYPE_CONST), "unlock a part");
    lyd_free_all(output);
}

int main(int argc, char **argv)
{
    struct nc_session *session;
    struct lyd_node *output;

    require(argc == 6, "run without PORT USER PRIVATE_KEY CONFIG_XML FILTER_XML");
    nc_client_init();
    nc_verbosity(NC_VERB_WARNING);
    nc_set_print_clb(complain);

    session = nc_connect_libssh(log_in(argv[1], argv[2], argv[3]), NULL);
    require(session != NULL, "open a session");

    call(session, nc_rpc_lock(NC_DATASTORE_CANDIDATE), "lock");
    call(session,
         nc_rpc_edit(NC_DATASTORE_CANDIDATE, NC_RPC_EDIT_DFLTOP_MERGE, NC_RPC_EDIT_TESTOPT_TESTSET,
                     NC_RPC_EDIT_ERROPT_ROLLBACK, argv[4], NC_PARAMTYPE_CONST),
         "edit");
    call(session, nc_rpc_commit(0, 0, NULL, NULL, NC_PARAMTYPE_CONST), "commit");
    call(session, nc_rpc_unlock(NC_DATASTORE_CANDIDATE), "unlock");
    output = call(session, nc_rpc_get(argv[5], NC_WD_UNKNOWN, NC_PARAMTYPE_CONST), "get");
    print_data(nc_session_get_ctx(session), output);
    lock_and_unlock_tests(session);

    lyd_free_all(output);
    nc_session_free(session, NULL);
    nc_client_destroy();
    return complaints > 0;
}
