"""Signing with certificates and with the newer kinds of key, and what update-payload says of the result."""
import os
import re
import types

import pytest
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from support import generator as g
from support.common import KIB, RELEASED, SOURCE, needs_tool, program, run
from support.generator import create, info, refused, tool, write
from support.payloads import key, sha256
from support.pki import new_root, seconds, trust


@pytest.fixture(scope="module")
def pki(tmp_path_factory):
    root = new_root(tmp_path_factory.mktemp("pki"), "Root")
    team = root.authority("Team")
    return types.SimpleNamespace(root=root, team=team, leaf=team.signer("Release"), kinds={
        kind: team.signer(kind, kind=kind) for kind in ("P-384", "ed25519")})


@pytest.fixture
def payload(tmp_path):
    g.small_image(tmp_path / "new/root.img")
    return create(tmp_path, "--timestamp", seconds(2030))


def public_key(signer, folder):
    return write(folder / "public", run("openssl", "pkey", "-pubout", "-in", signer.key).stdout.encode())


def assert_signed_by(payload, signer):
    metadata, first, data, second = g.split(payload)
    for block, message in (first, metadata), (second, metadata + data):
        entry = g.fields(g.fields(block)[1][0])
        signature = entry[2][0][:int.from_bytes(entry[3][0], "little")]
        rest = [sha256(message)] if signer.name == "ed25519" else [message, ec.ECDSA(hashes.SHA256())]
        signer.private.public_key().verify(signature, *rest)
        assert entry[10050] == signer.chain


def test_one_payload_for_a_fleet_that_migrates(pki, payload, new_device, tmp_path):
    keys = [*pki.kinds["ed25519"].arguments(pki.root), "--key", write(tmp_path / "plain", key().private_pem),
            *pki.leaf.arguments()]
    tool("sign", payload, *keys, "-o", tmp_path / "signed.bin")
    assert create(tmp_path, "--timestamp", seconds(2030), *keys).read_bytes() == (tmp_path / "signed.bin").read_bytes()
    assert_signed_by(payload, pki.kinds["ed25519"])

    old, new = new_device("old").partition(), trust(new_device("new").partition(), pki.root)
    old.programs = RELEASED
    for device in old, new:
        assert device.sideload(payload).code == 0
        assert device.read("root").startswith((tmp_path / "new/root.img").read_bytes())

    chains = info(payload)["chains"]
    assert [chain["signature"] for chain in chains] == [0, 2]
    assert chains[1]["certificates"] == [
        {"subject": f"CN={c.name}", "issuer": f"CN={c.issuer.name}", "serial": f"{c.serial:x}",
         "not_before": seconds(2020), "not_after": seconds(2090)} for c in pki.leaf.path]
    assert f"Certificate:  'CN=Release', serial {pki.leaf.serial:x}, until 2090-01-01" in tool("info", payload).stdout


def test_verify_and_extract(pki, payload, tmp_path, faked_clock):
    tool("sign", payload, *pki.leaf.arguments(), "-o", payload)
    command, late = ["verify", payload, "--authorities", pki.root.file], os.environ | faked_clock("2095-01-01")
    assert "of 'CN=Release', under the authority 'CN=Root'" in tool(*command).stdout
    assert f"{pki.leaf} expired" in refused(*command, env=late)
    tool(*command, "--build-time", seconds(2030), env=late)
    assert "by the build time" in refused(*command, "--build-time", seconds(2095))

    lists = ["--revocations", write(tmp_path / "revoked.pem", pki.team.revokes(pki.leaf))]
    assert re.search("Error 26.*is revoked", refused(*command, *lists))
    assert "need --authorities" in refused("verify", payload, *lists, status=2)
    assert "is revoked" in refused("extract", *command[1:], *lists, "-o", tmp_path / "out")
    tool("extract", *command[1:], "-o", tmp_path / "out")


