update_engine_sideload(8)

# NAME

update_engine_sideload - install one A/B update without the daemon

# SYNOPSIS

*update_engine_sideload* *--payload*=_URL_|_FILE_ [_OPTION_...]

# DESCRIPTION

Runs the same checks and steps as *update-engined*(8), on the same configuration and state, with no bus. It is refused
while another update is in progress. On SIGTERM or SIGINT it saves a checkpoint; run it again to resume. It takes no
part in LAN sharing, and asks no hook.

# OPTIONS

*--payload*=_URL_|_FILE_
	A payload or an OTA zip.

*--offset*=_BYTES_, *--size*=_BYTES_
	Where it is within its source. A size of 0 means to the end.

*--headers*=_TEXT_
	One _KEY_=_VALUE_ a line; see *org.updateengine.UpdateEngine1*(5).

*--status_fd*=_FD_
	Write recovery's *ui_print*, *progress* and *set_progress* lines there, instead of a progress bar to standard
	output. A failure is "ui_print Error applying update: _NUMBER_ (_NAME_)", followed by its sentence.

*--config*=_FILE_
	The configuration. The default is $UPDATE_ENGINE_CONFIG, else _/etc/update-engine/engine.conf_.

*-h*, *--help*, *--version*
	Show the help or the version.

# EXIT STATUS

0 on success, which includes the outcomes 52 and 53. 1 on failure. 2 for a usage error.

# SEE ALSO

*update-recovery*(8), *update-engine.conf*(5)
