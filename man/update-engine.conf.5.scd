update-engine.conf(5)

# NAME

update-engine.conf - the update engine's configuration

# SYNOPSIS

_/etc/update-engine/engine.conf_

# DESCRIPTION

Sections of _Key_=_value_ lines, in UTF-8 or UTF-16. Section and key names may be in any letter case. A line that starts
with # or ; is a comment; a comment after a value is an error, and so is an unknown key. The last of two equal keys
counts, unless they are lists, which add up. An empty value means the default. A relative path starts at the file's
folder.

Sizes may end in K, M, G or T (powers of 1024). Times are seconds, or end in ms, s, min, h or d.

```
[Engine]
Keys=/etc/update-engine/keys
Compatible=acme-gateway-2

[Boot]
Backend=grub
Path=/boot/grub/grubenv

[Partition root]
A=/dev/disk/by-partlabel/root_a
B=/dev/disk/by-partlabel/root_b
```

# [Engine]

*StateDirectory=*/var/lib/update-engine
	Must be outside both slots, writable, and outlive a reboot.

*Keys=*/etc/update-engine/keys
	A file or a folder of public keys, X.509 certificates (PEM or DER) or otacerts.zip. Any one may have signed. RSA
	from 2048 bits, ECDSA P-256 and P-384, and Ed25519 are accepted; others are skipped with a warning. A certificate's
	dates and issuer play no part. With *Authorities=*, it may be missing or an empty folder. Read for each update.

*Authorities=*
	A file of CA certificates: a PEM bundle, or one in DER. A payload may also be signed with a code-signing certificate
	whose chain leads to one of them. Their own dates play no part, and an unusable one is skipped with a warning. Read
	for each update.

	A chain is refused if a certificate in it ended before *BuildTime=*, or before the newest list in *Revocations=* was
	made. Its start and the payload's timestamp play no part. So a key that has expired since both is still accepted,
	unless the clock counts; see *TrustClock=*.

*Revocations=*
	A file of certificate revocation lists: a PEM bundle, or one in DER, of up to 1 MiB. They may come from the
	authorities and from intermediates, and count even when overdue. If the file is missing, empty or damaged, chains
	are refused with error 24. It has no effect on *Keys=*. Read for each update.

*TrustClock=*no
	Also refuse a certificate that has expired by the clock. A clock that is ahead then blocks updates, and old payloads
	must be signed again. Without a build time from the year 2000 on, the clock always counts.

*AllowUnsigned=*no
	Accept a payload without signatures. One that has them must still match a key, if there are keys.

*DecryptionKey=*
	The private key for payloads made with *--encrypt-to*: P-256, P-384 or RSA, in a PEM or DER file without a
	passphrase, or a pkcs11: URI with *pin-source* or *pin-value*. Read for each such payload, also by the queries.
	*activate* can do without it, and then takes longer. A PIN that the token has refused is not tried again until its
	file changes or the daemon starts anew. Payloads that are not encrypted are accepted as before.

*Compatible=*
	When set, a payload must carry the same string. The whole value is one string, spaces and commas included. Repeat
	the key for a device that goes by several; any one may match, and the last is {compatible} in a URL. An empty value
	clears the list.

*Version=*
	Of the running system. The default is IMAGE_VERSION, else VERSION_ID, from os-release. Only IMAGE_VERSION is
	compared with the version of the payload that installed the system.

*BuildTime=*
	Of the running system, in seconds since 1970. The default is BUILD_TIMESTAMP from os-release. When it is known, a
	payload with an earlier timestamp, or none, is refused. A partial update is judged by each partition's version where
	that is a number.

*AllowDowngrade=*no
	Accept such payloads.

*OSRelease=*/etc/os-release

*Hooks=*/usr/lib/update-engine/hooks
	A folder of programs, or one program, that may put off or refuse an update; see *update-engined*(8). Read each time.

*HookTimeout=*1min
	For each hook's answer.

*Workers=*
	Operations applied at once. The default is two more than there are processors, and at most 8.

*MemoryBudget=*24M
	For data and buffers in flight. An operation that needs more runs alone. For a small device, set *Workers=1* and
	*MemoryBudget=4M*.

*PostinstallTimeout=*30min
	For each program. Time spent suspended does not count.

# [Boot]

*Backend=*file, *Path=*, *Booted=*, *Tries=*3, *Names=*, *UseBootNext=*yes, *Timeout=*30s, *StateName=*, *DeviceTree=*
	See *update-engine-boot*(7).

# [Partition NAME]

*A=*, *B=*
	Block devices, UBI volumes such as _/dev/ubi0_1_, or regular files, which keep their size. There is one section for
	each partition that has two slots, including those of Android's dynamic groups. A payload must bring them all,
	unless it is a partial update.

	Name the partition, not its file system, and for LUKS the unlocked device. A label or UUID under _/dev/disk/_ that
	two disks have is refused.

	docs/boards.md compares dynamic and static UBI volumes.

*Device=*
	In place of *A=* and *B=*: the partition has one copy, and is updated through a snapshot. At most 16 may. See
	*update-engine-map*(8).

