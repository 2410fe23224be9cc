#pragma once

#include "base/child.h"

/* Commands on the control socket. Its end of file means "kill". */
#define SUPERVISOR_STOP 'S'
#define SUPERVISOR_CONTINUE 'C'

/* The process between us and a child, called right after fork(). It adopts orphans, so that none escapes,
 * and answers with one ChildResult on the control socket when all are gone. */
_Noreturn void supervisor_run(const ChildSpec *spec, int control_fd, int output_fd, int status_fd);
