# promtool test rules deploy/prometheus/alerts_test.yaml
rule_files: [alerts.yaml]

tests:
  - name: a healthy cluster, a switchover and one follower's bad view raise nothing
    interval: 1m
    input_series:
      - {series: 'regent_build_info{job="r", instance="n1"}', values: 1x70}
      - {series: 'regent_raft_is_leader{job="r", instance="n1"}', values: 1x70}
      - {series: 'regent_raft_is_leader{job="r", instance="n2"}', values: 0x70}
      - {series: 'regent_raft_term{job="r", instance="n1"}', values: 9x70}
      - {series: 'regent_in_touch{job="r", instance="n1"}', values: 1x70}
      - {series: 'regent_node_alive{job="r", instance="n1", node="n2"}', values: 1x70}
      - {series: 'regent_node_alive{job="r", instance="n2", node="n3"}', values: 0x70}
      - {series: 'regent_cluster_failure_tolerance{job="r", instance="n1"}', values: 1x70}
      - {series: 'regent_group_state{job="r", instance="n1", group="g", state="down"}', values: 0x70}
      - {series: 'regent_group_state{job="r", instance="n2", group="g", state="down"}', values: 1x70}
      - {series: 'regent_group_diagnosis{job="r", instance="n2", group="g", diagnosis="master-down", severity="critical"}', values: 1x70}
      - {series: 'regent_group_paused{job="r", instance="n1", group="g"}', values: 0x70}
      - {series: 'regent_group_quorum{job="r", instance="n1", group="g"}', values: 3x70}
      - {series: 'regent_cluster_voters_alive{job="r", instance="n1"}', values: 3x70}
      - {series: 'regent_node_state{job="r", instance="n1", node="n2", state="diverged"}', values: 0x70}
      - {series: 'regent_state_repairs_total{job="r", instance="n1"}', values: 0x70}
      - {series: 'regent_group_promotable_replicas{job="r", instance="n1", group="g"}', values: 2x70}
      - {series: 'regent_failovers_total{job="r", instance="n1", group="g", kind="switchover", outcome="done"}', values: 0+1x70}
    promql_expr_test:
      - {expr: "count_over_time(ALERTS[70m])", eval_time: 70m, exp_samples: []}

  - name: nothing is scraped
    interval: 1m
    alert_rule_test:
      - alertname: RegentAbsent
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "No Regent node is being scraped. If none runs, nothing will fail over."}

  - name: a node is lost, and then the quorum
    interval: 1m
    input_series:
      - {series: 'regent_build_info{job="r", instance="n1"}', values: 1x30}
      - {series: 'regent_raft_is_leader{job="r", instance="n1"}', values: 1x20 0x10}
      - {series: 'regent_raft_term{job="r", instance="n1"}', values: 1+1x30}
      - {series: 'regent_in_touch{job="r", instance="n3"}', values: 0x30}
      - {series: 'regent_node_alive{job="r", instance="n1", node="n3"}', values: 0x30}
      - {series: 'regent_cluster_failure_tolerance{job="r", instance="n1"}', values: 0x30}
    promql_expr_test:
      - expr: count by (alertname, node) (ALERTS{alertstate="firing"})
        eval_time: 16m
        exp_samples:
          - {labels: '{alertname="RegentNodeDown", node="n3"}', value: 1}
          - {labels: '{alertname="RegentNodeOutOfTouch"}', value: 1}
          - {labels: '{alertname="RegentNoFailureTolerance"}', value: 1}
          - {labels: '{alertname="RegentElectionsRepeating"}', value: 1}
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 23m
        exp_samples:
          - {labels: '{alertname="RegentNoLeader"}', value: 1}

  - name: nodes run, and cannot be counted on
    interval: 1m
    input_series:
      - {series: 'regent_build_info{job="r", instance="n1"}', values: 1x10}
      - {series: 'regent_raft_is_leader{job="r", instance="n1"}', values: 1x10}
      - {series: 'regent_node_state{job="r", instance="n1", node="n2", state="impaired"}', values: 1x10}
      - {series: 'regent_node_state{job="r", instance="n3", node="n3", state="diverged"}', values: 1x10}
      - {series: 'regent_state_repairs_total{job="r", instance="n1"}', values: 0x4 1x5}
      - {series: 'regent_cluster_voters_alive{job="r", instance="n1"}', values: 2x10}
      - {series: 'regent_group_quorum{job="r", instance="n1", group="all"}', values: 3x10}
      - {series: 'regent_group_quorum{job="r", instance="n1", group="most"}', values: 2x10}
    promql_expr_test:
      - expr: count by (alertname, node, group) (ALERTS{alertstate="firing"})
        eval_time: 8m
        exp_samples:
          - {labels: '{alertname="RegentNodeImpaired", node="n2"}', value: 1}
          - {labels: '{alertname="RegentStateDiverged", node="n3"}', value: 1}
          - {labels: '{alertname="RegentStateRepaired"}', value: 1}
          - {labels: '{alertname="RegentQuorumUnmet", group="all"}', value: 1}

  - name: a stuck group alerts once, through a change of leader
    interval: 1m
    input_series:
      - {series: 'regent_build_info{job="r", instance="n1"}', values: 1x70}
      - {series: 'regent_raft_is_leader{job="r", instance="n1"}', values: 1x59 0x10}
      - {series: 'regent_raft_is_leader{job="r", instance="n2"}', values: 0x59 1x10}
      - {series: 'regent_group_state{job="r", instance="n2", group="g", state="down"}', values: 1x70}
      - {series: 'regent_group_state{job="r", instance="n1", group="g", state="down"}', values: 1x70}
      - {series: 'regent_group_paused{job="r", instance="n1", group="g"}', values: 1x70}
      - {series: 'regent_group_paused{job="r", instance="n2", group="g"}', values: 1x70}
      - {series: 'regent_group_promotable_replicas{job="r", instance="n2", group="g"}', values: 0x70}
      - {series: 'regent_group_diagnosis{job="r", instance="n2", group="g", diagnosis="master-down", severity="critical"}', values: 1x70}
      - {series: 'regent_group_diagnosis{job="r", instance="n2", group="g", diagnosis="replica-down", severity="warning"}', values: 1x70}
    promql_expr_test:
      - expr: count by (alertname, group, diagnosis) (ALERTS{alertstate="firing"})
        eval_time: 61m
        exp_samples:
          - {labels: '{alertname="RegentMasterDown", group="g"}', value: 1}
          - {labels: '{alertname="RegentGroupPaused", group="g"}', value: 1}
          - {labels: '{alertname="RegentCriticalDiagnosis", group="g", diagnosis="master-down"}', value: 1}
      - expr: count by (alertname, group, diagnosis) (ALERTS{alertstate="firing", alertname=~".*(Warning|Promotable).*"})
        eval_time: 70m
        exp_samples:
          - {labels: '{alertname="RegentNoPromotableReplica", group="g"}', value: 1}
          - {labels: '{alertname="RegentWarningDiagnosis", group="g", diagnosis="replica-down"}', value: 1}

  - name: failovers, counted by two nodes of which one restarts
    interval: 1m
    input_series:
      - {series: 'regent_build_info{job="r", instance="n1"}', values: 1x40}
      - {series: 'regent_failovers_total{job="r", instance="n1", group="g", kind="failover", outcome="done"}', values: 0x4 1x19 2x4 3x10}
      - {series: 'regent_failovers_total{job="r", instance="n2", group="g", kind="failover", outcome="done"}', values: 0x4 1x12 0x6 1x4 2x10}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS)
        eval_time: 6m
        exp_samples:
          - {labels: '{alertname="RegentFailedOver"}', value: 1}
      - {expr: ALERTS, eval_time: 20m, exp_samples: []}
      - expr: count by (alertname) (ALERTS)
        eval_time: 31m
        exp_samples:
          - {labels: '{alertname="RegentFailedOver"}', value: 1}
          - {labels: '{alertname="RegentFailoversRepeating"}', value: 1}

  - name: gateway a is cut off and later has no master, while b waits briefly and restarts
    interval: 1m
    input_series:
      - {series: 'regent_build_info{job="r", instance="n1"}', values: 1x30}
      - {series: 'regent_gateway_in_touch{job="gw", instance="a", group="g"}', values: 1 0x12 1x16}
      - {series: 'regent_gateway_ready{job="gw", instance="a", group="g", listener="master"}', values: 1x9 0x3 1x16}
      - {series: 'regent_gateway_in_doubt_total{job="gw", instance="a", group="g", listener="master"}', values: 0x9 3x20}
      - {series: 'regent_gateway_in_touch{job="gw", instance="b", group="g"}', values: 1 0x3 1x25}
      - {series: 'regent_gateway_ready{job="gw", instance="b", group="g", listener="master"}', values: 1 1 1 0 1x26}
      - {series: 'regent_gateway_in_doubt_total{job="gw", instance="b", group="g", listener="master"}', values: 7x3 0x26}
    promql_expr_test:
      - {expr: 'count_over_time(ALERTS{alertstate="firing"}[6m])', eval_time: 5m, exp_samples: []}
      - expr: count by (alertname, instance, group) (ALERTS{alertstate="firing"})
        eval_time: 12m
        exp_samples:
          - {labels: '{alertname="RegentGatewayOutOfTouch", instance="a", group="g"}', value: 1}
          - {labels: '{alertname="RegentGatewayNotReady", instance="a", group="g"}', value: 1}
          - {labels: '{alertname="RegentGatewayWritesInDoubt", group="g"}', value: 1}
      - {expr: ALERTS, eval_time: 25m, exp_samples: []}
