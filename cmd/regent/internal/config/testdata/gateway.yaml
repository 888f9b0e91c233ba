# Every setting that is not a secret.
listen:
  cache: 6380
  очередь: "[::1]:6390"
listen-reads: cache=0.0.0.0:6381
durable: true
name: web-1
http: 9380
doubt-after: 2s
max-wait: 30s
max-clients: 500
client-buffer: 8mb
total-buffer: 1gb
allow-unprotected: true
tls-cert-file: /tls/gateway.crt
tls-key-file: /tls/gateway.key
tls-client-ca-file: /tls/clients.crt
redis-user: gateway
redis-password-file: /etc/regent/redis password
redis-tls: true
redis-tls-ca-file: /tls/redis-ca.crt
redis-tls-cert-file: /tls/redis.crt
redis-tls-key-file: /tls/redis.key
redis-tls-server-name: redis.example
addr:
  - 127.0.0.1:27379
  - https://127.0.0.2:27379
token-file: /etc/regent/token
ca-file: /tls/nodes-ca.crt
cert-file: /tls/nodes.crt
key-file: /tls/nodes.key
timeout: 1s
log-format: json
log-level: debug
