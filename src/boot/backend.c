#include "boot/backend.h"

#include <stdarg.h>
#include <stdio.h>

#include "base/text.h"

int boot_slot_named(const BootContext *c, const char *name) {
    for (int slot = 0; slot < N_SLOTS; slot++)
        if (c->names[slot] && streq(c->names[slot], name))
            return slot;
    return SLOT_NONE;
}

void boot_warn(char ***warnings, const char *format, ...) {
    char sentence[1024];
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(sentence, sizeof(sentence), format, arguments);
    va_end(arguments);
    strv_add(warnings, text_make_printable(sentence));
}

void boot_warn_error(char ***warnings, const Error *error) {
    _cleanup_free_ char *sentence = error_sentence(error);

    strv_add(warnings, sentence);
}
