#include "fleet/omaha-reply.h"

#include <expat.h>
#include <strings.h>

#define DEPTH_MAX 16
#define APP "/response/app"
#define CHECK APP "/updatecheck"

DEFINE_CLEANUP(XML_Parser, XML_ParserFree);

typedef struct Reader {
    XML_Parser parser;
    const char *app_id;
    OmahaReply *reply;
    Buffer path; /* of the open elements */
    unsigned depth;
    bool in_our_app;
    const char *fault;
} Reader;

static void reader_done(Reader *r) {
    XML_ParserFreep(&r->parser);
    buffer_done(&r->path);
}

static void refuse(Reader *r, const char *fault) {
    r->fault = fault;
    XML_StopParser(r->parser, XML_FALSE);
}

static const char *attribute(const char **attributes, const char *name) {
    for (; *attributes; attributes += 2)
        if (streq(attributes[0], name))
            return attributes[1];
    return NULL;
}

static void read_package(Reader *r, const char **attributes) {
    if (strv_length(r->reply->names) >= OMAHA_PACKAGES_MAX) {
        refuse(r, "it lists too many packages");
        return;
    }
    strv_add(&r->reply->names, strempty(attribute(attributes, "name")));
    buffer_printf(&r->reply->details, "%s %s %s\n", strempty(attribute(attributes, "size")),
                  strempty(attribute(attributes, "hash")), strempty(attribute(attributes, "hash_sha256")));
}

static void on_start(void *userdata, const char *name, const char **attributes) {
    Reader *r = userdata;
    OmahaReply *reply = r->reply;

    buffer_printf(&r->path, "/%s", name);
    const char *path = buffer_string(&r->path);
    if (++r->depth > DEPTH_MAX)
        refuse(r, "it is nested too deeply");
    if (streq(path, APP))
        r->in_our_app = !reply->app_status && strcasecmp(strempty(attribute(attributes, "appid")), r->app_id) == 0;
    if (!r->in_our_app)
        return;

    const char *status = attribute(attributes, "status");
    if (streq(path, APP))
        set_string(&reply->app_status, status ? status : "ok");
    else if (streq(path, APP "/event"))
        reply->has_event = true;
    else if (streq(path, CHECK))
        set_string(&reply->check_status, status);
    else if (streq(path, CHECK "/urls/url") && !reply->codebase)
        set_string(&reply->codebase, attribute(attributes, "codebase"));
    else if (streq(path, CHECK "/manifest"))
        set_string(&reply->version, attribute(attributes, "version"));
    else if (streq(path, CHECK "/manifest/packages/package"))
        read_package(r, attributes);
}

static void on_end(void *userdata, const char *name) {
    Reader *r = userdata;

    r->depth--;
    buffer_truncate(&r->path, r->path.size - strlen(name) - 1);
}

/* Entities are the only way for a small reply to grow. */
static void on_doctype(void *userdata, _unused_ const char *name, _unused_ const char *system_id,
                       _unused_ const char *public_id, _unused_ int has_subset) {
    refuse(userdata, "it has a document type, as a web page does");
}

int omaha_reply_parse(const Buffer *xml, const char *app_id, OmahaReply *ret, Error *error) {
    _cleanup_(reader_done) Reader r = {.parser = XML_ParserCreate(NULL), .app_id = app_id, .reply = ret};

    if (!r.parser)
        abort();
    XML_SetUserData(r.parser, &r);
    XML_SetElementHandler(r.parser, on_start, on_end);
    XML_SetStartDoctypeDeclHandler(r.parser, on_doctype);
    if (XML_Parse(r.parser, buffer_string(xml), (int) xml->size, XML_TRUE) != XML_STATUS_OK && !r.fault)
        r.fault = xml->size == 0 ? "it is empty" : XML_ErrorString(XML_GetErrorCode(r.parser));
    if (!r.fault && !ret->app_status)
        r.fault = "it says nothing of this application";
    return r.fault ? error_advise(error, ERROR_TRANSFER, "check URL= in [Omaha], and the server",
                                  "the server's reply is not Omaha (%s)", r.fault)
                   : 0;
}

void omaha_reply_done(OmahaReply *r) {
    free(r->app_status);
    free(r->check_status);
    free(r->codebase);
    free(r->version);
    strv_free(r->names);
    buffer_done(&r->details);
    *r = (OmahaReply){0};
}
