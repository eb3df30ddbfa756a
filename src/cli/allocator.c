/* jemalloc reads its settings from this symbol; MALLOC_CONF in the environment overrides them.
 *
 * By default it keeps freed pages for ten seconds, and does not join small ones for a large value.
 * When the sizes of values shift, the process would hold twice its budget meanwhile. One arena,
 * because the thread that evicts an entry is seldom the one that made it. */
#include <covey/types.h>

COVEY_API const char *malloc_conf = "narenas:1,dirty_decay_ms:5";
