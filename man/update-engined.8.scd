update-engined(8)

# NAME

update-engined - install A/B system updates

# SYNOPSIS

*update-engined* [*--config*=_FILE_] [*--session*] [*--exit-idle*=_TIME_]

# DESCRIPTION

The daemon streams a signed payload into the slot that is not running, reads it back, runs its postinstall step and
tells the bootloader to try it. After the reboot it records whether the new slot was kept or rolled back. It takes
its orders over D-Bus; see *update-enginectl*(1) and *org.updateengine.UpdateEngine1*(5).

On SIGTERM or SIGINT it saves a checkpoint and exits. It reads its configuration once, at the start.

With *User=* in *[Network]*, it leaves the network to children of that user; see *update-engine-network*(8).

# OPTIONS

*--config*=_FILE_
	The configuration. The default is $UPDATE_ENGINE_CONFIG, else _/etc/update-engine/engine.conf_.

*--session*
	Serve on the session bus instead of the system bus.

*--exit-idle*=_TIME_
	Exit after this long with no call, no update, no bound client and nothing to share. Meant for bus activation.

*-h*, *--help*, *--version*
	Show the help or the version.

# POSTINSTALL

A payload may name a program in each partition. After verification the partition is mounted read-only, in a mount
namespace of its own, where automounts still appear. All but UBIFS is mounted through a read-only loop device, if one
can be had. The program runs as the daemon's user, with the mount as its working directory and the running system as its
root. Its arguments are the target slot's number (A is 0) and 3.

Lines of the form *global_progress* _FRACTION_ on descriptor 3 move the progress figure, in which each partition
counts by its size. The first 1000 lines of its output go to the log, with \*\*\* for the credentials that the engine
knows, and for the password and the query of any URL.

Exit status 3 ends the update with error 19, 4 with error 43, and any other failure with error 5, unless the step is
optional. A partition that cannot be mounted is error 63 either way. When the program ends, times out
(*PostinstallTimeout=*) or is cancelled, all its descendants are killed. It may run more than once for one update.

The slot is not set to boot while a step runs; if *activate* or *postinstall* runs one and it fails, the running slot
boots next. Afterwards all file systems are synced and the slot is read back again. A step may write to the slot, as
*resize2fs*(8) does, but deltas will not fit it then.

Its environment has PATH, the proxy variables, and:

*UPDATE_ENGINE_SLOT*
	A or B.

*UPDATE_ENGINE_PARTITION*, *UPDATE_ENGINE_DEVICE*
	The partition's name and its path in the target slot. For a partition that has one copy, the path is a read-only
	view of the new image.

*UPDATE_ENGINE_VERSION*
	The payload's version, or empty.

# HOOKS

The programs in *Hooks=* are asked before an update is downloaded, before the slot is switched, and before the reboot
policy reboots. They come from the running system, and run as the daemon's user and in its sandbox, one at a time in the
order of their names, until one does not say go. The one argument is *download*, *switch* or *reboot*; say go to any
other. With hawkBit there is also *offer*, before a confirmation or a soft action. That one is asked by
*update-enginectl poll*, in its sandbox, and the version and size are the server's unsigned word.

Exit status 0 is go, 75 is later (error 36) and 77 is no (error 35). The last line of output, up to 200 bytes, is the
reason; all of it is logged at the debug level. A hook that ends in any other way, prints more than 10000 lines or
outlasts *HookTimeout=* counts as later. When a hook ends, all its descendants are killed. Suspending or cancelling the
update kills it too, and resuming asks all hooks again.

Passed over are folders, links to _/dev/null_, files that are not executable (with a warning), and names that start with
a dot, are framed by #, or end in ~, .bak, .old, .orig, .disabled, .dpkg-\*, .rpmsave, .rpmnew or .rpmorig.

The environment has PATH, LANG, TZ, TMPDIR, and:

*UPDATE_ENGINE_VERSION*, *UPDATE_ENGINE_RUNNING_VERSION*
	Of the update and of the running system, or empty.

*UPDATE_ENGINE_SIZE*
	The bytes of the update's payloads, whatever part of them is still to come. 0 before the reboot of a rollback.

