#include "share/server.h"

#include <inttypes.h>
#include <microhttpd.h>

#include "base/text.h"
#include "share/sharing.h"

#define CHUNK_SIZE OFFER_READ_MAX
#define IDLE_SECONDS 30u

/* The body of one response. */
typedef struct Stream {
    Server *server;
    struct MHD_Connection *connection;
    Digest id;
    uint64_t offset, end; /* what is still to be read */
    uint64_t ticket;
    bool waiting, failed;
    size_t size, sent; /* of chunk */
    uint8_t chunk[CHUNK_SIZE];
    LIST_ENTRY(Stream) link;
} Stream;

struct Server {
    Offers offers;
    struct MHD_Daemon *daemon;
    uint64_t n_streams, max_streams;
    bool stopped;
    sd_event_source *source;
    Timer timer;
    LIST_HEAD(, Stream) streams;
};

static void server_run(void *userdata) {
    Server *s = userdata;
    MHD_UNSIGNED_LONG_LONG milliseconds;

    timer_stop(&s->timer);
    MHD_run(s->daemon);
    if (!timer_is_armed(&s->timer) && MHD_get_timeout(s->daemon, &milliseconds) == MHD_YES)
        timer_arm(&s->timer, milliseconds * USEC_PER_MSEC);
}

static int server_on_io(_unused_ sd_event_source *source, _unused_ int fd, _unused_ uint32_t events, void *userdata) {
    server_run(userdata);
    return 0;
}

static void stream_resume(Stream *s) {
    s->waiting = false;
    MHD_resume_connection(s->connection);
    timer_arm(&s->server->timer, 0);
}

static void stream_on_read(void *userdata, const Error *error) {
    Stream *s = userdata;

    s->failed = error;
    stream_resume(s);
}

static ssize_t stream_on_send(void *userdata, _unused_ uint64_t position, char *out, size_t room) {
    Stream *s = userdata;
    const Offers *offers = &s->server->offers;
    Offer offer;

    if (s->failed || s->server->stopped)
        return MHD_CONTENT_READER_END_WITH_ERROR;
    if (s->sent < s->size) {
        size_t n = MIN(room, s->size - s->sent);
        memcpy(out, s->chunk + s->sent, n);
        s->sent += n;
        return (ssize_t) n;
    }

    /* A later attempt may have left other holes. */
    if (!offers->look(offers->userdata, &s->id, s->offset, s->ticket, &offer) || offer.next_hole < s->end ||
        (offer.available <= s->offset && !offer.may_wait))
        return MHD_CONTENT_READER_END_WITH_ERROR;
    MHD_suspend_connection(s->connection);
    s->waiting = offer.available <= s->offset;
    if (!s->waiting) {
        s->sent = 0;
        s->size = (size_t) MIN(MIN(offer.available, s->end) - s->offset, CHUNK_SIZE);
        offers->read(offers->userdata, &s->id, s->offset, s->chunk, s->size, stream_on_read, s);
        s->offset += s->size;
    }
    return 0;
}

static void stream_free(void *userdata) {
    Stream *s = userdata;

    LIST_REMOVE(s, link);
    s->server->n_streams--;
    free(s);
}

/* Returns the status. A range in a form that we do not serve is ignored, as HTTP allows. */
static unsigned parse_range(const char *header, uint64_t size, uint64_t *start, uint64_t *end) {
    _cleanup_free_ char *copy = xstrdup(strempty(startswith(strempty(header), "bytes=")));
    char *last_text = copy, *first_text = strsep(&last_text, "-");
    uint64_t first = 0, last = UINT64_MAX;

    *start = 0;
    *end = size;
    if (!last_text || (*first_text && !parse_u64(first_text, &first)) || (*last_text && !parse_u64(last_text, &last)) ||
        last < first)
        return MHD_HTTP_OK;
    if (!*first_text)
        *start = size - MIN(last, size);
    else {
        *start = first;
        *end = MIN(last, size - 1) + 1;
    }
    return *start < size ? MHD_HTTP_PARTIAL_CONTENT : MHD_HTTP_RANGE_NOT_SATISFIABLE;
}

static enum MHD_Result respond(struct MHD_Connection *connection, unsigned status, struct MHD_Response *response,
                               const char *range) {
    if (!response)
        response = MHD_create_response_from_buffer(0, NULL, MHD_RESPMEM_PERSISTENT);
    if (range)
        MHD_add_response_header(response, MHD_HTTP_HEADER_CONTENT_RANGE, range);
    MHD_add_response_header(response, MHD_HTTP_HEADER_ACCEPT_RANGES, "bytes");

    enum MHD_Result result = MHD_queue_response(connection, status, response);
    MHD_destroy_response(response);
    return result;
}

