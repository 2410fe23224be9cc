"""Payloads that only their recipients can read."""
import base64
import ctypes
import errno
import gzip
import http.client
import os
import random
import re
import shutil
import struct
import zipfile

import pytest
from support import encryption, snapshots
from support.bus import IDLE
from support.common import BLOCK, KIB, MIB, RELEASED, SOURCE, TIMEOUT, needs_tool, program, run, wait_for
from support.encryption import KINDS, PIN, KeyPair, Token, content_key, decrypt, entries, envelope_of, with_envelope
from support.generator import REPLACE, fields, info, operations, prose, refused, split, tool, write
from support.hawkbit_board import Board
from support.payloads import Payload, blocks, ext4, flipped, full, index_entry, key, noise, sha256, stripe_hash
from support.recompress import packed, versions

IN_MODIFY = 2
needs_token = needs_tool("softhsm2-util")
# It does not compress, so a payload that is not encrypted has it as it is.
OLD = noise(256 * KIB, 1)
NEW = flipped(OLD[:64 * KIB], 9) + noise(64 * KIB, 2) + OLD[128 * KIB:]


class Workshop:
    """Keys, and the payloads that many tests share."""

    def __init__(self, folder):
        self.folder = folder
        self.keys = {name: KeyPair(folder, name, algorithm) for name, algorithm in KINDS.items()}
        self.ours, self.stranger = self.keys["p256"], KeyPair(folder, "stranger", KINDS["p256"])
        self.signer = write(folder / "signer", key().private_pem)
        self.old = f"--old=root={write(folder / 'old/root.img', OLD)}"
        self.full = self.make("full", to=self.keys.values())
        self.delta = self.make("delta", self.old)
        self.adaptive = self.make("adaptive", "--adaptive")
        self.foreign = self.make("foreign", to=[self.stranger])

    def make(self, name, *options, image=NEW, partition="root", to=None):
        recipients = [f"--encrypt-to={pair.public}" for pair in ([self.ours] if to is None else to)]
        tool("create", f"--new={partition}={write(self.folder / f'{name}.img', image)}", "--key", self.signer,
             *recipients, *options, "-o", self.folder / name)
        return self.folder / name


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    return Workshop(tmp_path_factory.mktemp("shop"))


@pytest.fixture(scope="module")
def token(shop):
    token = Token(shop.folder)
    for pair in *shop.keys.values(), shop.stranger:
        token.store(pair)
    token.allow_ecdh("p256", "p384")
    return token


@pytest.fixture
def device(device, shop):
    return device.partition("root", len(NEW), OLD).set("Engine", DecryptionKey=shop.ours.private)


def use_token(device, token, *uri):
    device.env |= {"SOFTHSM2_CONF": token.env["SOFTHSM2_CONF"]}
    return device.set("Engine", DecryptionKey=token.uri(*uri))


def installs(device, *request, image=NEW):
    result = device.sideload(*request)
    assert result.code == 0, result.stderr
    assert device.read("root") == image and device.boot()["Active"] == "B"
    return result


def refuses(device, *request):
    result = device.sideload(*request)
    device.assert_untouched()
    return result


def shows(data, image):
    return any(image[at:at + 16] in data for at in range(0, len(image), BLOCK))


@pytest.mark.parametrize("name", KINDS)
def test_a_key_file(device, shop, name):
    installs(device.set("Engine", DecryptionKey=shop.keys[name].private), shop.full)


@needs_token
@pytest.mark.parametrize("name", KINDS)
def test_a_key_on_a_token(device, shop, token, name):
    installs(use_token(device, token, name), shop.full)


@pytest.mark.parametrize("name", KINDS)
def test_the_manual_is_enough_to_decrypt_it(shop, name):
    (op,) = operations(shop.full)
    assert op.type == REPLACE and decrypt(content_key(shop.full, shop.keys[name]), encryption.DATA, 0, op.data) == NEW


def test_nothing_of_the_image_shows_and_no_key_stream_is_used_twice(shop):
    assert shows(shop.make("plain", to=[]).read_bytes(), NEW) and not shows(shop.full.read_bytes(), NEW)
    assert content_key(shop.full, shop.ours) != content_key(shop.delta, shop.ours)
    assert entries(envelope_of(shop.full))[shop.ours.id][0] != entries(envelope_of(shop.delta))[shop.ours.id][0]

    image = noise(32 * KIB) * 4
    second = f"--new=more={write(shop.folder / 'more.img', image)}"
    data = split(shop.make("repeats", "--adaptive", second, image=image))[2]
    assert len(data) == 2 * len(image) and len({data[at:at + 16] for at in range(0, len(data), 16)}) == len(data) // 16