def test_what_a_device_would_refuse_is_refused_at_once(pki, tmp_path):
    """The image does not even exist."""
    def said(*keys, **options):
        return refused("create", "--new", f"root={tmp_path}/none", *keys, "-o", tmp_path / "out", **options)

    def chain(*parts):
        return "--key", pki.leaf.key, "--certificate", write(tmp_path / "chain", b"".join(parts))

    assert f"{pki.team} is not for key" in said(*chain(pki.team.pem, pki.leaf.pem))
    assert "'CN=Root' follows it" in said(*chain(pki.leaf.pem, pki.root.pem, pki.team.pem))
    assert "PEM block 2" in said(*chain(pki.leaf.pem, pki.team.pem[:-50]))
    assert "holds no certificate" in said(*chain())
    assert "signed by itself" in said("--key", pki.root.key, "--certificate", pki.root.file)
    assert "not for code signing" in said(*pki.team.signer("Web", {"extendedKeyUsage": "serverAuth"}).arguments())
    assert "expired on 2021-01-01" in said(*pki.team.signer("Old", years=(2020, 2021)).arguments())
    middle = pki.root.authority("Old", years=(2020, 2021))
    assert f"{middle} expired" in said(*middle.signer("New").arguments())
    assert "devices accept it already" in said(*pki.team.signer("Early", years=(2089, 2090)).arguments())
    for keys in ["--certificate", pki.leaf.file], [*pki.leaf.arguments(), "--certificate", pki.team.file]:
        assert "must follow its own key" in said(*keys, status=2)
    for signer in pki.kinds.values():
        assert "does not go with --android" in said("--android", "--key", signer.key)


def test_a_chain_changes_nothing_else_for_android(pki, payload, tmp_path):
    plain = g.split(create(tmp_path, "--android", "--key", pki.leaf.key))
    assert set(g.fields(g.fields(plain[1])[1][0])) == {2, 3}
    assert g.split(create(tmp_path, "--android", *pki.leaf.arguments()))[2] == plain[2]
    assert_signed_by(payload, pki.leaf)


@pytest.mark.parametrize("kind, options", [("P-384", ["-pkeyopt", "digest:sha256"]), ("ed25519", ["-rawin"])])
def test_offline(pki, payload, tmp_path, kind, options):
    signer = pki.kinds[kind]
    command = ["sign", payload, "--public-key", signer.file, *signer.arguments()[2:]]
    tool(*command, "--hashes", tmp_path)
    for part in "metadata", "payload":
        run("openssl", "pkeyutl", "-sign", "-inkey", signer.key, *options, "-in", tmp_path / f"{part}.hash", "-out",
            tmp_path / part)
        command += [f"--{part}-signature", tmp_path / part]
    tool(*command, "-o", payload)
    assert_signed_by(payload, signer)
    assert "signed with key" in tool("verify", payload, "--key", public_key(signer, tmp_path)).stdout


@needs_tool("softhsm2-util")
@needs_tool("p11tool")
@pytest.mark.parametrize("kind", ["P-384", "ed25519"])
def test_pkcs11(pki, payload, tmp_path, kind):
    signer = pki.kinds[kind]
    (tmp_path / "tokens").mkdir()
    config = write(tmp_path / "softhsm2.conf", f"directories.tokendir = {tmp_path}/tokens\n".encode())
    env = os.environ | {"SOFTHSM2_CONF": str(config), "UPDATE_PAYLOAD_PIN": "4711"}
    run("softhsm2-util", "--init-token", "--free", "--label", "release", "--pin", "4711", "--so-pin", "1234", env=env)
    # Not softhsm2-util --import, which stores an Ed25519 point in a form that GnuTLS does not read.
    for half, file in ("privkey", signer.key), ("pubkey", public_key(signer, tmp_path)):
        run("p11tool", "--login", "--set-pin", "4711", "--write", f"--load-{half}", file, "--label", "ota",
            "--id", "01", "pkcs11:token=release", env=env)
    command = ["sign", payload, "-o", payload, "--key", "pkcs11:token=release;object=ota"]
    assert "is not for key" in refused(*command, *pki.leaf.arguments()[2:], env=env)
    tool(*command, *signer.arguments()[2:], env=env)
    assert_signed_by(payload, signer)
    tool("verify", payload, "--authorities", pki.root.file)


def test_the_guide(device, tmp_path):
    section = (SOURCE / "docs/trust.md").read_text().split("\n## Signing with certificates")[1].split("\n## ")[0]
    *steps, last = re.findall(r"```sh\n(.*?)```", section, re.DOTALL)
    env = os.environ | {"PATH": f"{program('update-payload').parent}:{os.environ['PATH']}"}
    work = write(tmp_path / "work/root.img", os.urandom(16 * KIB)).parent
    assert "under the authority" in run("sh", "-ec", "".join(steps[:-1]), cwd=work, env=env).stdout

    (device.keys / "trusted.pem").unlink()
    device.partition().set("Engine", Authorities=work / "authorities.pem", Revocations=work / "revoked.pem")
    assert "warn  The list" not in device.ctl("check", check=False).stdout
    assert device.sideload(work / "update.bin").code == 0
    run("sh", "-ec", steps[-1], cwd=work, env=env)
    assert "is revoked" in run("sh", "-ec", last, cwd=work, env=env, check=False).stderr
