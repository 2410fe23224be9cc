payload_libraries = [codec, gnutls, hogweed, optional['p11_kit'], protobuf_c]
payload = declare_dependency(
  dependencies: payload_libraries,
  link_with: static_library('payload',
    'apply.c', 'extent.c', 'headers.c', 'key-forms.c', 'keyring.c', 'manifest.c', 'manifest-check.c',
    'manifest-wire.c', 'metadata.c', 'probe.c', 'signatures.c', 'verity.c', 'zip.c', payload_proto,
    'batch.c', 'index.c', 'recompression.c', 'stripes.c',
    'authorities.c', 'certificates.c', 'der-file.c', 'revocations.c', 'trust.c',
    'cipher.c', 'envelope.c', 'kem.c', 'private-key.c', 'token.c',
    dependencies: payload_libraries))
