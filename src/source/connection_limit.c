/* After a refusal, the source makes do with the connections that it has. A second later it asks for
 * more, one at a time.
 *
 * It also gives a full server one connection back. Otherwise the first busy source would keep them
 * all, and other groups, other nodes and the application would have none. */
#include "source/connection_limit.h"

#include "base/bytes.h"

#define PAUSE_AFTER_REFUSAL SECOND
#define FORGET_AFTER (10 * SECOND)
#define LOG_INTERVAL (60 * SECOND)

/* How long a source with no connection waits for a full server. It is longer than other sources
 * keep the connections that a burst has left over. */
#define WAIT_FOR_ROOM (3 * SECOND)

void limit_init(struct connection_limit *limit, const struct source_host *host,
                unsigned concurrency) {
    *limit = (struct connection_limit){.host = host, .concurrency = concurrency};
    pthread_mutex_init(&limit->lock, NULL);
}

void limit_free(struct connection_limit *limit) {
    pthread_mutex_destroy(&limit->lock);
}

void limit_opened(struct connection_limit *limit) {
    pthread_mutex_lock(&limit->lock);
    limit->most = GREATER(limit->most, limit->open); /* it may have begun before the refusal */
    limit->open++;
    limit->empty_since = 0;
    pthread_mutex_unlock(&limit->lock);
}

void limit_closed(struct connection_limit *limit) {
    pthread_mutex_lock(&limit->lock);
    limit->open--;
    pthread_mutex_unlock(&limit->lock);
}

bool limit_has_open(struct connection_limit *limit) {
    pthread_mutex_lock(&limit->lock);
    bool has_open = limit->open > 0;
    pthread_mutex_unlock(&limit->lock);
    return has_open;
}

static bool applies(const struct connection_limit *limit, micros now) {
    return limit->refused_at && now - limit->refused_at < FORGET_AFTER;
}

bool limit_refused(struct connection_limit *limit, const covey_error *cause, micros now) {
    bool is_full = cause->status == COVEY_OVERLOADED;
    pthread_mutex_lock(&limit->lock);
    unsigned open = limit->open;
    if (open > 0 || !limit->empty_since || !applies(limit, now))
        limit->empty_since = is_full ? now : 0;
    bool waits = open > 0 || (is_full && now - limit->empty_since < WAIT_FOR_ROOM);
    limit->most = is_full && open > 0 ? open - 1 : open;
    limit->refused_at = waits || is_full ? now : 0;
    bool is_news = waits && (!limit->logged_at || now - limit->logged_at > LOG_INTERVAL);
    if (is_news)
        limit->logged_at = now;
    pthread_mutex_unlock(&limit->lock);

    if (is_news)
        LOG_WARN(limit->host->log, "group %s: loads wait for a connection, as no more open: %s",
                 limit->host->group, cause->message);
    return waits;
}

unsigned limit_threads(struct connection_limit *limit, micros now) {
    pthread_mutex_lock(&limit->lock);
    unsigned most = !applies(limit, now)                            ? limit->concurrency
                    : now - limit->refused_at < PAUSE_AFTER_REFUSAL ? limit->most
                                                                    : limit->open + 1;
    pthread_mutex_unlock(&limit->lock);
    return LESSER(GREATER(most, 1), limit->concurrency);
}
