/* The client short of memory. Its nodes are in another process, so that they have enough. */
#include "unit/alloc_fault.h"
#include "unit/client_rig.h"

#include <signal.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

static struct endpoint endpoint;

static bool went_well(covey_status status) {
    assert_true(status == COVEY_OK || alloc_fault_happened());
    return status == COVEY_OK;
}

static void compute(void *context, covey_bytes key, covey_computation *computation) {
    (void)context;
    covey_computation_give(computation, key);
}

static void use(covey_client *client) {
    static unsigned round; /* a claim that could not be released would hold up the next */
    struct key fresh = key_of("key", round++);
    covey_bytes keys[] = {LITERAL("a"), LITERAL("b"), LITERAL("c"), LITERAL("d")};
    covey_result results[COUNT_OF(keys)];
    covey_value *value;
    bool swapped;
    char *json;
    if (went_well(covey_client_get(client, "g", keys[0], &value, NULL)))
        require_value(value, "a");
    went_well(covey_client_get_many(client, "g", keys, COUNT_OF(keys), results, NULL));
    covey_results_release(results, COUNT_OF(keys));
    if (went_well(covey_client_swap(client, "plain", keys[0], NULL, keys, 0, &swapped, &value, NULL,
                                    NULL)))
        require_value(value, "a");
    went_well(covey_client_delete(client, "plain", keys, COUNT_OF(keys), NULL, NULL));
    if (went_well(covey_client_get_or_set(client, "plain", covey_text(fresh.text), compute, NULL, 0,
                                          &value, NULL)))
        require_value(value, fresh.text);
    went_well(covey_client_cluster(client, &json, NULL));
    free(json);
}

static void open_and_use(const void *context) {
    (void)context;
    covey_client *client;
    alloc_fault_begin();
    if (went_well(covey_client_open(endpoint.text, &client, NULL))) {
        covey_client_set_timeout(client, 2000);
        went_well(covey_client_set_near_cache(client, MIB, NULL));
        use(client);
    }
    alloc_fault_end();
    if (client) {
        covey_client_set_timeout(client, FOREVER / MILLISECOND);
        require_get(client, "g", "again", "again");
    }
    covey_client_close(client);
}

TEST(a_client_fails_cleanly_and_works_again) {
    alloc_fault_run(open_and_use, NULL);
}

static _Noreturn void serve(int pipe) {
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    struct nodes nodes = {.count = 2, .option = "near_lease", .value = "20ms"};
    nodes_start(&nodes);
    require(write(pipe, &nodes.endpoints[0], sizeof endpoint) == sizeof endpoint);
    for (;;)
        pause();
}

int main(void) {
    int ends[2];
    require(pipe(ends) == 0);
    pid_t child = fork();
    if (child == 0)
        serve(ends[1]);
    close(ends[1]);
    require(child > 0 && read(ends[0], &endpoint, sizeof endpoint) == sizeof endpoint);
    const struct CMUnitTest tests[] = {cmocka_unit_test(a_client_fails_cleanly_and_works_again)};
    int failures = cmocka_run_group_tests(tests, NULL, NULL);
    kill(child, SIGKILL);
    waitpid(child, NULL, 0);
    return failures;
}
