#pragma once

/* The processors that this process may run on. */

unsigned cpu_count(void);
