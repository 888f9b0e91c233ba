# Settings of a Regent gateway, which offers a group as one Redis address that is always the master.
# Check it with: regent config check /etc/regent/gateway.yaml
#
# Each key is also a flag (--max-wait) and a variable (REGENT_MAX_WAIT). Flags beat variables, which
# beat this file. Relative paths start from this file's directory.

# Each group, with the [HOST:]PORT at which to offer it. A port alone is on 127.0.0.1.
listen:
  cache: 6380
#  sessions: 0.0.0.0:6390
# The same for the replicas that are fit to read from.
#listen-reads:
#  cache: 6381
# Hold each reply until replicas have what it shows. Every group under listen needs min-acks.
#durable: true

# The nodes' HTTP addresses. The default is a node on this machine's loopback.
#addr: [10.0.0.1, 10.0.0.2, 10.0.0.3]
# The nodes' client password, or their admin token if they have no client password.
#token-file: /etc/regent/client-password
# For nodes that serve https.
#ca-file: /etc/regent/tls/ca.crt
#cert-file: /etc/regent/tls/gateway.crt
#key-file: /etc/regent/tls/gateway.key
# How long a node may be silent before the next is tried.
#timeout: 3s

# The login for the gateway's own commands. Clients log in with theirs.
#redis-user: gateway
#redis-password-file: /etc/regent/gateway-password
# TLS is spoken to a group that the nodes reach by TLS, and with redis-tls to every group.
#redis-tls: true
#redis-tls-ca-file: /etc/regent/tls/ca.crt
#redis-tls-cert-file: /etc/regent/tls/gateway.crt
#redis-tls-key-file: /etc/regent/tls/gateway.key
#redis-tls-server-name: redis.example.com

# TLS for clients. With a client CA, they must present a certificate.
#tls-cert-file: /etc/regent/tls/gateway.crt
#tls-key-file: /etc/regent/tls/gateway.key
#tls-client-ca-file: /etc/regent/tls/ca.crt
# Listen beyond loopback although Redis asks for no password.
#allow-unprotected: false

# How `regent status` lists it. The default is the host name.
#name: web-1
# The [HOST:]PORT for /healthz, /readyz and /metrics, which ask for no password.
http: 29379

# How long a write may be unanswered before it gets INDOUBT. Keep it below your clients' time-out.
#doubt-after: 1500ms
# How long a command may wait for a master before it gets NOTRUN. Keep it above down-after.
#max-wait: 10s
# The most connections to each listener.
#max-clients: 20000
# The most that is held for one client in each direction, and for all together.
#client-buffer: 32mb
#total-buffer: 256mb

# text or json
log-format: text
# debug, info, warn or error
log-level: info
