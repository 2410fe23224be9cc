update-payload(1)

# NAME

update-payload - make, sign, check and unpack A/B update payloads

# SYNOPSIS

*update-payload create* *--new* _NAME_=_IMAGE_... [*--old* _NAME_=_IMAGE_...] [*--key* _KEY_...] *-o* _PAYLOAD_

*update-payload sign* _PAYLOAD_ *--key* _KEY_... *-o* _OUTPUT_

*update-payload add-recipients* _PAYLOAD_ *--decryption-key* _KEY_ *--encrypt-to* _PUBLIC_... *-o* _OUTPUT_

*update-payload verify* _PAYLOAD_ [*--key* _PUBLIC_...] [*--authorities* _FILE_]

*update-payload extract* _PAYLOAD_ [*--old* _FOLDER_] *-o* _FOLDER_

*update-payload info* [*--json*] _PAYLOAD_

*update-payload properties* _PAYLOAD_

# DESCRIPTION

A payload is Android's A/B update format, which *update-engined*(8) installs. *update-payload* needs no daemon, no
configuration and no privileges. Every command that reads a payload also takes an OTA zip. An output file appears only
once it is complete. *--help* and *--version* work before and after a command. Where an option takes one value and is
given several, the last counts, with a warning.

# CREATE

Makes a delta for each partition that has an old image, and carries the others whole. The same input gives the same
bytes, whatever the number of threads, unless it is encrypted or a token makes ECDSA signatures. Scratch files are kept
beside the output, or with *--encrypt-to* in *TMPDIR*. They have no name, and mode 0600.

An image is a regular file or a block device, with any content and any size but 0. If the size is no multiple of 4096,
the device fills the rest of the last block with zeros.

A file's first bytes decide how it is read, not its name, for *--old* too. An Android sparse image is expanded. A gzip,
xz, zstd or bzip2 file is unpacked if it holds a file system, a disk, or an image for LUKS, UBI, dm-verity or Android; a
compressed kernel or initramfs stays as it is. A whole disk with an MBR or GPT, an archive, a virtual disk, and LZ4,
lzop, lzip or lzma data are kept as they are, with a warning.

*--new* _NAME_=_IMAGE_
	What partition _NAME_ shall hold. Partitions are installed in the order in which they are first named.

*--old* _NAME_=_IMAGE_
	What it holds in the running slot, bit for bit. Free space of ext2, ext3, ext4 and FAT may differ.

*--adaptive*
	Make a full payload of small pieces, with an index. A device fetches only the pieces that neither of its slots has,
	whatever version it runs. An engine of version 1.0 installs it as an ordinary full payload. It does not go with
	*--old* or *--android*.

*--fast*
	Compress quickly instead of well, for development. It changes no format, and goes with every other option; the work
	of *--recompress* stays as slow as it is.

*--recompress*
	Make a delta of the unpacked data, which the device compresses again: that of squashfs and EROFS, and of kernels,
	initrds and other gzip, LZ4, zstd and xz files, also within those. What no setting reproduces bit for bit is
	compared as it is, and named. A device whose library compresses differently takes those parts from *FALLBACK_URL*,
	or without that refuses the payload with error 20 before any write. An engine of version 1.0 refuses it with
	error 28, unless nothing was worth recompressing. It needs *--old*, and does not go with *--android*.

*--recompress-memory* _SIZE_
	What one operation of *--recompress* may take on the device, from 8M to 1G; the default is 128M. Data that needs
	more is compared as it is.

*--verbatim* _NAME_
	Take the partition's files as they are: nothing is expanded, unpacked or warned of.

*--key* _KEY_
	Sign with this key; see *KEYS*. May be repeated. Without it the payload is unsigned.

*--certificate* _CHAIN_
	The certificate of the *--key* before it, then each issuer in turn, in PEM; a root at the end is checked and left
	out. The chain goes beside the signature, for devices with *Authorities=*. An engine of version 1.0 skips it. A
	chain that is for another key, not for code signing, broken or expired is refused.

*--encrypt-to* _FILE_|_FOLDER_
	Encrypt the payload to each public key or certificate there, issuers in a bundle included: P-256, P-384, or RSA of
	2048 to 8192 bits. Any other is an error. A certificate's dates and purposes play no part. May be repeated, for up
	to 50,000 recipients. A device needs the private half of one as its *DecryptionKey=*, and otherwise refuses the
	payload with error 6 before any write; an engine of version 1.0 refuses it with error 45. It does not go with
	*--android*. See *ENCRYPTION*.

*-o*, *--output* _FILE_
	Where to write.

*--compatible* _STRING_
	A kind of device that the payload is for, to be compared with its *Compatible=*. May be repeated. An engine of
	version 1.0 sees only the last of each, and on a device of another kind refuses the payload.

*--image-version* _STRING_, *--version*=_STRING_
	The version that it installs.

*--min-version* _VERSION_
	The oldest system that may install it, in the order of *systemd-analyze compare-versions*. An older system, or one
	without a version, refuses it with error 6 before any write, also with *FORCE=1*. An engine of version 1.0 always
	refuses it, with error 45. It must be older than *--image-version*, and does not go with *--android*.

