update-recovery(8)

# NAME

update-recovery - verify and install a recovery package

# SYNOPSIS

*update-recovery* [*--config* _FILE_] _PACKAGE.zip_

# DESCRIPTION

Installs a signed zip in the format of Android's recovery system. It is meant for devices with no room for two slots,
and runs from a rescue system or an initramfs while the partitions that it updates are not in use. If an install is
interrupted, even by a power cut, run it again with the same package.

. The whole-file signature must match one of the keys in *Keys=*. Nothing else in the zip is read before that.
. The package's metadata must fit the device.
. An A/B package is handed to *update_engine_sideload*. Otherwise the package's update-binary runs, or *updater*(8) in
  its place.
. The result goes into _last_install_.

*A signed package's own programs run with full rights.* Its update-binary, and whatever its script starts, can do all
that you can. *Root=* does not confine them. Trust a key as you would trust its holder with the root password.

# OPTIONS

*--config* _FILE_
	Read _FILE_ instead of *$UPDATE_ENGINE_CONFIG* or _/etc/update-engine/engine.conf_.

*-h*, *--help*, *--version*
	Print the help or the version.

# CONFIGURATION

The *[Recovery]* section of *update-engine.conf*(5):

*Root=* (default _/_)
	Every path in a script resolves inside this directory, as after *chroot*(2): device nodes, symbolic links and the
	names of zip entries too.

*Properties=* (default _/etc/update-engine/build.prop_)
	_name_=_value_ lines that describe the device and the installed build, for the metadata check and for *getprop()*. A
	missing file is an empty one. The file is only read: keeping it in step with the installed build is up to the rescue
	system or the package.

*Functions=* (default _/etc/update-engine/functions_)
	A folder of programs that scripts can call as functions; see *updater*(8).

From *[Engine]* it uses *Keys=*, *AllowUnsigned=*, *AllowDowngrade=* and *StateDirectory=*. The state directory must
survive a power cut, and must not be on a partition that the package rewrites.

# SIGNATURE

The signature is the one that *signapk -w* puts in the zip's comment: PKCS#7 without signed attributes, by an RSA key of
at least 2048 bits or a P-256 or P-384 key, over SHA-256. *Authorities=* and *Revocations=* play no part in it. SHA-1 is
accepted only from a trusted certificate that is itself signed with SHA-1 or MD5. The rest of the comment, with the
certificate in it, is neither signed nor used.

The file is opened once, so renaming another over it changes nothing. If a process opens it for writing, that process is
held up and the install stops. If it is open for writing already, a private copy in the state directory is verified and
installed. Where the kernel grants no lease on the file (see *fcntl*(2)), there is a warning instead of this guard.

*AllowUnsigned=yes* admits a package without a signature, and any package when there are no keys. It does not admit a
signature that fails.

# METADATA

Each line of _META-INF/com/android/metadata_ that is there is checked. Alternatives are separated by "|".

[[ *Line*
:[ *Property*
:[ *Rule*
|  pre-device
:  ro.product.device
:  equal; ro.build.product stands in
|  serialno
:  ro.serialno
:  equal
|  pre-build
:  ro.build.fingerprint
:  equal
|  pre-build-incremental
:  ro.build.version.incremental
:  equal, if set
|  post-timestamp
:  ro.build.date.utc
:  not older, if set

A package that is not A/B is also accepted on its own post-build, so that it can run again. An older build needs
*AllowDowngrade=yes*, or an incremental package with ota-downgrade=yes. ota-type=BRICK is refused.

# THE UPDATE-BINARY

_META-INF/com/google/android/update-binary_ runs with umask 022 as

	update-binary 3 _FD_ _PACKAGE_ [retry]

with *$UPDATE_ENGINE_ROOT* and *$UPDATE_ENGINE_CONFIG* set. When it ends, so do the processes that it started, and what
it mounted is unmounted. *updater*(8) takes its place if it is missing, is built for another processor or for Android,
or needs an interpreter that is not installed. It reports with lines on descriptor _FD_:

*progress* _FRACTION_ _SECONDS_
	Open the next _FRACTION_ of the bar, and fill it over that time. With 0, only *set_progress* fills it.

*set_progress* _FRACTION_
	The position within that part.

*ui_print* [_TEXT_]
	Show a line on standard output.

*log* _TEXT_
	Add a line to _last_install_.

*wipe_cache*
	Empty _/cache_, inside *Root=*, after a success. The state directory is spared.

*retry_update*
	Run the program again, whatever its exit status, at most four times.

*clear_display*, *enable_reboot*
	Start a fresh line; tell the user that a reboot is safe.

Other lines give a warning. Lines are cut at 4095 bytes.

# FILES

In _recovery/_ in the state directory:

_last_install_
	The package's path; 1 for success or 0; then _name_: _value_ lines: time_total (seconds), retry, time_start (Unix
	time), source_build, target_build, the program's *log* lines, and failure. Where the machine has sensors,
	temperature_start, temperature_end and temperature_max give the hottest one, in thousandths of a degree Celsius.

_last_log_
	What the program printed; at least the last 512 KiB.

_mounts_
	What the install has mounted, so that a kill leaves nothing in the way of the next one.

_stash/_
	What an interrupted install needs to resume. Do not remove it before the install has succeeded.

# EXIT STATUS

0 if the package is installed, 1 if not, 2 for wrong usage.

# SEE ALSO

*updater*(8), *update-engine.conf*(5)
