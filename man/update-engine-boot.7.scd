update-engine-boot(7)

# NAME

update-engine-boot - how update-engine works with bootloaders

# DESCRIPTION

A device has two slots, A and B. To the bootloader each is *good*, on *trial* or *bad*, and one of them is first. An
update marks the other slot bad, writes it, and puts it first on trial. If it is not marked good within its tries, the
bootloader returns to the old slot. A rollback puts the old slot on trial in the same way.

A back end keeps this state where the bootloader looks for it. Every change is read back, nothing is written when
nothing changes, and whatever else the storage holds is kept. On a full partition a file is overwritten in place, as a
last resort. *update-enginectl check* reports what would defeat a switch or a rollback. Sample files are in
_/usr/share/update-engine/examples_.

# CONFIGURATION

These keys belong in the *[Boot]* section of *update-engine.conf*(5).

*Backend=*, *Path=*
	The back end and its storage; see below.

*Names=*
	Two words: what the bootloader calls slots A and B.

*Tries=*
	How many boots a new slot gets, from 1 to 7. The default is 3. With *efi* and *efibootguard* it is always one.

*Booted=*
	The running slot, in place of detection. It is wrong after a switch unless the configuration is written at every
	boot.

*UseBootNext=*
	Whether the *efi* back end tries a slot through BootNext. The default is yes.

*Timeout=*
	How long one call of the *exec* or *barebox* back end may take. The default is 30s.

*StateName=*, *DeviceTree=*
	For *barebox*: the state's alias or path in the device tree, and a device tree file to use in place of the system's.
	They are RAUC's *barebox-statename* and *barebox-dtbpath*.

