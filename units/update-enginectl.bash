# shellcheck shell=bash
# Bash completion for update-enginectl. Commands and options come from its --help.

_update_enginectl() {
    local current=${COMP_WORDS[COMP_CWORD]} previous=${COMP_WORDS[COMP_CWORD - 1]} help commands word command=
    local headers='FILE_HASH FILE_SIZE METADATA_HASH METADATA_SIZE AUTHORIZATION USER_AGENT NETWORK_PROXY POWERWASH
        SWITCH_SLOT_ON_REBOOT RUN_POST_INSTALL FALLBACK_URL MAX_BYTES_PER_SECOND FORCE IF_NEWER IF_PRESENT'

    # Bash makes a word of the '=' in --option=value.
    if [[ $current == = ]]; then
        current=
    elif [[ $previous == = ]]; then
        previous=${COMP_WORDS[COMP_CWORD - 2]}
    fi

    help=$("$1" --help 2>/dev/null)
    commands=$(sed -n 's/^  \([a-z][a-z-]*\)\(,\( [a-z-]*\)\)\? .*/\1\3/p' <<<"$help" | xargs)
    for word in "${COMP_WORDS[@]:1:COMP_CWORD-1}"; do
        [[ -n $command || " $commands " != *" $word "* ]] || command=$word
    done

    COMPREPLY=()
    case $previous:$command:$current in
    --offset:* | --size:*) ;;
    -H:* | --header:*)
        compopt -o nospace 2>/dev/null
        mapfile -t COMPREPLY < <(compgen -S = -W "$headers" -- "$current")
        ;;
    *:*:-*) mapfile -t COMPREPLY < <(compgen -W "$(grep -o -- '--[a-z-]*' <<<"$help")" -- "$current") ;;
    --config:* | --properties:* | --fallback:* | *:apply:* | *:verify:* | *:activate:*)
        compopt -o filenames 2>/dev/null
        mapfile -t COMPREPLY < <(compgen -f -- "$current")
        ;;
    limit:limit:*) mapfile -t COMPREPLY < <(compgen -W '0 100K 1M 10M' -- "$current") ;;
    *::*) mapfile -t COMPREPLY < <(compgen -W "$commands" -- "$current") ;;
    esac
}

complete -F _update_enginectl update-enginectl
