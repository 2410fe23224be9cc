"""The hawkBit test server serves a client that is known to work with hawkBit. For scripts/test-fleet, because on a
busy machine SWUpdate 2022.12 can install an update and never report it."""
from support.common import needs_root, needs_tool, run, seeing, wait_for
from support.payloads import flipped, noise, sha256

IMAGE = noise(100_000)
DESCRIPTION = f"""software = {{ version = "2"; hardware-compatibility: [ "1" ];
    files: ( {{ filename = "image"; path = "/tmp/installed"; sha256 = "{sha256(IMAGE).hex()}"; }} ); }}"""


@needs_root
@needs_tool("swupdate")
def test_swupdate_is_served(hawkbit, spawn, tmp_path):
    (tmp_path / "sw-description").write_text(DESCRIPTION)
    (tmp_path / "image").write_bytes(IMAGE)
    (tmp_path / "config").write_text('globals: { }; identify: ( { name = "board"; value = "test"; } );')
    run("sh", "-ec", "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test -keyout key "
        "-out certificate -addext extendedKeyUsage=emailProtection -addext keyUsage=digitalSignature; "
        "openssl cms -sign -in sw-description -out sw-description.sig -signer certificate -inkey key -outform DER "
        "-nosmimecap -binary; ls -U sw-description sw-description.sig image | cpio -o -H crc >update.swu", cwd=tmp_path)
    update = (tmp_path / "update.swu").read_bytes()
    hawkbit.sleep = "00:00:01"
    target = hawkbit.target("board")
    target.token = "secret"
    canceled = hawkbit.assign("board", {"update.swu": update})
    broken = hawkbit.assign("board", {"update.swu": flipped(update, len(update) // 2)})

    def start(flags=""):
        """Its sockets have fixed names in /tmp, so it gets a /tmp of its own."""
        return spawn(*seeing(tmp_path, "/tmp"), "env", "TMPDIR=/tmp", "swupdate", "-f", "/tmp/config", "-H", "board:1",
                     "-k", "/tmp/certificate", "-u", f"-t DEFAULT -u {hawkbit.base} -i board -k secret -p 1 {flags}")

    client = start()
    wait_for(lambda: not broken.active, "the verdict")
    assert (canceled.state, broken.state, target.attributes) == ("canceled", "error", {"board": "test"})
    client.terminate()
    client.wait()

    good = hawkbit.assign("board", {"update.swu": update})
    client = start()
    wait_for(lambda: "All Chunks Installed" in good.text(), "the installation")
    client.terminate()
    client.wait()
    assert good.active
    start("--confirm 2")
    wait_for(lambda: not good.active, "the verdict")
    assert good.state == "finished" and (tmp_path / "installed").read_bytes() == IMAGE
