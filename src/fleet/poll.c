/* The two payloads share one checkpoint, so whichever begins to write discards the progress of the other. A note in
 * the state directory therefore says which of them a device is committed to, and no passing fault undoes it. */
#include "fleet/poll.h"

#include <errno.h>

#include "base/fileio.h"
#include "base/log.h"
#include "base/sha256.h"
#include "base/text.h"
#include "fetch/fetcher.h"
#include "fleet/template.h"

#define REFUSED_MARK " refused"

/* A file that holds the hash of the delta's URL, and so lapses with the running version. */
typedef struct Note {
    char *path;
    Label subject;
    bool present;
    bool refused; /* the server turned down the payload that we are committed to, in the last round that reached it */
} Note;

typedef struct Round {
    PollAttempt attempt;
    bool downloaded;
    PollInstall install;
    void *userdata;

    char *delta_url, *full_url;
    Note begun, faulty; /* what became of the delta */
} Round;

static void round_done(Round *r) {
    free(r->delta_url);
    free(r->full_url);
    free(r->begun.path);
    free(r->faulty.path);
}

static Note note_load(const Config *config, const char *name, const char *url) {
    Digest digest = sha256_of(url, strlen(url));
    Note n = {xasprintf("%s/%s", config->state_directory, name), format_hex(digest.bytes, 16), false, false};
    _cleanup_(buffer_done) Buffer text = {0};
    Error ignored;

    if (read_file(n.path, KIB, &text, &ignored) < 0)
        return n;

    /* Version 1.0 left it empty. */
    const char *rest = text.size > 0 ? startswith(buffer_string(&text), n.subject.s) : "";
    n.present = rest != NULL;
    n.refused = rest && startswith(rest, REFUSED_MARK);
    return n;
}

static void note_set(Note *n, bool present, bool refused) {
    _cleanup_free_ char *text = xasprintf("%s%s\n", n->subject.s, refused ? REFUSED_MARK : "");
    Error error;

    if (n->path == NULL || (present == n->present && refused == n->refused))
        return;
    n->present = present;
    n->refused = refused;
    if ((present ? write_file_atomic(n->path, text, strlen(text), 0644, &error) : remove_durably(n->path, &error)) < 0)
        log_warning("%s.", error.message);
}

static void delta_on_download(void *attempt) {
    Round *r = CONTAINER_OF(attempt, Round, attempt);

    r->downloaded = true;
    note_set(&r->begun, true, false);
}

static void full_on_download(void *attempt) {
    Round *r = CONTAINER_OF(attempt, Round, attempt);

    r->downloaded = true;
    note_set(&r->begun, false, false);
    note_set(&r->faulty, r->faulty.present, false);
}

static int try_url(Round *r, const char *url, bool may_be_missing, Error *error) {
    bool delta = url == r->delta_url;
    _cleanup_free_ char *fallback = delta && r->full_url ? xasprintf("FALLBACK_URL=%s", r->full_url) : NULL;
    _cleanup_(strv_freep) char **headers = NULL;

    strv_add(&headers, "IF_NEWER=1");
    if (may_be_missing)
        strv_add(&headers, "IF_PRESENT=1");
    if (fallback)
        strv_add(&headers, fallback);
    r->attempt = (PollAttempt){url, headers, delta ? delta_on_download : full_on_download, ERROR_NONE, 0, ""};
    r->downloaded = false;
    return r->install(r->userdata, &r->attempt, error);
}

typedef enum Verdict {
    VERDICT_SETTLED,     /* installed, or not needed */
    VERDICT_INTERRUPTED, /* by something that says nothing about the payload */
    VERDICT_REFUSED,     /* missing, or turned down before its first write */
    VERDICT_FAULTY,      /* its data does not make the image */
} Verdict;

