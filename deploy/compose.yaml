# Three coordinators, three Redis servers and a gateway on one machine, for trying Regent out.
#
#   export REGENT_SECRET=$(openssl rand -hex 32) REDIS_PASSWORD=$(openssl rand -hex 32)
#   docker compose -f deploy/compose.yaml up --build -d
#   docker compose -f deploy/compose.yaml exec regent1 regent status
#   REDISCLI_AUTH=$REDIS_PASSWORD redis-cli -p 6380 -r -1 -i 0.2 incr counter
#   docker compose -f deploy/compose.yaml kill redis1
#
# The page is at http://127.0.0.1:27379, and the gateway at 127.0.0.1:6380. Look-ups give names such as
# redis2:6379, so Sentinel clients must be on this project's network.
name: regent

x-regent: &regent
  build: {context: .., dockerfile: deploy/Dockerfile}
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  configs: [{source: regent, target: /etc/regent/regent.yaml}]
  secrets: [regent-secret, redis-password]
  environment:
    REGENT_CONFIG: /etc/regent/regent.yaml
    REGENT_SECRET_FILE: /run/secrets/regent-secret
    REGENT_JOIN: regent1,regent2,regent3

x-redis: &redis
  image: redis:7.4-alpine
  user: redis
  restart: unless-stopped
  secrets: [redis-password]
  # The config file is written once and then belongs to Redis, so that a role outlives a restart.
  command:
    - sh
    - -ec
    - |
      umask 077
      [ -f redis.conf ] || cat >redis.conf <<END
      appendonly yes
      repl-backlog-size 16mb
      requirepass $$(cat /run/secrets/redis-password)
      masterauth $$(cat /run/secrets/redis-password)
      replica-announce-ip $$NAME
      $${FIRST_MASTER:+replicaof $$FIRST_MASTER 6379}
      END
      exec redis-server ./redis.conf

services:
  regent1:
    <<: *regent
    command: [serve, --name, regent1, --advertise, regent1]
    volumes: ["regent1:/var/lib/regent"]
    ports: ["127.0.0.1:27379:27379"]
  regent2:
    <<: *regent
    command: [serve, --name, regent2, --advertise, regent2]
    volumes: ["regent2:/var/lib/regent"]
    ports: ["127.0.0.1:27380:27379"]
  regent3:
    <<: *regent
    command: [serve, --name, regent3, --advertise, regent3]
    volumes: ["regent3:/var/lib/regent"]
    ports: ["127.0.0.1:27381:27379"]
  gateway:
    <<: *regent
    command: [gateway, --name, gateway, --listen, "mymaster=0.0.0.0:6380", --durable, --http, "0.0.0.0:29379"]
    configs: []
    environment:
      REGENT_ADDR: regent1,regent2,regent3
      REGENT_TOKEN_FILE: /run/secrets/regent-secret
      REGENT_REDIS_PASSWORD_FILE: /run/secrets/redis-password
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:29379/readyz"]
    # It may take max-wait and doubt-after to answer what is in flight.
    stop_grace_period: 15s
    ports: ["127.0.0.1:6380:6380"]
  redis1:
    <<: *redis
    environment: {NAME: redis1}
    volumes: ["redis1:/data"]
  redis2:
    <<: *redis
    environment: {NAME: redis2, FIRST_MASTER: redis1}
    volumes: ["redis2:/data"]
  redis3:
    <<: *redis
    environment: {NAME: redis3, FIRST_MASTER: redis1}
    volumes: ["redis3:/data"]

configs:
  regent:
    content: |
      groups:
        mymaster:
          addr: redis1:6379
          down-after: 2s
          min-acks: 1
          password-file: /run/secrets/redis-password

secrets:
  regent-secret: {environment: REGENT_SECRET}
  redis-password: {environment: REDIS_PASSWORD}

volumes: {regent1: {}, regent2: {}, regent3: {}, redis1: {}, redis2: {}, redis3: {}}
