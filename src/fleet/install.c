/* The two payloads share one checkpoint, so whichever begins to write discards the progress of the other. A note in
 * the state directory therefore says which of them a device is committed to, and no passing fault undoes it. */
#include "fleet/install.h"

#include <errno.h>

#include "base/fileio.h"
#include "base/log.h"
#include "base/sha256.h"
#include "base/text.h"
#include "fetch/fetcher.h"

#define REFUSED_MARK " refused"

/* A file that holds the hash of the delta's URL, and so lapses with the running version. */
typedef struct Note {
    char *path;
    Label subject;
    bool present;
    bool refused; /* the server turned down the payload that we are committed to, in the last round that reached it */
} Note;

typedef struct Pair {
    Installer *installer;
    const EngineStatus *end; /* of the last attempt */
    const Sources *sources;
    Note begun, faulty; /* what became of the delta */
} Pair;

static void pair_done(Pair *p) {
    free(p->begun.path);
    free(p->faulty.path);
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

/* pair is NULL for an attempt that is not ours to choose for. */
static int follow(Installer *i, Pair *pair, bool delta, Error *error) {
    i->downloaded = false;
    for (;;) {
        int ended = i->engine->wait(i->engine, i->watch ? i->watch(i->userdata) : UINT64_MAX, error);

        if (ended != 0)
            return MIN(ended, 0);
        if (i->engine->status.status != STATUS_DOWNLOADING)
            continue;
        i->downloaded = true;
        if (pair)
            note_set(&pair->begun, delta, false);
        if (pair && !delta)
            note_set(&pair->faulty, pair->faulty.present, false);
    }
}

int installer_follow(Installer *i, Error *error) {
    return follow(i, NULL, false, error);
}

static void add_header(char ***headers, const char *key, const char *value) {
    _cleanup_free_ char *line = value ? xasprintf("%s=%s", key, value) : NULL;

    if (line)
        strv_add(headers, line);
}

static int try_url(Pair *p, const char *url, bool may_be_missing, Error *error) {
    Installer *i = p->installer;
    bool delta = url == p->sources->delta;
    _cleanup_(strv_freep) char **headers = NULL;

    i->took_full = !delta;
    for (size_t n = 0; n < strv_length(i->server->headers); n++)
        strv_add(&headers, i->server->headers[n]);
    add_header(&headers, "IF_NEWER", "1");
    add_header(&headers, "IF_PRESENT", may_be_missing ? "1" : NULL);
    add_header(&headers, "SWITCH_SLOT_ON_REBOOT", i->switch_slot ? NULL : "0");
    add_header(&headers, "FALLBACK_URL", delta ? p->sources->full : NULL);
    add_header(&headers, "AUTHORIZATION", server_authorization_for(i->server, url));
    return i->engine->apply(i->engine, url, headers, error) < 0 ? -1 : follow(i, p, delta, error);
}

typedef enum Fate {
    FATE_SETTLED,     /* installed, or not needed */
    FATE_INTERRUPTED, /* by something that says nothing about the payload */
    FATE_REFUSED,     /* missing, or turned down before its first write */
    FATE_FAULTY,      /* its data does not make the image */
} Fate;

static Fate judge(const Pair *p) {
    int status = p->end->http_status;
    bool downloaded = p->installer->downloaded;

    switch (p->end->code) {
    case ERROR_NONE:
    case ERROR_NOT_ACTIVE:
        return FATE_SETTLED;
    case ERROR_NO_UPDATE:
        return status == 0 ? FATE_SETTLED : FATE_REFUSED;
    case ERROR_CANCELLED:
    case ERROR_BUSY:
    case ERROR_NEEDS_REBOOT:
    case ERROR_DEFERRED:
    case ERROR_DECLINED:
        return FATE_INTERRUPTED;
    case ERROR_TRANSFER:
        return downloaded || status == 0 || http_status_is_transient(status) ? FATE_INTERRUPTED : FATE_REFUSED;
    case ERROR_OPERATION:
    case ERROR_OPERATION_HASH:
    case ERROR_TARGET_HASH:
    case ERROR_SOURCE:
    case ERROR_PAYLOAD_SIGNATURE:
    case ERROR_VERITY:
        return downloaded ? FATE_FAULTY : FATE_REFUSED;
    default:
        return downloaded ? FATE_INTERRUPTED : FATE_REFUSED;
    }
}

/* Returns 1 if it is the full payload's turn. */
static int try_delta(Pair *p, Error *error) {
    bool hold_on = p->begun.present && !p->begun.refused;

    if (try_url(p, p->sources->delta, !hold_on, error) < 0)
        return error->errnum == ENOENT ? 1 : -1; /* a local file */
    /* It may have been damaged on the way. Asking again costs only what came after the checkpoint. */
    if (p->end->code == ERROR_OPERATION_HASH && try_url(p, p->sources->delta, false, error) < 0)
        return -1;

    Fate fate = judge(p);
    if (fate == FATE_SETTLED || fate == FATE_FAULTY)
        note_set(&p->begun, false, false);
    if (fate == FATE_SETTLED || fate == FATE_INTERRUPTED)
        return 0;
    if (fate == FATE_FAULTY)
        note_set(&p->faulty, true, false);
    else if (p->begun.present && !p->begun.refused) {
        note_set(&p->begun, true, true);
        p->installer->undecided = true;
        log_info("The delta is partly installed, so it is given up only if the next round is refused too.");
        return 0;
    }
    if (p->end->code != ERROR_NO_UPDATE)
        log_info("Trying the full payload. %s", p->end->message);
    return 1;
}

static int try_full(Pair *p, Error *error) {
    if (try_url(p, p->sources->full, p->sources->full_may_be_missing, error) < 0)
        return -1;

    Fate fate = judge(p);
    /* If this fared no better, the delta's refusal was not about the delta. */
    note_set(&p->begun, p->begun.present && fate != FATE_SETTLED, false);
    if (fate == FATE_REFUSED && p->faulty.present && !p->faulty.refused)
        note_set(&p->faulty, true, true);
    else if (fate != FATE_INTERRUPTED)
        note_set(&p->faulty, false, false);
    return 0;
}

int installer_run(Installer *i, const Sources *s, Error *error) {
    _cleanup_(pair_done) Pair p = {.installer = i, .end = &i->engine->status, .sources = s};

    if (!s->full)
        return try_url(&p, s->delta, s->delta_may_be_missing, error);
    if (!s->delta)
        return try_url(&p, s->full, s->full_may_be_missing, error);

    p.begun = note_load(i->server->config, "begun-delta", i->subject ? i->subject : s->delta);
    p.faulty = note_load(i->server->config, "faulty-delta", i->subject ? i->subject : s->delta);
    int turn = p.faulty.present ? 1 : try_delta(&p, error);
    return turn > 0 ? try_full(&p, error) : turn;
}
