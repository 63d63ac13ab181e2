# For `promtool test rules`. The pool is well for ten minutes, and then everything goes wrong.
rule_files: [../examples/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="udlrcfs"}', values: '1x9 0x1500' }
      - { series: 'udlrcfs_health{state="degraded"}', values: '0x9 1x1500' }
      - { series: 'udlrcfs_health{state="data-unreadable"}', values: '0x9 1x1500' }
      - { series: 'udlrcfs_has_quorum', values: '1x9 0x1500' }
      - { series: 'udlrcfs_can_lose_backends', values: '2x9 0x1500' }
      - { series: 'udlrcfs_tolerate_backends', values: '2x1510' }
      - { series: 'udlrcfs_backend_state{backend="a",state="online"}', values: '1x9 0x1500' }
      - { series: 'udlrcfs_backend_state{backend="a",state="offline"}', values: '0x9 1x1500' }
      - { series: 'udlrcfs_backend_io_errors_total{backend="a"}', values: '0x1510' }
      - { series: 'udlrcfs_backend_checksum_errors_total{backend="a"}', values: '0x9 1+1x1500' }
      - { series: 'udlrcfs_used_bytes', values: '50x9 95x1500' }
      - { series: 'udlrcfs_free_bytes', values: '50x9 5x1500' }
      - { series: 'udlrcfs_last_scrub_timestamp_seconds', values: '0x9 -4000000x1500' }
      - { series: 'udlrcfs_scrub_left_bytes', values: '0x1510' }
      - { series: 'udlrcfs_cache_has_problem', values: '0x9 1x1500' }
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 9m
        exp_samples: []
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 12m
        exp_samples:
          - { labels: '{alertname="UdlrcfsDataUnreadable"}', value: 1 }
          - { labels: '{alertname="UdlrcfsCannotWrite"}', value: 1 }
          - { labels: '{alertname="UdlrcfsNoRedundancy"}', value: 1 }
          - { labels: '{alertname="UdlrcfsBackendErrors"}', value: 1 }
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 25h
        exp_samples:
          - { labels: '{alertname="UdlrcfsDown"}', value: 1 }
          - { labels: '{alertname="UdlrcfsDataUnreadable"}', value: 1 }
          - { labels: '{alertname="UdlrcfsCannotWrite"}', value: 1 }
          - { labels: '{alertname="UdlrcfsNoRedundancy"}', value: 1 }
          - { labels: '{alertname="UdlrcfsDegraded"}', value: 1 }
          - { labels: '{alertname="UdlrcfsBackendGone"}', value: 1 }
          - { labels: '{alertname="UdlrcfsBackendErrors"}', value: 1 }
          - { labels: '{alertname="UdlrcfsNearlyFull"}', value: 1 }
          - { labels: '{alertname="UdlrcfsScrubOverdue"}', value: 1 }
          - { labels: '{alertname="UdlrcfsCacheProblem"}', value: 1 }