*UPDATE_ENGINE_SLOT*
	The update's slot, A or B.

*UPDATE_ENGINE_UNATTENDED*
	1 for a request with *IF_NEWER=1*, as a poll's, and before the reboot. Otherwise 0.

docs/hooks.md has an example, and says which requests ask.

# FILES

These are in *StateDirectory=*, which both slots must share. If it cannot be written or does not outlive a reboot,
an update with *IF_NEWER=1* is declined with error 35, since a release that fails would be installed again and again.
Any other update goes on, but may not resume.

_state_
	The record of the slots, the checkpoint, the last error and the metrics: a version line, _key_=_value_ lines, and
	their SHA-256. Unknown keys are kept, so older and newer daemons can share it. It counts only where it fits the
	bootloader and the running system. If it is lost or corrupt, the daemon starts afresh. Only its owner may read it.

_state.spare_, _powerwash.spare_
	Reserved room, about 36 KiB with _state_. A new state is written into the spare, and the two are exchanged, so a
	full disk changes nothing. A file system that copies on write may still refuse.

_powerwash_
	Written just before the switch of an update that had *POWERWASH=1*. It holds *Slot=A* or *Slot=B*. The engine wipes
	nothing: a unit of yours should wipe the user's data when it finds the file while that slot is running, and then
	remove the file. The engine removes it when the switch fails, is undone or is rolled back.

_metadata-N.bin_
	The signed metadata of the installed update, for activating it later. On a full disk it is left out.

_cache/_
	Payloads on offer to the LAN; beside an adaptive one, a list of the ranges that it lacks. Remove it if you
	switch sharing off.

_begun-delta_, _faulty-delta_
	Make *update-enginectl poll* stay with the delta that it has begun, or with the full payload until that has ended.

_order_, _order.lock_
	The order of hawkBit or Nebraska that *update-enginectl poll* has taken, and its verdict. It keeps its own room.

_last-contact_, _next-contact_
	Empty. Their dates are what *update-enginectl status* shows.

_hawkbit-\*_
	What hawkBit was last told, and what the hooks agreed to. They are safe to lose.

_identity_
	The device's ID in a fleet, from which {bucket} follows. Remove it from a disk that you clone.

_lock_
	Keeps the daemon and *update_engine_sideload*(8) from updating at the same time.

# JOURNAL

Under systemd the daemon logs to the journal, and elsewhere as plain lines on standard error.
$UPDATE_ENGINE_LOG_LEVEL may be error, warning, info or debug. No password, token or URL query is logged.

|[ *MESSAGE_ID*
:[ *Event*
|  6f0c3d1b7a5e4c58a1f29b84d03e7c61
:  An attempt begins to write.
|  b3a91e6c52d7470f8c4e15a7f96d2083
:  An attempt has ended.
|  2d84f7a0c19b4e36b57a60e3c8f1d492
:  The new slot was marked good.
|  e15b68c94f0a4d27935cd2b7a4e086f3
:  The update was rolled back, ignored or has the wrong version, or a rollback failed.
|  97c2a45e0b834f19ae6d3f58b12c70d4
:  A server's TLS certificate has changed.

The first four have the fields UPDATE_ERROR_CODE, UPDATE_VERSION, UPDATE_PREVIOUS_VERSION, and each metric in capitals,
such as UPDATE_ATTEMPTS. The metrics cover the latest update, over all its attempts and reboots:

*attempts*
	Those that passed the pre-flight checks.

*reboots*, *abnormal_ends*
	Reboots between the first write and the switch; attempts cut off by a crash or a loss of power.

*bytes_downloaded*, *bytes_from_peers*
	From the payload's own source, and from the LAN.

*plan_usec*, *download_usec*, *verify_usec*, *finalize_usec*
	Time in each phase.

*time_to_reboot_usec*
	From the switch until the daemon first ran in the new slot, by the wall clock.

# SEE ALSO

*update-engine.conf*(5), *update-engine-boot*(7), *update-engine-network*(8), *update-payload*(1)