*--timestamp* _SECONDS_
	The build time, since 1970. A device refuses a payload that is older than its running system. The default is
	*$SOURCE_DATE_EPOCH*, or else 0.

*--partial*
	The device copies the partitions that the payload leaves out from its running slot.

*--postinstall* _NAME_[=_PATH_]
	Run this program of the new partition before the slot is switched. The path is relative to the partition's root,
	and _postinst_ by default.

*--postinstall-optional* _NAME_
	Go on if that program fails.

*--filesystem* _NAME_=_TYPE_
	The type to mount the partition with for it.

*--verity* _NAME_
	Leave the partition's dm-verity hash tree for the device to compute, and print the root hash on standard output,
	one line for each such partition. If the image has a tree, by a *veritysetup*(8) superblock or an AVB footer, that
	tree is checked and left out; one with sha384 or blake2b-256 is checked and stays in. An AVB footer without a tree
	is refused. Otherwise a tree without a superblock is appended to the image.

*--verity-hash* *sha256*|*sha1*, *--verity-salt* _HEX_|*-*, *--verity-fec* _ROOTS_
	For an appended tree: the hash (default: sha256), the salt (default: the image's SHA-256), and error correction
	with 2 to 24 roots after the tree (default: none).

*--android*
	Write only what Android 14's update_engine reads: xz instead of zstd, BSDF2 instead of compact patches, and in a
	full payload no ZERO and no verity left to the device. An image is padded with zeros to a multiple of 4096 bytes.
	A P-384 or Ed25519 key is refused. Another key that Android refuses, and a missing key or timestamp, draw a warning.

*--zip*
	Write an OTA zip that holds the payload and its properties. The zip itself is not signed.

*-j*, *--threads* _N_
	The default is all processors.

*-q*, *--quiet*
	Show no progress.

# SIGN

Checks the payload's hashes, and replaces its signatures with one for each key. The rest of the manifest is kept,
with the fields that this program does not know.

*--key* _KEY_
	See *KEYS*. May be repeated.

*--public-key* _FILE_
	The public key or certificate of a key that is kept offline. May be repeated, and mixed with *--key*.

*--certificate* _CHAIN_
	As for *create*, for the *--key* or *--public-key* before it.

*--hashes* _FOLDER_
	Instead of a payload, write _metadata.hash_ and _payload.hash_, each a SHA-256 of 32 bytes, for the offline keys to
	sign. They hold only for the same keys and chains.

*--metadata-signature* _FILE_, *--payload-signature* _FILE_
	What the last *--public-key* made of these: PKCS#1 v1.5, ECDSA in DER, or Ed25519 with the 32 bytes as the message.
	Both are verified.

*-o*, *--output* _FILE_
	Where to write. A bare payload may replace itself.

*--zip*
	Write an OTA zip, as is done when the input is one. Other files of the input zip are not taken along.

# ADD-RECIPIENTS

Checks an encrypted payload's hashes, and wraps its content key for more recipients. The data and the other recipients
stay as they are. The result is *not signed*, and has other properties. An OTA zip gives an OTA zip, without its other
files.

*--decryption-key* _KEY_
	The private key of a recipient; see *KEYS*.

*--encrypt-to* _FILE_|_FOLDER_
	As for *create*.

*-o*, *--output* _FILE_
	Where to write. It cannot be _PAYLOAD_.

# VERIFY

Checks that the manifest is consistent and can be applied, that the size is right, and every operation's data. It names
a minimum version; *update-enginectl verify* tells whether a device meets it.

*--key* _FILE_|_FOLDER_
	One of these public keys or certificates must have made both signatures. May be repeated. *Without it
	or --authorities, signatures are not checked.*

*--authorities* _FILE_, *--revocations* _FILE_
	Or a certificate from one of these, as with *Authorities=* and *Revocations=* of *update-engine.conf*(5).

*--build-time* _SECONDS_
	Judge expiry as a system with this *BuildTime=* does, instead of by the clock.

*--properties* _FILE_
	The payload must match this _payload_properties.txt_. One in an OTA zip is always checked.

*--old* _FOLDER_
	The blocks that a delta reads must be right in _FOLDER_/_NAME_.img.

*--decryption-key* _KEY_
	The payload must be encrypted, and this private key must open it. Of the other checks only *--old* needs it.

# EXTRACT

Writes each partition to _NAME_.img with the code that a device uses, and compares it with the manifest's hash.

*-o*, *--output* _FOLDER_
	Where to write. It is created.

*--old* _FOLDER_
	The images that a delta was made from, as _NAME_.img.

*--partition* _NAME_
	Only this one. May be repeated.

*--key* _FILE_|_FOLDER_, *--authorities* _FILE_, *--revocations* _FILE_, *--build-time* _SECONDS_
	First verify the signatures, as *verify* does.

*--decryption-key* _KEY_
	The private key of a recipient, if the payload is encrypted.

*-j*, *--threads* _N_; *-q*, *--quiet*
	As for *create*.

# INFO

Shows the manifest, the certificates, and for each partition and operation type the count, the bytes written and the
bytes in the payload. For *--recompress* it shows the compressors, and an estimate of the device's time and memory.
*Snapshot* is the room that a device borrows if it has one copy of that partition. It verifies nothing.

*--json* prints one object with *kind* (full or delta), *adaptive*, *partial*, *minor_version*, *block_size*, *offset*
(in a zip), *size*, *metadata_size*, *signatures*, *timestamp*, *compatibles* (a list), *compatible* (the last of them),
*version*, *min_version* and *partitions*. A partition has *name*, *version*, *old* and *new* (each *size* and
*sha256*), *postinstall*, *postinstall_optional*, *filesystem*, *verity*, *pieces* (in its index, or 0),
*snapshot_size*, *data_size* and *operations*, which maps each type to its *count*, *data_size* and *target_size*.
*recompress* has *seconds*, *memory* (bytes) and *compressors*, each with *format*, *level*, *size* (unpacked),
*library* and *version*. *chains* has an entry for each signature with certificates: its index in *signature*, and
*certificates*, each with *subject*, *issuer*, *serial* (hex), *not_before* and *not_after* (seconds). *recipients*
lists the fingerprints of the keys that it is encrypted to. What is absent is null.

# PROPERTIES

Prints FILE_HASH, FILE_SIZE, METADATA_HASH and METADATA_SIZE, as _payload_properties.txt_ has them.

# KEYS

A signing key is RSA from 2048 bits, ECDSA P-256 or P-384, or Ed25519: a PEM or DER file, which may be encrypted, or a
*pkcs11:* URI of a token whose module is registered with p11-kit. Every kind signs a SHA-256. An engine of version 1.0
passes over signatures by P-384 and Ed25519. Android takes only RSA keys of 2048 or 4096 bits, and P-256.

A decryption key is given in the same ways, and cannot be Ed25519.

A public key is PEM or DER, in X.509's form or PKCS#1's, or a certificate. A file may be a PEM bundle or a zip of
_.pem_ files; what is unusable in it is skipped with a warning. For other forms, such as OpenSSH's, the message says how
to convert them.

# ENCRYPTION

An encrypted payload has a minor version that is 10000 higher, and an envelope in the manifest's field 10060. Sizes and
offsets are those of the same payload in the clear. The operations' hashes, the properties and the signatures are of
the cipher text. Nothing else authenticates it, so sign what you encrypt.

The content key is 32 random bytes. Below, numbers are big-endian, and KDF(_secret_, _info_) is 32 bytes of HKDF with
SHA-256 and no salt (RFC 5869).

```
envelope   1   the scheme, which is 1
          32   KDF(content key, "update-engine commitment")
               an entry for each recipient

entry     32   SHA-256 of its DER SubjectPublicKeyInfo
           2   the size of the encapsulation
               the encapsulation of a secret Z
          40   the content key, in AES-256 key wrap (RFC 3394) under
               KDF(Z, "update-engine wrap" + SHA-256 of the three above)
```

For RSA, Z is a random number below the modulus, and the encapsulation is Z to the power of the public exponent; both
have the modulus's size (RSA-KEM, ISO 18033-2). For EC, the encapsulation is an ephemeral public key as an uncompressed
point, and Z is the x coordinate that ECDH gives (SEC 1). A reader takes the first entry with its key's hash, checks the
number's range or that the point is on the curve, and compares the content key with the commitment.

The cipher is AES-256 in counter mode, under KDF(content key, "update-engine cipher"). Each thing below is encrypted by
itself. Its first counter block is its kind in 4 bytes, its number in 8, and 4 bytes of zeros. Operations are counted
from 0 through all partitions.

```
kind  what                                    number
0     an operation's data                     its data offset
1     an operation's source hash              the operation's
2     bytes 0 to 31 of an entry of the index  the operation's
3     bytes 32 to 39 of that entry            the operation's
4     the sample of --recompress              0
5     a compressor's hash of the sample       the compressor's, from 0
6     a new image's stripe hash               the partition's, from 0
```

The rest of the manifest is in the clear, with the SHA-256s of the whole images, the extents and the sizes.

# ENVIRONMENT

*UPDATE_PAYLOAD_PIN*
	The token's PIN or the key file's passphrase. Without it, and without *pin-value* or *pin-source* in the URI, the
	terminal is asked. A wrong PIN is not tried again.

*TMPDIR*
	Where *create --encrypt-to* and *verify --old* keep scratch files, which hold the images in the clear. The default
	is _/var/tmp_.

*SOURCE_DATE_EPOCH*
	The default for *--timestamp*.

# EXIT STATUS

0 on success, 1 on failure, 2 for a mistake in the arguments.

# EXAMPLE

```
update-payload create --old root=v1.img --new root=v2.img --key key.pem \\
	--timestamp "$(date +%s)" -o v1-to-v2.bin
update-payload verify v1-to-v2.bin --key key.pub
```

# SEE ALSO

*update-engined*(8), *update-enginectl*(1), *veritysetup*(8)
