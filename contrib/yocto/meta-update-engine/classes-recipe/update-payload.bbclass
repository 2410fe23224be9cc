# Inherited by an image, makes IMAGE_NAME.payload of it, and with an old image IMAGE_NAME.delta-payload too.
# docs/build-systems.md explains the variables.

UPDATE_PAYLOAD_KEY ??= ""
UPDATE_PAYLOAD_CERTIFICATE ??= ""
UPDATE_PAYLOAD_FSTYPE ??= "ext4"
UPDATE_PAYLOAD_PARTITION ??= "root"
UPDATE_PAYLOAD_OLD_IMAGE ??= ""
UPDATE_PAYLOAD_VERSION ??= ""
UPDATE_PAYLOAD_TIMESTAMP ??= ""
UPDATE_PAYLOAD_COMPATIBLE ??= ""
UPDATE_PAYLOAD_OPTIONS ??= ""
UPDATE_PAYLOAD_FULL_OPTIONS ??= ""
UPDATE_PAYLOAD_DELTA_OPTIONS ??= ""

UPDATE_PAYLOAD_FILE_VARIABLES = "UPDATE_PAYLOAD_KEY UPDATE_PAYLOAD_CERTIFICATE UPDATE_PAYLOAD_OLD_IMAGE"

python () {
    import re

    if not d.getVar('UPDATE_PAYLOAD_KEY'):
        raise bb.parse.SkipRecipe("UPDATE_PAYLOAD_KEY is not set; name the private key that signs the payload")
    for name in d.getVar('UPDATE_PAYLOAD_FILE_VARIABLES').split():
        path = d.getVar(name)
        if not path:
            continue
        # BitBake's lists of files cannot hold more.
        if not re.fullmatch(r'/[^\s:*]+', path):
            raise bb.parse.SkipRecipe("%s must be an absolute path without spaces, ':' or '*'" % name)
        bb.parse.mark_dependency(d, path)
        if not os.path.isfile(path):
            raise bb.parse.SkipRecipe("%s names %s, which is no file" % (name, path))
        for task in 'do_image_payload', 'do_image_delta_payload':
            d.appendVarFlag(task, 'file-checksums', ' %s:True' % path)
    if not re.fullmatch(r'[0-9A-Za-z._+~^-]*', d.getVar('UPDATE_PAYLOAD_VERSION')):
        raise bb.parse.SkipRecipe("UPDATE_PAYLOAD_VERSION may hold only letters, digits and . _ + ~ ^ -")
    if not re.fullmatch(r'[0-9]*', d.getVar('UPDATE_PAYLOAD_TIMESTAMP')):
        raise bb.parse.SkipRecipe("UPDATE_PAYLOAD_TIMESTAMP must be a number of seconds since 1970")
}

def update_payload_option(option, value):
    import shlex

    return shlex.quote('%s=%s' % (option, value)) if value else ''

# Without --timestamp, it would take SOURCE_DATE_EPOCH, which is the same for all images.
UPDATE_PAYLOAD_COMMAND = "update-payload create --quiet \
    --new ${UPDATE_PAYLOAD_PARTITION}=${IMGDEPLOYDIR}/${IMAGE_NAME}.${UPDATE_PAYLOAD_FSTYPE} \
    ${@update_payload_option('--key', d.getVar('UPDATE_PAYLOAD_KEY'))} \
    ${@update_payload_option('--certificate', d.getVar('UPDATE_PAYLOAD_CERTIFICATE'))} \
    ${@update_payload_option('--image-version', d.getVar('UPDATE_PAYLOAD_VERSION'))} \
    ${@update_payload_option('--timestamp', d.getVar('UPDATE_PAYLOAD_TIMESTAMP') or '0')} \
    ${@update_payload_option('--compatible', d.getVar('UPDATE_PAYLOAD_COMPATIBLE'))} \
    ${UPDATE_PAYLOAD_OPTIONS}"

IMAGE_CMD:payload = "${UPDATE_PAYLOAD_COMMAND} ${UPDATE_PAYLOAD_FULL_OPTIONS} -o ${IMGDEPLOYDIR}/${IMAGE_NAME}.payload"
IMAGE_CMD:delta-payload = "${UPDATE_PAYLOAD_COMMAND} ${UPDATE_PAYLOAD_DELTA_OPTIONS} \
    ${@update_payload_option('--old', d.expand('${UPDATE_PAYLOAD_PARTITION}=${UPDATE_PAYLOAD_OLD_IMAGE}'))} \
    -o ${IMGDEPLOYDIR}/${IMAGE_NAME}.delta-payload"
IMAGE_TYPEDEP:payload = "${UPDATE_PAYLOAD_FSTYPE}"
IMAGE_TYPEDEP:delta-payload = "${UPDATE_PAYLOAD_FSTYPE}"
do_image_payload[depends] += "update-engine-native:do_populate_sysroot"
do_image_delta_payload[depends] += "update-engine-native:do_populate_sysroot"

IMAGE_FSTYPES:append = " payload${@' delta-payload' if d.getVar('UPDATE_PAYLOAD_OLD_IMAGE') else ''}"

# The device compares what it runs with what the payload says.
python update_payload_stamp_os_release() {
    fields = {'IMAGE_VERSION': d.getVar('UPDATE_PAYLOAD_VERSION'), 'BUILD_TIMESTAMP': d.getVar('UPDATE_PAYLOAD_TIMESTAMP')}
    fields = {key: value for key, value in fields.items() if value}
    path = d.expand('${IMAGE_ROOTFS}${nonarch_libdir}/os-release')
    if not fields:
        return
    if not os.path.isfile(path):
        bb.fatal("The image has no os-release to hold its version; add os-release to IMAGE_INSTALL")
    with open(path, 'r+') as file:
        lines = [line for line in file.read().splitlines() if line.partition('=')[0] not in fields]
        file.seek(0)
        file.truncate()
        file.writelines(line + '\n' for line in lines + ['%s="%s"' % field for field in fields.items()])
}
ROOTFS_POSTPROCESS_COMMAND += "update_payload_stamp_os_release"
