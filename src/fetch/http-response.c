#include "fetch/http-response.h"

#include <ctype.h>
#include <inttypes.h>
#include <strings.h>

#include "base/text.h"
#include "fetch/http-error.h"

#define SNIFF_SIZE 512u

static const char *get_header(CURL *easy, const char *name) {
    struct curl_header *header;

    return curl_easy_header(easy, name, 0, CURLH_HEADER, -1, &header) == CURLHE_OK ? header->value : "";
}

/* "bytes 5-9/20", where the range or the size may be a star. */
static void read_content_range(CURL *easy, HttpResponse *r) {
    _cleanup_free_ char *value = xstrdup(get_header(easy, "Content-Range"));

    if (strncasecmp(value, "bytes", 5) != 0)
        return;

    char *rest = value + 5 + strspn(value + 5, " ="), *range = strsep(&rest, "/");
    parse_u64(strsep(&range, "-"), &r->start);
    parse_u64(rest, &r->size);
}

/* Only real compressions count: object stores send labels such as aws-chunked or UTF-8 with bytes that are intact. */
static const char *find_compression(CURL *easy) {
    static const char *const names[] = {"gzip", "deflate", "br", "zstd", "compress"};
    const char *value = get_header(easy, "Content-Encoding");

    for (size_t i = 0; i < ELEMENTSOF(names); i++)
        if (strcasestr(value, names[i]))
            return names[i];
    return NULL;
}

static bool is_text(const char *body, size_t size) {
    for (size_t i = 0; i < MIN(size, SNIFF_SIZE); i++)
        if (iscntrl((unsigned char) body[i]) && !isspace((unsigned char) body[i]))
            return false;
    return true;
}

/* The type alone proves nothing, since servers mislabel payloads. */
static bool is_web_page(CURL *easy, const HttpResponse *r, const char *body, size_t size) {
    const char *type = get_header(easy, "Content-Type");
    bool html = strcasestr(type, "html"), labelled = html || strcasestr(type, "text/") || strcasestr(type, "json");

    if (html && find_compression(easy))
        return true;
    return is_text(body, size) && (labelled || (r->start == 0 && size > 0 && memchr(body, '<', MIN(size, SNIFF_SIZE))));
}

int http_check_response(CURL *easy, const HttpExpectation *e, const char *body, size_t body_size, HttpResponse *r,
                        Error *error) {
    curl_off_t length = -1;
    long status = 0;

    curl_easy_getinfo(easy, CURLINFO_RESPONSE_CODE, &status);
    curl_easy_getinfo(easy, CURLINFO_CONTENT_LENGTH_DOWNLOAD_T, &length);
    *r = (HttpResponse){.start = FETCH_SIZE_UNKNOWN, .size = FETCH_SIZE_UNKNOWN, .whole = status == 200};
    if (status != 200 && status != 206 && status != 416) {
        r->transient = http_explain_status(status, e->name, e->worked_before, error);
        return -1;
    }
    if (r->whole) {
        r->start = 0;
        r->size = length >= 0 ? (uint64_t) length : FETCH_SIZE_UNKNOWN;
    } else
        read_content_range(easy, r);

    bool sizes_known = r->size != FETCH_SIZE_UNKNOWN && e->size != FETCH_SIZE_UNKNOWN;
    bool changed = sizes_known && r->size != e->size;
    /* What stands at the very start of a source is for its reader to name. */
    bool suspect = (e->worked_before || e->offset > 0) && (changed || (r->whole && !sizes_known));
    if (status != 416 && suspect && is_web_page(easy, r, body, body_size)) {
        r->transient = true;
        return error_advise(error, ERROR_TRANSFER,
                            "sign in to the network if it has a captive portal, then retry to resume",
                            "a web page came from %s in place of the payload", e->name);
    }
    if (status != 416 && find_compression(easy)) {
        error_advise(error, ERROR_TRANSFER, "have the server or proxy send the file as it is",
                     "%s answered with Content-Encoding: %s, though identity was asked for", e->name,
                     find_compression(easy));
        error->http_status = (int) status;
        return -1;
    }
    /* A portal that honours ranges shows nothing of its page, and looks like a file that has shrunk. */
    if (changed)
        return error_advise(error, ERROR_TRANSFER,
                            status == 416 ? "apply it again to get the new one, unless a captive portal answered"
                                          : "apply it again to get the new one",
                            "the payload at %s changed during the download, from %" PRIu64 " to %" PRIu64 " bytes",
                            e->name, e->size, r->size);
    r->at_end = status == 416;
    if (!r->at_end && r->start > e->offset) {
        r->transient = true;
        return error_advise(error, ERROR_TRANSFER, "mend the server or proxy",
                            "%s answered with another range than the one from byte %" PRIu64, e->name, e->offset);
    }
    return 0;
}
