#include "engine/hold.h"

#include <bsd/string.h>

#include "base/fileio.h"
#include "base/log.h"
#include "base/text.h"

const char *hook_stage_name(HookStage stage) {
    static const char *const names[N_HOOK_STAGES] = {"download", "switch", "reboot", "offer"};

    return names[stage];
}

const char *hook_answer_name(HookAnswer answer) {
    static const char *const names[N_HOOK_ANSWERS] = {"go", "pending", "later", "no"};

    return names[answer];
}

Hold hold_make(HookAnswer answer, HookStage stage, const char *hook, const char *reason) {
    Hold hold = {.answer = answer, .stage = stage};

    strlcpy(hold.hook, hook, sizeof(hold.hook));
    strlcpy(hold.reason, reason, sizeof(hold.reason));
    text_make_printable(hold.hook);
    text_make_printable(hold.reason);
    return hold;
}

void hold_to_error(const Hold *hold, Error *ret) {
    static const char *const advice[N_HOOK_STAGES] = {
        [HOOK_DOWNLOAD] = "try again when it agrees, or overrule it with 'update-enginectl apply --force'",
        [HOOK_SWITCH] = "the update is kept, so activate it when the hook agrees, or with "
                        "'update-enginectl activate --force'",
        [HOOK_REBOOT] = "wait, or reboot by hand",
        [HOOK_OFFER] = "wait until it agrees, or assign the update as forced and without confirmation",
    };
    bool no = hold->answer == HOOK_NO;

    error_advise(ret, no ? ERROR_DECLINED : ERROR_DEFERRED, advice[hold->stage], "the hook %s %s the %s: %s",
                 hold->hook, no ? "refuses" : "puts off", hook_stage_name(hold->stage), hold->reason);
}

static char *hold_path(void) {
    const char *folders = getenv("RUNTIME_DIRECTORY");

    return isempty(folders) ? NULL : xasprintf("%.*s/hold", (int) strcspn(folders, ":"), folders);
}

void hold_save(const Hold *hold) {
    _cleanup_free_ char *path = hold_path();
    _cleanup_free_ char *text =
        xasprintf("%u\n%u\n%s\n%s", (unsigned) hold->answer, (unsigned) hold->stage, hold->hook, hold->reason);
    Error error;

    if (path && (hold->answer >= HOOK_LATER ? write_file_atomic(path, text, strlen(text), 0644, &error)
                                            : remove_durably(path, &error)) < 0)
        log_warning("%s.", error.message);
}

Hold hold_load(void) {
    _cleanup_free_ char *path = hold_path();
    _cleanup_(buffer_done) Buffer text = {0};
    uint64_t answer, stage;
    Error ignored;

    if (!path || read_file(path, KIB, &text, &ignored) < 0)
        return (Hold){0};

    char *rest = (char *) text.data;
    if (!parse_u64(strsep(&rest, "\n"), &answer) || !parse_u64(strsep(&rest, "\n"), &stage) ||
        (answer != HOOK_LATER && answer != HOOK_NO) || stage >= N_HOOK_STAGES)
        return (Hold){0};

    const char *hook = strsep(&rest, "\n");
    return hold_make((HookAnswer) answer, (HookStage) stage, strempty(hook), strempty(rest));
}
