#include "service/get.h"

#include "base/bounds.h"
#include "cache/budget.h"
#include "cache/client_lease.h"
#include "cache/read.h"
#include "service/context.h"
#include "wire/request.h"

#include <assert.h>
#include <stdlib.h>

/* No answer has the status COVEY_OK without a value. */
static bool is_unanswered(const struct get_item *item) {
    return item->answer.status == COVEY_OK && !item->answer.entry;
}

/* What the answer takes in a msgpack reply; for a failure, a little more. */
static size_t reply_size(const struct answer *answer) {
    if (answer->status == COVEY_NOT_FOUND || !answer->entry)
        return 1;
    size_t size = answer->entry->value_size;
    return size + (answer_failed(answer) ? 24 : size <= UINT8_MAX ? 2 : size <= UINT16_MAX ? 3 : 5);
}

enum { REPLY_HEAD = 8 };

static covey_status check_reply_size(size_t size, covey_error *error) {
    return size <= LIMIT_REPLY
               ? COVEY_OK
               : FAIL(error, COVEY_TOO_LARGE, "the reply would be over %zu MiB: ask for fewer keys",
                      LIMIT_REPLY / MIB);
}

static void write_log_line(const struct service *service, struct group *group, covey_bytes key,
                           const struct answer *answer) {
    static const char *const ways[] = {[VIA_CACHE] = "hit",
                                       [VIA_HOT] = "hit on a hot copy",
                                       [VIA_PEER] = "from a peer",
                                       [VIA_SOURCE] = "after a load"};
    const char *way = answer_failed(answer) ? "failed"
                      : answer->token       ? "a token to compute it"
                                            : ways[answer->via];
    log_line(service->log, COVEY_LOG_DEBUG, "get %s %s: %s, %s%s, owner %s", group_name(group),
             quote(key).text, covey_status_name(answer->status), way,
             answer->stale ? ", stale" : "", cache_owner(group, key).text);
}

static inline void log_get(const struct service *service, struct group *group, covey_bytes key,
                           const struct answer *answer) {
    if (log_wants(service->log, COVEY_LOG_DEBUG))
        write_log_line(service, group, key, answer);
}

void get_release(struct get *get) {
    for (size_t i = 0; i < get->count; i++)
        answer_release(&get->items[i].answer);
}

/* A key of a parked get that was not a hit. */
struct miss {
    struct read read;
    struct parked_get *get;
    size_t index; /* of its item */
};

/* After the misses come the items (unless there is only one), the handler's state and the keys. */
struct parked_get {
    struct list link; /* in the caller's list */
    struct parked_gets *caller;
    struct service *service;
    const struct get_handler *handler;
    struct open_request request;
    uint64_t holder;
    micros began;
    atomic_size_t reply_size;
    struct get_charge charge;
    atomic_uint fetched_bytes;
    atomic_uint loaded_bytes;
    atomic_uint open; /* misses with no answer yet */
    uint16_t item_count;
    uint16_t miss_count;
    struct miss misses[];
};

static_assert(LIMIT_KEYS <= UINT16_MAX, "the counts above are too narrow");

static size_t items_size(size_t item_count) {
    return item_count > 1 ? item_count * sizeof(struct get_item) : 0;
}

static struct get_item *items_of(struct parked_get *parked) {
    return (struct get_item *)(void *)&parked->misses[parked->miss_count];
}

static char *state_of(struct parked_get *parked) {
    return (char *)items_of(parked) + items_size(parked->item_count);
}

static void finish(struct parked_get *parked, micros now) {
    struct get_item lone;
    struct get get = {.group = parked->misses[0].read.group,
                      .items = parked->item_count > 1 ? items_of(parked) : &lone,
                      .count = parked->item_count,
                      .holder = parked->holder,
                      .size = parked->reply_size};
    if (parked->caller) { /* first, for the handler may let go of the caller */
        pthread_mutex_lock(&parked->caller->lock);
        list_remove(&parked->link);
        pthread_mutex_unlock(&parked->caller->lock);
    }
    for (struct miss *miss = parked->misses; miss < parked->misses + parked->miss_count; miss++)
        get.items[miss->index] =
            (struct get_item){miss->read.key, miss->read.answer, miss->read.hash};
    covey_error error;
    bool fits = check_reply_size(get.size, &error) == COVEY_OK;
    parked->handler->finish(state_of(parked), &get, fits ? NULL : &error, now);

    struct open_request request = parked->request;
    get_release(&get);
    group_unpin_arrived(get.group, parked->loaded_bytes);
    group_unpin_hits(get.group, parked->fetched_bytes);
    group_discharge(get.group, parked->charge);
    free(parked);
    service_close_request(request);
}

/* A get is charged for no more hits than the largest reply holds, although it holds their keys too.
 * So an idle group takes any get. */
static size_t cap_hits(size_t size, size_t held) {
    return LESSER(size, LIMIT_REPLY - LESSER(held, LIMIT_REPLY));
}

