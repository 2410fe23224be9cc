"""Which chains a device accepts. The payloads are made without the product's code, which would refuse most of them."""
import base64
import copy
import json
import types

import pytest
from support.common import KIB, RELEASED, TIMEOUT
from support.hawkbit_board import NEW, OPTIONS, Board
from support.payloads import Payload, flipped, full, key, noise
from support.pki import new_root, seconds, trust

PART = full("root", noise(256 * KIB))


@pytest.fixture(scope="module")
def pki(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pki")
    root, other = new_root(folder, "Root", kind="P-384"), new_root(folder, "Other")
    team = root.authority("Team")
    return types.SimpleNamespace(folder=folder, root=root, other=other, team=team, leaf=team.signer("Release"),
                                 old=team.signer("Old", years=(2020, 2023)), stranger=other.signer("Stranger"))


@pytest.fixture(autouse=True)
def _slots(device):
    device.partition("root", len(PART.image))


def signed(*keys, year=2080, **options):
    return Payload(PART, keys=keys, timestamp=seconds(year), **options)


def with_chain(signer, *chain):
    changed = copy.copy(signer)
    changed.chain = [getattr(c, "der", c) for c in chain]
    return changed


def accepts(device, payload, **env):
    result = device.sideload(payload, env=device.env | env)
    assert result.code == 0, result.stdout
    device.assert_installed(payload)
    return result


def refuses(device, payload, *words, code=26, **env):
    result = device.sideload(payload, env=device.env | env)
    assert result.code == code and all(str(word) in result.stdout for word in words), result.stdout
    device.assert_untouched()


def der_of(pem):
    return base64.b64decode(b"".join(pem.splitlines()[1:-1]))


def pem_of(der):
    return b"-----BEGIN X509 CRL-----\n" + base64.encodebytes(der) + b"-----END X509 CRL-----\n"


def test_a_device_with_authorities_alone(device, pki):
    trust(device, pki.other, pki.root)
    refuses(device, signed(key()), "has no certificate from 'CN=Other', 'CN=Root'")
    device.keys.rmdir()
    assert "Trusting no" not in accepts(device, signed(pki.leaf)).stderr


@pytest.mark.parametrize("who", ["plain", "certified", "plain beside a refused chain"])
def test_a_device_with_both(device, pki, who):
    trust(device, pki.root, plain=True)
    accepts(device, signed(*{"plain": [key()], "certified": [pki.leaf]}.get(who, [pki.old, key()])))


def test_a_device_without_authorities(device, pki):
    refuses(device, signed(pki.leaf), key().fingerprint, "Authorities=")
    (device.keys / "old.pem").write_bytes(pki.old.pem)
    accepts(device.set("Engine", BuildTime=seconds(2030)), signed(pki.old))


@pytest.mark.parametrize("kind, issuer_kind, options", [
    ("P-384", "P-521", []), ("ed25519", "ed25519", []),
    ("rsa:2048", "rsa:2048", ["-sigopt", "rsa_padding_mode:pss", "-sigopt", "rsa_pss_saltlen:digest"]),
], ids=["ecdsa", "eddsa", "rsa"])
def test_kinds_of_key(device, pki, kind, issuer_kind, options):
    leaf = pki.root.authority("Issuer", kind=issuer_kind).signer("Signer", kind=kind, options=options)
    trust(device, pki.root)
    refuses(device, signed(leaf).flip(30), leaf, "its key did not sign this")
    accepts(device, signed(leaf))


@pytest.mark.parametrize("options, words", [
    ({"extensions": {"extendedKeyUsage": None}}, "is not for code signing"),
    ({"extensions": {"extendedKeyUsage": "anyExtendedKeyUsage"}}, "is not for code signing"),
    ({"extensions": {"extendedKeyUsage": "serverAuth,clientAuth"}}, "is not for code signing"),
    ({"extensions": {"keyUsage": "keyAgreement"}}, "is not for making signatures"),
    ({"extensions": {"basicConstraints": "CA:TRUE"}}, "is an authority's own"),
    ({"extensions": {"1.2.3.4": "critical,ASN1:NULL"}}, "critical extension"),
    ({"digest": "sha1"}, "weak or unknown algorithm (ECDSA-SHA1)"),
    ({"kind": "rsa:1024"}, "1024-bit RSA key is not accepted"),
], ids=range(8))
def test_an_unfit_signer(device, pki, options, words):
    leaf = pki.team.signer("Unfit", **options)
    refuses(trust(device, pki.root), signed(leaf), leaf, words)


@pytest.mark.parametrize("options, words", [
    ({"extensions": {"basicConstraints": "CA:FALSE"}}, "is no authority"),
    ({"extensions": {"basicConstraints": None}}, "is no authority"),
    ({"extensions": {"keyUsage": "cRLSign"}}, "may not issue certificates"),
    ({"extensions": {"extendedKeyUsage": "serverAuth"}}, "is limited to other purposes"),
    ({"extensions": {"1.2.3.4": "critical,ASN1:NULL"}}, "critical extension"),
    ({"digest": "sha1"}, "weak or unknown algorithm"),
    ({"kind": "rsa:1024"}, "1024-bit RSA key"),
    ({"years": (2020, 2023)}, "expired on 2023-01-01"),
], ids=range(8))
def test_an_unfit_intermediate(device, pki, options, words):
    middle = pki.root.authority("Unfit", **options)
    refuses(trust(device, pki.root), signed(middle.signer("Fit")), middle, words)


def test_limits_that_an_issuer_sets(device, pki):
    last = pki.root.authority("Last", {"basicConstraints": "CA:TRUE,pathlen:0", "extendedKeyUsage": "codeSigning",
                                       "nameConstraints": "critical,permitted;email:example.com"})
    trust(device, pki.root)
    for leaf in last.authority("Extra").signer("Deep"), last.signer("Far", {"subjectAltName": "email:a@example.org"}):
        refuses(device, signed(leaf), leaf, "limit on path length or names")
    accepts(device, signed(last.signer("Near", {"subjectAltName": "email:a@example.com", "keyUsage": None,
                                                "extendedKeyUsage": "critical,serverAuth,codeSigning"})))


@pytest.mark.parametrize("kind, inside, outside", [("DNS", "a.example.com", "a.example.org"),
                                                   ("IP", "192.0.2.1", "198.51.100.1")])
def test_other_limits_on_names_that_hold(device, pki, kind, inside, outside):
    subtree = {"DNS": "example.com", "IP": "192.0.2.0/255.255.255.0"}[kind]
    issuer = pki.root.authority("Limited", {"nameConstraints": f"critical,permitted;{kind}:{subtree}"})
    near, far = (issuer.signer("Signer", {"subjectAltName": f"{kind}:{name}"}) for name in (inside, outside))
    refuses(trust(device, issuer), signed(far), far, "limit on path length or names")
    accepts(device, signed(near))


@pytest.mark.parametrize("limit", ["permitted;dirName:name\n[name]\nO=Acme", "excluded;dirName:name\n[name]\nO=Acme",
                                   "permitted;DNS:example.com,permitted;URI:example.com", "permitted;RID:1.2.3"],
                         ids=range(4))
def test_limits_on_names_that_would_not_hold(device, pki, limit):
    issuer = pki.root.authority("Limited", {"nameConstraints": f"critical,{limit}"})
    payload = signed(issuer.signer("Signer"))
    refuses(trust(device, pki.root), payload, issuer, "cannot be enforced")
    refuses(trust(device, issuer), payload, issuer, "cannot be enforced", code=24)


@pytest.mark.parametrize("kind", ["ec", "rsa-pss"])
def test_roots_of_one_name_with_different_types_of_key(device, pki, kind):
    roots = [pki.root, new_root(pki.folder, "Root", kind="rsa:2048")]
    options = []
    if kind == "ec":
        roots.reverse()
    else:
        options = ["-sigopt", "rsa_padding_mode:pss", "-sigopt", "rsa_pss_saltlen:digest"]
    leaf = roots[1].signer("Signer", {"authorityKeyIdentifier": "none"}, options=options)
    accepts(trust(device, *roots), signed(leaf))


def test_chains_that_do_not_hold(device, pki):
    twin_root = new_root(pki.folder, "Root", {"subjectKeyIdentifier": "none"})
    twin_team = twin_root.authority("Team", {"subjectKeyIdentifier": "none", "authorityKeyIdentifier": "none"})
    twin = twin_team.signer("Release", {"authorityKeyIdentifier": "none"})
    trust(device, pki.root)
    refuses(device, signed(pki.stranger), pki.stranger, "leads to 'CN=Other'", "('CN=Root')")
    refuses(device, signed(with_chain(pki.leaf, pki.leaf)), pki.leaf, "leads to 'CN=Team'")
    refuses(device, signed(with_chain(twin, twin, twin_team, twin_root)), twin, "no trusted authority")
    refuses(device, signed(with_chain(twin, twin, pki.team)), twin, "was not signed by 'CN=Team'")
    refuses(device, signed(with_chain(twin, twin, twin_team, pki.root)), twin_team, "was not signed by 'CN=Root'")
    refuses(device, signed(with_chain(pki.stranger, pki.stranger, pki.team)), pki.stranger, "'CN=Team' follows it")
    refuses(device, signed(with_chain(twin, *pki.leaf.chain)), pki.leaf, "its key did not sign this")
    refuses(device, signed(with_chain(pki.root, pki.root)), pki.root, "is an authority's own")


def test_the_last_signature_needs_its_chain_too(device, pki):
    result = trust(device, pki.root).sideload(signed(pki.leaf, final_keys=[pki.old]))
    assert result.code == 18 and f"{pki.old} expired" in result.stdout
    device.assert_not_switched()


def test_bounds(device, pki):
    trust(device, pki.root)
    refuses(device, signed(with_chain(pki.leaf, pki.leaf, *[pki.team] * 8)), "limit of 8 certificates")
    refuses(device, signed(pki.team.signer("Fat", {"1.2.3.4": "DER:" + "00" * 8 * KIB})), "above the limit of 8")
    refuses(device, signed(with_chain(pki.leaf, pki.leaf.der[:-1], pki.team)), "cannot be read")
    refuses(device, signed(with_chain(pki.leaf, b"")), "cannot be read")
    accepts(device, signed(with_chain(pki.leaf, pki.leaf, *[pki.team] * 7)))


def test_the_refusal_is_about_the_chain_meant_for_this_device(device, pki):
    for keys in (pki.stranger, pki.old), (pki.old, pki.stranger):
        refuses(trust(device, pki.root), signed(*keys), pki.old, "expired")
    accepts(device, signed(pki.stranger, pki.old, pki.leaf))


@pytest.mark.parametrize("known", ["old", "new"])
def test_a_new_root_that_the_old_one_has_signed(device, pki, known):
    bridge = pki.other.authority("Root", key_of=pki.root)
    accepts(trust(device, pki.other if known == "old" else pki.root),
            signed(with_chain(pki.leaf, pki.leaf, pki.team, bridge)))


def test_a_name_stays_text(device, pki):
    leaf = pki.team.signer("%s%n \x1b[2J\n" + "é" * 50, years=(2020, 2021))
    assert trust(device, pki.root).apply(signed(leaf)) == 26
    message = device.client["LastErrorMessage"]
    assert "%s%n" in message and "éé" in message and "expired on" in message and message.isprintable()


@pytest.mark.parametrize("clock", ["1970-01-02", "2022-01-01", "2095-01-01"])
def test_the_clock_neither_strands_a_device_nor_revives_a_key(device, pki, faked_clock, clock):
    trust(device, pki.root, AllowDowngrade="yes")
    refuses(device, signed(pki.old, year=2022), pki.old, "expired on 2023-01-01", "build time it is 2025-01-01",
            **faked_clock(clock))
    accepts(device, signed(pki.leaf), **faked_clock(clock))


def test_a_device_from_the_shelf_takes_the_old_step_and_then_no_longer_that_key(new_device, device, pki, faked_clock):
    latest = signed(pki.team.signer("Latest", years=(2040, 2041)), year=2040)
    accepts(trust(device, pki.root, built=2021), signed(pki.old, year=2024), **faked_clock("2040-06-01"))
    stepped = trust(new_device("stepped").partition("root", len(PART.image)), pki.root, built=2024)
    refuses(stepped, signed(pki.old, year=2024), "expired", **faked_clock("2022-01-01"))
    accepts(stepped, latest, **faked_clock("1970-01-02"))


@pytest.mark.parametrize("settings", [{"built": 2021, "TrustClock": "yes"}, {"built": None}, {"built": 1971}],
                         ids=["asked", "no-build-time", "no-real-build-time"])
def test_where_the_clock_counts(device, pki, faked_clock, settings):
    trust(device, pki.root, **settings)
    refuses(device, signed(pki.old, year=2022), pki.old, "by the clock it is 2024-01-01", **faked_clock("2024-01-01"))
    accepts(device, signed(pki.leaf), **faked_clock("1970-01-02"))


def test_a_clock_that_counts_cannot_go_below_the_floor(device, pki, faked_clock):
    trust(device, pki.root, TrustClock="yes")
    refuses(device, signed(pki.old), "by the build time", **faked_clock("2022-01-01"))
    trust(device, pki.root, built=None, lists=pki.root.revokes(years=(2024, 2025)) + pki.team.revokes())
    refuses(device, signed(pki.old), "revocation list it is 2024-01-01", **faked_clock("2022-01-01"))


def test_an_authority_never_expires(device, pki):
    root = new_root(pki.folder, "Ancient", years=(2010, 2015), digest="sha1")
    accepts(trust(device, root), signed(with_chain(leaf := root.signer("Signer"), leaf, root)))


@pytest.mark.parametrize("clock", ["1970-01-02", "2095-01-01"])
def test_revocation(device, pki, faked_clock, clock):
    """For one clock the lists are from the future, and for the other they are stale."""
    env = faked_clock(clock)
    trust(device, pki.root, lists=pki.root.revokes() + pki.team.revokes(pki.old, pki.leaf))
    refuses(device, signed(pki.leaf), pki.leaf, "is revoked by 'CN=Team'", **env)
    trust(device, pki.root, lists=der_of(pki.root.revokes(pki.team, extensions={})))
    refuses(device, signed(pki.leaf), pki.team, "is revoked by 'CN=Root'", **env)
    trust(device, pki.root, pki.other, lists=b"Note\r\n" + pki.root.revokes(years=(2021, 2022)).replace(b"\n", b"\r\n")
          + pki.team.revokes(pki.old).strip() + pki.other.revokes(pki.leaf, pki.team))
    accepts(device, signed(pki.leaf), **env)


def test_an_older_list_beside_a_newer_one_still_counts(device, pki):
    trust(device, pki.root, lists=pki.team.revokes(pki.leaf) + pki.team.revokes(years=(2022, 2090)))
    refuses(device, signed(pki.leaf), "is revoked")


def test_a_revoked_intermediate_that_is_listed_as_an_authority(device, pki):
    trust(device, pki.team, pki.root, lists=pki.root.revokes(pki.team))
    refuses(device, signed(pki.leaf), pki.team, "is revoked")


def test_a_revocation_reaches_down_through_the_authorities(device, pki):
    lower = pki.team.authority("Lower")
    payload, bundle = signed(lower.signer("Signer")), (pki.root, pki.team, lower)
    refuses(trust(device, *bundle, lists=pki.root.revokes(pki.team)), payload, pki.team, "is revoked")
    der = der_of(pki.root.revokes())
    refuses(trust(device, *bundle, lists=pem_of(flipped(der, len(der) - 5))), payload, "list 1 is damaged", code=24)
    circle = lower.authority("Root", key_of=pki.root)
    accepts(trust(device, *bundle, circle, lists=pki.root.revokes(pki.old)), payload)


def test_a_root_is_not_revoked_by_a_serial_that_it_shares(device, pki):
    accepts(trust(device, pki.root, lists=pki.root.revokes(pki.root)), signed(pki.leaf))


def test_an_issuer_that_has_a_new_key_and_its_old_name(device, pki):
    trust(device, pki.root, lists=pki.team.revokes(pki.leaf))
    accepts(device, signed(pki.root.authority("Team").signer("Release")))


def test_lists_that_cannot_be_read_let_no_chain_in(device, pki):
    first, good = pki.root.revokes(), pki.team.revokes(pki.leaf)
    der = der_of(good)
    for lists, words in [
        (b"", "holds no revocation list"),
        (b"nothing\n", "cannot be read"),
        (first + good[:-40], "PEM block 2"),
        (first + good[:8], "PEM block 2"),
        (first + good[1:], "PEM block 2"),
        (first + pki.root.pem, "is no X509 CRL"),
        (der_of(first) + der, "cannot be read"),
        (first + pem_of(flipped(der, der.index(pki.leaf.serial.to_bytes(2, "big")) + 1)), "list 2 is damaged"),
        (first + pem_of(der.replace(b"Team", b"Tean")), "list 2 is damaged"),
        (pki.team.revokes(extensions={"1.2.3.4": "critical,ASN1:NULL"}), "critical extension"),
        (pki.team.revokes(extensions={"issuingDistributionPoint": "critical,indirectCRL:TRUE"}), "indirect"),
    ]:
        refuses(trust(device, pki.root, lists=lists, plain=True), signed(pki.leaf), "revoked.pem", words, code=24)
    (device.folder / "revoked.pem").unlink()
    refuses(device, signed(pki.leaf), "revoked.pem", "No such file", code=24)
    assert "Trusting no authority" in accepts(device, signed(pki.leaf, key())).stderr


def test_unusable_authorities(device, pki):
    server = new_root(pki.folder, "Server", {"extendedKeyUsage": "serverAuth"})
    refuses(trust(device), signed(pki.leaf), "authorities.pem", "holds no certificate", code=24)
    refuses(trust(device, pki.leaf), signed(pki.leaf), pki.leaf, "is no authority", code=24)
    refuses(trust(device, server), signed(server.signer("Signer")), server, "other purposes", code=24)
    trust(device).save(pki.other.pem[:100] + pki.leaf.pem + pki.root.pem, "authorities.pem")
    assert accepts(device, signed(pki.leaf)).stderr.count("Skipping an authority") == 2


def test_a_revocation_reaches_a_query_and_an_update_that_waits(device, pki):
    payload, clean, revoked = signed(pki.leaf), pki.team.revokes(), pki.team.revokes(pki.leaf)
    trust(device, pki.root, lists=clean).start()
    device.ctl("verify", device.save(payload))
    assert device.apply(payload, "SWITCH_SLOT_ON_REBOOT=0") == 52
    device.save(revoked, "revoked.pem")
    for verb in ["verify", device.save(payload)], ["activate"]:
        result = device.ctl(*verb, check=False)
        assert result.returncode != 0 and f"{pki.leaf} is revoked" in result.stderr
    device.assert_not_switched()
    device.save(clean, "revoked.pem")
    device.ctl("activate")
    device.assert_installed(payload)


def test_a_resume_is_judged_again(device, pki, faked_clock):
    payload = signed(pki.old)
    trust(device, pki.root, built=2021, TrustClock="yes")
    before, after = (device.env | faked_clock(date) for date in ("2022-01-01", "2024-01-01"))
    assert device.sideload(flipped(payload.data, len(payload.metadata) + 200 * KIB), env=before).code == 29
    assert device.sideload(payload, env=after).code == 26
    device.assert_not_switched()
    accepts(device, signed(pki.leaf), **faked_clock("2024-01-01"))


def test_a_fleet_passes_over_a_refused_chain_and_tells_the_server(device, pki, hawkbit):
    good, expired = (Payload(full("root", NEW), keys=[k], timestamp=seconds(2080), **OPTIONS)
                     for k in (pki.leaf, pki.old))
    board = Board(trust(device, pki.root), hawkbit)
    action = board.assign({"expired": expired})
    board.poll(check=False)
    assert action.state == "error" and f"{pki.old} expired" in action.text()
    board.assign({"expired": expired, "good": good})
    board.poll()
    device.assert_installed(good)


def test_a_certified_payload_is_shared(new_device, device, pki, server, free_port):
    payload, address = signed(pki.leaf), f"127.0.0.1:{free_port()}"
    trust(device, pki.root).set("Sharing", Enabled="yes", Listen=address, KeepFree="1M")
    assert device.apply(payload) == 0
    second = trust(new_device("second").partition("root", len(PART.image)), pki.root)
    second.set("Sharing", Enabled="yes", Listen=f"127.0.0.1:{free_port()}", KeepFree="1M", Peers=address,
               PeerTimeout=TIMEOUT)
    assert second.apply(server.publish(payload)) == 0
    second.assert_installed(payload)
    assert server.sent() == len(payload.metadata)


@pytest.mark.skipif(not RELEASED, reason="the released commit is not in this clone")
@pytest.mark.parametrize("knows", ["the leaf's key", "another key"])
def test_the_released_engine_passes_over_what_is_new(device, pki, knows):
    device.programs = RELEASED
    keys = [pki.team.signer("Large", kind="P-384"), pki.team.signer("Edwards", kind="ed25519"), pki.leaf]
    refuses(device, signed(*keys))
    (device.keys / "leaf.pem").write_bytes(pki.leaf.pem)
    accepts(device, signed(*keys) if knows == "the leaf's key" else signed(*keys[:2], key()))


def findings(device, **env):
    device.env |= env
    checks = json.loads(device.ctl("check", "--json", check=False).stdout)["checks"]
    return "\n".join(f"{c['verdict']} {c['message']}" for c in checks if c["topic"] == "trust")


def test_check(device, pki, faked_clock):
    trust(device, pki.root, lists=pki.root.revokes() + pki.team.revokes(pki.old), Compatible="x")
    assert findings(device, **faked_clock("2026-01-01")).splitlines() == [
        "ok Trusted authority: 'CN=Root'.",
        "ok Revocation list of 'CN=Root', made on 2021-01-01; entries: 0.",
        "ok Revocation list of 'CN=Team', made on 2021-01-01; entries: 1.",
        "ok Certificates that expired before 2025-01-01 are refused, going by the build time."]

    ancient = new_root(pki.folder, "Ancient", years=(2010, 2015))
    trust(device, ancient, pki.root, pki.team, built=None, lists=pki.team.revokes(years=(2021, 2022), extensions={})
          + pki.other.revokes(years=(2030, 2031)) + pki.root.revokes(pki.team))
    said = findings(device)
    for line in ("warn The authority 'CN=Ancient' expired", "warn Nothing that 'CN=Ancient' issued",
                 "fail Certificate 'CN=Team'", "warn The list of 'CN=Team' was due",
                 "warn The list of 'CN=Team' does not", "warn That is later than the clock",
                 "warn Whoever can set the clock back"):
        assert line in said

    der = der_of(pki.root.revokes())
    assert "list 1 is damaged" in findings(trust(device, pki.root, lists=pem_of(flipped(der, len(der) - 5))))
    device.save(key().public_pem, "keys/trusted.pem")
    assert "fail " in findings(trust(device, pki.root, lists=b"", plain=True))
    device.settings = ""
    assert "fail Revocations= has no effect" in findings(device.set("Engine", Revocations="revoked.pem"))
