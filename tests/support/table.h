#pragma once

/* A BootTable in words, so that a back end's can be compared with its model's. */

#include <stdio.h>

#include "base/text.h"
#include "boot/state.h"

static inline const char *table_describe_slot(BootSlot s) {
    if (!s.enabled)
        return "bad";
    if (!s.trial)
        return s.exhausted ? "good, exhausted" : "good";
    return s.exhausted ? "trial, exhausted" : s.untried ? "trial, untried" : "trial";
}

static inline Label table_describe(const BootTable *t) {
    Label words;

    snprintf(words.s, sizeof(words.s), "A: %s; B: %s; first: %s%s%s", table_describe_slot(t->slots[0]),
             table_describe_slot(t->slots[1]), slot_name(t->first), t->set_this_boot ? ", set this boot" : "",
             t->unsettled ? ", unsettled" : "");
    return words;
}