/* Counts a value that has to wait for the other keys, or puts a refusal in its place. */
static void pin(struct parked_get *parked, struct read *read) {
    size_t size = answer_value_size(&read->answer);
    bool is_loaded = read->answer.via == VIA_SOURCE;
    atomic_uint *held = is_loaded ? &parked->loaded_bytes : &parked->fetched_bytes;
    size_t hits = (size_t)parked->charge.hits + parked->fetched_bytes;
    if (!is_loaded)
        size = cap_hits(size, hits);
    if (is_loaded ? group_pin_arrived(read->group, size, *held)
                  : group_pin_hits(read->group, size, hits)) {
        *held += (unsigned)size;
        return;
    }
    answer_release(&read->answer);
    read->answer = answer_failure(COVEY_OVERLOADED, "too many values are waiting in group %s",
                                  group_name(read->group));
    group_count(read->group, COUNTER_OVERLOADS, 1);
}

static void miss_answered(struct task *task, struct deferred_work *work) {
    struct miss *miss = OWNER_OF(task, struct miss, read.done);
    struct parked_get *parked = miss->get;
    struct read *read = &miss->read;
    if (parked->open > 1 && parked->reply_size + reply_size(&read->answer) <= LIMIT_REPLY)
        pin(parked, read);
    log_get(parked->service, read->group, read->key, &read->answer);
    if (parked->holder) {
        /* The client counts from its request, and this thread may have read the clock before then.
         */
        work->now = GREATER(work->now, parked->began);
        read->answer.lease =
            client_lease_grant(work, read->group, read->key, &read->answer, parked->holder);
    }
    /* Past the limit the reply is lost anyway, so the values need not be held. */
    size_t size = reply_size(&read->answer);
    if (atomic_fetch_add(&parked->reply_size, size) + size > LIMIT_REPLY)
        answer_release(&read->answer);
    if (--parked->open == 0)
        finish(parked, work->now);
}

/* Makes a record with room for the get, unless its group is at a limit. */
static covey_status admit(const struct get *get, size_t miss_count, struct parked_get **record,
                          covey_error *error) {
    size_t size = sizeof(struct parked_get) + miss_count * sizeof(struct miss) +
                  items_size(get->count) + get->handler->state_size;
    size_t hit_items = (get->count - miss_count) * sizeof(struct get_item);
    size_t hits = hit_items;
    for (const struct get_item *item = get->items; item < get->items + get->count; item++) {
        if (is_unanswered(item))
            size += item->key.size;
        else
            hits += item->key.size + reply_size(&item->answer);
    }
    struct get_charge charge = {(uint32_t)(size - hit_items), (uint32_t)cap_hits(hits, 0)};
    if (!group_admit(get->group, charge))
        return FAIL(error, COVEY_OVERLOADED, TOO_MANY_WAITING, group_name(get->group));
    *record = malloc(size);
    if (!*record) {
        group_discharge(get->group, charge);
        return FAIL_MEMORY(error);
    }
    **record = (struct parked_get){.caller = get->caller,
                                   .handler = get->handler,
                                   .holder = get->holder,
                                   .reply_size = get->size,
                                   .charge = charge,
                                   .open = (unsigned)miss_count,
                                   .item_count = (uint16_t)get->count,
                                   .miss_count = (uint16_t)miss_count};
    return COVEY_OK;
}

/* Moves the get's answers and the keys of its misses into the record. */
static void fill_record(struct parked_get *parked, struct get *get, micros deadline) {
    char *key_space = state_of(parked) + get->handler->state_size;
    struct miss *miss = parked->misses;
    for (size_t i = 0; i < get->count; i++) {
        struct get_item *item = &get->items[i];
        if (!is_unanswered(item)) {
            items_of(parked)[i].answer = item->answer;
            item->answer.entry = NULL;
            continue;
        }
        *miss++ = (struct miss){.read = {.done.run = miss_answered,
                                         .group = get->group,
                                         .hold = get->hold,
                                         .key = bytes_copy(key_space, item->key),
                                         .deadline.due = deadline},
                                .get = parked,
                                .index = i};
        key_space += item->key.size;
    }
}

/* Once the last read has begun, another thread may finish the get and free the record. The caller's
 * lock is held until then, so that parked_gets_cancel sees only reads that have begun. */
static void start_reads(struct parked_get *parked, struct deferred_work *work) {
    struct parked_gets *caller = parked->caller;
    if (caller) {
        pthread_mutex_lock(&caller->lock);
        list_append(&caller->list, &parked->link);
    }
    for (struct miss *miss = parked->misses, *end = miss + parked->miss_count; miss < end; miss++)
        cache_read(work, &miss->read);
    if (caller)
        pthread_mutex_unlock(&caller->lock);
}

static covey_status park(struct service *service, struct deferred_work *work, struct get *get,
                         size_t miss_count, covey_error *error) {
    struct parked_get *parked = NULL;
    covey_status status = admit(get, miss_count, &parked, error);
    if (!parked)
        return status;
    status = get->handler->park(state_of(parked), get, error);
    if (status != COVEY_OK) {
        group_discharge(get->group, parked->charge);
        free(parked);
        return status;
    }
    parked->service = service;
    parked->began = work->now;
    parked->request = service_open_request(service);
    fill_record(parked, get, work->now + (get->timeout ? get->timeout : DEFAULT_TIMEOUT));
    get->is_parked = true;
    start_reads(parked, work);
    return COVEY_OK;
}

