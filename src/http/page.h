/* The build makes these from status.html, status.css and status.js. */
#ifndef COVEY_HTTP_PAGE_H
#define COVEY_HTTP_PAGE_H

#include "base/bytes.h"

extern const covey_bytes status_html, status_css, status_js;

#endif
