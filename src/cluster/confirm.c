#include "cluster/confirm.h"

#include "cache/client_recall.h"

#include <stdlib.h>

struct pending_confirmation {
    struct recall_wait wait;
    struct reply_path *path;
    uint64_t id;
    bool is_drop;
    bool can_pass_wait_on;
    bool leased;
    bool gave;
};

static void put_result(struct buffer *frame, const struct pending_confirmation *pending,
                       micros left) {
    reply_begin(frame, &pending->id, COVEY_OK);
    put_map(frame, 1 + (size_t)pending->is_drop + (left > 0));
    if (pending->is_drop) {
        put_bool_field(frame, "leased", pending->leased);
        put_bool_field(frame, "gave", pending->gave);
    } else {
        put_bool_field(frame, "recalled", true);
    }
    if (left > 0)
        put_duration_field(frame, "wait", left);
}

static void reply(struct task *task, struct deferred_work *work) {
    struct pending_confirmation *pending = OWNER_OF(task, struct pending_confirmation, wait.done);
    struct buffer frame = {0};
    micros left = time_left(pending->wait.until, work->now);
    if (left > 0 && !pending->can_pass_wait_on)
        reply_failure(&frame, &pending->id, COVEY_UNAVAILABLE, NODE_IS_STOPPING);
    else
        put_result(&frame, pending, left);
    pending->path->send(pending->path, &frame);
    pending->path->release(pending->path);
    free(pending);
}

void confirm(const struct incoming_call *incoming, const struct confirmation *confirmation) {
    struct deferred_work *work = incoming->work;
    const msgpack_object *patience = read_field(incoming->request->fields, "patience");
    struct pending_confirmation *pending = malloc(sizeof *pending);
    if (pending)
        *pending = (struct pending_confirmation){
            .wait = {.done.run = reply,
                     .not_before = patience ? 0 : confirmation->fence,
                     .give_up_at =
                         patience ? micros_after(work->now, read_duration(patience)) : NEVER},
            .path = incoming->path,
            .id = incoming->request->id,
            .is_drop = incoming->request->op == PEER_DROP,
            .can_pass_wait_on = patience != NULL,
            .leased = confirmation->leased,
            .gave = confirmation->gave};
    bool waits = confirmation->group &&
                 clients_recall(work, confirmation->group, confirmation->keys,
                                confirmation->key_count, pending ? &pending->wait : NULL);
    if (!pending)
        incoming_refuse(incoming, COVEY_OVERLOADED, "out of memory");
    else if (!waits)
        reply(&pending->wait.done, work);
}