def test_the_hashes_of_small_parts_are_encrypted(shop):
    content, ops = content_key(shop.delta, shop.ours), operations(shop.delta)
    assert sum(bool(op.source) for op in ops) > 1
    for number, op in enumerate(ops):
        if op.source:
            digest = sha256(blocks(OLD, [(block, 1) for block in op.source]))
            assert decrypt(content, encryption.SOURCE_HASH, number, op.source_hash) == digest

    content, ops, offset = content_key(shop.adaptive, shop.ours), operations(shop.adaptive), 0
    index = fields(fields(split(shop.adaptive)[0][24:])[13][0])[10020][0]
    assert len(ops) > 1
    for number, (op, entry) in enumerate(zip(ops, struct.iter_unpack("<32s8sH", index), strict=True)):
        piece = blocks(NEW, [(block, 1) for block in op.target])
        assert decrypt(content, encryption.DATA, offset, op.data) == piece
        assert (decrypt(content, encryption.INDEX_HASH, number, entry[0])
                + decrypt(content, encryption.INDEX_KEY, number, entry[1])) == index_entry(piece, entry[2])[:40]
        offset += len(op.data)


def test_the_stripe_hashes_are_encrypted(shop):
    payload = shop.make("two", f"--new=more={shop.folder}/old/root.img")
    content, partitions = content_key(payload, shop.ours), fields(split(payload)[0][24:])[13]
    assert [decrypt(content, encryption.STRIPE_HASH, number, fields(fields(partition)[7][0])[10040][0])
            for number, partition in enumerate(partitions)] == [stripe_hash(NEW), stripe_hash(OLD)]


@pytest.mark.parametrize("has_key", [True, False])
def test_an_activation_after_a_restart(device, shop, has_key):
    copy = device.save(shop.ours.private.read_bytes(), "copy")
    assert device.set("Engine", DecryptionKey=copy).apply(shop.full, "SWITCH_SLOT_ON_REBOOT=0") == 52
    if not has_key:
        copy.unlink()
    device.reboot()
    device.ctl("activate")
    assert device.read("root") == NEW and device.boot()["Active"] == "B"
    assert ("back by its SHA-256" in device.log()) != has_key


def test_an_activation_without_the_key_finds_damage(device, shop):
    copy = device.save(shop.ours.private.read_bytes(), "copy")
    assert device.set("Engine", DecryptionKey=copy).apply(shop.full, "SWITCH_SLOT_ON_REBOOT=0") == 52
    copy.unlink()
    device.slots["root"][1].write_bytes(flipped(NEW, 7))
    assert "artition root," in device.ctl("activate", check=False).stderr
    device.assert_not_switched()


def test_a_daemon_that_has_had_a_content_key_dumps_no_core(device, shop):
    def is_dumpable():
        """The kernel gives the files of a process that is not to root."""
        status = os.stat(f"/proc/{device.daemon.pid}/status")
        return (status.st_uid, status.st_gid) != (0, 0)

    device.start(prefix=["setpriv", "--regid=1", "--keep-groups"] if os.getuid() == 0 else [])
    assert is_dumpable()
    device.ctl("verify", shop.full)
    assert not is_dumpable()


def test_scratch_files_stay_away_from_the_output(shop, tmp_path):
    def files_written(*options):
        """In the output's folder, with a name or without."""
        libc = ctypes.CDLL(None)
        with open(libc.inotify_init1(os.O_NONBLOCK), "rb", buffering=0) as events:
            assert libc.inotify_add_watch(events.fileno(), bytes(out), IN_MODIFY) >= 0
            tool(*command, *options, env=os.environ | {"TMPDIR": str(scratch)})
            data, names = events.read(MIB), set()
        while data:
            end = 16 + struct.unpack_from("I", data, 12)[0]
            names.add(data[16:end])
            data = data[end:]
        return len(names)

    (out := tmp_path / "out").mkdir()
    scratch = tmp_path / "scratch"
    new = write(tmp_path / "new.gz", gzip.compress(ext4(tmp_path, {"secret": "7351"}, "2M"), 1))
    sparse = struct.pack("<I4H4I2H2I", 0xed26ff3a, 1, 0, 28, 12, BLOCK, 1, 1, 0, 0xcac1, 0, 1, 12 + BLOCK) + OLD[:BLOCK]
    command = ("create", f"--new=root={new}", f"--old=root={write(tmp_path / 'old', sparse)}", "--verity=root",
               "--recompress", "-o", out / "payload")
    encrypt = f"--encrypt-to={shop.ours.public}"
    assert f"scratch file beside {scratch}/" in refused(*command, encrypt, env=os.environ | {"TMPDIR": str(scratch)})
    assert files_written() > 1
    scratch.mkdir()
    assert files_written(encrypt) == 1 and not list(scratch.iterdir())


