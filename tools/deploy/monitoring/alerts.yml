# Prometheus alert rules. They expect the job `floorplane`, and on both targets of a pair the label `pair` with its name.
# Scrape every 15 s: the shortest ranges are 2 minutes.
groups:
  - name: floorplane
    rules:
      - alert: FloorplaneDown
        expr: up{job="floorplane"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer"
          description: See journalctl -u floorplane there, and whether Prometheus has the right token.

      - alert: FloorplaneLostCalls
        expr: count by (instance) (count by (instance, boot_id) (last_over_time(floorplane_node_info[15m]))) > 1
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has a new boot_id"
          description: It may have lost calls. Check that the controller has replayed them.

      - alert: FloorplaneOverloaded
        expr: sum by (instance, reason) (increase(floorplane_drops_total{reason=~"stale|overload|receive_buffer_full|codec_overload"}[5m])) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} drops packets as {{ $labels.reason }}"
          description: Give it more workers or CPUs of its own, or move groups to another node.

      - alert: FloorplaneSendsFail
        expr: sum by (instance, reason) (rate(floorplane_drops_total{reason=~"send_buffer_full|send_failed"}[2m])) > 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The kernel of {{ $labels.instance }} refuses copies as {{ $labels.reason }}"
          description: Look at its routes, its firewall and net.core.wmem_max.

      # TS 22.179 allows 300 ms from end to end, and the radio link needs most of that.
      - alert: FloorplaneSlowFloor
        expr: histogram_quantile(0.99, rate(floorplane_floor_access_seconds_bucket[5m])) > 0.02
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} takes over 20 ms to grant the floor"
          description: Its workers are busy, or share their CPUs.

      - alert: FloorplaneSlowSpeech
        expr: histogram_quantile(0.99, rate(floorplane_forward_delay_seconds_bucket[5m])) > 0.02
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} delays speech by more than a frame"
          description: Its workers are busy, or share their CPUs. Under overload, speech is dropped once it is 60 ms old.

      - alert: FloorplaneKeyWithoutIndex
        expr: sum by (instance) (increase(floorplane_drops_total{reason="no_index"}[5m])) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot send protected floor messages"
          description: A key has no SRTCP index left. Bring the store back, or issue a new key.

      - alert: FloorplaneCodecMissing
        expr: sum by (instance) (increase(floorplane_drops_total{reason="no_codec"}[5m])) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot transcode or mix"
          description: Install libopencore-amrwb0, libvo-amrwbenc0 and libopus0, and reload the node.

      # increase() does not see a failure that is already in the first sample of its series.
      - alert: FloorplaneRecordingLost
        expr: >-
          sum by (instance) (
            increase(floorplane_drops_total{reason="not_recorded"}[10m]) > 0
            or increase(floorplane_events_total{type="recording.failed"}[10m]) > 0
            or (floorplane_events_total{type="recording.failed"} > 0 unless floorplane_events_total{type="recording.failed"} offset 10m)
          )
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has failed to record speech"
          description: Check the free space, the permissions and the speed of its record_dir.

      - alert: FloorplaneWebhookFails
        expr: sum by (instance) (rate(floorplane_webhook_attempts_total{result=~"failed|refused"}[2m])) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot post its events"
          description: Its log has the cause.

      - alert: FloorplaneEventsLost
        expr: increase(floorplane_events_lost_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has lost events"
          description: Its control plane fell behind the workers. Run fewer workers, so that one CPU is free for the control plane.

      - alert: FloorplaneStillDraining
        expr: floorplane_draining == 1
        for: 6h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has refused new calls for six hours"
          description: Draining lasts across restarts, until it is turned off.

  - name: floorplane-store
    rules:
      - alert: FloorplaneStoreDown
        expr: floorplane_store_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot write its store"
          description: Repair the disk or etcd, and leave the node running, since a restart loses what is not saved.

      # Quarantined records stay in the store, so the gauge never returns to zero. The alert looks for a rise.
      - alert: FloorplaneRecordsSetAside
        expr: floorplane_store_set_aside_records - min_over_time(floorplane_store_set_aside_records[6h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} could not restore {{ $value }} records"
          description: Its log names the first hundred, with their causes.

      - alert: FloorplanePairNotOneActive
        expr: sum by (pair) (floorplane_active{pair!=""}) != 1
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "The pair {{ $labels.pair }} has {{ $value }} active nodes"
          description: Look at keepalived and floorplane-watch on both machines, and at the link between them.

      - alert: FloorplaneStandbyNotLoaded
        expr: floorplane_standby_loaded == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has not loaded the pair's calls"
          description: A failover would lose them. See whether it reaches etcd.

      - alert: FloorplaneStandbyCannotServe
        expr: floorplane_standby_unservable_records > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A failover to {{ $labels.instance }} would set {{ $value }} records aside"
          description: Its log has the cause, which is most often different --ports or an older version.
