#include "share/listen.h"

#include <errno.h>
#include <netdb.h>
#include <netinet/in.h>

#include "base/fileio.h"
#include "base/text.h"

int listen_on(const char *address, uint16_t *ret_port, Error *error) {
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
