update_engine_client(1)

# NAME

update_engine_client - control the update engine with Android's flags

# SYNOPSIS

*update_engine_client* *--update* *--payload*=_URL_ [*--headers*=_TEXT_] [*--follow*]

*update_engine_client* _FLAG_...

# DESCRIPTION

For scripts written for Android. New ones are better served by *update-enginectl*(1).

# OPTIONS

*--update*
	Install *--payload*=_URL_|_FILE_, from *--offset*=_BYTES_ for *--size*=_BYTES_. *--headers*=_TEXT_ holds one
	_KEY_=_VALUE_ a line. The daemon opens a file itself.

*--follow*
	Print onStatusUpdate and onPayloadApplicationComplete lines until an update ends. Alone, it returns at once if one
	is waiting for its reboot.

*--suspend*, *--resume*, *--cancel*
	Pause the update, let it go on, or end it.

*--reset_status*
	Undo an update that waits for its reboot.

*--verify*, *--allocate*
	Tell whether the payload in *--metadata*=_FILE_ is applicable, or reserve room for it if it fits.

*--switch_slot*=true|false
	Boot the installed update next, or do not. *--metadata* is optional.

*--merge*
	Wait until the running slot is not on trial, and its snapshot is merged.

*--session*
	Use the session bus.

*--config*=_FILE_
	Ignored.

*-h*, *--help*, *--version*
	Show the help or the version.

# EXIT STATUS

0 on success, 1 on failure, 2 for a usage error. Unlike on Android, a "no" from *--verify* or *--allocate* is 1.

# SEE ALSO

*org.updateengine.UpdateEngine1*(5)