static void note_refusal(const struct service *service, const struct get *get, size_t miss_count) {
    group_count(get->group, COUNTER_GETS, miss_count);
    group_count(get->group, COUNTER_OVERLOADS, miss_count);
    for (const struct get_item *item = get->items; item < get->items + get->count; item++) {
        if (is_unanswered(item))
            log_get(service, get->group, item->key, &(struct answer){.status = COVEY_OVERLOADED});
    }
}

inline bool service_hit(struct service *service, struct deferred_work *work, struct group *group,
                        struct get_item *item) {
    if (!key_is_valid(item->key))
        return false;
    uint64_t hash = item->hash ? item->hash : cache_hash(group, item->key);
    if (!cache_hit(work, group, item->key, hash, &item->answer))
        return false;
    log_get(service, group, item->key, &item->answer);
    return true;
}

static void prefetch(const struct get *get, size_t first) {
    uint64_t hashes[PREFETCH_KEYS];
    struct get_item *items = &get->items[first];
    size_t count = LESSER(get->count - first, PREFETCH_KEYS);
    for (size_t i = 0; i < count; i++)
        hashes[i] = items[i].hash = cache_hash(get->group, items[i].key);
    cache_prefetch(get->group, hashes, count, 0);
}

static void refuse_key(const struct service *service, struct get_item *item) {
    covey_error error;
    key_check(item->key, &error);
    service_log_refusal(service, &error);
    item->answer = answer_from_error(&error);
}

static void answer_without_waiting(struct service *service, struct deferred_work *work,
                                   struct group *group, struct get_item *item) {
    if (cache_answer_at_once(work, group, item->key, &item->answer))
        log_get(service, group, item->key, &item->answer);
    else
        item->answer = answer_ask_again();
}

/* False for a miss. */
static inline bool answer_at_once(struct service *service, struct deferred_work *work,
                                  const struct get *get, struct get_item *item) {
    if (is_unanswered(item) && !service_hit(service, work, get->group, item)) {
        if (!key_is_valid(item->key))
            refuse_key(service, item);
        else if (get->at_once)
            answer_without_waiting(service, work, get->group, item);
        else
            return false;
    }
    if (get->holder)
        item->answer.lease =
            client_lease_grant(work, get->group, item->key, &item->answer, get->holder);
    return true;
}

/* For a get that has misses, or whose reply is too large. */
static covey_status park_or_refuse(struct service *service, struct deferred_work *work,
                                   struct get *get, size_t miss_count, covey_error *error) {
    covey_status status = check_reply_size(get->size, error);
    if (status == COVEY_OK)
        status = park(service, work, get, miss_count, error);
    if (status == COVEY_OVERLOADED)
        note_refusal(service, get, miss_count);
    if (status != COVEY_OK)
        get_release(get);
    return status;
}

covey_status service_get(struct service *service, struct deferred_work *work, struct get *get,
                         covey_error *error) {
    size_t miss_count = 0;
    size_t size = REPLY_HEAD;
    get->holder = get->lease ? client_lease_holder(get->group, get->lease) : 0;
    for (size_t i = 0; i < get->count && size <= LIMIT_REPLY; i++) {
        if (i % PREFETCH_KEYS == 0 && get->count > 1)
            prefetch(get, i);
        if (answer_at_once(service, work, get, &get->items[i]))
            size += reply_size(&get->items[i].answer);
        else
            miss_count++;
    }
    get->is_parked = false;
    get->size = size;
    return miss_count == 0 && size <= LIMIT_REPLY
               ? COVEY_OK
               : park_or_refuse(service, work, get, miss_count, error);
}

void parked_gets_init(struct parked_gets *gets) {
    pthread_mutex_init(&gets->lock, NULL);
    list_init(&gets->list);
}

void parked_gets_destroy(struct parked_gets *gets) {
    pthread_mutex_destroy(&gets->lock);
}

bool parked_gets_any(struct parked_gets *gets) {
    pthread_mutex_lock(&gets->lock);
    bool any = !list_is_empty(&gets->list);
    pthread_mutex_unlock(&gets->lock);
    return any;
}

size_t parked_gets_cancel(struct parked_gets *gets, struct deferred_work *work,
                          const covey_error *why, size_t enough) {
    struct answer failure =
        why ? answer_from_error(why) : answer_failure(COVEY_UNAVAILABLE, "the caller has gone");
    size_t keys = 0;
    pthread_mutex_lock(&gets->lock);
    for (struct list *at = gets->list.next; at != &gets->list && keys < enough; at = at->next) {
        struct parked_get *parked = OWNER_OF(at, struct parked_get, link);
        for (size_t i = 0; i < parked->miss_count; i++)
            cache_cancel(work, &parked->misses[i].read, &failure);
        keys += parked->item_count;
    }
    pthread_mutex_unlock(&gets->lock);
    answer_release(&failure);
    return keys;
}