static enum MHD_Result serve_entry(Server *server, struct MHD_Connection *connection, const Digest *id) {
    const Offers *offers = &server->offers;
    uint64_t start, end, ticket = UINT64_MAX;
    Offer offer;

    parse_u64(MHD_lookup_connection_value(connection, MHD_HEADER_KIND, SHARING_TICKET_HEADER), &ticket);
    if (!offers->look(offers->userdata, id, 0, ticket, &offer))
        return respond(connection, MHD_HTTP_NOT_FOUND, NULL, NULL);

    unsigned status = parse_range(MHD_lookup_connection_value(connection, MHD_HEADER_KIND, MHD_HTTP_HEADER_RANGE),
                                  offer.size, &start, &end);
    if (status == MHD_HTTP_RANGE_NOT_SATISFIABLE) {
        _cleanup_free_ char *whole = xasprintf("bytes */%" PRIu64, offer.size);
        return respond(connection, status, NULL, whole);
    }
    if (!offers->look(offers->userdata, id, start, ticket, &offer))
        return respond(connection, MHD_HTTP_NOT_FOUND, NULL, NULL);
    /* A range may be cut short, but the whole may not. */
    uint64_t hole = offer.next_hole;
    if (hole == start || (hole < end && status == MHD_HTTP_OK))
        return respond(connection, MHD_HTTP_CONFLICT, NULL, NULL);
    end = MIN(end, hole);

    if (server->n_streams >= server->max_streams || (start >= offer.available && !offer.may_wait))
        return respond(connection, MHD_HTTP_SERVICE_UNAVAILABLE, NULL, NULL);

    Stream *s = NEW(Stream, 1);
    s->server = server;
    s->connection = connection;
    s->id = *id;
    s->offset = start;
    s->end = end;
    s->ticket = ticket;
    server->n_streams++;
    LIST_INSERT_HEAD(&server->streams, s, link);

    _cleanup_free_ char *range = xasprintf("bytes %" PRIu64 "-%" PRIu64 "/%" PRIu64, start, end - 1, offer.size);
    struct MHD_Response *response =
        MHD_create_response_from_callback(end - start, CHUNK_SIZE, stream_on_send, s, stream_free);
    return respond(connection, status, response, status == MHD_HTTP_OK ? NULL : range);
}

static enum MHD_Result server_on_request(void *userdata, struct MHD_Connection *connection, const char *url,
                                         const char *method, _unused_ const char *version, _unused_ const char *upload,
                                         _unused_ size_t *upload_size, _unused_ void **context) {
    Server *s = userdata;
    Digest id;

    if (!streq(method, MHD_HTTP_METHOD_GET) && !streq(method, MHD_HTTP_METHOD_HEAD))
        return respond(connection, MHD_HTTP_METHOD_NOT_ALLOWED, NULL, NULL);

    if (!parse_hex(startswith(url, SHARING_PATH), id.bytes, sizeof(id.bytes)))
        return respond(connection, MHD_HTTP_NOT_FOUND, NULL, NULL);
    return serve_entry(s, connection, &id);
}

int server_new(sd_event *event, Offers offers, int fd, uint64_t max_streams, Server **ret, Error *error) {
    _cleanup_free_ Server *s = NEW(Server, 1);

    s->offers = offers;
    s->max_streams = max_streams;
    timer_init(&s->timer, event, server_run, s);

    /* A few connections above the cap are let in to be told 503, which is quicker for them than a time-out. */
    s->daemon =
        MHD_start_daemon(MHD_USE_EPOLL | MHD_ALLOW_SUSPEND_RESUME, 0, NULL, NULL, server_on_request, s,
                         MHD_OPTION_LISTEN_SOCKET, fd, MHD_OPTION_CONNECTION_LIMIT, (unsigned) s->max_streams + 8,
                         MHD_OPTION_CONNECTION_TIMEOUT, IDLE_SECONDS, MHD_OPTION_END);
    if (!s->daemon)
        return error_set(error, ERROR_GENERIC, "libmicrohttpd does not start");

    int epoll_fd = MHD_get_daemon_info(s->daemon, MHD_DAEMON_INFO_EPOLL_FD)->epoll_fd;
    loop_check(sd_event_add_io(event, &s->source, epoll_fd, EPOLLIN, server_on_io, s));
    *ret = TAKE_PTR(s);
    return 0;
}

void server_wake(Server *s) {
    Stream *stream;

    LIST_FOREACH(stream, &s->streams, link)
    if (stream->waiting)
        stream_resume(stream);
}

void server_stop(Server *s) {
    s->stopped = true;
    server_wake(s);
}

void server_free(Server *s) {
    if (!s)
        return;
    MHD_run(s->daemon);
    sd_event_source_disable_unref(s->source);
    timer_stop(&s->timer);
    MHD_stop_daemon(s->daemon);
    free(s);
}
