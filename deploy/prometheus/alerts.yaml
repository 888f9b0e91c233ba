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
          summary: The leader cannot reach {{ $labels.node }}. Restart it or replace it.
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