static Verdict judge(const Round *r) {
    int status = r->attempt.http_status;

    switch (r->attempt.code) {
    case ERROR_NONE:
    case ERROR_NOT_ACTIVE:
        return VERDICT_SETTLED;
    case ERROR_NO_UPDATE:
        return status == 0 ? VERDICT_SETTLED : VERDICT_REFUSED;
    case ERROR_CANCELLED:
    case ERROR_BUSY:
    case ERROR_NEEDS_REBOOT:
        return VERDICT_INTERRUPTED;
    case ERROR_TRANSFER:
        return r->downloaded || status == 0 || http_status_is_transient(status) ? VERDICT_INTERRUPTED : VERDICT_REFUSED;
    case ERROR_OPERATION:
    case ERROR_OPERATION_HASH:
    case ERROR_TARGET_HASH:
    case ERROR_SOURCE:
    case ERROR_PAYLOAD_SIGNATURE:
    case ERROR_VERITY:
        return r->downloaded ? VERDICT_FAULTY : VERDICT_REFUSED;
    default:
        return r->downloaded ? VERDICT_INTERRUPTED : VERDICT_REFUSED;
    }
}

/* Returns 1 if it is the full payload's turn. */
static int try_delta(Round *r, Error *error) {
    bool hold_on = r->begun.present && !r->begun.refused;

    if (try_url(r, r->delta_url, !hold_on, error) < 0)
        return error->errnum == ENOENT ? 1 : -1; /* a local file */
    /* It may have been damaged on the way. Asking again costs only what came after the checkpoint. */
    if (r->attempt.code == ERROR_OPERATION_HASH && try_url(r, r->delta_url, false, error) < 0)
        return -1;

    Verdict verdict = judge(r);
    if (verdict == VERDICT_SETTLED || verdict == VERDICT_FAULTY)
        note_set(&r->begun, false, false);
    if (verdict == VERDICT_SETTLED || verdict == VERDICT_INTERRUPTED)
        return 0;
    if (verdict == VERDICT_FAULTY)
        note_set(&r->faulty, true, false);
    else if (r->begun.present && !r->begun.refused) {
        note_set(&r->begun, true, true);
        log_info("The delta is partly installed, so it is given up only if the next round is refused too.");
        return 0;
    }
    if (r->attempt.code != ERROR_NO_UPDATE)
        log_info("Trying the full payload. %s", r->attempt.message);
    return 1;
}

static int try_full(Round *r, bool may_be_missing, Error *error) {
    if (try_url(r, r->full_url, may_be_missing, error) < 0)
        return -1;

    Verdict verdict = judge(r);
    /* If this fared no better, the delta's refusal was not about the delta. */
    note_set(&r->begun, r->begun.present && verdict != VERDICT_SETTLED, false);
    if (verdict == VERDICT_REFUSED && r->faulty.present && !r->faulty.refused)
        note_set(&r->faulty, true, true);
    else if (verdict != VERDICT_INTERRUPTED)
        note_set(&r->faulty, false, false);
    return 0;
}

/* A server has nothing under such a name for the newest version. */
static bool is_per_version(const char *template) {
    return strstr(template, "{version}");
}

int poll_round(const Config *config, PollInstall install, void *userdata, Error *error) {
    _cleanup_(round_done) Round r = {.install = install, .userdata = userdata};
    const char *delta = config->poll.url, *full = config->poll.full_url;

    if (!delta && !full)
        return error_advise(error, ERROR_GENERIC, "set URL= in [Poll]", "%s names nothing to poll", config->path);
    if ((delta && template_expand(config, delta, &r.delta_url, error) < 0) ||
        (full && template_expand(config, full, &r.full_url, error) < 0))
        return -1;
    if (!delta || !full)
        return try_url(&r, delta ? r.delta_url : r.full_url, is_per_version(delta ? delta : full), error);

    r.begun = note_load(config, "begun-delta", r.delta_url);
    r.faulty = note_load(config, "faulty-delta", r.delta_url);
    int turn = r.faulty.present ? 1 : try_delta(&r, error);
    return turn > 0 ? try_full(&r, is_per_version(full), error) : turn;
}