[[ *Backend=*
:[ *Default Path=*
:[ *Default Names=*
|  uboot
:  /etc/fw_env.config
:  A B
|  grub
:  /boot/grub/grubenv
:  A B
|  systemd-boot
:  /boot
:  slot-a slot-b
|  efi
:  /sys/firmware/efi/efivars
:  system0 system1
|  efibootguard
:  /boot
:  slot-a slot-b
|  gpt
:  none
:  by partition type
|  android-misc
:  /dev/disk/by-partlabel/misc
:  not used
|  barebox
:  /usr/bin/barebox-state
:  system0 system1
|  tryboot
:  /boot/autoboot.txt
:  2 3
|  exec
:  none
:  A B
|  file
:  boot, in the state directory
:  not used

# HOW EACH WAS TESTED

None has run on a physical board. All are in the same suite of tests, and have their writes cut by simulated power
failures.

[[ *Backend=*
:[ *Has run*
:[ *With*
|  uboot
:  under its real bootloader
:  U-Boot in QEMU, on x86 and arm64; not its own *saveenv*
|  grub
:  under its real bootloader
:  GRUB under OVMF
|  systemd-boot
:  under its real bootloader
:  OVMF; unified kernel images with Secure Boot on
|  efi
:  under its real bootloader
:  OVMF's boot manager
|  efibootguard
:  under its real bootloader
:  EFI Boot Guard 0.13 under OVMF
|  barebox
:  only against its tools
:  barebox-state on a file; bootchooser is a model
|  gpt
:  only against its tools
:  cgpt
|  android-misc
:  only against a stand-in
:  a model of the structure
|  tryboot
:  only against a stand-in
:  models of the firmware and of _/dev/vcio_
|  exec
:  only against a stand-in
:  scripts with RAUC's verbs
|  file
:  only against a stand-in
:  it has no bootloader

# THE RUNNING SLOT

These are consulted:

. *update_engine.slot=*, *rauc.slot=* and *androidboot.slot_suffix=* on the kernel command line or in the bootconfig.
  The value is one of *Names=*, or A, B, \_a, \_b, 0 or 1.
. If there is none: the EFI variable LoaderEntrySelected for *systemd-boot*, and BootCurrent for *efi*; the verb
  *get-current* for *exec*; *bootchooser.active=* for *barebox*; the device tree's _/chosen/bootloader/partition_ for
  *tryboot*.
. The devices behind _/_ and _/usr_, followed through dm-verity, dm-crypt, RAID and loop devices down to a device of a
  *[Partition]* section.
. If nothing has answered, as under an overlay: *root=* or *systemd.verity_root_data=* with a path, PARTLABEL= or
  PARTUUID=.

If none answers, if two disagree, or if the command line names a third system (or has *rauc.external*), the running slot
is unknown and nothing is written.

# HEALTH CHECKS

_update-engine-mark-good.service_ marks the running slot good at every boot, once _multi-user.target_ and
_boot-complete.target_ are reached. A check is any unit with *Before=* and *RequiredBy=boot-complete.target*, such as
the sample _health-check.service_ or _systemd-boot-check-no-failures.service_.

If a check fails, or the boot is not complete after 15 minutes (*JobTimeoutSec=* of that unit),
_update-engine-mark-bad.service_ gives up a slot on trial and reboots. The old slot then reports the rollback and names
the failed units. On a proven slot the unit changes nothing and does not reboot.

A system that does not get that far must reset by itself, so that the bootloader can count its tries: pass *panic=* to
the kernel, set *RuntimeWatchdogSec=* in *systemd-system.conf*(5), and have _emergency.service_ reboot. A new slot in
which the daemon cannot start stays on trial, and each reboot costs it a try.

# BACK ENDS

## uboot

*Path=* is a _fw_env.config_; YAML needs a libubootenv that reads it. All variables change in one write. NAME stands for
a slot's name, here and for *grub*.

*BOOT_ORDER*
	The names of the slots that are not bad, the first one first.

*BOOT_NAME_LEFT*
	Tries left.

*BOOT_NAME_PROVEN*
	1 once the slot was marked good, else 0. Without it, a slot that has spent a try counts as on trial.

The first two are RAUC's, and its boot scripts work unchanged. They spend a try on every boot, so a few power cuts in a
row before the slot is marked good make them leave a sound slot. The sample _boot.cmd_ does not count a proven slot, and
writes nothing on an ordinary boot.

Only a redundant environment survives a power cut during a write. One damaged copy is tolerated. With no valid copy the
state is unknown and nothing is written, since that would hide the board's built-in environment: run *saveenv* in U-Boot
once, or put an environment in the factory image.

## grub

*Path=* is a _grubenv_ on FAT or ext4, outside both slots. It is replaced atomically. On ext4 the journal is then
flushed (Linux 5.13), because GRUB does not replay it.

*ORDER*
	The slots' names, the first one first.

*NAME_OK*
	0 for a bad slot.

*NAME_TRY*
	1 once the last try is spent.

*NAME_RETRIES*
	Tries left before the last one.

*NAME_PROVEN*
	1 once the slot was marked good, else 0. Without it, a slot that has spent a try counts as on trial.

The first three are RAUC's, and its boot scripts work unchanged. They give a slot one try, whatever *Tries=* says, and
spend it on every boot. The sample _grub.cfg_ honours *Tries=* and does not count a proven slot.

A file that is absent, empty, cut short or damaged stops updates until the running slot is marked good, which every boot
does. That keeps the whole lines and makes the running slot bootable. A file that never was an environment block is left
alone. As in GRUB, a line without = hides the variable after it.

## systemd-boot

*Path=* is where the ESP or XBOOTLDR partition is mounted. Each slot has one entry in _loader/entries_, and its file
name is its state:

[[ _name_.conf
:[ good
|  _name_+3.conf
:  on trial; systemd-boot counts down to +0-3
|  _name_.inactive
:  bad; systemd-boot does not read it

To order the two, the back end replaces their *sort-key* and *version* lines and drops *machine-id*. The version is a
serial number, so a downgrade sorts first too.

systemd-boot reads kernels only from its own partitions, so the entries name a kernel for each slot, such as
_/slot-b/vmlinuz_. It gets there in one of two ways:

- The postinstall program copies it from the new image, as the sample _postinst-systemd-boot_ does. To change the
  command line too, the program writes _name_.inactive, which then replaces the slot's entry.
- A *[Partition]* section names a file of fixed size for each slot, and the payload carries one kernel, padded to that
  size, that suits both slots.

The entry is inactive while either happens. The switch syncs the partition, and is refused if a file that the entry
names is missing.

A *default* in _loader.conf_, or from *bootctl set-default*, that names one entry defeats both switch and rollback.
Leave it out, or use a pattern such as *slot-\**. _systemd-bless-boot.service_ would mark a slot good before it has
finished booting, so a drop-in turns it off where _engine.conf_ exists.

## systemd-boot with unified kernel images

Keep each image outside _EFI/Linux_, and name it in the *efi* line of the slot's entry. systemd-boot makes an entry of
its own for a file in that folder, and orders it by the version signed into it, which neither a rollback nor a downgrade
can change. *check* warns of a file there that a slot uses, or whose IMAGE_ID or ID sorts before the slots' entries.

Under Secure Boot, the command line inside an image overrides the entry's *options*. So a release has two images, each
with its slot's *root=* and *update_engine.slot=*, as in the samples in _uki/_. The switch is refused if an image names
the other slot. One image can serve both slots if its initrd picks the root by the EFI variable LoaderEntrySelected,
which the engine reads too; there is no sample of that.

An image that the firmware refuses costs a try, like any failed boot. Unless systemd-boot has *reboot-on-error* in its
*loader.conf*(5), it then returns to the firmware, which goes on to its next boot entry. For a rollback with nobody
present, give the firmware one more entry that leads to systemd-boot than *Tries=* says. With *Tries=1* that is two,
such as one made with *efibootmgr*(8) and the firmware's default entry for the disk.

## efi

The firmware's boot manager starts the slots, as with RAUC's back end of that name. *Path=* is where efivarfs is
mounted. A slot is an active boot entry whose label is the slot's name; its number may change.

*BootNext*
	The slot on trial. It gets one boot, and is not in BootOrder meanwhile, also in a rollback.

*BootOrder*
	The slots to fall back on, then all other entries in their own order. A bad slot is not listed. A slot on trial is,
	if it has no fallback or is not first.

*UpdateEngineSlots*
	The engine's own variable: each slot's state, and which is first. It tells a failed trial from a bad slot, and a
	good slot from one that the firmware has listed again. Without it, a listed slot is good, as in RAUC.

Each change, and so each boot that is marked good, puts the slots back at the front and takes a bad one out. Of several
entries with one label, a trial starts the earliest in BootOrder, or else the lowest number. A bad slot that is started
anyway, from the firmware's menu or by RAUC, counts as first and on trial.

The engine creates no entries. In place of RAUC's *efi-loader* and *efi-cmdline*, the sample _efi-entries_ creates
missing ones at each boot. With _efi-fallback_, that also covers firmware that deletes them. Another system's entry that
cannot be read is passed over.

*UseBootNext=no* is RAUC's *efi-use-bootnext=false*: a slot on trial goes to the front of BootOrder. A failed health
check still rolls it back, but a system that never comes up is left only if the firmware does that by itself.

Another program that sets BootNext between the switch and the reboot, such as fwupd, takes the try away, and the update
counts as rolled back. The firmware must store variables at run time. U-Boot's often cannot: *check* fails, and so does
every change, if efivarfs is read-only or the variable RTStorageVolatile exists.

## efibootguard

Each slot has one of EFI Boot Guard's two configuration partitions, mounted so that its file is _Path_/_name_/BGENV.DAT.
No *[Partition]* section may name these partitions. The sample _make-bgenv_ makes them.

[[ *State*
:[ *Revision*
:[ *ustate*
|  good
:  above 0; the higher one is first
:  0, OK
|  on trial
:  the higher one
:  1, INSTALLED; 2, TESTING, once booted
|  on trial, with no fallback or not first
:  above 0
:  4, UNKNOWN, which is not counted
|  failed its trial
:  0
:  3, FAILED
|  bad
:  0, or in_progress is set
:  0

The kernel, its arguments, the watchdog timeout and the user variables stay as each file has them; none is copied to the
other slot. Change them with *bg_setenv --preserve --filepath* _FILE_, from the postinstall program if need be. Without
both options the tool edits another file, or clears the rest. Put *update_engine.slot=* in the arguments, even where the
kernel ignores them: the engine then notices swapped partitions. A switch is refused if the file names no kernel, the
other slot, or the same kernel and arguments as the other file.

A file is replaced atomically, which takes room for a second one, 130 KiB. If there is room for a third, _BGENV.BAK_
keeps its settings. The bootloader and its tools write in place, so a power cut can damage a file. That slot then reads
as bad, or stops updates if it is the running one, until marking the running slot good restores the file from the
backup.

With a watchdog timeout of 0, nothing leaves a kernel that hangs. With any other, EFI Boot Guard does not boot unless it
supports the board's watchdog, and Linux has to feed that: set *RuntimeWatchdogSec=*.

## gpt

*Path=* is the whole disk. As on ChromeOS and Flatcar, the attributes of one partition a slot hold the priority (bits 48
to 51), tries (52 to 55) and success (56). *Names=* gives the labels or numbers of these partitions. By default they are
the first two of the ChromeOS kernel or Flatcar /usr type.

One copy of the table is written and synced before the other is touched, a damaged one first. Marking the slot good
repairs a damaged copy. Linux reads the backup only with *gpt* on its command line, so pass that unless the bootloader
repairs the table.

## android-misc

*Path=* is the misc partition, with Android's bootloader_control structure at offset 2048. If the structure is blank or
has a bad CRC, marking the running slot good writes a new one in which the other slot is bad. A backup copy, which
U-Boot can be built to keep, is left to the bootloader.

## barebox

*Path=* is the tool *barebox-state* from dt-utils, which runs in the daemon's sandbox. *Names=* are two targets of
bootchooser. All variables change in one call. The sample _barebox-state.dtsi_ has the layout, which is RAUC's.

*bootstate.NAME.priority*
	20 for the first slot and 10 for the second, and 2 more once the slot was marked good. A slot with any other
	priority counts as on trial. A bad slot has 0, so *reset_attempts* does not revive it. Other targets are left alone,
	and need a priority below 10.

*bootstate.NAME.remaining_attempts*
	Tries left. Every boot spends one, so a few power cuts in a row before the slot is marked good make bootchooser
	leave a sound slot.

*bootstate.attempts_locked*
	Optional, and the cure for that. If the layout has it, it is 1 while the first slot is good, and 0 otherwise. A
	barebox that knows it then counts only a slot on trial, and never falls back from a good one. This stands in for
	RAUC's *prevent-late-fallback=*, and still allows a rollback.

Set *global.bootchooser.reset_attempts* to *all-zero*, or barebox boots nothing once both slots are out of tries. With
*power-on* too, each power cut gives a slot on trial its tries back. Leave *disable_on_zero_attempts* and
*reset_priorities* off: the first takes the priority from a sound slot that is out of tries, and the second then enables
every target, even a half-written one.

With no valid copy of the state, nothing is written, since the defaults would replace whatever else it holds.
bootchooser writes them at the next boot.

## tryboot

*Path=* is the _autoboot.txt_ of a Raspberry Pi, on a first FAT partition that holds no slot and is mounted for writing.
*Names=* are the slots' boot partitions, numbered as in that file. The files that RAUC and Rugix write work unchanged.
The back end needs _/dev/vcio_, which only Raspberry Pi's kernel has; without it, every request is refused before a
write.

*boot_partition=* under *[all]*
	The default slot. A new slot takes its place when it is marked good.

*boot_partition=* under *[tryboot]*
	The other slot, which boots once when the firmware's tryboot flag is set. A switch sets the flag, so any reboot
	should do. While that slot is bad, the line names the default slot too.

*# update-engine:*
	A comment with the slots' states. Without it the default slot is good, and the other is on trial if it runs or boots
	next, and otherwise bad.

The file is overwritten in place, within its one sector, and never shrinks. An empty one is written anew when the
running slot is marked good.

A power-off loses the flag, and looks the same as a new slot that crashed before the daemon started. So back on the old
slot the daemon sets the flag again and reports *need-reboot*, until it has set it *Tries=* times. A slot on which the
daemon has run gets no second try. Nothing falls back from a good slot.

If the partition under *[all]* is damaged, the firmware searches the others and can start a half-written slot.
*PARTITION_WALK=0* in the EEPROM's configuration turns that off.

A Pi 5's firmware from before May 2024 reports partition 0. The running slot then comes from the kernel command line or
the root device alone.

## exec

*Path=* is a program with the verbs of RAUC's custom back end. It runs in the daemon's sandbox and exits with 0 on
success. Its standard error becomes part of the error message.

*get-primary*
	Prints the name of the slot that boots next. It may go on naming the old slot until the new one is marked good, or
	print nothing while the slot reads as bad.

*set-primary* _name_
	Makes the slot boot next, on trial. *get-state* may call it bad until it is marked good.

*get-state* _name_
	Prints good or bad.

*set-state* _name_ *good*|*bad*
	Marks the slot. *get-state* must then agree.

*get-current*
	Optional. Prints the name of the running slot.

Such a program cannot tell a slot on trial from a proven one, so the engine goes by its record. Where that says nothing,
an unattended update waits until the boot is marked good, and a failed check leads to the other slot if that is good.

## file

A text file that no bootloader reads, for trying the product out. A missing file stands for:

```
Booted=A
Active=A
A=good
B=bad
```

An optional *BootId=* replaces the kernel's boot ID, so changing it along with *Booted=* plays a reboot.

# SEE ALSO

*update-engine.conf*(5), *update-enginectl*(1), *systemd.special*(7)
