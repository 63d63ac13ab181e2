# Alert rules for Prometheus. List this file under `rule_files`, and scrape each pool's `metrics`
# port in a job named udlrcfs.
groups:
  - name: udlrcfs
    rules:
      - alert: UdlrcfsDown
        expr: up{job="udlrcfs"} == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: The daemon does not answer. The pool may be unmounted.

      - alert: UdlrcfsDataUnreadable
        expr: udlrcfs_health{state="data-unreadable"} == 1
        labels: { severity: critical }
        annotations:
          summary: Files cannot be read in full. `udlrcfs status` names them.

      - alert: UdlrcfsCannotWrite
        expr: udlrcfs_has_quorum == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: Too few backends are left to write. `udlrcfs status` says what to do.

      - alert: UdlrcfsNoRedundancy
        expr: udlrcfs_can_lose_backends == 0 and udlrcfs_tolerate_backends > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: One more loss would cost data. `udlrcfs status` says what to do.

      - alert: UdlrcfsDegraded
        expr: udlrcfs_health{state="degraded"} == 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: The pool is degraded. `udlrcfs status` says why.

      - alert: UdlrcfsBackendGone
        expr: udlrcfs_backend_state{state=~"missing|offline"} == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.backend }} is {{ $labels.state }}."

      - alert: UdlrcfsBackendErrors
        expr: increase(udlrcfs_backend_io_errors_total[1d]) + increase(udlrcfs_backend_checksum_errors_total[1d]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.backend }} has had errors in the last day. Check its disk."

      - alert: UdlrcfsNearlyFull
        expr: udlrcfs_free_bytes < 0.1 * (udlrcfs_used_bytes + udlrcfs_free_bytes)
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: Less than a tenth is free. Delete files or snapshots, or add a backend.

      # The time is 0 until the first scrub, so a new pool gets a day.
      - alert: UdlrcfsScrubOverdue
        expr: time() - udlrcfs_last_scrub_timestamp_seconds > 40 * 86400 and changes(udlrcfs_scrub_left_bytes[1h]) == 0
        for: 1d
        labels: { severity: warning }
        annotations:
          summary: No scrub has ended in 40 days. Run `udlrcfs scrub`, or set `scrub_every`.

      - alert: UdlrcfsCacheProblem
        expr: udlrcfs_cache_has_problem == 1
        for: 30m
        labels: { severity: info }
        annotations:
          summary: The cache has a problem, which `udlrcfs status` names. No data is at risk.
