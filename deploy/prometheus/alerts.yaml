# Scrape every node, with one job for each cluster. Rules about groups take the leader's view, so that a
# problem alerts once, and a follower that is cut off raises no false alarm.
groups:
  - name: regent-cluster
    rules:
      - alert: RegentAbsent
        expr: absent(regent_build_info)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No Regent node is being scraped. If none runs, nothing will fail over.
      - alert: RegentNoLeader
        expr: max by (job) (regent_raft_is_leader) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Regent has no leader, so nothing will fail over. Bring a majority of the nodes back.
      - alert: RegentNodeDown
        expr: max by (job, node) (regent_node_alive and on (job, instance) regent_raft_is_leader == 1) == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.node }} is down or does not replicate. `regent cluster members` says which."
      - alert: RegentNodeImpaired
        expr: max by (job, node) (regent_node_state{state="impaired"} and on (job, instance) regent_raft_is_leader == 1) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.node }} cannot reach a peer, store a snapshot or get its vote. `regent cluster members` says which."
      # Any node's view counts, since a dispute may leave no leader.
      - alert: RegentStateDiverged
        expr: max by (job, node) (regent_node_state{state="diverged"}) == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The state of {{ $labels.node }} differs from the other nodes', and has not been repaired. See `regent cluster members`."
      - alert: RegentStateRepaired
        expr: max by (job) (increase(regent_state_repairs_total[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: A node's state was wrong and has been replaced. The leader's log names it; check its disk and memory.
      - alert: RegentNoFailureTolerance
        expr: max by (job) (regent_cluster_failure_tolerance and on (job, instance) regent_raft_is_leader == 1) < 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: One more failed node would stop all failovers. See `regent cluster members`.
      - alert: RegentNodeOutOfTouch
        expr: regent_in_touch == 0 and on (job) regent_raft_is_leader == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is not up to date with the leader. Its log says why."
      - alert: RegentElectionsRepeating
        expr: max by (job) (delta(regent_raft_term[15m]) and on (job, instance) regent_raft_is_leader == 1) > 5
        labels: {severity: warning}
        annotations:
          summary: Leadership keeps moving. Check the nodes' disks, CPU and network, or raise election-timeout.

  - name: regent-groups
    rules:
      - alert: RegentMasterDown
        expr: max by (job, group) (regent_group_state{state=~"down|failing-over"} and on (job, instance) regent_raft_is_leader == 1) == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.group }} has had no working master for a minute. `regent status` says what the failover waits for."
      - alert: RegentQuorumUnmet
        expr: max by (job, group) ((regent_group_quorum > on (job, instance) group_left regent_cluster_voters_alive) and on (job, instance) regent_raft_is_leader == 1)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.group }} cannot fail over: its quorum is more than the voters that take part. Bring nodes back, or lower it."
      - alert: RegentCriticalDiagnosis
        expr: max by (job, group, diagnosis, addr) (regent_group_diagnosis{severity="critical"} and on (job, instance) regent_raft_is_leader == 1)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.group }} has the diagnosis {{ $labels.diagnosis }}. `regent status` gives the details."
      - alert: RegentWarningDiagnosis
        expr: max by (job, group, diagnosis, addr) (regent_group_diagnosis{severity="warning"} and on (job, instance) regent_raft_is_leader == 1)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.group }} has the diagnosis {{ $labels.diagnosis }}. `regent status` gives the details."
      - alert: RegentNoPromotableReplica
        expr: max by (job, group) (regent_group_promotable_replicas and on (job, instance) regent_raft_is_leader == 1) == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: No replica of {{ $labels.group }} could take over. See `regent doctor`.
      - alert: RegentGroupPaused
        expr: max by (job, group) (regent_group_paused and on (job, instance) regent_raft_is_leader == 1) == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.group }} has been paused for an hour and will not fail over. See `regent group resume`."
      - alert: RegentFailedOver
        expr: max by (job, group) (increase(regent_failovers_total{kind="failover", outcome="done"}[10m])) > 0
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.group }} has failed over. `regent history` says why."
      - alert: RegentFailoversRepeating
        expr: max by (job, group) (increase(regent_failovers_total{kind="failover", outcome="done"}[1h])) > 2.5
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.group }} has failed over three times or more in an hour. `regent history` says why."

  # Scrape every gateway's http address too, in a job of its own.
  - name: regent-gateways
    rules:
      - alert: RegentGatewayNotReady
        expr: regent_gateway_ready == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has not been ready to serve {{ $labels.group }} for a minute. `regent status` and its log say why."
      - alert: RegentGatewayOutOfTouch
        expr: regent_gateway_in_touch == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "No node tells {{ $labels.instance }} about {{ $labels.group }}, so it would not follow a failover. Its log says why."
      - alert: RegentGatewayWritesInDoubt
        expr: sum by (job, group) (increase(regent_gateway_in_doubt_total[10m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "Writes to {{ $labels.group }} got INDOUBT, and may or may not have taken effect. `regent history` says whether it failed over."
