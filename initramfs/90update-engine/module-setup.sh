#!/bin/bash
# Puts update-engine-map into dracut's initramfs, if a partition has one copy.
# shellcheck disable=SC2154

check() {
    grep -qsiE '^[[:space:]]*Device[[:space:]]*=' "$dracutsysrootdir/etc/update-engine/engine.conf"
}

depends() {
    echo dm systemd
}

installkernel() {
    # shellcheck disable=SC2046
    hostonly='' instmods dm-mod dm-zero loop nls_ascii nls_cp437 nls_iso8859-1 nls_utf8 \
        $(awk '/^[^#]/ { print $3 }' "$dracutsysrootdir/etc/fstab")
}

install() {
    inst_multiple update-engine-map /etc/update-engine/engine.conf
    inst_multiple -o /etc/fw_env.config
    inst_simple /etc/fstab /etc/update-engine/fstab
    inst_simple "$moddir/update-engine-map.service" "$systemdsystemunitdir/update-engine-map.service"
    $SYSTEMCTL -q --root "$initdir" add-requires initrd-root-device.target update-engine-map.service
}
