#include "fetch/curl-loop.h"

#include <errno.h>

#include "base/memory.h"

/* The library may be newer than the headers that this was built with. An older one refuses the option. */
#if !CURL_AT_LEAST_VERSION(8, 20, 0)
#define CURLMOPT_QUICK_EXIT ((CURLMoption) 21)
#endif

struct CurlLoop {
    CURLM *multi;
    Timer timeout;
    CurlFinished finished;
    void *userdata;
};

static void drive(CurlLoop *l, curl_socket_t fd, int events) {
    int count;

    curl_multi_socket_action(l->multi, fd, events, &count);
    for (const CURLMsg *message; (message = curl_multi_info_read(l->multi, &count));)
        if (message->msg == CURLMSG_DONE)
            l->finished(l->userdata, message->data.result);
}

static int loop_on_io(_unused_ sd_event_source *source, int fd, uint32_t events, void *userdata) {
    drive(userdata, fd,
          (events & (EPOLLIN | EPOLLHUP) ? CURL_CSELECT_IN : 0) | (events & EPOLLOUT ? CURL_CSELECT_OUT : 0));
    return 0;
}

static void loop_on_timeout(void *userdata) {
    drive(userdata, CURL_SOCKET_TIMEOUT, 0);
}

static int curl_on_socket(_unused_ CURL *easy, curl_socket_t fd, int what, void *userdata, void *assigned) {
    CurlLoop *l = userdata;
    sd_event_source *source = assigned;
    uint32_t events = (what & CURL_POLL_IN ? EPOLLIN : 0) | (what & CURL_POLL_OUT ? EPOLLOUT : 0);

    if (what == CURL_POLL_REMOVE) {
        sd_event_source_disable_unref(source);
        return 0;
    }
    if (source)
        return sd_event_source_set_io_events(source, events) < 0 ? -1 : 0;
    if (sd_event_add_io(l->timeout.event, &source, fd, events, loop_on_io, l) < 0)
        return -1;
    curl_multi_assign(l->multi, fd, source);
    return 0;
}

static int curl_on_timer(_unused_ CURLM *multi, long milliseconds, void *userdata) {
    CurlLoop *l = userdata;

    if (milliseconds < 0)
        timer_stop(&l->timeout);
    else
        timer_arm(&l->timeout, (uint64_t) milliseconds * USEC_PER_MSEC);
    return 0;
}

CurlLoop *curl_loop_new(sd_event *event, CurlFinished finished, void *userdata) {
    static bool initialised;
    CurlLoop *l = NEW(CurlLoop, 1);

    /* Never undone: an abandoned DNS lookup may still run. */
    if (!initialised)
        initialised = curl_global_init(CURL_GLOBAL_DEFAULT) == CURLE_OK;
    *l = (CurlLoop){.multi = curl_multi_init(), .finished = finished, .userdata = userdata};
    loop_check(l->multi ? 0 : -ENOMEM);
    timer_init(&l->timeout, event, loop_on_timeout, l);
    curl_multi_setopt(l->multi, CURLMOPT_SOCKETFUNCTION, curl_on_socket);
    curl_multi_setopt(l->multi, CURLMOPT_SOCKETDATA, l);
    curl_multi_setopt(l->multi, CURLMOPT_TIMERFUNCTION, curl_on_timer);
    curl_multi_setopt(l->multi, CURLMOPT_TIMERDATA, l);
    /* Otherwise freeing it waits, on the loop, for a DNS lookup. */
    curl_multi_setopt(l->multi, CURLMOPT_QUICK_EXIT, 1L);
    return l;
}

void curl_loop_free(CurlLoop *l) {
    curl_multi_cleanup(l->multi);
    timer_stop(&l->timeout);
    free(l);
}

void curl_loop_add(CurlLoop *l, CURL *easy) {
    loop_check(curl_multi_add_handle(l->multi, easy) == CURLM_OK ? 0 : -ENOMEM);
}

void curl_loop_remove(CurlLoop *l, CURL *easy) {
    curl_multi_remove_handle(l->multi, easy);
    curl_easy_cleanup(easy);
}
