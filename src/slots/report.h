#pragma once

/* Puts the machine's answers and news into words: errors, the verdict, the last error and the journal. */

#include "slots/machine.h"

/* Fails unless the answer is yes. ANSWER_FORGETFUL needs a cause, and is report_forgetful()'s. */
int report_answer(Answer answer, const Facts *facts, const Event *event, Error *error);
/* The refusal of whatever has to wait for a merge. */
int report_merging(Error *error);
/* Turns the reason why the record cannot be kept into the refusal of an unattended install. */
int report_forgetful(Error *error);

/* Stores a new record in the state, with all that follows from its news. */
void report_record(State *state, const Record *record, const News *news, int booted);

/* The last error, which outlives the process. NULL clears it. */
void report_error(State *state, const Error *error);
int report_error_code(const State *state);
const char *report_error_message(const State *state);

const char *last_result_name(LastResult result);
