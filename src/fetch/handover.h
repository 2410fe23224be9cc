#pragma once

/* Carries a request's options to the network child, and there makes the parent's credentials look like files. */

#include "fetch/fetcher.h"
#include "net/message.h"

void handover_put(Buffer *setup, const FetchOptions *options);

/* In the child, before the filter, which lets it make no file. */
int handover_prepare(Error *error);
/* What the result points to lasts as long as the process. */
FetchOptions handover_take(Message *setup);
