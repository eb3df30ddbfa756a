#include "unit/cache_rig.h"

#include "unit/check.h"

#include <stdio.h>
#include <stdlib.h>

static void take_loads(void *context, struct group *group, struct list *loads) {
    (void)group;
    list_move(&((struct cache_rig *)context)->loads, loads);
}

static void ignore_wake(void *context) {
    (void)context;
}

static void reprioritize(void *context, struct group *group, covey_load *load) {
    (void)group, (void)load;
    ((struct cache_rig *)context)->reprioritized++;
}

static struct route route(void *context, covey_bytes key, bool from_peer) {
    (void)context;
    return *(const char *)key.data == '@' && !from_peer
               ? (struct route){ROUTE_PEER, THE_PEER, .may_lease = true}
               : (struct route){.kind = ROUTE_HERE};
}

static void take_peer_reads(void *context, struct deferred_work *work, struct list *peer_reads) {
    (void)work;
    list_move(&((struct cache_rig *)context)->peer_reads, peer_reads);
}

struct cache_rig *cache_rig_new(struct policy policy) {
    struct cache_rig *rig = calloc(1, sizeof *rig);
    list_init(&rig->loads);
    list_init(&rig->peer_reads);
    rig->cache =
        cache_new(&(struct cache_host){take_loads, ignore_wake, rig, NULL, reprioritize}, 4, 1);
    cache_set_peers(rig->cache, &(struct cache_peers){
                                    .route = route, .send_reads = take_peer_reads, .context = rig});
    work_begin(&rig->work, rig->cache, SECOND);
    policy.memory = policy.memory ? policy.memory : MIB;
    policy.max_value = policy.max_value ? policy.max_value : MIB;
    policy.ttl = policy.ttl ? policy.ttl : NEVER;
    rig->group = cache_reserve_group(rig->cache, "g");
    group_open(&rig->work, rig->group, &(struct group_settings){policy, .has_source = true});
    return rig;
}

void cache_rig_destroy(struct cache_rig *rig) {
    cache_stop(&rig->work);
    for (struct list *at; (at = list_take(&rig->peer_reads));)
        cache_answered(&rig->work, OWNER_OF(at, struct peer_read, link), NULL);
    cache_loaded(&rig->work, &rig->loads);
    work_finish(&rig->work);
    assert_int_equal(rig_counter(rig, COUNTER_WAITING_BYTES), 0);
    for (size_t i = 0; i < rig->get_count; i++) {
        assert_true(rig->gets[i].done);
        answer_release(&rig->gets[i].read.answer);
    }
    cache_destroy(rig->cache);
    free(rig);
}

void rig_wait(struct cache_rig *rig, micros duration) {
    micros end = rig->work.now + duration;
    while (cache_alarm(rig->cache) <= end) {
        rig->work.now = GREATER(rig->work.now, cache_alarm(rig->cache));
        cache_tick(&rig->work);
        work_finish(&rig->work);
    }
    rig->work.now = end;
}

uint64_t rig_counter(struct cache_rig *rig, enum counter counter) {
    struct counters counters;
    group_counters(rig->group, &counters);
    return counters.values[counter];
}

static void get_done(struct task *task, struct deferred_work *work) {
    (void)work;
    struct get *get = OWNER_OF(task, struct get, read.done);
    assert_false(get->done);
    get->done = true;
}

struct get *rig_read(struct cache_rig *rig, const char *key, struct read like) {
    assert_true(rig->get_count < MOST_GETS);
    struct get *get = &rig->gets[rig->get_count++];
    snprintf(get->key, sizeof get->key, "%s", key);
    get->read = like;
    get->read.done.run = get_done;
    get->read.group = rig->group;
    get->read.key = covey_text(get->key);
    get->read.deadline.due = rig->work.now + (like.deadline.due ? like.deadline.due : 60 * SECOND);
    cache_read(&rig->work, &get->read);
    work_finish(&rig->work);
    return get;
}

struct get *rig_get(struct cache_rig *rig, const char *key) {
    return rig_read(rig, key, (struct read){0});
}

void rig_delete(struct cache_rig *rig, const char *key) {
    struct effect effect = {0};
    cache_delete(&rig->work, rig->group, covey_text(key), &effect);
    buffer_free(&effect.holders);
}

size_t rig_pending(const struct list *list) {
    size_t count = 0;
    LIST_EACH (at, list)
        count++;
    return count;
}

covey_load *rig_next_load(struct cache_rig *rig) {
    assert_false(list_is_empty(&rig->loads));
    return OWNER_OF(rig->loads.next, covey_load, link);
}

void rig_loaded(struct cache_rig *rig, covey_load *load) {
    struct list loads;
    list_init(&loads);
    list_remove(&load->link);
    list_append(&loads, &load->link);
    cache_loaded(&rig->work, &loads);
    work_finish(&rig->work);
}

void rig_give(struct cache_rig *rig, const char *value) {
    covey_load *load = rig_next_load(rig);
    if (value && strcmp(value, "!") == 0)
        covey_load_fail(load, "the source is down");
    else if (value)
        covey_load_give(load, covey_text(value));
    rig_loaded(rig, load);
}

struct peer_read *rig_next_peer_read(struct cache_rig *rig) {
    assert_false(list_is_empty(&rig->peer_reads));
    return OWNER_OF(rig->peer_reads.next, struct peer_read, link);
}

void rig_answer(struct cache_rig *rig, const char *value, struct answer like) {
    struct peer_read *peer_read = rig_next_peer_read(rig);
    list_remove(&peer_read->link);
    like.status = value ? COVEY_OK : COVEY_NOT_FOUND;
    like.entry = value ? entry_new(peer_read->key, covey_text(value)) : NULL;
    if (value && !like.entry)
        like.status = COVEY_OVERLOADED;
    like.via = VIA_PEER;
    like.expires = like.expires ? like.expires : NEVER;
    cache_answered(&rig->work, peer_read, &like);
    answer_release(&like);
    work_finish(&rig->work);
}

struct quoted outcome(const struct get *get) {
    struct quoted out;
    const struct answer *answer = &get->read.answer;
    if (get->done && answer->status == COVEY_OK && !answer->same)
        snprintf(out.text, sizeof out.text, "%.*s%s", (int)answer->entry->value_size,
                 (const char *)entry_value(answer->entry).data, answer->stale ? " (stale)" : "");
    else
        snprintf(out.text, sizeof out.text, "[%s]",
                 !get->done     ? "waiting"
                 : answer->same ? "same"
                                : covey_status_name(answer->status));
    return out;
}
