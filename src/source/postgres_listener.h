/* Follows a source's `notify` channel on a thread and a connection of its own, and tells the host
 * of each change. Every call but listener_stop is thread-safe.
 *
 * Private to src/source. */
#ifndef COVEY_SOURCE_POSTGRES_LISTENER_H
#define COVEY_SOURCE_POSTGRES_LISTENER_H

#include "source/postgres_subscribe.h"

struct listener;

/* The job is that of a source_kind's `share`. NULL when out of memory, threads or descriptors. */
struct listener *listener_start(const struct job *job, struct silent_hosts *silent);
void listener_stop(struct listener *listener); /* takes NULL */

/* As a source_kind's `await_listening`. */
bool listener_await(struct listener *listener, micros deadline);

/* How often it has gone on to another primary, or to one that has restarted. */
unsigned listener_moves(const struct listener *listener);

/* Which keys it takes a payload to stand for. */
struct spelling listener_spelling(struct listener *listener);

/* Stands for the changes that the host has been told of so far. Take it before a query. */
uint64_t listener_mark(const struct listener *listener);

enum reading {
    READING_CURRENT,   /* it has the changes up to the mark, and later ones will be announced */
    READING_BEHIND,    /* from a standby that lacked some of them */
    READING_ELSEWHERE, /* from another server or database than the one that is listened to */
    READING_UNHEARD,   /* changes may be missed now */
};

/* Judges what was read from `server`. For a standby it may have to ask the primary for `*position`,
 * which is 0 at first, and must be passed again with the same mark. */
enum reading listener_judge(struct listener *listener, const struct job *job, uint64_t mark,
                            const struct server *server, uint64_t *position);

#endif
