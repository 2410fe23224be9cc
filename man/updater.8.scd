updater(8)

# NAME

updater - run the edify script of a recovery package

# SYNOPSIS

*updater* [*--config* _FILE_] _API_ _FD_ _PACKAGE.zip_ [*retry*]

*updater* [*--config* _FILE_] *--check* _SCRIPT_

# DESCRIPTION

Runs the package's _META-INF/com/google/android/updater-script_, and writes status lines to descriptor _FD_. _API_ is 1,
2 or 3. It checks no signature: install packages with *update-recovery*(8), whose page describes the status lines and
the configuration.

Every path in a script resolves inside *Root=*. That keeps a script's mistakes in; it is no sandbox. *Programs that a
script starts run with full rights*, and their arguments are passed as they are.

# OPTIONS

*--check* _SCRIPT_
	List what the file's text shows to be wrong, without running it; see *CHECKS*. May be repeated.

*--config* _FILE_
	Read _FILE_ instead of *$UPDATE_ENGINE_CONFIG* or _/etc/update-engine/engine.conf_.

*-h*, *--help*, *--version*
	Print the help or the version.

# LANGUAGE

A script is one expression. Every value is a string, and only the empty one is false. A string is a word of letters,
digits and "\_:/.", or stands in double quotes, with the escapes \\n, \\t, \\", \\\\ and \\xHH. "#" starts a comment.
From loosest to tightest, the operators are

```
;    ||    &&    == !=    +    !
```

where + joins strings. There are also parentheses, calls, and *if* _a_ *then* _b_ [*else* _c_] *endif*. Integers are
decimal or 0x hexadecimal; owners and modes may also be octal.

Unlike Android, *updater* accepts CRLF line ends, a byte-order mark, and a last comment without a newline.

# CHECKS

Before a script runs, each call is checked, even in a branch that may not be taken: the function must be known and
supported, the number of arguments must be right, and each constant argument must be one that the function takes. All
faults are listed with their places, and nothing runs. A syntax error hides the other faults.

# FUNCTIONS

A function that fails gives the empty string, and says why. Wrong arguments abort the script. So does a failed write or
*mount* whose result the script ignores, where Android would go on and report success.

## Language

*abort*([_message_]), *assert*(_condition_...), *ifelse*(_condition_, _a_[, _b_])++
*concat*(_text_...), *is_substring*(_needle_, _text_), *stdout*(_text_...)++
*less_than_int*(_a_, _b_), *greater_than_int*(_a_, _b_), *sleep*(_seconds_)

## Status and properties

*ui_print*(_text_...), *wipe_cache*(), *enable_reboot*()++
*show_progress*(_fraction_, _seconds_), *set_progress*(_fraction_)
	Send the status line.

*getprop*(_name_), *file_getprop*(_file_, _name_), *add_slot_suffix*(_text_)
	The suffix is the property ro.boot.slot_suffix.

## Files

*package_extract_file*(_entry_[, _path_])
	Without a path, gives the contents. A file is replaced in one step and keeps its owner and mode; missing folders are
	made. A path under _/dev_, other than in _/dev/shm_ and _/dev/tmp_, is a partition: it must exist, and keeps its
	size even if a regular file stands in for it.

*package_extract_dir*(_folder_, _path_)
	Extracts files, folders and symbolic links.

*read_file*(_path_), *write_value*(_text_, _path_), *rename*(_from_, _to_)++
*symlink*(_target_, _link_...), *delete*(_path_...), *delete_recursive*(_path_...)
	The last two give the number of paths deleted.

*set_metadata*(_path_, _key_, _value_...), *set_metadata_recursive*(...)
	The keys are uid, gid, mode, dmode, fmode, capabilities and selabel.

*set_perm*(_uid_, _gid_, _mode_, _path_...)++
*set_perm_recursive*(_uid_, _gid_, _dmode_, _fmode_, _path_...)
	The older forms.

## Patches

A patch is bsdiff or IMGDIFF2. An _image_ is a file, or the start of a partition as
EMMC:_device_:_size_:_sha1_[:_size_:_sha1_...]. A target that is right already is left alone, and output is checked
before it is written.

