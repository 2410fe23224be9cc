/* Gives a round its calls, on the bus. */
#include "programs/ctl/ctl.h"

static Remote *remote_of(Engine *e) {
    return CONTAINER_OF(e, RemoteEngine, engine)->remote;
}

static void refresh(Engine *e) {
    const Remote *r = remote_of(e);
    const RemoteState *s = &r->state;

    e->status = (EngineStatus){
        .status = s->status,
        .progress = s->progress,
        .booted = s->booted,
        .result = s->result,
        .reason = s->reason,
        .boot_error = s->boot_error,
        .code = (ErrorCode) r->code,
        .http_status = s->http_status,
        .message = s->error_message,
    };
}

static int engine_look(Engine *e, Error *error) {
    int result = remote_load(remote_of(e), error);

    refresh(e);
    return result;
}

static int engine_apply(Engine *e, const char *url, char **headers, Error *error) {
    char *word = (char *) url;

    return request_apply(remote_of(e), &(Arguments){.words = &word, .n_words = 1, .headers = headers}, error);
}

static int engine_request(Engine *e, EngineRequest request, Error *error) {
    return remote_call(remote_of(e), request == ENGINE_CANCEL ? "Cancel" : "ResetShouldSwitchSlotOnReboot", NULL, error,
                       "");
}

static int engine_wait(Engine *e, uint64_t until_usec, Error *error) {
    Remote *r = remote_of(e);
    int result = r->completed || r->vanished ? 1 : sd_bus_process(r->bus, NULL);
    uint64_t now = now_usec();

    if (result == 0 && until_usec > now)
        result = sd_bus_wait(r->bus, until_usec == UINT64_MAX ? UINT64_MAX : until_usec - now);
    refresh(e);
    if (r->completed)
        return 1;
    return result < 0 || r->vanished ? error_advise(error, ERROR_GENERIC, "the next round resumes it",
                                                    "the daemon went away before the update ended")
                                     : 0;
}

static int engine_verify(Engine *e, int fd, Error *error) {
    _cleanup_(sd_bus_message_unrefp) sd_bus_message *reply = NULL;
    const char *sentence;
    int code;

    if (remote_call(remote_of(e), "CheckPayloadFd", &reply, error, "h", fd) < 0 ||
        remote_check(sd_bus_message_read(reply, "is", &code, &sentence), error) < 0)
        return -1;
    return code == ERROR_NONE ? 0 : error_from_sentence(error, (ErrorCode) code, sentence);
}

RemoteEngine remote_engine(Remote *r) {
    return (RemoteEngine){
        .engine = {.look = engine_look,
                   .apply = engine_apply,
                   .request = engine_request,
                   .wait = engine_wait,
                   .verify = engine_verify},
        .remote = r,
    };
}
