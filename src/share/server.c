#include "share/server.h"

#include <errno.h>
#include <inttypes.h>
#include <microhttpd.h>
#include <netdb.h>
#include <netinet/in.h>

#include "base/fileio.h"
#include "base/text.h"
#include "share/sharing.h"

#define CHUNK_SIZE ((size_t) 64 * 1024)
#define IDLE_SECONDS 30u

/* The body of one response. */
typedef struct Stream {
    Server *server;
    struct MHD_Connection *connection;
    CacheEntry *entry;
    uint64_t offset, end; /* what is still to be read */
    uint64_t ticket;
    bool waiting, failed;
    size_t size, sent; /* of chunk */
    uint8_t chunk[CHUNK_SIZE];
    LIST_ENTRY(Stream) link;
} Stream;

struct Server {
    Cache *cache;
    struct MHD_Daemon *daemon;
    uint16_t port;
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
    CacheEntry *e = s->entry;

    if (s->failed || e->dropped || s->server->stopped)
        return MHD_CONTENT_READER_END_WITH_ERROR;
    if (s->sent < s->size) {
        size_t n = MIN(room, s->size - s->sent);
        memcpy(out, s->chunk + s->sent, n);
        s->sent += n;
        return (ssize_t) n;
    }

    /* A later attempt may have left other holes. */
    if (cache_entry_next_hole(e, s->offset) < s->end)
        return MHD_CONTENT_READER_END_WITH_ERROR;
    if (e->available > s->offset) {
        s->sent = 0;
        s->size = (size_t) MIN(MIN(e->available, s->end) - s->offset, CHUNK_SIZE);
        cache_entry_read(e, s->offset, s->chunk, s->size, stream_on_read, s);
        s->offset += s->size;
    } else if (cache_entry_may_wait(e, s->ticket))
        s->waiting = true;
    else
        return MHD_CONTENT_READER_END_WITH_ERROR;
    MHD_suspend_connection(s->connection);
    return 0;
}

static void stream_free(void *userdata) {
    Stream *s = userdata;

    LIST_REMOVE(s, link);
    s->server->n_streams--;
    cache_entry_unref(s->entry);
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

static enum MHD_Result serve_entry(Server *server, struct MHD_Connection *connection, CacheEntry *e) {
    uint64_t start, end, ticket = UINT64_MAX;
    unsigned status = parse_range(MHD_lookup_connection_value(connection, MHD_HEADER_KIND, MHD_HTTP_HEADER_RANGE),
                                  e->size, &start, &end);

    if (status == MHD_HTTP_RANGE_NOT_SATISFIABLE) {
        _cleanup_free_ char *whole = xasprintf("bytes */%" PRIu64, e->size);
        return respond(connection, status, NULL, whole);
    }
    /* A range may be cut short, but the whole may not. */
    uint64_t hole = cache_entry_next_hole(e, start);
    if (hole == start || (hole < end && status == MHD_HTTP_OK))
        return respond(connection, MHD_HTTP_CONFLICT, NULL, NULL);
    end = MIN(end, hole);

    parse_u64(MHD_lookup_connection_value(connection, MHD_HEADER_KIND, SHARING_TICKET_HEADER), &ticket);
    if (server->n_streams >= server->max_streams || (start >= e->available && !cache_entry_may_wait(e, ticket)))
        return respond(connection, MHD_HTTP_SERVICE_UNAVAILABLE, NULL, NULL);

    Stream *s = NEW(Stream, 1);
    s->server = server;
    s->connection = connection;
    s->entry = e;
    s->offset = start;
    s->end = end;
    s->ticket = ticket;
    e->references++;
    server->n_streams++;
    LIST_INSERT_HEAD(&server->streams, s, link);

    _cleanup_free_ char *range = xasprintf("bytes %" PRIu64 "-%" PRIu64 "/%" PRIu64, start, end - 1, e->size);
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

    CacheEntry *e =
        parse_hex(startswith(url, SHARING_PATH), id.bytes, sizeof(id.bytes)) ? cache_find(s->cache, &id) : NULL;
    enum MHD_Result result = e ? serve_entry(s, connection, e) : respond(connection, MHD_HTTP_NOT_FOUND, NULL, NULL);
    cache_entry_unref(e);
    return result;
}

static int listen_on(const char *address, uint16_t *ret_port, Error *error) {
    static const struct addrinfo hints = {.ai_flags = AI_NUMERICHOST | AI_NUMERICSERV | AI_PASSIVE,
                                          .ai_socktype = SOCK_STREAM};
    _cleanup_free_ char *host = xstrdup(address + (address[0] == '['));
    char *port = strrchr(host, ':');
    struct addrinfo *found;
    uint64_t number;
    int one = 1;

    if (port) {
        *port++ = 0;
        host[strcspn(host, "]")] = 0;
    }
    if (!parse_u64(port, &number) || number == 0 || number > UINT16_MAX ||
        getaddrinfo(*host ? host : NULL, port, &hints, &found) != 0)
        return error_set(error, ERROR_GENERIC, "Listen=%s is not ADDRESS:PORT", address);

    /* IP_FREEBIND: at boot the address may not be there yet. */
    _cleanup_close_ int fd = socket(found->ai_family, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
    bool listening = fd >= 0 && setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &one, sizeof(one)) == 0 &&
                     setsockopt(fd, IPPROTO_IP, IP_FREEBIND, &one, sizeof(one)) == 0 &&
                     bind(fd, found->ai_addr, found->ai_addrlen) == 0 && listen(fd, SOMAXCONN) == 0;
    if (!listening)
        error_errno(error, ERROR_GENERIC, errno, "cannot listen on %s", address);
    freeaddrinfo(found);
    *ret_port = (uint16_t) number;
    return listening ? TAKE_FD(fd) : -1;
}

int server_new(sd_event *event, const Config *config, Cache *cache, Server **ret, Error *error) {
    _cleanup_free_ Server *s = NEW(Server, 1);
    int fd = listen_on(config->sharing.listen, &s->port, error);

    if (fd < 0)
        return -1;
    s->cache = cache;
    s->max_streams = config->sharing.max_connections;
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

uint16_t server_port(const Server *s) {
    return s->port;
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