def test_a_device_that_is_no_recipient(device, shop):
    result = refuses(device, shop.foreign)
    assert result.code == 6 and f"key {shop.stranger.fingerprint}, and not to the decryption key" in result.stderr
    assert shop.ours.fingerprint in result.stderr
    result = refuses(device.set("Engine", DecryptionKey=""), shop.delta, f"FALLBACK_URL={shop.full}")
    assert result.code == 6 and f"key {shop.ours.fingerprint}, and this device has no decryption key" in result.stderr


def test_a_key_that_cannot_be_used(device, shop):
    run("openssl", "pkey", "-in", shop.ours.private, "-aes256", "-passout", "pass:x", "-out", device.folder / "locked")
    edwards = KeyPair(device.folder, "edwards", ["ED25519"])
    for path, words in [("missing", "No such file"), (shop.ours.public, "only a public one"),
                        ("locked", "without a passphrase"), (edwards.private, "use P-256")]:
        result = refuses(device.set("Engine", DecryptionKey=path), shop.full)
        assert result.code == 24 and words in result.stderr
    installs(device, Payload(full("root", NEW)))


@pytest.mark.skipif(not RELEASED, reason="the released commit is not in this clone")
def test_the_released_engine_refuses_it(new_device, shop):
    device = new_device("old").partition("root", len(NEW), OLD)
    device.programs = RELEASED
    assert [refuses(device, payload).code for payload in (shop.full, shop.delta, shop.adaptive)] == [45] * 3


