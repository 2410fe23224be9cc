update-engine-notify(1)

# NAME

update-engine-notify - show system updates as desktop notifications

# SYNOPSIS

*update-engine-notify* [*--session*]

# DESCRIPTION

A user service that shows one notification through org.freedesktop.Notifications and updates it in place: the phase,
the percentage and the time left, with Pause and Cancel; then "Restart to finish", or the reason for a failure or
rollback. The buttons need polkit's consent, and restart goes through logind.

Progress has low urgency after its first showing, so that it raises no new banner. If the user closes it, it stays
closed until the update ends. A server that cannot be reached before anything was downloaded is not reported.

It reads the daemon's state once at login, and otherwise only listens, so the daemon still exits when idle.

# OPTIONS

*--session*
	Look for the daemon on the session bus.

*-h*, *--help*, *--version*
	Show the help or the version.

# FILES

_$XDG_STATE_HOME/update-engine-notify_
	The last rollback that was shown, so that it is shown once.

# SEE ALSO

*update-engined*(8)
