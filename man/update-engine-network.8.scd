update-engine-network(8)

# NAME

update-engine-network - the unprivileged children that face the network

# SYNOPSIS

_/usr/libexec/update-engine-network_

# DESCRIPTION

With *User=* in *[Network]*, *update-engined*(8), *update_engine_sideload*(8) and *update-enginectl poll* start this
program for whatever talks to the network or parses a fleet server's reply. It is not run by hand. One that lies beside
the program that needs it goes before the installed one.

Before it reads anything, a child becomes that user, with no other group, no capabilities and no way to gain any. It
dies with its parent, and the user's other processes cannot look into it. A system-call filter lets it write no file,
start no program and signal no other process. The daemon refuses that user every method that changes something,
whatever polkit would say.

*ps*(1) shows each child's job:

|[ *Job*
:[ *One for each*
:[ *It may also*
|  fetch
:  source or peer being read
:  read files, and connect
|  request
:  request to hawkBit or Nebraska
:  read files, and connect
|  parse
:  JSON or XML reply
:  do nothing
|  serve
:  daemon that shares
:  accept connections on the daemon's port
|  discover
:  daemon that uses mDNS
:  read files, and connect to local sockets
|  probe
:  *update-enginectl check*
:  read files, and connect

The files that a child can read are those that its user can. It needs the resolver's and the system's CA certificates.
Leave the slots and all keys to root; *update-enginectl check* asks a real child about both. A firewall or routing rule
that picks the engine's traffic by its user must name this one.

# CREDENTIALS

*CABundle=*, *ClientCertificate=*, *ClientKey=*, tokens and PIN files may be root's alone. The parent reads them anew
for each connection, and hands over only the certificates. The key stays with the parent, which signs the handshake's
digest. A child gets the proxy and the Authorization header of its own request, and the child of a LAN peer gets none of
these but *CABundle=*.

If curl uses OpenSSL, the child gets a copy of the key. That key can then be neither in a token nor the file of
*DecryptionKey=*; link with curl's GnuTLS flavour, as the Debian package does, or set *User=root*.

# FAILURES

The parent believes a child no more than a server. One that dies, sends a malformed message or is silent for 5 seconds
longer than *StallTimeout=* is killed. The attempt ends with error 9, and the next one resumes. A peer is left instead.

The children that serve and discover are started again, after a second at first and after five minutes at most. Whether
they still answer is tested at each download.

A child's lines in the log begin with "Network:", and are limited to 200 in 10 seconds.

# ENVIRONMENT

Only these reach a child: the proxy variables, PATH (a fixed one), LANG, TZ, TMPDIR, LD_LIBRARY_PATH, LOCALDOMAIN,
RES_OPTIONS, SSL_CERT_FILE, SSL_CERT_DIR, OPENSSL_CONF, GNUTLS_SYSTEM_PRIORITY_FILE, DBUS_SYSTEM_BUS_ADDRESS and
UPDATE_ENGINE_LOG_LEVEL.

# NOTES

The parent needs CAP_SETUID, CAP_SETGID and CAP_KILL, and to empty the bounding set CAP_SETPCAP. A unit with
*SystemCallFilter=* must allow *seccomp*. Where the kernel or the build lacks seccomp, the children run without the
filter, and *update-enginectl check* warns of it. A parent that is not root starts them as its own user.

# SEE ALSO

*update-engine.conf*(5), *update-engined*(8)