def test_a_signed_envelope_that_is_wrong(device, shop):
    rsa, envelope, content = shop.keys["rsa"], envelope_of(shop.full), content_key(shop.full, shop.ours)
    (point, wrapped), modulus = entries(envelope)[shop.ours.id], rsa.key.public_key().public_numbers().n

    def only(pair, encapsulation, wrapped=wrapped):
        return envelope[:33] + encryption.entry_head(pair, encapsulation) + wrapped

    for pair, wrong, words in [
        (shop.ours, only(shop.ours, flipped(point, 64)), "no point on its curve"),
        (shop.ours, only(shop.ours, b"\4" + bytes(64)), "no point on its curve"),
        (shop.ours, only(shop.ours, point[:33]), "no point on its curve"),
        (shop.ours, only(shop.ours, point, flipped(wrapped, 9)), "does not open"),
        (rsa, only(rsa, modulus.to_bytes(256)), "no number below its modulus"),
        (rsa, only(rsa, bytes(2000) + b"\2"), "no number below its modulus"),
        (rsa, envelope[:33] + encryption.rsa_entry(rsa, noise(32), modulus // 3), "another payload's content key"),
        (rsa, b"\2" + envelope[1:], "scheme 2"), (rsa, envelope[:-1], "cut short"), (rsa, b"", "empty"),
        (rsa, envelope[:33] + bytes(74) * 50001, "limit of 50000 recipients"),
    ]:
        result = refuses(device.set("Engine", DecryptionKey=pair.private), with_envelope(shop.full, wrong))
        assert result.code == 23 and words in result.stderr
    # A secret with leading zeros.
    installs(device, with_envelope(shop.full, envelope[:33] + encryption.rsa_entry(rsa, content, modulus >> 80)))


def test_nothing_is_decrypted_before_it_is_checked(device, shop):
    device.set("Engine", DecryptionKey="missing")
    assert refuses(device, with_envelope(shop.full, envelope_of(shop.full), key("stranger"))).code == 26
    device.set("Engine", DecryptionKey=shop.ours.private)
    assert device.sideload(flipped(shop.full.read_bytes(), -9000)).code == 29
    assert not shows(device.read("root"), NEW)


@needs_token
def test_a_token_that_refuses_is_reported_without_its_pin(device, shop, token):
    for label, pin, words in [("rsa", "999999", "right PIN"), ("absent", PIN, "does not offer it"),
                              ("stranger", PIN, "CKA_DERIVE")]:
        use_token(device, token, label, f"pin-value={pin}")
        result, check = refuses(device, shop.foreign), device.ctl("check", check=False)
        assert result.code == 24 and words in result.stderr and words in check.stdout and check.returncode == 1
        assert pin not in result.stderr + check.stdout


@needs_token
def test_a_refused_pin_is_not_tried_again(device, shop, token):
    use_token(device, token, "p256", f"pin-source={device.save(b'999999', 'pin')}")
    for words in "PIN_ERROR", "not tried again":
        assert device.apply(shop.full) == 24 and words in device.client["LastErrorMessage"]
    device.save(PIN.encode(), "pin")
    assert device.apply(shop.full) == 0


@needs_token
def test_the_bus_answers_while_a_token_does_not(device, shop, token):
    def open_pipe():
        try:
            return open(os.open(pipe, os.O_WRONLY | os.O_NONBLOCK), "w")
        except OSError as error:
            assert error.errno == errno.ENXIO

    os.mkfifo(pipe := device.folder / "pin")
    client = use_token(device, token, "p256", f"pin-source={pipe}").begin(shop.full)
    with wait_for(open_pipe, "the login") as pin:
        assert client["Status"] != IDLE
        device.assert_untouched()
        pin.write(PIN)
    assert client.completion() == 0 and device.read("root") == NEW


def test_a_delta_and_the_queries(device, shop):
    device.start()
    device.ctl("verify", shop.delta)
    assert shop.ours.fingerprint in device.ctl("verify", shop.foreign, check=False).stderr
    assert device.client.call("VerifyPayloadApplicable", "s", str(shop.foreign)) is False
    assert device.apply(shop.delta, "SWITCH_SLOT_ON_REBOOT=0") == 52
    device.reboot()
    device.ctl("activate")
    assert device.read("root") == NEW and device.boot()["Active"] == "B"


def test_an_adaptive_payload_is_fetched_in_part(device, shop, server):
    installs(device, server.publish(shop.adaptive.read_bytes()))
    assert server.sent() < len(NEW) * 0.6


def test_healing_from_a_payload_with_another_content_key(device, shop, server):
    device.partition("root", len(NEW), flipped(OLD, 5))
    result = device.sideload(shop.delta, f"FALLBACK_URL={shop.foreign}")
    assert result.code == 6 and "FALLBACK_URL failed" in result.stderr and shop.ours.fingerprint in result.stderr
    device.assert_not_switched()
    installs(device, shop.delta, "FALLBACK_URL=" + server.publish(shop.adaptive.read_bytes()))
    assert 0 < server.sent() < len(NEW) / 2


def test_recompression_and_its_sample(device, shop):
    old, new = (packed("zstd -3", text, device.folder).ljust(64 * KIB, b"\0") for text in versions(100 * KIB))
    options = "--recompress", f"--old=root={device.save(old, 'old.img')}"
    payload, plain = shop.make("packed", *options, image=new), shop.make("packed-plain", *options, image=new, to=[])
    ours, theirs = (fields(fields(split(path)[0][24:])[10030][0]) for path in (payload, plain))
    content = content_key(payload, shop.ours)
    assert theirs[2][0] and decrypt(content, encryption.SAMPLE, 0, ours[2][0]) == theirs[2][0]
    assert decrypt(content, encryption.SAMPLE_HASH, 0, fields(ours[1][0])[5][0]) == fields(theirs[1][0])[5][0]

    device.partition("root", len(new), old)
    installs(device, payload, image=new)


def test_it_resumes_and_is_shared_and_no_secret_is_stored(device, new_device, shop, server, free_port):
    def is_offered():
        connection = http.client.HTTPConnection("127.0.0.1", port, timeout=TIMEOUT)
        connection.request("GET", "/payload/" + sha256(b"".join(split(payload)[:2])).hex(),
                           headers={"Range": "bytes=-1"})
        return connection.getresponse().status == 206

    image = noise(4 * MIB + 64 * KIB, 3)
    payload, port = shop.make("large", image=image), free_port()
    url, data = server.publish(payload.read_bytes()), payload.read_bytes()
    device.partition("root", len(image)).set("Sharing", Enabled="yes", Listen=f"127.0.0.1:{port}", KeepFree="1M")
    server.hang_at(3 * MIB)
    device.begin(url)
    device.wait_for_checkpoint(1)
    device.kill()
    server.recover()
    server.requests.clear()
    assert device.apply(url) == 0 and device.read("root") == image and server.sent() < len(data) - MIB

    wait_for(is_offered, "the offer")
    content = content_key(payload, shop.ours)
    device.stop()
    stored = b"".join(path.read_bytes() for path in device.state.rglob("*") if path.is_file()) + device.log().encode()
    assert data[-MIB:] in stored and not shows(stored, image[:64 * KIB] + image[-64 * KIB:])
    for secret in content, encryption.cipher_key(content):
        assert not any(form in stored for form in (secret, secret.hex().encode(), base64.b64encode(secret)))

    device.start()
    wait_for(is_offered, "the offer")
    server.requests.clear()
    peer = new_device("peer").partition("root", len(image)).set("Engine", DecryptionKey=shop.ours.private)
    peer.set("Sharing", Enabled="yes", Listen=f"127.0.0.1:{free_port()}", Peers=f"127.0.0.1:{port}",
             PeerTimeout=TIMEOUT)
    assert peer.apply(url) == 0
    assert peer.read("root") == image and server.sent() < 64 * KIB


def test_several_payloads_each_with_its_own_key_or_none(device, shop):
    def apply(*payloads):
        device.client.begin("ApplyPayloads", "a(sxxas)", [(str(payload), 0, 0, []) for payload in payloads])
        return device.client.completion()

    plain = device.save(device.fit(Payload(full("data", OLD))))
    device.partition("boot", len(OLD)).start()
    assert apply(shop.delta, plain, shop.make("boot", image=OLD, partition="boot", to=[shop.stranger])) == 6
    device.assert_untouched()
    assert apply(shop.delta, plain, shop.make("boot", image=OLD, partition="boot")) == 0
    assert [device.read(name) for name in ("root", "data", "boot")] == [NEW, OLD, OLD]


def test_a_snapshot(new_device, shop):
    device = new_device("one").one_copy(size=len(OLD), old=OLD).set("Engine", DecryptionKey=shop.ours.private)
    assert device.apply(shop.delta, f"FALLBACK_URL={shop.full}") == 0
    assert snapshots.stored(device) < len(NEW) * 0.6
    assert snapshots.boot(device)["root"] == NEW
    assert snapshots.commit(device) == 0 and device.origins["root"].read_bytes() == NEW


def test_the_fleet_takes_the_payload_that_is_for_this_device(device, shop, hawkbit):
    board, options = Board(device, hawkbit), ("--compatible=acme", "--image-version=2", "--timestamp=2000000000")
    theirs, ours = (shop.make("fleet", *options, to=[pair]).read_bytes() for pair in (shop.stranger, shop.ours))
    device.partition("root", len(NEW), OLD)
    action = board.assign({"a.bin": theirs, "b.bin": theirs})
    board.poll(check=False)
    assert action.state == "error" and shop.ours.fingerprint in action.text()
    device.assert_untouched()
    board.assign({"a.bin": theirs, "b.bin": ours, "c.bin": theirs})
    board.poll()
    assert device.read("root") == NEW


def test_check(device, shop):
    assert f"ok    The decryption key {shop.ours.fingerprint} works" in (said := device.ctl("check").stdout)
    assert "chmod" not in said
    (copy := device.save(shop.ours.private.read_bytes(), "copy")).chmod(0o644)
    assert f"warn  Every user can read {copy}" in device.set("Engine", DecryptionKey=copy).ctl("check").stdout
    copy.unlink()
    assert re.search("FAIL .*copy.*No such file", device.ctl("check", check=False).stdout)


def test_the_tools(shop, tmp_path):
    ours, stranger = (f"--decryption-key={pair.private}" for pair in (shop.ours, shop.stranger))
    assert info(shop.full)["recipients"] == sorted(pair.fingerprint for pair in shop.keys.values())
    assert f"Encrypted to: key {shop.ours.fingerprint}\n" in tool("info", shop.delta).stdout
    assert f"encrypted to key {shop.ours.fingerprint}.\n" in tool("verify", shop.delta).stdout

    old = f"--old={shop.folder}/old"
    assert "the decryption key opens it" in tool("verify", shop.delta, old, ours).stdout
    for command in ["verify", shop.delta, old], ["extract", shop.delta, old, "-o", tmp_path / "out"]:
        assert "--decryption-key" in refused(*command) and shop.stranger.fingerprint in refused(*command, stranger)
    assert not (tmp_path / "out").exists()
    tool("extract", shop.delta, old, ours, "-o", tmp_path / "out")
    assert (tmp_path / "out/root.img").read_bytes() == NEW

    plain = write(tmp_path / "plain", Payload(full("root", NEW)).data)
    assert info(plain)["recipients"] == [] and "not encrypted" in refused("verify", plain, ours)
    assert "not encrypted" in refused("add-recipients", plain, ours, "--encrypt-to=x", "-o", tmp_path / "new")


def test_what_create_takes_for_a_recipient(shop, tmp_path):
    command = "create", f"--new=root={write(tmp_path / 'image', prose(random.Random(1), 999))}", "-o", tmp_path / "out"
    (folder := tmp_path / "fleet").mkdir()
    run("openssl", "req", "-x509", "-key", shop.ours.private, "-subj", "/CN=one", "-out", folder / "one.crt")
    shutil.copy(shop.stranger.public, folder)
    tool(*command, "--encrypt-to", folder, "--encrypt-to", shop.ours.public)
    assert info(tmp_path / "out")["recipients"] == sorted([shop.ours.fingerprint, shop.stranger.fingerprint])

    shutil.copy(shop.keys["rsa"].private, folder)
    assert "left out" in refused(*command, "--encrypt-to", folder)
    for algorithm in "ED25519", "X25519":
        assert "use P-256" in refused(*command, "--encrypt-to", KeyPair(tmp_path, "other", [algorithm]).public)
    der = base64.b64decode("".join(shop.ours.public.read_text().splitlines()[1:-1]))
    assert "damaged" in refused(*command, "--encrypt-to", write(tmp_path / "off-curve", flipped(der, -1)))
    assert "No such file" in refused(*command, "--encrypt-to=")
    assert "Android" in refused(*command, "--encrypt-to", shop.ours.public, "--android", status=2)


@needs_token
def test_a_recipient_is_added_without_the_images(device, shop, token, tmp_path):
    before, after = shop.make("zip", "--zip", to=[shop.keys["rsa"]]), tmp_path / "after.zip"
    command = "add-recipients", before, f"--encrypt-to={shop.ours.public}", f"--encrypt-to={shop.keys['rsa'].public}"
    assert shop.ours.fingerprint in refused(*command, "--decryption-key", shop.ours.private, "-o", after)
    assert "lose its signatures" in refused(*command, "--decryption-key", shop.keys["rsa"].private, "-o", before)
    tool(*command, "--decryption-key=pkcs11:token=device;object=rsa", "-o", after,
         env=token.env | {"UPDATE_PAYLOAD_PIN": PIN})
    assert refuses(device, after).code == 39
    tool("sign", after, "--key", shop.signer, "-o", signed := tmp_path / "signed.zip")
    installs(device, signed)

    old, new = (write(tmp_path / path.stem, zipfile.ZipFile(path).read("payload.bin")) for path in (before, signed))
    assert split(new)[2] == split(old)[2] and envelope_of(new).startswith(envelope_of(old))
    assert len(info(new)["recipients"]) == 2


@needs_token
def test_the_guide_s_commands(device, shop, token, tmp_path):
    section = (SOURCE / "docs/trust.md").read_text().partition("\n## Encryption\n")[2].partition("\n## ")[0]
    write(tmp_path / "root.img", NEW)
    shutil.copy(shop.signer, tmp_path / "key.pem")
    write(tmp_path / "key.pub", key().public_pem)
    run("sh", "-euc", "".join(re.findall(r"```sh\n(.*?)```", section, re.DOTALL)), cwd=tmp_path,
        env=token.env | {"PATH": f"{program('update-payload').parent}:/usr/bin"})
    assert (tmp_path / "images/root.img").read_bytes() == NEW
    uri = re.search(r"DecryptionKey=(pkcs11:.*pin-source=)", section)[1] + str(token.pin_file)
    use_token(device, token, "").set("Engine", DecryptionKey=uri)
    assert refuses(device, tmp_path / "full.bin").code == 6
    installs(device, tmp_path / "more.bin")
