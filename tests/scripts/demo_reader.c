/* The application in ./dev demo: it has a near cache, and reads one key when it is told to.
 *
 *   demo_reader ENDPOINT GROUP KEY
 *
 * Each line of standard input is a number of reads. */
#include <covey/covey.h>
#include <err.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

static void read_key(covey_client *client, const char *group, const char *key, long times) {
    uint64_t hits_before = covey_client_near_stats(client).hits;
    covey_value *value = NULL;
    covey_error error = {0};
    for (long done = 0; done < times || !value; done++) {
        covey_value_release(value);
        if (covey_client_get(client, group, covey_text(key), &value, &error) != COVEY_OK)
            errx(1, "cannot get %s. %s", key, error.message);
    }
    printf("The application got %.*s. Reads: %ld, of them near hits: %" PRIu64 "\n",
           (int)covey_value_size(value), (const char *)covey_value_data(value), times,
           covey_client_near_stats(client).hits - hits_before);
    fflush(stdout);
    covey_value_release(value);
}

int main(int argc, char **argv) {
    covey_client *client;
    covey_error error;
    if (argc != 4)
        errx(2, "usage: demo_reader ENDPOINT GROUP KEY");
    if (covey_client_open(argv[1], &client, &error) != COVEY_OK ||
        covey_client_set_near_cache(client, 1 << 20, &error) != COVEY_OK)
        errx(1, "%s", error.message);
    for (char line[32]; fgets(line, sizeof line, stdin);)
        read_key(client, argv[2], argv[3], strtol(line, NULL, 10));
    covey_client_close(client);
    return 0;
}
