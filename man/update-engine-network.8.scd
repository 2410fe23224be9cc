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

Where the kernel has Landlock, a child cannot leave a socket in a folder either. It may have 256 MiB of data and write
32 MiB to a file in memory, and is the first to be killed when memory runs out. It can start no thread while its user
has 1,024, so give it an account of its own.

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
:  *update-enginectl check*, or start with the default user
:  read files, and connect

The files that a child can read are those that its user can. It needs the resolver's and the system's CA certificates.
Leave the slots and all keys to root; *update-enginectl check* asks a real child about both. The record is root's
alone. A boot file that all may read is open to it, unless its folder is closed to others. A firewall or routing rule
that picks the engine's traffic by its user must name this one.

# THE BUS

Services on the system bus, such as logind, would start unconfined programs for the user. A build with a default user
installs a policy that lets it call only Avahi and systemd-resolved. For any other *User=*, install that yourself, once
the account exists. It binds all of the account's processes.

```
sed s/@user@/NAME/ /usr/share/update-engine/update-engine-network.conf.in \\
    >/etc/dbus-1/system.d/update-engine-network.conf
```

# THE DEFAULT USER

Without *User=*, a program tries the build's default once, with a child that touches no network: the daemon at its
start, and the others before their first request. If that fails, the program runs the network as root until it exits,
and warns of it. It fails if:

- the account or this program is missing;
- the child cannot change its user or start a thread, dies, as under a unit's filter, or takes over 15 seconds;
- root can read the resolver's files in _/etc_ and the child cannot, or without *CABundle=* the system's CA
  certificates;
- *CABundle=* or *ClientCertificate=* is set, and _/proc_ is not mounted.

No later failure brings root back. Name the user in *User=* to get error 9 instead.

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

A child is also killed if it asks for credentials or signatures more than 500 times for each try, or sends no data for
longer than all of *Retries=* could take: about six hours by default, since a server may ask for an hour's pause each
time. Bytes that a server without ranges makes it drop count as data. Like a server, a child can still send slowly.

The children that serve and discover are started again, after a second at first and after five minutes at most. Whether
they still answer is tested at each download. Each new server gets a new socket.

A child's lines in the log begin with "Network:", and are limited to 200 in 10 seconds.

# ENVIRONMENT

Only these reach a child: the proxy variables, PATH (a fixed one), LANG, TZ, TMPDIR, LD_LIBRARY_PATH, LOCALDOMAIN,
RES_OPTIONS, SSL_CERT_FILE, SSL_CERT_DIR, OPENSSL_CONF, GNUTLS_SYSTEM_PRIORITY_FILE, DBUS_SYSTEM_BUS_ADDRESS and
UPDATE_ENGINE_LOG_LEVEL.

# NOTES

The parent needs CAP_SETUID, CAP_SETGID and CAP_KILL, and to empty the bounding set CAP_SETPCAP. A unit with
*SystemCallFilter=* must allow *seccomp*, *landlock_create_ruleset* and *landlock_restrict_self*, and any unit should
have *OOMPolicy=continue*. Where the kernel or the build lacks seccomp, the children run without the filter, and
*update-enginectl check* warns of it. On architectures with *socketcall*(2), such as i386, the filter cannot tell kinds
of socket apart, nor keep the server from connecting by TCP Fast Open. A parent that is not root starts them as its own
user.

# SEE ALSO

*update-engine.conf*(5), *update-engined*(8)
