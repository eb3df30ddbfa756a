/* Peers that are at fault, or are not who they were taken for. The frames are msgpack, in octal. */
#include "unit/check.h"
#include "unit/cluster_rig.h"

#include "base/bounds.h"

struct forgery {
    enum peer_op op;
    covey_status status;
    covey_bytes result;
};

static void forge_reply(void *context, struct rig_node *to, enum peer_op op,
                        struct message *message) {
    const struct forgery *forgery = context;
    struct reply reply;
    if (!message->is_reply || op != forgery->op)
        return;
    assert_int_equal(reply_decode(&to->rig->reader, buffer_bytes(&message->frame), &reply, NULL),
                     COVEY_OK);
    buffer_reset(&message->frame);
    reply_begin(&message->frame, &reply.id, forgery->status);
    buffer_append(&message->frame, forgery->result.data, forgery->result.size);
    message->forged = true;
}

/* What a client is told of a delete to which the owner gives this reply. */
static covey_status delete_with_reply(covey_status status, covey_bytes result) {
    struct forgery forgery = {PEER_WRITE, status, result};
    struct cluster_rig *rig = cluster_rig_new((struct policy){0});
    rig->intercept = forge_reply;
    rig->context = &forgery;
    int key = cluster_rig_key_of(&rig->nodes[0], &rig->nodes[1]);
    status = cluster_rig_await(cluster_rig_write(&rig->nodes[0], WRITE_DELETE, key, 1));
    cluster_rig_destroy(rig);
    return status;
}

#define UNREACHED "\201\251unreached"

TEST(a_write_never_comes_to_not_found) {
    assert_int_equal(delete_with_reply(COVEY_NOT_FOUND, LITERAL("\300")), COVEY_UNAVAILABLE);
}

TEST(only_what_can_be_a_name_is_passed_on_as_unreached) {
    assert_int_equal(delete_with_reply(COVEY_OK, LITERAL(UNREACHED "\221\241c")), COVEY_OK);
    const covey_bytes results[] = {LITERAL(UNREACHED "\221\240"), LITERAL(UNREACHED "\221\241\377"),
                                   LITERAL(UNREACHED "\221\242c\0")};
    for (size_t i = 0; i < COUNT_OF(results); i++)
        assert_int_equal(delete_with_reply(COVEY_OK, results[i]), COVEY_UNAVAILABLE);
}

/* Reading names takes quadratic time, under the cluster's lock. */
TEST(more_names_than_there_can_be_nodes_are_not_read) {
    struct buffer result = {0};
    buffer_print(&result, UNREACHED);
    put_array(&result, LIMIT_NAMES + 1);
    for (size_t i = 0; i <= LIMIT_NAMES; i++)
        put_text(&result, "c");
    assert_int_equal(delete_with_reply(COVEY_OK, buffer_bytes(&result)), COVEY_UNAVAILABLE);
    buffer_free(&result);
}

/* The others go on dialling the wrong name for a while, and reach the node that has the right one.
 */
TEST(a_node_settles_where_a_misnamed_one_has_just_run) {
    struct cluster_rig *rig = cluster_rig_new((struct policy){0});
    struct rig_node *node = &rig->nodes[1];
    for (const char *name = "xb"; *name; name++) {
        cluster_rig_stop(node);
        node->name[0] = *name;
        assert_int_equal(cluster_rig_start(node, ALL_NODES), COVEY_OK);
        cluster_rig_wait(rig, 3 * SECOND);
    }
    cluster_rig_settle(rig);
    cluster_rig_read_all(rig);
    cluster_rig_destroy(rig);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_write_never_comes_to_not_found),
        cmocka_unit_test(only_what_can_be_a_name_is_passed_on_as_unreached),
        cmocka_unit_test(more_names_than_there_can_be_nodes_are_not_read),
        cmocka_unit_test(a_node_settles_where_a_misnamed_one_has_just_run),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
