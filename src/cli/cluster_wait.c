/* `covey cluster --wait`: asks round after round, until the next node may be restarted.
 *
 * It asks the endpoints that it was given, and those of the members that they name. The members'
 * endpoints may be out of reach from here, so a member that has never answered is judged by what
 * the others say of it. They take a while to notice a failure, so then their word must hold for
 * that long. */
#include "cli/cli.h"

#include "base/thread.h"
#include "base/units.h"
#include "client/call.h"

#include <poll.h>
#include <stdlib.h>

#define DEFAULT_WAIT (60 * SECOND)
#define HEARSAY_TIME (3 * SECOND) /* longer than the default down_after */

enum { ASK_MS = 1000, BETWEEN_ROUNDS_MS = 100, MOST_CONTACTS = 1024 };

struct contact {
    char *endpoint;
    char *member; /* who listens there, by the member lists; NULL for a given endpoint */
    covey_client *client;
    bool has_answered;

    /* Of the latest round. */
    struct call query;
    const msgpack_object *view; /* NULL after a failure */
    covey_error failure;
    pthread_t thread;
    bool has_thread;
};

struct survey {
    const struct invocation *invocation;
    struct contact contacts[MOST_CONTACTS];
    size_t count;

    /* Of the latest round. */
    const msgpack_object *first_view;
    struct buffer obstacles; /* a line for each */
    struct buffer unasked;   /* the names of the members that are known from hearsay */
};

static struct contact *end_of(struct survey *survey) {
    return survey->contacts + survey->count;
}

static covey_status add_contact(struct survey *survey, covey_bytes endpoint,
                                const covey_bytes *member, covey_error *error) {
    if (survey->count == MOST_CONTACTS)
        return FAIL(error, COVEY_TOO_LARGE, "--wait asks %d nodes at most", MOST_CONTACTS);
    struct contact *contact = &survey->contacts[survey->count++];
    contact->endpoint = bytes_duplicate(endpoint);
    contact->member = member ? bytes_duplicate(*member) : NULL;
    if (!contact->endpoint || (member && !contact->member))
        return FAIL_MEMORY(error);
    covey_status status =
        connect_client(survey->invocation, contact->endpoint, &contact->client, error);
    if (status == COVEY_OK && !survey->invocation->flags[FLAG_TIMEOUT])
        covey_client_set_timeout(contact->client, ASK_MS);
    return status;
}

static covey_status add_given(struct survey *survey, covey_error *error) {
    covey_status status = COVEY_OK;
    const char *endpoint;
    for (size_t i = 0;
         status == COVEY_OK && (endpoint = client_endpoint_at(survey->invocation->client, i)); i++)
        status = add_contact(survey, covey_text(endpoint), NULL, error);
    return status;
}

static void *ask(void *argument) {
    struct contact *contact = argument;
    if (call_query(&contact->query, contact->client, "cluster", &contact->view,
                   &contact->failure) != COVEY_OK) {
        contact->view = NULL;
    } else if (contact->member && !bytes_are(field_text(contact->view, "node"), contact->member)) {
        /* An address that is private to the cluster may lead elsewhere from here. */
        error_format(&contact->failure, COVEY_UNAVAILABLE, "another node is at its endpoint");
        contact->view = NULL;
    }
    contact->has_answered |= contact->view != NULL;
    return NULL;
}

/* Side by side, so that silent nodes cost one timeout in all. */
static void ask_from(struct survey *survey, size_t first) {
    for (struct contact *at = survey->contacts + first; at < end_of(survey); at++) {
        at->has_thread = thread_start(&at->thread, "covey-ask", ask, at);
        if (!at->has_thread)
            ask(at);
    }
    for (struct contact *at = survey->contacts + first; at < end_of(survey); at++) {
        if (at->has_thread)
            pthread_join(at->thread, NULL);
    }
}

static bool has_view_of(struct survey *survey, const msgpack_object *node) {
    for (struct contact *at = survey->contacts; at < end_of(survey); at++) {
        if (at->view && bytes_equal(field_text(at->view, "node"), field_text(node, "name")))
            return true;
    }
    return false;
}

static struct contact *contact_at(struct survey *survey, const msgpack_object *node) {
    for (struct contact *at = survey->contacts; at < end_of(survey); at++) {
        if (bytes_are(field_text(node, "endpoint"), at->endpoint))
            return at;
    }
    return NULL;
}

/* The first view will do: where another names other members, that is an obstacle already. */
static covey_status add_members(struct survey *survey, covey_error *error) {
    const msgpack_object *nodes = read_field(survey->first_view, "nodes");
    covey_status status = COVEY_OK;
    for (size_t i = 0; i < read_length(nodes) && status == COVEY_OK; i++) {
        const msgpack_object *node = read_item(nodes, i);
        covey_bytes name = field_text(node, "name");
        if (view_is_member(node) && !has_view_of(survey, node) && !contact_at(survey, node))
            status = add_contact(survey, field_text(node, "endpoint"), &name, error);
    }
    return status;
}

static void note_silence(struct survey *survey, const struct contact *contact) {
    put_visible(&survey->obstacles, covey_text(contact->endpoint), false);
    buffer_print(&survey->obstacles, " cannot be asked (");
    put_visible(&survey->obstacles, covey_text(contact->failure.message), false);
    buffer_print(&survey->obstacles, ")\n");
}

