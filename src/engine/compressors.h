#pragma once

/* The pre-flight check of a delta that was made with --recompress. */

#include "base/gate.h"
#include "engine/plan.h"

/* Tries this device's compressors on each payload's sample. Where one differs or memory is short, it refuses the
 * payload, or if that has a FALLBACK_URL, notes the operations that are to come from there. It blocks. */
int compressors_check(Plan *plan, Gate *gate, Error *error);
