/* What the client must know of a request to send it and to repeat it. */
#ifndef COVEY_CLIENT_CALL_KIND_H
#define COVEY_CLIENT_CALL_KIND_H

enum call_kind {
    CALL_QUERY, /* about the node: it has no arguments and no options */
    CALL_GET,   /* the only one that can give COVEY_NOT_FOUND */
    CALL_GET_MANY,
    CALL_SET,        /* a write that must not be applied twice */
    CALL_INVALIDATE, /* one that may be: a delete or a flush */
};

#endif
