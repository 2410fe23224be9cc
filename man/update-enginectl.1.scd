update-enginectl(1)

# NAME

update-enginectl - control the update engine

# SYNOPSIS

*update-enginectl* [_OPTION_...] [_COMMAND_]

# COMMANDS

*status*
	Show what the engine is doing or waiting for, how the last update ended, both slots, and the last and the next
	contact with the server. This is the default.

*apply* _URL_|_FILE_...
	Install payloads or OTA zips, and show the progress. Several make one update, with one switch; each must bring
	other partitions. *-* is standard input. Interrupting the command leaves the update running.

	Files are opened here and passed to the daemon, unless URLs are among the sources or there are more than 16; then
	the daemon must be able to see them itself. The limit is 64.

*verify* _FILE_
	Tell whether a payload, or its metadata alone, would install, and if not, why. For a delta this reads the running
	slot.

*poll*
	Do one round with the server in *[Poll]*, *[Hawkbit]* or *[Omaha]*: send the verdict that it is owed, ask, and
	install what is new. Then follow the reboot policy. The command waits, and says for what, while the reboot window is
	closed, the clock is not set, anyone holds a lock that blocks shutdown (*systemd-inhibit*(1)), or a hook says later.
	During that wait it goes on asking hawkBit or Nebraska, which may take the order back. update-engine-poll.timer runs
	it.

	Where the state directory does not last or cannot be written, it reboots only for an update that it has just
	installed itself, because a switch that the bootloader ignores would look new after every boot.

*follow*
	Show the progress of the running update until it ends. If there is none, report the last one.

*suspend*, *resume*, *cancel*
	Pause the update, let it go on, or end it. Applying a cancelled payload again resumes it.

*limit* _RATE_
	Change the running update's rate limit, in bytes a second, such as 500K or 2M. 0 lifts it. The next update starts
	with its own limit again.

*activate* [*--force*] [_METADATA_]
	Verify the installed update again and boot it next. Nothing is downloaded. Postinstall runs unless it already has.
	With *--force*, no hook is asked.

*deactivate*
	Boot the running slot next, and keep the installed update for *activate*.

*reset*
	Boot the running slot next, and forget the update, its checkpoint and the last error.

*postinstall* _PARTITION_
	Verify the installed update again and run one partition's postinstall step.

*mark-good*
	Keep the running slot. This must happen on every boot, and a unit does it after boot-complete.target.

*mark-bad* [_REASON_]
	Give up the running slot if it is on trial. After a reboot the other slot reports the reason.

*cleanup*
	Wait until the running slot is not on trial, and its snapshot is merged. Fails if the update was rolled back, has
	the wrong version, or cannot be merged.

*rollback*
	Boot the other slot next, if it still holds the previous version. It is on trial, so if it no longer works, this
	slot comes back.

*check*
	Test the configuration, state directory, keys, authorities, revocation lists, decryption key, build time, boot
	state, units, partitions, snapshots, hooks, the network's user and the server's settings. Each line is *ok*, *warn*
	or *FAIL*, and the last two say how to mend it. A failure means that updates cannot work, and gives exit status 1. A
	warning is for what may be meant, or may go wrong only later; read each before shipping. It needs no daemon and no
	network, and changes nothing.

# OPTIONS

*-H*, *--header*=_KEY_=_VALUE_
	Add a header; *org.updateengine.UpdateEngine1*(5) lists them. Headers go to every source. HTTP's form, as in
	'Authorization: Bearer TOKEN', works too. Only Authorization and User-Agent are sent to a server.

*--properties*=_FILE_
	Add each line of a file, such as payload_properties.txt, as a header. This also keeps a token off the command line.

*--offset*=_BYTES_, *--size*=_BYTES_
	Where the payload is within its source.

*--fallback*=_URL_, *--if-newer*, *--force*, *--no-switch*
	Short for the headers FALLBACK_URL, IF_NEWER=1, FORCE=1 and SWITCH_SLOT_ON_REBOOT=0. So *--force* installs what was
	rolled back, and without *--if-newer* asks no hook.

*--no-follow*
	Return as soon as the request is accepted.

*--wait*
	With *follow*: wait for an update if none is running.

*--loop*
	With *poll*: repeat the round at the server's interval, with jitter and back-off, until the device reboots.
	update-engine-fleet.service runs it.

*--json*
	With *status*: print one object. Its keys are the bus properties in snake case, and *status_name*. *slots* maps A
	and B to objects with *booted*, *active*, *state* and *version*. *server* is the origin of the configured server, or
	empty. *last_contact* and *next_contact* are in seconds since 1970, or 0.

	With *check*: print an object with *ok*, and *checks*, a list of objects with *topic*, *verdict* (ok, warn or fail)
	and *message*.

*--config*=_FILE_
	With *check*, *poll* and *status*: the configuration.

*--session*
	Use the session bus.

*-h*, *--help*, *--version*
	Show the help or the version.

# EXIT STATUS

0 on success, which includes an update that was not switched to on request (52) or had nothing to do (53). 1 on failure,
with the error number and its sentence on standard error. 2 for a usage error. 3 when *mark-bad* finds the slot not on
trial.

# SEE ALSO

*update-engined*(8), *update-engine.conf*(5), *update_engine_client*(1)
