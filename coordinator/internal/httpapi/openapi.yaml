openapi: 3.1.0
info:
  title: Regent
  version: "1"
  description: |
    Any node takes any request, and forwards changes to the leader. Operations that list only the
    `admin` scheme need the admin token once a secret is set. The others under /v1 and /metrics
    need a token only if a client password is set.
servers:
  - url: http://127.0.0.1:27379
security: [{}, {client: []}, {admin: []}]

paths:
  /v1/groups/{group}/master:
    parameters: [{$ref: "#/components/parameters/group"}]
    get:
      operationId: getMaster
      summary: Look up the master, or wait for the next one
      parameters:
        - $ref: "#/components/parameters/afterEpoch"
        - $ref: "#/components/parameters/wait"
        - $ref: "#/components/parameters/consistent"
        - $ref: "#/components/parameters/stale"
      responses:
        "200":
          description: The master; after a wait that ran out, the same epoch
          content: {application/json: {schema: {$ref: "#/components/schemas/Master"}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/groups/{group}/replicas:
    parameters: [{$ref: "#/components/parameters/group"}]
    get:
      operationId: getReplicas
      summary: List the replicas that are fit to read from
      parameters:
        - $ref: "#/components/parameters/maxLag"
        - $ref: "#/components/parameters/all"
        - $ref: "#/components/parameters/fallback"
        - $ref: "#/components/parameters/consistent"
        - $ref: "#/components/parameters/stale"
      responses:
        "200":
          description: The replicas
          content: {application/json: {schema: {$ref: "#/components/schemas/ReplicaList"}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/groups/{group}/instances/{instance}/is-master:
    parameters: [{$ref: "#/components/parameters/group"}, {$ref: "#/components/parameters/instance"}]
    get:
      operationId: isMaster
      summary: Check for a load balancer; 503 unless the instance is the master
      parameters:
        - $ref: "#/components/parameters/consistent"
        - $ref: "#/components/parameters/stale"
      responses:
        "200":
          description: It is the master
          content: {application/json: {schema: {$ref: "#/components/schemas/Instance"}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/groups/{group}/instances/{instance}/is-readable:
    parameters: [{$ref: "#/components/parameters/group"}, {$ref: "#/components/parameters/instance"}]
    get:
      operationId: isReadable
      summary: Check for a load balancer; 503 unless the instance is fit to read from
      parameters:
        - $ref: "#/components/parameters/maxLag"
        - $ref: "#/components/parameters/fallback"
        - $ref: "#/components/parameters/consistent"
        - $ref: "#/components/parameters/stale"
      responses:
        "200":
          description: It is fit to read from
          content: {application/json: {schema: {$ref: "#/components/schemas/Instance"}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/groups:
    get:
      operationId: listGroups
      summary: List the groups as this node sees them
      responses:
        "200":
          description: The groups by name
          content: {application/json: {schema: {$ref: "#/components/schemas/GroupList"}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/groups/{group}:
    parameters: [{$ref: "#/components/parameters/group"}]
    get:
      operationId: getGroup
      summary: Show a group as this node sees it
      responses:
        "200":
          description: The group
          content: {application/json: {schema: {$ref: "#/components/schemas/Group"}}}
        default: {$ref: "#/components/responses/Failure"}
    put:
      operationId: addGroup
      summary: Watch a group; repeating it changes nothing
      security: [{admin: []}]
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/GroupSpec"}}}
      responses:
        "200":
          description: It was there already
          content: {application/json: {schema: {$ref: "#/components/schemas/Group"}}}
        "201":
          description: It is new
          content: {application/json: {schema: {$ref: "#/components/schemas/Group"}}}
        default: {$ref: "#/components/responses/Failure"}
    patch:
      operationId: setGroup
      summary: Change a group's settings
      security: [{admin: []}]
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/SettingsPatch"}}}
      responses:
        "200":
          description: The group
          content: {application/json: {schema: {$ref: "#/components/schemas/Group"}}}
        default: {$ref: "#/components/responses/Failure"}
    delete:
      operationId: removeGroup
      summary: Stop watching a group
      security: [{admin: []}]
      responses:
        "204":
          description: Removed
        default: {$ref: "#/components/responses/Failure"}
  /v1/groups/{group}/pause:
    parameters: [{$ref: "#/components/parameters/group"}]
    post:
      operationId: pauseGroup
      summary: Turn automatic changes off
      security: [{admin: []}]
      responses:
        "200":
          description: The group
          content: {application/json: {schema: {$ref: "#/components/schemas/Group"}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/groups/{group}/resume:
    parameters: [{$ref: "#/components/parameters/group"}]
    post:
      operationId: resumeGroup
      summary: Turn automatic changes on
      security: [{admin: []}]
      responses:
        "200":
          description: The group
          content: {application/json: {schema: {$ref: "#/components/schemas/Group"}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/groups/{group}/failover:
    parameters: [{$ref: "#/components/parameters/group"}]
    post:
      operationId: failover
      summary: Change the master, by a lossless switchover if it is up
      security: [{admin: []}]
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/FailoverRequest"}}}
      responses:
        "200":
          description: The account; its outcome may be aborted or running
          content: {application/json: {schema: {$ref: "#/components/schemas/Failover"}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/groups/{group}/instances/{instance}/forget:
    parameters: [{$ref: "#/components/parameters/group"}, {$ref: "#/components/parameters/instance"}]
    post:
      operationId: forgetInstance
      summary: Take an instance off the record
      security: [{admin: []}]
      responses:
        "200":
          description: The group
          content: {application/json: {schema: {$ref: "#/components/schemas/Group"}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/groups/{group}/instances/{instance}/adopt:
    parameters: [{$ref: "#/components/parameters/group"}, {$ref: "#/components/parameters/instance"}]
    post:
      operationId: adoptInstance
      summary: Allow a quarantined instance to be overwritten
      security: [{admin: []}]
      responses:
        "200":
          description: The group
          content: {application/json: {schema: {$ref: "#/components/schemas/Group"}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/groups/{group}/instances/{instance}/drain:
    parameters: [{$ref: "#/components/parameters/group"}, {$ref: "#/components/parameters/instance"}]
    post:
      operationId: drainInstance
      summary: Keep a replica from being read or promoted
      security: [{admin: []}]
      responses:
        "200":
          description: The group
          content: {application/json: {schema: {$ref: "#/components/schemas/Group"}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/groups/{group}/instances/{instance}/undrain:
    parameters: [{$ref: "#/components/parameters/group"}, {$ref: "#/components/parameters/instance"}]
    post:
      operationId: undrainInstance
      summary: Undo a drain
      security: [{admin: []}]
      responses:
        "200":
          description: The group
          content: {application/json: {schema: {$ref: "#/components/schemas/Group"}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/groups/{group}/history:
    parameters: [{$ref: "#/components/parameters/group"}]
    get:
      operationId: getGroupHistory
      summary: List a group's failovers
      parameters:
        - $ref: "#/components/parameters/limit"
      responses:
        "200":
          description: Newest first
          content: {application/json: {schema: {$ref: "#/components/schemas/FailoverList"}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/history:
    get:
      operationId: getHistory
      summary: List the failovers of all groups
      parameters:
        - $ref: "#/components/parameters/limit"
      responses:
        "200":
          description: Newest first
          content: {application/json: {schema: {$ref: "#/components/schemas/FailoverList"}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/groups/{group}/doctor:
    parameters: [{$ref: "#/components/parameters/group"}]
    get:
      operationId: auditGroup
      summary: Audit a group's configuration
      security: [{admin: []}]
      responses:
        "200":
          description: The findings
          content: {application/json: {schema: {$ref: "#/components/schemas/DoctorReport"}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/doctor:
    get:
      operationId: audit
      summary: Audit every group
      security: [{admin: []}]
      responses:
        "200":
          description: The findings
          content: {application/json: {schema: {$ref: "#/components/schemas/DoctorReport"}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/groups/{group}/verify:
    parameters: [{$ref: "#/components/parameters/group"}]
    post:
      operationId: verify
      summary: Compare a master's data with its replicas'
      security: [{admin: []}]
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/VerifyRequest"}}}
      responses:
        "200":
          description: Lines of progress, then one with the report or an error
          content: {application/x-ndjson: {schema: {$ref: "#/components/schemas/VerifyLine"}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/events:
    get:
      operationId: getEvents
      summary: Stream this node's events
      parameters:
        - $ref: "#/components/parameters/eventGroup"
        - $ref: "#/components/parameters/follow"
        - $ref: "#/components/parameters/afterEvent"
        - $ref: "#/components/parameters/lastEventID"
      responses:
        "200":
          description: Server-sent events, each with an Event as its data
          content: {text/event-stream: {schema: {$ref: "#/components/schemas/Event"}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/groups/{group}/route:
    parameters: [{$ref: "#/components/parameters/group"}]
    get:
      operationId: getRoute
      summary: Tell a gateway where to send commands, and when to hold them
      parameters: [{$ref: "#/components/parameters/followRoute"}]
      responses:
        "200":
          description: The route; with follow, a line at each change and each second, while the node vouches for it
          content:
            application/json: {schema: {$ref: "#/components/schemas/Route"}}
            application/x-ndjson: {schema: {$ref: "#/components/schemas/Route"}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/groups/{group}/gateways:
    parameters: [{$ref: "#/components/parameters/group"}]
    get:
      operationId: listGroupGateways
      summary: List a group's gateways
      responses:
        "200":
          description: The gateways by name
          content: {application/json: {schema: {$ref: "#/components/schemas/GatewayList"}}}
        default: {$ref: "#/components/responses/Failure"}
    post:
      operationId: reportGateway
      summary: Register a gateway for the next 3 s, or say that it holds its commands
      security: [{client: []}, {admin: []}]
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/Gateway"}}}
      responses:
        "204": {description: The report is taken}
        default: {$ref: "#/components/responses/Failure"}
  /v1/gateways:
    get:
      operationId: listGateways
      summary: List every group's gateways
      responses:
        "200":
          description: The gateways by group and name
          content: {application/json: {schema: {$ref: "#/components/schemas/GatewayList"}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/cluster:
    get:
      operationId: getCluster
      summary: Show the coordinators
      responses:
        "200":
          description: The cluster
          content: {application/json: {schema: {$ref: "#/components/schemas/Cluster"}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/cluster/nodes/{node}:
    parameters: [{$ref: "#/components/parameters/node"}]
    delete:
      operationId: removeNode
      summary: Remove a coordinator, unless that would break the quorum
      security: [{admin: []}]
      responses:
        "204":
          description: Removed
        default: {$ref: "#/components/responses/Failure"}
  /v1/cluster/transfer:
    post:
      operationId: transferLeadership
      summary: Hand leadership over
      security: [{admin: []}]
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/TransferRequest"}}}
      responses:
        "200":
          description: The cluster
          content: {application/json: {schema: {$ref: "#/components/schemas/Cluster"}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/cluster/backup:
    get:
      operationId: backup
      summary: Download the groups, with any Redis passwords stored in them
      security: [{admin: []}]
      responses:
        "200":
          description: The backup
          content: {application/octet-stream: {}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/cluster/restore:
    post:
      operationId: restore
      summary: Bring in a backup's groups, paused
      security: [{admin: []}]
      requestBody:
        required: true
        content: {application/octet-stream: {}}
      responses:
        "200":
          description: The names of the groups
          content: {application/json: {schema: {$ref: "#/components/schemas/RestoreResult"}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/access:
    get:
      operationId: getAccess
      summary: Say what the token in the request, or the lack of one, may do
      security: []
      responses:
        "200":
          description: What it may do
          content: {application/json: {schema: {$ref: "#/components/schemas/Access"}}}
        default: {$ref: "#/components/responses/Failure"}
  /healthz:
    get:
      operationId: getHealth
      summary: Check that the process answers
      security: []
      responses:
        "200":
          description: It does
          content: {application/json: {schema: {$ref: "#/components/schemas/Health"}}}
        default: {$ref: "#/components/responses/Failure"}
  /readyz:
    get:
      operationId: getReadiness
      summary: Check that the node votes, and is up to date with a leader; 503 if not
      security: []
      responses:
        "200":
          description: It is
          content: {application/json: {schema: {$ref: "#/components/schemas/Health"}}}
        default: {$ref: "#/components/responses/Failure"}
  /metrics:
    get:
      operationId: getMetrics
      summary: Scrape for Prometheus
      responses:
        "200":
          description: The metrics
          content: {text/plain: {}}
        default: {$ref: "#/components/responses/Failure"}
  /openapi.yaml:
    get:
      operationId: getOpenAPI
      summary: Get this file
      security: []
      responses:
        "200":
          description: This file
          content: {application/yaml: {}}
        default: {$ref: "#/components/responses/Failure"}
  /:
    get:
      operationId: getPage
      summary: Get the live page
      security: []
      responses:
        "200":
          description: The page
          content: {text/html: {}}
        default: {$ref: "#/components/responses/Failure"}
  /page/{file}:
    parameters: [{$ref: "#/components/parameters/file"}]
    get:
      operationId: getPageFile
      summary: Get a script, style or image of the page
      security: []
      responses:
        "200":
          description: The file
          content: {"*/*": {}}
        default: {$ref: "#/components/responses/Failure"}

components:
  securitySchemes:
    admin: {type: http, scheme: bearer, description: "The admin token, which by default is the cluster secret"}
    client: {type: http, scheme: bearer, description: The client password}

  responses:
    Failure:
      description: A failure, with a status that fits its code
      content: {application/json: {schema: {$ref: "#/components/schemas/ErrorBody"}}}

  parameters:
    group: {name: group, in: path, required: true, schema: {type: string}}
    instance: {name: instance, in: path, required: true, schema: {type: string}, description: "host:port"}
    node: {name: node, in: path, required: true, schema: {type: string}}
    file: {name: file, in: path, required: true, schema: {type: string}}
    afterEpoch: {name: after, in: query, schema: {type: integer, minimum: 0}, description: Block until the epoch is greater than this}
    wait: {name: wait, in: query, schema: {type: string, default: 30s}, description: "How long to block, at most 1h"}
    consistent: {name: consistent, in: query, schema: {type: boolean}, description: Check with a quorum first}
    stale: {name: stale, in: query, schema: {type: boolean}, description: Answer even if this node cannot vouch for it}
    maxLag: {name: max-lag, in: query, schema: {type: string}, description: A tighter limit than the group's max-lag}
    all: {name: all, in: query, schema: {type: boolean}, description: Include the replicas that are not fit to read from}
    fallback: {name: fallback, in: query, schema: {type: string, enum: [master]}, description: Offer the master when no replica is fit}
    limit: {name: limit, in: query, schema: {type: integer, minimum: 0}, description: The most failovers to list}
    eventGroup: {name: group, in: query, schema: {type: string}, description: Only this group's events}
    follow: {name: follow, in: query, schema: {type: boolean, default: true}, description: "If false, give what is retained and end"}
    afterEvent: {name: after, in: query, schema: {type: integer, minimum: 0}, description: Start after this event; 0 for all that is retained}
    lastEventID: {name: Last-Event-ID, in: header, schema: {type: integer, minimum: 0}, description: "As after, which it overrides"}

    followRoute: {name: follow, in: query, description: Keep the answer open, schema: {type: boolean, default: false}}
  schemas:
    Duration: {type: string, description: A number with a unit, examples: [500ms, 5s]}
    DurationLimit:
      description: A duration from 100ms to 24h, or "off" for no limit.
      type: string
    SizeLimit:
      description: A number of bytes, or "off" for no limit. 0 is a limit of no bytes.
      oneOf: [{type: integer, minimum: 0}, {type: string, enum: ["off"]}]
    ErrorBody:
      type: object
      required: [error]
      properties:
        error: {$ref: "#/components/schemas/Error"}
    GroupList:
      type: object
      required: [groups]
      properties:
        groups: {type: array, items: {$ref: "#/components/schemas/Group"}}
    FailoverList:
      type: object
      required: [failovers]
      properties:
        failovers: {type: array, items: {$ref: "#/components/schemas/Failover"}}
    ReplicaList:
      type: object
      required: [group, epoch, replicas]
      properties:
        group: {type: string}
        epoch: {type: integer}
        replicas: {type: array, items: {$ref: "#/components/schemas/Instance"}}
    VerifyLine:
      type: object
      properties:
        progress: {$ref: "#/components/schemas/VerifyProgress"}
        report: {$ref: "#/components/schemas/VerifyReport"}
        error: {$ref: "#/components/schemas/Error"}
    TransferRequest:
      type: object
      properties:
        to: {type: string, description: "The new leader; by default any other voter"}
    RestoreResult:
      type: object
      required: [groups]
      properties:
        groups: {type: array, items: {type: string}}
    Access:
      type: object
      required: [read, change]
      properties:
        read: {type: boolean}
        change: {type: boolean}
    Health:
      type: object
      required: [status]
      properties:
        status: {type: string}
    Master:
      description: The answer to a look-up.
      type: object
      required: [group, addr, host, port, epoch, state]
      properties:
        group: {type: string}
        addr: {type: string}
        host: {type: string}
        port: {type: integer}
        epoch: {type: integer, description: "Grows each time the master changes"}
        state: {type: string, description: "healthy, degraded, down, failing-over or unknown"}
    Group:
      description: One node's view of a master with its replicas.
      type: object
      required: [name, epoch, master, state, paused, diagnoses, settings, instances, quorum, verdicts]
      properties:
        name: {type: string}
        epoch: {type: integer}
        master: {type: string}
        state: {type: string, description: "healthy, degraded, down, failing-over or unknown"}
        paused: {type: boolean}
        diagnoses: {type: array, items: {$ref: "#/components/schemas/Diagnosis"}, description: "Worst first"}
        settings: {$ref: "#/components/schemas/Settings"}
        instances: {type: array, items: {$ref: "#/components/schemas/Instance"}, description: "The master first"}
        quorum: {type: integer, description: "The voters that must find the master down"}
        verdicts: {type: array, items: {$ref: "#/components/schemas/Verdict"}}
        down_since: {type: string, format: date-time, description: "Set while a quorum finds the master down"}
        failover: {$ref: "#/components/schemas/Failover"}
        sentinels: {type: array, items: {type: string}, description: "Sentinels lately heard managing this group"}
    Instance:
      description: One Redis server of a group.
      type: object
      required: [addr, role, state, link_up, priority, offset, lag_bytes, lag_ms, readable, promotable, proven, drained, quarantined, in_sync]
      properties:
        addr: {type: string}
        role: {type: string, description: "The role on record, master or replica"}
        reported_role: {type: string}
        state: {type: string, description: "ok, unknown, unreachable, down, denied, busy, loading, syncing, parked, link-down, stray or quarantined"}
        detail: {type: string}
        upstream: {type: string, description: "The member that it should follow"}
        following: {type: string, description: "The member that it does follow"}
        link_up: {type: boolean}
        link_down_ms: {type: integer}
        run_id: {type: string}
        version: {type: string}
        priority: {type: integer}
        unannounced: {type: boolean}
        offset: {type: integer}
        lag_bytes: {type: integer}
        lag_ms: {type: integer}
        readable: {type: boolean}
        unreadable: {type: string, description: "lagging, syncing, loading, drained, cut-off, down or quarantined"}
        promotable: {type: boolean}
        proven: {type: boolean, description: "This process was seen caught up with a live master"}
        drained: {type: boolean}
        quarantined: {type: boolean}
        in_sync: {type: boolean, description: "It is in the in-sync set: the members that may hold the latest writes"}
        out_of_sync: {type: string, description: "Why it is outside the in-sync set"}
        cannot: {type: object, additionalProperties: {type: string}, description: "The server's refusal for each task that last failed on it"}
        last_reply: {type: string, format: date-time}
        last_info: {type: string, format: date-time}
        role_since: {type: string, format: date-time}
        down_since: {type: string, format: date-time}
    Diagnosis:
      description: A named condition of a group.
      type: object
      required: [name, severity, message]
      properties:
        name: {type: string}
        severity: {type: string, description: "note, warning or critical"}
        instance: {type: string}
        message: {type: string}
    Verdict:
      description: One node's finding on a master.
      type: object
      required: [node, down, refused]
      properties:
        node: {type: string}
        down: {type: boolean}
        refused: {type: boolean, description: "A fresh dial was refused"}
    Settings:
      description: The settings in force. The password is never among them.
      type: object
      required: [down_after, quorum, failover_timeout, parallel_syncs, fast_failover, min_acks, max_lag, max_lag_bytes, has_password, tls]
      properties:
        down_after: {$ref: "#/components/schemas/Duration"}
        quorum: {type: integer, description: "0 for a majority of the voters"}
        failover_timeout: {$ref: "#/components/schemas/Duration"}
        parallel_syncs: {type: integer}
        fast_failover: {type: boolean}
        min_acks: {type: integer}
        max_lag: {$ref: "#/components/schemas/Duration"}
        max_lag_bytes: {type: integer}
        max_loss: {$ref: "#/components/schemas/DurationLimit"}
        max_loss_bytes: {$ref: "#/components/schemas/SizeLimit"}
        stamp: {type: boolean, description: "Whether Regent writes the master's position into the data"}
        rewrite_config: {type: string, enum: [auto, "on", "off"], description: "Whether Regent saves roles with CONFIG REWRITE. auto skips servers that have loaded a module."}
        user: {type: string}
        has_password: {type: boolean}
        password_file: {type: string}
        tls: {type: boolean}
        tls_ca_file: {type: string}
        tls_cert_file: {type: string}
        tls_key_file: {type: string}
        tls_server_name: {type: string}
        renamed_commands: {type: array, items: {type: string}}
    SettingsPatch:
      description: Changes the settings that it names and leaves the others.
      type: object
      properties:
        down_after: {$ref: "#/components/schemas/Duration"}
        quorum: {type: integer, description: "0 for a majority of the voters"}
        failover_timeout: {$ref: "#/components/schemas/Duration"}
        parallel_syncs: {type: integer}
        fast_failover: {type: boolean}
        min_acks: {type: integer}
        max_lag: {$ref: "#/components/schemas/Duration"}
        max_lag_bytes: {type: integer}
        max_loss: {$ref: "#/components/schemas/DurationLimit"}
        max_loss_bytes: {$ref: "#/components/schemas/SizeLimit"}
        stamp: {type: boolean, description: "Whether Regent writes the master's position into the data"}
        rewrite_config: {type: string, enum: [auto, "on", "off"], description: "Whether Regent saves roles with CONFIG REWRITE. auto skips servers that have loaded a module."}
        user: {type: string}
        password: {type: string, description: "Replaces password_file"}
        password_file: {type: string, description: "A path on every node; replaces password"}
        tls: {type: boolean}
        tls_ca_file: {type: string}
        tls_cert_file: {type: string}
        tls_key_file: {type: string}
        tls_server_name: {type: string}
        rename_commands: {type: object, additionalProperties: {type: string}, description: "Each command's name on the servers"}
    GroupSpec:
      description: A new group. It also takes every field of SettingsPatch.
      type: object
      allOf: [{$ref: "#/components/schemas/SettingsPatch"}]
      required: [addr]
      properties:
        addr: {type: string, description: "Any member's host:port"}
        members: {type: array, items: {type: string}, description: "More addresses to try"}
        paused: {type: boolean}
        allow_unreachable: {type: boolean, description: "Create the group even if no address answers yet"}
    FailoverRequest:
      description: Asks for another master.
      type: object
      properties:
        to: {type: string, description: "The replica to promote; by default the best"}
        dry_run: {type: boolean}
        force: {type: boolean, description: "Accept the loss that a dry run states"}
        no_wait: {type: boolean, description: "Answer as soon as the failover has begun"}
    Failover:
      description: The account of one change of master.
      type: object
      required: [group, id, kind, cause, reason, from, outcome, started, candidates, steps]
      properties:
        group: {type: string}
        id: {type: integer}
        kind: {type: string, description: "failover or switchover"}
        cause: {type: string, description: "crash, timeout, lost-history, restart, no-master, cannot-persist, shutdown, manual or outside"}
        reason: {type: string}
        from: {type: string}
        to: {type: string}
        epoch: {type: integer}
        outcome: {type: string, description: "running, done, aborted or dry-run"}
        phase: {type: string}
        detail: {type: string, description: "What it waits for, or why it was aborted"}
        loss: {type: string, description: "What is given up by going ahead"}
        started: {type: string, format: date-time}
        ended: {type: string, format: date-time}
        candidates: {type: array, items: {$ref: "#/components/schemas/Candidate"}}
        steps: {type: array, items: {$ref: "#/components/schemas/Step"}}
    Candidate:
      description: How one member stood when the new master was chosen.
      type: object
      required: [addr, offset, priority, chosen, reason]
      properties:
        addr: {type: string}
        offset: {type: integer}
        priority: {type: integer}
        chosen: {type: boolean}
        reason: {type: string}
    Step:
      description: One timed line of a failover.
      type: object
      required: [at, name, detail]
      properties:
        at: {type: string, format: date-time}
        name: {type: string}
        detail: {type: string}
    Event:
      description: One entry of a node's event stream.
      type: object
      required: [id, time, type, message]
      properties:
        id: {type: integer}
        time: {type: string, format: date-time}
        type: {type: string, description: "Sentinel's name for the event where it has one, such as +switch-master"}
        group: {type: string}
        instance: {type: string}
        epoch: {type: integer}
        from: {type: string}
        to: {type: string}
        message: {type: string}
        payload: {type: string, description: "The text that Sentinel publishes for the event"}
    Route:
      type: object
      required: [cluster, version, master]
      properties:
        cluster: {type: string}
        version: {type: integer, description: Higher for a later route of the same cluster}
        master: {$ref: "#/components/schemas/Process"}
        replicas: {type: array, items: {$ref: "#/components/schemas/Process"}, description: Those that are fit to read from}
        hold: {type: integer, description: The id of a failover that is taking the master out of service}
        continues: {type: string, description: An earlier replication id of which the master lacks no write}
        min_acks: {type: integer}
        tls: {type: boolean}
    Process:
      type: object
      required: [addr]
      properties:
        addr: {type: string}
        run_id: {type: string, description: Absent for a master that has not been shown to hold the group's data}
    GatewayList:
      type: object
      required: [gateways]
      properties:
        gateways: {type: array, items: {$ref: "#/components/schemas/Gateway"}}
    Gateway:
      type: object
      required: [id, name, group, durable, state, clients, in_doubt, sequence]
      properties:
        id: {type: string, description: New at each start}
        name: {type: string}
        group: {type: string}
        listen: {type: string}
        listen_reads: {type: string}
        durable: {type: boolean}
        version: {type: string}
        state: {type: string, enum: [serving, waiting, silent, stopped]}
        problem: {type: string}
        master: {type: string}
        clients: {type: integer}
        in_doubt: {type: integer, description: The writes answered with INDOUBT since the start}
        held: {type: integer, description: The hold for which nothing is left in flight}
        sequence: {type: integer, description: Higher for a later report}
        reported: {type: string, format: date-time}
    Cluster:
      description: One node's view of the coordinators.
      type: object
      required: [id, node, leader, term, nodes, failure_tolerance, commit_index, applied_index]
      properties:
        id: {type: string}
        node: {type: string, description: "The node that answered"}
        leader: {type: string, description: "Empty while there is none"}
        term: {type: integer}
        nodes: {type: array, items: {$ref: "#/components/schemas/Node"}}
        failure_tolerance: {type: integer, description: "How many more voters may fail with every group still able to fail over; 0 without a leader"}
        tolerance_note: {type: string, description: "Set if a group's quorum lowers the tolerance"}
        commit_index: {type: integer}
        applied_index: {type: integer}
        repairs: {type: integer, description: "How often since its start this node, as the leader, replaced another's state"}
        waiting: {type: string, description: "What a node that is not yet in a cluster waits for"}
    Node:
      description: One coordinator.
      type: object
      required: [name, id, role, voter, alive, peer_addr]
      properties:
        name: {type: string}
        id: {type: string}
        role: {type: string, description: "leader, follower or joining"}
        voter: {type: boolean}
        alive: {type: boolean, description: "It stores what the leader sends, and its state agrees with the others'. Without a leader, it answers."}
        state: {type: string, description: "ok, impaired, behind, diverged, unreachable or down"}
        problem: {type: string, description: "Why the state is not ok"}
        peer_addr: {type: string}
        http_addr: {type: string}
        sentinel_addr: {type: string}
        version: {type: string}
    DoctorReport:
      description: The result of an audit.
      type: object
      required: [findings, unchecked]
      properties:
        findings: {type: array, items: {$ref: "#/components/schemas/Finding"}}
        unchecked: {type: array, items: {$ref: "#/components/schemas/Unchecked"}}
    Finding:
      description: One thing that will go wrong.
      type: object
      required: [check, severity, group, instance, message, fix]
      properties:
        check: {type: string}
        severity: {type: string, description: "note, warning or critical"}
        group: {type: string}
        instance: {type: string}
        message: {type: string}
        fix: {type: string, description: "The command that mends it"}
    Unchecked:
      description: A check that could not be made.
      type: object
      required: [check, group, instance, reason]
      properties:
        check: {type: string}
        group: {type: string}
        instance: {type: string}
        reason: {type: string}
    VerifyRequest:
      description: Asks for a master's data to be compared with its replicas'.
      type: object
      properties:
        match: {type: string, description: "A Redis glob"}
        sample: {type: integer, description: "The most keys to compare in each database"}
        rate: {type: integer, description: "Keys a second; 0 for the default, negative for no limit"}
        ttl_tolerance: {$ref: "#/components/schemas/Duration"}
    VerifyProgress:
      description: How far a comparison has come, in keys.
      type: object
      required: [done, total]
      properties:
        done: {type: integer}
        total: {type: integer}
    VerifyReport:
      description: The result of a comparison.
      type: object
      required: [group, master, replicas, keys, differences, difference_count, counts, unchecked, elapsed]
      properties:
        group: {type: string}
        master: {type: string}
        replicas: {type: array, items: {type: string}}
        keys: {type: integer}
        differences: {type: array, items: {$ref: "#/components/schemas/Difference"}, description: "Bounded; difference_count counts them all"}
        difference_count: {type: integer}
        counts: {type: array, items: {$ref: "#/components/schemas/KeyCount"}}
        unchecked: {type: array, items: {$ref: "#/components/schemas/Unchecked"}}
        elapsed: {$ref: "#/components/schemas/Duration"}
    Difference:
      description: A key on which a replica and its master disagree.
      type: object
      required: [instance, db, key, kind]
      properties:
        instance: {type: string}
        db: {type: integer}
        key: {type: string}
        kind: {type: string, description: "missing, extra, type, value or ttl"}
        detail: {type: string}
    KeyCount:
      description: The size of one database on one instance.
      type: object
      required: [instance, db, keys]
      properties:
        instance: {type: string}
        db: {type: integer}
        keys: {type: integer}
    Error:
      description: A stable code, and a message that names the cause and the fix.
      type: object
      required: [code, message]
      properties:
        code: {type: string, description: "invalid, unauthorized, forbidden, not-found, conflict, in-progress, no-candidate, refused, redis, unavailable, outcome-unknown, too-large or internal"}
        message: {type: string}
