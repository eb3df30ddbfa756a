/* `set`, `delete` and `flush`. */
#include "node/desk.h"

#include <stdlib.h>

struct parked_write {
    struct write write;
    struct ticket ticket;
};

static void finish(struct task *task, struct turn *turn) {
    (void)turn;
    struct parked_write *parked = OWNER_OF(task, struct parked_write, write.done);
    struct write *write = &parked->write;
    struct buffer reply = {0};
    reply_begin(&reply, &parked->ticket.id, write->outcome.status);
    if (write->outcome.status == COVEY_OK) {
        put_map(&reply, 1);
        put_text(&reply, "unreached");
        put_names(&reply, write->unreached);
    } else {
        put_str(&reply, answer_message(&write->outcome));
    }
    ticket_reply(&parked->ticket, &reply);
    answer_release(&write->outcome);
    covey_names_destroy(write->unreached);
    free(parked);
}

/* One bad key refuses the whole write, so that it is never done in part. */
static covey_status read_keys(struct errand *errand, covey_bytes **keys) {
    const struct request *request = &errand->request;
    struct reader *reader = &errand->desk->reader;
    struct key_text *texts = reader_scratch(reader, (request->key_count + 1) * sizeof *texts);
    *keys = reader_scratch(reader, (request->key_count + 1) * sizeof **keys);
    covey_status status = texts && *keys ? COVEY_OK : FAIL_MEMORY(&errand->error);
    for (size_t i = 0; i < request->key_count && status == COVEY_OK; i++)
        status = request_key(request, i, &texts[i], &(*keys)[i], &errand->error);
    return status;
}

covey_status serve_write_request(struct errand *errand) {
    const struct request *request = &errand->request;
    struct desk *desk = errand->desk;
    covey_bytes *keys;
    covey_status status = read_keys(errand, &keys);
    if (status != COVEY_OK)
        return status;
    struct parked_write *parked = malloc(sizeof *parked);
    if (!parked)
        return FAIL_MEMORY(&errand->error);
    parked->write = (struct write){
        .done.run = finish,
        .group = errand->group,
        .kind = request->op == OP_SET      ? WRITE_SET
                : request->op == OP_DELETE ? WRITE_DELETE
                                           : WRITE_FLUSH,
        .keys = keys,
        .key_count = request->key_count,
        .value = request->value,
        .ttl = request->ttl ? request->ttl : TTL_OF_GROUP,
        .deadline = desk->turn.now + request->timeout,
    };
    LOG_TRACE(&desk->node->log, "%s %s %s", op_name(request->op), group_name(errand->group),
              request->key_count ? quote(keys[0]).text : "");
    ticket_take(&parked->ticket, errand);
    cluster_write(desk->node->cluster, &desk->turn, &parked->write);
    return COVEY_OK;
}
