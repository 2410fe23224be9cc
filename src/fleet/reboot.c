#include "fleet/reboot.h"

#include <stdio.h>
#include <time.h>

#include "base/bus.h"
#include "base/loop.h"
#include "base/text.h"

#define MINUTES_PER_DAY (24 * 60)

static unsigned minutes_until(TimeWindow window, time_t now) {
    struct tm local;

    localtime_r(&now, &local);
    unsigned since_start =
        ((unsigned) (local.tm_hour * 60 + local.tm_min) + MINUTES_PER_DAY - window.start) % MINUTES_PER_DAY;
    return since_start < (window.end + MINUTES_PER_DAY - window.start) % MINUTES_PER_DAY
               ? 0
               : MINUTES_PER_DAY - since_start;
}

static void find_time_obstacle(const Config *config, Obstacle *o) {
    TimeWindow w = config->poll.window;
    time_t now = time(NULL);

    /* systemd moves a clock that was never set up to its own build date, which is still before the image's. */
    if (now < CLOCK_PLAUSIBLE || (uint64_t) now < config->build_time) {
        snprintf(o->what, sizeof(o->what), "the clock to be set: it says %s, which is before this system was built",
                 format_date(now).s);
        return;
    }
    o->seconds_left = UINT64_C(60) * minutes_until(w, now);
    if (o->seconds_left > 0)
        snprintf(o->what, sizeof(o->what), "the window from %02u:%02u to %02u:%02u", w.start / 60, w.start % 60,
                 w.end / 60, w.end % 60);
}

/* logind itself lets root pass every lock before systemd 257, and weak ones since. */
static int find_inhibitor(sd_bus *bus, Obstacle *o, Error *error) {
    _cleanup_(sd_bus_error_free) sd_bus_error failure = SD_BUS_ERROR_NULL;
    _cleanup_(sd_bus_message_unrefp) sd_bus_message *reply = NULL;
    const char *what, *who, *why, *mode;

    if (sd_bus_call_method(bus, LOGIND_MANAGER, "ListInhibitors", &failure, &reply, "") < 0) {
        /* A stand-in for logind may know nothing of locks. */
        if (sd_bus_error_has_name(&failure, SD_BUS_ERROR_UNKNOWN_METHOD))
            return 0;
        return error_advise(error, ERROR_GENERIC, "reboot by other means",
                            "logind does not tell whether a reboot is inhibited (%s)", strempty(failure.message));
    }

    int r = sd_bus_message_enter_container(reply, 'a', "(ssssuu)");
    while (r > 0 && (r = sd_bus_message_read(reply, "(ssssuu)", &what, &who, &why, &mode, NULL, NULL)) > 0)
        if (strstr(what, "shutdown") && startswith(mode, "block")) {
            snprintf(o->what, sizeof(o->what), "%.200s, which inhibits it: %.200s", who, why);
            return 0;
        }
    return r < 0 ? error_errno(error, ERROR_GENERIC, r, "cannot read logind's inhibitors") : 0;
}

/* Returns 1 if there were hooks, and all agree. */
static int ask_hooks(sd_bus *bus, Obstacle *o, Error *error) {
    _cleanup_(sd_bus_error_free) sd_bus_error failure = SD_BUS_ERROR_NULL;
    _cleanup_(sd_bus_message_unrefp) sd_bus_message *call = NULL;
    _cleanup_(sd_bus_message_unrefp) sd_bus_message *reply = NULL;
    const char *answer, *hook, *reason;
    int r;

    /* Without a limit, because the daemon has one for each hook. */
    if ((r = sd_bus_message_new_method_call(bus, &call, BUS_NAME, BUS_PATH, BUS_INTERFACE, "AskBeforeReboot")) >= 0 &&
        (r = sd_bus_call(bus, call, UINT64_MAX, &failure, &reply)) >= 0)
        r = sd_bus_message_read(reply, "sss", &answer, &hook, &reason);
    /* A daemon of version 1.0 has no hooks. */
    if (sd_bus_error_has_name(&failure, SD_BUS_ERROR_UNKNOWN_METHOD))
        return 0;
    if (sd_bus_error_has_name(&failure, BUS_ERROR("NothingToDo")))
        return error_set(error, ERROR_NO_UPDATE, "the reboot is no longer due");
    if (sd_bus_error_has_name(&failure, BUS_ERROR("Busy"))) {
        snprintf(o->what, sizeof(o->what), "the daemon, which is busy");
        return 0;
    }
    if (r < 0)
        return error_advise(error, ERROR_GENERIC, "reboot by other means", "the hooks cannot be asked (%s)",
                            failure.message ? failure.message : strerror(-r));
    if (streq(answer, "no"))
        return error_advise(error, ERROR_DECLINED, "the next round asks again", "the hook %s refuses the reboot: %s",
                            hook, reason);
    if (*hook)
        snprintf(o->what, sizeof(o->what), "the hook %.100s: %.400s", hook, reason);
    return streq(answer, "go");
}

static int find_system_obstacle(const Config *config, sd_bus *bus, Obstacle *ret, Error *error) {
    *ret = (Obstacle){0};
    if (config->poll.reboot == REBOOT_WINDOW)
        find_time_obstacle(config, ret);
    return *ret->what ? 0 : find_inhibitor(bus, ret, error);
}

int reboot_find_obstacle(const Config *config, sd_bus *bus, Obstacle *ret, Error *error) {
    if (find_system_obstacle(config, bus, ret, error) < 0)
        return -1;

    int r = *ret->what ? 0 : ask_hooks(bus, ret, error);
    /* While they ran, the window may have closed or a lock been taken. */
    return r > 0 ? find_system_obstacle(config, bus, ret, error) : r;
}
