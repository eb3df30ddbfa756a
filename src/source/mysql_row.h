/* Reading the rows of a prepared statement whose result has been stored.
 *
 * Private to src/source. */
#ifndef COVEY_SOURCE_MYSQL_ROW_H
#define COVEY_SOURCE_MYSQL_ROW_H

#include "source/mysql_session.h"
#include "source/row.h"

/* As row_check_columns. */
covey_status my_check_columns(MYSQL_STMT *statement, covey_error *error);

/* Answers the load with the statement's rows. It does no I/O. */
void my_give_rows(MYSQL_STMT *statement, struct rows *rows);

#endif