/* A given endpoint must answer even if no member list names it: with discovery, a node that is
 * being restarted is not listed. */
static void judge_silences(struct survey *survey) {
    for (struct contact *at = survey->contacts; at < end_of(survey); at++) {
        if (!at->member && !at->view)
            note_silence(survey, at);
    }
    const msgpack_object *nodes = read_field(survey->first_view, "nodes");
    for (size_t i = 0; i < read_length(nodes); i++) {
        const msgpack_object *node = read_item(nodes, i);
        if (!view_is_member(node) || has_view_of(survey, node))
            continue;
        const struct contact *contact = contact_at(survey, node);
        if (contact && contact->member && contact->has_answered && !contact->view) {
            note_silence(survey, contact);
        } else {
            buffer_print(&survey->unasked, "%s", survey->unasked.size ? ", " : "");
            put_field(&survey->unasked, node, "name");
        }
    }
}

static void judge_views(struct survey *survey) {
    for (struct contact *at = survey->contacts; at < end_of(survey); at++) {
        if (!at->view)
            continue;
        view_put_obstacles(&survey->obstacles, at->view);
        /* Nodes that have not heard of each other are each settled. */
        if (!view_has_members_of(at->view, survey->first_view) ||
            !view_has_members_of(survey->first_view, at->view)) {
            buffer_print(&survey->obstacles, "nodes ");
            put_field(&survey->obstacles, survey->first_view, "node");
            buffer_print(&survey->obstacles, " and ");
            put_field(&survey->obstacles, at->view, "node");
            buffer_print(&survey->obstacles, " list different members\n");
        }
    }
}

/* Fails only where waiting would not help. */
static covey_status run_round(struct survey *survey, covey_error *error) {
    bool all_deny = true;
    ask_from(survey, 0);
    survey->first_view = NULL;
    for (struct contact *at = survey->contacts; at < end_of(survey); at++) {
        survey->first_view = survey->first_view ? survey->first_view : at->view;
        all_deny &= !at->view && at->failure.status == COVEY_DENIED;
    }
    if (all_deny)
        return FAIL(error, COVEY_DENIED, "%s", survey->contacts->failure.message);
    size_t asked = survey->count;
    covey_status status = add_members(survey, error);
    if (status != COVEY_OK)
        return status;
    ask_from(survey, asked);
    buffer_reset(&survey->obstacles);
    buffer_reset(&survey->unasked);
    judge_silences(survey);
    judge_views(survey);
    return survey->obstacles.failed || survey->unasked.failed ? FAIL_MEMORY(error) : COVEY_OK;
}

static covey_status run_rounds(struct survey *survey, micros wait, covey_error *error) {
    micros deadline = clock_now() + wait;
    for (micros clear_since = NEVER;; poll(NULL, 0, BETWEEN_ROUNDS_MS)) {
        micros began = clock_now();
        covey_status status = run_round(survey, error);
        clear_since = survey->obstacles.size ? NEVER : LESSER(clear_since, began);
        micros needed = survey->unasked.size ? HEARSAY_TIME : 0;
        if (status != COVEY_OK || began >= clear_since + needed || clock_now() >= deadline)
            return status;
    }
}

static enum exit_code report_obstacles(const struct survey *survey, micros wait) {
    const char *line = survey->obstacles.data;
    const char *end = line + survey->obstacles.size;
    covey_error error;
    error_format(&error, COVEY_TIMEOUT, "the cluster has not settled within %s",
                 units_write_duration(wait).text);
    print_error("%s:", error.message);
    for (const char *separator = ": "; line < end; separator = "; ") {
        int size = (int)((const char *)memchr(line, '\n', (size_t)(end - line)) - line);
        print_error("  %.*s", size, line);
        error_format(&error, COVEY_TIMEOUT, "%s%s%.*s", error.message, separator, size, line);
        line += size + 1;
    }
    print_json_failure(survey->invocation, &error);
    return EXIT_FAILED;
}

static enum exit_code report(const struct survey *survey, micros wait) {
    if (survey->obstacles.size)
        return report_obstacles(survey, wait);
    if (survey->unasked.size)
        print_error("warning: could not ask %.*s, and went by what the other nodes say",
                    (int)survey->unasked.size, survey->unasked.data);
    return view_print(survey->invocation, survey->first_view);
}

enum exit_code cluster_wait(const struct invocation *invocation) {
    covey_error error;
    uint64_t ms = 0;
    if (invocation->flags[FLAG_WAIT][0] &&
        flag_milliseconds(invocation, FLAG_WAIT, &ms, &error) != COVEY_OK)
        return report_failure(invocation, &error);
    micros wait = ms ? micros_from_ms(ms) : DEFAULT_WAIT;
    struct survey *survey = calloc(1, sizeof *survey);
    if (!survey)
        return report_no_memory(invocation);
    survey->invocation = invocation;
    covey_status status = add_given(survey, &error);
    if (status == COVEY_OK)
        status = run_rounds(survey, wait, &error);
    enum exit_code code =
        status == COVEY_OK ? report(survey, wait) : report_failure(invocation, &error);
    for (struct contact *at = survey->contacts; at < end_of(survey); at++) {
        call_free(&at->query);
        covey_client_close(at->client);
        free(at->endpoint);
        free(at->member);
    }
    buffer_free(&survey->obstacles);
    buffer_free(&survey->unasked);
    free(survey);
    return code;
}
