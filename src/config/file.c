#include "config/file.h"

#include "config/document.h"
#include "config/message.h"

#include <errno.h>
#include <fcntl.h>
#include <unistd.h>

covey_status file_read(const char *path, const char *what, struct buffer *text,
                       covey_error *error) {
    int file = open(path, O_RDONLY | O_CLOEXEC | O_NOCTTY);
    int fault = file < 0 ? errno : 0;
    while (!fault && text->size <= DOCUMENT_MOST_BYTES && buffer_reserve(text, 16 * KIB)) {
        ssize_t got = read(file, text->data + text->size, 16 * KIB);
        if (got == 0)
            break;
        if (got > 0)
            text->size += (size_t)got;
        else if (errno != EINTR)
            fault = errno;
    }
    if (file >= 0)
        close(file);
    if (fault)
        return REFUSE(error, "cannot read %s: %s", what, strerror(fault));
    return text->failed ? FAIL_MEMORY(error) : COVEY_OK;
}
