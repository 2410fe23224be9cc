update-engine-map(8)

# NAME

update-engine-map - show the booted slot its share of the partitions that have one copy

# SYNOPSIS

*update-engine-map* [_OPTION_...]

# DESCRIPTION

Runs in the initramfs. For each partition with *Device=* in *update-engine.conf*(5), it makes the read-only device
_/dev/mapper/update-engine-NAME_. That shows the bare partition, or the snapshot of an update that is not merged yet.
The system must mount this device in every boot, directly or through dm-verity.

The slot comes from the kernel command line, as in *update-engine-boot*(7). If it has no whole system, the program
fails: because its snapshot is lost, or because a merge has begun to overwrite it. It then also makes the other slot
boot next, provided that it can reach the boot state.

The hooks for initramfs-tools and dracut add the program when a partition has *Device=*. They copy _engine.conf_,
_/etc/fstab_ and _/etc/fw_env.config_, so make the initramfs again after a change to those. When it fails, dracut
reboots, and initramfs-tools does if the command line has *panic=*.

# OPTIONS

*--config*=_FILE_
	Read this configuration.

*--fstab*=_FILE_
	Mount the file systems of *Marker=*, *Directory=* and the boot state by this table, where no other process sees
	them. Bind mounts and symbolic links are not followed. Without it, they must be mounted already.

*--timeout*=_TIME_
	Wait this long for the disks. The default is 30s.

*--copy-to*=_FOLDER_
	Write each partition to a file in the folder, in place of mapping it. For trying the engine out on regular files.

*--check-wipe*
	Map nothing. Fail, with the reason, while a slot depends on the snapshot directory. Run it before a factory reset.

*-h*, *--help*, *--version*
	Show the help or the version.

# FILES

_NAME.store_, in *Directory=*
	The map of the snapshot, and the blocks that differ from the partition.

*Marker=*
	8 KiB, with two copies of: whether a snapshot is ready or being merged, for which slot, and the hashes of its map
	and image.

# WHEN ALL ELSE FAILS

If a store is lost or damaged in mid-merge, the partition is half old and half new. From a rescue system, write the new
image onto it, which *update-payload extract* gives you from the full payload, and remove the store. The next boot
finds the partition whole and goes on.

Whenever you write any other image onto the partition, or if both copies of the marker are damaged, remove the marker's
file or zero its 8 KiB. The partition then belongs to whichever slot boots, so see that its kernel fits.

# EXIT STATUS

0 on success, 1 on failure, 2 for a usage error.

# SEE ALSO

*update-engine.conf*(5), *update-engine-boot*(7), *update-engined*(8)