*apply_patch*(_image_, _target_|-, _sha1_, _size_, _old-sha1_, _patch_...)++
*apply_patch_check*(_image_[, _sha1_...])++
*patch_partition*(_target_, _source_, _patch_)++
*patch_partition_check*(_target_, _source_)
	A partition's old contents wait in the stash until the new ones are synced.

*apply_patch_space*(_bytes_)
	Whether the stash has that much room. Always true on a retry.

*sha1_check*(_data_[, _sha1_...])
	Gives the hash, or the one of those that matches.

## Partitions

A partition is not written while it is mounted or otherwise in use.

*block_image_update*(_device_, _transfer-list_, _new-data-entry_, _patch-entry_)
	Runs a transfer list of version 3 or 4. New data is brotli if the entry's name ends in ".br". *erase* writes zeros.
	A run that was cut off resumes.

*block_image_verify*(...)
	With the same arguments: whether the device has, for each command, the old blocks or the new ones. It writes
	nothing.

*range_sha1*(_device_, _ranges_), *check_first_block*(_device_)
	The second tells if an ext4 file system was mounted for writing.

*write_raw_image*(_file_|_contents_, _partition_), *wipe_block_device*(_device_, _bytes_)
	A partition's bare name is looked up in _/dev/block/by-name_, then in _/dev/disk/by-partlabel_.

*format*(_type_, EMMC, _device_[, _bytes_[, _mount-point_]])++
*mount*(_type_, EMMC, _device_, _mount-point_[, _options_])++
*unmount*(_mount-point_), *is_mounted*(_mount-point_), *tune2fs*(_argument_...)
	These use mkfs, mount and tune2fs from *$PATH*. *format* knows ext2, ext3, ext4, f2fs and vfat; a size below 1
	counts from the device's end. The device is the first argument of *tune2fs*, or the last if the first is an option.

	A *mount* that fails because the device is mounted there already does not abort. After any other failure, nothing
	below the mount point can be changed until something is mounted there.

	When the script ends, what it left mounted is unmounted. That includes what appeared inside *Root=* while one of its
	programs ran, except in the rescue system's own _/dev_, _/media_, _/proc_, _/run_ and _/sys_.

## System

*run_program*(_path_, _argument_...)
	Runs it in *Root=*, and gives the status as *wait*(2) has it: "0" for success, "256" for exit status 1 or a program
	that cannot be started.

*get_stage*(_misc_), *set_stage*(_misc_, _text_), *reboot_now*(_misc_, _target_)
	Use Android's bootloader message. *reboot_now* clears its command and runs _/sbin/reboot_, inside *Root=*.

## Not supported

A script does not start if it calls *map_partition*, *unmap_partition* or *update_dynamic_partitions*, or has an MTD:
image or an MTD partition's bare name. *block_image_recover* fails.

## A device's own

An executable file in the *Functions=* folder is a function of that name, and replaces any above except those of the
language. It gets the call's arguments; binary data comes as the path of a file. Its standard output, less a last
newline, is the value. An exit status other than 0 aborts the script.

These programs and those of *run_program* find *Root=* in *$UPDATE_ENGINE_ROOT*, the package in
*$UPDATE_ENGINE_PACKAGE*, and _FD_ in *$UPDATE_ENGINE_STATUS_FD*.

# ABORTS

An abort sends its message, then "log error: _N_". _N_ is from a line of the message that starts with E and a number, or
25. "log cause: _N_" follows with Android's number for the latest failure, if it has one. After a patch that failed
(115) or an I/O error (117), *retry_update* is sent.

# LIMITS

A script may have 16 MiB and nest 200 deep; a transfer list 64 MiB; a file of properties 1 MiB. A value, a patch, and
the source and target of one patch or move are held in memory, and may have 1 GiB each.

# EXIT STATUS

[[ 0
:[ success
|  1
:  wrong arguments or configuration
|  2
:  wrong API version
|  3
:  the package cannot be opened
|  4
:  it has no script
|  5
:  the script cannot be read
|  6
:  syntax error or unknown function; with *--check*, any fault
|  7
:  the script aborted, or has another fault

# SEE ALSO

*update-recovery*(8), *update-engine.conf*(5)
