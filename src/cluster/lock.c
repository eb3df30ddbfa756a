#include "cluster/lock.h"

#include "cache/cache.h"
#include "cluster/fence.h"
#include "cluster/ownership.h"
#include "cluster/peer_events.h"
#include "cluster/route_write.h"

void cluster_lock_init(struct cluster *cluster, const struct log *host_log) {
    pthread_mutex_init(&cluster->lock, NULL);
    cluster->log = (struct log){log_keep, &cluster->lines, COVEY_LOG_INFO};
    cluster->host_log = host_log;
}

void cluster_lock_destroy(struct cluster *cluster) {
    pthread_mutex_destroy(&cluster->lock);
}

void cluster_lock(struct cluster *cluster) {
    pthread_mutex_lock(&cluster->lock);
}

void cluster_settle(struct cluster *cluster, struct deferred_work *work) {
    struct membership *membership = cluster->membership;
    while (membership->changed && !membership->stopped) {
        membership->changed = false;
        peers_settle(cluster, work);
        ownership_settle(cluster, work);
        fence_settle(cluster, work);
        writes_resume(cluster, work);
    }
}

void cluster_unlock(struct cluster *cluster, struct deferred_work *work) {
    if (work)
        cluster_settle(cluster, work);
    struct buffer lines = cluster->lines;
    cluster->lines = (struct buffer){0};
    pthread_mutex_unlock(&cluster->lock);
    if (work)
        cache_make_room(work);
    log_replay(cluster->host_log, &lines);
}
