org.updateengine.UpdateEngine1(5)

# NAME

org.updateengine.UpdateEngine1 - the D-Bus interface of update-engined

# DESCRIPTION

The bus name and the interface are org.updateengine.UpdateEngine1, and the object is /org/updateengine/UpdateEngine1.

An _attempt_ is a request that returns once it is accepted, with *Status* no longer idle and the last error cleared, and
that ends with exactly one *PayloadApplicationComplete*. One runs at a time.

Anyone may read properties, receive signals and bind. Other methods need root, or polkit's consent to the action
org.updateengine.UpdateEngine1._ACTION_ in the headings below.

# METHODS

## Action apply

*ApplyPayload*(s url, x offset, x size, as headers)
	An attempt that installs a payload or an OTA zip from http://, https://, file:// or a path. A size of 0 means to the
	end. A payload that was interrupted resumes, whatever its URL.

*ApplyPayloadFd*(h fd, x offset, x size, as headers)
	The same from a file or a pipe. A zip cannot come through a pipe.

*ApplyPayloads*(a(sxxas) payloads), *ApplyPayloadsFd*(a(hxxas) payloads)
	Payloads for different partitions as one update. All are checked before the first write. If all are partial, the
	partitions that none brings are copied from the running slot.

*VerifyPayloadApplicable*(s path) → b
	False if a local payload, or its metadata alone, is for another device or decryption key, is too old or too large,
	or needs source blocks that the running slot lacks. An error if it cannot be read or trusted.

*CheckPayloadFd*(h fd) → (i code, s message)
	The same check, answered with an error number and its sentence, or 0.

*AllocateSpaceForPayload*(s path, as headers) → x
	Reserves the room for the payload's snapshots, if any, until an update is merged or rolled back, or *ResetStatus*.
	Returns 0 if all fits. Otherwise it returns the total size of the images that are too large for their partitions, or
	else the total that the snapshots need. Refused while the running system is a snapshot.

## Action control

*Suspend*(), *Resume*(), *Cancel*()
	Work in every phase. A cancelled attempt ends with 48 and keeps its checkpoint. The switch itself, once begun, goes
	through.

*SetMaxBytesPerSecond*(t rate)
	Changes the rate limit for the rest of the attempt, for all its payloads. 0 lifts it. LAN peers are never limited.
	During a merge, it limits the writes.

## Action manage-slots

*ResetStatus*()
	Makes the running slot boot next, and forgets the update, its checkpoint and the last error.

*SetShouldSwitchSlotOnReboot*(s path)
	An attempt that reads the installed update back again, runs postinstall unless it has run, and switches. The path
	names the update's metadata, or is empty for the copy that the daemon kept.

*Activate*(s path, as headers)
	The same. Of the headers, *IF_NEWER*=1 marks the request as unattended, and *FORCE*=1 without it asks no hook.

*AskBeforeReboot*() → (s answer, s hook, s reason)
	Asks the hooks whether the device may reboot, for a caller that is about to. The answer is go, later or no, or empty
	if there are no hooks. NothingToDo if no reboot is due, or no longer. It is no attempt, and each hook may take
	*HookTimeout=*.

*ResetShouldSwitchSlotOnReboot*()
	Makes the running slot boot next, and keeps the installed update.

*TriggerPostinstall*(s partition)
	An attempt that reads the installed update back again and runs one partition's postinstall step.

*CleanupSuccessfulUpdate*()
	An attempt that ends once the running slot is not on trial and its snapshot, if any, is merged: with 0, with 62
	after a rollback, or with 61 if the merge cannot finish. During the merge, *Progress*, *BytesDone* and *BytesTotal*
	count its three passes. The daemon starts this attempt by itself when a merge is due, and a call then joins it.

*MarkBootSuccessful*()
	Marks the running slot good. It also works during an update.

*MarkBootFailed*(s reason)
	Gives up the running slot if it is on trial and the other has not failed. The caller reboots.

*Rollback*()
	Makes the other slot boot next, if it still holds the previous version. That slot is on trial, with the running one
	as its fallback. It stays on trial if the rollback is undone.

## Open to all

*Bind*() → b, *Unbind*() → b
	A bound peer is sent a *StatusUpdate* at once, and keeps the daemon running until it unbinds or leaves the bus.

# HEADERS

Each is _KEY_=_VALUE_ or, as in HTTP, _Key_: _value_. All are optional. Keys may be in any letter case, with - for \_.
An unknown one is logged and ignored in the first form, and refused in the second. Blank lines and those that start with
\# are skipped. A malformed or repeated header is refused.

*FILE_HASH*, *FILE_SIZE*, *METADATA_HASH*, *METADATA_SIZE*
	As in payload_properties.txt; each is checked if given. Those missing are taken from an OTA zip's own file. Other
	headers in that file are ignored, because it is not signed. If only parts of an adaptive payload are fetched,
	*METADATA_HASH* stands in for *FILE_HASH*; with *FILE_HASH* alone, all of it is fetched. An interrupted install from
	a local file starts afresh if *FILE_HASH* comes only with a later attempt.

