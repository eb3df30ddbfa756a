#include "wire/channel.h"

#include "base/bytes.h"

#include <errno.h>

void channel_release(struct channel *channel) {
    if (channel->holding)
        zmq_msg_close(&channel->frame);
    channel->holding = false;
}

void channel_close(struct channel *channel) {
    channel_release(channel);
    dial_close(&channel->dial);
    channel->up = false;
}

/* Reads the monitor. Returns what has gone wrong, or NULL. */
static const char *find_fault(struct channel *channel) {
    enum dial_event event;
    while ((event = dial_event(&channel->dial)) == DIAL_UP)
        channel->up = true;
    if (event == DIAL_QUIET)
        return NULL;
    if (channel->up)
        return "closed the connection";
    return event == DIAL_REFUSED ? "has nothing listening"
                                 : "failed the handshake (is it a ZeroMQ server?)";
}

/* Returns false when it is time to give up, and true if there may be news. */
static bool await(struct channel *channel, micros deadline, int stop) {
    zmq_pollitem_t items[] = {
        {.socket = channel->dial.socket, .events = channel->up ? ZMQ_POLLIN : 0},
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

covey_status channel_connect(struct channel *channel, void *zmq, const char *endpoint,
                             micros deadline, int stop, covey_error *error) {
    /* What went wrong while the channel lay unused says nothing about the present. */
    if (find_fault(channel))
        channel_close(channel);
    covey_error cause;
    if (!channel->dial.socket && dial_open(&channel->dial, zmq, endpoint, &cause) != COVEY_OK)
        return FAIL(error, COVEY_UNAVAILABLE, "cannot be reached (%s)", cause.message);
    while (!channel->up) {
        if (!await(channel, deadline, stop))
            return FAIL(error, COVEY_TIMEOUT, "does not answer");
        const char *fault = find_fault(channel);
        if (fault)
            return give_up(channel, fault, error);
    }
    return COVEY_OK;
}

static bool send_frame(void *socket, covey_bytes frame, int flags) {
    while (zmq_send(socket, frame.data, frame.size, flags | ZMQ_DONTWAIT) < 0) {
        if (errno != EINTR)
            return false;
    }
    return true;
}

covey_status channel_send(struct channel *channel, covey_bytes frame, covey_error *error) {
    if (send_frame(channel->dial.socket, bytes_of("", 0), ZMQ_SNDMORE) &&
        send_frame(channel->dial.socket, frame, 0))
        return COVEY_OK;
    int cause = errno;
    channel_close(channel);
    return FAIL(error, COVEY_UNAVAILABLE, "cannot be sent to (%s)", zmq_strerror(cause));
}

/* A message arrives whole, so once its first frame is here the others are too. */
static bool take_message(struct channel *channel) {
    channel_release(channel);
    zmq_msg_init(&channel->frame);
    channel->holding = true;
    for (;;) {
        bool received = zmq_msg_recv(&channel->frame, channel->dial.socket, ZMQ_DONTWAIT) >= 0;
        if (received ? !zmq_msg_more(&channel->frame) : errno != EINTR)
            return received;
    }
}

covey_status channel_receive(struct channel *channel, micros deadline, int stop, covey_bytes *frame,
                             covey_error *error) {
    if (!channel->up)
        return give_up(channel, "closed the connection", error);
    for (;;) {
        bool waiting = await(channel, deadline, stop);
        if (take_message(channel))
            break;
        const char *fault = find_fault(channel);
        /* A server may reply and leave between the two looks. The next use must not trust the
         * connection, but the frame has to outlive it. */
        if (fault && take_message(channel)) {
            dial_close(&channel->dial);
            channel->up = false;
            break;
        }
        if (fault)
            return give_up(channel, fault, error);
        if (!waiting)
            return FAIL(error, COVEY_TIMEOUT, "does not answer");
    }
    *frame = bytes_of(zmq_msg_data(&channel->frame), zmq_msg_size(&channel->frame));
    return COVEY_OK;
}
