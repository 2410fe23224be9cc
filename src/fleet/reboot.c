#include "fleet/reboot.h"

#include <time.h>

#include "base/bus.h"
#include "base/loop.h"
#include "base/text.h"

#define MINUTES_PER_DAY (24 * 60)

static bool is_within(TimeWindow window, time_t now) {
    struct tm local;

    localtime_r(&now, &local);
    unsigned since_start =
        ((unsigned) (local.tm_hour * 60 + local.tm_min) + MINUTES_PER_DAY - window.start) % MINUTES_PER_DAY;
    return since_start < (window.end + MINUTES_PER_DAY - window.start) % MINUTES_PER_DAY;
}

static char *find_time_obstacle(const Config *config) {
    TimeWindow w = config->poll.window;
    time_t now = time(NULL);

    /* systemd moves a clock that was never set up to its own build date, which is still before the image's. */
    if (now < CLOCK_PLAUSIBLE || (uint64_t) now < config->build_time)
        return xasprintf("the clock to be set: it says %s, which is before this system was built", format_date(now).s);
    if (is_within(w, now))
        return NULL;
    return xasprintf("the window from %02u:%02u to %02u:%02u", w.start / 60, w.start % 60, w.end / 60, w.end % 60);
}

/* logind itself lets root pass every lock before systemd 257, and weak ones since. */
static int find_inhibitor(sd_bus *bus, char **ret, Error *error) {
    _cleanup_(sd_bus_error_free) sd_bus_error failure = SD_BUS_ERROR_NULL;
    _cleanup_(sd_bus_message_unrefp) sd_bus_message *reply = NULL;
    const char *what, *who, *why, *mode;

    if (sd_bus_call_method(bus, LOGIND_MANAGER, "ListInhibitors", &failure, &reply, "") < 0)
        return error_advise(error, ERROR_GENERIC, "reboot by other means",
                            "logind does not tell whether a reboot is inhibited (%s)", strempty(failure.message));

    int r = sd_bus_message_enter_container(reply, 'a', "(ssssuu)");
    while (r > 0 && (r = sd_bus_message_read(reply, "(ssssuu)", &what, &who, &why, &mode, NULL, NULL)) > 0)
        if (strstr(what, "shutdown") && startswith(mode, "block")) {
            *ret = xasprintf("%.200s, which inhibits it: %.200s", who, why);
            return 0;
        }
    if (r < 0)
        return error_errno(error, ERROR_GENERIC, r, "cannot read logind's inhibitors");
    *ret = NULL;
    return 0;
}

int reboot_find_obstacle(const Config *config, sd_bus *bus, char **ret, Error *error) {
    char *obstacle = config->poll.reboot == REBOOT_WINDOW ? find_time_obstacle(config) : NULL;

    if (!obstacle)
        return find_inhibitor(bus, ret, error);
    *ret = obstacle;
    return 0;
}
