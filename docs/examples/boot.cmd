# U-Boot script for two slots. Adapt kernel_args, the partitions and the line that loads and starts the kernel, then:
#   mkimage -A arm -T script -C none -d boot.cmd boot.scr
# update-engine-boot(7) explains the variables. devtype and devnum are set by U-Boot's standard boot.

kernel_args="ro rootwait panic=10"

order="A B"
test -n "${BOOT_ORDER}" && order="${BOOT_ORDER}"

# The second round is the last resort, and ignores the counters. A half-written slot is not in the order at all.
counting=yes
for slot in ${order} again ${order}; do
    start=no
    if test "${slot}" = A; then
        start=yes; partition=2; label=root_a; left="${BOOT_A_LEFT}"; proven="${BOOT_A_PROVEN}"
    elif test "${slot}" = B; then
        start=yes; partition=3; label=root_b; left="${BOOT_B_LEFT}"; proven="${BOOT_B_PROVEN}"
    elif test "${slot}" = again; then
        counting=no
    fi

    if test "${start}${counting}" = yesyes; then
        test -n "${left}" || left=3
        if test "${left}" = 0; then
            start=no
        elif test "${proven}" != 1; then
            # A proven slot is not counted, so power cuts cannot wear it out. A new one starts only if it was counted.
            next=0
            test "${left}" -gt 1 && next=1
            test "${left}" -gt 2 && next=2
            test "${left}" -gt 3 && next=3
            test "${left}" -gt 4 && next=4
            test "${left}" -gt 5 && next=5
            test "${left}" -gt 6 && next=6
            setenv BOOT_${slot}_LEFT ${next}
            saveenv || start=no
        fi
    fi

    if test "${start}" = yes; then
        setenv bootargs "root=PARTLABEL=${label} update_engine.slot=${slot} ${kernel_args}"
        load ${devtype} ${devnum}:${partition} ${kernel_addr_r} /vmlinuz && bootz ${kernel_addr_r} - ${fdtcontroladdr}

        echo "Slot ${slot} cannot be started."
        setenv bootargs
        if test "${counting}" = yes; then
            setenv BOOT_${slot}_LEFT 0
            saveenv
        fi
    fi
done
sleep 10
reset
