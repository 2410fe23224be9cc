/* Prints the status, for people or as JSON. */
#include <inttypes.h>
#include <stdio.h>

#include "base/log.h"
#include "fetch/url.h"
#include "fleet/schedule.h"
#include "fleet/server.h"
#include "programs/ctl/ctl.h"

/* What the configuration and the state directory say of the server. The daemon knows nothing of it. */
typedef struct Fleet {
    char *server; /* or NULL */
    Contacts contacts;
} Fleet;

static Fleet find_fleet(const char *config_path) {
    _cleanup_(config_freep) Config *config = NULL;
    Error ignored;

    if (config_load(config_path, &config, &ignored) < 0 || !server_url(config))
        return (Fleet){0};

    const char *url = server_url(config);
    char *origin = url_is_http(url) ? url_origin(url) : NULL;
    /* A template in the host's name does not parse, and the rest of a URL may hold a secret. */
    return (Fleet){origin ? origin : xstrdup(strstr(url, "://") ? "as configured" : url), schedule_read(config)};
}

static void json_text(Buffer *b, const char *key, const char *value) {
    buffer_printf(b, "  \"%s\": ", key);
    json_append_string(b, value);
    buffer_printf(b, ",\n");
}

static const char *json_bool(bool value) {
    return value ? "true" : "false";
}

static void print_json(const RemoteState *s, const Fleet *fleet) {
    _cleanup_(buffer_done) Buffer b = {0};

    buffer_printf(&b, "{\n  \"status\": %d,\n", s->status);
    json_text(&b, "status_name", status_name(s->status));
    buffer_printf(&b, "  \"progress\": %.4f,\n  \"suspended\": %s,\n", s->progress, json_bool(s->suspended));
    json_text(&b, "partition", s->partition);
    buffer_printf(&b, "  \"bytes_done\": %" PRIu64 ",\n  \"bytes_total\": %" PRIu64 ",\n", s->bytes_done,
                  s->bytes_total);
    buffer_printf(&b, "  \"seconds_left\": %" PRId64 ",\n  \"last_error_code\": %d,\n", s->seconds_left, s->error_code);
    json_text(&b, "last_error_message", s->error_message);
    buffer_printf(&b, "  \"last_http_status\": %d,\n", s->http_status);
    buffer_printf(&b, "  \"max_bytes_per_second\": %" PRIu64 ",\n  \"retry_seconds\": %" PRIu64 ",\n",
                  s->max_bytes_per_second, s->retry_seconds);
    json_text(&b, "retry_reason", s->retry_reason);
    json_text(&b, "held_by", s->held_by);
    json_text(&b, "hold_stage", s->hold_stage);
    json_text(&b, "hold_answer", s->hold_answer);
    json_text(&b, "hold_reason", s->hold_reason);
    json_text(&b, "booted_slot", s->booted);
    json_text(&b, "active_slot", s->active);
    json_text(&b, "last_result", s->result);
    json_text(&b, "last_result_reason", s->reason);
    json_text(&b, "boot_error", s->boot_error);
    json_text(&b, "version", s->version);
    json_text(&b, "update_version", s->update_version);
    json_text(&b, "previous_version", s->previous_version);
    json_text(&b, "server", strempty(fleet->server));
    buffer_printf(&b, "  \"last_contact\": %jd,\n  \"next_contact\": %jd,\n", (intmax_t) fleet->contacts.last,
                  (intmax_t) fleet->contacts.next);

    buffer_printf(&b, "  \"slots\": {");
    for (int slot = 0; slot < N_SLOTS; slot++) {
        buffer_printf(&b, "%s\n    \"%s\": {\"booted\": %s, \"active\": %s, \"state\": ", slot > 0 ? "," : "",
                      slot_name(slot), json_bool(streq(s->booted, slot_name(slot))),
                      json_bool(streq(s->active, slot_name(slot))));
        json_append_string(&b, s->slot_states[slot]);
        buffer_printf(&b, ", \"version\": ");
        json_append_string(&b, s->slot_versions[slot]);
        buffer_printf(&b, "}");
    }
    buffer_printf(&b, "\n  },\n  \"metrics\": {");
    for (size_t i = 0; i < s->n_metrics; i++) {
        buffer_printf(&b, "%s\n    ", i > 0 ? "," : "");
        json_append_string(&b, s->metrics[i].name);
        buffer_printf(&b, ": %" PRIu64, s->metrics[i].value);
    }
    printf("%s\n  }\n}\n", buffer_string(&b));
}

static void print_status_line(const RemoteState *s) {
    printf("     Status: %s", activity_label(s->status, s->bytes_total));
    if (status_is_busy(s->status) && (s->status != STATUS_CLEANUP || s->bytes_total > 0))
        printf(" %s%s%d%%", s->partition, *s->partition ? " " : "", (int) (s->progress * 100));
    if (s->bytes_total > 0)
        printf(", %s of %s", format_size(s->bytes_done).s, format_size(s->bytes_total).s);
    if (s->suspended)
        printf(", suspended");
    else if (s->seconds_left > 0)
        printf(", %s left", format_duration((uint64_t) s->seconds_left).s);
    printf("\n");
}

static void print_fleet(const Fleet *fleet) {
    const Contacts *c = &fleet->contacts;
    time_t now = time(NULL);

    printf("     Server: %s\n", fleet->server);
    if (c->last == 0)
        printf("    Contact: none yet");
    else
        printf("    Contact: %s ago", format_duration((uint64_t) MAX(now - c->last, 0)).s);
    if (c->next >= now)
        printf(", the next is due in %s", format_duration((uint64_t) (c->next - now)).s);
    else if (c->next > c->last)
        printf(", the next was due %s ago", format_duration((uint64_t) (now - c->next)).s);
    printf("\n");
}

static void print_text(const RemoteState *s, const Fleet *fleet) {
    print_status_line(s);
    if (*s->retry_reason)
        printf("   Retrying: in %s. %s\n", format_duration(s->retry_seconds).s, s->retry_reason);
    if (*s->held_by)
        printf("    Held by: %s, before the %s (%s): %s\n", s->held_by, s->hold_stage, s->hold_answer, s->hold_reason);
    if (s->max_bytes_per_second > 0)
        printf(" Rate limit: %s/s\n", format_size(s->max_bytes_per_second).s);
    printf("Last result: %s\n", s->result);
    if (*s->reason && !streq(s->reason, s->error_message))
        printf("     Reason: %s\n", s->reason);
    if (s->error_code != ERROR_NONE)
        printf("%11s: %s (%d)\n",
               remote_code_is_success(s->error_code) || s->error_code == ERROR_DEFERRED ? "Note" : "Last error",
               s->error_message, s->error_code);
    if (*s->boot_error)
        printf("    Problem: %s\n", s->boot_error);
    if (fleet->server)
        print_fleet(fleet);

    printf("\nSLOT  STATE    RUNNING  BOOTS NEXT  VERSION\n");
    for (int slot = 0; slot < N_SLOTS; slot++) {
        const char *name = slot_name(slot);
        printf("%-4s  %-7s  %-7s  %-10s  %s\n", name, s->slot_states[slot], streq(s->booted, name) ? "yes" : "-",
               streq(s->active, name) ? "yes" : "-", *s->slot_versions[slot] ? s->slot_versions[slot] : "-");
    }
}

int verb_status(Remote *r, const Arguments *a) {
    Error error;

    if (remote_load(r, &error) < 0)
        return log_failure(&error);

    Fleet fleet = find_fleet(a->config_path);
    (a->json ? print_json : print_text)(&r->state, &fleet);
    free(fleet.server);
    return EXIT_SUCCESS;
}
