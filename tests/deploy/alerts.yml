# Cases for `promtool test rules`. Each case checks all alerts, so any unexpected alert fails it.
rule_files: [../../tools/deploy/monitoring/alerts.yml]

tests:
  - name: a take-over resets the counters and keeps the boot_id, and strangers are no alarm
    interval: 1m
    input_series:
      - {series: 'up{job="floorplane", instance="a"}', values: 1x30}
      - {series: 'floorplane_active{instance="a"}', values: 1x30}
      - {series: 'floorplane_active{instance="b"}', values: 1x30}
      - {series: 'floorplane_node_info{instance="a", boot_id="1", version="1"}', values: 1x20 stale}
      - {series: 'floorplane_node_info{instance="a", boot_id="1", version="2"}', values: _x21 1x9}
      - {series: 'floorplane_drops_total{instance="a", reason="stale"}', values: 7x20 0x9}
      - {series: 'floorplane_drops_total{instance="a", reason="unknown_source"}', values: 0+1000x30}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 23m, exp_samples: []}

  - name: a restart without the calls
    interval: 1m
    input_series:
      - {series: 'floorplane_node_info{instance="a", boot_id="1"}', values: 1x4 stale}
      - {series: 'floorplane_node_info{instance="a", boot_id="2"}', values: _x5 1x25}
    promql_expr_test:
      - expr: &firing count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 6m
        exp_samples: [{labels: '{alertname="FloorplaneLostCalls"}', value: 1}]
      - {expr: *firing, eval_time: 25m, exp_samples: []}

  - name: a failover, and later both nodes active and one without etcd
    interval: 1m
    input_series:
      - {series: 'floorplane_active{instance="a", pair="north"}', values: 1 1 0 0 0 1 1 1}
      - {series: 'floorplane_active{instance="b", pair="north"}', values: 0 0 0 1 1 1 1 1}
      - {series: 'floorplane_store_up{instance="a", pair="north"}', values: 1 1 1 1 1 0 0 0}
    promql_expr_test:
      - {expr: *firing, eval_time: 2m, exp_samples: []}
      - {expr: *firing, eval_time: 3m, exp_samples: []}
      - expr: *firing
        eval_time: 7m
        exp_samples:
          - {labels: '{alertname="FloorplanePairNotOneActive"}', value: 1}
          - {labels: '{alertname="FloorplaneStoreDown"}', value: 1}

  - name: speech is late, and then shed
    interval: 1m
    input_series:
      - {series: 'floorplane_forward_delay_seconds_bucket{instance="a", le="0.02"}', values: 0+90x20}
      - {series: 'floorplane_forward_delay_seconds_bucket{instance="a", le="0.05"}', values: 0+100x20}
      - {series: 'floorplane_forward_delay_seconds_bucket{instance="a", le="+Inf"}', values: 0+100x20}
      - {series: 'floorplane_drops_total{instance="a", reason="stale"}', values: 0x15 5x4}
    promql_expr_test:
      - expr: *firing
        eval_time: 17m
        exp_samples:
          - {labels: '{alertname="FloorplaneSlowSpeech"}', value: 1}
          - {labels: '{alertname="FloorplaneOverloaded"}', value: 1}

  - name: the first recording that fails, whose series is new
    interval: 1m
    input_series:
      - {series: 'floorplane_events_total{instance="a", type="recording.failed"}', values: _x15 1x20}
    promql_expr_test:
      - expr: *firing
        eval_time: 16m
        exp_samples: [{labels: '{alertname="FloorplaneRecordingLost"}', value: 1}]
      - {expr: *firing, eval_time: 30m, exp_samples: []}

  - name: a restart sets records aside, and they stay in the store
    interval: 5m
    input_series:
      - {series: 'floorplane_store_set_aside_records{instance="a"}', values: 1x2 3x80}
    promql_expr_test:
      - {expr: *firing, eval_time: 10m, exp_samples: []}
      - expr: *firing
        eval_time: 20m
        exp_samples: [{labels: '{alertname="FloorplaneRecordsSetAside"}', value: 1}]
      - {expr: *firing, eval_time: 6h20m, exp_samples: []}

  - name: a new node, whose series begins at 0
    interval: 1m
    input_series:
      - {series: 'floorplane_events_total{instance="a", type="recording.failed"}', values: 0x5 1x5}
    promql_expr_test:
      - {expr: *firing, eval_time: 3m, exp_samples: []}
      - expr: *firing
        eval_time: 8m
        exp_samples: [{labels: '{alertname="FloorplaneRecordingLost"}', value: 1}]
