protoc = find_program('protoc-c', native: true)
payload_proto = custom_target('payload-proto',
  input: 'payload.proto',
  output: ['payload.pb-c.c', 'payload.pb-c.h'],
  command: [protoc, '--proto_path=@CURRENT_SOURCE_DIR@', '--c_out=@OUTDIR@', '@INPUT@'])
puffin_proto = custom_target('puffin-proto',
  input: 'puffin.proto',
  output: ['puffin.pb-c.c', 'puffin.pb-c.h'],
  command: [protoc, '--proto_path=@CURRENT_SOURCE_DIR@', '--c_out=@OUTDIR@', '@INPUT@'])