*AUTHORIZATION*
	The value of the HTTP header. It goes only to the URL's own scheme, host and port.

*USER_AGENT*, *NETWORK_PROXY*, *MAX_BYTES_PER_SECOND*
	The last two override the configuration. The rate may end in K or M.

*FALLBACK_URL*
	The full payload of the same images. Operations of a delta whose source blocks are wrong, or whose data the device's
	libraries or memory cannot compress again, are rebuilt from the parts of it that cover them. If it is adaptive,
	those parts are first looked for in the slots.

*IF_PRESENT*=1
	End with 53 if the server has no such file: 404, 410, or 403, which is S3's answer. A 403 to a request with
	credentials stays an error unless there is a *FALLBACK_URL*.

*POWERWASH*=1
	Leave the marker described in *update-engined*(8). Refused with 41 if a partition has one copy.

*RUN_POST_INSTALL*=0
	Skip postinstall, required steps too. Android skips only the optional ones.

*SWITCH_SLOT_ON_REBOOT*=0
	Install and verify, and end with 52.

*IF_NEWER*=1
	End with 53 after the metadata if that version is running, is waiting for its reboot, was rolled back here or is
	older than the running system. A payload without a version is known by its images. Another version replaces an
	update that waits for its reboot. With *SWITCH_SLOT_ON_REBOOT=0*, an update that is already installed ends so too.
	This marks the request as unattended; see FILES in *update-engined*(8).

*FORCE*=1
	Install images that were rolled back here. The last 16 such updates are remembered. Without *IF_NEWER*, also ask no
	hook.

The last five concern the whole update, whichever payload they come with.

# SIGNALS

*StatusUpdate*(i status, d progress)
	When the status changes, and four times a second while an update runs.

*PayloadApplicationComplete*(i code)
	After the properties have their final values. The numbers are Android's; docs/errors.md gives cause and cure.

# PROPERTIES

All are read-only, and emit PropertiesChanged.

*Status* i
	0 idle, 2 reading and checking the metadata, 3 downloading and writing, 4 verifying, 5 postinstall and the switch,
	6 waiting for a reboot, 11 waiting for a healthy boot.

*Progress* d, *SecondsLeft* x
	Within the status: from 0 to 1, never backwards; and an estimate, or -1.

*Suspended* b, *Partition* s

*BytesDone* t, *BytesTotal* t
	Of the payloads while downloading, and of the images while verifying. The total of an adaptive payload drops to what
	is missing, once the slots have been searched.

*MaxBytesPerSecond* t
	The attempt's rate limit, or 0.

*RetryReason* s, *RetrySeconds* t
	While a download waits to try again: the failure as a sentence, and what is left of the wait. *SecondsLeft*
	is then -1. Otherwise empty and 0.

*HeldBy* s, *HoldStage* s, *HoldAnswer* s, *HoldReason* s
	The hook that is holding the update; before the download, switch or reboot; with later or no, or pending once it
	has run for a second; and why. Otherwise empty. A hold is shown until the next attempt or a reset, and one of the
	reboot until the hooks agree or no reboot is due. Under systemd it survives a restart of the daemon, but no reboot.

*LastErrorCode* i, *LastErrorMessage* s
	How the last attempt or reboot ended. They survive a restart, except for 53 and a hook's 35 or 36.

*LastHttpStatus* i
	Of the server's answer that ended the last attempt, or 0. It does not survive a restart.

*BootedSlot* s, *ActiveSlot* s
	The slot that is running and the one that boots next: A, B, or empty when unknown. *BootError* s then says why.

*LastResult* s
	not-attempted, need-reboot, on-trial, successful, rolled-back or wrong-version. *LastResultReason* s says why what
	runs is not what was asked for. The result is not-attempted when no update is on record, and when the bootloader
	ignored the switch. After a rollback that failed it is successful, with a reason.

	wrong-version means that the new slot was marked good, but its IMAGE_VERSION is not the payload's version. If it
	gives the previous version, *IF_NEWER=1* installs that payload once more; otherwise not again.

*Version* s, *UpdateVersion* s, *PreviousVersion* s
	Of the running system, of the latest update, and of the system that installed it.

*Slots* a(sss)
	Each slot's name, state (good, trial, bad or unknown) and version.

*Metrics* a{st}
	See *update-engined*(8).

# ERRORS

Each name follows org.updateengine.UpdateEngine1.Error, and its message is one sentence with the cause and what to do.

*InvalidArgument*
	A malformed URL, offset or header.

*Busy*
	An update is in progress, or the running slot is on trial.

*NeedsReboot*
	An update or a rollback waits for a reboot.

*NothingToDo*
	There is no update to act on, or the slot is not on trial.

*RollbackNotPossible*
	The other slot holds no previous version.

*Failed*
	Anything else.

A caller without consent gets org.freedesktop.DBus.Error.AccessDenied or InteractiveAuthorizationRequired.

# SEE ALSO

*update-enginectl*(1), *busctl*(1), *gdbus*(1)
