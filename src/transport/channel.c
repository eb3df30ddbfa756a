#include "transport/channel.h"

#include "base/bytes.h"
#include "transport/context.h"
#include "transport/greeting.h"

#include <errno.h>

#define DIAGNOSIS_TIMEOUT SECOND
#define CLOSED "closed the connection"

void channel_close(struct channel *channel) {
    dial_close(&channel->dial);
    channel->up = false;
}

/* Reads the monitor. Returns what has gone wrong, or DIAL_QUIET. */
static enum dial_event find_fault(struct channel *channel) {
    enum dial_event event;
    while ((event = dial_event(&channel->dial)) == DIAL_UP)
        channel->up = true;
    return event;
}

/* Returns false when it is time to give up, and true if an event may be ready. */
static bool await(struct channel *channel, micros deadline, int stop) {
    zmq_pollitem_t items[] = {
        {.socket = channel->dial.socket}, /* polling it lets it take in its connection */
        {.socket = channel->dial.monitor, .events = ZMQ_POLLIN},
        {.fd = stop, .events = ZMQ_POLLIN},
    };
    micros now = clock_now();
    if (now >= deadline)
        return false;
    int ready = zmq_poll(items, stop < 0 ? 2 : 3, clock_poll_ms(deadline, now));
    return ready < 0 ? errno == EINTR : !items[2].revents;
}

static covey_status give_up(struct channel *channel, const char *fault, covey_error *error) {
    channel_close(channel);
    return FAIL(error, COVEY_UNAVAILABLE, "%s", fault);
}

/* Waits until the channel is up, and gives DIAL_QUIET then or when it is time to give up. */
static enum dial_event shake_hands(struct channel *channel, micros deadline, int stop) {
    enum dial_event fault = DIAL_QUIET;
    while (!channel->up && fault == DIAL_QUIET && await(channel, deadline, stop))
        fault = find_fault(channel);
    return fault;
}

/* A server hangs up on a wrong server key, but so does one that is restarting. */
static bool hangs_up_again(void *zmq, const char *endpoint, const struct credentials *credentials,
                           micros deadline) {
    struct channel channel = {0};
    if (dial_open_once(&channel.dial, zmq, endpoint, credentials, NULL) != COVEY_OK)
        return false;
    enum dial_event fault = shake_hands(&channel, deadline, -1);
    bool hangs_up = !channel.up && (fault == DIAL_CLOSED || fault == DIAL_BROKEN);
    channel_close(&channel);
    return hangs_up;
}

const char *channel_plain_fault(enum dial_event fault, bool was_up) {
    if (was_up)
        return CLOSED;
    if (fault == DIAL_UNOPENED)
        return "cannot be reached (" OUT_OF_DESCRIPTORS ", or no network of that kind)";
    return fault == DIAL_REFUSED ? "has nothing listening" : NULL;
}

covey_status channel_explain_handshake(enum dial_event fault, void *zmq, const char *endpoint,
                                       const struct credentials *credentials, micros deadline,
                                       covey_error *error) {
    if (fault == DIAL_DENIED)
        return FAIL(error, COVEY_DENIED, "does not allow the public key %s",
                    credentials->own.public.text);
    deadline = LESSER(deadline, clock_now() + DIAGNOSIS_TIMEOUT);
    if (!hangs_up_again(zmq, endpoint, credentials, deadline))
        return FAIL(error, COVEY_UNAVAILABLE, CLOSED);
    enum greeting greeting = greeting_probe(zmq, endpoint, deadline);
    bool has_keys = curve_key_is_set(&credentials->server);
    if (greeting == GREETING_CURVE && has_keys) /* a proxy's backend may have only just returned */
        return hangs_up_again(zmq, endpoint, credentials, deadline)
                   ? FAIL(error, COVEY_DENIED, "has another server key than the one that was given")
                   : FAIL(error, COVEY_UNAVAILABLE, CLOSED);
    if (greeting == GREETING_CURVE)
        return FAIL(error, COVEY_DENIED, "needs a key and its server key, and none were given");
    if (greeting == GREETING_OPEN && has_keys)
        return FAIL(error, COVEY_DENIED, "uses no keys, and keys were given");
    return FAIL(error, COVEY_UNAVAILABLE, "failed the handshake (is it a ZeroMQ server?)");
}

covey_status channel_connect(struct channel *channel, void *zmq, const char *endpoint,
                             const struct credentials *credentials, micros deadline, int stop,
                             covey_error *error) {
    /* A failure while the channel was idle is not this call's failure, so connect again. */
    if (find_fault(channel) != DIAL_QUIET)
        channel_close(channel);
    covey_error cause;
    if (!channel->dial.socket &&
        dial_open_once(&channel->dial, zmq, endpoint, credentials, &cause) != COVEY_OK)
        return FAIL(error, COVEY_UNAVAILABLE, "cannot be reached (%s)", cause.message);
    enum dial_event fault = shake_hands(channel, deadline, stop);
    if (fault == DIAL_QUIET)
        return channel->up ? COVEY_OK : FAIL(error, COVEY_TIMEOUT, "does not answer");
    const char *plain = channel_plain_fault(fault, channel->up);
    if (plain)
        return give_up(channel, plain, error);
    channel_close(channel);
    return channel_explain_handshake(fault, zmq, endpoint, credentials, deadline, error);
}