*Disk=*, *RegionStart=*, *RegionSize=*
	In place of *A=* and *B=*: a boot partition that has one copy, and is replaced through a hidden twin. *Disk=* is the
	whole disk, with a GPT or an MBR. The region, in bytes, has two halves that start and end on multiples of the page
	size. One primary partition starts at either half and fits in it, and no other lies in the region.

	The image goes into the other half, and just before the switch the table is pointed at all of that half. *Nothing
	falls back from a bad image*: no rollback, reset or failed boot points the table back. A payload may leave the
	partition out, and one that has the image in use changes nothing. Otherwise the update is refused while the
	partition is mounted writable.

# [Snapshot]

*Directory=*
	Where the snapshots are stored, on a data partition. Required if a partition has *Device=*. It must not be lost from
	the moment that an update is marked good until its merge ends.

*Marker=*
	A file, or a block device of at least 8 KiB that starts out as zeros. It says how far the snapshots are, and must be
	where a wipe of the data partition does not reach. The default is _update-engine.marker_ in the folder of *Path=*
	in [Boot] for the file back end, and for grub and systemd-boot if *Path=* is given. Otherwise it must be set.

*MaxBytesPerSecond=*
	How fast a merge may write. With or without it, a merge leaves the disk idle half of the time.

# [Network]

*User=*
	The account as which downloads, the LAN server, mDNS and the fleet's requests and parsers run; see
	*update-engine-network*(8). With *root*, they run within the daemon and *update-enginectl*.

	The default is the build's: the Debian package creates and uses *update-engine*, and a plain build has none. Where
	the default does not work, the network runs as root with a warning. With an account that is named here, that is
	error 9. Version 1.0 refuses this key, so leave it out of a file that a rollback may hand to it.

*CABundle=*
	A PEM file of authorities to trust instead of the system's. Without it, HTTPS needs the package ca-certificates.

*ClientCertificate=*, *ClientKey=*
	PEM files or pkcs11: URIs. If curl uses OpenSSL, the URIs need pkcs11-provider, or before curl 8.12 libp11's engine,
	and a key in a token needs *User=root*.

*Proxy=*
	The default is the environment's http_proxy and https_proxy. no_proxy is honoured.

*MaxBytesPerSecond=*
	The default is no limit. It does not apply to LAN peers.

*ConnectTimeout=*30s, *StallTimeout=*30s
	For connecting, and for a connection that brings no data.

*Retries=*5, *RetryDelay=*1s
	For failures in a row with no data in between. The delay doubles up to a minute, is jittered, and honours
	Retry-After up to an hour. After any progress the retry is immediate. Most 4xx answers and bad certificates are not
	retried.

# [Sharing]

*Enabled=*no
	Ask peers before the origin, keep a copy of the payload, and serve it to anyone who can reach the port and knows its
	hash.

*Listen=*0.0.0.0:16725
	An IPv6 address goes in brackets.

*Peers=*
	URLs such as http://192.0.2.7:16725, separated by spaces. Repeated lines add up.

*Discover=*no
	Announce this device and find others by mDNS, through Avahi.

*ShareAuthenticated=*no
	Also share a payload that was fetched with AUTHORIZATION, a client certificate, or a URL with a user or a query.

*MaxSize=*2G, *MaxAge=*3d, *KeepFree=*256M
	Bounds of the cache. The oldest payload goes first. One that does not fit is not kept.

*MaxConnections=*16
	Downloads served at once.

*PeerTimeout=*5s
	A peer is left when it does not connect, or brings less than 4 KiB, within this time.

# [Poll]

*URL=*, *FullURL=*
	What *update-enginectl poll* asks for first, and what it falls back to. Either may be left out. {compatible} and
	{version} stand for those values, escaped, and {bucket} for two digits that are fixed for the device.

*Headers=*
	A file of headers, such as AUTHORIZATION.

*Interval=*
	The time between the rounds of *update-enginectl poll --loop*, at most 7d. The default is 4h here and 45min for
	*[Omaha]*. For *[Hawkbit]* it is 5min, and holds only until the server has named its own.

*Reboot=*never
	never, now or window. The last two wait for as long as a lock of logind's blocks shutdown, root's included.

*RebootWindow=*02:00-04:00
	In local time. It may span midnight. It stays closed while the clock is before 2025 or *BuildTime=*.

# [Hawkbit]

A device has one server: *URL=* here, in *[Omaha]* or in *[Poll]*. The reboot policy of *[Poll]* holds for all three.

*URL=*
	The server, without the tenant.

*Tenant=*DEFAULT

*Id=*
	The controller ID. The default is 32 hex digits that outlive reboots and updates.

*TargetTokenFile=*, *GatewayTokenFile=*
	A file that holds the token. Without either, the client certificate of *[Network]* has to do.

*Attribute=*
	_NAME_=_VALUE_, for the server's target filters; may be repeated 96 times. Each half has at most 128 ASCII
	characters, without ~ and `. The attributes version, compatible, slot and update-engine are always sent.

*DistributionSet=*
	The name under which a version that came without the server is reported. The default is *Compatible=*.

# [Omaha]

*URL=*
	For Nebraska it ends in /v1/update/.

*AppId=*
	The application's ID or product ID.

*Track=*stable

*Id=*
	The machine ID that the server sees, at most 50 characters. The default is as for *[Hawkbit]*.

# [Recovery]

*Root=*, *Properties=*, *Functions=*
	See *update-recovery*(8).

# SEE ALSO

*update-engined*(8), *update-enginectl*(1)
