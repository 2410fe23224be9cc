# U-Boot script for two slots. Adapt the arguments, the partitions and the line that starts the kernel, then:
#   mkimage -A arm -T script -C none -d boot.cmd boot.scr
# On arm64, the kernel is started by booti, with the same arguments.
# update-engine-boot(7) explains the variables. devtype and devnum are set by U-Boot's standard boot.

ab_kernel_args="ro rootwait panic=10"
# If the root has one copy: /dev/mapper/update-engine-root. The slots' partitions then hold only kernel and initrd.
ab_shared_root=no

ab_order="A B"
test -n "${BOOT_ORDER}" && ab_order="${BOOT_ORDER}"

# The second round is the last resort, and ignores the counters. A half-written slot is not in the order at all.
ab_counting=yes
for ab_slot in ${ab_order} again ${ab_order}; do
    # Set afresh, because U-Boot's shell ignores the assignment of an empty value.
    ab_start=no; ab_left=3; ab_proven=0
    if test "${ab_slot}" = A; then
        ab_start=yes; ab_partition=2; ab_label=root_a; ab_left="${BOOT_A_LEFT}"; ab_proven="${BOOT_A_PROVEN}"
    elif test "${ab_slot}" = B; then
        ab_start=yes; ab_partition=3; ab_label=root_b; ab_left="${BOOT_B_LEFT}"; ab_proven="${BOOT_B_PROVEN}"
    elif test "${ab_slot}" = again; then
        ab_counting=no
    fi

    if test "${ab_start}${ab_counting}" = yesyes; then
        test -n "${ab_left}" || ab_left=3
        if test "${ab_left}" = 0; then
            ab_start=no
        elif test "${ab_proven}" != 1; then
            # A proven slot is not counted, so power cuts cannot wear it out. A new one starts only if it was counted.
            ab_next=0
            test "${ab_left}" -gt 1 && ab_next=1
            test "${ab_left}" -gt 2 && ab_next=2
            test "${ab_left}" -gt 3 && ab_next=3
            test "${ab_left}" -gt 4 && ab_next=4
            test "${ab_left}" -gt 5 && ab_next=5
            test "${ab_left}" -gt 6 && ab_next=6
            setenv BOOT_${ab_slot}_LEFT ${ab_next}
            saveenv || ab_start=no
        fi
    fi

    if test "${ab_start}" = yes; then
        if test "${ab_shared_root}" = no; then
            setenv bootargs "root=PARTLABEL=${ab_label} update_engine.slot=${ab_slot} ${ab_kernel_args}"
            load ${devtype} ${devnum}:${ab_partition} ${kernel_addr_r} /vmlinuz && bootz ${kernel_addr_r} - ${fdtcontroladdr}
        elif load ${devtype} ${devnum}:${ab_partition} ${kernel_addr_r} /vmlinuz; then
            setenv bootargs "root=${ab_shared_root} update_engine.slot=${ab_slot} ${ab_kernel_args}"
            load ${devtype} ${devnum}:${ab_partition} ${ramdisk_addr_r} /initrd.img && bootz ${kernel_addr_r} ${ramdisk_addr_r}:${filesize} ${fdtcontroladdr}
        fi

        echo "Slot ${ab_slot} cannot be started."
        setenv bootargs
        if test "${ab_counting}" = yes; then
            setenv BOOT_${ab_slot}_LEFT 0
            saveenv
        fi
    fi
done
sleep 10
reset
