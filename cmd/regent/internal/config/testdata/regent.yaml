# The node of sentinel.conf, under the name n1.
name: n1
bind: 127.0.0.1
port: 26380
data-dir: /var/lib/redis/regent-26380
join: [127.0.0.1:28379, 127.0.0.1:28381]
admin-token: päss word
client-password: "päss word"
groups:
  cache:
    addr: 127.0.0.1:6379
    members:
      - 127.0.0.1:6380
      - 127.0.0.1:6381
    down-after: 2500ms
    failover-timeout: 3m
    quorum: 2
    parallel-syncs: 2
    user: regent
    password: sécret#1
    rename-commands:
      config: CFG-9f2
  очередь:
    addr: "[::1]:6390"
    down-after: 30s
    failover-timeout: 1m
    quorum: 1
hooks:
  - group: cache
    notification-script: /opt/on call/notify
  - group: очередь
    client-reconfig-script: /var/lib/redis/reconfigure
