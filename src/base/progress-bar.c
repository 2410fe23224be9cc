#include "base/progress-bar.h"

#include <bsd/string.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/text.h"

#define BAR_WIDTH 20
#define REDRAW_USEC (100 * USEC_PER_MSEC)

void progress_bar_init(ProgressBar *bar, FILE *stream) {
    *bar =
        (ProgressBar){.stream = stream, .terminal = isatty(fileno(stream)) && !streq(strempty(getenv("TERM")), "dumb")};
}

static void draw(ProgressBar *bar, int percent, const char *detail) {
    struct winsize window = {0};
    char cells[BAR_WIDTH + 1] = {0};

    for (int i = 0; i < BAR_WIDTH; i++)
        cells[i] = i < percent * BAR_WIDTH / 100 ? '#' : '-';
    ioctl(fileno(bar->stream), TIOCGWINSZ, &window);

    _cleanup_free_ char *line = xasprintf("%-12s [%s] %3d%%  %s", bar->label, cells, percent, detail);
    fprintf(bar->stream, "\r%.*s\033[K", window.ws_col > 0 ? window.ws_col - 1 : 79, text_make_printable(line));
    bar->drawn = true;
    bar->drawn_usec = now_usec();
}

void progress_bar_update(ProgressBar *bar, const char *label, double fraction, const char *detail) {
    int percent = fraction > 0 ? (int) (MIN(fraction, 1) * 100) : 0;
    bool fresh = strncmp(bar->label, label, sizeof(bar->label) - 1) != 0;

    if (fresh) {
        progress_bar_end(bar);
        strlcpy(bar->label, label, sizeof(bar->label));
    }
    if (bar->terminal && (fresh || percent == 100 || now_usec() - bar->drawn_usec >= REDRAW_USEC))
        draw(bar, percent, strempty(detail));
    if (!bar->terminal && (fresh || percent / 10 != bar->percent / 10)) {
        _cleanup_free_ char *line =
            xasprintf("%s %d%%%s%s", label, percent, isempty(detail) ? "" : "  ", strempty(detail));
        fprintf(bar->stream, "%s\n", text_make_printable(line));
    }
    bar->percent = percent;
    fflush(bar->stream);
}

void progress_bar_end(ProgressBar *bar) {
    if (bar->drawn)
        fputc('\n', bar->stream);
    bar->drawn = false;
    fflush(bar->stream);
}
